"""Yearly rates under a posterior's draws, each of which continues its own factor path."""

import numpy as np

from bayes_mlfi.limits import enforce
from bayes_mlfi.multistate.factor.process import continued
from bayes_mlfi.multistate.latent.parameters import LatentParameters
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor import shocks
from bayes_mlfi.multistate.predictor.log_rates import effects_of, levels_of
from bayes_mlfi.projection.chain import FASTEST, Setting, draws_for

_MOST_LEVELS = 4_000_000  # periods times transitions times draws, above which none is kept


class Intensities:
    """Yearly rates at any age and covariates, from the `first` period to the `last`, for some draws.

    Where they are `reused`, as for several profiles, the part that all share is kept.
    """

    def __init__(
        self,
        posterior: MultiStatePosterior,
        setting: Setting,
        first: int,
        last: int,
        reused: bool = True,
    ) -> None:
        self.spec, self.scenario, self._first = posterior.spec, setting.scenario, first
        self.scenario.check_applies(self.spec.variant, self.spec.variant != "static")
        enforce("periods", last, "Check that the year is a calendar year.")
        self.draws, self._periods = draws_for(posterior, setting), np.arange(first, last + 1)
        terms = continued(posterior.arrays(self.draws), last, setting.factor_rng(), self.scenario)
        self._terms, self._design = terms, posterior.design
        # Draws go last, where the projection's kernels want them.
        self._effects = np.ascontiguousarray(effects_of(terms, posterior.design).T)
        self._shocks = None
        if self.spec.shocks:  # they go by the true period, which a row of the matrix may not hold
            sizes = self._effects[posterior.design.is_shock]
            self._effects[posterior.design.is_shock] = 0.0
            rng, fitted = setting.shock_rng(), posterior.periods[1]
            self._shocks = shocks.levels(self.spec, sizes, self._periods, fitted, rng)
        self._keeps = reused and terms["intercept"].size * len(self._periods) <= _MOST_LEVELS
        self._kept: dict[slice, np.ndarray] = {}  # by block of draws

    def at(self, matrix: np.ndarray, period: np.ndarray, draws: slice) -> np.ndarray:
        """The yearly rates, (row, transition, draw), from the design `matrix` (row, column)."""
        effects = self._effects[..., draws]
        logs = np.empty((len(matrix), *effects.shape[1:]))
        np.matmul(matrix, effects.swapaxes(0, 1), out=logs.swapaxes(0, 1))  # einsum is slower
        if self._keeps:
            if draws not in self._kept:
                self._kept[draws] = np.ascontiguousarray(self._levels(self._periods, draws))
            logs += self._kept[draws][period - self._first]
        else:
            periods, place = np.unique(period, return_inverse=True)
            logs += self._levels(periods, draws)[place]
        return np.exp(np.minimum(logs, np.log(FASTEST), out=logs), out=logs)

    def by_band(self, columns: np.ndarray, shifts: np.ndarray, draws: slice) -> np.ndarray:
        """What `Durations.shifts` multiply the rates by: (kind, band, transition, draw)."""
        return _capped(np.tensordot(shifts, self._effects[..., draws][columns], 1))

    def by_latent_move(self) -> np.ndarray:
        """What phase and class multiply each move's rate by: (move, draw).

        For a move to the next phase, it is the rate itself.
        """
        latent = LatentParameters.of(self._design)
        return _capped(latent.inner(self._terms) @ latent.offsets).T

    def _levels(self, periods: np.ndarray, draws: slice) -> np.ndarray:
        terms = {name: values[draws] for name, values in self._terms.items()}
        clock = self._trend_index(periods) if "trend" in terms else None
        found = levels_of(terms, periods, clock).T
        if self._shocks is None:
            return found
        return found + self._shocks[..., draws][periods - self._first]

    def _trend_index(self, period: np.ndarray) -> np.ndarray:
        assert self.spec.time is not None
        if self.scenario.trend_until is not None:
            period = np.minimum(period, self.spec.time.period(self.scenario.trend_until))
        return period + self.scenario.trend_shift / self.spec.time.step


def _capped(logs: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(logs, np.log(FASTEST)))
