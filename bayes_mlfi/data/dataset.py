"""From a user's files to what the multi-state likelihoods need, whatever the layout."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mlfi.data import counts, visits
from bayes_mlfi.data.account import Account
from bayes_mlfi.data.files import read_table
from bayes_mlfi.data.sheet import Sheet, set_name
from bayes_mlfi.data.stays import Stays, count, stays_between
from bayes_mlfi.data.visits import Visits
from bayes_mlfi.errors import InputError, listing, nearest
from bayes_mlfi.outputs import PathLike
from bayes_mlfi.spec.mlfi import Spec

type Source = PathLike | pd.DataFrame

_LAYOUTS = {"counts": counts.COLUMNS, "visits": visits.COLUMNS}
_OPTIONAL = ("age", "year", "weight", "synthetic")
SYNTHETIC = "The data are synthetic."
WEIGHTED = (
    "Survey weights were scaled to mean one. The result is a pseudo-posterior, whose intervals "
    "ignore the survey's design."
)


@dataclass(frozen=True)
class Dataset:
    """Checked data. `stays` and `visits` are there for the layouts that have them."""

    likelihood: str  # counts, exact, midpoint or panel
    cells: pd.DataFrame  # under `panel`, only a rough guide
    account: Account
    digest: str
    stays: Stays | None = None
    visits: Visits | None = None

    @property
    def caveats(self) -> list[str]:
        """What every result from these data must say."""
        synthetic = self.account.facts["Source"].endswith("(synthetic)")
        return [SYNTHETIC] * synthetic + [WEIGHTED] * (WEIGHTED in self.account.notes)


def read_dataset(spec: Spec, sources: Sequence[Source]) -> Dataset:
    """Read, check and reduce one table, or several with the same columns."""
    sheet = _read_sheet(spec, sources)
    layout = _layout_of(sheet)
    facts = {"Source": sheet.source, "Layout": layout, "Rows": f"{len(sheet):,}"}
    if "synthetic" in sheet and sheet.frame["synthetic"].eq(1).any():
        facts["Source"] += " (synthetic)"
    if layout == "counts":
        if spec.likelihood == "panel":
            raise InputError(f"{sheet.source} holds counts, and the panel likelihood needs visits.")
        cells, notes = counts.read_counts(sheet, spec)
        rows = cells[["transition", "events", "exposure"]]
        return Dataset("counts", cells, _account(spec, facts, cells, notes), _digest(rows))

    seen, notes = visits.read_visits(sheet, spec)
    stays = stays_between(seen, spec)
    if not len(stays.start):
        raise InputError(f"{sheet.source}: no time passes between anybody's rows.")
    cells = count(stays, spec)
    facts |= {"Layout": f"visits, {spec.likelihood} likelihood", "People": f"{len(seen.ids):,}"}
    if seen.weight is not None:
        notes.append(WEIGHTED)
    account = _account(spec, facts, cells, notes)
    if spec.likelihood == "panel":
        account = Account(account.facts, _observed_pairs(seen, spec), account.notes)
    rows = pd.DataFrame({"id": seen.person, "t": seen.time, "s": seen.states, "w": seen.weight})
    return Dataset(str(spec.likelihood), cells, account, _digest(rows), stays, seen)


def _read_sheet(spec: Spec, sources: Sequence[Source]) -> Sheet:
    names = dict.fromkeys(
        [*(name for columns in _LAYOUTS.values() for name in columns), *_OPTIONAL, *spec.covariates]
    )
    for ours in spec.columns:
        if ours not in names:
            raise InputError(
                f"The model's [columns] renames {ours!r}, which it does not use. Write our name "
                f"first, then theirs. {nearest(ours, names)}"
            )
    theirs = [spec.columns.get(name, name) for name in names]
    sheets = [Sheet.of(read_table(one, spec.data, theirs), names, spec.columns) for one in sources]
    if len(sheets) == 1:
        return sheets[0]
    for other in sheets[1:]:
        other.require(sheets[0].frame.columns, f"{sheets[0].source} has")
        sheets[0].require(other.frame.columns, f"{other.source} has")
    frames = [s.frame.set_axis(s.frame.index.astype(str) + f" of {s.source}") for s in sheets]
    return Sheet(pd.concat(frames), listing(s.source for s in sheets), sheets[0].headers)


def _layout_of(sheet: Sheet) -> str:
    """The layout that has the most of its columns; it then names any that are missing."""
    share = {name: np.mean([c in sheet for c in columns]) for name, columns in _LAYOUTS.items()}
    best = max(share, key=lambda name: share[name])
    if share[best] < 0.3:
        options = "; ".join(f"{name} has {', '.join(cols)}" for name, cols in _LAYOUTS.items())
        raise InputError(
            f"{sheet.source} is in no known layout: {options}. Its columns are "
            f"{listing(sheet.headers, most=15)}. Rename them under the model's [columns]."
        )
    return best


def _account(spec: Spec, facts: dict[str, str], cells: pd.DataFrame, notes: list[str]) -> Account:
    source, target = spec.ends
    totals = cells.groupby("transition")[["events", "exposure"]].sum()
    totals = totals.reindex(range(len(source)), fill_value=0.0)
    states = np.array(spec.states)
    table = totals.assign(rate=totals["events"] / totals["exposure"])
    table.insert(0, "to", states[target])
    table.insert(0, "from", states[source])
    # Transitions out of one state share its person-years.
    facts = facts | {"Person-years": f"{table.groupby('from')['exposure'].max().sum():,.1f}"}
    if "age" in cells:
        facts["Ages"] = f"{cells['age'].min():g} to {cells['age'].max():g}"
    if "period" in cells and spec.time is not None:
        first, last = cells["period"].min(), cells["period"].max()
        years = f"{spec.time.start(first):g} up to {spec.time.start(last + 1):g}"
        facts["Periods"] = f"{first} to {last} ({years})"
    return Account(facts, table.reset_index(drop=True), tuple(notes))


def _observed_pairs(seen: Visits, spec: Spec) -> pd.DataFrame:
    """How often each state followed each other, and the years between those visits."""
    opens = seen.opens
    weight = 1.0 if seen.weight is None else seen.weight[opens]
    pairs = pd.DataFrame(
        {
            "from": seen.states[opens],
            "to": seen.states[opens + 1],
            "events": weight,
            "exposure": weight * (seen.time[opens + 1] - seen.time[opens]),
        }
    )
    table = pairs.groupby(["from", "to"], as_index=False).sum()
    table["share"] = table["events"] / table.groupby("from")["events"].transform("sum")
    for end in ("from", "to"):
        table[end] = [set_name(mask, spec) for mask in table[end]]
    return table


def _digest(rows: pd.DataFrame) -> str:
    """A hash of the outcomes, which the rows' order and the choice of covariates do not alter."""
    hashes = np.sort(pd.util.hash_pandas_object(rows.astype(float), index=False).to_numpy())
    return hashlib.sha256(hashes.tobytes()).hexdigest()
