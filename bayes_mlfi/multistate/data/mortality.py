"""The test that the mortality is human: the deaths, as a multiple of those that a reference expects.

Patients may die far faster than the reference, and nobody dies far slower. So a low multiple is a
sign of a wrong unit, of exposure that is counted twice, or of deaths that are not on file. The
reference is the model's ``[standard]`` if that covers every death, and otherwise a built-in law.
At the same age, men die faster than women and the disabled than the rest, so the reverse is a sign too.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from bayes_mlfi.errors import listing
from bayes_mlfi.multistate.data.ages import GOMPERTZ
from bayes_mlfi.multistate.data.doubts import Cure, Doubt
from bayes_mlfi.multistate.data.reduction import Reduction
from bayes_mlfi.multistate.data.reporting_gaps import DECISIVE, evidence
from bayes_mlfi.multistate.data.row_kinds import mask_of
from bayes_mlfi.multistate.predictor.design_matrix import variables_of
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.multistate.standard.term import rates_at
from bayes_mlfi.tables.sheet import same_code

_PLATEAU, _INFANT = 0.7, 0.003  # yearly rates of death, at the oldest ages and in the first year
_LEAST = 0.2  # of the reference. Insured women who do not smoke come near it
_SELECT = 0.6  # of the reference, under which few populations lie
_WOMEN_AT_MOST = 1.1  # times men's mortality, as in some groups of patients
_FASTEST = 5.0  # deaths a person-year, which only intensive care sees
_YOUNG, _OLD_BEFORE_THEIR_TIME = 40, 30  # an age, and a multiple of the reference below it
_WOMEN, _MEN = ("f", "female", "woman", "women"), ("m", "male", "man", "men")
_SILENCE = "If the mortality is right, set check_mortality = false in the model's [data] table."


def reference_rates(ages: np.ndarray) -> np.ndarray:
    """Broadly a rich country's death rates for both sexes, at these ages last birthday."""
    rate, slope = GOMPERTZ
    return np.minimum(rate * np.exp(slope * (ages + 0.5 - 85)), _PLATEAU) + _INFANT * (ages < 1)


@dataclass(frozen=True)
class Mortality:
    """The data's deaths and person-years, and the deaths that a reference expects of them."""

    deaths: float
    years: float
    expected: float = np.nan
    reference: str = ""  # in words
    by_age: pd.DataFrame | None = None  # ``events`` and ``exposure``, under the built-in reference
    reversals: tuple[str, ...] = ()  # a warning for each group that dies faster than it should

    @classmethod
    def of(cls, read: Reduction, spec: Spec) -> "Mortality | None":
        """The mortality in some data, or None if the model has no death."""
        if not spec.deaths:
            return None
        cells, dead = read.cells, spec.members(spec.deaths)
        fatal = dead[spec.ends[1]]
        # A state's person-years are on each of its exits. Take a fatal one's, where it has one.
        exits = cells.groupby("transition")["exposure"].sum().to_frame()
        exits = exits.assign(fatal=fatal[exits.index], state=spec.ends[0][exits.index])
        counted = exits.sort_values(["fatal", "exposure"]).drop_duplicates("state", keep="last")
        totals = pd.DataFrame(
            {
                "events": cells["events"] * fatal[cells["transition"]],
                "exposure": cells["exposure"] * cells["transition"].isin(counted.index),
            }
        )
        deaths, years = totals.sum()
        if (seen := read.visits) is not None and spec.scheme.sums_over_paths:
            died = seen.opens[seen.at_ends(seen.states)[1] & ~mask_of(dead) == 0]
            deaths = len(died) if seen.weight is None else seen.weight[died].sum()
        reversals = tuple(_reversals(cells, totals, spec)) if "age" in cells else ()
        moves = np.unique(cells["transition"][fatal[cells["transition"]]])
        if len(moves) and all(spec.transitions[at] in spec.standard for at in moves):
            parts = ((at, cells[cells["transition"] == at]) for at in moves)
            due = (rates_at(spec, at, variables_of(spec, c)) @ c["exposure"] for at, c in parts)
            return cls(deaths, years, sum(due), "the model's standard", None, reversals)
        if "age" not in cells:
            return cls(deaths, years)
        by_age = totals.groupby(cells["age"]).sum()
        expected = by_age["exposure"] @ reference_rates(by_age.index.to_numpy())
        return cls(deaths, years, expected, "a broad reference at these ages", by_age, reversals)

    @property
    def multiple(self) -> float:
        """The deaths over those that the reference expects."""
        return self.deaths / self.expected

    @property
    def is_select(self) -> bool:
        """Whether the deaths are surely fewer than a general population's, and yet possible."""
        most = _SELECT * self.expected
        return bool(_LEAST < self.multiple < _SELECT and evidence(self.deaths, most) > DECISIVE / 4)

    @property
    def description(self) -> str:
        """A line for the account."""
        if not self.expected > 0:
            return f"{self.deaths / self.years:.3g} a year, with no ages to compare it by"
        return (
            f"{_multiple(self.multiple)} times that of {self.reference} "
            f"({self.deaths:,.0f} deaths against {self.expected:,.1f})"
        )

    def warnings(self, spec: Spec, layout: str) -> list[str]:
        """A warning if no people die as these do, with its likeliest causes first."""
        if spec.data.check_mortality is False or not self.deaths:
            return []
        ratio, floor = self.multiple, _LEAST * self.expected
        stated = f"Mortality is {_multiple(ratio)} times that of {self.reference}"
        if self.deaths < floor and evidence(self.deaths, floor) > DECISIVE / 4:
            return [_too_low(stated, ratio, spec, layout)]
        if layout == "counts" and self.deaths > _FASTEST * self.years:
            return [
                f"There are {self.deaths / self.years:,.0f} deaths for each person-year. The exposure "
                f"may be in thousands, or the events may be rates. Give both as they are. {_SILENCE}"
            ]
        if ratio > _OLD_BEFORE_THEIR_TIME and spec.data.age_centre is None and self._ages_early():
            shift = np.log(ratio) / GOMPERTZ[1]
            return [
                f"{stated}, and rises with age as that of people about {shift:.0f} years older does. "
                "If the ages are centred, give the age that 0 stands for as `age_centre` in the "
                f"model's [data] table, or every result by age will be wrong. {_SILENCE}"
            ]
        return list(self.reversals)

    def _ages_early(self) -> bool:
        """Whether the people are young, and yet their deaths come later than their exposure does."""
        if self.by_age is None:
            return False
        age, (events, years) = self.by_age.index, self.by_age[["events", "exposure"]].to_numpy().T
        mean = np.average(age, weights=years)
        spread = np.sqrt(np.average((age - mean) ** 2, weights=years))
        return mean < _YOUNG and events @ (age - mean) > 2 * spread * np.sqrt(events.sum())


