"""The free variables of the PyMC model, and their values at a fit's draws.

A fit keeps the reported terms. PyMC's predictive sampling and `compute_log_likelihood` need the
variables from which it computes those, and this finds them without importing PyMC.
"""

import numpy as np

from bayes_mlfi.multistate.factor.process import SCALE, stacked
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.posterior.draws import FREE, Draws

PREFIX = FREE
NORMAL, PENALISED = f"{PREFIX}normal", f"{PREFIX}penalised"
STEPS, SCORES = f"{PREFIX}steps", f"{PREFIX}loadings"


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
