"""The short way through a panel: NUTS on a surrogate, corrected by the exact likelihood.

NUTS samples the whole model with a quadratic in the log-likelihood's place, or failing that the
likelihood of rounded data, at little cost a step. Where that is close, each draw is weighed by the
exact likelihood over the surrogate, and the draws are resampled. Where it is not, the surrogate
only steers, and the exact likelihood accepts.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_mlfi.limits import LIMITS
from bayes_mlfi.multistate.likelihoods.panel.exact import PanelLikelihood
from bayes_mlfi.multistate.likelihoods.protocol import ExactLikelihood, Smooth
from bayes_mlfi.multistate.predictor.log_rates import labelled
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.multistate.sampler import surrogate
from bayes_mlfi.multistate.sampler.coarse import Mended, Tilted, coarsened
from bayes_mlfi.multistate.sampler.linear import LinearSpace
from bayes_mlfi.multistate.sampler.model import Likelihood, Run, Space, log_posterior_of, run_nuts
from bayes_mlfi.multistate.sampler.prior import log_prior, terms_at
from bayes_mlfi.multistate.sampler.surrogate import Surrogate, fitted_to
from bayes_mlfi.posterior.convergence import chains_agree
from bayes_mlfi.progress import each, stage
from bayes_mlfi.sampling.importance import largest_k, smoothed
from bayes_mlfi.sampling.nuts import thinned
from bayes_mlfi.sampling.ridge import Density, Ridge
from bayes_mlfi.sampling.settings import Sampling
from bayes_mlfi.sampling.splitting import split_hmc
from bayes_mlfi.threads import in_threads

WARM_UP = 300  # enough for NUTS, in coordinates that the mode has whitened
_PILOT_DRAWS = 100
_TRIAL_DRAWS = 100  # that are weighed first, to see whether the rest are worth it
_LEAST_DRAWS = 300  # a chain, from which to learn the shape of the posterior
_WIDEST = 1.0  # sd of the log weights
_WORTH_MENDING = 0.5  # the same sd. Above it, weights often fail in the tails of a bent ridge
_USELESS, _SMALL = 2.5, 30_000  # the same sd; and person-years, over all transitions and classes
_LEAST_EFFICIENCY, _SAFE_EFFICIENCY = 0.3, 0.6
_LONGER = 3  # times the draws, for a second run on the surrogate
_PILOT, _FULL = "Sampling a pilot", "Sampling the surrogate"
_EXACT = "Sampling the exact posterior"


@dataclass(frozen=True)
class _Attempt:
    """A surrogate, and the draws under it."""

    likelihood: Likelihood
    value: Callable[..., float]
    run: Run

    def terms(self, about: int | None = None) -> list[tuple[np.ndarray, ...]]:
        """What a likelihood takes at every draw, or at `about` so many."""
        terms = self.run.terms
        parts = (terms["effects"], terms["levels"], terms.get("latent", self.run.points[..., :0]))
        found: list[tuple[np.ndarray, ...]] = [
            at for chain in zip(*parts, strict=True) for at in zip(*chain, strict=True)
        ]
        return found[:: max(len(found) // about, 1)] if about else found

    def log_weights(self, exact: ExactLikelihood, about: int | None = None) -> np.ndarray:
        """The exact log-likelihood less the surrogate, at those draws."""
        terms, title = self.terms(about), "Trying the surrogate" if about else "Weighting"
        logs = np.fromiter(each(title, exact.values(terms), len(terms)), float)
        return logs - list(in_threads(lambda at: self.value(*at), terms))

    def spread(self, exact: ExactLikelihood) -> float:
        """The sd of a trial's log weights."""
        logs = self.log_weights(exact, _TRIAL_DRAWS)
        return float(logs.std()) if np.isfinite(logs).all() else math.inf


def sample(
    space: Space, exact: ExactLikelihood, cells: pd.DataFrame, sampling: Sampling
) -> tuple[Run | None, str]:
    """Draws of the exact posterior, or None if plain NUTS would be quicker; and a word on either."""
    best = _quadratic(space, exact, cells, sampling)
    spread = best.spread(exact)
    work = cells["exposure"].sum() * len(space.coordinates.predictor.latent.states.share)
    is_small = work < _SMALL and sampling.method == "auto"
    widest = _USELESS if is_small else math.inf
    mendable = space.own is not None and _WORTH_MENDING < spread < widest
    if mendable and (run := _mended(space, exact, cells, sampling, best)):
        return run, (
            "The sampler moved on rounded data, and the exact likelihood accepted or refused each "
            f"move. It accepted {float(run.stats['passed'].mean()):.0%}."
        )
    if spread > _WIDEST and (other := _coarse(space, exact, sampling, spread)) is not None:
        best, spread = min((best, spread), (other, other.spread(exact)), key=lambda pair: pair[1])
    if spread <= _WIDEST:
        if weighted := _weighted(space, exact, best, sampling):
            return weighted
        if best.likelihood.kernel is surrogate.log_likelihood:  # its tails may be what is wrong
            best = _coarse(space, exact, sampling, 2 * spread) or best
    if spread > _USELESS and is_small:
        return None, "These data are too few for a surrogate to help, so plain NUTS was run."
    run = best.run
    if sampling.draws < _LEAST_DRAWS:
        longer = replace(sampling, draws=_LEAST_DRAWS)
        run = run_nuts(space.coordinates, best.likelihood, longer, _FULL)
    run = _steered(space, _density(space, exact), best.likelihood, run, sampling, _EXACT)
    return run, (
        "A surrogate steered the sampler, and the exact likelihood accepted or refused each move. "
        f"That took {float(run.stats['n_steps'].mean()):.1f} exact gradients a draw."
    )


