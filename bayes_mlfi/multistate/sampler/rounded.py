"""The second surrogate, for panels: the panel likelihood itself, of rounded data.

Rare transitions and unseen phases are far from quadratic, and this has their true shape. Each
interval between visits becomes one step, at its average age and period, and those that are alike
are merged. A quadratic correction then makes up for what the rounding lost.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_mlfi.compiled.density import specialised
from bayes_mlfi.compiled.kernels import kernel
from bayes_mlfi.multistate.data.intervals import ANY, Intervals
from bayes_mlfi.multistate.likelihoods.panel.exact import PanelLikelihood
from bayes_mlfi.multistate.likelihoods.protocol import ExactLikelihood
from bayes_mlfi.multistate.predictor.columns import Columns
from bayes_mlfi.multistate.predictor.parameters import Places, Predictor
from bayes_mlfi.multistate.sampler.linear import LinearSpace
from bayes_mlfi.multistate.sampler.model import Likelihood
from bayes_mlfi.tables.rows import distinct

_WIDTHS = (0.5, 0.8, 1.3, 2.0)  # of the bins, in sds of a column: the narrowest that merges enough
_ENOUGH, _FEW = 24, 1000  # so many times fewer steps, or so few
_WORTHWHILE = 6  # times fewer, at the widest
_HEADROOM = 2.0  # sds of the correction, from its largest value at the points to its ceiling
_evaluate: Any = None  # `specialised` fills it in


class Correction(NamedTuple):
    """A quadratic in the effects, the levels and the latent parameters, laid end to end.

    By default it has no entries, and is zero. It levels off above its `ceiling`, because a rare rate's
    likelihood is flat in the tail, where a quadratic that bends upward would draw the chains away.
    """

    centre: np.ndarray = np.zeros(0)
    slope: np.ndarray = np.zeros(0)
    curvature: np.ndarray = np.zeros((0, 0))
    ceiling: float = 1.0


_NONE = Correction()


@dataclass(frozen=True)
class Corrected:
    """A likelihood plus a correction. Plain NUTS runs on one with none, to share its compilation."""

    base: ExactLikelihood
    correction: Correction = _NONE

    def matched(
        self, exact: ExactLikelihood, space: LinearSpace, points: np.ndarray
    ) -> "Corrected":
        """The base, with the exact curvature at the points' mean and the exact mean gradient at them."""
        mean, jacobian = points.mean(axis=0), space.jacobian
        curvature = space.derivatives(exact, mean)[1] - space.derivatives(self.base, mean)[1]
        slope = (space.slopes(exact, points) - space.slopes(self.base, points)).mean(axis=0)
        changes = points - mean
        values = changes @ slope - (changes @ curvature * changes).sum(axis=1) / 2
        correction = Correction(
            np.concatenate([term.ravel() for term in space.terms(mean)]),
            jacobian @ slope,
            jacobian @ curvature @ jacobian.T,
            float(values.max() + _HEADROOM * values.std()),
        )
        return Corrected(self.base, correction)

    @property
    def compiled(self) -> Likelihood:
        """The kernel and its data, as the sampler takes them."""
        return Likelihood(_kernel_of(self.base.evaluate), (self.base.data, self.correction))

    def value(self, *terms: np.ndarray) -> float:
        """The log-likelihood, up to a constant."""
        plain = [np.array(one, float, order="C") for one in terms]
        unused = (np.zeros(one.shape) for one in plain)
        return self.base.value(*plain) + _correct(self.correction, *plain, *unused)

    def gradient(self, *terms: np.ndarray, on_every_core: bool = False) -> tuple[Any, ...]:
        """The value, and its gradient in the effects, the levels and the latent parameters."""
        plain = [np.array(one, float, order="C") for one in terms]
        value, *slopes = self.base.gradient(*plain)
        return value + _correct(self.correction, *plain, *slopes), *slopes


@cache
def _kernel_of(evaluate: Callable) -> Callable:
    return specialised(_log_likelihood, _evaluate=evaluate)


