"""The prior and the data agree.

With a normal prior of mean m and variance s, and a posterior of mean u and variance v, what the data
alone say of a parameter is ``(u - m) / sqrt(s - v)`` standard errors from the prior's mean.
That needs only the draws. A prior so tight that the data cannot move it shows in the totals instead.
"""

import numpy as np
from scipy.special import ndtri

from bayes_mlfi.errors import InputError, listing
from bayes_mlfi.multistate.checks.typical_life import TypicalLife
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.parameters import INTERCEPT, TREND, Predictor
from bayes_mlfi.posterior.draws import Draws, one_chain
from bayes_mlfi.posterior.verdict import Finding

CHECK = "prior and data"
_FALSE_ALARMS = 0.002
_LEAST_GAIN = 0.15  # of the prior's variance: a smaller fall is lost in the sampler's own noise
_FEWEST_DRAWS = 50
_LONGEST_STEP = 3.0  # in a log rate, since the normal approximation overshoots from afar


def check_priors(posterior: MultiStatePosterior, draws: Draws, life: TypicalLife) -> list[Finding]:
    """A finding on whether the data contradict any coefficient's normal prior."""
    predictor = posterior.predictor
    normal = predictor.blocks.normal
    if not len(normal):
        return []
    if posterior.size < _FEWEST_DRAWS:
        return [Finding.not_judged(CHECK, "ok", "there are too few draws.")]
    inner = predictor.inner(draws)
    values = predictor.parameters(inner)
    mean, sd = predictor.prior()
    gained = np.maximum(sd**2 - values.var(axis=0), _LEAST_GAIN * sd**2)
    scores = np.zeros(len(mean))
    scores[normal] = ((values.mean(axis=0) - mean) / np.sqrt(gained))[normal]
    order = np.argsort(-abs(scores))
    if not len(off := order[abs(scores[order]) > -ndtri(_FALSE_ALARMS / 2 / len(normal))]):
        furthest = f"the furthest is {abs(scores).max():.1f} standard errors from them"
        return [Finding(CHECK, "ok", f"No prior contradicts the data; {furthest}.")]

    # Taking a prior away moves every parameter along its covariance with that one.
    centred = values - values.mean(axis=0)
    step = centred.T @ centred[:, off] / len(values) @ (scores[off] / np.sqrt(gained[off]))
    step = predictor.coefficients(step * min(1, _LONGEST_STEP / abs(step).max()))
    try:
        matters, effect = _effect(posterior, draws, life, inner + step, off)
    except InputError:
        matters, effect = True, "The prior then decides much of the answer."
    names = [_name(predictor, parameter) for parameter in off]
    seen = (
        f"The data contradict the prior of {listing(names, 3)}, by up to {abs(scores).max():.0f} "
        "standard errors."
    )
    cause = _cause(predictor, draws, off)
    return [Finding.weighed(CHECK, matters, f"{seen} {effect} {cause}")]


def _effect(
    posterior: MultiStatePosterior,
    draws: Draws,
    life: TypicalLife,
    inner: np.ndarray,
    off: np.ndarray,
) -> tuple[bool, str]:
    """What the data alone would say, from coefficients (draw, transition, coefficient) moved to them."""
    predictor = posterior.predictor
    places = [_place(predictor, parameter) for parameter in off]
    totals = posterior.totals().groupby("transition")[["events", "expected"]].sum() + 0.5
    levels = {t: totals.loc[t] for t, k in places if k == INTERCEPT and t in totals.index}
    if levels and not posterior.scheme.sums_over_paths:  # the events give the step exactly
        shift = life.scaled({t: one["events"] / one["expected"] for t, one in levels.items()})
    else:
        moved = one_chain({**draws, **predictor.natural(inner)})
        other = MultiStatePosterior.of(predictor, moved, posterior.record)
        shift = life.between(life.own_rates, life.rates(other))
    return shift.matters, f"By the data alone, {shift}."


def _place(predictor: Predictor, parameter: int) -> tuple[int, int]:
    """A parameter's transition and coefficient, or the first of those that share it."""
    transition, coefficient = np.argwhere(predictor.parameter == parameter)[0].tolist()
    return transition, coefficient


def _name(predictor: Predictor, parameter: int) -> str:
    transition, coefficient = _place(predictor, parameter)
    term = ["intercept", "trend", *predictor.design.columns][coefficient]
    return f"{term}[{predictor.spec.transitions[transition]}]"


def _cause(predictor: Predictor, draws: Draws, off: np.ndarray) -> str:
    places = {parameter: _place(predictor, parameter) for parameter in off}
    for parameter, (transition, coefficient) in places.items():
        if coefficient == INTERCEPT:
            stated, reported = predictor.prior()[0][parameter], draws["intercept"][:, transition]
            centred = predictor.inner(draws)[:, transition, INTERCEPT].mean()
            if (stated - centred) * (reported.mean() - centred) <= 0:
                return (
                    "An intercept's prior is for the log of a yearly rate. Check the data's unit of "
                    "time, and any prior that is stated."
                )
            columns = predictor.design.columns
            age = f" (age {predictor.centre[columns.index('age')]:.1f})" if "age" in columns else ""
            return (
                "Most likely it was stated on the summary's scale, where every covariate is 0. An "
                f"intercept's prior is for the log yearly rate at the centre of the data{age}. Restate "
                "it there, or leave it out."
            )
    unit = "year" if places[off[0]][1] == TREND else "unit of its column"
    return (
        f"Check the sign and the scale of a stated prior, which is for the log rate per {unit}. "
        "Widen it, or leave it out."
    )
