"""What a fit would have been, had those who dropped out been followed and been frailer than the rest.

No data can show this, so it is a sensitivity analysis. Each leaver is projected from their last row to
the study's end, at the fit's rates times a stated ratio. Their expected events and time join the
study's, and one Poisson regression says how far each coefficient moves. Every draw moves that far.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bayes_mlfi.errors import InputError, finite, listing
from bayes_mlfi.multistate.checks.prevalence import profiles_of, representatives, standing
from bayes_mlfi.multistate.checks.totals import expected_in_cells
from bayes_mlfi.multistate.checks.typical_life import DRAWS, TypicalLife
from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.data.stays import dated
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.covariates import clocks_of
from bayes_mlfi.multistate.predictor.parameters import EFFECTS, Predictor
from bayes_mlfi.multistate.projecting.dynamics import MultiStateDynamics
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.posterior.draws import thinned
from bayes_mlfi.projection.chain import Setting
from bayes_mlfi.projection.quantities import Quantities
from bayes_mlfi.projection.scenario import Scenario
from bayes_mlfi.sampling.newton import maximise
from bayes_mlfi.tables.sheet import OLDEST

_MOST_PEOPLE = 1000  # that are projected
_NEARLY_ALL = 0.9
_LEFT = "months to the end"  # a name that no covariate has


def with_frailer_leavers(
    posterior: MultiStatePosterior,
    data: Dataset,
    ratio: float | Mapping[str, float],
    until: float | None,
) -> MultiStatePosterior:
    """The posterior under that assumption. `Fit.dropout` explains the arguments."""
    if data.stays is None:
        raise InputError("Counts do not show who dropped out. Fit visits or spells, in memory.")
    spec, life = posterior.spec, TypicalLife(posterior, data)
    ratios = _ratios(spec, life, ratio)
    end = float(data.stays.stop.max()) if until is None else finite("until", until)
    if spec.uses_calendar and end > data.stays.stop.max():
        raise InputError(f"until is {end:g}, and the data end at {data.stays.stop.max():g}.")
    leavers, survivors = _leavers(spec, data, end)
    if until is None and len(leavers) > _NEARLY_ALL * survivors:
        raise InputError(
            f"The data show no common end: {len(leavers):,} of {survivors:,} survivors are last seen "
            f"before the latest time, which is {end:.6g} in years. Give `until` (--until) in years: a "
            "time that everyone could have reached. Only those lost before it then count as leavers."
        )
    if leavers.empty:
        raise InputError(f"Nobody's history ends alive before the study's end, at {end:g}.")
    seen = expected_in_cells(posterior.predictor, data.cells, thinned(posterior.arrays()))
    unseen = _unseen(posterior, leavers, ratios)
    step = _step(posterior.predictor, [seen.assign(events=seen["expected"]), unseen])

    kept = [name for name in posterior.idata.children if name not in ("course", "extra")]
    groups = {name: posterior.idata[name].to_dataset() for name in kept}
    groups["posterior"], record = _moved(posterior, step), posterior.record
    if "unadjusted" in groups:
        groups["unadjusted"] = _moved(posterior.unadjusted, step)
    shift = life.between(
        life.own_rates, life.rates(MultiStatePosterior.build(spec, groups, record))
    )
    times = listing(f"{one:g} times the rate of {name}" for name, one in ratios.items())
    remark = (
        f"The {len(leavers):,} people who left before year {end:g} are taken to have had {times}. So for a "
        f"typical person, {shift}."
    )
    return MultiStatePosterior.build(
        spec, groups, replace(record, remarks=(*record.remarks, remark))
    )


def _moved(posterior: MultiStatePosterior, step: np.ndarray) -> xr.Dataset:
    """The draws, each moved by a `step` (transition, coefficient)."""
    predictor, moved = posterior.predictor, posterior.reported.copy()
    for name, values in predictor.natural(predictor.inner(posterior.arrays()) + step).items():
        if name in moved:
            moved[name] = moved[name].copy(data=values.reshape(moved[name].shape))
    return moved


def _ratios(spec: Spec, life: TypicalLife, given: float | Mapping[str, float]) -> dict[str, float]:
    """The ratios by transition. One number is for each death, and each move to where deaths are likelier."""
    if not isinstance(given, Mapping):
        (source, target), dies = spec.ends, spec.members(spec.deaths)
        rates = np.exp(np.log(life.own_rates + 1e-300).mean(axis=0))
        mortality = np.bincount(source, rates * dies[target], len(dies))
        worse = dies[target] | (mortality[target] > mortality[source])
        given = dict.fromkeys(np.array(spec.transitions)[worse].tolist(), given)
    ratios = {spec.transitions[spec.transition_index(name)]: one for name, one in given.items()}
    if not ratios or min(finite("The ratio", one) for one in ratios.values()) <= 0:
        raise InputError("Give a ratio above 0, such as 2; or some, as in {'Ill -> Dead': 2}.")
    return ratios


def _leavers(spec: Spec, data: Dataset, end: float) -> tuple[pd.DataFrame, int]:
    """Those last seen alive a month or more before the `end`, as they then stood, with the months left.

    Between visits, they must have missed one. A state that was entered unseen is taken as new. Also
    gives the number of all who are last seen alive.
    """
    stays = data.stays
    assert stays is not None
    stays = dated(stays.take(np.lexsort((stays.stop, stays.start, stays.person))), spec)
    last = stays.take(np.r_[np.diff(stays.person) > 0, True])
    assert last.entered is not None
    moved = last.transition >= 0
    last = replace(
        last,
        start=last.stop,
        age=None if last.age is None else last.age + last.stop - last.start,
        state=np.where(moved, spec.ends[1][last.transition], last.state),
        entered=np.where(moved, last.stop, last.entered),
        known=np.ones(len(moved), dtype=bool),
    )
    slack = 1 / 12 if data.scheme.dates_changes else max(data.gap or 0, 1 / 12)
    alive = spec.members(spec.living)[last.state]
    last = last.take(alive & (last.stop <= end - slack))
    people = standing(last, spec)
    people[_LEFT] = np.floor(12 * (end - last.stop) + 1e-6).astype(int)
    return people[people["age"] < OLDEST - 1], int(alive.sum())


def _unseen(
    posterior: MultiStatePosterior, leavers: pd.DataFrame, ratios: Mapping[str, float]
) -> pd.DataFrame:
    """The leavers' cells, with the ``events`` that they would have had, and those the fit ``expected``."""
    spec, (source, _) = posterior.spec, posterior.spec.ends
    kinds, shares = representatives(leavers, spec, _MOST_PEOPLE)
    years = min(kinds[_LEFT].max() / 12, OLDEST)
    setting = Setting(max_age=OLDEST, horizon=years, draws=DRAWS, scenario=Scenario(scale=ratios))
    dynamics = MultiStateDynamics(posterior, setting, profiles_of(kinds, spec))
    quantities, events = Quantities(spec), []
    for i, months in enumerate(kinds[_LEFT]):
        chances = quantities.occupancy(dynamics.chain(i, slice(None)))[: months + 1]
        lived = (chances[:-1] + chances[1:])[:, source] / 24
        events.append((lived * dynamics.rates(i, slice(None))[: len(lived)]).mean(axis=-1))
    kind = np.repeat(np.arange(len(kinds)), [len(one) for one in events])
    elapsed = np.concatenate([np.arange(len(one)) for one in events]) / 12
    rows = kinds.take(kind).reset_index(drop=True)
    places = rows[list(spec.covariates)].assign(**clocks_of(posterior.design))
    places["age"] = np.floor(rows["age"] + elapsed)
    for name in spec.clocks:
        places[name] = posterior.design.steps(name).at(rows[name] + elapsed)
    if spec.uses_calendar and spec.time is not None:
        places["period"] = spec.time.period(rows["time"] + elapsed).clip(*posterior.periods)
    counts = np.vstack(events) * (leavers["weight"].sum() * shares[kind])[:, None]
    cells = pd.DataFrame(counts).groupby([places[name] for name in places], observed=True).sum()
    cells = cells.rename_axis(columns="transition").stack().rename("events").reset_index()
    multipliers = np.array([ratios.get(name, 1.0) for name in spec.transitions])
    return cells.assign(expected=cells["events"] / multipliers[cells["transition"].astype(int)])


