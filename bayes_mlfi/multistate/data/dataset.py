"""From a user's files to what the multi-state likelihoods need, whatever the layout."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.data import (
    account,
    exposures,
    heaps,
    meanings,
    observation,
    time_at_risk,
)
from bayes_mlfi.multistate.data.ages import BAND_ENDS, age_bands, bare_bands
from bayes_mlfi.multistate.data.doubts import Cure, cures_of
from bayes_mlfi.multistate.data.identifiability import cautions
from bayes_mlfi.multistate.data.identity import identity_of
from bayes_mlfi.multistate.data.mortality import Mortality
from bayes_mlfi.multistate.data.partitions import is_dask, is_folder, reduce_partitions
from bayes_mlfi.multistate.data.reduction import Reduction, reduce_sheet
from bayes_mlfi.multistate.data.sources import read_sheet
from bayes_mlfi.multistate.data.stays import Stays, count
from bayes_mlfi.multistate.data.visits import Visits
from bayes_mlfi.multistate.nation.data import Nation
from bayes_mlfi.multistate.nation.terms import SURVEY
from bayes_mlfi.multistate.predictor.design_matrix import continuous_covariates
from bayes_mlfi.multistate.schemes import OF_LAYOUT, SCHEMES, Scheme
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.multistate.standard.claims import at_risk
from bayes_mlfi.multistate.standard.coverage import check_cells, check_paths
from bayes_mlfi.multistate.survey.clusters import Clusters
from bayes_mlfi.posterior.facts import SCALED, WEIGHTED, Facts
from bayes_mlfi.spec.calendar import TOLERANCE
from bayes_mlfi.tables.data_summary import DataSummary
from bayes_mlfi.tables.sheet import Source, set_name


@dataclass(frozen=True)
class Dataset:
    """Checked data. `stays` and `visits` are those of its layout, unless only cells were kept."""

    likelihood: str  # the name of its scheme
    cells: pd.DataFrame  # only a guide where the likelihood is costly
    summary: DataSummary
    digest: str
    facts: Facts
    stays: Stays | None = None
    visits: Visits | None = None
    gap: float | None = None  # the median years between two visits
    inflation: float = 1.0  # the variance of a count over its mean that the weights alone cause
    clusters: Clusters | None = None
    # whether intervals are to allow for weights, clusters and strata
    wants_adjustment: bool = False
    sources: Sequence[Source] = ()  # from which a check can read the columns that went unused
    marks: Mapping[str, list[float]] = field(default_factory=dict)  # see `identity.py`
    age_bands: Sequence[Sequence[float]] = ()  # as `ages.age_bands`, where a formula has C(age)
    mortality: Mortality | None = None
    cures: Mapping[str, Sequence[Cure]] = field(default_factory=dict)  # by the summary's warnings
    nation: Nation | None = None
    extent: pd.DataFrame | None = None  # beside a nation, the cells of both, which fix the scales

    @property
    def scheme(self) -> Scheme:
        """How the people were observed."""
        return SCHEMES[self.likelihood]

    @property
    def source_names(self) -> list[str]:
        """The names of a nation's sources and of any survey beside them; or none, with no nation."""
        if self.nation is None:
            return []
        return [*self.nation.states, *([] if self.extent is None else [SURVEY])]

    @property
    def people_at_risk(self) -> np.ndarray:
        """The people who add to the likelihood, in the order of their scores."""
        if self.scheme.sums_over_paths and self.visits is not None:
            return np.unique(self.visits.person[self.visits.opens])
        assert self.stays is not None
        return np.unique(self.stays.person)

    @property
    def periods(self) -> int:
        """How many periods the likelihood needs. Panel visits can reach later than the cells do."""
        seen = self.visits if self.scheme.sums_over_paths else None
        if seen is not None and seen.calendar is not None:
            return int(seen.calendar.period(seen.time[seen.opens + 1].max() - 2 * TOLERANCE))
        return int(self.cells["period"].max()) if "period" in self.cells else 1

    @property
    def unit(self) -> str:
        """What gets one score."""
        return "cell" if self.stays is None else "person"


