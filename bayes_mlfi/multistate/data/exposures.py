"""The exposure of counts: taken once for merged causes, made central, and tested for missing cells."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, listing
from bayes_mlfi.multistate.data.doubts import Cure, Doubt
from bayes_mlfi.multistate.data.findings import Findings
from bayes_mlfi.multistate.data.reporting_gaps import DECISIVE, ENOUGH
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.tables.rows import distinct

# Columns that cells have only until `settled`: each row's ``from``, ``to`` and any ``id``, as given.
GIVEN = {name: f"{name} as given" for name in ("from", "to", "id")}
# One that they have while their exposure is judged, so that a model without time tells years apart.
YEAR = "year as given"
_TOTALS = ["events", "exposure"]
_CONFIRM = (
    'If the exposure is right as it is, set exposure = "central" in the model\'s [data] table.'
)


def settled(cells: pd.DataFrame, spec: Spec, findings: Findings) -> pd.DataFrame:
    """All the cells of a table of counts, with each person-year in them once."""
    if GIVEN["to"] in cells:
        cells = _with_causes_merged(cells, findings)
        cells = cells.drop(columns=list(GIVEN.values()), errors="ignore")
    if spec.data.exposure == "initial":
        cells = _made_central(cells, spec, findings)
    return cells


def missing_time(cells: pd.DataFrame, spec: Spec) -> list[str]:
    """A warning of the likeliest way in which the exposure does not add up, if there is one."""
    signs = [*_empty_cells_absent(cells, spec)]
    if spec.data.exposure is None:
        signs += [*_unequal_exits(cells, spec), *_initial(cells), *_repeated(cells)]
    return signs[:1]


def _with_causes_merged(cells: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """The cells, with one row for the causes that ``[data.codes]`` sends to one state.

    Rows are of the same people only if every cause in their cell has the same exposure, and they
    have the same id, if any.
    """
    cause = GIVEN["to"]
    if cells.groupby("transition")[cause].nunique().max() == 1:
        return cells
    place = distinct(cells.drop(columns=[*_TOTALS, cause]))[0]
    years = cells.groupby([place, cause])["exposure"].sum().groupby(level=0)
    differs = (years.max() > years.min() * (1 + 1e-9)).to_numpy()
    alike = cells.groupby([place, "exposure", cause]).cumcount()
    alike = np.where(differs[place], np.arange(len(cells)), alike)
    row = distinct(pd.DataFrame({"place": place, "exposure": cells["exposure"], "nth": alike}))[0]
    first = np.sort(np.unique(row, return_index=True)[1])
    findings.note(
        "Rows that [data.codes] merges with another cause's, whose exposure counts once: {}.",
        len(cells) - len(first),
    )
    findings.alarm(
        "Cells in which causes that [data.codes] merges have different exposures, which were added: "
        "{}. If they are of the same people, that counts their time twice. Give each cause the "
        "cell's whole exposure. If a row is a person, give its 'id'.",
        differs.sum(),
    )
    events = np.bincount(row, cells["events"])[row[first]]
    return cells.take(first).assign(events=events).reset_index(drop=True)


def _made_central(cells: pd.DataFrame, spec: Spec, findings: Findings) -> pd.DataFrame:
    """The cells less half a year for each exit, by whatever transition, from their people."""
    keys = cells.drop(columns=["transition", *_TOTALS])
    place = distinct(keys.assign(transition=spec.ends[0][cells["transition"]]))[0]
    own = cells.groupby([place, "transition"])[_TOTALS].transform("sum")
    others = np.bincount(place, cells["events"])[place] - own["events"]
    years = cells["exposure"] - (cells["events"] + others * cells["exposure"] / own["exposure"]) / 2
    if (years <= 0).any():
        raise InputError(
            'With exposure = "initial", whoever leaves keeps their whole year, and some rows have '
            "under half a year for each exit. They seem to hold person-years, so remove that key."
        )
    findings.note("Rows whose initial exposure lost half a year for each exit: {}.", len(cells))
    return cells.assign(exposure=years)


def _empty_cells_absent(cells: pd.DataFrame, spec: Spec) -> Iterator[str]:
    """Rows with one event are common and rows with none are absent, which Poisson counts never are."""
    rows = pd.DataFrame({n: cells["events"] == n for n in range(3)}).groupby(cells["transition"])
    none, one, two = (rows.sum()[n] for n in range(3))
    due = one * (one - 1) / (2 * two + 2)  # Chao's lower bound on the number of zeros
    lacking = due[(none == 0) & (one >= ENOUGH) & (due > DECISIVE)]
    if len(lacking):
        yield Doubt(
            f"No row of {listing(spec.transitions[at] for at in lacking.index)} has 0 events, though "
            f"{one[lacking.index].sum():,} have 1. The cells without events seem to be left out, and "
            "their exposure with them, which overstates the rates. Extract the counts again, with a "
            "row for each transition in every cell that has exposure. Adding zeros to this file "
            "cannot restore the cells that had no event at all.",
            _empty_cells_restored(cells),
        )


def _empty_cells_restored(cells: pd.DataFrame) -> Cure | None:
    """Plackett's estimate for the transitions that have no row without events.

    Those rows' exposure is lost. But a Poisson count that is known not to be 0 has its own mean again
    if each 1 is taken as 0. That needs enough rows with more.
    """
    lone = (cells["events"] == 1) & (cells.groupby("transition")["events"].transform("min") == 1)
    events = cells["events"].mask(lone, 0).to_numpy()
    cure = Cure("Allowing for cells without events", table=partial(_with_events, events))
    left = (cells["events"] > 1).groupby(cells["transition"]).transform("sum")
    return cure if lone.any() and left[lone].min() >= ENOUGH / 2 else None


def _with_events(events: np.ndarray, cells: pd.DataFrame) -> pd.DataFrame:
    """The cells with other `events`, less those that are given none."""
    return cells.assign(events=events).dropna(subset="events", ignore_index=True)


def _unequal_exits(cells: pd.DataFrame, spec: Spec) -> Iterator[str]:
    """The same people are at risk of every exit from a state, so its exposure is the same for each."""
    years = cells.groupby("transition")["exposure"].sum()
    for state, exits in years.groupby(spec.ends[0][years.index]):
        if exits.min() < 0.98 * exits.max():
            found = listing(f"{one:,.1f} for {spec.transitions[at]}" for at, one in exits.items())
            yield Doubt(
                f"The person-years in {spec.states[state]} differ between its exits: {found}. If "
                "rows with no events were left out, that overstates the rates, so extract the counts "
                f"again, with 0 events on those rows. {_CONFIRM}",
                _empty_cells_restored(cells),
            )


def _initial(cells: pd.DataFrame) -> Iterator[str]:
    """Whoever has an event keeps a whole year of exposure, in rows of one person and year."""
    whole = cells["events"][(cells["events"] == cells["exposure"])].sum()
    if whole >= max(ENOUGH / 2, cells["events"].sum() * 0.7):
        yield Doubt(
            f"{whole:,.0f} events are on rows with a whole year of exposure for each. That is initial "
            "exposure, where a rate needs the time actually lived, so high rates are understated. Set "
            'exposure = "initial" in the model\'s [data] table to convert it, or "central" if it '
            "is right as it is.",
            Cure.of_keys("data", exposure="initial"),
        )


def _repeated(cells: pd.DataFrame) -> Iterator[str]:
    """A cell's exposure recurs on several rows, as when a column of causes goes unread."""
    years = cells["exposure"]
    if years.median() < ENOUGH:  # small amounts are alike by chance
        return
    again = cells.drop(columns="events").duplicated()
    varied = years.nunique() >= max(ENOUGH, (~again).sum() / 4)
    if varied and years[again].sum() > years.sum() / 3:
        cell = distinct(cells.drop(columns="events"))[0]
        events = np.where(again, np.nan, np.bincount(cell, cells["events"])[cell])
        yield Doubt(
            f"{again.sum():,} rows repeat the exposure of another row of the same cell. If they are "
            "causes, or other parts of its events, their people's time is counted again, which "
            "understates the rates. Add up their events, or give each cause as 'to' and merge them "
            f"under [data.codes]. {_CONFIRM}",
            Cure("With that time counted once", table=partial(_with_events, events)),
        )
