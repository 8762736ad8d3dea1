"""A second surrogate, for small panels: the panel likelihood itself, of rounded data.

Rare transitions are far from quadratic, and this has their true shape. Each interval between visits
becomes one step, at its average age and period, and those that are alike are merged. A linear
*tilt* then makes up for the slope that the rounding lost. With latent states that is not enough, and a
quadratic *mends* its curvature too.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from operator import add
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.compiled.density import specialised
from bayes_mlfi.multistate.data.intervals import ANY, Intervals
from bayes_mlfi.multistate.likelihoods.panel.exact import PanelLikelihood
from bayes_mlfi.multistate.likelihoods.protocol import ExactLikelihood
from bayes_mlfi.multistate.predictor.parameters import EFFECTS, Places, Predictor
from bayes_mlfi.multistate.sampler.linear import LinearSpace
from bayes_mlfi.multistate.sampler.model import Likelihood, Space
from bayes_mlfi.progress import each
from bayes_mlfi.tables.rows import distinct
from bayes_mlfi.threads import in_threads

_WIDTHS = (0.5, 0.8, 1.3, 2.0)  # of the bins, in sds of a column: the narrowest that merges enough
_ENOUGH, _FEW = 24, 1000  # so many times fewer steps, or so few
_WORTHWHILE = 6  # times fewer, at the widest
_evaluate: Any = None  # `specialised` fills it in


@dataclass(frozen=True)
class Tilted:
    """A likelihood plus a linear function of the effects and the levels."""

    base: ExactLikelihood
    effects: np.ndarray
    levels: np.ndarray

    @classmethod
    def level(cls, base: ExactLikelihood, space: Space) -> "Tilted":
        """With no tilt. Plain NUTS runs on this too, so that one compilation serves both."""
        predictor = space.coordinates.predictor
        transitions, periods = len(predictor.free), len(predictor.shares)
        return cls(
            base, np.zeros(predictor.free[:, EFFECTS].shape), np.zeros((transitions, periods))
        )

    def towards(self, exact: ExactLikelihood, terms: list[tuple[np.ndarray, ...]]) -> "Tilted":
        """Sloped as the exact likelihood is, on average over some points' `terms`."""

        def missed(at: tuple[np.ndarray, ...]) -> list[np.ndarray]:
            return [
                a - b
                for a, b in zip(exact.gradient(*at)[1:3], self.base.gradient(*at)[1:3], strict=True)
            ]

        misses = each("Fitting the surrogate", in_threads(missed, terms), len(terms))
        return Tilted(self.base, *(np.mean(one, axis=0) for one in zip(*misses, strict=True)))

    def value(self, effects: np.ndarray, levels: np.ndarray, own: np.ndarray) -> float:
        """The log-likelihood, with its tilt."""
        tilt = (self.effects * effects).sum() + (self.levels * levels).sum()
        return self.base.value(effects, levels, own) + tilt

    def likelihood(self, space: Space) -> Likelihood:
        """For NUTS."""
        data = (self.base.data, self.effects, self.levels)
        return Likelihood(_kernel_of(self.base.evaluate), data, space.own)


@dataclass(frozen=True)
class Mended:
    """The rounded likelihood, plus a quadratic for what the rounding lost."""

    rounded: ExactLikelihood
    space: LinearSpace
    centre: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray

    @classmethod
    def at(
        cls,
        points: np.ndarray,
        space: LinearSpace,
        exact: ExactLikelihood,
        rounded: ExactLikelihood,
    ) -> "Mended":
        """Curved as the exact likelihood is at the points' mean, and sloped as it is on average."""
        centre = points.mean(axis=0)
        curvature = space.derivatives(exact, centre)[1] - space.derivatives(rounded, centre)[1]
        return cls(rounded, space, centre, space.slope_missed(exact, rounded, points), curvature)

    def value(self, *terms: np.ndarray) -> float:
        """The log-likelihood, up to a constant."""
        return self.rounded.value(*terms) + self._lost(*terms)[0]

    def gradient(self, *terms: np.ndarray, on_every_core: bool = False) -> tuple[Any, ...]:
        """As `Smooth.gradient`."""
        return tuple(map(add, self.rounded.gradient(*terms), self._lost(*terms)))

    def _lost(self, *terms: np.ndarray) -> tuple[Any, ...]:
        change = self.space.points(*terms) - self.centre
        bend = self.curvature @ change
        return (self.slope - bend / 2) @ change, *self.space.slopes(self.slope - bend)


@cache
def _kernel_of(evaluate: Callable) -> Callable:
    return specialised(_log_likelihood, _evaluate=evaluate)


def _log_likelihood(effects: np.ndarray, levels: np.ndarray, own: np.ndarray, data: Any) -> tuple:
    value, _, of_effects, of_levels, of_own = _evaluate(
        effects, levels, own, data[0], np.bool_(True)
    )
    for s in range(len(effects)):
        for k in range(effects.shape[1]):
            value += data[1][s, k] * effects[s, k]
            of_effects[s, k] += data[1][s, k]
        for t in range(levels.shape[1]):
            value += data[2][s, t] * levels[s, t]
            of_levels[s, t] += data[2][s, t]
    return value, of_effects, of_levels, of_own


def coarsened(predictor: Predictor, fine: Intervals) -> PanelLikelihood | None:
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
        # An episode that passes through sets of states keeps its own intervals, in their order.
        "own": np.where(np.bincount(episode)[episode] > 1, np.arange(len(last)), -1),
        "begin": fine.begin[episode],
        "entered": fine.entered[last],
        "record": fine.record[last],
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
    begins = np.flatnonzero(np.r_[True, np.diff(owner) != 0] | (groups["own"] < 0))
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
    )
    places = Places(np.column_stack(rows), each_one, groups["period"].to_numpy())
    return PanelLikelihood.at(predictor.latent, coarse, places, shared=False)
