"""The columns of the data that the model does not use, by which a fit's totals are judged too.

The readers leave them on file, so they are read here. A person is taken at their first row, since a
later value may be a result of what happened to them.
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.data.layouts.recognition import Selection, likely_headers
from bayes_mlfi.multistate.data.stays import Stays
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.tables import open_table
from bayes_mlfi.tables.header import folded
from bayes_mlfi.tables.sheet import Source

_MOST_COLUMNS, _WIDEST = 30, 200  # that are read; and that a table may have, unlike a survey's own
_MOST_BYTES, _MOST_WORKBOOK_BYTES = 300e6, 1e6  # that are worth reading twice
_MOST_LEVELS = 60
_UNEXPLAINED = 0.35  # the most of an outcome's variance that a column which records it leaves
_IN_STEP = 0.7  # a rank correlation with the time at which follow-up ends
_OUTCOME = re.compile(
    r"(?<![a-z])(died?|dead|deaths?|deceased|alive|surviv\w*|events?|outcome|cause|reason|status|final"
    r"|last|ever|exit|end|lost|dropout|censor\w*|complete\w*|expected|rate|trans|transition)(?![a-z])",
    re.IGNORECASE,
)


def spare_columns(spec: Spec, data: Dataset) -> pd.DataFrame:
    """The unused columns, indexed by person or by cell. Those that record an outcome are left out."""
    if not can_be_read_again(data):
        return pd.DataFrame()
    try:
        table = _of_cells(spec, data) if data.stays is None else _of_people(spec, data, data.stays)
    except InputError:  # an ambiguity in a column that the fit did not need
        return pd.DataFrame()
    for name in table.select_dtypes(["datetime", "datetimetz"]):
        table[name] = table[name].dt.year + table[name].dt.dayofyear / 366
    levels = table.nunique(dropna=False)
    useful = [
        name
        for name in table
        if levels[name] > 1
        and (table[name].dtype.kind in "iuf" or levels[name] <= _MOST_LEVELS)
        and not _OUTCOME.search(str(name))
        and not _is_serial(table[name])
    ]
    table = table[useful]
    if data.stays is None or not useful:
        return table
    return table[_known_at_entry(table, spec, data.stays)]


def _is_serial(column: pd.Series) -> bool:
    """Whether a column numbers the rows or the people."""
    is_whole = column.dtype.kind in "iuf" and not (column % 1).any()
    return is_whole and column.is_unique and len(column) > _MOST_LEVELS * 2


def can_be_read_again(data: Dataset) -> bool:
    """Whether the data's sources are still at hand, and small enough for a check to read."""
    return bool(data.sources) and all(map(_is_cheap, data.sources))


def _is_cheap(source: Source) -> bool:
    if isinstance(source, pd.DataFrame):
        return True
    if not isinstance(source, str | Path) or not (path := Path(source).expanduser()).is_file():
        return False
    most = _MOST_WORKBOOK_BYTES if path.suffix.lower() == ".xlsx" else _MOST_BYTES
    return path.stat().st_size <= most


def _read(spec: Spec, data: Dataset, keys: list[str], also: list[str]) -> pd.DataFrame:
    """The spare columns, with any of the standard columns in `keys` and `also` under our names."""
    frames = []
    for source in data.sources:
        with open_table(source, spec.data, likely_headers(spec)) as table:
            if len(table.names) > _WIDEST:
                return pd.DataFrame()
            columns = Selection.of(table.names, spec)
            ours = {columns.header(name).casefold(): name for name in (*keys, *also)}
            used = folded(columns.headers) - folded(map(columns.header, also))
            spare = [name for name in table.names if name.casefold() not in used]
            if not spare:
                return pd.DataFrame()
            ids = [columns.header("id")]
            frame = table.read([*ours, *spare[:_MOST_COLUMNS]], only=True, ids=ids)
        frame.columns = [ours.get(name.casefold(), name) for name in frame]
        frames.append(frame.loc[:, ~frame.columns.duplicated()])
    return pd.concat(frames, join="inner", ignore_index=True)


