"""A user's table under our column names, giving checked values or an error that names the rows."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, listing, naming, nearest
from bayes_mlfi.spec.states import StateSpace

OLDEST = 150
_PER_YEAR = {None: 1.0, "years": 1.0, "months": 12.0, "weeks": 365.25 / 7, "days": 365.25}


@dataclass(frozen=True)
class Sheet:
    """`frame` is indexed by the row numbers that the user sees in `source`."""

    frame: pd.DataFrame
    source: str
    headers: tuple[str, ...]

    @classmethod
    def of(cls, table: pd.DataFrame, wanted: Iterable[str], renames: Mapping[str, str]) -> "Sheet":
        """Pick out the `wanted` columns, in any letter case; `renames` maps ours to theirs."""
        source = table.attrs.get("source", "the DataFrame")
        headers = tuple(str(name) for name in table.columns)
        found = {}
        for ours in wanted:
            theirs = renames.get(ours, ours)
            matches = [i for i, name in enumerate(headers) if name == theirs] or [
                i for i, name in enumerate(headers) if name.casefold() == theirs.casefold()
            ]
            if len(matches) > 1:
                raise InputError(f"{source} has {len(matches)} columns named {theirs!r}. Keep one.")
            if matches:
                found[ours] = table.iloc[:, matches[0]].array
            elif ours in renames:
                raise InputError(
                    f"{source} has no column {theirs!r}, which the model's [columns] gives for "
                    f"{ours!r}. {nearest(theirs, headers)}"
                )
        if not len(table):
            raise InputError(f"{source} has no rows of data.")
        return cls(pd.DataFrame(found, index=table.index, copy=False), source, headers)

    def __contains__(self, name: str) -> bool:
        return name in self.frame.columns

    def __len__(self) -> int:
        return len(self.frame)

    def require(self, names: Iterable[str], why: str) -> None:
        """Stop if a column is absent."""
        if missing := [name for name in names if name not in self]:
            raise InputError(
                f"{self.source} has no {naming('column', 'columns', map(repr, missing))}, which "
                f"{why}. Its columns are {listing(self.headers, most=15)}. If one has another name "
                f'there, give it under the model\'s [columns], as in {missing[0]} = "their name".'
            )

    def refuse(self, bad: np.ndarray | pd.Series, problem: str) -> None:
        """Stop if any row is `bad`, naming those rows and their people."""
        bad = np.asarray(bad)
        if not bad.any():
            return
        place = naming("row", "rows", self.frame.index[bad])
        if "id" in self and (people := self.frame["id"][bad].dropna().unique()).size:
            place += f" ({naming('person', 'people', people)})"
        raise InputError(f"{self.source}, {place}: {problem}")

    def present(self, name: str, needed: np.ndarray | bool = True) -> pd.Series:
        """A column that has a value in each `needed` row."""
        column = self.frame[name]
        self.refuse(
            column.isna().to_numpy() & needed,
            f"{name!r} has no value. Fill it in, or remove the row.",
        )
        return column

    def numbers(self, name: str, needed: np.ndarray | bool = True) -> np.ndarray:
        """A column of finite numbers, NaN where it is empty and not `needed`."""
        column = self.present(name, needed)
        if column.dtype.kind in "mM":
            raise InputError(f"{self.source}: {name!r} holds dates, and should hold numbers.")
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(object)
        values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        bad = ~np.isfinite(values) & column.notna().to_numpy()
        if bad.any():
            first = str(column[bad].iloc[0])
            self.refuse(bad, f"{name!r} should be a finite number, and is {first!r}. Correct it.")
        return values

    def amounts(self, name: str, needed: np.ndarray | bool = True) -> np.ndarray:
        """A column of numbers that cannot be negative."""
        values = self.numbers(name, needed)
        self.refuse(values < 0, f"{name!r} is negative. Correct it, or remove the row.")
        return values

    def ages(self, needed: np.ndarray | bool = True) -> np.ndarray:
        """The ``age`` column, in years."""
        ages = self.amounts("age", needed)
        self.refuse(ages > OLDEST, f"'age' is over {OLDEST}. Give ages in years.")
        return ages

    def years(self, name: str, unit: str | None) -> np.ndarray:
        """A column of times or dates, in years."""
        column = self.present(name)
        if column.dtype.kind != "M":
            return self.numbers(name) / _PER_YEAR[unit]
        moments = column.dt.tz_localize(None).to_numpy("datetime64[s]")
        year = moments.astype("datetime64[Y]")
        start, end = year.astype(moments.dtype), (year + 1).astype(moments.dtype)
        return 1970 + year.astype(int) + (moments - start) / (end - start)

    def state_sets(self, name: str, space: StateSpace, needed: bool = True) -> np.ndarray:
        """A column of states as bit masks: ``A|B`` sets two bits, and an empty cell none."""
        codes, labels = pd.factorize(self.present(name, needed))
        bits = {state.casefold(): 1 << i for i, state in enumerate(space.states)}
        masks = np.zeros(len(labels) + 1, dtype=np.int64)  # the last is for code -1
        for code, label in enumerate(labels):
            for part in _label(label).split("|"):
                bit = bits.get(part.strip().casefold(), 0)
                if not bit:
                    self.refuse(
                        codes == code,
                        f"{name!r} is {part.strip()!r}, which is not a state of the model. "
                        f"{nearest(part, space.states)} Correct it, or add it to the model.",
                    )
                masks[code] |= bit
        return masks[codes]

    def states(self, name: str, space: StateSpace, needed: bool = True) -> np.ndarray:
        """A column of single states by position, -1 where it is empty and not `needed`."""
        masks = self.state_sets(name, space, needed)
        self.refuse(is_open(masks), f"{name!r} is a set of states, and must be a single one.")
        return first_state(masks)

    def covariates(self, names: Iterable[str], needed: np.ndarray | bool = True) -> pd.DataFrame:
        """Numbers as floats, and anything else as categories, indexed from zero."""
        self.require(names, "the model's formula uses")
        columns = {name: self._covariate(name, needed) for name in names}
        return pd.DataFrame(columns, index=pd.RangeIndex(len(self)))

    def _covariate(self, name: str, needed: np.ndarray | bool) -> np.ndarray | pd.Categorical:
        column = self.present(name, needed)
        if isinstance(column.dtype, pd.CategoricalDtype):
            return column.array.remove_unused_categories().rename_categories(_label)
        if column.dtype.kind in "biufmM":
            return self.numbers(name, needed)
        counts = column.value_counts()
        numeric = pd.to_numeric(counts.index.to_series(), errors="coerce").notna().to_numpy()
        if counts[numeric].sum() > 0.9 * counts.sum():  # numbers with a stray word among them
            return self.numbers(name, needed)
        return pd.Categorical(column.astype("str"))


def is_open(masks: np.ndarray) -> np.ndarray:
    """Whether each mask holds more than one state."""
    return np.bitwise_count(masks) > 1


def first_state(masks: np.ndarray) -> np.ndarray:
    """The position of each mask's lowest state, or -1 if it has none."""
    return np.where(masks > 0, np.bitwise_count((masks & -masks) - 1).astype(np.int8), np.int8(-1))


def set_name(mask: int, space: StateSpace) -> str:
    """A mask as ``A|B``."""
    return "|".join(state for i, state in enumerate(space.states) if mask >> i & 1)


def _label(value: object) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)
