"""The posterior that `fit` samples. `pymc_model` has the same one, written plainly."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import xarray as xr

from bayes_mlfi.compiled.density import Density, specialised
from bayes_mlfi.multistate.factor.coordinates import without_factors
from bayes_mlfi.multistate.factor.process import terms_in
from bayes_mlfi.multistate.likelihoods.protocol import Smooth
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.multistate.sampler.coordinates import Coordinates
from bayes_mlfi.multistate.sampler.prior import Arrays, Normals, log_prior, terms_at
from bayes_mlfi.multistate.symmetries import aligned
from bayes_mlfi.sampling import nuts
from bayes_mlfi.sampling.settings import Sampling
from bayes_mlfi.sampling.steering import steered_hmc

_likelihood: Any = None  # `specialised` fills it in


@dataclass(frozen=True)
class Own:
    """A likelihood's own parameters. They have normal priors, and a run gives them under `name`.

    Chains begin near `start`. `precision` is the log posterior's curvature there, if it is known.
    """

    name: str
    mean: np.ndarray
    sd: np.ndarray
    start: np.ndarray
    precision: np.ndarray | None = None


@dataclass(frozen=True)
class Likelihood:
    """A kernel ``(effects, levels, own, data) -> (value, d_effects, d_levels, d_own)``, with data.

    `effects` is (transition, column), `levels` (transition, period), and `own` (parameter,), which
    may be empty. `data` is arrays and numbers in tuples or named tuples, and must not be written
    to. A value of minus infinity rejects the step.
    """

    kernel: Callable[..., tuple[float, np.ndarray, np.ndarray, np.ndarray]]
    data: Any
    own: Own | None = None


@dataclass(frozen=True)
class Run:
    """What a run of the sampler gives. Each array is (chain, draw, ...)."""

    terms: dict[str, np.ndarray]
    stats: xr.Dataset
    points: np.ndarray

    def arguments(self, about: int | None = None) -> list[tuple[np.ndarray, ...]]:
        """A likelihood's three arguments at every draw, or at `about` so many."""
        latent = self.terms.get("latent", self.points[..., :0])
        chains = zip(self.terms["effects"], self.terms["levels"], latent, strict=True)
        draws: list[tuple[np.ndarray, ...]] = [
            draw for chain in chains for draw in zip(*chain, strict=True)
        ]
        return draws[:: max(len(draws) // about, 1)] if about else draws

    def reported(self, predictor: Predictor) -> dict[str, np.ndarray]:
        """The terms that a fit reports: on the papers' scale, and with all chains' signs alike."""
        values = predictor.natural(self.terms["coefficients"]) | terms_in(self.terms)
        if predictor.latent.size:
            values |= predictor.latent.natural(self.terms["latent"])
        if "log_dispersion" in self.terms:
            values["dispersion"] = np.exp(self.terms["log_dispersion"])
        return aligned(values)


@dataclass(frozen=True)
class Space:
    """Where the sampler moves. A point is the parameters, those that are `own`, then the factors."""

    coordinates: Coordinates
    own: Own | None = None

    @cached_property
    def arrays(self) -> Arrays:
        """For `terms_at` and `log_prior`."""
        coordinates, predictor, none = self.coordinates, self.coordinates.predictor, np.zeros(0)
        own, factors = self.own or Own("", none, none, none), coordinates.factors
        elapsed = _floats(predictor.elapsed)
        return Arrays(
            _normals(coordinates.mode, coordinates.precision, *predictor.prior()),
            _normals(own.start, own.precision, own.mean, own.sd),
            np.array(predictor.parameter, np.int64, order="C"),
            elapsed,
            _floats(coordinates.shear),
            factors.arrays if factors else without_factors(len(predictor.free), len(elapsed)),
        )

    def start(self, rng: np.random.Generator) -> np.ndarray:
        """A chain's first point."""
        factors, spread = self.coordinates.factors, 1.0
        if self.own is not None and self.own.precision is None:
            spread = 0.1
        white = rng.normal(0, 2, len(self.coordinates.mode))
        own = rng.normal(0, spread, len(self.arrays.own.centre))
        return np.concatenate([white, own, factors.start(rng) if factors else []])

    def terms(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """At (..., coordinate): the coefficients, effects, levels, any factors', and those `own`."""
        arrays, factors, first = self.arrays, self.coordinates.factors, len(self.coordinates.mode)
        white, own, rest = np.split(points, [first, first + len(arrays.own.centre)], axis=-1)
        parameters = arrays.parameters.centre + white @ arrays.parameters.root
        coefficients = self.coordinates.predictor.coefficients(parameters)
        terms = factors.terms(rest) if factors else {}
        terms.pop("log_prior", None)
        drift, wiggle = terms.pop("drift", 0.0), terms.pop("wiggle", 0.0)
        coefficients[..., :2] -= arrays.shear * drift
        line = coefficients[..., :2] + drift
        terms["levels"] = line[..., :1] + line[..., 1:] * arrays.elapsed + wiggle
        if self.own is not None:
            terms[self.own.name] = arrays.own.centre + own @ arrays.own.root
        return terms | {"coefficients": coefficients, "effects": coefficients[..., 2:]}


def run_nuts(
    coordinates: Coordinates, likelihood: Likelihood, sampling: Sampling, title: str = "Sampling"
) -> Run:
    """Sample by NUTS, and show the progress under a `title`."""
    space = Space(coordinates, likelihood.own)
    density = Density.of(log_posterior_of(likelihood.kernel), (space.arrays, likelihood.data))
    # Large data fix the factor's shape far better than its size, and that is along no one axis.
    adaptation: Any = "low_rank" if coordinates.predictor.factor else "diag"
    points, stats = nuts.sample(
        density, space.start, sampling, adaptation, title, target_accept=0.9
    )
    return Run(space.terms(points), stats, points)


def run_steered(
    space: Space,
    likelihood: Smooth,
    guide: Likelihood,
    pilot: Run,
    sampling: Sampling,
    title: str,
    exact: Smooth | None = None,
) -> Run:
    """Sample under a costly likelihood, steered by a cheap `guide` whose draws are the `pilot`.

    If `likelihood` only approximates an `exact` one, that tests each move by delayed acceptance.
    """

    def log_posterior(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, *slopes = likelihood.gradient(*terms_at(point, space.arrays))
        prior, gradient = log_prior(point, space.arrays, *slopes)
        return value + prior, gradient

    def remainder(point: np.ndarray) -> float:
        assert exact is not None
        terms = terms_at(point, space.arrays)
        return exact.value(*terms) - likelihood.value(*terms)

    cheap = log_posterior_of(guide.kernel), (space.arrays, guide.data)
    points, stats = steered_hmc(
        log_posterior, *cheap, pilot.points, sampling, title, None if exact is None else remainder
    )
    return Run(space.terms(points), stats, points)


@cache
def log_posterior_of(likelihood: Callable) -> Callable[..., tuple[float, np.ndarray]]:
    """A kernel ``(point, (arrays, data)) -> (log density, gradient)``, up to a constant."""
    return specialised(_log_posterior, _likelihood=likelihood)


def _log_posterior(point: np.ndarray, both: tuple[Arrays, Any]) -> tuple[float, np.ndarray]:
    effects, levels, own = terms_at(point, both[0])
    value, d_effects, d_levels, d_own = _likelihood(effects, levels, own, both[1])
    prior, gradient = log_prior(point, both[0], d_effects, d_levels, d_own)
    return value + prior, gradient


def _normals(
    centre: np.ndarray, precision: np.ndarray | None, mean: np.ndarray, sd: np.ndarray
) -> Normals:
    root = (
        np.eye(len(centre)) if precision is None else np.linalg.inv(np.linalg.cholesky(precision))
    )
    return Normals(*map(_floats, (centre, root, mean, sd)))


def _floats(values: np.ndarray) -> np.ndarray:
    """One layout for all, so that one compilation serves."""
    return np.array(values, float, order="C")
