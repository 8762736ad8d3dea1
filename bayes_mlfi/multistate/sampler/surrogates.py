"""The shortcut's two surrogates, each fitted where a pilot run shows the posterior to lie."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Literal

import numpy as np
import pandas as pd

from bayes_mlfi.multistate.likelihoods.panel.exact import PanelLikelihood
from bayes_mlfi.multistate.likelihoods.protocol import ExactLikelihood, Smooth
from bayes_mlfi.multistate.sampler.linear import LinearSpace
from bayes_mlfi.multistate.sampler.model import Likelihood, Run, Sampler
from bayes_mlfi.multistate.sampler.quadratic import Quadratic, fitted_to
from bayes_mlfi.multistate.sampler.rounded import Corrected, rounded_panel
from bayes_mlfi.progress import each
from bayes_mlfi.sampling.settings import Sampling
from bayes_mlfi.threads import in_threads

WARM_UP = 300  # enough for NUTS, in coordinates that the mode has whitened
GUIDE_DRAWS = 300  # a chain, from which steering learns the shape of the posterior
USELESS = 2.5  # an error above which a surrogate is not refined, and on small data is not used
_POINTS = 100  # the draws at which a surrogate is fitted, or tried
_STRAY = 0.03  # the share of draws whose weights may be far too low: each loses only itself
_PILOT, _FULL = "Sampling a pilot", "Sampling the surrogate"


@dataclass(frozen=True)
class Target:
    """The posterior to be sampled. `cells` say roughly where the events fall."""

    sampler: Sampler
    exact: ExactLikelihood
    cells: pd.DataFrame

    @cached_property
    def linear(self) -> LinearSpace:
        """The parameters in which surrogates are fitted."""
        return LinearSpace.of_model(self.sampler.predictor)

    def points(self, run: Run, about: int = _POINTS) -> np.ndarray:
        """Some of a run's draws, as (draw, linear parameter)."""
        return np.array([self.linear.points(*terms) for terms in run.arguments(about)])

    def log_weights(self, surrogate: Smooth, run: Run, about: int | None = None) -> np.ndarray:
        """The exact log-likelihood less the surrogate, at every draw or at `about` so many."""
        draws, title = run.arguments(about), "Trying the surrogate" if about else "Weighting"
        exact = np.fromiter(each(title, self.exact.values(draws), len(draws)), float)
        return exact - list(in_threads(lambda terms: surrogate.value(*terms), draws))

    def error(self, surrogate: Smooth, run: Run) -> float:
        """The sd of the log weights over some draws, which is zero for a perfect surrogate."""
        logs = self.log_weights(surrogate, run, _POINTS)
        return (
            float(logs.clip(np.quantile(logs, _STRAY)).std())
            if np.isfinite(logs).all()
            else math.inf
        )

    def quadratic(self, likelihood: Smooth, points: np.ndarray) -> Quadratic:
        """The quadratic that matches a likelihood over these points."""
        predictor = self.sampler.predictor
        states = predictor.latent.states
        phased = np.isin(predictor.spec.ends[0], states.state[states.phase > 0])
        places = predictor.places(self.cells)
        return fitted_to(points, self.linear, likelihood, self.cells, places, phased)


@dataclass(frozen=True)
class Surrogate:
    """An approximation to the log-likelihood, and its `error` over a pilot's draws.

    `guide` is the compiled likelihood that NUTS runs on, and `run` gives its draws. It is the
    surrogate itself unless that `is_costly` too, and then it is a quadratic that can steer it.
    """

    name: Literal["quadratic", "rounded"]
    likelihood: Quadratic | Corrected
    error: float
    guide: Likelihood
    run: Callable[[Sampling], Run]
    is_costly: bool = False


def surrogates(target: Target, sampling: Sampling) -> Iterator[Surrogate]:
    """The quadratic, and then rounded data if the data allow. Each is made only when asked for."""
    first = _quadratic(target, sampling)
    yield first
    if isinstance(target.exact, PanelLikelihood):
        rounded = rounded_panel(target.sampler.predictor, target.exact.intervals)
        if rounded is not None:
            yield _rounded(target, Corrected(rounded), first.run(sampling), sampling)


def _quadratic(target: Target, sampling: Sampling) -> Surrogate:
    """The quadratic surrogate, fitted over the draws of a rougher one that is fitted at the mode."""
    sampler, predictor = target.sampler, target.sampler.predictor
    plain = LinearSpace.of_coefficients(predictor)
    parameters, own = np.split(sampler.coordinates.mode, [len(predictor.spread)])
    coefficients = predictor.coefficients(parameters)[plain.free]
    effects, levels, own = plain.terms(np.r_[coefficients, own])
    mode = target.linear.points(
        effects, *predictor.nation.for_survey(levels, own, predictor.survey_size)
    )
    first = target.quadratic(target.exact, mode[None]).compiled
    short = replace(sampling, chains=2, tune=400, draws=200)
    pilot = sampler.nuts(first, short, _PILOT)

    quadratic = target.quadratic(target.exact, target.points(pilot))
    guide = quadratic.compiled
    run = cache(partial(sampler.nuts, guide, title=_FULL))
    return Surrogate("quadratic", quadratic, target.error(quadratic, run(sampling)), guide, run)


def _rounded(target: Target, rounded: Corrected, start: Run, sampling: Sampling) -> Surrogate:
    """The rounded surrogate, corrected over rough draws and then over a pilot of its own.

    Its error is that of the first correction, which the second can only be expected to lower.
    """
    sampler = target.sampler
    # Unseen states make even rounded data too dear for NUTS.
    is_costly = sampler.predictor.latent.size > 0

    def corrected_at(points: np.ndarray) -> tuple[Corrected, Likelihood]:
        likelihood = rounded.matched(target.exact, target.linear, points)
        if not is_costly:
            return likelihood, likelihood.compiled
        quadratic = target.quadratic(likelihood, points)
        return likelihood, quadratic.compiled

    short = replace(sampling, chains=2, tune=150, draws=_POINTS)
    if not is_costly:  # on small data the quadratic's draws can be far out
        start = sampler.nuts(rounded.compiled, short, _PILOT)
    likelihood, guide = corrected_at(target.points(start, _POINTS // 2))
    if is_costly:
        pilot = sampler.nuts(guide, replace(short, tune=400, draws=GUIDE_DRAWS), _PILOT)
        pilot = sampler.steered(
            likelihood.compiled, guide, pilot, replace(short, draws=200), _PILOT
        )
    else:
        pilot = sampler.nuts(guide, short, _PILOT)
    error = target.error(likelihood, pilot)
    if error <= USELESS:
        likelihood, guide = corrected_at(target.points(pilot))

    @cache
    def run(settings: Sampling) -> Run:
        return sampler.nuts(guide, settings.warmed_in(WARM_UP), _FULL)

    return Surrogate("rounded", likelihood, error, guide, run, is_costly)
