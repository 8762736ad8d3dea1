"""A multi-state fit's joint density, for its marginal likelihood."""

import numpy as np

from bayes_mlfi.errors import InputError
from bayes_mlfi.family import Entry, Joint
from bayes_mlfi.multistate import factor
from bayes_mlfi.multistate.likelihoods.pointwise import of_all


def joint_density(entry: Entry) -> Joint:
    """A point is the parameters, any log dispersions, and then any factor's coordinates.

    As in sampling, the coefficients absorb the factor's drift, which has a Jacobian of one.
    """
    if any("pseudo-posterior" in caveat for caveat in entry.posterior.caveats):
        raise InputError(
            f"{entry.name} has survey weights or clusters, and a pseudo-likelihood has no Bayes "
            "factor. Compare without it, or fit without them."
        )
    predictor, draws = entry.posterior.predictor, entry.posterior.arrays()
    coefficients, own, arrays = predictor.inner(draws), {}, {}
    if predictor.factor is not None:
        arrays = predictor.factor.arrays(coefficients.shape[-1])
        own = predictor.factor.pack(draws, arrays)
        coefficients += predictor.alone * factor.unpack(own, arrays)["drift"]
    parts = {"parameters": predictor.parameters(coefficients)}
    if "dispersion" in draws:
        parts["log_dispersion"] = np.log(draws["dispersion"])
    if predictor.latent.size:
        parts["latent"] = predictor.latent.inner(draws)
    parts |= own
    sizes = [part.shape[1] for part in parts.values()]
    mirror = np.repeat([-1.0 if name in own else 1.0 for name in parts], sizes)

    def density(points: np.ndarray) -> np.ndarray:
        point = dict(zip(parts, np.split(points, np.cumsum(sizes)[:-1], axis=1), strict=True))
        coefficients, values, rest = predictor.coefficients(point["parameters"]), {}, 0.0
        if own:
            values = factor.unpack(point, arrays)
            coefficients -= predictor.alone * values["drift"]
            rest = values["log_prior"] - (mirror < 0).sum() * np.log(2 * np.pi) / 2
        if "log_dispersion" in point:
            values["dispersion"] = np.exp(point["log_dispersion"])
        if "latent" in point:
            values |= predictor.latent.natural(point["latent"])
        values |= predictor.natural(coefficients)
        return rest + predictor.log_prior(values) + of_all(predictor, entry.data, values)

    return np.hstack(list(parts.values())), density, mirror if own else None
