"""People in each state on each 1 January, and their cost.

Each cohort of one sex and year of birth is a profile, which starts in the first year that the file
counts it. Any later row of the file sets its cohorts' total for that year, and the model shares them
among the states. Where the file is silent, the model's deaths carry the total on.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_mlfi.errors import InputError, finite, listing, warn, whole
from bayes_mlfi.populations.figures import Figures
from bayes_mlfi.populations.people import read_people
from bayes_mlfi.populations.sheets import SPELLINGS, by_single_ages
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.progress import each
from bayes_mlfi.projection.averages import for_populations
from bayes_mlfi.projection.chain import Dynamics, DynamicsOf, Profile, Setting
from bayes_mlfi.projection.forward import carry_forward
from bayes_mlfi.projection.profiles import profile_of
from bayes_mlfi.projection.projector import blocks, fit_identity
from bayes_mlfi.projection.quantities import Quantities
from bayes_mlfi.projection.result import Result
from bayes_mlfi.spec.model import ModelSpec
from bayes_mlfi.tables.sheet import OLDEST, Source
from bayes_mlfi.threads import in_threads

COST = "cost"
_DRAWS = 1000
_MOST_YEARS = 150
_FAST = 0.5  # a cost's yearly growth that was probably meant as a percentage
# People at each age over those a year younger, in an open band: by Gompertz's law, which levels off.
_THINNING = np.maximum(np.exp(-0.1 * np.exp(0.1 * (np.arange(OLDEST + 1) - 85))), 0.7)
_FEW_LEFT = 100  # the age from which an open band's spread hardly matters


@dataclass(frozen=True)
class Roll:
    """The cohorts to follow, and the file's totals for them."""

    years: np.ndarray
    cohorts: pd.DataFrame  # sex, and the year, age and people with which each starts
    totals: pd.DataFrame  # year, cohort, row, size: the file's later rows, and the cohorts in each
    notes: tuple[str, ...]


def headcount(
    posterior: Posterior,
    dynamics_of: DynamicsOf,
    people: Source,
    until: int,
    given: Mapping[str, Any],
    setting: Setting,
    *,
    follow: bool = True,
    cost: float | Mapping[str, float] | None = None,
    growth: float = 0.0,
) -> Result:
    """`Fit.headcount` explains the arguments. `given` has any year, first age, state and covariates."""
    spec, given = posterior.spec, dict(given)
    if setting.draws is None and (
        posterior.size > _DRAWS or (posterior.is_published and spec.has_factor)
    ):
        setting = replace(setting, draws=_DRAWS)
    counted = read_people(people, spec)
    codes = _sexes(posterior, counted, given)
    rows = pd.concat([_of_sex(counted, sex) for sex in codes], ignore_index=True)
    youngest = whole("youngest", given.pop("age", posterior.first_age))
    roll = _roll(
        replace(counted, rows=rows), given.pop("year", None), until, youngest, setting, follow
    )
    given.setdefault("state", posterior.usual_mix)
    profiles = [
        profile_of(spec, given | codes[sex] | {"age": age + 0.5, "year": year}, setting)
        for sex, year, age in roll.cohorts[["sex", "year", "age"]].itertuples(index=False)
    ]
    names, readings = _readings(spec, cost)
    scale = np.ones((len(roll.years), len(names), 1))
    if cost is not None:
        scale[:, -1, 0] = (1 + finite("growth", growth, -0.99)) ** np.arange(len(roll.years))
        if growth >= _FAST:
            warn(f"growth is {growth:g}, which is {growth:.0%} a year. For 2% a year, give 0.02.")
    populations = for_populations(dynamics_of)
    coords = {"year": roll.years, "state": names}

    @cache
    def answer(path: int) -> tuple[xr.DataArray, xr.DataArray]:
        dynamics = populations(posterior, replace(setting, path=path), profiles)
        some = blocks(dynamics.draws)
        parts = in_threads(lambda draws: _count(dynamics, draws, roll, readings), some)
        means, variances = np.concatenate(list(each("Counting", parts, len(some))), axis=-1)
        dims = (*coords, "draw")
        return xr.DataArray(means * scale, coords, dims), xr.DataArray(
            variances * scale**2, coords, dims
        )

    cautions = _cautions(posterior, populations, setting, profiles, roll)
    for caution in (*posterior.verdict.caveats, *cautions):
        warn(caution)
    notes = [_heading(roll, given["state"], cost, growth), *counted.notes, *roll.notes]
    if len(codes) == 1 and "total" not in codes:
        (sex,) = codes
        notes += counted.taken_for(sex) or [f"Only {sex}s are counted."]
    if spec.uses_calendar and setting.basis == "cohort" and setting.scenario.trend_until is None:
        notes.append(
            "Any trend in the rates runs on, which can decide a distant count. To see how far, stop it "
            "with a scenario's trend_until (--trend-until)."
        )
    if counted.synthetic:
        notes.append("The population is synthetic.")
    shocked = spec.chance_of_shock > 0 and setting.scenario.new_shocks
    random = shocked or (spec.has_factor and setting.scenario.factor is None)
    return Result(
        answer(0)[0],
        (*notes, *posterior.caveats, *cautions),
        _again=lambda path: answer(path if spec.has_factor or shocked else 0)[0],
        _between_lives=lambda: answer(0)[1],
        _one_estimate=posterior.size == 1,
        _seeds=frozenset([setting.seed] if random else []),
        _fits=frozenset([fit_identity(posterior)] if posterior.size > 1 else []),
    )