def _weighted(
    space: Space, exact: ExactLikelihood, attempt: _Attempt, sampling: Sampling
) -> tuple[Run, str] | None:
    """The draws resampled by their weights, if those can be trusted.

    Uneven weights can part chains that agreed. A longer run mends that for less than steering does.
    """
    predictor = space.coordinates.predictor
    for times in (1, _LONGER):
        if times * sampling.draws * sampling.chains > LIMITS["draws"]:
            break
        if times > 1:
            longer = replace(sampling, draws=times * sampling.draws)
            run = run_nuts(space.coordinates, attempt.likelihood, longer, _FULL)
            attempt = replace(attempt, run=run)
        weights, k = smoothed(attempt.log_weights(exact))
        efficiency = 1 / (len(weights) * (weights**2).sum())
        if not (k <= largest_k(len(weights)) and times * efficiency >= _LEAST_EFFICIENCY):
            break
        rng = np.random.default_rng([sampling.seed, 1])
        run = _resampled(attempt.run, weights.reshape(sampling.chains, -1), rng, sampling.draws)
        blameless = times == 1 and (
            efficiency >= _SAFE_EFFICIENCY or not _chains_agree(predictor, attempt.run)
        )
        if blameless or _chains_agree(predictor, run):
            more = f" It made {times} times as many draws as were kept." * (times > 1)
            return run, (
                "NUTS ran on a surrogate, and the exact likelihood corrected its draws. Pareto k is "
                f"{k:.2f}, and the weights are {efficiency:.0%} efficient.{more}"
            )
    return None


def _quadratic(
    space: Space, exact: ExactLikelihood, cells: pd.DataFrame, sampling: Sampling
) -> _Attempt:
    """One made at the mode finds where the posterior lies, and a better one is then made there."""
    predictor = space.coordinates.predictor
    plain = LinearSpace.of_coefficients(predictor)
    mode = np.r_[
        predictor.coefficients(space.coordinates.mode)[plain.free], space.arrays.own.centre
    ]
    first = _made_at([plain.terms(mode)], space, exact, cells)
    pilot = _under(first, space, replace(sampling, chains=2, tune=400, draws=200), _PILOT)
    return _under(_made_at(pilot.terms(_PILOT_DRAWS), space, exact, cells), space, sampling, _FULL)


def _made_at(
    terms: list[tuple[np.ndarray, ...]], space: Space, exact: Smooth, cells: pd.DataFrame
) -> Surrogate:
    predictor = space.coordinates.predictor
    linear, states = LinearSpace.of_model(predictor), predictor.latent.states
    phased = np.isin(predictor.spec.ends[0], states.state[states.phase > 0])
    points = np.array([linear.points(*at) for at in terms])
    return fitted_to(points, linear, exact, cells, predictor.places(cells), phased)


def _under(quadratic: Surrogate, space: Space, sampling: Sampling, title: str) -> _Attempt:
    likelihood = Likelihood(surrogate.log_likelihood, quadratic, space.own)
    run = run_nuts(space.coordinates, likelihood, sampling, title)
    return _Attempt(likelihood, lambda *at: quadratic.gradient(*at)[0], run)


def _rounded(space: Space, exact: ExactLikelihood) -> PanelLikelihood | None:
    if not isinstance(exact, PanelLikelihood):
        return None
    return coarsened(space.coordinates.predictor, exact.intervals)


