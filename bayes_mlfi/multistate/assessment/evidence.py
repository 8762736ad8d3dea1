"""A multi-state fit's joint density, for its marginal likelihood."""

from dataclasses import replace

import numpy as np

from bayes_mlfi.errors import InputError
from bayes_mlfi.family import Entry, Joint
from bayes_mlfi.multistate.likelihoods.choice import observation_model
from bayes_mlfi.multistate.sampler.counts import approximate
from bayes_mlfi.multistate.symmetries import mirrors


def joint_density(entry: Entry) -> Joint:
    """The draws as points, the log density of such points, and its mirror symmetries.

    A point is the parameters, any log dispersions, any latent parameters, and any factors' coordinates.
    As in sampling, the coefficients absorb the factors' drift, which has a Jacobian of one.
    """
    if entry.posterior.record.facts.is_pseudo_posterior:
        raise InputError(
            f"{entry.name} has survey weights or clusters, and a pseudo-likelihood has no Bayes "
            "factor. Compare without it, or fit without them."
        )
    predictor, draws = entry.posterior.predictor, entry.posterior.arrays()
    coefficients, alone, space, of_factors = (
        predictor.inner(draws),
        predictor.alone[:, :2],
        None,
        {},
    )
    if predictor.factor is not None:
        cells = entry.data.cells
        sampled = approximate(predictor, cells, predictor.places(cells))[0].factors
        assert sampled is not None
        space = replace(sampled, squeezed=False)
        of_factors = {"factor": space.points(draws)}
        coefficients[..., :2] += alone * space.terms(of_factors["factor"])["drift"]
    parts = {"parameters": predictor.parameters(coefficients)}
    if "dispersion" in draws:
        parts["log_dispersion"] = np.log(draws["dispersion"])
    if predictor.latent.size:
        parts["latent"] = predictor.latent.inner(draws)
    parts |= of_factors
    sizes = [part.shape[1] for part in parts.values()]
    terms = np.concatenate(
        [
            predictor.latent.term if name == "latent" else np.full(size, name)
            for name, size in zip(parts, sizes, strict=True)
        ]
    )

    def density(points: np.ndarray) -> np.ndarray:
        point = dict(zip(parts, np.split(points, np.cumsum(sizes)[:-1], axis=1), strict=True))
        coefficients = predictor.coefficients(point["parameters"])
        values, rest = {}, np.zeros(len(points))
        if space is not None:
            values = space.terms(point["factor"])
            coefficients[..., :2] -= alone * values["drift"]
            rest = values["log_prior"]
        if "log_dispersion" in point:
            values["dispersion"] = np.exp(point["log_dispersion"])
        if "latent" in point:
            values |= predictor.latent.natural(point["latent"])
        values |= predictor.natural(coefficients)
        likelihood = observation_model(entry.data).total(predictor, entry.data, values)
        return rest + predictor.log_prior(values) + likelihood

    return np.hstack(list(parts.values())), density, mirrors(terms, space.mirror if space else None)
