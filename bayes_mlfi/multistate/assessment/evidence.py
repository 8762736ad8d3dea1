"""A multi-state fit's joint density, for its marginal likelihood."""

from dataclasses import replace

import numpy as np

from bayes_mlfi.errors import InputError
from bayes_mlfi.family import Entry, Joint
from bayes_mlfi.multistate.likelihoods.choice import observation_model
from bayes_mlfi.multistate.sampler.counts import approximate


def joint_density(entry: Entry) -> Joint:
    """A point is the parameters, any log dispersions, and then any factors' coordinates.

    As in sampling, the coefficients absorb the factors' drift, which has a Jacobian of one.
    """
    if any("pseudo-posterior" in caveat for caveat in entry.posterior.caveats):
        raise InputError(
            f"{entry.name} has survey weights or clusters, and a pseudo-likelihood has no Bayes "
            "factor. Compare without it, or fit without them."
        )
    predictor, draws = entry.posterior.predictor, entry.posterior.arrays()
    coefficients, alone, space, own = predictor.inner(draws), predictor.alone[:, :2], None, {}
    if predictor.factor is not None:
        cells = entry.data.cells
        sampled = approximate(predictor, cells, predictor.places(cells))[0].factors
        assert sampled is not None
        space = replace(sampled, squeezed=False)
        own = {"factors": space.points(draws)}
        coefficients[..., :2] += alone * space.terms(own["factors"])["drift"]
    parts = {"parameters": predictor.parameters(coefficients)}
    if "dispersion" in draws:
        parts["log_dispersion"] = np.log(draws["dispersion"])
    if predictor.latent.size:
        parts["latent"] = predictor.latent.inner(draws)
    parts |= own
    sizes = [part.shape[1] for part in parts.values()]
    mirror = np.r_[np.ones(sum(sizes[:-1])), space.mirror] if space else None

    def density(points: np.ndarray) -> np.ndarray:
        point = dict(zip(parts, np.split(points, np.cumsum(sizes)[:-1], axis=1), strict=True))
        coefficients = predictor.coefficients(point["parameters"])
        values, rest = {}, np.zeros(len(points))
        if space is not None:
            values = space.terms(point["factors"])
            coefficients[..., :2] -= alone * values["drift"]
            rest = values["log_prior"]
        if "log_dispersion" in point:
            values["dispersion"] = np.exp(point["log_dispersion"])
        if "latent" in point:
            values |= predictor.latent.natural(point["latent"])
        values |= predictor.natural(coefficients)
        likelihood = observation_model(entry.data).total(predictor, entry.data, values)
        return rest + predictor.log_prior(values) + likelihood

    return np.hstack(list(parts.values())), density, mirror
