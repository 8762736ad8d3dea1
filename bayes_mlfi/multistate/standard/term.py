"""A standard as a term: the log of its table's rate, as an offset in its transition's formula.

A checked model holds each table as text, so that it is plain data and a saved fit needs no other file.
"""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.predictor import formulas
from bayes_mlfi.multistate.predictor.priors import Normal, Prior, Priors
from bayes_mlfi.multistate.predictor.specials import Special, special_of
from bayes_mlfi.multistate.standard.claims import claim_states, elimination_years, onsets
from bayes_mlfi.populations.rate_tables import SEX_COLUMNS, RateTable
from bayes_mlfi.populations.xtbml import CERTAIN

if TYPE_CHECKING:
    from bayes_mlfi.multistate.spec import Spec

CREDIBILITY = Normal(sd=0.5)  # of a log multiplier: within a factor of 2.7, 19 times in 20
_NEVER = 1e-10  # the yearly rate that stands for 0, which has no log

table_in = lru_cache(64)(RateTable.from_text)


def tables_of(spec: "Spec") -> dict[int, RateTable]:
    """Each standard's table, by its transition's position."""
    return {spec.transitions.index(name): table_in(text) for name, text in spec.standard.items()}


def with_standard(spec: "Spec", transition: str, formula: str) -> str:
    """A transition's formula, with the term of its standard if it has one."""
    if transition not in spec.standard:
        return formula
    table, texts = table_in(spec.standard[transition]), (spec.formula, *spec.formulas.values())
    spelled = {name.casefold(): name for text in texts for name in formulas.variables(text)}
    names = (*table.clocks, *(spelled.get(name, name) for name in table.others))
    return f"{formula} + {Special('standard', str(spec.transitions.index(transition)), names)}"


def check_standards(spec: "Spec") -> None:
    """Refuse a standard for no transition, and one that a formula calls for itself."""
    for name, text in spec.standard.items():
        spec.transition_index(name, " in [standard]")
        table_in(text)
    for text in (spec.formula, *spec.formulas.values()):
        if any(one and one.kind == "standard" for one in map(special_of, formulas.parse(text))):
            raise InputError(f"The formula {text!r} calls standard(). Use the table [standard].")


def intercept_prior(spec: "Spec", transition: str) -> Prior:
    """An intercept's prior. Under a standard, what the model leaves unstated is about the table."""
    prior, usual = spec.priors.of("intercept", transition), Priors.model_fields["intercept"].default
    if transition not in spec.standard or not isinstance(prior, Normal) or prior.mean != usual.mean:
        return prior
    is_stated = prior != usual or "intercept" in spec.priors.transitions.get(transition, {})
    return Normal(sd=prior.sd) if is_stated else CREDIBILITY


def other_priors(spec: "Spec") -> Priors:
    """The priors, without those of the log multipliers, which `describe` gives."""
    own = {
        name: {k: one for k, one in stated.items() if k != "intercept" or name not in spec.standard}
        for name, stated in spec.priors.transitions.items()
    }
    return spec.priors.model_copy(update={"transitions": own})


def duration_steps(spec: "Spec") -> np.ndarray:
    """The durations at which a standard's rates can change, or at which claims can start to end."""
    steps = [elimination_years(spec)] if spec.data.elimination_days else []
    for table in tables_of(spec).values():
        steps += table.steps().tolist()
        if "onset_age" in table.axes:  # which is the age less the whole years of the stay
            steps += range(1, int(table.steps()[-1]) + 1)
    return np.unique(steps)


def implied_elimination(spec: "Spec") -> float | None:
    """The days for which the tables let no claim end, as in a fit's export, or None if there are none."""
    tables, (source, target) = tables_of(spec), (claim_states(spec)[end] for end in spec.ends)
    frames = [tables[s].to_frame() for s in np.flatnonzero(source & ~target).tolist()]
    if not onsets(spec).any() or not frames or any("duration" not in one for one in frames):
        return None
    years = min(one["duration"][one["rate"] > 0].fillna(np.inf).min() for one in frames)
    is_zero_before = all((one["duration"] < years).any() for one in frames)
    return round(years * 366, 2) if is_zero_before and np.isfinite(years) else None


def first_age(spec: "Spec") -> int:
    """The first age that every standard has."""
    tables = (table for table in tables_of(spec).values() if "age" in table.clocks)
    firsts = (min(v[0] for k, v in one.axes.items() if k.endswith("age")) for one in tables)
    return int(max(firsts, default=0))


def outgrown(spec: "Spec", ages: pd.Series) -> Iterator[str]:
    """A warning for each standard that stops short of some simulated people's `ages`."""
    for s, table in tables_of(spec).items():
        if "age" in table.axes and ages.max() > (last := table.axes["age"][-1]) + 1:
            yield (
                f"{table.source} ends at age {last:g}, and some simulated people grow older. Past "
                f"it, {spec.transitions[s]} has a made-up rate, so leave those ages out or add them."
            )


def without_lone_sex(texts: Mapping[str, str]) -> dict[str, str]:
    """The tables, of which any that is of one sex no longer says so. It is for people of no stated sex."""
    found = {}
    for name, text in texts.items():
        table = table_in(text)
        kept = [one for one in table.others if one not in SEX_COLUMNS or len(table.levels(one)) > 1]
        found[name] = text if kept == table.others else table.to_text(kept)
    return found


def describe(spec: "Spec") -> Iterator[str]:
    """A line on each standard."""
    for name, text in spec.standard.items():
        table = table_in(text)
        yield (
            f"log rate[{name}] adds the log of {table.source}, by "
            f"{', '.join([*table.clocks, *table.others]) or 'nothing'}. Its intercept is the log "
            f"multiplier ~ {intercept_prior(spec, name)}."
        )


def rates_at(spec: "Spec", s: int, values: pd.DataFrame, why: str | None = None) -> np.ndarray:
    """A standard's rates (row,) at the formulas' variables. `RateTable.at` says what `why` does."""
    table, people = tables_of(spec)[s], dict(values.items())
    if "year" in people and spec.time is not None:  # it is the period's start
        people["year"] = people["year"] + spec.time.step / 2
    rates = np.broadcast_to(table.at(people, why), len(values))
    if "age" in table.clocks and (share := values["age"].to_numpy() % 1).any():
        # The middle of a band of ages can lie between two of the table's.
        older = table.at(people | {"age": people["age"] + 1})
        return rates ** (1 - share) * np.where(older < CERTAIN, older, rates) ** share
    return rates


def log_rates_at(spec: "Spec", s: int, values: pd.DataFrame) -> np.ndarray:
    """A standard's column (row,) of the design matrix.

    All transitions share the rows, so a table may lack those at which its own is not at risk. They
    get 0. `check_cells` and `check_reached` refuse a table that lacks any other.
    """
    return np.nan_to_num(np.log(np.maximum(rates_at(spec, s, values), _NEVER)))