def _of_cells(spec: Spec, data: Dataset) -> pd.DataFrame:
    """The spare columns of counts, if the table's rows are still the cells."""
    keys = ["events", "exposure"]
    table = _read(spec, data, keys, [name for name in ("age", "year") if name not in data.cells])
    if not all(name in table and table[name].dtype.kind in "iuf" for name in keys):
        return pd.DataFrame()
    table = table[table["exposure"] > 0].reset_index(drop=True)
    if not np.array_equal(table["events"], data.cells["events"]):
        return pd.DataFrame()
    table, cells = table.drop(columns=keys), data.cells
    # A crude rate, or another count of the same events, tells cells apart by their outcome.
    outcomes = cells["events"], cells["events"] / cells["exposure"]
    clocks = {"age", "year"}
    return table[[n for n in table if n in clocks or not _in_step(table[n], *outcomes)]]


def _of_people(spec: Spec, data: Dataset, stays: Stays) -> pd.DataFrame:
    """The spare columns at each person's first row."""
    table = _read(spec, data, ["id", "time", "start"], [])
    if table.empty:
        return table
    if "id" not in table:  # a row is a person, numbered as `with_ids` does
        table["id"] = np.arange(1, len(table) + 1)
    ids = pd.Index(np.asarray(table["id"].unique())).sort_values()
    if data.visits is not None:
        ids = data.visits.ids
    elif f"{len(ids):,}" != data.summary.facts.get("People"):
        return pd.DataFrame()
    people = np.unique(stays.person)
    table = table[table["id"].isin(ids[people])]
    times = [name for name in ("time", "start") if name in table]
    if times and table[times[0]].dtype.kind in "iufM":
        table = table.sort_values(times[0], kind="stable")
    table = table.drop(columns=times).drop_duplicates("id")
    return table.set_axis(np.asarray(table.pop("id"))).reindex(ids[people]).set_axis(people)


def _known_at_entry(table: pd.DataFrame, spec: Spec, stays: Stays) -> list[str]:
    """The columns that do not record how a history went on, as a cause of death or a last date do."""
    stays = stays.take(np.argsort(stays.start, kind="stable"))
    rows = pd.DataFrame({"start": stays.start, "stop": stays.stop, "moved": stays.transition >= 0})
    target = np.where(stays.transition < 0, -1, spec.ends[1][stays.transition])
    entered = {state: target == s for s, state in enumerate(spec.states)}
    rows["length"] = stays.stop - stays.start
    rows["age"] = stays.stop if stays.age is None else stays.age + rows["length"]
    by_person = rows.groupby(stays.person)
    first, last = by_person.first(), by_person.last()
    ever = pd.DataFrame(entered).groupby(stays.person).any()
    ended = ever[list(spec.absorbing)].any(axis=1)
    at_the_end = last["stop"] > last["stop"].quantile(0.99) - max(np.ptp(last["stop"]) / 10, 1e-9)
    outcomes = [*(ever[state] for state in ever), ended, ever.any(axis=1), first["moved"]]
    outcomes += [at_the_end, ~at_the_end & ~ended]
    flags = pd.concat([one for one in outcomes if 0 < one.mean() < 1] or [ended], axis=1)
    flags = flags.set_axis(range(flags.shape[1]), axis=1)
    ends = last["stop"], last["stop"] - first["start"], last["age"], first["length"]
    return [
        name
        for name in table
        if not _in_step(table[name], *ends) and not _decides(table[name], flags)
    ]


def _in_step(column: pd.Series, *others: pd.Series) -> bool:
    """Whether a column of numbers rises or falls with any of the `others`."""
    if column.dtype.kind not in "iuf" or column.nunique() <= 2:
        return False
    some = slice(None, None, len(column) // 5000 + 1)
    table = pd.concat([one.iloc[some] for one in (column, *others)], axis=1, ignore_index=True)
    return bool((table.corr("spearman")[0][1:].abs() > _IN_STEP).any())


def _decides(column: pd.Series, flags: pd.DataFrame) -> bool:
    """Whether a column's values, or its blanks, all but fix one of the `flags`."""
    groups = column.isna() if column.nunique() > _MOST_LEVELS else column
    shares = flags.groupby(pd.factorize(groups)[0]).transform("mean")
    left, whole = (shares * (1 - shares)).mean(), flags.mean() * (1 - flags.mean())
    return bool((left < _UNEXPLAINED * whole).any())
