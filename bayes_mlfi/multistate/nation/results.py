"""What a saved fit says of its nation: the mix of states, and each source against the model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.nation.data import SEX, Nation
from bayes_mlfi.multistate.nation.likelihood import NationLikelihood
from bayes_mlfi.multistate.nation.noise import drawn_errors
from bayes_mlfi.multistate.nation.terms import NOISE, SURVEY
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.posterior.draws import Draws, as_group, thinned
from bayes_mlfi.posterior.replicates import DRAWS, Replicates, totals_by

if TYPE_CHECKING:
    from bayes_mlfi.multistate.posterior import MultiStatePosterior

_SLACK = 5  # years, or years of age, past the data within which their mix is held without a word


def as_groups(predictor: Predictor, nation: Nation, draws: Draws | None) -> dict[str, xr.Dataset]:
    """What a fit keeps: the rows with their mean ``expected`` value, and the cells."""
    rows = nation.rows
    if draws is not None:
        likelihood = NationLikelihood.of(predictor, nation)
        each = [likelihood.expected(*terms) for terms in likelihood.arguments(thinned(draws))]
        rows = rows.assign(expected=np.mean(each, axis=0))
    return {"nation": as_group(rows, "row"), "nation_cells": as_group(nation.cells)}


def observed_mix(
    posterior: "MultiStatePosterior",
    ages: Sequence[float],
    years: Sequence[float | None],
    covariates: Sequence[Mapping[str, Any]],
    draws: int,
) -> tuple[np.ndarray, list[str]]:
    """The nation's fitted mix of states (profile, state, draw), held beyond its ages and years."""
    nation, spec = posterior.nation, posterior.spec
    assert nation is not None
    likelihood, cautions = NationLikelihood.of(posterior.predictor, nation), []
    kinds = nation.cells.drop_duplicates(SEX)[list(spec.covariates)].to_numpy().tolist()
    asked = [list(posterior.design.checked(one).values()) for one in covariates]
    if any(one not in kinds for one in asked):
        raise InputError(
            f"The nation's prevalence is of {' and '.join(nation.sexes)} people, and this profile is "
            "not one of those. Start from `stable`."
        )
    year = np.floor([nation.years[-1] if one is None else one for one in years]).astype(int)
    for values, seen, what in (np.array(ages), nation.ages, "ages"), (year, nation.years, "years"):
        if len(far := values[(values < seen[0] - _SLACK) | (values > seen[-1] + 1 + _SLACK)]):
            cautions.append(
                f"The nation's data are of the {what} {seen[0]} to {seen[-1]}, and the start from "
                f"`observed` at {far[0]:g} takes the nearest of those. `stable` follows the rates."
            )
    shape = len(nation.sexes), len(nation.ages), len(nation.years)
    column = np.clip(year - nation.years[0], 0, shape[2] - 1)
    nodes = likelihood.node_of_cell.reshape(shape)[[kinds.index(one) for one in asked], :, column]
    # A mix is known at each birthday, and halfway to the next.
    place = np.clip(2 * (np.array(ages) - nation.ages[0]), 0, 2 * shape[1] - 1)
    low = np.minimum(place.astype(int), 2 * shape[1] - 2)
    sides = [(nodes[np.arange(len(nodes)), at // 2], at % 2 == 1) for at in (low, low + 1)]
    mixes = np.zeros((len(ages), len(spec.states), draws))
    for draw, terms in enumerate(likelihood.arguments(posterior.arrays(draws))):
        lives = likelihood.lives(*terms)
        before, after = (
            np.where(mid, lives.middle[:, at], lives.start[:, at]) for at, mid in sides
        )
        before, after = before / before.sum(axis=0), after / after.sum(axis=0)
        mixes[:, spec.members(spec.living), draw] = (before + (place - low) * (after - before)).T
    return mixes, cautions


def goodness_of_fit(posterior: "MultiStatePosterior", survey: pd.DataFrame | None) -> pd.DataFrame:
    """Each source's observed and expected deaths or cases, below the `survey`'s table."""
    nation, spec = posterior.nation, posterior.spec
    assert nation is not None
    rows, size = nation.rows, nation.sizes
    table = rows[["source", "age", "year"]].assign(
        exposure=size, observed=rows["value"] * size, expected=rows["expected"] * size
    )
    table["from"] = "|".join(spec.living)
    table["to"] = rows["states"].where(nation.is_share, "|".join(spec.deaths))
    labels = nation.cells.set_index([SEX, "age", "year"]).drop(columns="exposure")
    table = table.join(
        labels.reindex(pd.MultiIndex.from_frame(rows[["sex", "age", "year"]])).reset_index(
            drop=True
        )
    )
    if "period" in table and spec.time is not None:
        table["period"] = spec.time.period(rows["year"] + 0.5)
    if survey is not None:
        survey = survey.assign(source=SURVEY)
        if "period" in survey and spec.time is not None:
            survey["year"] = spec.time.start(survey["period"])
        table = pd.concat([survey, table], ignore_index=True)
    table.attrs["by_source"] = True
    return table


def replicates(posterior: "MultiStatePosterior", survey: Replicates | None) -> Replicates:
    """Replicas of each source, with fresh errors of every kind, as series after the `survey`'s."""
    nation, rng = posterior.nation, np.random.default_rng(0)
    assert nation is not None
    draws = posterior.arrays(DRAWS if survey is None else survey.drawn.shape[1])
    likelihood, rows, size = (
        NationLikelihood.of(posterior.predictor, nation),
        nation.rows,
        nation.sizes,
    )
    expected = np.array([likelihood.expected(*terms) for terms in likelihood.arguments(draws)]).T
    errors = drawn_errors(likelihood.data.observed, draws[NOISE], rng)
    share, counted = nation.is_share, rows["size"].notna().to_numpy()
    drawn = expected * np.exp(errors[nation.pool])
    drawn[share] = np.minimum(drawn[share], 1.0)
    people = np.maximum(size.round(), 1).astype(np.int64)[:, None]
    drawn[share & counted] = (
        rng.binomial(people[share & counted], drawn[share & counted]) / people[share & counted]
    )
    drawn *= size[:, None]
    drawn[~share & counted] = rng.poisson(drawn[~share & counted])
    names = "Nation's " + rows["source"].astype(str)
    cells = pd.DataFrame(
        {
            "series": pd.Categorical(names, names.unique()),
            "age": rows["age"],
            "period": rows["year"],
        }
    )
    clocks = [name for name in ("age", "period") if survey is None or name in survey.cells]
    cells, adder = totals_by(cells.assign(at_risk=size, observed=rows["value"] * size), clocks)
    own = Replicates(cells, adder @ (expected * size[:, None]), adder @ drawn, posterior.caveats)
    if survey is None:
        return own
    both = pd.concat([survey.cells, cells], ignore_index=True)
    both["series"] = pd.Categorical(both["series"].astype(str), [*survey.series, *own.series])
    return replace(
        survey,
        cells=both,
        expected=np.vstack([np.broadcast_to(survey.expected, survey.drawn.shape), own.expected]),
        drawn=np.vstack([survey.drawn, own.drawn]),
    )


def with_scores(
    posterior: "MultiStatePosterior", survey: np.ndarray | None, draws: int
) -> np.ndarray:
    """The pointwise log-likelihood (draw, unit): the `survey`'s units, and then the nation's rows."""
    assert posterior.nation is not None
    own = NationLikelihood.of(posterior.predictor, posterior.nation).pointwise(
        posterior.arrays(draws)
    )
    return own if survey is None else np.hstack([survey, own])
