"""Each draw's fitted past and its own future. Forecasts, expectancies and prices all read it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from bayes_mlfi.hidden.model.factor import factor_paths
from bayes_mlfi.hidden.model.residual import Residual
from bayes_mlfi.hidden.model.splines import basis
from bayes_mlfi.hidden.model.survival import observables, survive
from bayes_mlfi.hidden.spec import HiddenCareSpec
from bayes_mlfi.posterior.draws import Draws

_LEAST_LEFT = 0.01  # of the autonomous death rate, however far the residual falls


def splines(spec: HiddenCareSpec, draws: Draws, ages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The splines a and b of equation 10 at these exact ages, each (draw, 4, age)."""
    weights = np.column_stack([draws[weight.name] for weight in spec.weights])
    a, b = (np.tensordot(weights, part, 1) for part in basis(spec.weights, ages).swapaxes(0, 1))
    if spec.drift == "own":
        return a, b
    return a, b * np.exp(draws["m"][:, None, None] * (np.floor(ages) - spec.population.ages[0]))


def yearly_splines(spec: HiddenCareSpec, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """The `splines` at the middle of each of the model's years of age."""
    return splines(spec, draws, np.arange(*spec.population.ages) + 0.5)


def _new_shocks(
    spec: HiddenCareSpec, draws: int, years: int, rng: np.random.Generator
) -> np.ndarray:
    """What shocks after the fitted years add to the log death rate, (draw, year). Each is a rise."""
    fitted = len(spec.population.years)
    luck, added = rng.random((years - fitted, draws)), np.zeros((years, draws))
    for year, chances in enumerate(luck / spec.chance_of_shock, fitted):
        size = -ndtri(np.clip(chances, 1e-12, 1) / 2)  # half-normal below 1, and zero from there
        added[year] = spec.shock_fade * added[year - 1] + spec.shock_sd * size
    return added.T


@dataclass(frozen=True, eq=False)
class Future:
    """The factor, (draw, year), and any residual's effects, (draw, effect), over the same years.

    Its methods take cells as arrays of ages and years, counted from the model's first, and give
    arrays of (draw, cell).
    """

    spec: HiddenCareSpec
    draws: Draws
    factor: np.ndarray
    effects: np.ndarray | None
    held: float = np.inf  # the year after which nothing is expected to improve
    new_shocks: np.ndarray | None = None  # (draw, year): on the log death rate, at every age

    @classmethod
    def of(
        cls,
        spec: HiddenCareSpec,
        draws: Draws,
        years: int,
        rng: np.random.Generator,
        held: float = np.inf,
        shocked: bool = True,
    ) -> "Future":
        """Simulate at least so many `years`. A longer future from the same `rng` begins alike.

        Unless it is `shocked`, it has no new shocks, and is otherwise the same.
        """
        years, effects, new_shocks = max(years, len(spec.population.years)), None, None
        if spec.has_residual:
            effects = Residual(spec, years).effects(draws["residual"], rng)
            effects *= draws["residual_scale"][:, None]
        if shocked and spec.chance_of_shock:
            new_shocks = _new_shocks(spec, len(draws["m"]), years, rng.spawn(1)[0])
        return cls(spec, draws, factor_paths(draws, years, rng, held), effects, held, new_shocks)

    def smooth(self, age: np.ndarray, year: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The death rate without the residual, and the prevalence of care.

        For those born before the first cohort, the factor is extrapolated backwards at the rate `m`.
        """
        cohort = year - age
        first, end = cohort.min(), year.max() + 1
        earlier = np.exp(-self.draws["m"][:, None] * np.arange(first, 0))
        paths = np.hstack([earlier, self.factor[:, max(first, 0) : end]])
        found, cohort = np.empty((2, len(paths), len(age))), cohort - first
        cohorts = cohort.max() + 1
        for i, draw in enumerate(zip(*self._splines(age), paths, strict=True)):
            mortality, prevalence = observables(survive(*draw, cohorts), end - first)
            found[0, i], found[1, i] = mortality[age, cohort], prevalence[age, cohort]
        return found[0], found[1]

    def residual(self, age: np.ndarray, year: np.ndarray) -> np.ndarray:
        """The logarithm of the death rate over the smooth one."""
        logs = np.zeros((len(self.factor), len(age)))
        if self.effects is not None:
            logs += (self._residual.design(age, year, self.held) @ self.effects.T).T
        return logs if self.new_shocks is None else logs + self.new_shocks[:, year]

    def extra_deaths(
        self, age: np.ndarray, year: np.ndarray, smooth: np.ndarray | None = None
    ) -> np.ndarray:
        """What the residual adds to the death rate, in care and out of it alike.

        The living are thinned evenly, so the prevalence stays as it was, and the population's death
        rate moves by exactly this. `smooth` is the rate without it, if that is at hand.
        """
        if self.spec.is_smooth:
            return np.zeros((len(self.factor), len(age)))
        smooth = self.smooth(age, year)[0] if smooth is None else smooth
        a, b = self._splines(age)
        least = np.minimum(
            *(a[:, row, age] + b[:, row, age] * self.factor[:, year] for row in (1, 2))
        )
        return np.maximum(smooth * np.expm1(self.residual(age, year)), (_LEAST_LEFT - 1) * least)

    def mortality(self, age: np.ndarray, year: np.ndarray) -> np.ndarray:
        """The population's death rate."""
        smooth = self.smooth(age, year)[0]
        return smooth + self.extra_deaths(age, year, smooth)

    @cached_property
    def _residual(self) -> Residual:
        return Residual(self.spec, self.factor.shape[1])

    def _splines(self, age: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ages = self.spec.population.ages[0] + np.arange(age.max() + 1) + 0.5
        a, b = splines(self.spec, self.draws, ages)
        return np.ascontiguousarray(a), np.ascontiguousarray(b)
