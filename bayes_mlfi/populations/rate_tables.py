"""The rate table: one transition's rates, by any of age, year, policy year, duration and covariates.

It is a scenario's rates, a study's expected basis and a fit's baseline, and a fit exports one.
"""

import io
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, listing, naming, warn
from bayes_mlfi.populations.rate_files import AGE_AT_START, CLOCKS, read_rates
from bayes_mlfi.spec.calendar import TOLERANCE
from bayes_mlfi.spec.names import FLAGS
from bayes_mlfi.tables.sheet import Sheet, Source, label
from bayes_mlfi.tables.side_tables import Conventions, rows_with

SEX_COLUMNS = ("sex", "gender", "female", "male")
_SEXES = dict.fromkeys(("f", "female", "females", "woman", "women", "w"), "female")
_SEXES |= dict.fromkeys(("m", "male", "males", "man", "men"), "male")
_BLANK = -1.0  # on an axis that a row does not use, as an ultimate row has no policy year
_SLACK = 0.01  # years, by which two durations can differ and be the same, as 91 days and 3 months

type People = Mapping[str, Any] | pd.DataFrame  # for each clock and covariate, a value or an array


def read_rate_table(
    source: Source | Mapping[str, Source], table: int | None = None
) -> pd.DataFrame:
    """A table of rates as a `Scenario` or a model's ``standard`` would understand it.

    Those take the file itself, or this DataFrame. docs/rate-tables.md has the columns.

    Parameters
    ----------
    source
        A DataFrame, or a file in any format for data or in XTbML; or one for each sex, as in
        ``{"female": "f.xml", "male": "m.xml"}``.
    table
        Which of an XTbML file's tables to read, counted from 1. By default they are joined.

    Returns
    -------
    pandas.DataFrame
        Its clocks and covariates, and the yearly ``rate``. A ``duration`` is in years.

    Examples
    --------
    >>> import pandas as pd
    >>> table = read_rate_table(pd.DataFrame({"month": [1, 2], "qx": [0.2, 0.1]}))
    >>> table.round(2).to_dict("list")
    {'duration': [0.0, 0.08], 'rate': [2.68, 1.26]}
    """
    return RateTable(source, table).to_frame()