def read_dataset(
    spec: Spec, sources: Sequence[Source], scheduler: Any = None, to_fit: bool = True
) -> Dataset:
    """Read, check and reduce one table, several with the same columns, or one in partitions.

    Data that only judge a fit, and are not `to_fit`, need not tell its terms apart.
    """
    read = reduced(spec, sources, scheduler)
    if read.stays is not None and read.stays.reports is not None:
        read = _as_cells(read, read.stays, spec)
    check_cells(spec, read.cells)
    cells, seen, found = read.cells, read.visits, read.findings
    mortality = Mortality.of(read, spec)
    serious = _misread(read, spec) + (mortality.warnings(spec, read.layout) if mortality else [])
    notes = [*found.sentences(found.routine), *meanings.padded_codes(spec, cells)]
    notes += meanings.sexes_in_words(spec, cells)
    scheme = OF_LAYOUT.get(read.layout, spec.scheme)
    if scheme.sums_over_paths:
        check_paths(spec, cells)
    heading = {"Source": read.source, "Layout": read.layout, "Rows": f"{read.rows:,}"}
    if read.synthetic:
        heading["Source"] += " (synthetic)"
    heading |= read.facts
    if read.layout == "visits":
        heading["Layout"] += f", {scheme.name} likelihood"
        if spec.hrs.equation_6:
            heading["Layout"] += " (equation 6)"
    if read.layout != "counts":
        heading["People"] = f"{read.people:,}"
    heading |= account.of_people(read, spec) | account.of_years(read, spec)
    if mortality is not None:
        heading["Mortality"] = mortality.description
    designed = read.weighted or read.clusters is not None
    adjusted = designed and spec.survey.adjust and read.stays is not None
    adjusted &= spec.noise == "poisson"
    if read.weighted:
        notes.append(SCALED if adjusted else WEIGHTED)
    if read.clusters is not None:
        heading["Design"] = read.clusters.description
        if adjusted:
            notes += read.clusters.cautions
        else:
            heading["Design"] += ", which intervals ignore"
    doubts = (
        *serious,
        *found.sentences(found.doubtful),
        *(cautions(spec, cells, _states_seen(seen, spec)) if to_fit else ()),
    )
    cures, warnings = {str(one): cures_of(one) for one in doubts}, tuple(map(str, doubts))
    summary = replace(_summary(spec, heading, cells, [*warnings, *notes]), warnings=warnings)
    if seen is not None and scheme.sums_over_paths:
        summary = replace(summary, table=_observed_pairs(seen, spec))
    (digest, marks), inflation = identity_of(_outcomes(read), read, spec), read.weights.inflation
    return Dataset(
        scheme.name,
        cells,
        summary,
        digest,
        Facts(synthetic=read.synthetic, weighted=read.weighted, doubted=bool(serious)),
        read.stays,
        seen,
        read.typical_gap,
        inflation,
        read.clusters,
        adjusted,
        marks=marks,
        age_bands=read.age_bands,
        mortality=mortality,
        cures=cures,
    )


def reduced(spec: Spec, sources: Sequence[Source], scheduler: Any = None) -> Reduction:
    """The data's cells and stays, before any check of what they can tell about the formulas."""
    read = _reduce(spec, sources, scheduler)
    _check_time_at_risk(read)
    if read.layout != "counts":
        return read
    cells = exposures.settled(
        read.cells.drop(columns=BAND_ENDS, errors="ignore"), spec, read.findings
    )
    return replace(
        read,
        cells=cells.drop(columns=exposures.YEAR, errors="ignore"),
        age_bands=age_bands(read.cells),
        missing_time=exposures.missing_time(cells, spec),
    )


def _as_cells(read: Reduction, stays: Stays, spec: Spec) -> Reduction:
    """The data without their people. A stay has one exposure for all its exits, and a cell its own."""
    if spec.person_effect or read.clusters is not None:
        raise InputError(
            "A person effect or a survey's design needs whole histories, and some claims are not yet "
            "on file. End the study earlier, with `until`, or leave that out."
        )
    cells = count(stays, spec) if continuous_covariates(spec, stays.profiles) else read.cells
    return replace(read.without_people(), cells=cells)


