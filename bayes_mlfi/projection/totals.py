"""Sums of rewards along lives, which let a sum of results find its variance between lives."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from bayes_mlfi.projection.chain import Chain
from bayes_mlfi.projection.equations import covariance
from bayes_mlfi.projection.rewards import Reward


@dataclass(frozen=True)
class Life:
    """One profile under one fit and setting. Equal keys mean the same person."""

    key: Hashable
    chains: Callable[[], Iterator[Chain]] = field(compare=False)  # a block of draws at a time


@dataclass(frozen=True)
class Total:
    """A sum of multiples of rewards' totals. With no terms, it is something that no life has."""

    terms: tuple[tuple[Life, Reward, float], ...]

    def __mul__(self, factor: float) -> "Total":
        return Total(tuple((life, reward, factor * size) for life, reward, size in self.terms))

    def __add__(self, other: "Total") -> "Total":
        return Total(self.terms + other.terms if self.terms and other.terms else ())

    def __sub__(self, other: "Total") -> "Total":
        return self + other * -1

    def variance(self) -> float:
        """The variance between lives, averaged over the draws. Different people are independent."""
        sizes: dict[Life, dict[Reward, float]] = defaultdict(lambda: defaultdict(float))
        for life, reward, size in self.terms:
            sizes[life][reward] += size
        contrast = len(sizes) > 1 and len({size > 0 for *_, size in self.terms}) > 1
        if contrast or not sizes:
            return np.nan
        variance = 0.0
        for life, by_reward in sizes.items():
            vector = np.array(list(by_reward.values()))
            each = np.concatenate(
                [covariance(one, tuple(by_reward)) for one in life.chains()], axis=-1
            )
            variance += vector @ each.mean(axis=-1) @ vector
        return variance


def totals_of(
    labels: xr.DataArray, lives: Sequence[Life], axes: int, counted: Callable[..., Sequence[Reward]]
) -> xr.DataArray:
    """A `Total` for each entry of a result, whose `labels` have so many `axes` after the profiles'."""
    frame, shape = labels.expand_dims("draw", -1), labels.shape[labels.ndim - axes :]
    rewards = [counted(*place) for place in np.ndindex(shape)]
    totals = [
        Total(tuple((life, one, 1.0) for one in summed)) for life in lives for summed in rewards
    ]
    return frame.copy(data=np.array(totals, dtype=object).reshape(frame.shape))


def variances_of(totals: xr.DataArray) -> xr.DataArray:
    """The variance between lives of each `Total` in an array."""
    found = [total.variance() for total in totals.to_numpy().flat]
    return totals.copy(data=np.reshape(found, totals.shape))
