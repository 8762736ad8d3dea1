"""The short way through a panel: NUTS on a surrogate, corrected by the exact likelihood.

NUTS samples the whole model with a quadratic in the log-likelihood's place, at almost no cost a
step. Where that is close, each draw is weighed by the exact likelihood over the surrogate, and the
draws are resampled. Where it is not, the surrogate only steers, and the exact likelihood accepts.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_mlfi.compiled import in_threads
from bayes_mlfi.multistate.likelihoods.protocol import ExactLikelihood
from bayes_mlfi.multistate.sampler import surrogate
from bayes_mlfi.multistate.sampler.linear import LinearSpace
from bayes_mlfi.multistate.sampler.model import Likelihood, Run, Space, log_posterior_of, run_nuts
from bayes_mlfi.multistate.sampler.prior import log_prior, terms_at
from bayes_mlfi.multistate.sampler.surrogate import fitted_to
from bayes_mlfi.progress import each
from bayes_mlfi.sampling.importance import smoothed
from bayes_mlfi.sampling.settings import Sampling
from bayes_mlfi.sampling.splitting import split_hmc

_PILOT_DRAWS = 100
_TRIAL_DRAWS = 100  # that are weighed first, to see whether the rest are worth it
_LEAST_DRAWS = 300  # a chain, from which to learn the shape of the posterior
_WIDEST = 1.0  # sd of the log weights
_USELESS, _SMALL = 2.5, 30_000  # the same sd; and person-years, over all transitions and classes
_LARGEST_K, _LEAST_EFFICIENCY = 0.7, 0.3


def sample(
    space: Space, exact: ExactLikelihood, cells: pd.DataFrame, sampling: Sampling
) -> tuple[Run | None, str]:
    """Draws of the exact posterior, or None if plain NUTS would be quicker; and a word on either."""
    linear = LinearSpace.of_model(space.coordinates.predictor)
    close = _surrogate(space, linear, exact, cells, sampling)
    likelihood = Likelihood(surrogate.log_likelihood, close, space.own)
    run = run_nuts(space.coordinates, likelihood, sampling)
    points = _linear_points(linear, run)

    def log_weight(point: np.ndarray) -> float:
        terms = linear.terms(point)
        return exact.value(*terms) - close.gradient(*terms)[0]

    trial = points[:: max(len(points) // _TRIAL_DRAWS, 1)]
    with np.errstate(invalid="ignore"):
        spread = np.std(
            list(each("Trying the surrogate", in_threads(log_weight, trial), len(trial)))
        )
    if spread <= _WIDEST:
        logs = each("Weighting", in_threads(log_weight, points), len(points))
        weights, k = smoothed(np.array(list(logs)))
        efficiency = 1 / (len(weights) * (weights**2).sum())
        if k <= _LARGEST_K and efficiency >= _LEAST_EFFICIENCY:
            said = (
                "NUTS ran on a surrogate, and the exact likelihood corrected its draws. Pareto k is "
                f"{k:.2f}, and the weights are {efficiency:.0%} efficient."
            )
            rng = np.random.default_rng([sampling.seed, 1])
            return _resampled(run, weights.reshape(sampling.chains, -1), rng), said
    work = cells["exposure"].sum() * len(space.coordinates.predictor.latent.states.share)
    if not spread <= _USELESS and work < _SMALL and sampling.method == "auto":
        return None, "These data are too few for a surrogate to help, so plain NUTS was run."
    if sampling.draws < _LEAST_DRAWS:
        run = run_nuts(space.coordinates, likelihood, replace(sampling, draws=_LEAST_DRAWS))
    return _steered(space, exact, likelihood, run, sampling)


def _surrogate(
    space: Space,
    linear: LinearSpace,
    exact: ExactLikelihood,
    cells: pd.DataFrame,
    sampling: Sampling,
) -> surrogate.Surrogate:
    """One made at the mode finds where the posterior lies, and a better one is then made there."""
    predictor = space.coordinates.predictor
    places, plain = predictor.places(cells), LinearSpace.of_coefficients(predictor)
    mode = np.r_[
        predictor.coefficients(space.coordinates.mode)[plain.free], space.arrays.own.centre
    ]
    states = predictor.latent.states
    phased = np.isin(predictor.spec.ends[0], states.state[states.phase > 0])
    data = (linear, exact, cells, places, phased)
    first = fitted_to(linear.points(*plain.terms(mode))[None], *data)
    pilot = replace(sampling, chains=2, tune=400, draws=2 * _PILOT_DRAWS)
    run = run_nuts(space.coordinates, Likelihood(surrogate.log_likelihood, first, space.own), pilot)
    return fitted_to(_linear_points(linear, run)[::4], *data)


def _linear_points(linear: LinearSpace, run: Run) -> np.ndarray:
    own = run.terms.get("latent", run.points[..., :0])
    points = linear.points(run.terms["effects"], run.terms["levels"], own)
    return points.reshape(-1, points.shape[-1])


def _steered(
    space: Space, exact: ExactLikelihood, likelihood: Likelihood, run: Run, sampling: Sampling
) -> tuple[Run, str]:
    def exact_density(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, *slopes = exact.gradient(*terms_at(point, space.arrays))
        prior, gradient = log_prior(point, space.arrays, *slopes)
        return value + prior, gradient

    cheap = log_posterior_of(likelihood.kernel), (space.arrays, likelihood.data)
    points, stats = split_hmc(exact_density, *cheap, run.points, sampling)
    said = (
        "A surrogate steered the sampler, and the exact likelihood accepted or refused each move. "
        f"That took {float(stats['n_steps'].mean()):.1f} exact gradients a draw."
    )
    return Run(space.terms(points), stats, points), said


def _resampled(run: Run, weights: np.ndarray, rng: np.random.Generator) -> Run:
    """Systematic resampling of each chain in its own order.

    Repeats then sit side by side, where the usual ESS and R-hat count their cost.
    """
    chains, draws = weights.shape
    edges = weights.cumsum(axis=1) / weights.sum(axis=1, keepdims=True)
    picks = np.array(
        [np.searchsorted(row, (np.arange(draws) + rng.random()) / draws) for row in edges]
    )
    picks = np.minimum(picks, draws - 1)
    terms = {name: values[np.arange(chains)[:, None], picks] for name, values in run.terms.items()}
    return Run(terms, run.stats, run.points[np.arange(chains)[:, None], picks])
