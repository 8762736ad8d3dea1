"""A user's table under our column names, giving checked values or an error that names the rows."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, listing, naming, nearest
from bayes_mlfi.outputs import PathLike
from bayes_mlfi.spec.names import FLAGS, check_states, key_of
from bayes_mlfi.spec.states import StateSpace
from bayes_mlfi.tables.missing import ERRORS, no_answers
from bayes_mlfi.tables.rows import ranked

type Source = PathLike | pd.DataFrame

OLDEST = 150
PER_YEAR = {"years": 1.0, "months": 12.0, "weeks": 365.25 / 7, "days": 365.25}
PART_SIZE = 2**32  # a partition's rows are numbered from a multiple of this
_SHORTENED = r"\d\.\d+E\+(?:1[1-9]|[2-9]\d)"  # what Excel leaves of an id of twelve digits or more
_NAMED = 8  # rows and people in one message


@dataclass(frozen=True)
class Sheet:
    """A user's table under the package's column names.

    `frame` is indexed by the row numbers that the user sees in `source`.
    """

    frame: pd.DataFrame
    source: str
    headers: tuple[str, ...]
    labels: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)  # of each column's codes
    codes: Mapping[str, str] = field(default_factory=dict)  # the user's name for a state, and ours
    facts: Mapping[str, str] = field(default_factory=dict)  # for the data summary
    cures: Mapping[str, str] = field(default_factory=dict)  # what to advise for a blank, by column
    doubts: tuple[str, ...] = ()  # warnings about how the file was read
    name_row: Callable[[Any], str] = str
    whole: pd.DataFrame | None = None  # the table as read, unused columns included
    found: Mapping[str, str] = field(default_factory=dict)  # in a side table, each name's header

    @classmethod
    def of(cls, table: pd.DataFrame, wanted: Iterable[str], renames: Mapping[str, str]) -> "Sheet":
        """The `wanted` columns of a table, in any letter case. `renames` gives their headers."""
        source = table.attrs.get("source", "the DataFrame")
        headers = tuple(str(name) for name in table.columns)
        found, labels = {}, {}
        for column in wanted:
            header = renames.get(column, column)
            matches = [i for i, name in enumerate(headers) if name == header] or [
                i for i, name in enumerate(headers) if name.casefold() == header.casefold()
            ]
            if len(matches) > 1:
                raise InputError(f"{source} has {len(matches)} columns named {header!r}. Keep one.")
            if matches:
                found[column] = table.iloc[:, matches[0]].array
                labels[column] = table.attrs.get("value_labels", {}).get(headers[matches[0]], {})
            elif column in renames:
                raise InputError(
                    f"{source} has no column {header!r}, which the model gives for "
                    f"{column!r}. {nearest(header, headers)}"
                )
        if not len(table):
            raise InputError(f"{source} has no rows of data.")
        frame = pd.DataFrame(found, index=table.index, copy=False)
        return cls(
            frame, source, headers, labels, whole=table, doubts=table.attrs.get("doubts", ())
        )

    def __contains__(self, name: str) -> bool:
        return name in self.frame.columns

    def __len__(self) -> int:
        return len(self.frame)

    def take(self, chosen: np.ndarray) -> "Sheet":
        """The sheet with only the `chosen` rows."""
        return replace(self, frame=self.frame[chosen], whole=None)

    def assign(self, **columns: Any) -> "Sheet":
        """The sheet with these columns added or replaced. Their rows are matched by position."""
        arrays = {name: getattr(values, "array", values) for name, values in columns.items()}
        return replace(self, frame=self.frame.assign(**arrays))

    def require(self, names: Iterable[str], why: str, advice: str = "") -> None:
        """Stop if a column is absent."""
        if missing := [name for name in names if name not in self]:
            raise InputError(
                f"{self.source} has no {naming('column', 'columns', map(repr, missing))}, which "
                f"{why}. Its columns are {listing(self.headers, most=15)}. If one has another name "
                f'there, give it under the model\'s [columns], as in {missing[0]} = "their name". '
                f"{advice}".rstrip()
            )

    def refuse(self, bad: np.ndarray | pd.Series, problem: str) -> None:
        """Stop if any row is `bad`, naming those rows and their people."""
        bad = np.asarray(bad)
        if bad.any():
            raise InputError(f"{self.source}, {self.place(np.flatnonzero(bad))}: {problem}")

    def place(self, positions: np.ndarray) -> str:
        """These rows and their people, in words."""
        rows = self.frame.index[positions].unique()
        place = naming("row", "rows", map(self.name_row, rows[:_NAMED]))
        if len(rows) > _NAMED:
            place += f" and {len(rows) - _NAMED:,} more"
        if "id" in self and (people := self.frame["id"].iloc[positions].dropna().unique()).size:
            shown = [*map(label, people[:_NAMED]), *people[_NAMED:]]
            place += f" ({naming('person', 'people', shown)})"
        return place

    def flags(self, positions: np.ndarray) -> np.ndarray:
        """A mask (row,) that is true at these positions."""
        flags = np.zeros(len(self), dtype=bool)
        flags[positions] = True
        return flags

    def people(self) -> tuple[np.ndarray, pd.Index]:
        """Each row's position among the sorted ids, and those ids."""
        column = self.present("id")
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(column.cat.categories.dtype)
        cure = "so different people may share it. Export the ids again, as text."
        if column.dtype.kind == "f":
            exact = 2.0 ** (np.finfo(column.dtype).nmant + 1)
            self.refuse(column.abs() > exact, f"'id' is too long to be held exactly, {cure}")
        if column.dtype.kind in "iuf" and column.is_monotonic_increasing:  # no need to hash
            values = column.to_numpy()
            new = np.r_[True, values[1:] != values[:-1]]
            return np.cumsum(new) - 1, pd.Index(values[new])
        if column.dtype == np.int64 and column.min() >= 0:
            lowest = column.min()
            person, ids = ranked(column.to_numpy() - lowest)
            return person, pd.Index(ids + lowest)
        person, ids = pd.factorize(column, sort=True)
        if ids.dtype.kind == "O":
            shortened = np.asarray(ids.astype("str").str.fullmatch(_SHORTENED))
            self.refuse(shortened[person], f"'id' was shortened by a spreadsheet, {cure}")
        return person, pd.Index(ids)

    def present(self, name: str, needed: np.ndarray | bool = True) -> pd.Series:
        """A column that has a value in each `needed` row."""
        column = self.frame[name]
        self.refuse(column.isna().to_numpy() & needed, f"{name!r} has no value. {self._cure(name)}")
        return column

    def _cure(self, name: str) -> str:
        return self.cures.get(name, "Fill it in.")

    def no_answers(self, name: str) -> dict[float, str]:
        """The codes in a column of numbers whose labels say that there was no answer."""
        if not self.labels.get(name) or self.frame[name].dtype.kind not in "iuf":
            return {}
        return no_answers(self.frame[name].to_numpy(dtype=float), self.labels[name])

    def numbers(self, name: str, needed: np.ndarray | bool = True) -> np.ndarray:
        """A column of finite numbers, NaN where it is empty and not `needed`."""
        column = self.present(name, needed)
        for code, text in self.no_answers(name).items():
            self.refuse(
                (column == code).to_numpy() & needed,
                f"{name!r} is {label(code)}, labelled {text!r}, so it has no value. {self._cure(name)}",
            )
            column = column.mask(column == code)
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
        self.refuse(values < 0, f"{name!r} is negative. Correct it.")
        return values

    def ages(self, needed: np.ndarray | bool = True) -> np.ndarray:
        """The ``age`` column, in years."""
        ages = self.amounts("age", needed)
        self.refuse(ages > OLDEST, f"'age' is over {OLDEST}. Give ages in years.")
        return ages

    def years(self, name: str, unit: str | None) -> np.ndarray:
        """A column of times or dates, in years."""
        column = self.present(name)
        if column.dtype.kind == "m":
            return (column / pd.Timedelta(days=PER_YEAR["days"])).to_numpy(dtype=float)
        if column.dtype.kind != "M":
            times = self.numbers(name)
            if not ((times > 1800_00_00) & (times < 2200_00_00)).all() or (times % 1).any():
                return times / PER_YEAR[unit or "years"]
            digits = pd.Series(times.astype(np.int64)).astype("str")
            column = pd.to_datetime(digits, format="%Y%m%d", errors="coerce")
            self.refuse(column.isna(), f"{name!r} is not a date like 20050403, as the others are.")
        moments = column.dt.tz_localize(None).to_numpy("datetime64[s]")
        year = moments.astype("datetime64[Y]")
        start, end = (
            year.astype(moments.dtype),
            (year + np.timedelta64(1, "Y")).astype(moments.dtype),
        )
        return 1970 + year.astype(int) + (moments - start) / (end - start)

    def state_sets(
        self, name: str, space: StateSpace, needed: bool = True, blanks: Collection[str] = ()
    ) -> np.ndarray:
        """A column of states as bit masks: ``A|B`` sets two bits, and an empty cell none.

        Any of the words in `blanks` that is not a state is taken as an empty cell.
        """
        codes, found = pd.factorize(self.present(name, needed))
        bits = dict.fromkeys(blanks, 0) | self._spellings(name, space)
        masks = np.zeros(len(found) + 1, dtype=np.int64)  # the last is for code -1
        for code, cell in enumerate(found):
            for part in label(cell).split("|"):
                if key_of(part) not in bits:
                    self.refuse(
                        codes == code,
                        f"{name!r} is {part.strip()!r}, which is not a state of the model. "
                        f"{nearest(part, space.states)} Correct it, add it to the model, or say "
                        "under the model's [data.codes] which state it stands for, or which set of "
                        f"them, such as {'|'.join(space.living[:2])!r}.",
                    )
                masks[code] |= bits[key_of(part)]
        return masks[codes]

    def _spellings(self, name: str, space: StateSpace) -> dict[str, int]:
        """Each state's bit, by its name, by the user's code for it, and by a file's value label."""
        check_states(space.states)
        bits = {key_of(state): 1 << i for i, state in enumerate(space.states)}
        for state in (part for states in self.codes.values() for part in states.split("|")):
            if key_of(state) not in bits:
                hint = nearest(state, space.states)
                raise InputError(f"The model's [data.codes] gives {state!r}, not a state. {hint}")
        bits |= {
            key_of(code): sum({bits[key_of(state)] for state in states.split("|")})
            for code, states in self.codes.items()
        }
        # A column of TRUE and FALSE alone was read as 1 and 0.
        bits = {code: bits[word] for word, code in FLAGS.items() if word in bits} | bits
        for code, text in self.labels.get(name, {}).items():
            code, text = key_of(label(code)), key_of(text)
            if text in bits or code in bits:
                bits = dict.fromkeys((code, text), bits.get(text) or bits[code]) | bits
        return bits

    def states(
        self, name: str, space: StateSpace, needed: bool = True, blanks: Collection[str] = ()
    ) -> np.ndarray:
        """A column of single states by position, -1 where it is empty and not `needed`."""
        masks = self.state_sets(name, space, needed, blanks)
        self.refuse(is_open(masks), f"{name!r} is a set of states, and must be a single one.")
        return first_state(masks)

    def check_allowed(self, source: np.ndarray, target: np.ndarray, space: StateSpace) -> None:
        """Stop if a row moves in a way that the model forbids. A `target` of -1 is no move."""
        bad = (target >= 0) & (space.moves[source, target] < 0)
        if bad.any():
            i, j = source[bad][0], target[bad][0]
            self.refuse(
                (source == i) & (target == j),
                f"the model forbids {space.states[i]} -> {space.states[j]}. Add it to the model's "
                "transitions, or correct the data.",
            )

    def covariates(
        self, names: Iterable[str], needed: np.ndarray | bool = True, codes: Collection[str] = ()
    ) -> pd.DataFrame:
        """Numbers as floats, and anything else as categories, indexed from zero.

        In a column of `codes`, a word among numbers is one more code.
        """
        self.require(names, "the model's formula uses")
        columns = {name: self._covariate(name, needed, name in codes) for name in names}
        return pd.DataFrame(columns, index=pd.RangeIndex(len(self)))

    def _covariate(
        self, name: str, needed: np.ndarray | bool, is_code: bool
    ) -> np.ndarray | pd.Categorical:
        column = self.present(name, needed)
        if column.dtype.kind in "biufmM":
            return self.numbers(name, needed)
        counts = column.value_counts()
        for error in counts.index[counts > 0].intersection(ERRORS):
            wrong = (column == error).to_numpy() & needed
            self.refuse(wrong, f"{name!r} holds the error {error}. Correct the formula.")
        if isinstance(column.dtype, pd.CategoricalDtype):
            return column.array.remove_unused_categories().rename_categories(label)
        numeric = pd.to_numeric(counts.index.to_series(), errors="coerce").notna().to_numpy()
        if not is_code and counts[numeric].sum() > 0.9 * counts.sum():  # a stray word
            return self.numbers(name, needed)
        return pd.Categorical(column.astype("str"))


