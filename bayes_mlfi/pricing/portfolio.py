"""The present value of many policies, whose lives are independent given a draw."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import batched
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.compiled import in_threads
from bayes_mlfi.data.pieces import distinct
from bayes_mlfi.display import marked_up, plain
from bayes_mlfi.errors import InputError, finite, warn, whole
from bayes_mlfi.outputs import PathLike
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.pricing.interest import Interest, discount_of
from bayes_mlfi.pricing.products import Product, meters_of, part_names
from bayes_mlfi.projection.chain import Chain, Dynamics, DynamicsOf, Profile, Setting, draws_for
from bayes_mlfi.projection.equations import readings, spread
from bayes_mlfi.projection.lives import simulate_totals
from bayes_mlfi.projection.meters import Meter, time_in
from bayes_mlfi.projection.outlook import blocks, left_alive
from bayes_mlfi.projection.profiles import profile_of, read_profiles, row_profile
from bayes_mlfi.spec.files import AnySpec
from bayes_mlfi.spec.mlfi import TOLERANCE

_FEW_LIVES = 200  # up to this, the total is too skewed for a normal, so lives are simulated
_SCENARIOS = 20_000
_DEFAULT_DRAWS = 1000
_BATCH = 512  # profiles held at once


@dataclass(frozen=True, repr=False)
class Portfolio:
    """The distribution of a portfolio's present value. It shows as its `summary`.

    Attributes
    ----------
    policies
        How many there are.
    means, variances
        Of the total, given each draw. The spread of `means` is what pooling cannot remove.
    notes
        What a reader must know.
    """

    policies: int
    means: np.ndarray
    variances: np.ndarray
    notes: tuple[str, ...]
    _simulated: np.ndarray | None = field(default=None, kw_only=True)

    def summary(self, level: float = 0.995) -> pd.DataFrame:
        """``mean, sd, value_at_risk, expected_shortfall`` of the ``total``, and of its ``systematic`` part.

        The value at risk is the present value's quantile at `level`, and the expected shortfall its
        mean beyond that. The systematic part is what would be left with no luck in any one life.
        """
        if not 0 < finite("level", level) < 1:
            raise InputError(f"level must lie between 0 and 1, as 0.995 does, and is {level:g}.")
        if self._simulated is None:
            total = _mixture_tail(self.means, np.sqrt(self.variances), level)
        else:
            total = _sample_tail(self._simulated, level)
        mean, systematic = self.means.mean(), (self.means - self.means[0]).var()
        rows = [
            ("total", mean, np.sqrt(systematic + self.variances.mean()), *total),
            ("systematic", mean, np.sqrt(systematic), *_sample_tail(self.means, level)),
        ]
        table = pd.DataFrame(
            rows, columns=["risk", "mean", "sd", "value_at_risk", "expected_shortfall"]
        )
        table = table.assign(level=level, policies=self.policies)
        table.attrs["notes"] = self.notes
        return table

    def __repr__(self) -> str:
        return plain(self.summary(), self.notes)

    def _repr_html_(self) -> str:
        return marked_up(self.summary(), self.notes)


@dataclass(frozen=True)
class _Group:
    """Policies that share a profile. Each row of `sizes` scales the product's parts."""

    profile: Profile
    sizes: np.ndarray  # (policy, part)
    counts: np.ndarray  # (policy,)