def _reversals(cells: pd.DataFrame, totals: pd.DataFrame, spec: Spec) -> Iterator[str]:
    """Warnings that women die faster than men, or the rest than the disabled.

    The ratio is Mantel and Haenszel's, over bands of five years of age.
    """
    disabled = spec.members(spec.groups.get("disabled", ()))[spec.ends[0][cells["transition"]]]
    cause = "the states' codes may be swapped, or a state may have been given others' exposure"
    pairs = [(~disabled, disabled, "Those who are not disabled", "the disabled", 1.0, Doubt(cause))]
    for name in spec.covariates:
        if sexes := _women_and_men(cells[name]):
            cause = f"{name!r} may be coded the other way round"
            cure = Cure(f"With {name!r} recoded", table=partial(_swapped, cells[name], *sexes))
            pairs.append((*sexes, "Women", "men", _WOMEN_AT_MOST, Doubt(cause, cure)))
    for hardy, frail, these, those, most, why in pairs:
        one, other = (
            totals.mul(rows, axis=0).groupby(cells["age"] // 5).sum() for rows in (hardy, frail)
        )
        share = one["exposure"] / (one["exposure"] + other["exposure"])
        above, below = (one["events"] * (1 - share)).sum(), (other["events"] * share).sum()
        variance = (share * (1 - share) * (one["events"] + other["events"])).sum()
        if below > 0 and above - most * below > np.sqrt(DECISIVE * most * variance):
            yield Doubt(
                f"{these} die {above / below:.2g} times as fast as {those} of the same age, which is "
                f"seldom so: {why}. {_SILENCE}",
                *why.cures,
            )


def _swapped(
    sex: pd.Series, women: np.ndarray, men: np.ndarray, rows: pd.DataFrame
) -> pd.DataFrame:
    """The `rows`, with the values that women and men have in the column `sex` exchanged."""
    column, hers, his = rows[sex.name], sex[women], sex[men]
    swapped = column.mask(column.isin(hers), his.iloc[0]).mask(column.isin(his), hers.iloc[0])
    return rows.assign(**{str(sex.name): swapped})


def _women_and_men(column: pd.Series) -> tuple[np.ndarray, np.ndarray] | None:
    """The rows of each sex, if the column's name or its levels say which is which."""
    name = str(column.name).casefold()
    if name in ("sex", "gender") and column.dtype.kind == "O":
        return same_code(column, _WOMEN), same_code(column, _MEN)
    yes, no = (column == 1).to_numpy(), (column == 0).to_numpy()
    return (yes, no) if name in _WOMEN[1:] else (no, yes) if name in _MEN[1:] else None


def _too_low(stated: str, ratio: float, spec: Spec, layout: str) -> str:
    """The warning of too few deaths, with their causes."""
    causes, cure = [f"{stated}, which no population comes near."], None
    if spec.data.unit is None:
        # A history in days is refused for its length, and one in months also makes people too old.
        unit = "days" if ratio < 0.015 and layout == "counts" else "months"
        cure = Cure.of_keys("data", unit=unit)
        causes.append(
            f'Time may be in {unit}: if so, set unit = "{unit}" in the model\'s [data] table.'
        )
    causes.append("Deaths may be missing or read as censoring, or exposure counted more than once.")
    causes.append(f"If {listing(spec.deaths)} is not death from all causes, this does not apply.")
    return Doubt(" ".join([*causes, _SILENCE]), cure)


def _multiple(ratio: float) -> str:
    return f"{ratio:,.0f}" if ratio >= 10 else f"{ratio:.2f}" if ratio >= 0.1 else f"{ratio:.2g}"
