"""A fit's marginal likelihood: its normalised joint density, in coordinates where it is near normal."""

from collections.abc import Callable

import numpy as np
from scipy.stats import norm

from bayes_mlfi.assessment import likelihoods
from bayes_mlfi.assessment.bridge import Integral, bridge
from bayes_mlfi.assessment.entries import Entry
from bayes_mlfi.data.dataset import WEIGHTED, Dataset
from bayes_mlfi.data.deaths import Deaths
from bayes_mlfi.errors import InputError
from bayes_mlfi.families.multistate import design_of
from bayes_mlfi.inference.design import INTERCEPT, TREND, Design
from bayes_mlfi.inference.hidden.density import path_density
from bayes_mlfi.inference.rates import Draws
from bayes_mlfi.spec.hidden import HiddenCareSpec

# The draws as (draw, coordinate), the log density of such points, and any mirror symmetry.
type Joint = tuple[np.ndarray, Callable[[np.ndarray], np.ndarray], np.ndarray | None]


def log_marginal(entry: Entry, rng: np.random.Generator) -> Integral:
    """The log density of the data, with every parameter and the factor's path integrated out."""
    posterior, spec = entry.posterior, entry.posterior.spec
    if WEIGHTED in posterior.caveats:
        raise InputError(
            f"{entry.name} has survey weights, and a pseudo-likelihood has no Bayes factor. Compare "
            "without it, or fit without the weights."
        )
    if isinstance(spec, HiddenCareSpec):
        points, density, mirror = _hidden_care(spec, entry.data, posterior.arrays())
    else:
        points, density, mirror = _multi_state(design_of(posterior), entry.data, posterior.arrays())
    size = points.shape[1]
    if len(points) < (needed := max(10 * size, 200)):
        raise InputError(
            f"{entry.name} has {len(points):,} draws, and a Bayes factor for its {size} parameters "
            f"needs at least {needed:,}. Fit it again with more draws."
        )
    chains = posterior.idata["posterior"].sizes["chain"]
    return bridge(points.reshape(chains, -1, size), density, rng, mirror)


def _multi_state(design: Design, data: Dataset, draws: Draws) -> Joint:
    """A point is the coefficients; any log dispersions; then any loadings and the factor's steps.

    As in sampling, the coefficients absorb the factor's mean and slope, which has a Jacobian of one,
    and the loadings are multiplied by the size of what is left of its steps.
    """
    free, frailty = design.free, "factor" in draws
    root, line = np.sqrt(design.shares), np.zeros((free.shape[1], len(design.shares)))
    line[INTERCEPT], line[TREND] = 1.0, design.elapsed
    to_line = root[:, None] * np.linalg.pinv(line * root)  # (period, coefficient)

    def drift_and_size(factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        drift = factor @ to_line
        wiggles = np.diff(factor - drift @ line)
        return drift[:, None], np.sqrt(2 + (wiggles**2).sum(axis=1, keepdims=True))

    coefficients = design.inner(draws)
    dispersion = np.log(draws.get("dispersion", np.empty((len(coefficients), 0))))
    turning = []
    if frailty:
        drift, size = drift_and_size(draws["factor"])
        coefficients = coefficients + draws["loading"][..., None] * drift
        turning = [draws["loading"] * size, np.diff(draws["factor"], prepend=0)]
    points = np.hstack([coefficients[:, free], dispersion, *turning])
    ends = np.cumsum([free.sum(), dispersion.shape[1], len(free) * frailty])

    def density(points: np.ndarray) -> np.ndarray:
        sheared, log_dispersion, stretched, steps = np.split(points, ends, axis=1)
        coefficients, rest = np.zeros((len(points), *free.shape)), np.zeros(len(points))
        coefficients[:, free] = sheared
        values = {"dispersion": np.exp(log_dispersion)} if log_dispersion.size else {}
        if frailty:
            values["factor"] = steps.cumsum(axis=1)
            drift, size = drift_and_size(values["factor"])
            values["loading"] = stretched / size
            coefficients -= values["loading"][..., None] * drift
            rest = norm.logpdf(steps).sum(axis=1) - len(free) * np.log(size[:, 0])
        values |= design.natural(coefficients)
        return rest + design.log_prior(values) + likelihoods.of_transitions(design, data, values)

    mirror = np.where(np.arange(points.shape[1]) < ends[1], 1.0, -1.0)
    return points, density, mirror if frailty else None


def _hidden_care(spec: HiddenCareSpec, data: Deaths, draws: Draws) -> Joint:
    """A point is the logarithm of each term, and then of any factor's path."""
    terms, frailty = spec.terms, "factor" in draws
    mean, sd = np.array([(np.log(prior.median), prior.sd) for prior in terms.values()]).T

    def density(points: np.ndarray) -> np.ndarray:
        values = dict(zip(terms, np.exp(points.T), strict=False))
        prior = norm.logpdf(points[:, : len(terms)], mean, sd).sum(axis=1)
        if frailty:
            values["factor"] = np.exp(points[:, len(terms) :])
            paths = zip(values["factor"], values["m"], values["sigma"], strict=True)
            prior += [path_density(np.r_[1.0, path], m, sigma)[0] for path, m, sigma in paths]
        return prior + likelihoods.of_deaths(spec, data, values)

    names = [*terms, *["factor"] * frailty]
    return np.log(np.column_stack([draws[name] for name in names])), density, None