def value_portfolio(
    posterior: Posterior,
    dynamics_of: DynamicsOf,
    policies: int | PathLike | pd.DataFrame,
    product: Product,
    interest: Interest,
    given: Mapping[str, Any],
    setting: Setting,
) -> Portfolio:
    """Sum each draw's mean and variance over the profiles, so memory never holds policies x draws."""
    spec = posterior.spec
    meters = meters_of(product, spec, discount_of(interest))
    if isinstance(policies, int | float | np.integer):
        count = np.array([whole("The number of policies", policies, 1)])
        groups = [_Group(profile_of(spec, given, setting), np.ones((1, len(meters))), count)]
    else:
        groups = _read_groups(spec, policies, product, given, setting)
    lives = int(sum(group.counts.sum() for group in groups))
    draws = setting.draws or min(draws_for(posterior, setting), _DEFAULT_DRAWS)
    setting = replace(setting, draws=draws)
    repeats = -(-_SCENARIOS // draws) if lives <= _FEW_LIVES else 0
    alive = (time_in(spec.members(spec.living)),)

    def value(task: tuple[Dynamics, int, int]) -> tuple[np.ndarray, float]:
        dynamics, place, number = task
        group, rng = groups[number], np.random.default_rng([setting.seed, 2, number])
        chains = (dynamics.chain(place, block) for block in blocks(draws))
        sums = np.hstack([_sums(chain, meters, group, repeats, rng) for chain in chains])
        some = dynamics.chain(place, slice(0, None, max(draws // 16, 1)))
        return sums, readings(some, alive)[-1].mean() * group.counts.sum()

    sums, left = np.zeros((2 + repeats, draws)), 0.0
    cautions: list[str] = []
    for batch in batched(range(len(groups)), _BATCH):
        dynamics = dynamics_of(posterior, setting, [groups[number].profile for number in batch])
        cautions = cautions or list(dynamics.warnings)
        for more, survivors in in_threads(value, [(dynamics, *pair) for pair in enumerate(batch)]):
            sums, left = sums + more, left + survivors
    cautions += left_alive(left / lives, setting.max_age)
    for caution in (*posterior.verdict.caveats, *cautions):
        warn(caution)
    simulated = sums[2:].ravel() if repeats else None
    notes = (*posterior.caveats, *cautions)
    return Portfolio(lives, sums[0], np.maximum(sums[1], 0), notes, _simulated=simulated)


def _sums(
    chain: Chain, meters: tuple[Meter, ...], group: _Group, repeats: int, rng: np.random.Generator
) -> np.ndarray:
    """(2 + repeats, draw): a group's mean, its variance, and some simulated totals."""
    mean, covariance = spread(chain, meters)
    scaled = group.sizes * group.counts[:, None]
    rows = [scaled.sum(axis=0) @ mean, np.einsum("kl,kld->d", group.sizes.T @ scaled, covariance)]
    if not repeats:
        return np.array(rows)
    sizes, draws = group.sizes.repeat(group.counts, axis=0), mean.shape[1]
    lives = simulate_totals(chain, meters, np.arange(draws).repeat(repeats * len(sizes)), rng)
    return np.vstack(
        [*rows, np.einsum("drpk,pk->rd", lives.reshape(draws, repeats, *sizes.shape), sizes)]
    )


def _read_groups(
    spec: AnySpec,
    source: PathLike | pd.DataFrame,
    product: Product,
    given: Mapping[str, Any],
    setting: Setting,
) -> list[_Group]:
    names = part_names(product)
    sheet, table = read_profiles(spec, source, given, ("count", *names))
    counts = sheet.amounts("count") if "count" in sheet else np.ones(len(sheet))
    sheet.refuse((counts % 1 != 0) | (counts == 0), "'count' should be a whole number of policies.")
    sizes = np.ones((len(sheet), len(names)))
    for k, (name, part) in enumerate(zip(names, product.parts, strict=True)):
        if name in sheet:
            if isinstance(part.benefit, Mapping) or not part.benefit:
                raise InputError(
                    f"The column {name!r} replaces a benefit, which must be one amount above 0."
                )
            sizes[:, k] = sheet.amounts(name) / part.benefit
    if "age" in table:  # a month's rates are those at its start, so this changes no result
        table["age"] = np.floor((table["age"] + TOLERANCE) * 12) / 12
    code, kinds = distinct(table)
    members = np.split(np.argsort(code, kind="stable"), np.cumsum(np.bincount(code))[:-1])
    return [
        _Group(
            row_profile(spec, sheet, sheet.frame.index[rows[0]], {**given, **kind}, setting),
            sizes[rows],
            counts[rows].astype(int),
        )
        for kind, rows in zip(kinds.to_dict("index").values(), members, strict=True)
    ]


def _sample_tail(values: np.ndarray, level: float) -> tuple[float, float]:
    quantile = np.quantile(values, level, method="inverted_cdf")
    return quantile, quantile + np.maximum(values - quantile, 0).mean() / (1 - level)


def _mixture_tail(means: np.ndarray, sds: np.ndarray, level: float) -> tuple[float, float]:
    """Of a mixture of normals, one for each draw."""
    from scipy.optimize import brentq
    from scipy.special import ndtr

    if not sds.all():
        return _sample_tail(means, level)
    low, high = (means - 10 * sds).min(), (means + 10 * sds).max()
    quantile = brentq(lambda x: ndtr((x - means) / sds).mean() - level, low, high)
    z = (quantile - means) / sds
    excess = sds * (np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) - z * ndtr(-z))
    return quantile, quantile + excess.mean() / (1 - level)