def _sexes(
    posterior: Posterior, people: Figures, given: Mapping[str, Any]
) -> dict[str, dict[str, Any]]:
    """The sexes to count, each with the covariate that says so to the model."""
    codes = posterior.sex_codes()
    for name in {name for code in codes.values() for name in code} & set(given):
        value = str(given[name]).casefold()
        chosen = [
            s
            for s, code in codes.items()
            if value == str(code[name]).casefold() or SPELLINGS.get(value) == s
        ]
        if len(chosen) != 1:
            raise InputError(f"{name} is {given[name]!r}. Give one sex, or leave it out for both.")
        return {chosen[0]: codes[chosen[0]]}
    if len(codes) == 1:
        return codes
    if people.sexes == ["total"]:
        raise InputError(
            f"{people.source} has no column 'sex', and the model's rates differ by sex. Add it, or "
            "say which sex they all are, as with female=1 (--set female=1)."
        )
    return {sex: code for sex, code in codes.items() if sex in people.sexes}


def _of_sex(people: Figures, sex: str) -> pd.DataFrame:
    if len(people.sexes) == 1 and "total" in (sex, *people.sexes):
        return people.rows.assign(sex=sex)
    return people.of_sex(sex).rows


def _roll(
    people: Figures, start: int | None, until: int, youngest: int, setting: Setting, follow: bool
) -> Roll:
    rows, oldest, notes = people.rows, int(np.ceil(setting.max_age - 0.5)) - 1, []
    start = int(rows["year"].min()) if start is None else whole("year", start)
    if not (rows["year"] == start).any():
        raise InputError(
            f"{people.source} has no rows for {start}. It runs from "
            f"{rows['year'].min()} to {rows['year'].max()}."
        )
    if not start <= whole("until", until) <= start + _MOST_YEARS:
        raise InputError(
            f"until is {until}, and should be a year from {start} to {start + _MOST_YEARS}."
        )
    rows = rows[rows["year"].between(start, until) & (rows["size"] > 0)]
    inside = rows["age"].between(youngest, oldest)
    if not (inside & (rows["year"] == start)).any():
        raise InputError(f"{people.source} has nobody aged {youngest} to {oldest} in {start}.")
    if (rows["age"] < youngest).any():
        notes.append(
            f"Those under {rows['age'][inside].min()} are not counted (youngest, --youngest)."
        )
    if (rows["age"] > oldest).any():
        notes.append(f"Those over {oldest} are not counted (max_age, --max-age).")
    rows = rows[inside].assign(row=np.arange(inside.sum()))
    if (opens := rows["age"][rows["last_age"] == OLDEST].min()) < _FEW_LEFT:
        notes.append(
            f"Those of {opens} and over are spread over their ages by typical death rates."
        )
    ages = by_single_ages(rows, oldest)
    ages = (
        ages.assign(born=ages["year"] - ages["age"])
        .sort_values("year", kind="stable")
        .reset_index(drop=True)
    )
    weight = pd.Series(np.where(ages["last_age"] == OLDEST, _THINNING.cumprod()[ages["age"]], 1.0))
    ages["people"] = ages["size"] * weight / weight.groupby(ages["row"]).transform("sum")
    ages["cohort"] = ages.groupby(["sex", "born"], sort=False).ngroup()
    cohorts, later = (
        ages.drop_duplicates("cohort").reset_index(drop=True),
        ages[ages["year"] > start],
    )
    if follow and len(later):
        notes.append(
            f"The totals follow {people.source} wherever it has them, up to {later['year'].max()}, so "
            "there the intervals are only of the shares in each state."
        )
    if gaps := sorted(set(range(start, rows["year"].max())) - set(rows["year"])):
        notes.append(
            f"{people.source} has no rows for {listing(gaps)}. Nobody joins in those years, so their "
            "counts lack the youngest."
        )
    if (last := int(cohorts["year"].max())) < until:
        first = int(cohorts["age"][cohorts["year"] == last].min())
        notes.append(
            f"Nobody joins after {last}, so by {until} the youngest are {first + until - last}. For "
            f"entrants, give the file a row at age {first} in each later year."
        )
    totals = later[["year", "cohort", "row", "size"]]
    return Roll(
        np.arange(start, int(until) + 1),
        cohorts,
        totals if follow else totals.iloc[:0],
        tuple(notes),
    )


