"""A multi-state fit's joint density, for its marginal likelihood."""

import numpy as np

from bayes_mlfi.errors import InputError
from bayes_mlfi.family import Entry, Joint
from bayes_mlfi.multistate.factor.process import named, stacked
from bayes_mlfi.multistate.likelihoods.choice import observation_model
from bayes_mlfi.multistate.nation.data import refuse_nation
from bayes_mlfi.multistate.predictor import free
from bayes_mlfi.multistate.symmetries import mirrors


def joint_density(entry: Entry) -> Joint:
    """The draws as points in the sampler's coordinates, the log density there, and its mirrors."""
    from bayes_mlfi.multistate.sampler.counts import approximate
    from bayes_mlfi.multistate.sampler.model import Sampler
    from bayes_mlfi.sampling.program import at_draws

    refuse_nation(entry.posterior.nation, "Bayes factor")
    if entry.posterior.record.facts.is_pseudo_posterior:
        raise InputError(
            f"{entry.name} has survey weights or clusters, and a pseudo-likelihood has no Bayes "
            "factor. Compare without it, or fit without them."
        )
    predictor, draws, cells = entry.posterior.predictor, entry.posterior.arrays(), entry.data.cells
    # These coordinates centre the latent parameters on their priors, so a mirror only negates some.
    sampler = Sampler(approximate(predictor, cells, predictor.places(cells)))
    model, factors = sampler.definition.model, sampler.coordinates.factors
    if factors is not None:
        draws |= named(*factors.anchored(*stacked(draws)))
    draws |= free.free_values(predictor, draws)
    coordinates = [
        transform.forward(one, *one.owner.inputs) if transform else one
        for one, transform in ((one, model.rvs_to_transforms[one]) for one in model.free_RVs)
    ]
    found = at_draws(coordinates, {one: draws[one.name] for one in model.free_RVs})
    parts = [one.reshape(len(one), -1) for one in found]

    terms = np.repeat([one.name for one in model.free_RVs], [one.shape[1] for one in parts])
    terms = np.where(np.isin(terms, (free.STEPS, free.SCORES)), "factor", terms).astype(object)
    terms[len(terms) - predictor.latent.size :] = predictor.latent.term

    def density(points: np.ndarray) -> np.ndarray:
        values = sampler.definition.reported(sampler.program.outputs(points))
        likelihood = observation_model(entry.data).total(predictor, entry.data, values)
        return likelihood + [sampler.program.prior(point)[0] for point in points]

    return np.hstack(parts), density, mirrors(terms, factors.mirror if factors else None)