class RateTable:
    """Yearly rates, to look up by people's clocks and covariates. It reads as `read_rate_table` does."""

    def __init__(
        self,
        source: Source | Mapping[str, Source] | Sheet,
        table: int | None = None,
        by_month: bool = True,
        model: Conventions | None = None,
    ) -> None:
        read = partial(read_rates, number=table, by_month=by_month, model=model or Conventions())
        if isinstance(source, Mapping):
            source = _of_both_sexes(source, read)
        self._sheet = source if isinstance(source, Sheet) else read(source)
        self._indexes: dict[tuple[str, ...], _Index] = {}
        self._matches: dict[tuple[str, str, Any], str] = {}  # what `_level` has found

    @property
    def source(self) -> str:
        """The name of the file that it came from."""
        return self._sheet.source

    def to_frame(self) -> pd.DataFrame:
        """Its axes and covariates, and then the yearly ``rate``."""
        frame = self._sheet.frame
        return frame[[*frame.columns.drop("rate"), "rate"]].reset_index(drop=True)

    def __repr__(self) -> str:
        return f"<rates from {self.source}>"

    @cached_property
    def axes(self) -> dict[str, np.ndarray]:
        """The values along each clock, and along any age at which a select clock started."""
        frame = self._sheet.frame
        names = [name for name in CLOCKS if name in frame]
        for clock, name in AGE_AT_START.items():
            if {clock, name} <= set(frame) and frame.reindex(columns=["age"])["age"].hasnans:
                names.append(name)
        axes = {name: np.unique(frame[name].dropna()) for name in names}
        return {name: values for name, values in axes.items() if len(values)}

    @property
    def clocks(self) -> list[str]:
        """The clocks that its rates depend on."""
        aged = self.axes.keys() & set(AGE_AT_START.values())
        return [name for name in CLOCKS if name in self.axes or (name == "age" and aged)]

    @property
    def years(self) -> np.ndarray | None:
        """Its calendar years, if it has any."""
        return self.axes.get("year")

    @property
    def others(self) -> list[str]:
        """The columns that could be covariates."""
        taken = {*self.axes, *CLOCKS, "rate", "from", "to"}
        return [str(name) for name in self._sheet.frame if name not in taken]

    def steps(self) -> np.ndarray:
        """The durations at which its rates change. Ultimate rates start a step after the last row."""
        starts = self.axes.get("duration", np.zeros(0))
        if len(starts) and self._sheet.frame["duration"].hasnans:
            return np.r_[starts, starts[-1] + np.diff(np.r_[starts[0] - 1, starts])[-1]]
        return starts

    def of(self, transition: str, strict: bool = False) -> "RateTable":
        """One transition's rows, in a table that names them under ``from`` and ``to``.

        Unless `strict`, a table of one other transition serves, with a warning.
        """
        sheet = self._sheet
        if "from" not in sheet or "to" not in sheet:
            return self
        start, end = (sheet.present(one).astype(object).map(label) for one in ("from", "to"))
        names = start + " -> " + end
        if not (chosen := rows_with(names, transition)).any():
            lacks = (
                f"{self.source} has no rates for {transition}. It has {listing(names.unique())}."
            )
            if strict:
                raise InputError(
                    f'{lacks} To use one, name it: {{ source = "...", transition = "{names.iloc[0]}" }}.'
                )
            if names.nunique() > 1:
                raise InputError(lacks)
            warn(f"{lacks} Those are used. If that is meant, remove its 'from' and 'to'.")
            chosen = ~chosen
        frame = sheet.frame[chosen].drop(columns=["from", "to"]).dropna(axis=1, how="all")
        return RateTable(replace(sheet, frame=frame))

    def dividing(self, known: Collection[str]) -> list[str]:
        """The columns that divide the table: sex, those that are `known`, and any that tell rows apart."""
        frame, known = self._sheet.frame, {name.casefold() for name in known}
        sex = [name for name in self.others if name in SEX_COLUMNS][:1]
        chosen = [name for name in self.others if name in known.difference(SEX_COLUMNS)] + sex
        sizes = frame[self.others].nunique().drop(chosen).sort_values(kind="stable")

        def repeats(names: list[str]) -> int:
            keys = [*self.axes, *names]
            return int(frame.duplicated(keys).sum()) if keys else len(frame) - 1

        for name in map(str, sizes.index):
            # A life table's lx would tell any two rows apart, and so hide a repeated one.
            is_code = sizes[name] <= max(len(frame) / 2, 2)
            if is_code and repeats([*chosen, name]) < repeats(chosen):
                chosen.append(name)
        return chosen

    def at(self, people: People, why: str | None = None) -> np.ndarray:
        """The rates (row,) at these values of the clocks and covariates.

        Lacking cells are NaN, or with `why` they are needed, an error that names them. The last
        year, policy year and duration are held.
        """
        people = _in_lower_case(people)
        wanted = self._cells(people) | self._covariates(people)
        *spread, _ = np.broadcast_arrays(*wanted.values(), np.atleast_1d(people.get("age", 0)))
        cells = dict(zip(wanted, spread, strict=True))
        names = tuple(cells)
        if names not in self._indexes:
            self._indexes[names] = _Index.of(self._sheet, names)
        rates = self._indexes[names].at(cells)
        if why and (lacking := np.isnan(rates)).any():
            places = pd.DataFrame({name: values[lacking] for name, values in cells.items()})
            raise InputError(f"{self.source} has no {self._in_words(places)}, {why}")
        return rates

    def unused(self, people: People) -> list[str]:
        """A warning of any columns that say nothing of these people, and so divide nothing."""
        used = self._covariates(_in_lower_case(people))
        left = [name for name in self.others if name not in used and name not in SEX_COLUMNS]
        headers = (repr(self._sheet.found.get(name, name)) for name in left)
        columns = naming("the column", "the columns", headers)
        return [f"{self.source}: {columns} went unused."] if left else []

    def to_text(self, covariates: Iterable[str]) -> str:
        """The table as CSV under a line that names its source, with only these `covariates`."""
        names = [*self.axes, *covariates]
        _Index.of(self._sheet, tuple(names))  # so that an error names the user's own rows
        frame = self._sheet.frame[names].astype(object).map(label, na_action="ignore")
        rows = frame.assign(rate=self._sheet.frame["rate"]).to_csv(index=False, lineterminator="\n")
        return f"# {' '.join(self.source.splitlines())}\n{rows}"

    @classmethod
    def from_text(cls, text: str) -> "RateTable":
        """The reverse of `to_text`."""
        heading, _, rows = text.partition("\n")
        numbers = dict.fromkeys((*CLOCKS, *AGE_AT_START.values(), "rate"), float)
        try:
            frame = pd.read_csv(io.StringIO(rows), dtype="str", keep_default_na=False, na_values="")
            frame = frame.astype({name: float for name in frame if name in numbers})
            is_valid = heading.startswith("# ") and frame["rate"].between(0, 1e9).all()
        except (ValueError, KeyError):
            is_valid = False
        if not is_valid:
            raise InputError(f"The table that starts {heading[:60]!r} is damaged. Name its file.")
        frame.attrs["source"] = heading[2:]
        return cls(Sheet.of(frame.set_axis(frame.index + 3), list(frame), {}))

    def _cells(self, people: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """Each person's place along each axis."""
        clocks = {name: np.atleast_1d(people[name]) + TOLERANCE for name in self.clocks}
        axes, cells = self.axes, {}
        if "age" in axes:
            cells["age"] = np.floor(clocks["age"])
        if "year" in axes:
            cells["year"] = np.minimum(np.floor(clocks["year"]), axes["year"][-1])
        for clock, at_start in AGE_AT_START.items():
            if clock not in axes:
                continue
            time, values = clocks[clock], axes[clock]
            if clock == "duration":
                step = np.searchsorted(self.steps(), time, side="right") - 1
                step[(step < 0) & (time >= values[0] - _SLACK)] = 0
                place = np.where(step < 0, time.round(4), np.r_[values, _BLANK][step])
                years = np.floor(np.minimum(time, values[-1] + TOLERANCE))
            else:
                last = _BLANK if self._sheet.frame[clock].hasnans else values[-1]
                place = np.where(time >= values[-1] + 1, last, np.floor(time))
                years = place - 1
            cells[clock], is_select = place, place != _BLANK
            if at_start in axes:
                # Those who started at the table's last age have a birthday within each year.
                age = np.floor(clocks["age"]) - years
                cells[at_start] = np.where(is_select, age - (age == axes[at_start][-1] + 1), _BLANK)
                if "age" in axes:
                    cells["age"] = np.where(is_select, _BLANK, cells["age"])
        return cells

    def _covariates(self, people: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """For each column that divides the table, each person's value as the table spells it."""
        found = {}
        for name in self.others:
            column = self._sheet.frame[name]
            spellings = (name, *SEX_COLUMNS) if name in SEX_COLUMNS else (name,)
            given = next((one for one in spellings if one in people), None)
            if given is not None:
                codes, values = pd.factorize(np.atleast_1d(people[given]))
                spelled = [self._level(name, given, value) for value in values]
                found[name] = np.array(spelled, dtype=object)[codes]
            elif name in SEX_COLUMNS and column.nunique() > 1:
                raise InputError(
                    f"{self.source} has rates by sex, and the model has no covariate `female`, "
                    "`male` or `sex` to choose between them. Give the rows of one sex."
                )
        return found

    def _level(self, name: str, given: str, value: Any) -> str:
        """The table's level in a column for a person's value, or that value if there is none."""
        if (key := (name, given, value)) not in self._matches:
            levels, meant = self.levels(name), meaning_of(given, value)
            found = rows_with(pd.Series([meaning_of(name, level) for level in levels]), meant)
            self._matches[key] = levels[found.argmax()] if found.any() else meant
        return self._matches[key]

    def levels(self, name: str) -> list[str]:
        """A covariate's values, as text."""
        return [label(value) for value in self._sheet.present(name).unique().tolist()]

    def _in_words(self, cells: pd.DataFrame) -> str:
        """What is lacking, for some cells: those of the first kind of person that has any."""
        covariates = [name for name in cells if name not in self.axes]
        cells, who = cells[(cells[covariates] == cells[covariates].iloc[0]).all(axis=1)], "rate"
        for name in covariates:
            value = meaning_of(name, first := cells[name].iloc[0])
            subject = f"{'sex' if name in SEX_COLUMNS else name} = {value}"
            if first not in self.levels(name):
                return f"rows with {subject} (that column holds {listing(self.levels(name))})"
            who += f" for {subject}"
        words = {"age": "at ages", "year": "in", "policy_year": "in policy years"}
        words |= {"issue_age": "at issue ages", "onset_age": "at onset ages"}
        for name in self.axes:
            if len(values := np.unique(cells[name][cells[name] != _BLANK])):
                if name == "duration":
                    who += f" at durations {listing((f'{one:.3g}' for one in values), 4)}"
                else:
                    word = words[name].removesuffix("s") if len(values) == 1 else words[name]
                    who += f" {word} {_ranges(values)}"
        return who


@dataclass(frozen=True)
class _Index:
    """A table's rates, found by their cells' values in some columns."""

    levels: dict[str, pd.Index]
    keys: pd.Index
    rates: np.ndarray  # ends with NaN, for a cell that is not found

    @classmethod
    def of(cls, sheet: Sheet, names: tuple[str, ...]) -> "_Index":
        cells = {}
        for name in names:
            column = sheet.frame[name]
            if name in (*CLOCKS, *AGE_AT_START.values()) and column.dtype.kind == "f":
                cells[name] = column.fillna(_BLANK).to_numpy()
            else:
                cells[name] = sheet.present(name).astype(object).map(label).to_numpy(object)
        levels = {name: pd.Index(pd.unique(values)) for name, values in cells.items()}
        keys = pd.Index(np.broadcast_to(_keys(levels, cells), len(sheet)))
        sheet.refuse(
            keys.duplicated(),
            f"an earlier row has the rate for the same {listing(names) or 'people'}. Keep one.",
        )
        return cls(levels, keys, np.r_[sheet.frame["rate"], np.nan])

    def at(self, cells: Mapping[str, np.ndarray]) -> np.ndarray:
        return self.rates[self.keys.get_indexer(_keys(self.levels, cells))]


def _in_lower_case(people: People) -> dict[str, Any]:
    """The people's columns by folded name. The clock ``age`` comes before a covariate named ``Age``."""
    names = sorted(people, key=lambda name: name in CLOCKS)
    return {str(name).casefold(): people[name] for name in names}


def _keys(levels: Mapping[str, pd.Index], cells: Mapping[str, np.ndarray]) -> np.ndarray:
    keys = np.zeros(1, dtype=np.int64)
    for name, known in levels.items():
        values = cells[name]
        if known.dtype.kind == "f" and values.dtype.kind == "O":  # an issue age as a covariate
            values = pd.to_numeric(values, errors="coerce")
        keys = keys * (len(known) + 1) + known.get_indexer(values) + 1
    return keys


def meaning_of(name: str, value: Any) -> str:
    """A covariate's value as it is compared. A sex is ``female`` or ``male``, however it is coded."""
    text = label(value.item() if isinstance(value, np.generic) else value).strip()
    text = FLAGS.get(text.casefold(), text)
    if name.casefold() in ("female", "male") and text in ("0", "1"):
        return "female" if (name.casefold() == "female") == (text == "1") else "male"
    return _SEXES.get(text.casefold(), text) if name.casefold() in SEX_COLUMNS else text


def sex_among(name: str, value: Any, levels: Sequence[str] | None) -> Any:
    """A sex as a covariate's `levels` spell it, or as its 0 or 1. Any other value is left as it is."""
    if (meant := meaning_of(name, value)) not in ("female", "male"):
        return value
    alike = [one for one in levels or ("0", "1") if meaning_of(name, one) == meant]
    return alike[0] if len(alike) == 1 else value


def _of_both_sexes(sources: Mapping[str, Source], read: Callable[[Source], Sheet]) -> Sheet:
    """One sheet from a table for each sex."""
    sexes = [meaning_of("sex", name) for name in sources]
    if not sexes or set(sexes) - {"female", "male"}:
        raise InputError(
            f"A table for each sex is given as female and male, and not as {listing(sources)}."
        )
    sheets = [*map(read, sources.values())]
    frames = []
    for sex, sheet in zip(sexes, sheets, strict=True):
        frames.append(_rows_of(sex, sheet).assign(sex=sex))
        if set(frames[-1]) != set(frames[0]):
            raise InputError(f"{sheet.source} and {sheets[0].source} should have the same columns.")
    source = " and ".join(dict.fromkeys(sheet.source for sheet in sheets))
    return replace(sheets[0], frame=pd.concat(frames), source=source, whole=None)


def _rows_of(sex: str, sheet: Sheet) -> pd.DataFrame:
    """The rows of a table that was given for one sex, less any that it says are of the other."""
    frame, other = sheet.frame, "male" if sex == "female" else "female"
    for name in (name for name in SEX_COLUMNS if name in sheet):
        frame = frame[[meaning_of(name, value) != other for value in frame[name]]]
        frame = frame.drop(columns=name)
    if frame.empty:
        raise InputError(
            f"{sheet.source} is given as the {sex} table, and says itself that it is {other}. Swap "
            "the files, or if that is meant, give a copy from read_rate_table without its sex."
        )
    return frame


def _ranges(numbers: np.ndarray) -> str:
    """Whole numbers as text, with runs joined, as in ``60, 96 to 99``."""
    numbers = np.unique(numbers).astype(int)
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return listing(f"{run[0]} to {run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)