def _misread(read: Reduction, spec: Spec) -> list[str]:
    """The signs that the data or the formulas do not mean what they are taken to."""
    if read.layout == "counts":
        bare_bands(read.cells, spec, read.findings)
        missing = read.missing_time
    else:
        missing = [*time_at_risk.missing_time(read, spec), *heaps.found_in(read.stays, spec)]
    return [
        *read.findings.sentences(read.findings.serious),
        *missing,
        *observation.misread(spec, read.findings, read.people),
        *meanings.misread(spec, read.cells if read.stays is None else read.stays.profiles),
    ]


def _reduce(spec: Spec, sources: Sequence[Source], scheduler: Any) -> Reduction:
    by_dask = scheduler is not None or any(map(is_dask, sources))
    if spec.scheme.sums_over_paths and by_dask:
        raise InputError(
            f"The {spec.likelihood} likelihood needs every visit in memory, and Dask gives only "
            "counts. Pass data.compute() or the files, with no scheduler, or use the exact or "
            "midpoint likelihood."
        )
    clustered = spec.survey.cluster or spec.survey.stratum
    if clustered and by_dask:
        raise InputError(
            "[survey]'s clusters and strata need every person in memory, and Dask gives only "
            "counts. Pass data.compute() or the files, with no scheduler."
        )
    if by_dask or (
        not spec.scheme.sums_over_paths and not clustered and any(map(is_folder, sources))
    ):
        return reduce_partitions(sources, spec, scheduler)
    return reduce_sheet(read_sheet(spec, sources), spec)


def _check_time_at_risk(read: Reduction) -> None:
    if len(read.cells):
        return
    if read.layout == "counts":
        problem = "no row has any exposure. Give each cell's person-years."
    elif read.layout == "visits" and read.rows == read.people:
        problem = "nobody has two rows, so there is no time at risk. Check the 'id' column."
    elif read.weighted and not read.weights.count:
        problem = "every weight is zero. Correct the 'weight' column, or remove it."
    else:
        problem = "no time passes in anybody's history. Check the times."
    raise InputError(f"{read.source}: {problem}")


def _states_seen(seen: Visits | None, spec: Spec) -> np.ndarray | None:
    """Which states (state,) a panel's visits found, since a state can be seen and have no cell."""
    if seen is None or not spec.scheme.sums_over_paths:
        return None
    return np.isin(1 << np.arange(len(spec.states)), pd.unique(seen.states))


def _outcomes(read: Reduction) -> pd.DataFrame:
    if (seen := read.visits) is not None:
        weight = np.nan if seen.weight is None else seen.weight
        columns = {"id": seen.person, "t": seen.time, "s": seen.states, "w": weight}
        columns |= {} if seen.kind is None else {"k": seen.kind}
        return pd.DataFrame(columns, copy=False)
    if (stays := read.stays) is not None:
        names = ("person", "start", "stop", "state", "transition", "weight")
        return pd.DataFrame({name: getattr(stays, name) for name in names})
    return read.cells[["transition", "events", "exposure"]]


def _summary(
    spec: Spec, heading: dict[str, str], cells: pd.DataFrame, notes: list[str]
) -> DataSummary:
    source, target = spec.ends
    totals = at_risk(spec, cells).groupby("transition")[["events", "exposure"]].sum()
    totals = totals.reindex(range(len(source)), fill_value=0.0)
    states = np.array(spec.states)
    table = totals.assign(rate=totals["events"] / totals["exposure"])
    table.insert(0, "to", states[target])
    table.insert(0, "from", states[source])
    heading = heading.copy()
    if "age" in cells:
        heading["Ages"] = f"{cells['age'].min():g} to {cells['age'].max():g}"
    if "period" in cells and spec.time is not None:
        first, last = cells["period"].min(), cells["period"].max()
        years = f"{spec.time.start(first):g} up to {spec.time.start(last + 1):g}"
        heading["Periods"] = f"{first} to {last} ({years})"
    return DataSummary(heading, table.reset_index(drop=True), tuple(notes))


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
