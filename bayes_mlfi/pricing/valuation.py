"""A projection with the questions that a pricing team asks of it."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayes_mlfi.compiled import in_threads
from bayes_mlfi.errors import InputError, finite, whole
from bayes_mlfi.limits import enforce
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.pricing.interest import Interest, discount_of
from bayes_mlfi.pricing.products import Product, contract_rewards, rewards_of, row_names
from bayes_mlfi.projection.chain import Chain, Dynamics, DynamicsOf
from bayes_mlfi.projection.equations import (
    covariance,
    covariance_by_span,
    prospects,
    readings,
    totals,
)
from bayes_mlfi.projection.lives import simulate_totals
from bayes_mlfi.projection.profiles import given_and_setting, profiles_of
from bayes_mlfi.projection.projector import BLOCK, Projector, of_chain
from bayes_mlfi.projection.result import Result
from bayes_mlfi.projection.rewards import Reward, reward_chain, time_in
from bayes_mlfi.tables.sheet import Source

_LIVES_A_TASK = 250_000


class Projection(Projector):
    """Some profiles' futures, from `Fit.project`. They share their draws and factor paths.

    Each result has a dimension for each argument of `project` that was a list, or ``profile`` for a
    table. Money is in the unit of the product's benefits.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> life = mlfi.published("sherris-wei-5", variant="static").project(age=65, female=0)
    >>> life.price(mlfi.Annuity(1000), interest=0.03).summary()["mean"].round(2).tolist()
    [154102.74]
    >>> life.occupancy().draws.dims
    ('month', 'state', 'draw')
    >>> cover = mlfi.LongTermCare(3000, waiting=3)
    >>> life.level_premium(cover, months=240).draws.dims
    ('product', 'draw')
    >>> life.reserves(cover, premium="level").draws.dims
    ('month', 'state', 'draw')
    """

    def price(self, product: Product, interest: Interest = 0.03) -> Result:
        """The single net premium: the expected present value of the benefits.

        Parameters
        ----------
        product
            `LongTermCare`, `Annuity`, `LumpSum` or a sum of them.
        interest
            An effective yearly rate, by default 0.03; or a mapping from terms in years to spot
            rates.

        Returns
        -------
        Result
            By ``product``: each part, and then their sum if there are several.
        """
        rewards = rewards_of(product, self._posterior.spec, discount_of(interest))
        rows = _rows(product)
        return self._result(
            of_chain(lambda chain: rows @ totals(chain, rewards)),
            {"product": row_names(product)},
            of_chain(lambda chain: _variances(chain, rewards, rows)),
            lambda row: [rewards[k] for k in np.flatnonzero(rows[row])],
        )

    def level_premium(
        self,
        product: Product,
        interest: Interest = 0.03,
        *,
        waived: str | Sequence[str] | None = None,
        months: int | None = None,
    ) -> Result:
        """The net monthly premium, paid in advance.

        Parameters
        ----------
        product, interest
            As in `price`; the interest is by default 0.03 a year.
        waived
            The states or groups in which nothing is due: by default ``disabled``, and ``[]`` for none.
        months
            For how many months premiums are due; by default for life.

        Returns
        -------
        Result
            The amount a month, by ``product``.
        """
        rewards = contract_rewards(product, self._posterior.spec, interest, waived, months)
        rows = _rows(product)

        def answer(chain: Chain) -> np.ndarray:
            values = _benefits_and_income(chain, rewards)
            return rows @ values[:-1] / values[-1]

        return self._result(of_chain(answer), {"product": row_names(product)})

    def reserves(
        self,
        product: Product,
        interest: Interest = 0.03,
        *,
        premium: float | Literal["level"] = 0.0,
        waived: str | Sequence[str] | None = None,
        months: int | None = None,
        in_state: int = 0,
    ) -> Result:
        """Benefits to come less premiums to come, at each anniversary and in each living ``state``.

        It is taken after that month-end's benefits and before its premium, for someone with no
        earlier claim, and in money of that date.

        Parameters
        ----------
        product, interest
            As in `price`; the interest is by default 0.03 a year.
        premium, waived, months
            The monthly premium charged, if any, and its terms as in `level_premium`. ``"level"``
            charges each profile the one at which its mean reserve starts at zero.
        premium
            The monthly premium charged, by default 0. ``"level"`` charges each profile the one at
            which its mean reserve starts at zero.
        waived, months
            The premium's terms, as in `level_premium`.
        in_state
            Months since the state was entered, by default 0. They count towards a waiting period
            and a cap.

        Returns
        -------
        Result
            By ``month`` and ``state``.
        """
        spec, discount = self._posterior.spec, discount_of(interest)
        rewards = contract_rewards(product, spec, interest, waived, months)
        if isinstance(premium, str) and premium == "level":
            question = of_chain(lambda chain: _benefits_and_income(chain, rewards))
            means = self._result(question, {"product": range(len(rewards))}).mean().to_numpy()
            charged = (means[..., :-1].sum(axis=-1) / means[..., -1]).ravel()
        else:
            charged = np.full(len(self.profiles.each), finite("The premium", premium, 0))
        living, in_state = np.flatnonzero(self._quantities.alive), whole("in_state", in_state)
        if in_state > 12 * self.setting.max_age:
            raise InputError(f"in_state is {in_state:,} months, which is longer than a life.")
        pasts = tuple(
            (s, tuple(one.after(s, in_state) for one in rewards)) for s in living.tolist()
        )

        def answer(dynamics: Dynamics, profile: int, draws: slice, order: int = 1) -> np.ndarray:
            """The mean of the loss, or with an `order` of 2 its variance."""
            chain = dynamics.chain(profile, draws)
            expanded = reward_chain(chain.graph, rewards, pasts)
            dates = np.arange(0, len(chain.segment), 12)
            mixes = [chain.mix(m, s, np.array([in_state]))[0] for m in dates for s in living]
            case, own = np.nonzero([mix.any(axis=1) for mix in mixes])
            shares = np.array([mixes[i][node] for i, node in zip(case, own, strict=True)])
            nodes, at = expanded.resumed[case % len(living), own], dates[case // len(living)]

            def mixed(values: np.ndarray) -> np.ndarray:
                return np.add.reduceat(values * shares, np.unique(case, return_index=True)[1])

            signs = np.r_[np.ones(len(rewards) - 1), -charged[profile]]
            means, *products = prospects(chain, expanded, at, nodes, order)
            if products:
                value = mixed(np.einsum("k,nkld,l->nd", signs, products[0], signs))
                value -= mixed(signs @ means) ** 2
            else:
                just_paid = expanded.weights(len(chain.segment))[at] * expanded.readings[nodes]
                means[:, :-1] -= just_paid[:, :-1, None]
                value = mixed(signs @ means)
            value = value.reshape(len(dates), len(living), -1)
            return value / discount(dates / 12)[:, None, None] ** order

        labels = {"month": self._months()[:-1:12], "state": list(spec.living)}
        return self._result(answer, labels, partial(answer, order=2))

    def cash_flows(self, product: Product, *, yearly: bool = False) -> Result:
        """Expected payments, undiscounted.

        Parameters
        ----------
        product
            `LongTermCare`, `Annuity`, `LumpSum` or a sum of them.
        yearly
            Whether to sum them over each policy year. By default they are at each month's end.

        Returns
        -------
        Result
            By ``month`` or ``year``, and ``product``.
        """
        rewards, rows = rewards_of(product, self._posterior.spec, discount_of(0.0)), _rows(product)
        span = 12 if yearly else 1

        def answer(chain: Chain) -> np.ndarray:
            months = len(chain.segment)
            paid = [
                reward.weights(months)[:, None] * readings(chain, (reward,))[:, 0]
                for reward in rewards
            ]
            flows = rows @ np.stack(paid, axis=1)[1:]
            return np.add.reduceat(flows, np.arange(0, months, span))

        def between_lives(chain: Chain) -> np.ndarray:
            return np.einsum(
                "rk,nkld,rl->nrd", rows, covariance_by_span(chain, rewards, span), rows
            )

        months = self._months()[1:]
        when = {"year": months[::12] // 12 + 1} if yearly else {"month": months}
        labels = when | {"product": row_names(product)}
        return self._result(of_chain(answer), labels, of_chain(between_lives))

    def simulate(
        self, lives: int, product: Product | None = None, interest: Interest = 0.03
    ) -> pd.DataFrame:
        """Synthetic lives from the posterior predictive, spread evenly over the draws.

        Parameters
        ----------
        lives
            How many, for each profile.
        product, interest
            What to value for each life, as in `price`; by default nothing, and 0.03 a year.

        Returns
        -------
        pandas.DataFrame
            `lives` rows for each profile, with its labels, the ``draw``, the years of ``lifetime``
            left, ``years_in_care`` if the model has a ``disabled`` group, and the product's
            ``present_value``. The projection's seed fixes them.
        """
        spec, profiles, draws = self._posterior.spec, self.profiles, self._dynamics.draws
        lives = whole("lives", lives, 1)
        enforce("simulated lives", lives * len(profiles.each), "Ask for fewer.")
        counted = {"lifetime": time_in(self._quantities.alive)}
        if "disabled" in spec.groups:
            counted["years_in_care"] = time_in(spec.members("disabled"))
        paid = () if product is None else rewards_of(product, spec, discount_of(interest))
        rewards, draw = (*counted.values(), *paid), np.arange(lives) * draws // lives
        cuts = np.union1d(
            np.searchsorted(draw, np.arange(0, draws, BLOCK)), np.arange(0, lives, _LIVES_A_TASK)
        )
        spans = [
            (int(low), int(high))
            for low, high in zip(cuts, [*cuts[1:], lives], strict=True)
            if low < high
        ]

        def live(task: tuple[int, int, int]) -> np.ndarray:
            profile, low, high = task
            chain = self._dynamics.chain(profile, slice(draw[low], draw[high - 1] + 1))
            rng = np.random.default_rng([self.setting.seed, 1, profile, low])
            return simulate_totals(chain, rewards, draw[low:high] - draw[low], rng)

        tasks = [(i, *span) for i in range(len(profiles.each)) for span in spans]
        values = np.empty((len(counted) + bool(paid), len(profiles.each), lives))
        for (i, low, high), found in zip(tasks, in_threads(live, tasks), strict=True):
            values[: len(counted), i, low:high] = found[:, : len(counted)].T
            values[len(counted) :, i, low:high] = found[:, len(counted) :].sum(axis=1)
        table = {}
        for dim, place in zip(profiles.dims, np.indices(profiles.shape), strict=True):
            table[dim] = np.asarray(profiles.coords[dim])[place.ravel()].repeat(lives)
        if "id" in profiles.coords and profiles.dims == ("profile",):
            table["id"] = profiles.coords["id"][1].repeat(lives)
        table["draw"] = np.tile(draw, len(profiles.each))
        outcomes = [*counted, "present_value"] if paid else counted
        table |= dict(zip(outcomes, values.reshape(len(values), -1), strict=True))
        result = pd.DataFrame(table, copy=False)
        result.attrs["notes"] = ("These lives are synthetic.", *self.notes)
        return result


def project(
    posterior: Posterior,
    dynamics_of: DynamicsOf,
    *,
    profiles: Source | None = None,
    **arguments: Any,
) -> Projection:
    """`Fit.project`, which explains the arguments."""
    given, setting = given_and_setting(**arguments)
    who = profiles_of(posterior.spec, given, profiles, setting)
    return Projection(posterior, dynamics_of, who, setting)


def describe_lives(lives: pd.DataFrame) -> pd.DataFrame:
    """The mean, sd and quantiles of each outcome of `Projection.simulate`, for each profile."""
    split = list(lives.columns).index("draw")
    labels, outcomes = list(lives.columns[:split]), list(lives.columns[split + 1 :])
    levels = {
        "q2.5": 0.025,
        "q25": 0.25,
        "median": 0.5,
        "q75": 0.75,
        "q97.5": 0.975,
        "q99.5": 0.995,
    }
    rows = [
        dict(zip(labels, key, strict=True))
        | {"quantity": name, "mean": own[name].mean(), "sd": own[name].std()}
        | dict(zip(levels, np.quantile(own[name], list(levels.values())), strict=True))
        for key, own in (
            lives.groupby(labels, sort=False, dropna=False) if labels else [((), lives)]
        )
        for name in outcomes
    ]
    table = pd.DataFrame(rows)
    table.attrs = lives.attrs
    return table


def _benefits_and_income(chain: Chain, rewards: tuple[Reward, ...]) -> np.ndarray:
    """(reward, draw): the present values of `contract_rewards`."""
    values = totals(chain, rewards)
    if not values[-1].all():
        raise InputError("No premium would ever be paid from this state. Waive fewer states.")
    return values


def _variances(chain: Chain, rewards: tuple[Reward, ...], rows: np.ndarray) -> np.ndarray:
    """(row, draw): the variance between lives of each row's present value."""
    return np.einsum("rk,kld,rl->rd", rows, covariance(chain, rewards), rows)


def _rows(product: Product) -> np.ndarray:
    """(row, part): the weights that give each of `row_names`."""
    parts = len(product.parts)
    return np.vstack([np.eye(parts), np.ones((1, parts))])[: len(row_names(product))]
