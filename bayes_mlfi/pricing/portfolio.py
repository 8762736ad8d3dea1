"""The present value of many policies, whose lives are independent given a draw."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.display import marked_up, plain
from bayes_mlfi.errors import InputError, probability, warn
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.pricing import wording
from bayes_mlfi.pricing.assumptions import Stress, checked_stresses
from bayes_mlfi.pricing.book import Book, Valuation, spread_of
from bayes_mlfi.pricing.cohorts import MOST_EXACT
from bayes_mlfi.pricing.contract import Contract
from bayes_mlfi.pricing.history import UNKNOWN
from bayes_mlfi.pricing.horizon import cut_off
from bayes_mlfi.pricing.policies import Policies, read_policies
from bayes_mlfi.pricing.reserves import PARTS, outgo_names
from bayes_mlfi.pricing.stresses import shocks_for
from bayes_mlfi.pricing.tails import mixture_tail, sample_tail
from bayes_mlfi.projection.chain import DynamicsOf, Setting, draws_for
from bayes_mlfi.projection.exits import undeclared_exits
from bayes_mlfi.projection.profiles import Profiles
from bayes_mlfi.projection.projector import left_alive
from bayes_mlfi.spec.model import ModelSpec
from bayes_mlfi.tables.sheet import Source
from bayes_mlfi.tables.side_tables import read_side_table

_DEFAULT_DRAWS = 1000
_MOST_GROUPS = 20_000  # whose draws are all kept
_ROUGH = 1e-3  # an error of interpolation that is worth a warning
_FIGURES = ("mean", "sd", "lower", "upper")

type Names = str | Sequence[str]


@dataclass(frozen=True, repr=False)
class Portfolio:
    """The distribution of a portfolio's present value, from `Fit.portfolio`. It shows as its `summary`.

    The value is what the insurer owes: benefits and expenses to come, less premiums to come.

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
    >>> book.values()["policies"].tolist()
    [1000]
    >>> book.stresses()["stress"].tolist()[:3]
    ['mortality', 'longevity', 'disability']
    >>> book.cash_flows()["product"].tolist()[:4]
    ['annuity', 'expenses', 'premiums', 'net_outgo']
    """

    policies: int
    means: np.ndarray
    variances: np.ndarray
    notes: tuple[str, ...]
    _book: Book = field(kw_only=True)
    _valuation: Valuation = field(kw_only=True)
    _by: tuple[str, ...] = field(kw_only=True)  # the columns that the valuation is grouped by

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
        if self._valuation.simulated.size:
            total = sample_tail(self._valuation.simulated.ravel(), level)
        else:
            total = mixture_tail(
                self.means, np.sqrt(self.variances), self._valuation.skewness, level
            )
        mean, systematic = self.means.mean(), (self.means - self.means[0]).var()
        rows = [
            ("total", mean, np.sqrt(systematic + self.variances.mean()), *total),
            ("systematic", mean, np.sqrt(systematic), *sample_tail(self.means, level)),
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

    def values(self, by: Names | None = None) -> pd.DataFrame:
        """Each policy's value, or the sums over groups of policies.

        Parameters
        ----------
        by
            A column of the table of policies, or several. By default each row stands alone. Columns
            other than those given to `Fit.portfolio` take another pass over the book.

        Returns
        -------
        pandas.DataFrame
            The labels, or the ``row`` and any ``id``; the number of ``policies``; the ``mean, sd,
            lower, upper`` of their value over the draws; and the mean ``benefits``, ``expenses``
            and ``premiums``. The interval leaves out the luck of single lives.
        """
        policies, found, names = self._book.policies, self._valuation, _names(by)
        labels, group = _grouped(policies, names)
        if group is None:
            counts, parts, spread = policies.counts, found.parts, found.spread
        else:
            if names != self._by:
                found = self._book.valued("Valuing the book", group)
            counts, spread = np.bincount(group, policies.counts), spread_of(found.groups)
            parts = np.column_stack([np.bincount(group, one) for one in found.parts.T])
        figures = dict(
            zip((*_FIGURES, *PARTS), (parts[:, 3], *spread.T, *parts.T[:3]), strict=True)
        )
        figures = {"policies": counts.astype(np.int64)} | figures
        table = labels.rename(columns={name: f"by_{name}" for name in figures}).assign(**figures)
        table.attrs = {"notes": self.notes}
        return table

    def cash_flows(self) -> pd.DataFrame:
        """The book's expected payments in each year from the valuation, undiscounted.

        They take one more pass over the book.

        Returns
        -------
        pandas.DataFrame
            For each ``year``, from 1, and each ``product``: the ``mean, sd, lower, upper`` over the
            draws. As in `Projection.cash_flows`, those are the benefits, then ``expenses``,
            ``premiums`` and the ``net_outgo``. The interval leaves out the luck of single lives.
        """
        flows = self._book.cash_flows()
        labels = [range(1, len(flows) + 1), outgo_names(self._book.contract)]
        rows = flows.reshape(-1, flows.shape[-1])
        table = pd.DataFrame(
            np.column_stack([rows.mean(axis=1), spread_of(rows)]),
            pd.MultiIndex.from_product(labels, names=["year", "product"]),
            list(_FIGURES),
        ).reset_index()
        described = _described(self._book, discounted=False)
        table.attrs["notes"] = (*described, *self.notes[len(described) :])
        return table

    def stresses(
        self, own: Stress | Sequence[Stress] = (), *, standard: bool = True, level: float = 0.995
    ) -> pd.DataFrame:
        """The change in value under each stress, on paired draws, beside the model's own tail.

        Each stress takes one more pass over the book.

        Parameters
        ----------
        own
            A `Stress` or several, to add to any in the assumptions; by default none.
        standard
            Whether to include the Solvency II shocks for mortality, longevity, disability and
            lapse, as by default.
        level
            Of the model's value at risk; by default 0.995.

        Returns
        -------
        pandas.DataFrame
            For each ``stress``: the ``mean, sd, lower, upper`` of the change, where a rise is a
            loss; the ``adverse`` change, over only the policies whose value rises; the ``shock``
            and its ``source``. The last two rows have the model's value at risk less its mean.
        """
        tails, base = self.summary(level), self._valuation
        shocks, notes = shocks_for(self._book, checked_stresses(own), standard)
        rows: list[dict[str, Any]] = []
        for number, shock in enumerate(shocks, 1):
            title = f"Stress {number} of {len(shocks)}, {shock.stress.name}"
            found = shock.applied(self._book).valued(title)
            change = found.means - self.means
            figures = zip(_FIGURES, (change.mean(), *spread_of(change[None])[0]), strict=True)
            adverse = np.maximum(found.parts[:, 3] - base.parts[:, 3], 0).sum()
            columns = {"adverse": adverse, "shock": shock.in_words, "source": shock.source}
            rows.append({"stress": shock.stress.name, **dict(figures), **columns})
        for tail in tails.to_dict("records")[::-1]:
            rows.append(
                {
                    "stress": f"model, {tail['risk']}",
                    "mean": tail["value_at_risk"] - tail["mean"],
                    "shock": f"the {wording.percent(level)} quantile over the run-off",
                    "source": "the fit",
                }
            )
        table = pd.DataFrame(rows, columns=["stress", *_FIGURES, "adverse", "shock", "source"])
        unstressed = f"Unstressed, the value is {self.means.mean():,.0f}. A rise in it is a loss."
        table.attrs["notes"] = (*tails.attrs["notes"], unstressed, *notes)
        return table

    def __repr__(self) -> str:
        return plain(table := self.summary(), table.attrs["notes"])

    def _repr_html_(self) -> str:
        return marked_up(table := self.summary(), table.attrs["notes"])


def value_portfolio(
    posterior: Posterior,
    dynamics_of: DynamicsOf,
    policies: int | Source,
    contract: Contract,
    given: Mapping[str, Any],
    setting: Setting,
    premium: float | None = None,
    by: Names | None = None,
    people: Profiles | None = None,
) -> Portfolio:
    """Value a portfolio. `Fit.portfolio` explains the arguments."""
    names = _names(by)
    draws = setting.draws or min(draws_for(posterior, setting), _DEFAULT_DRAWS)
    setting = replace(setting, draws=draws)
    read = read_policies(posterior, policies, contract, premium, given, setting, names, people)
    if all(section.paid_up for section in read.sections):
        contract = replace(contract, lapses_as_fitted=False)
    book = Book(posterior, dynamics_of, read, contract, setting)
    found = book.valued("Valuing the book", _grouped(read, names)[1], risk=True)

    profiles = [cohort.profile for cohort in read.cohorts]
    usual = book.contract_of(max(read.sections, key=lambda section: len(section.rows)))
    cautions = found.cautions + (
        left_alive([found.averages[2] / read.lives], setting, posterior.held_clocks(profiles))
        or cut_off(posterior, usual.dynamics(dynamics_of), book.setting_after(0), profiles, usual)
    )
    cautions += [*undeclared_exits(posterior.spec), *contract.cautions, *read.cautions]
    cautions += _in_force_cautions(book)
    if found.gap > _ROUGH:
        cautions.append(
            "The values are not smooth in a continuous covariate, so their interpolation is rough. "
            f"For exact values, round the covariate, or value at most {MOST_EXACT:,} rows at once."
        )
    if not found.simulated.size and abs(found.skewness) > 1:
        cautions.append(
            f"A few claims could dominate the total (skewness {found.skewness:.1f}), so its value at "
            "risk and expected shortfall are rough. The mean and sd do not depend on that."
        )
    for caution in (*posterior.verdict.caveats, *cautions):
        warn(caution)
    notes = [*_described(book), *posterior.caveats, *cautions]
    if any(cohort.pivots for cohort in read.cohorts):
        notes.append(
            "Policies that differ only in continuous covariates are valued by interpolation between "
            f"some of them. In a test within each cohort, it was out by at most {found.gap:.0e} of "
            "a benefit's value."
        )
    if hasattr(contract.interest, "items") and read.history.years.any():
        notes.append("The yield curve's terms count from the valuation, and not from issue.")
    if not found.every_draw:
        how = (
            f"that of {found.simulated.size:,} simulated totals"
            if found.simulated.size
            else "averaged over a few draws for each cohort"
        )
        notes.append(
            f"The variance between lives is {how}, to save time. The values use every draw."
        )
    return Portfolio(
        read.lives,
        found.means,
        np.maximum(found.variances, 0),
        tuple(notes),
        _book=book,
        _valuation=found,
        _by=names,
    )


def has_covariate(policies: int | Source, spec: ModelSpec, name: str) -> bool:
    """Whether the policies are a table, with a column for this covariate."""
    if isinstance(policies, int | float | np.number):
        return False
    return name in read_side_table(policies, spec, (), ignored=None)


def _in_force_cautions(book: Book) -> list[str]:
    history, cautions = book.policies.history, []
    covariates = [name.casefold() for name in book.posterior.spec.covariates]
    if "premium" in covariates and not book.policies.sizes[:, -1].any():
        cautions.append(
            "No premium is charged, and no fitted lapse acts, since 'premium' was read as the model's "
            "covariate. To charge one, give that covariate by a column or by covariates= (--set), "
            "and then give premium= (--premium) or a column 'policy_premium'."
        )
    undated = int((history.in_force & (history.years == 0)).sum())
    if undated and book.contract.assumptions.initial_expense:
        cautions.append(
            f"In {undated:,} of the rows, 'in_state' or 'months_paid' is above 0 and 'policy_year' is "
            "1 or missing. They are taken as in force, with no initial expense, but their lapses and "
            "terms count from today. For a new policy, leave both blank."
        )
    free = book.policies.sizes[:, -1] == 0
    if np.any(book.contract.assumptions.lapse) and free.any() and not free.all():
        cautions.append(
            f"In {free.sum():,} of the rows the premium is 0, and those policies lapse like the rest. "
            "If they are paid up, value them in a book of their own, with no lapses."
        )
    afresh = any(cohort.profile.past is None for cohort in book.policies.cohorts)
    if history.in_force.any() and book.posterior.spec.has_person_effect and afresh:
        cautions.append(
            "The person effect is taken afresh at the valuation, so the values of policies in force "
            "leave out the selection since issue, and differ from their reserves."
        )
    return cautions


def _described(book: Book, discounted: bool = True) -> tuple[str, ...]:
    policies, space = book.policies, book.contract.space
    profiles = [profile for one in policies.cohorts for profile in one.profiles]
    states = [space.states[one] for one in np.unique(policies.states) if one != UNKNOWN]
    if states:
        states += [one.mix for one in profiles if one.mix]
    start = wording.start_of(profiles, space, states)
    premiums = wording.premiums(policies.sizes[:, -1])
    first, *rest = wording.valued(book.contract, start, book.setting_after(0), premiums, discounted)
    if (policies.sizes[:, :-1] != 1).any():
        first += " The table gives policies their own benefits."
    if any(one.product.parts != book.contract.product.parts for one in policies.sections):
        first += " Some have their own terms."
    return (first, *rest)


def _names(by: Names | None) -> tuple[str, ...]:
    return () if by is None else (by,) if isinstance(by, str) else tuple(by)


def _grouped(policies: Policies, names: Sequence[str]) -> tuple[pd.DataFrame, np.ndarray | None]:
    """The labels of the groups, and each row's group; or None, where each row stands alone."""
    table = policies.table
    if not names:
        ids = policies.columns([name for name in table if str(name).casefold() == "id"])
        return ids.rename_axis("row").reset_index(), None
    columns = policies.columns(names)
    grouping = columns.groupby(list(columns), dropna=False, observed=True)
    if grouping.ngroups == len(table):
        return columns.reset_index(drop=True), None
    if grouping.ngroups > _MOST_GROUPS:
        raise InputError(
            f"That makes {grouping.ngroups:,} groups, past the limit of {_MOST_GROUPS:,}. Ask for "
            "each policy's value, and add up the means."
        )
    group = grouping.ngroup().to_numpy()
    return columns.iloc[np.unique(group, return_index=True)[1]].reset_index(drop=True), group