def _readings(
    spec: ModelSpec, cost: float | Mapping[str, float] | None
) -> tuple[list[str], np.ndarray]:
    """The result's labels, and what one person in each state adds to each: (state, label)."""
    quantities = Quantities(spec)
    names, columns = quantities.names, list(1.0 * quantities.sets)
    if cost is None:
        return names, np.column_stack(columns)
    if not isinstance(cost, Mapping):
        if "disabled" not in spec.groups:
            raise InputError(
                f"The model has no group `disabled`, so give the cost by state, as in "
                f"{spec.living[-1]}=30000."
            )
        cost = {"disabled": cost}
    paid = np.array([spec.members(name) for name in cost]).reshape(len(cost), len(spec.states))
    if (paid.sum(axis=0) > 1).any() or (paid & ~spec.members(spec.living)).any():
        raise InputError(
            f"Give each living state one cost at most. The cost names {listing(cost)}."
        )
    amounts = np.array([finite("A cost", amount, 0) for amount in cost.values()])
    return [*names, f"{COST}_" if COST in names else COST], np.column_stack(
        [*columns, amounts @ paid]
    )


def _count(dynamics: Dynamics, draws: slice, roll: Roll, readings: np.ndarray) -> np.ndarray:
    """The totals' means, and their variances between lives: (2, year, label, draw)."""
    labels, size = readings.shape[1], len(range(dynamics.draws)[draws])
    alive = 1.0 * readings.any(axis=1)  # since each living state has a label
    # For each person at a cohort's start: being alive, each reading, and each one's square.
    moments = np.zeros((len(roll.years), len(roll.cohorts), 1 + 2 * labels, size))
    for cohort, first in enumerate(roll.cohorts["year"] - roll.years[0]):
        chain = dynamics.chain(cohort, draws)
        chain = replace(chain, segment=chain.segment[: 12 * (len(roll.years) - 1 - first)])
        by_node = np.column_stack([alive, readings, readings**2])[chain.graph.state]
        yearly = carry_forward(chain, by_node).expected[::12]
        moments[first : first + len(yearly), cohort] = yearly
    # Lives are independent from the last time that their number was known.
    lives = np.repeat(roll.cohorts["people"].to_numpy()[:, None], size, axis=1)
    surviving, found = np.ones_like(lives), []
    for year, now in zip(roll.years, moments, strict=True):
        totals = roll.totals[roll.totals["year"] == year]
        if len(totals):
            cohort, row = totals["cohort"].to_numpy(), pd.factorize(totals["row"])[0]
            left = lives[cohort] * now[cohort, 0] / surviving[cohort] + 1e-200
            together = (row[:, None] == row) @ left
            lives[cohort] = left / together * totals["size"].to_numpy()[:, None]
            surviving[cohort] = np.maximum(now[cohort, 0], 1e-200)
        mean, square = np.split(now[:, 1:] / surviving[:, None], 2, axis=1)
        found.append([np.einsum("cd,cld->ld", lives, one) for one in (mean, square - mean**2)])
    return np.swapaxes(found, 0, 1)


def _cautions(
    posterior: Posterior,
    populations: DynamicsOf,
    setting: Setting,
    profiles: list[Profile],
    roll: Roll,
) -> list[str]:
    """The family's warnings for the bulk of those there at the start. Entrants are always far ahead."""
    first = roll.cohorts[roll.cohorts["year"] == roll.years[0]]
    bulk = first.index[first["people"] >= first["people"].max() / 50]
    return list(
        populations(posterior, replace(setting, draws=1), [profiles[i] for i in bulk]).warnings
    )


def _heading(roll: Roll, state: Any, cost: Any, growth: float) -> str:
    text = f"People aged {roll.cohorts['age'].min()} and over on 1 January. Each cohort starts `{state}`."
    if cost is not None:
        rising = f"rising by {growth:.2%} a year from" if growth else "at the prices of"
        text += f" The cost is a year's for those people, {rising} {roll.years[0]}."
    return text
