"""Tables 6 to 14 of Sherris and Wei (2019)."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi._fit import Fit
from bayes_mlfi._projection import Projection
from bayes_mlfi.pricing.products import Annuity, LongTermCare
from bayes_mlfi.projection.result import Result
from bayes_mlfi.projection.scenario import Scenario
from bayes_mlfi.reproduce.cells import (
    SEXES,
    VARIANTS,
    Cell,
    Source,
    bounds,
    figure,
    from_fits,
    near,
    printed,
    table_of,
)
from bayes_mlfi.reproduce.estimates import all_published, caveats_of, matched, parameter_cells

MODELS = FIVE, THREE = "sherris-wei-5", "sherris-wei-3"
LIVES = 10_000  # that the paper simulates for each figure, and for each path of the factor
Z = 1.96  # its intervals are the mean plus and minus this many sds (footnote 3)

_EXPECTANCIES = {"6": (FIVE, "H"), "7": (FIVE, "M"), "8": (THREE, "H")}
_PREMIUMS = {
    "9": (FIVE, 0.0),
    "10": (FIVE, 0.03),
    "11": (THREE, 0.0),
    "12": (THREE, 0.0),
    "13": (THREE, 0.03),
    "14": (THREE, 0.03),
}
_NOTES = (
    "Published estimates carry the future factor's uncertainty only, as the paper's results do.",
    "The paper prints no factor for the three-state model, so its published walk starts from zero.",
    "Two rows of Table 10 that the paper labels LTC are annuities, and are listed as such.",
)


@dataclass(frozen=True)
class Outcome:
    """One quantity for one profile, and what might set the paper's figures apart from it."""

    mean: float
    sd: float
    noise: float = np.nan  # the standard error of a mean of `LIVES` simulated lives
    early_sd: float = np.nan  # if the walk takes its first step in the starting year


type Key = tuple[str, int, str, float]  # starting state, female, quantity or product, growth
type Outcomes = Mapping[Source, Mapping[Key, Outcome]]


def tables(fits: Sequence[Fit] = ()) -> pd.DataFrame:
    """Every cell, and each fit's parameters beside those of Tables 3 to 5 or 15."""
    given = matched(fits, MODELS)
    outcomes = {source: _explained(fit) for source, fit in all_published(MODELS).items()}
    refitted = outcomes | {source: _outcomes(_project(fit)) for source, fit in given.items()}
    cells = list(from_fits(_cells(outcomes), _cells(refitted), given))
    for source, fit in given.items():
        places = {
            name: "15" if source[0] == THREE else "4" if name.startswith(("D", "MD")) else "3"
            for name in fit.model.transitions
        }
        cells += parameter_cells(
            source, fit, places | ({"factor": "5"} if source[0] == FIVE else {})
        )
    return table_of(cells, [*_NOTES, *caveats_of(given)])


def _project(fit: Fit, year: int = 2012, **setting: Any) -> Projection:
    states = [state for state in ("H", "M") if state in fit.model.states]
    return fit.project(age=65, year=year, state=states, female=[0, 1], max_age=100, **setting)


def _results(life: Projection) -> Iterator[tuple[float, Result]]:
    """Every quantity of the tables, each with its benefits' growth."""
    yield 0.0, life.expectancy()
    for growth in (0.0, 0.03):
        product = LongTermCare(3000, waiting=3, growth=growth) + Annuity(1000, growth=growth)
        yield growth, life.price(product, interest=0.03)


def _outcomes(life: Projection) -> dict[Key, Outcome]:
    return {
        (state, female, name, growth): Outcome(mean, sd)
        for growth, result in _results(life)
        for state, female, name, mean, sd, *_ in result.summary().itertuples(index=False)
    }


def _explained(fit: Fit) -> dict[Key, Outcome]:
    """The outcomes of published estimates, with the `noise` and `early_sd` that their notes need."""
    outcomes, walks = _outcomes(_project(fit)), fit.model.variant == "frailty"
    noise = _noise(_project(fit, draws=100 if walks else 1), fit, outcomes)
    # Starting a period later, with the trend put back, brings the walk's first step forward.
    early = _outcomes(_project(fit, 2014, scenario=Scenario(trend_shift=-2))) if walks else outcomes
    return {
        key: replace(outcome, noise=noise[key], early_sd=early[key].sd)
        for key, outcome in outcomes.items()
    }


def _noise(life: Projection, fit: Fit, outcomes: Mapping[Key, Outcome]) -> dict[Key, float]:
    """The standard error that each outcome would have, were it simulated as in the paper."""
    variance = {
        (row.start_state, row.female, row[3], growth): row.individual
        for growth, result in _results(life)
        for row in result.variance(paths=2).itertuples()
    }
    # A twelfth a month, with no interest, counts years. That gives the covariance for their ratio.
    others = {state: 1 / 12 for state in fit.model.states if state not in ("H", "Dead")}
    years = life.price(LongTermCare(others), interest=0).variance(paths=2)
    for state, female, unhealthy in years[["start_state", "female", "individual"]].to_numpy():
        whole, healthy, share = (
            (state, female, name, 0.0) for name in ("life_expectancy", "years_in:H", "share_in:H")
        )
        ratio, covariance = (
            outcomes[share].mean,
            (variance[whole] + variance[healthy] - unhealthy) / 2,
        )
        gap = variance[healthy] - 2 * ratio * covariance + ratio**2 * variance[whole]
        variance[share] = max(gap, 0) / outcomes[whole].mean ** 2
    for state, female, name, growth in variance:
        if name.startswith("age_at_first"):  # a mean over only those who enter
            ever = outcomes[state, female, name.replace("age_at_first", "ever_in"), growth].mean
            variance[state, female, name, growth] /= ever or np.nan
    return {key: float(np.sqrt(value / LIVES)) for key, value in variance.items()}