def check_renames(renames: Iterable[str], used: Collection[str]) -> None:
    """Refuse a ``[columns]`` table that renames a column which the model does not use."""
    for column in renames:
        if column not in used:
            raise InputError(
                f"The model's [columns] renames {column!r}, which it does not use. Write our name "
                f"first, then theirs. {nearest(column, used)}"
            )


def is_open(masks: np.ndarray) -> np.ndarray:
    """Whether each mask holds more than one state."""
    return np.bitwise_count(masks) > 1


def first_state(masks: np.ndarray) -> np.ndarray:
    """The position of each mask's lowest state, or -1 if it has none."""
    up_to_lowest = masks - 1
    up_to_lowest ^= masks
    return np.bitwise_count(up_to_lowest).astype(np.int8) * (masks > 0) - np.int8(1)


def set_name(mask: int, space: StateSpace) -> str:
    """A mask as ``A|B``."""
    return "|".join(state for i, state in enumerate(space.states) if mask >> i & 1)


def label(value: object) -> str:
    """A cell as text, with a whole number spelled the same whatever its type."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def same_code(column: pd.Series, codes: Iterable[str]) -> np.ndarray:
    """Whether each cell is one of the `codes`, however its number is spelled."""
    keys = {key_of(code) for code in codes}
    places, found = pd.factorize(column)
    return np.array([*(key_of(label(cell)) in keys for cell in found), False])[places]