def _step(predictor: Predictor, tables: list[pd.DataFrame]) -> np.ndarray:
    """The move (transition, coefficient) that takes the cells' ``expected`` events to their ``events``.

    Terms in duration stay as they are, since the leavers' cells do not follow it. So do other clocks'
    terms and smooths' bends, where a bump among the leavers would tilt the curve past the data.
    """
    design, parts = predictor.design, []
    clocks = {"duration", *design.spec.clocks}
    bends = np.isin(design.columns, [name for part in design.parts for name in part["columns"]])
    timed = np.array([bool(clocks & set(names)) for names in design.variables], dtype=bool)
    moves = np.ones(predictor.free.shape[1])
    moves[EFFECTS][: len(design.columns)] = ~timed & ~(bends & ~design.is_group[: len(bends)])
    for cells in tables:
        for t, some in cells.groupby("transition"):
            places = predictor.places(some)
            elapsed = places.period + 1 - predictor.middle
            rows = np.column_stack([np.ones(len(some)), elapsed, places.rows[places.profile]])
            free = predictor.free[t]
            columns, at = (rows * moves)[:, free], predictor.parameter[t, free]
            parts.append((columns, at, some["events"].to_numpy(), some["expected"].to_numpy()))
    precision = predictor.prior()[1] ** -2.0

    def derivatives(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slope, curvature = -precision * point, np.diag(precision)
        for columns, at, events, expected in parts:
            mean = expected * np.exp(columns @ point[at])
            slope[at] += (events - mean) @ columns
            curvature[np.ix_(at, at)] += columns.T @ (columns * mean[:, None])
        return slope, curvature

    def shorten(point: np.ndarray, step: np.ndarray) -> np.ndarray:
        return step / max(abs(step).max(), 1)

    start = np.zeros(len(precision))
    point, _ = maximise(derivatives, start, tolerance=1e-8, most_steps=50, shorten=shorten)
    return predictor.coefficients(point)
