"""The free variables of the PyMC model, and their values at a fit's draws.

A fit keeps the reported terms. PyMC's predictive sampling and `compute_log_likelihood` need the free
variables, so `to_pymc` makes a reported term a free variable wherever it can. For the rest, this finds
their values without importing PyMC.
"""

import numpy as np

from bayes_mlfi.multistate.factor.process import SCALE, stacked
from bayes_mlfi.multistate.predictor.parameters import EFFECTS, INTERCEPT, TREND, Predictor
from bayes_mlfi.posterior.draws import FREE, Draws

PREFIX = FREE
NORMAL, PENALISED = f"{PREFIX}normal", f"{PREFIX}penalised"
NATION = f"{PREFIX}nation"
STEPS, SCORES = f"{PREFIX}steps", f"{PREFIX}loadings"
# What `to_pymc` names besides those and the reported terms.
TAKEN = (
    *("centred_intercept", "scaled_effect", "scaled_loading", "steps", "latent"),
    *("fingerprint", "columns", "exposure", "log_rate", "events", "panel", "histories"),
)


def stated(number: int) -> str:
    """The name of a block that has one of PyMC's distributions as its prior."""
    return f"{PREFIX}stated_{number + 1}"


def free_values(predictor: Predictor, draws: Draws) -> dict[str, np.ndarray]:
    """The free variables that are not reported themselves, each as (draw, ...)."""
    blocks, parameters = predictor.blocks, predictor.parameters(predictor.inner(draws))
    values = {NORMAL: np.hstack([parameters[:, blocks.normal], predictor.inner_own(draws)])}
    if blocks.penalised:
        values[PENALISED] = np.hstack([parameters[:, one.parameters] for one in blocks.penalised])
    for number, block in enumerate(blocks.stated):
        values[stated(number)] = parameters[:, block.parameters] / block.scale
    if (factor := predictor.factor) is not None:
        loadings, paths = stacked(draws)
        scale = draws[SCALE][:, None, None] / factor.scale_sd if factor.scale_sd else 1.0
        values[STEPS] = np.diff(paths, axis=1, prepend=0).swapaxes(1, 2)
        values[SCORES] = loadings / (scale * factor.loading_sd[:, None])
    return values


def shown(predictor: Predictor) -> dict[str, np.ndarray]:
    """The coefficients that are free variables of `to_pymc`, each with its parameters' places.

    They are those whose entries are all normal, and none shared. Each depends only on earlier ones.
    """
    found = {}
    for name, kind in (("effect", EFFECTS), ("trend", TREND), ("intercept", INTERCEPT)):
        is_free = predictor.free[:, kind]
        places = predictor.parameter[:, kind][is_free]
        is_plain = predictor.alone[:, kind][is_free] & np.isin(places, predictor.blocks.normal)
        if len(places) and is_plain.all():
            found[name] = places
    return found


def unshown(predictor: Predictor) -> np.ndarray:
    """The places of the other parameters with normal priors, which make up `NORMAL` there."""
    return np.setdiff1d(predictor.blocks.normal, np.concatenate([[], *shown(predictor).values()]))


def values_for_users(predictor: Predictor, draws: Draws) -> dict[str, np.ndarray]:
    """The free variables of `to_pymc` that a fit does not report, each as (draw, ...).

    The latent states' are left out, since PyMC cannot simulate or score their likelihood.
    """
    values = free_values(predictor, draws)
    kept = np.searchsorted(predictor.blocks.normal, unshown(predictor))
    values[NORMAL] = values[NORMAL][:, kept]
    values[NATION] = predictor.nation.inner(draws)
    hidden = (STEPS, SCORES) if predictor.spec.factors == 1 else ()
    return {name: one for name, one in values.items() if one.size and name not in hidden}