def _log_likelihood(effects: np.ndarray, levels: np.ndarray, own: np.ndarray, data: Any) -> tuple:
    value, _, of_effects, of_levels, of_own = _evaluate(
        effects, levels, own, data[0], np.bool_(True)
    )
    value += _correct(data[1], effects, levels, own, of_effects, of_levels, of_own)
    return value, of_effects, of_levels, of_own


@kernel
def _correct(
    correction: Correction,
    effects: np.ndarray,
    levels: np.ndarray,
    own: np.ndarray,
    of_effects: np.ndarray,
    of_levels: np.ndarray,
    of_own: np.ndarray,
) -> float:
    """The correction's value. Its gradient is added to the last three arguments."""
    size, first, second = len(correction.slope), effects.size, effects.size + levels.size
    change, slopes, value = np.empty(size), np.empty(size), 0.0
    for i in range(size):
        if i < first:
            change[i] = effects.flat[i]
        else:
            change[i] = levels.flat[i - first] if i < second else own[i - second]
        change[i] -= correction.centre[i]
    for i in range(size):
        bend = 0.0
        for j in range(size):
            bend += correction.curvature[i, j] * change[j]
        value += (correction.slope[i] - bend / 2) * change[i]
        slopes[i] = correction.slope[i] - bend
    excess = math.tanh(max(value - correction.ceiling, 0.0))
    for i in range(size):
        slope = slopes[i] * (1 - excess * excess)
        if i < first:
            of_effects.flat[i] += slope
        elif i < second:
            of_levels.flat[i - first] += slope
        else:
            of_own[i - second] += slope
    return min(value, correction.ceiling) + excess


def rounded_panel(predictor: Predictor, fine: Intervals) -> PanelLikelihood | None:
    """The likelihood of the rounded intervals, or None if too few of them are alike."""
    places = predictor.places(fine.cells)
    last = np.flatnonzero((fine.record != ANY) | (fine.entered >= 0))
    opening = np.r_[0, last[:-1] + 1]
    years = np.maximum(fine.length, 1e-9)
    length = np.add.reduceat(years, opening)
    columns = np.column_stack([places.period, places.rows[places.profile]])[fine.cell]
    means = np.add.reduceat(columns * years[:, None], opening) / length[:, None]
    episode = np.searchsorted(fine.first, last, side="right") - 1
    keys = {
        # An episode that passes through sets of states keeps its intervals apart, in their order.
        "interval": np.where(np.bincount(episode)[episode] > 1, np.arange(len(last)), -1),
        "begin": fine.begin[episode],
        "entered": fine.entered[last],
        "record": fine.record[last],
        "held": fine.held[last],
        "period": np.rint(means[:, 0]).astype(int),
        "length": np.floor(np.log(np.maximum(length / np.median(length), 0.2)) / 0.9 + 0.5),
    }
    for width in _WIDTHS:
        group, groups = distinct(
            pd.DataFrame(keys).join(pd.DataFrame(np.floor(means[:, 1:] / width)))
        )
        if len(groups) <= max(len(fine.cell) / _ENOUGH, min(_FEW, len(fine.cell) / _WORTHWHILE)):
            break
    if len(groups) * _WORTHWHILE > len(fine.cell):
        return None

    weight = fine.weight[episode] + 1e-12
    total, owner = np.bincount(group, weight), episode[np.unique(group, return_index=True)[1]]
    length, *rows = (np.bincount(group, weight * one) / total for one in (length, *means[:, 1:].T))
    begins = np.flatnonzero(np.r_[True, np.diff(owner) != 0] | (groups["interval"] < 0))
    each_one = np.arange(len(groups))
    coarse = replace(
        fine,
        cells=pd.DataFrame({"age": rows[0]}),  # only to lay like ones side by side
        first=np.r_[begins, len(groups)],
        begin=groups["begin"].to_numpy()[begins],
        weight=total[begins],
        cell=each_one,
        length=length,
        entered=groups["entered"].to_numpy(),
        record=groups["record"].to_numpy(),
        held=groups["held"].to_numpy(),
    )
    places = Places(Columns.of(np.column_stack(rows)), each_one, groups["period"].to_numpy())
    return PanelLikelihood.at(predictor.latent, coarse, places, shared=False)
