"""Sampling the PyMC model of `pymc_model` under a compiled likelihood, by NUTS or by steering."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from bayes_mlfi.compiled.density import Density, specialised
from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.factor.process import SCALE
from bayes_mlfi.multistate.nation.joint import summed
from bayes_mlfi.multistate.predictor import free
from bayes_mlfi.multistate.predictor.log_rates import TERM_SD, labelled
from bayes_mlfi.multistate.predictor.parameters import EFFECTS
from bayes_mlfi.multistate.prior import labelled_by
from bayes_mlfi.multistate.pymc_model import Definition, likelihood_arguments, shape_of
from bayes_mlfi.multistate.sampler.coordinates import Coordinates
from bayes_mlfi.multistate.symmetries import aligned
from bayes_mlfi.progress import stage
from bayes_mlfi.sampling import nuts
from bayes_mlfi.sampling.program import Program
from bayes_mlfi.sampling.ridges import along_ridge
from bayes_mlfi.sampling.settings import Sampling
from bayes_mlfi.sampling.steering import steered_hmc
from bayes_mlfi.sampling.transforms import open_shapes

_ADDED = "added "  # before the name of a user's variable, which could be that of any term
_SURVEYS_OWN = "survey's own"
_NEAR = 0.3  # of the usual spread of first points, since a nation's data leave a thin, curved ridge
_LOW_RANK = 150  # coordinates, beyond which adapting that mass matrix costs more than it saves
_likelihood: Any = None  # `specialised` fills it in


@dataclass(frozen=True)
class Likelihood:
    """A kernel ``(effects, levels, own, data) -> (value, d_effects, d_levels, d_own)``, with data.

    `effects` is (transition, column), `levels` (transition, period), and `own` (parameter,), which
    may be empty. `data` is arrays and numbers in tuples or named tuples, and must not be written
    to. A value of minus infinity rejects the step.
    """

    kernel: Callable[..., tuple[float, np.ndarray, np.ndarray, np.ndarray]]
    data: Any


@dataclass(frozen=True)
class Run:
    """What a run of the sampler gives. Each array is (chain, draw, ...)."""

    terms: dict[str, np.ndarray]  # as in `Definition`
    stats: xr.Dataset
    points: np.ndarray

    def arguments(self, about: int | None = None) -> list[tuple[np.ndarray, ...]]:
        """A likelihood's three arguments at every draw, or at `about` so many."""
        chains = zip(*arguments_of(self.terms), strict=True)
        draws: list[tuple[np.ndarray, ...]] = [
            draw for chain in chains for draw in zip(*chain, strict=True)
        ]
        return draws[:: max(len(draws) // about, 1)] if about else draws


class Sampler:
    """A model, compiled in its `coordinates`, and ready for any likelihood.

    A `nation`'s likelihood is added to every other, so surrogates stand in for the survey's alone.
    """

    @stage("Building the model")
    def __init__(self, coordinates: Coordinates, nation: Likelihood | None = None) -> None:
        self.nation = nation
        self.coordinates, self.predictor = coordinates, coordinates.predictor
        with open_shapes():
            self.definition = definition = Definition(self.predictor, coordinates)
        self._starts = _starts(definition)
        outputs = definition.terms | {_ADDED + one.name: one for one in definition.added}
        shapes = _shapes(coordinates) | {
            _ADDED + one.name: shape_of(one) for one in definition.added
        }
        sizes = {name: start.shape for name, (start, _) in self._starts.items()}
        arguments = likelihood_arguments(definition.terms)
        self.program = Program(definition.model, arguments, outputs, shapes, sizes)
        centre = np.concatenate([start.ravel() for start, _ in self._starts.values()])
        if not np.isfinite(self.program.prior(centre)[0]):
            raise InputError(
                "The priors have no density at their own starting point. Check the arguments of each "
                "distribution: a scale must be positive, and a lower bound below the upper."
            )

    def nuts(self, likelihood: Likelihood, sampling: Sampling, title: str = "Sampling") -> Run:
        """Sample by NUTS, and show the progress under a `title`."""
        # What the coordinates leave correlated, such as the factor's size, is along no one axis.
        size = sum(start.size for start, _ in self._starts.values())
        adaptation: Any = "low_rank" if len(self._starts) > 1 and size <= _LOW_RANK else "diag"
        density = self._density(likelihood)
        if self.predictor.nation.has_survey:
            points, stats = nuts.sample(
                density, self.start, sampling, adaptation, title, target_accept=0.9
            )
        else:  # totals fix only some sums of the rates
            points, stats = along_ridge(density, self.start, sampling, self._lines, title)
        return Run(self._terms(points), stats, points)

    def steered(
        self,
        likelihood: Likelihood,
        guide: Likelihood,
        pilot: Run,
        sampling: Sampling,
        title: str,
        remainder: Callable[..., float] | None = None,
    ) -> Run:
        """Sample under a costly likelihood, steered by a cheap `guide` whose draws are the `pilot`.

        A `remainder` of the likelihood's three arguments is added by delayed acceptance.
        """

        def at_point(point: np.ndarray) -> float:
            assert remainder is not None
            return remainder(*arguments_of(self._terms(point)))

        densities = self._density(likelihood), self._density(guide)
        points, stats = steered_hmc(
            *densities, pilot.points, sampling, title, remainder and at_point
        )
        return Run(self._terms(points), stats, points)

    def reported(self, run: Run) -> xr.Dataset:
        """The ``posterior`` group: the terms on the papers' scale with like signs, and the user's."""
        ours = labelled(self.predictor.design, aligned(self.definition.reported(run.terms)))
        added = {one.name: run.terms[_ADDED + one.name] for one in self.definition.added}
        return ours.merge(labelled_by(self.definition.model, added))

    def start(self, rng: np.random.Generator) -> np.ndarray:
        """A chain's first point."""
        scale = 1.0 if self.nation is None else _NEAR
        parts = (
            np.ravel(rng.normal(start, scale * spread)) for start, spread in self._starts.values()
        )
        return np.concatenate(list(parts))

    def _terms(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """`Definition.terms` at some points. Beside a nation, the levels are the survey's."""
        terms, predictor = self.program.outputs(points), self.predictor
        if self.nation is not None:
            own = predictor.nation.for_survey(terms["levels"], terms["own"], predictor.survey_size)
            terms["levels"], terms[_SURVEYS_OWN] = own
        return terms

    def _lines(self, points: np.ndarray) -> np.ndarray:
        """Each transition's intercept and trend at some points: (point, any)."""
        return self._terms(points)["coefficients"][..., :2].reshape(len(points), -1)

    def _density(self, likelihood: Likelihood) -> Density:
        shape = (*self.predictor.free[:, EFFECTS].shape, len(self.predictor.shares))
        density = Density.of(_of_vector(likelihood.kernel), (*shape, likelihood.data))
        if self.nation is not None and self.predictor.nation.has_survey:
            nation = Density.of(_of_vector(self.nation.kernel), (*shape, self.nation.data))
            density = summed(self.predictor, nation, density)
        return self.program.density(density)


def arguments_of(terms: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The effects, the levels and the likelihood's own parameters, from draws of `Definition.terms`."""
    own = terms.get(_SURVEYS_OWN, terms["own"])
    return terms["coefficients"][..., EFFECTS], terms["levels"], own


def _starts(definition: Definition) -> dict[str, tuple[np.ndarray, np.ndarray | float]]:
    """For each free variable in order, the mean and sd of the coordinates at which chains begin."""
    coordinates, model, blocks = (
        definition.coordinates,
        definition.model,
        definition.predictor.blocks,
    )
    assert coordinates is not None
    is_own = definition.predictor.normal >= len(blocks.mean)
    ours: dict[str, tuple[np.ndarray, np.ndarray | float]] = {
        free.NORMAL: (np.zeros(len(is_own)), np.where(is_own, 1.0, 2.0)),
        free.PENALISED: (np.zeros(sum(len(one.parameters) for one in blocks.penalised)), 1.0),
        TERM_SD: (np.full(len(blocks.penalised), -1.0), 0.5),
        SCALE: (np.zeros(()), 1.0),
    }
    if coordinates.factors is not None:
        sizes = zip((free.STEPS, free.SCORES), coordinates.factors.sizes, strict=True)
        ours |= {name: (np.zeros(size), 1.0) for name, size in sizes}
    others = [one for one in model.free_RVs if one.name not in ours]
    if others:  # in units that we do not know, so the chains begin close to PyMC's own start
        point = model.initial_point(random_seed=0)
        ours |= {one.name: (point[model.rvs_to_values[one].name], 1e-3) for one in others}
    return {one.name: ours[one.name] for one in model.free_RVs}


def _shapes(coordinates: Coordinates) -> dict[str, tuple[int, ...]]:
    """The shape of each of `Definition.terms`."""
    predictor = coordinates.predictor
    transitions, periods = len(predictor.free), len(predictor.shares)
    factors = predictor.factor.count if predictor.factor else 0
    return {
        "coefficients": predictor.free.shape,
        "levels": (transitions, periods),
        "own": predictor.own_prior()[0].shape,
        "loadings": (transitions, factors),
        "paths": (periods, factors),
        SCALE: (),
        TERM_SD: (len(predictor.blocks.penalised),),
    }


@cache
def _of_vector(likelihood: Callable) -> Callable[..., tuple[float, np.ndarray]]:
    """A likelihood as a kernel of its three arguments laid end to end."""
    return specialised(_log_likelihood, _likelihood=likelihood)


def _log_likelihood(vector: np.ndarray, both: Any) -> tuple[float, np.ndarray]:
    transitions, columns, periods, data = both
    first, second = transitions * columns, transitions * (columns + periods)
    effects = vector[:first].reshape(transitions, columns)
    levels = vector[first:second].reshape(transitions, periods)
    value, d_effects, d_levels, d_own = _likelihood(effects, levels, vector[second:], data)
    gradient = np.empty(len(vector))
    for s in range(transitions):
        for k in range(columns):
            gradient[s * columns + k] = d_effects[s, k]
        for t in range(periods):
            gradient[first + s * periods + t] = d_levels[s, t]
    for i in range(len(d_own)):
        gradient[second + i] = d_own[i]
    return value, gradient
