"""A sheet in any layout reduced to cells, and the sum of several such reductions."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError
from bayes_mlfi.limits import enforce
from bayes_mlfi.multistate.data.counts import read_counts
from bayes_mlfi.multistate.data.durations import with_durations
from bayes_mlfi.multistate.data.endings import tally_ends_of_stays, tally_ends_of_visits
from bayes_mlfi.multistate.data.findings import Findings
from bayes_mlfi.multistate.data.follow_up import tally_set_aside
from bayes_mlfi.multistate.data.late_entry import stays_since, visits_since
from bayes_mlfi.multistate.data.layouts.recognition import layout_of
from bayes_mlfi.multistate.data.meanings import doubt_changes, doubt_weights
from bayes_mlfi.multistate.data.observation import tally_counts, tally_stays, tally_visits
from bayes_mlfi.multistate.data.pieces import FEWER_CELLS
from bayes_mlfi.multistate.data.preparation import prepared
from bayes_mlfi.multistate.data.sources import Given
from bayes_mlfi.multistate.data.spells import read_spells
from bayes_mlfi.multistate.data.stays import Stays, count, held_between_interviews, stays_between
from bayes_mlfi.multistate.data.thinning import guide_cells
from bayes_mlfi.multistate.data.visits import Visits, read_visits
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.multistate.survey.clusters import Clusters, read_clusters
from bayes_mlfi.progress import Stage, stage
from bayes_mlfi.tables.rows import distinct
from bayes_mlfi.tables.sheet import PER_YEAR, Sheet, label

_TOTALS = ["events", "exposure"]


@dataclass(frozen=True)
class Weights:
    """Totals of the weights as they were given, from which their scale follows."""

    count: int = 0  # of those above zero, so that a weight of zero is the same as being left out
    total: float = 0.0
    squares: float = 0.0

    def __add__(self, other: "Weights") -> "Weights":
        return Weights(
            self.count + other.count, self.total + other.total, self.squares + other.squares
        )

    @property
    def mean(self) -> float:
        """What each weight is divided by."""
        return self.total / self.count if self.count else 1.0

    @property
    def inflation(self) -> float:
        """The variance of a weighted count over its mean."""
        return self.squares / self.total / self.mean if self.count else 1.0


@dataclass(frozen=True)
class Reduction:
    """A table reduced to cells, and what reading it found. `cells` is empty if nobody was at risk."""

    source: str
    layout: str
    rows: int
    synthetic: bool
    facts: Mapping[str, str]
    findings: Findings
    levels: dict[str, list[str]]  # of each category that came with an order of its own
    people: int = 0
    cells: pd.DataFrame = field(default_factory=pd.DataFrame)
    weighted: bool = False
    weights: Weights = Weights()
    gaps: Counter[int] = field(default_factory=Counter)  # between visits, by their length in days
    stays: Stays | None = None
    visits: Visits | None = None
    clusters: Clusters | None = None
    age_bands: Sequence[Sequence[float]] = ()  # as `ages.age_bands`
    missing_time: Sequence[str] = ()  # for counts, as `exposures.missing_time`

    @property
    def typical_gap(self) -> float | None:
        """The median time between two visits, in years."""
        if not self.gaps:
            return None
        days, counts = np.array(sorted(self.gaps.items())).T
        return float(days[np.searchsorted(counts.cumsum(), counts.sum() / 2)] / PER_YEAR["days"])

    def without_people(self) -> "Reduction":
        """Only the totals, which are small enough to send between machines."""
        return replace(self, stays=None, visits=None, clusters=None)


def reduce_sheet(given: Given, spec: Spec, is_partition: bool = False) -> Reduction:
    """Check a sheet and reduce it, with any weights scaled to mean one.

    A partition gives every cell. Other histories give `guide_cells`.
    """
    sheet, rows, findings = given
    layout = layout_of(sheet)
    sheet = prepared(sheet, spec, layout, findings)
    levels = {
        name: [label(level) for level in sheet.frame[name].cat.categories]
        for name in spec.covariates
        if name in sheet and isinstance(sheet.frame[name].dtype, pd.CategoricalDtype)
    }
    if spec.hrs.equation_6:
        _check_equation_6(sheet, spec, layout)
    is_marked = "synthetic" in sheet and "synthetic" not in spec.variables
    synthetic = is_marked and bool(sheet.frame["synthetic"].eq(1).any())
    read = Reduction(sheet.source, layout, rows, synthetic, sheet.facts, findings, levels)
    read = replace(read, clusters=read_clusters(sheet, spec.survey.columns))
    if layout == "counts":
        cells = read_counts(sheet, spec, findings)
        tally_counts(cells, spec, findings)
        return replace(read, cells=cells)
    with stage("Checking and counting the histories", 1) as bar:
        read = _with_stays(read, sheet, spec, bar)
        if read.stays is None or not len(read.stays.start):
            return read
        cells = (count if is_partition else guide_cells)(read.stays, spec)
    for name in cells.select_dtypes("category"):
        cells[name] = cells[name].cat.remove_unused_categories()
    return replace(read, cells=cells)


def _with_stays(read: Reduction, sheet: Sheet, spec: Spec, bar: Stage) -> Reduction:
    """The reduction with its histories read. The `bar` moves by each step's usual share of the time."""
    findings = read.findings
    doubt_weights(sheet, spec, findings)
    if read.layout == "spells":
        stays, people = read_spells(sheet, spec, findings)
        stays = stays_since(with_durations(stays, spec, sheet.source, findings), spec, findings)
        bar.reach(0.5)
        tally_stays(stays, spec, findings)
        stays = replace(stays, reports=findings.reports)
        tally_ends_of_stays(stays, spec, findings)
        read, given = replace(read, people=people), stays.weight
    else:
        whole = read_visits(sheet, spec, findings)
        visits = visits_since(whole, spec, findings)
        if not len(visits.time):
            return read
        bar.reach(0.3)
        between = held_between_interviews if spec.hrs.equation_6 else stays_between
        gaps = tally_visits(visits, spec, findings)
        tally_ends_of_visits(visits, spec, findings)
        doubt_changes(visits.person, visits.covariates, findings)
        read = replace(read, people=len(visits.ids), visits=visits, gaps=gaps)
        bar.reach(0.45)
        stays = between(whole if spec.scheme.dates_changes else visits, spec)
        stays = stays_since(with_durations(stays, spec, sheet.source, findings), spec, findings)
        given = None if visits.weight is None else visits.weight[visits.opens]
    read = replace(read, stays=stays)
    if given is not None:
        read = _scaled(read, Weights(int((given > 0).sum()), given.sum(), given @ given))
    bar.reach(0.6)
    return read


