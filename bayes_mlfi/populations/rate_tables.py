"""A user's own table of one transition's rates, by age and perhaps by sex and year."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, listing
from bayes_mlfi.tables.sheet import Source, label
from bayes_mlfi.tables.side_tables import read_side_table, rows_with, unused

_COLUMNS = ("age", "rate", "qx", "year", "sex")
_SEXES = dict.fromkeys(("f", "female", "females", "woman", "women", "w"), "female")
_SEXES |= dict.fromkeys(("m", "male", "males", "man", "men"), "male")
_TRUTHS = {"true": "1", "false": "0"}


class RateTable:
    """Yearly rates by ``age``, from a column ``rate``, or from one-year probabilities in ``qx``.

    Any ``year``, ``sex`` or covariate of the model among its columns divides it further.
    """

    def __init__(self, source: Source) -> None:
        sheet = read_side_table(source, None, _COLUMNS, synonyms={"sex": ["gender"]})
        self.source = sheet.source
        if "age" not in sheet or ("rate" in sheet) == ("qx" in sheet):
            raise InputError(
                f"{self.source} should have the column 'age', and either 'rate' (events per "
                "person-year) or 'qx' (the chance within a year), with a row for each age and any "
                f"'sex' and 'year'. Its columns are {listing(sheet.headers, most=15)}."
            )
        if "qx" in sheet:
            chances = sheet.amounts("qx")
            sheet.refuse(chances > 1, "'qx' is a probability, so it cannot be above 1.")
            with np.errstate(divide="ignore"):
                self._rates = -np.log1p(-chances)
        else:
            self._rates = sheet.amounts("rate")
        self._sheet, self._ages = sheet, sheet.ages()
        sheet.refuse(self._ages % 1 != 0, "'age' should be the age last birthday, a whole number.")
        self.years = sheet.numbers("year") if "year" in sheet else None
        if self.years is not None:
            sheet.refuse(self.years % 1 != 0, "'year' should be a whole calendar year.")
        self._grids: dict[tuple[tuple[str, str], ...], pd.Series] = {}

    def at(self, ages: np.ndarray, years: np.ndarray, person: Mapping[str, Any]) -> np.ndarray:
        """The rates at these ages and years, for a `person`. The table's last year is held."""
        kind = self._kind(person)
        if kind not in self._grids:
            self._grids[kind] = self._grid(kind)
        years = np.zeros_like(ages) if self.years is None else np.minimum(years, self.years.max())
        rates = self._grids[kind].reindex(_place(ages, years)).to_numpy()
        lacking = np.isnan(rates)
        if lacking.any():
            who = "".join(f" for {name} = {value}" for name, value in kind)
            when = "" if self.years is None else f" in {_ranges(years[lacking])}"
            raise InputError(
                f"{self.source} has no rate{who} at ages {_ranges(ages[lacking])}{when}, which the "
                "projection passes through. Add them, or change the start or max_age (--max-age)."
            )
        return rates

    def unused(self, person: Mapping[str, Any]) -> list[str]:
        """A warning of any columns that say nothing of this `person`, and so divide nothing."""
        dividing = [name for name, _ in self._kind(person)]
        return unused(self._sheet, list(dict.fromkeys([*_COLUMNS, *dividing])))

    def _kind(self, person: Mapping[str, Any]) -> tuple[tuple[str, str], ...]:
        """The person's value in each column that divides the table."""
        values = {name.casefold(): _spelled(value) for name, value in person.items()}
        sex = _sex_of(values)
        if sex is not None:
            coded = {"female": str(int(sex == "female")), "male": str(int(sex == "male"))}
            values = {"sex": sex} | coded | values
        if "sex" in self._sheet and "sex" not in values and self._sheet.frame["sex"].nunique() > 1:
            raise InputError(
                f"{self.source} has rates by sex, and the model has no covariate `female`, `male` "
                "or `sex` to choose between them. Give the rows of one sex."
            )
        return tuple((name, value) for name, value in values.items() if name in self._sheet)

    def _grid(self, kind: tuple[tuple[str, str], ...]) -> pd.Series:
        chosen = np.ones(len(self._sheet), dtype=bool)
        for name, value in kind:
            column = self._sheet.present(name).astype(object).map(_spelled)
            if not (rows := rows_with(column, value)).any():
                raise InputError(
                    f"{self.source} has no rows with {name} = {value}. That column holds "
                    f"{listing(pd.unique(column))}."
                )
            chosen &= rows
        places = pd.Index(_place(self._ages, 0 if self.years is None else self.years)[chosen])
        self._sheet.refuse(
            self._sheet.flags(np.flatnonzero(chosen)[places.duplicated()]),
            "an earlier row has the rate for the same age. Keep one for each age, sex and year.",
        )
        return pd.Series(self._rates[chosen], places)

    def __repr__(self) -> str:
        return f"<rates from {self.source}>"


def _place(ages: np.ndarray, years: np.ndarray | int) -> np.ndarray:
    return (1000 * years + ages).astype(np.int64)


def _spelled(value: Any) -> str:
    text = label(value).strip().casefold()
    return _SEXES.get(text, _TRUTHS.get(text, text))


def _sex_of(person: Mapping[str, str]) -> str | None:
    for sex, other in (("female", "male"), ("male", "female")):
        if person.get(sex) in ("0", "1"):
            return sex if person[sex] == "1" else other
    named = (person.get(name) for name in ("sex", "gender"))
    return next((one for one in named if one in ("female", "male")), None)


def _ranges(numbers: np.ndarray) -> str:
    """Whole numbers as text, with runs joined, as in ``60, 96 to 99``."""
    numbers = np.unique(numbers).astype(int)
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return listing(f"{run[0]} to {run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)