def _cells(outcomes: Outcomes) -> Iterator[Cell]:
    for table, rows in printed("sherris-wei").items():
        if table in _EXPECTANCIES:
            model, state = _EXPECTANCIES[table]
            for name, values in rows.items():
                row = f"{name} (%)" if name.startswith("share") else name
                yield from _row(outcomes, table, row, values, model, (state, 0, name, 0.0))
            continue
        model, growth = _PREMIUMS[table]
        for product, states in rows.items():
            for state, lines in states.items():
                row, key = f"{product}, {state}", (state, 0, product, growth)
                for base, values in lines.items():
                    if base == "premium":
                        yield from _row(outcomes, table, row, values, model, key)
                    else:
                        yield from _changes(outcomes, table, row, values, model, key, base)


def _row(
    outcomes: Outcomes, table: str, row: str, values: list[list[float]], model: str, key: Key
) -> Iterator[Cell]:
    """Each variant's mean for each sex, and the bracket after the last."""
    state, _, name, growth = key
    unit = 100 if name.startswith("share") else 1
    for female, printed_row in enumerate(values):
        for variant, published in zip(VARIANTS, printed_row, strict=False):
            found = outcomes[model, variant][state, female, name, growth]
            computed = Outcome(*(unit * value for value in vars(found).values()))
            column = f"{SEXES[female]} {variant}"
            mean = Cell(table, row, column, "level", published, computed.mean, ((model, variant),))
            yield _with_noise(mean, _standard_error(computed, variant))
        bracket, reach = printed_row[len(VARIANTS) :], Z * computed.sd
        if len(bracket) == 1:
            sd = replace(
                mean,
                column=f"{column} sd",
                kind="spread",
                published=bracket[0],
                computed=computed.sd,
            )
            yield _with_spread(sd, computed, 1)
        elif bracket:
            for bound in bounds(mean, bracket, (computed.mean - reach, computed.mean + reach)):
                yield _with_spread(bound, computed, 2 * Z)


def _changes(
    outcomes: Outcomes,
    table: str,
    row: str,
    values: list[list[float]],
    model: str,
    key: Key,
    base: str,
) -> Iterator[Cell]:
    """Percentage differences from another variant, or from a state of the five-state model."""
    state, _, name, growth = key
    label = f"{row}, change from {base if base in VARIANTS or model == FIVE else f'five-state {base}'} (%)"
    for female, printed_row in enumerate(values):
        for variant, published in zip(VARIANTS[-len(printed_row) :], printed_row, strict=True):
            source = (model, variant)
            other, other_state = (
                ((model, base), state) if base in VARIANTS else ((FIVE, variant), base)
            )
            top = outcomes[source][state, female, name, growth]
            bottom = outcomes[other][other_state, female, name, growth]
            ratio, column = top.mean / bottom.mean, f"{SEXES[female]} {variant}"
            error = np.hypot(
                _standard_error(top, variant) / top.mean,
                _standard_error(bottom, other[1]) / bottom.mean,
            )
            cell = Cell(
                table, label, column, "change", published, 100 * (ratio - 1), (source, other)
            )
            yield _with_noise(cell, 100 * ratio * error)


def _standard_error(outcome: Outcome, variant: str) -> float:
    """The standard error of the paper's simulated mean, which under frailty is over 1,000 paths."""
    if variant == "frailty":
        return float(np.hypot(outcome.noise, outcome.sd) / np.sqrt(1000))
    return outcome.noise


def _with_noise(cell: Cell, error: float) -> Cell:
    """The cell, with a note of its gap in standard errors if it does not agree."""
    if cell.agrees:
        return cell
    errors = abs(cell.computed - cell.published) / error
    verdict = "Simulation noise" if errors <= 3 else "No cause found"
    return replace(
        cell,
        note=f"{verdict}: the gap is {errors:.1f} standard errors of the paper's 10,000 simulated lives.",
    )


def _with_spread(cell: Cell, computed: Outcome, sds: float) -> Cell:
    """The cell of an sd, or of an interval `sds` sds wide, with a note if it does not agree.

    The note says whether simulation noise and an earlier first step of the walk explain the gap.
    """
    if cell.agrees:
        return cell
    published = cell.widths[0] if cell.widths else cell.published
    noisy, both = (
        sds * float(np.hypot(sd, computed.noise)) for sd in (computed.sd, computed.early_sd)
    )
    what = f"width, {figure(published)}," if cell.widths else "sd"
    cause = (
        f"the noise of 10,000 lives (ours is then {figure(noisy)}) and a step of the walk in 2012"
    )
    note = f"The paper's {what} seems to add {cause} (then {figure(both)})."
    if not near("spread", published, both):
        note = f"No cause found. The paper's {what} is not met by adding {cause} (then {figure(both)})."
    return replace(cell, note=note)