def _mended(
    space: Space, exact: ExactLikelihood, cells: pd.DataFrame, sampling: Sampling, first: _Attempt
) -> Run | None:
    """Exact draws by way of the rounded panel, if that is close. A quadratic steers even this."""
    if (rounded := _rounded(space, exact)) is None:
        return None
    linear = LinearSpace.of_model(space.coordinates.predictor)

    def made_at(terms: list[tuple[np.ndarray, ...]], chains: int) -> tuple[Mended, _Attempt]:
        mended = Mended.at(np.array([linear.points(*at) for at in terms]), linear, exact, rounded)
        settings = replace(sampling, chains=chains, tune=400, draws=_LEAST_DRAWS)
        return mended, _under(_made_at(terms, space, mended, cells), space, settings, _PILOT)

    mended, guide = made_at(first.terms(_PILOT_DRAWS // 2), 2)
    short = replace(sampling, chains=2, draws=2 * _PILOT_DRAWS)
    run = _steered(space, _density(space, mended), guide.likelihood, guide.run, short, _PILOT)
    pilot = replace(guide, value=mended.value, run=run)
    if pilot.spread(exact) > _WIDEST:
        return None
    mended, guide = made_at(pilot.terms(_PILOT_DRAWS), sampling.chains)

    def remainder(point: np.ndarray) -> float:
        terms = terms_at(point, space.arrays)
        return exact.value(*terms) - mended.value(*terms)

    density = _density(space, mended)
    if (ridge := _ridge(space, density, remainder, guide.run)) is None:
        return _steered(space, density, guide.likelihood, guide.run, sampling, _EXACT, remainder)

    def unforeseen(straight: np.ndarray) -> float:
        return remainder(ridge.point(straight)) - ridge.remainder(straight)

    density = ridge.straightened(density)
    run = _steered(space, density, guide.likelihood, guide.run, sampling, _EXACT, unforeseen)
    points = np.apply_along_axis(ridge.point, -1, run.points)
    return Run(space.terms(points), run.stats, points)


def _ridge(
    space: Space, density: Density, remainder: Callable[[np.ndarray], float], pilot: Run
) -> Ridge | None:
    """Along the exit that slows most with the phases. Visits cannot tell short stays from shorter."""
    effects = np.flatnonzero(space.coordinates.predictor.latent.term == "phase_effect")
    if not len(effects):
        return None
    lowest = effects[pilot.terms["latent"][..., effects].mean(axis=(0, 1)).argmin()]
    along = np.r_[np.zeros(len(space.coordinates.mode)), space.arrays.own.root[:, lowest]]
    with stage("Tracing the phases' ridge"):
        return Ridge.traced(density, remainder, np.concatenate(pilot.points), along)


def _coarse(
    space: Space, exact: ExactLikelihood, sampling: Sampling, to_beat: float
) -> _Attempt | None:
    """The rounded panel, if there is one whose pilot has a narrower spread than that `to_beat`."""
    if space.own is not None or (rounded := _rounded(space, exact)) is None:
        return None

    def attempt(tilted: Tilted, settings: Sampling, title: str) -> _Attempt:
        likelihood = tilted.likelihood(space)
        run = run_nuts(space.coordinates, likelihood, settings, title)
        return _Attempt(likelihood, tilted.value, run)

    tilted = Tilted.level(rounded, space)
    for _ in range(2):  # the first tilt moves the posterior, and the second is taken there
        pilot = attempt(tilted, replace(sampling, chains=2, tune=150, draws=_PILOT_DRAWS), _PILOT)
        tilted = tilted.towards(exact, pilot.terms(_PILOT_DRAWS))
    if replace(pilot, value=tilted.value).spread(exact) >= to_beat:
        return None
    return attempt(tilted, sampling.warmed_in(WARM_UP), _FULL)


def _density(space: Space, likelihood: Smooth) -> Density:
    def log_posterior(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, *slopes = likelihood.gradient(*terms_at(point, space.arrays))
        prior, gradient = log_prior(point, space.arrays, *slopes)
        return value + prior, gradient

    return log_posterior


def _steered(
    space: Space,
    density: Density,
    likelihood: Likelihood,
    run: Run,
    sampling: Sampling,
    title: str,
    remainder: Callable[[np.ndarray], float] | None = None,
) -> Run:
    cheap = log_posterior_of(likelihood.kernel), (space.arrays, likelihood.data)
    points, stats = split_hmc(density, *cheap, run.points, sampling, title, remainder)
    return Run(space.terms(points), stats, points)


def _chains_agree(predictor: Predictor, run: Run) -> bool:
    return chains_agree(labelled(predictor.design, run.reported(predictor)))


def _resampled(run: Run, weights: np.ndarray, rng: np.random.Generator, draws: int) -> Run:
    """So many `draws` of each chain, by systematic resampling in its own order.

    Repeats then sit side by side, where the usual ESS and R-hat count their cost.
    """
    chains, made = weights.shape
    edges = weights.cumsum(axis=1) / weights.sum(axis=1, keepdims=True)
    picks = np.array(
        [np.searchsorted(row, (np.arange(draws) + rng.random()) / draws) for row in edges]
    )
    picks = np.minimum(picks, made - 1)
    terms = {name: values[np.arange(chains)[:, None], picks] for name, values in run.terms.items()}
    stats = thinned(run.stats, made // draws)
    return Run(terms, stats, run.points[np.arange(chains)[:, None], picks])
