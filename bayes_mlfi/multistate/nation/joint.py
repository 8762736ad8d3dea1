"""A nation's likelihood and a survey's as one density.

Each is called by its address, so neither is compiled again.
"""

from typing import Any

import numpy as np

from bayes_mlfi.compiled.density import Density, evaluate
from bayes_mlfi.compiled.kernels import kernel
from bayes_mlfi.multistate.predictor.parameters import EFFECTS, Predictor

type Array = np.ndarray


def summed(predictor: Predictor, nation: Density, survey: Density) -> Density:
    """The sum of two densities of the effects, the levels and `own`, laid end to end.

    The survey's sees its own levels, and none of the nation's parameters.
    """
    terms, effects = predictor.nation, predictor.free[:, EFFECTS].size
    transitions, periods = len(predictor.free), len(predictor.shares)
    size = effects + transitions * periods + predictor.survey_size
    group, transition = terms.members.nonzero()
    shift = np.full(size, -1)
    shift[effects + transition[:, None] * periods + np.arange(periods)] = size + group[:, None]
    return Density.of(_summed, (nation.handle, survey.handle, shift), keeping=(nation, survey))


@kernel
def _summed(vector: Array, data: Any) -> tuple[float, Array]:
    nation, survey, shift = data
    surveyed = np.empty(len(shift))
    for i in range(len(shift)):
        surveyed[i] = vector[i] + (vector[shift[i]] if shift[i] >= 0 else 0.0)
    value, gradient = evaluate(nation, vector, len(vector))
    more, slopes = evaluate(survey, surveyed, len(surveyed))
    for i in range(len(shift)):
        gradient[i] += slopes[i]
        if shift[i] >= 0:
            gradient[shift[i]] += slopes[i]
    return value + more, gradient
