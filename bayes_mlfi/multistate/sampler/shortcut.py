"""The shortcut through a costly likelihood: sample a cheap surrogate, and correct it exactly.

Take a surrogate. If it is close, weight its draws by the exact likelihood over the surrogate, and
resample them. If the weights are poor, take the next surrogate. If none is left, let the closest one
steer Hamiltonian Monte Carlo on the exact posterior.

Where a close surrogate is itself too costly for NUTS, delayed acceptance takes the place of
weighting. It too needs one exact value for each draw, and has no weights that could fail.
"""

from dataclasses import replace

import numpy as np

from bayes_mlfi.limits import LIMITS
from bayes_mlfi.multistate.sampler.model import Run
from bayes_mlfi.multistate.sampler.rounded import Corrected
from bayes_mlfi.multistate.sampler.surrogates import (
    GUIDE_DRAWS,
    USELESS,
    Surrogate,
    Target,
    surrogates,
)
from bayes_mlfi.posterior.convergence import chains_agree
from bayes_mlfi.sampling.importance import largest_k, smoothed
from bayes_mlfi.sampling.nuts import thinned
from bayes_mlfi.sampling.route import Route
from bayes_mlfi.sampling.settings import Sampling

# The thresholds that choose the route. A surrogate's error is the sd of its log weights.
_CLOSE = 1.0  # an error up to which exact values can correct it, with no exact gradients
_SMALL = 30_000  # person-years, over all transitions and classes of person
_LEAST_EFFICIENCY = 0.3  # effective draws, over those that are kept
_SAFE_EFFICIENCY = 0.6  # above this, resampling cannot be why chains disagree
_OVERSAMPLING = 3  # times the draws, for a second try at weighting
_EXACT = "Sampling the exact posterior"


def sample(target: Target, sampling: Sampling) -> tuple[Run | None, Route]:
    """Draws of the exact posterior, or None if plain NUTS would be quicker; and the route taken."""
    tried = []
    for surrogate in surrogates(target, sampling):
        if surrogate.error <= _CLOSE:
            correct = _by_delayed_acceptance if surrogate.is_costly else _weighted
            if corrected := correct(target, surrogate, sampling):
                return corrected
        if not surrogate.is_costly:  # or it could not steer
            tried.append(surrogate)
    closest = min(tried, key=lambda surrogate: surrogate.error)
    if closest.error > USELESS and sampling.method == "auto" and _is_small(target):
        return None, Route("nuts", closest.name)
    return _steered(target, closest, sampling)


def _weighted(target: Target, surrogate: Surrogate, sampling: Sampling) -> tuple[Run, Route] | None:
    """The surrogate's draws resampled by their weights, or None if those cannot be trusted.

    Resampling by uneven weights can raise R-hat. A longer run then costs less than steering would.
    """
    for times in (1, _OVERSAMPLING):
        if times * sampling.draws * sampling.chains > LIMITS["draws"]:
            break
        made = surrogate.run(replace(sampling, draws=times * sampling.draws))
        weights, k = smoothed(target.log_weights(surrogate.likelihood, made))
        efficiency = float(1 / (len(weights) * (weights**2).sum()))
        if not (k <= largest_k(len(weights)) and times * efficiency >= _LEAST_EFFICIENCY):
            break
        kept = _resampled(made, weights, sampling)
        harmless = times == 1 and (
            efficiency >= _SAFE_EFFICIENCY or not chains_agree(target.sampler.reported(made))
        )
        if harmless or chains_agree(target.sampler.reported(kept)):
            return kept, Route("weighted", surrogate.name, k, efficiency, times)
    return None


def _by_delayed_acceptance(
    target: Target, surrogate: Surrogate, sampling: Sampling
) -> tuple[Run, Route]:
    """Exact draws by delayed acceptance: each move under the surrogate must pass an exact test."""
    pilot = surrogate.run(replace(sampling, draws=GUIDE_DRAWS))

    def remainder(*terms: np.ndarray) -> float:
        return target.exact.value(*terms) - surrogate.likelihood.value(*terms)

    likelihood = surrogate.likelihood.compiled
    run = target.sampler.steered(likelihood, surrogate.guide, pilot, sampling, _EXACT, remainder)
    acceptance = float(run.stats["passed"].mean())
    return run, Route("delayed acceptance", surrogate.name, acceptance=acceptance)


def _steered(target: Target, surrogate: Surrogate, sampling: Sampling) -> tuple[Run, Route]:
    """Exact draws by Hamiltonian Monte Carlo, which the surrogate only steers."""
    pilot = surrogate.run(replace(sampling, draws=max(sampling.draws, GUIDE_DRAWS)))
    run = target.sampler.steered(
        Corrected(target.exact).compiled, surrogate.guide, pilot, sampling, _EXACT
    )
    return run, Route("steered", surrogate.name, exact_gradients=float(run.stats["n_steps"].mean()))


def _is_small(target: Target) -> bool:
    classes = len(target.sampler.predictor.latent.states.share)
    return target.cells["exposure"].sum() * classes < _SMALL


def _resampled(run: Run, weights: np.ndarray, sampling: Sampling) -> Run:
    """The draws to keep, by systematic resampling of each chain in its own order.

    Repeats then sit side by side, where the usual ESS and R-hat count their cost.
    """
    rng, draws = np.random.default_rng([sampling.seed, 1]), sampling.draws
    weights = weights.reshape(sampling.chains, -1)
    edges = weights.cumsum(axis=1) / weights.sum(axis=1, keepdims=True)
    picks = [np.searchsorted(row, (np.arange(draws) + rng.random()) / draws) for row in edges]
    kept = np.arange(sampling.chains)[:, None], np.minimum(picks, weights.shape[1] - 1)
    terms = {name: values[kept] for name, values in run.terms.items()}
    return Run(terms, thinned(run.stats, weights.shape[1] // draws), run.points[kept])
