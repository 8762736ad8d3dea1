"""A projection with the questions that a pricing team asks of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, finite, probability, warn, whole
from bayes_mlfi.outputs import PathLike, check_writable
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.pricing import wording
from bayes_mlfi.pricing.assumptions import Assumptions, under
from bayes_mlfi.pricing.benefit import Product
from bayes_mlfi.pricing.book import Book
from bayes_mlfi.pricing.contract import Contract
from bayes_mlfi.pricing.horizon import cut_off
from bayes_mlfi.pricing.interest import Interest
from bayes_mlfi.pricing.parts import row_names
from bayes_mlfi.pricing.policies import Policies
from bayes_mlfi.pricing.products import Annuity
from bayes_mlfi.pricing.profit import QUANTITIES, Profit
from bayes_mlfi.pricing.rate_card import Priced, check_name, named_products, write_rate_card
from bayes_mlfi.pricing.reserves import (
    PARTS,
    Reserves,
    all_flows,
    benefit_flows,
    outgo_names,
    within,
)
from bayes_mlfi.pricing.simulation import simulate_lives
from bayes_mlfi.progress import each
from bayes_mlfi.projection.averages import averaged
from bayes_mlfi.projection.chain import Chain, DynamicsOf, Setting
from bayes_mlfi.projection.demography import Demography
from bayes_mlfi.projection.equations import covariance, covariance_by_span, totals
from bayes_mlfi.projection.profiles import Profiles, given_and_setting, profiles_of
from bayes_mlfi.projection.projector import left_alive, of_chain
from bayes_mlfi.projection.result import Result
from bayes_mlfi.tables.sheet import Source

type Basis = Assumptions | PathLike | None
type Waived = str | Sequence[str] | None
type Premium = float | Literal["level"]


class Projection(Demography):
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
    >>> basis = mlfi.Assumptions(lapse=[0.05, 0.01], initial_expense=500, margin=0.05)
    >>> life.level_premium(cover, months=240, assumptions=basis).draws.dims
    ('product', 'draw')
    >>> life.reserves(cover, premium="level").draws.dims
    ('month', 'state', 'draw')
    >>> risk = life.profit(cover, chance_of_loss=0.05, policies=1000, assumptions=basis)
    >>> round(float(risk.sel(quantity="chance_of_loss").mean()), 2)
    0.05
    >>> life.rate_card("card.xlsx", cover, assumptions=basis)["product"].tolist()
    ['ltc']
    >>> life.cash_flows(cover, yearly=True).draws.dims
    ('year', 'product', 'draw')
    >>> len(life.simulate(100, cover))
    100
    >>> round(float(life.survival().sel(month=120).mean()), 2)
    0.8
    >>> round(float(life.prevalence().sel(month=240, state="disabled").mean()), 2)
    0.17
    >>> round(float(life.life_table().sel(month=0, quantity="alive").mean()))
    100000
    >>> life.rates().draws.dims
    ('month', 'transition', 'draw')
    >>> life.probabilities(months=12).draws.dims
    ('month', 'from', 'to', 'draw')
    >>> round(float(life.sojourn().sel(state="D").mean()), 1)
    3.5
    >>> round(float(life.next_state().sel(transition="D -> Dead").mean()), 2)
    0.19
    >>> both = mlfi.published("sherris-wei-5", variant="static").project(age=65, female=[0, 1])
    >>> both.decomposition().draws.dims
    ('quantity', 'part', 'draw')
    >>> len(both.health_table().summary())
    2
    """

    def price(
        self, product: Product, interest: Interest | None = None, *, assumptions: Basis = None
    ) -> Result:
        """The single premium. Net, it is the expected present value of the benefits.

        Parameters
        ----------
        product
            `LongTermCare`, `Annuity`, `LumpSum` or a sum of them.
        interest
            An effective yearly rate, or a mapping from terms in years to spot rates. By default it
            is that of the `assumptions`, or else 0.03.
        assumptions
            `Assumptions` or their file, for a gross premium; by default none. A policy that is paid
            for at issue does not lapse.

        Returns
        -------
        Result
            By ``product``: each part, and then their sum if there are several.

        Examples
        --------
        >>> import bayes_mlfi as mlfi
        >>> life = mlfi.published("sherris-wei-5", variant="static").project(age=65, female=0)
        >>> prices = life.price(mlfi.LongTermCare(3000, waiting=3) + mlfi.Annuity(1000))
        >>> prices.summary()["product"].tolist()
        ['ltc', 'annuity', 'life_care_annuity']
        """
        life, contract = self._terms(product, interest, None, None, assumptions, single=True)
        return life._single(contract)

    def level_premium(
        self,
        product: Product,
        interest: Interest | None = None,
        *,
        waived: Waived = None,
        months: int | None = None,
        assumptions: Basis = None,
    ) -> Result:
        """The monthly premium, paid in advance: net, or gross under some `assumptions`.

        Parameters
        ----------
        product, interest
            As in `price`; the interest is by default 0.03 a year.
        waived
            The states or groups in which nothing is due: by default ``disabled``, and ``[]`` for none.
        months
            For how many months premiums are due; by default for life.
        assumptions
            `Assumptions` or their file, with lapses, expenses and a margin; by default none.

        Returns
        -------
        Result
            The amount a month, by ``product``. The parts share the initial expense in proportion to
            their benefits.
        """
        life, contract = self._terms(product, interest, waived, months, assumptions)
        return life._level(contract)

    def reserves(
        self,
        product: Product,
        interest: Interest | None = None,
        *,
        premium: Premium = 0.0,
        waived: Waived = None,
        months: int | None = None,
        in_state: int = 0,
        assumptions: Basis = None,
        split: bool = False,
    ) -> Result:
        """Benefits and expenses to come less premiums to come, at each anniversary and in each state.

        It is taken after that month-end's benefits and before its premium, for a policy in force
        with no earlier claim, and in money of that date. At issue it holds the initial expense.

        Parameters
        ----------
        product, interest
            As in `price`; the interest is by default 0.03 a year.
        premium
            The monthly premium charged, by default 0. ``"level"`` charges each profile the one at
            which its mean reserve starts at zero, and any margin on top.
        waived, months, assumptions
            As in `level_premium`.
        in_state
            Months since the state was entered, by default 0. They count towards a waiting period
            and a cap, and are the duration where rates depend on it.
        split
            Whether to give each ``part``: ``benefits``, ``expenses``, ``premiums`` and the
            ``reserve``. By default there is the reserve alone.

        Returns
        -------
        Result
            By ``month`` and living ``state``, and with `split` by ``part``.
        """
        stay = whole("in_state", in_state)
        if stay > 12 * self.setting.max_age:
            raise InputError(f"in_state is {stay:,} months, which is longer than a life.")
        life, contract = self._terms(
            product, interest, waived, months, assumptions, stay=stay, due=bool(premium)
        )
        charged, reserves = life._charged(contract, premium), Reserves(contract, stay)
        labels = {"month": self._months()[:-1:12], "state": list(contract.space.living)}
        part = "reserve_part" if "part" in self.profiles.coords else "part"  # a covariate's name
        result = life._result(
            lambda dynamics, i, draws: reserves.means(dynamics.chain(i, draws), charged[i]),
            labels | {part: [*PARTS, "reserve"]},
            lambda dynamics, i, draws: reserves.variances(dynamics.chain(i, draws), charged[i]),
        )
        durations = [one.duration for one in self.profiles.each if one.duration is not None]
        cautions = [
            f"Each reserve is for someone {stay} months into their state (in_state, --in-state). "
            f"The profile's duration, {duration:g} years, is not used for that."
            for duration in durations
            if abs(12 * duration - stay) >= 1
        ]
        stayed = f", {stay} months into each state" if stay else ""
        notes = life._notes(contract, charged, cautions[:1], stayed, reserves=True)
        return replace(result if split else result.sel({part: "reserve"}), notes=notes)

    def cash_flows(
        self,
        product: Product,
        *,
        yearly: bool = False,
        premium: Premium | None = None,
        interest: Interest | None = None,
        waived: Waived = None,
        months: int | None = None,
        assumptions: Basis = None,
    ) -> Result:
        """Expected payments for each policy issued, undiscounted.

        Parameters
        ----------
        product
            `LongTermCare`, `Annuity`, `LumpSum` or a sum of them.
        yearly
            Whether to sum them over each policy year. By default they are at each month's end.
        premium, interest
            As in `reserves`; by default there is no premium. The interest serves only to find the
            ``"level"`` one.
        waived, months, assumptions
            As in `level_premium`.

        Returns
        -------
        Result
            By ``month`` or ``year``, and ``product``, which has the benefits. With a premium or
            assumptions it also has ``expenses``, ``premiums`` and the ``net_outgo``, and the months
            start at 0.
        """
        life, contract = self._terms(
            product, interest, waived, months, assumptions, due=bool(premium)
        )
        charged = life._charged(contract, premium or 0.0)
        flat, ends = replace(contract, interest=0.0), self._months()
        rewards, rows, span = flat.rewards[:-1], flat.rows, 12 if yearly else 1
        when = {"year": ends[1::12] // 12 + 1} if yearly else {"month": ends[1:]}

        def between_lives(chain: Chain) -> np.ndarray:
            covariances = covariance_by_span(chain, rewards, span)
            return np.einsum("rk,nkld,rl->nrd", rows, covariances, rows)

        if premium is None and not contract.lapses and not contract.loaded:
            result = life._result(
                of_chain(lambda chain: benefit_flows(chain, flat, span)),
                when | {"product": row_names(product)},
                of_chain(between_lives),
                lambda n, row: [
                    within(rewards[k], n * span, (n + 1) * span) for k in np.flatnonzero(rows[row])
                ],
            )
        else:
            result = life._result(
                lambda dynamics, i, d: all_flows(dynamics.chain(i, d), flat, charged[i], yearly),
                (when if yearly else {"month": ends}) | {"product": outgo_names(contract)},
            )
        return replace(result, notes=life._notes(flat, charged, discounted=False))

    def profit(
        self,
        product: Product,
        interest: Interest | None = None,
        *,
        premium: Premium | None = None,
        chance_of_loss: float | None = None,
        policies: int = 1,
        waived: Waived = None,
        months: int | None = None,
        assumptions: Basis = None,
    ) -> Result:
        """The profit on a book of new policies alike, and the chance that it is a loss.

        Parameters
        ----------
        product, interest
            As in `price`; the interest is by default 0.03 a year.
        premium
            The monthly premium charged, or ``"level"`` as in `reserves`.
        chance_of_loss
            In place of `premium`: charge the one at which the book loses money with this chance.
        policies
            How many are sold to each profile; by default 1.
        waived, months, assumptions
            As in `level_premium`.

        Returns
        -------
        Result
            By ``quantity``: the monthly ``premium``; the book's present values of ``benefits``,
            ``expenses``, ``premiums`` and ``profit``; the ``loss_ratio`` of benefits to premiums;
            and the ``chance_of_loss`` given each draw, whose mean is the chance in all. Its
            ``variance()`` splits the risk.
        """
        if (premium is None) == (chance_of_loss is None):
            raise InputError(
                "Give either the premium (--premium), or the chance of a loss (--chance-of-loss) "
                "at which to find one."
            )
        life, contract = self._terms(
            product, interest, waived, months, assumptions, due=premium != 0
        )
        book = Profit(contract, policies, self.setting.seed)
        if premium is None:
            chance = probability("chance_of_loss", chance_of_loss, 0.05)
            places = each("Finding the premium", range(len(self.profiles.each)))
            charged = np.array([book.premium_for(life._dynamics, i, chance) for i in places])
        else:
            charged = life._charged(contract, premium)
        result = life._result(
            lambda dynamics, i, draws: book.draws(dynamics, i, draws, charged[i]),
            {"quantity": list(QUANTITIES)},
            lambda dynamics, i, draws: book.variances(dynamics, i, draws, charged[i]),
        )
        sold = f", for {int(policies):,} {'policy' if policies == 1 else 'policies'}"
        return replace(result, notes=life._notes(contract, charged, more=sold))

    def rate_card(
        self,
        path: PathLike,
        products: Product | Mapping[str, Product],
        interest: Interest | None = None,
        *,
        waived: Waived = None,
        months: int | None = None,
        assumptions: Basis = None,
        single: bool = False,
        title: str = "Rate card",
    ) -> pd.DataFrame:
        """Write a workbook of each profile's premiums, with the assumptions, stresses and verdict.

        Parameters
        ----------
        path
            The file to write, which ends in ``.xlsx``.
        products
            A mapping from names to products, each priced as a policy of its own. One product stands
            for each of its parts alone, and then for the whole.
        interest, waived, months, assumptions
            As in `level_premium`.
        single
            Whether to give single premiums. By default they are monthly.
        title
            The heading of its first sheet; by default "Rate card".

        Returns
        -------
        pandas.DataFrame
            The premiums: ``product``, the profile, and ``mean, sd, lower, upper``.
        """
        check_name(path)
        check_writable(path)
        cards = []
        for name, product in named_products(products).items():
            life, contract = self._terms(
                product, interest, waived, months, assumptions, single=single
            )
            result = life._single(contract) if single else life._level(contract)
            premiums = result.sel(product=row_names(product)[-1])
            charged = premiums.mean().to_numpy().ravel()
            if single:  # it is paid at issue, so nothing is due monthly
                charged = np.zeros_like(charged)
            policies = Policies.new(life.profiles.each, charged.tolist(), product)
            contract = replace(contract, term=0) if single else contract  # so none lapse at once
            book = Book(self._posterior, self._dynamics_of, policies, contract, self.setting)
            cards.append(Priced(name, premiums, book))
        return write_rate_card(path, title, cards, single)

    def simulate(
        self,
        lives: int,
        product: Product | None = None,
        interest: Interest | None = None,
        *,
        premium: float = 0.0,
        waived: Waived = None,
        months: int | None = None,
        assumptions: Basis = None,
    ) -> pd.DataFrame:
        """Synthetic lives from the posterior predictive, spread evenly over the draws.

        Parameters
        ----------
        lives
            How many, for each profile.
        product, interest
            What to value for each life, as in `price`; by default nothing, and 0.03 a year.
        premium
            The monthly premium charged, by default 0.
        waived, months, assumptions
            As in `level_premium`.

        Returns
        -------
        pandas.DataFrame
            `lives` rows for each profile, with its labels, the ``draw``, the years of ``lifetime``
            left, ``years_in_care`` if the model has a ``disabled`` group, and the
            ``present_value`` of benefits and expenses less premiums. With lapses, a life is
            followed for its ``years_in_force``. The projection's seed fixes them.
        """
        valued = Annuity(0) if product is None else product
        life, contract = self._terms(
            valued, interest, waived, months, assumptions, due=product is not None and bool(premium)
        )
        charged = None if product is None else finite("The premium", premium, 0)
        table = simulate_lives(
            life._dynamics, self.profiles, self.setting.seed, lives, contract, charged
        )
        notes = life.notes if charged is None else life._notes(contract, np.array([charged]))
        table.attrs["notes"] = ("These lives are synthetic.", *notes)
        return table

    def _terms(
        self,
        product: Product,
        interest: Interest | None,
        waived: Waived,
        months: int | None,
        assumptions: Basis,
        *,
        stay: int = 0,
        single: bool = False,
        due: bool = True,
    ) -> tuple[Self, Contract]:
        """This projection under the assumptions' rates, and the contract.

        The projection allows for stays that began up to `stay` months before its start. The
        model's own lapses act only if a monthly premium is `due`, and none act on a `single` one.
        """
        contract = Contract.of(self._posterior.spec, product, interest, waived, months, assumptions)
        contract = replace(
            contract.single if single else contract,
            lapses_as_fitted=contract.lapses_as_fitted and due and not single,
            horizon=stay + len(self._months()),
        )
        scenario = under(self.setting.scenario, contract.assumptions, contract.space)
        if scenario is self.setting.scenario and not stay and not contract.exits:
            return self, contract
        people = tuple(replace(one, longest_stay=stay) for one in self.profiles.each)
        setting = replace(self.setting, scenario=scenario)
        dynamics_of = contract.dynamics(self._dynamics_of)
        return self._varied(replace(self.profiles, each=people), setting, dynamics_of), contract

    def _single(self, contract: Contract) -> Result:
        rewards, rows = contract.rewards[:-1], contract.rows
        question = of_chain(lambda chain: contract.gross(totals(chain, rewards), 1.0))
        labels = {"product": row_names(contract.product)}
        if contract.loaded:  # a gross premium is not a total along a life, so it has no variance
            return replace(self._result(question, labels), notes=self._notes(contract))
        result = self._result(
            question,
            labels,
            of_chain(
                lambda chain: np.einsum("rk,kld,rl->rd", rows, covariance(chain, rewards), rows)
            ),
            lambda row: [rewards[k] for k in np.flatnonzero(rows[row])],
        )
        return replace(result, notes=self._notes(contract))

    def _level(self, contract: Contract) -> Result:
        def answer(chain: Chain) -> np.ndarray:
            values = contract.present_values(chain)
            return contract.gross(values[:-1], values[-1])

        result = self._result(of_chain(answer), {"product": row_names(contract.product)})
        return replace(result, notes=self._notes(contract, "a level premium"))

    def _charged(self, contract: Contract, premium: Premium) -> np.ndarray:
        """Each profile's monthly premium, (profile,)."""
        if not (isinstance(premium, str) and premium == "level"):
            return np.full(len(self.profiles.each), finite("The premium", premium, 0))
        labels = {"product": range(len(contract.rewards))}
        means = self._result(of_chain(contract.present_values), labels).mean().to_numpy()
        means = means.reshape(-1, len(contract.rewards)).T
        return contract.gross(means[:-1], means[-1])[-1]

    def _notes(
        self,
        contract: Contract,
        premium: np.ndarray | str = "",
        cautions: Sequence[str] = (),
        more: str = "",
        reserves: bool = False,
        discounted: bool = True,
    ) -> tuple[str, ...]:
        """The notes under a table of money. It warns of the `cautions`, and if `max_age` cuts a value."""
        people, setting = self.profiles.each, self.setting
        cautions = [*cautions, *contract.cautions]
        is_clocked = self._posterior.spec.clock_starts.get("policy_year") == 1
        in_force = is_clocked and any(one.covariates["policy_year"] >= 2 for one in people)
        if in_force and contract.counts_from_issue:
            cautions.append(
                "policy_year moves only the model's rates here. The terms and assumptions are "
                "those of a policy issued at the start. For one in force, use portfolio."
            )
        if reserves or not left_alive(self._left, setting):
            cut = cut_off(self._posterior, self._dynamics_of, setting, people, contract, reserves)
            cautions = [*cautions, *cut]
        for caution in cautions:
            warn(caution)
        start = wording.start_of(people, contract.space) + more
        charged = premium if isinstance(premium, str) else wording.premiums(premium)
        return (
            *wording.valued(contract, start, setting, charged, discounted),
            *self.notes,
            *cautions,
        )


def project(
    posterior: Posterior,
    dynamics_of: DynamicsOf,
    *,
    profiles: Source | None = None,
    over: Source | None = None,
    by: str | Sequence[str] | None = None,
    people: Callable[[Mapping[str, Any], Setting], Profiles] | None = None,
    **arguments: Any,
) -> Projection:
    """Make a projection. `Fit.project` explains the arguments, and `people` reads its histories."""
    given, setting = given_and_setting(posterior.spec, **arguments)
    if people is not None:
        if profiles is not None or over is not None or by:
            raise InputError(
                "histories gives each person a profile. Leave out profiles, over and by."
            )
        return Projection(posterior, dynamics_of, people(given, setting), setting)
    who = profiles_of(posterior.spec, given, profiles, setting, over is not None or bool(by))
    return Projection(posterior, dynamics_of, averaged(posterior, who, over, by), setting)