def _scaled(read: Reduction, weights: Weights) -> Reduction:
    stays, visits = read.stays, read.visits
    if stays is not None and stays.weight is not None:
        tally_set_aside(
            "with a weight of zero", (stays.stop - stays.start) @ (stays.weight == 0), read.findings
        )
        stays = replace(stays, weight=stays.weight / weights.mean).take(stays.weight > 0)
    if visits is not None and visits.weight is not None:
        visits = replace(visits, weight=visits.weight / weights.mean)
    return replace(read, weighted=True, weights=weights, stays=stays, visits=visits)


def added_up(parts: Iterable[Reduction], source: str, spec: Spec) -> Reduction:
    """The reduction of all the parts' rows together, if no person is in two of them."""
    total = None
    for part in parts:
        total = part if total is None else _add(total, part, spec)
    if total is None:
        raise InputError(f"{source} has no rows of data.")
    return total


def _add(one: Reduction, other: Reduction, spec: Spec) -> Reduction:
    one.findings.update(other.findings)
    weights = one.weights + other.weights
    levels = {
        name: list(dict.fromkeys(one.levels.get(name, []) + other.levels.get(name, [])))
        for name in one.levels | other.levels
    }
    tables = [
        part.cells.assign(**part.cells[_TOTALS] * (part.weights.mean / weights.mean))
        for part in (one, other)
        if len(part.cells)
    ]
    cells = _stacked(tables, levels) if tables else one.cells
    if tables and one.layout != "counts":
        names = dict.fromkeys(
            ("transition", *spec.covariates, "band", "age", "period", *spec.stepped)
        )
        keys = [name for name in names if name in cells]
        place, rows = distinct(cells[keys])
        cells = rows.assign(**{n: np.bincount(place, cells[n]) for n in _TOTALS})[cells.columns]
    enforce("cells", len(cells), FEWER_CELLS)
    return replace(
        one,
        rows=one.rows + other.rows,
        people=one.people + other.people,
        cells=cells,
        levels=levels,
        synthetic=one.synthetic or other.synthetic,
        weights=weights,
        gaps=one.gaps + other.gaps,
    )


def _stacked(tables: list[pd.DataFrame], levels: dict[str, list[str]]) -> pd.DataFrame:
    """The parts' cells in one table. Age or period is lost if a part lacks it, as in one file."""
    cells = pd.concat(tables, join="inner", ignore_index=True)
    for name in cells:
        if any(isinstance(table[name].dtype, pd.CategoricalDtype) for table in tables):
            codes, found = cells[name].factorize()
            names = np.array([label(level) for level in found], dtype=object)
            order = [level for level in levels.get(name, sorted(set(names))) if level in names]
            cells[name] = pd.Categorical(names[codes], pd.Index(order, dtype="str"))
    return cells


def _check_equation_6(sheet: Sheet, spec: Spec, layout: str) -> None:
    if layout != "visits" or "wave_year" not in sheet:
        raise InputError(
            f"equation_6 takes each period from a survey's wave, and {sheet.source} has no waves. "
            "Give an HRS file, or visits with the year of each row's wave as 'wave_year'."
        )
    if not spec.scheme.imputes_halfway or spec.noise != "poisson":
        raise InputError(
            "equation_6 is a form of the midpoint likelihood with Poisson noise. Use those, or "
            "leave it out."
        )
