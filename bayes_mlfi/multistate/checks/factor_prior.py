"""Does the loadings' prior still decide the width of a forecast's interval?"""

import numpy as np

from bayes_mlfi.multistate.factor.process import SCALE, stacked
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.posterior.draws import Draws
from bayes_mlfi.posterior.verdict import Finding

CHECK = "factor's prior"
_YEARS = 20
_MOST = 0.25  # at which doubling the sd widens an interval by a fifth


def elasticities(predictor: Predictor, draws: Draws) -> np.ndarray:
    """The elasticity (transition,) of a forecast's sd in the sd of the loadings' stated prior.

    That is d log(sd of a log rate 20 years on) / d log(prior sd).
    It is 0 where the data alone decide, and 1 where the prior does. The slope of a posterior mean in
    a prior's setting is its covariance with the log prior's slope, so no draw needs a weight.
    """
    factor, time, (loadings, _) = predictor.factor, predictor.spec.time, stacked(draws)
    assert factor is not None
    assert time is not None
    periods, squares = _YEARS / time.step, (loadings**2).sum(axis=-1)
    centres = predictor.terms(draws, len(predictor.shares))[1][..., -1] + periods * draws["trend"]
    variances = (centres - centres.mean(axis=0)) ** 2 + periods * squares
    if factor.scale_sd is None:
        slopes = squares @ factor.loading_sd**-2
    else:
        slopes = (draws[SCALE] / factor.scale_sd) ** 2
    return (slopes - slopes.mean()) @ variances / (2 * variances.sum(axis=0))


def check_factor_prior(predictor: Predictor, draws: Draws) -> list[Finding]:
    """A finding on how far the loadings' prior decides forecasts, if the model has a factor."""
    if not predictor.spec.has_factor:
        return []
    each = np.clip(elasticities(predictor, draws), 0, 1)
    effect = (
        f"a prior sd 10% larger would widen the interval of {predictor.spec.transitions[each.argmax()]} "
        f"{_YEARS} years ahead by about {each.max() / 10:.1%}"
    )
    cure = (
        "Leave out priors.loading, so that the data learn a scale; or state one that you believe."
    )
    if SCALE in draws:
        low, high = np.quantile(draws[SCALE], [0.025, 0.975])
        effect += f". loading_scale is {draws[SCALE].mean():.2g} ({low:.2g} to {high:.2g})"
        cure = "More periods would settle it. Failing that, state a priors.loading_scale that you believe."
    if each.max() <= _MOST:
        return [Finding(CHECK, "ok", f"The data decide the forecasts' widths. At most, {effect}.")]
    message = f"The loadings' prior still decides much of a forecast's width: {effect}. {cure}"
    return [Finding(CHECK, "warning", message)]
