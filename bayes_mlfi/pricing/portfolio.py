"""The present value of many policies, whose lives are independent given a draw."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import batched
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.compiled import in_threads
from bayes_mlfi.display import marked_up, plain
from bayes_mlfi.errors import InputError, probability, warn
from bayes_mlfi.outputs import PathLike
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.pricing.interest import Interest, discount_of
from bayes_mlfi.pricing.policies import Cohort, cohorts_of
from bayes_mlfi.pricing.products import Product, rewards_of
from bayes_mlfi.projection.chain import Chain, Dynamics, DynamicsOf, Setting, draws_for
from bayes_mlfi.projection.equations import cumulants, readings
from bayes_mlfi.projection.lives import simulate_totals
from bayes_mlfi.projection.projector import blocks, left_alive
from bayes_mlfi.projection.rewards import Reward, time_in

_FEW_LIVES = 200  # up to this, three moments do not describe the total, so lives are simulated
_MOST_LIVES = 10**10
_SCENARIOS = 20_000
_DEFAULT_DRAWS = 1000
_SOME_DRAWS = 16  # enough for the skewness and the survivors, which vary little between draws
_BATCH = 512  # cohorts held at once


@dataclass(frozen=True, repr=False)
class Portfolio:
    """The distribution of a portfolio's present value, from `Fit.portfolio`. It shows as its `summary`.

    Attributes
    ----------
    policies
        How many there are.
    means, variances
        Of the total, given each draw. The spread of `means` is what pooling cannot remove.
    notes
        What a reader must know.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> fit = mlfi.published("sherris-wei-3", variant="static")
    >>> book = fit.portfolio(1000, mlfi.Annuity(1000), age=65, female=0)
    >>> book.summary(level=0.99)["risk"].tolist()
    ['total', 'systematic']
    """

    policies: int
    means: np.ndarray
    variances: np.ndarray
    notes: tuple[str, ...]
    _simulated: np.ndarray | None = field(default=None, kw_only=True)
    _skewness: float = field(default=0.0, kw_only=True)  # of the total, given a draw

    def summary(self, level: float = 0.995) -> pd.DataFrame:
        """The present value's mean, spread and tail, in the unit of the benefits.

        Parameters
        ----------
        level
            The probability below the value at risk; by default 0.995. The expected shortfall is the
            mean beyond that quantile.

        Returns
        -------
        pandas.DataFrame
            ``mean, sd, value_at_risk, expected_shortfall`` of the ``total``, and of its
            ``systematic`` part, which is what would be left with no luck in any one life.
        """
        probability("level", level, 0.995)
        if self._simulated is None:
            total = _mixture_tail(self.means, np.sqrt(self.variances), self._skewness, level)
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
        if systematic and len(self.means) * (1 - level) < 4.99:
            thin = f"Under 5 of the {len(self.means):,} draws lie in the systematic tail. Use more."
            table.attrs["notes"] += (thin,)
        return table

    def __repr__(self) -> str:
        return plain(table := self.summary(), table.attrs["notes"])

    def _repr_html_(self) -> str:
        return marked_up(table := self.summary(), table.attrs["notes"])


def value_portfolio(
    posterior: Posterior,
    dynamics_of: DynamicsOf,
    policies: int | PathLike | pd.DataFrame,
    product: Product,
    interest: Interest,
    given: Mapping[str, Any],
    setting: Setting,
) -> Portfolio:
    """Sum each draw's mean and variance over the cohorts, so memory never holds policies x draws."""
    spec = posterior.spec
    rewards = rewards_of(product, spec, discount_of(interest))
    cohorts = cohorts_of(spec, policies, product, given, setting)
    lives = int(sum(cohort.counts.sum() for cohort in cohorts))
    if lives > _MOST_LIVES:
        raise InputError(
            f"{lives:.3g} policies is past the limit of {_MOST_LIVES:,}. Check the count."
        )
    draws = setting.draws or min(draws_for(posterior, setting), _DEFAULT_DRAWS)
    setting = replace(setting, draws=draws)
    repeats = -(-_SCENARIOS // draws) if lives <= _FEW_LIVES else 0
    alive = (time_in(spec.members(spec.living)),)

    def value(task: tuple[Dynamics, int, int]) -> tuple[np.ndarray, np.ndarray]:
        dynamics, place, number = task
        cohort, rng = cohorts[number], np.random.default_rng([setting.seed, 2, number])
        by_block = []
        for block in blocks(draws):
            chain = dynamics.chain(place, block)
            simulated = _simulate(chain, rewards, cohort, repeats, rng)
            by_block.append(np.vstack([_cumulants(chain, rewards, cohort, 2), simulated]))
        some = dynamics.chain(place, slice(0, None, max(draws // _SOME_DRAWS, 1)))
        everyone = np.tensordot(np.bincount(cohort.start, cohort.counts), cohort.starts_in(some), 1)
        survivors = readings(replace(some, start=everyone), alive)[-1]
        return np.hstack(by_block), np.r_[_cumulants(some, rewards, cohort, 3), survivors].mean(1)

    sums, averages = np.zeros((2 + repeats, draws)), np.zeros(4)
    cautions: list[str] = []
    for batch in batched(range(len(cohorts)), _BATCH):
        dynamics = dynamics_of(posterior, setting, [cohorts[number].profile for number in batch])
        cautions = cautions or list(dynamics.warnings)
        for found in in_threads(value, [(dynamics, *pair) for pair in enumerate(batch)]):
            sums += found[0]
            averages += found[1]
    _, second, third, left = averages
    skewness = third / second**1.5 if second > 0 else 0.0
    cautions += left_alive([left / lives], setting.max_age)
    if not repeats and abs(skewness) > 1:
        cautions.append(
            f"A few claims could dominate the total (skewness {skewness:.1f}), so its value at risk "
            "and expected shortfall are rough. The mean and sd are exact."
        )
    for caution in (*posterior.verdict.caveats, *cautions):
        warn(caution)
    return Portfolio(
        lives,
        sums[0],
        np.maximum(sums[1], 0),
        (*posterior.caveats, *cautions),
        _simulated=sums[2:].ravel() if repeats else None,
        _skewness=skewness,
    )


def _cumulants(chain: Chain, rewards: tuple[Reward, ...], cohort: Cohort, order: int) -> np.ndarray:
    """(order, draw): of a cohort's total. The cumulants of independent lives add."""
    of_one = cumulants(chain, rewards, cohort.starts_in(chain), order)
    pairs = zip(cohort.powers(order), of_one, strict=True)
    return np.array([np.tensordot(power, one, power.ndim) for power, one in pairs])


def _simulate(
    chain: Chain,
    rewards: tuple[Reward, ...],
    cohort: Cohort,
    repeats: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """(repeat, draw): simulated totals of a cohort."""
    draws = chain.start.shape[1]
    totals = np.zeros((repeats, draws))
    for which, start in enumerate(cohort.starts_in(chain) if repeats else ()):
        own = cohort.start == which
        sizes = cohort.sizes[own].repeat(cohort.counts[own].astype(int), axis=0)
        draw = np.arange(draws).repeat(repeats * len(sizes))
        lives = simulate_totals(replace(chain, start=start), rewards, draw, rng)
        totals += np.einsum("drpk,pk->rd", lives.reshape(draws, repeats, *sizes.shape), sizes)
    return totals


def _sample_tail(values: np.ndarray, level: float) -> tuple[float, float]:
    quantile = np.quantile(values, level, method="inverted_cdf")
    return quantile, quantile + np.maximum(values - quantile, 0).mean() / (1 - level)


def _mixture_tail(
    means: np.ndarray, sds: np.ndarray, skewness: float, level: float
) -> tuple[float, float]:
    """Of a mixture of translated gammas, one for each draw, which match three moments."""
    from scipy.optimize import brentq
    from scipy.stats import pearson3

    if not sds.all():
        return _sample_tail(means, level)
    shape = pearson3(skewness)
    each = means + sds * shape.ppf(level)
    low, high = (each - sds).min(), (each + sds).max()
    quantile = brentq(lambda x: shape.cdf((x - means) / sds).mean() - level, low, high)
    z = (quantile - means) / sds
    excess = sds * ((1 + skewness * z / 2) * shape.pdf(z) - z * shape.sf(z))
    return quantile, quantile + excess.mean() / (1 - level)
