"""The ages and covariates of a synthetic survey's people."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, finite, listing
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.spec.states import tidy_transition

_SHARED_VALUES = 200  # distinct values of a continuous covariate, unless each person has their own
_LARGEST_EFFECT = 10.0

type Effect = float | Sequence[float] | Mapping[str, float]


def draw_ages(
    posterior: MultiStatePosterior, late: np.ndarray, per_year: float, rng: np.random.Generator
) -> np.ndarray:
    """Draw ages at entry, in whole months or days.

    They thin out with age over most of the fitted range. Those who join `late` are young.
    """
    seen = posterior.design.seen.get("age", {"low": 50, "high": 100})
    span = seen["high"] - seen["low"]
    share = np.where(late, 0.15 * rng.random(len(late)), 0.9 * rng.beta(1.3, 2.2, len(late)))
    return np.ceil((seen["low"] + span * share) * per_year) / per_year


def first_readings(posterior: MultiStatePosterior) -> dict[str, float]:
    """What each of the model's ``[clocks]`` reads at entry: the start of the data's first step."""
    design, readings = posterior.design, posterior.spec.clock_starts
    for name in readings.keys() & design.seen.keys():
        steps = design.steps(name)
        readings[name] = float(steps.start(steps.index(design.seen[name]["low"])))
    return readings


def draw_covariates(
    posterior: MultiStatePosterior, people: int, own_values: bool, rng: np.random.Generator
) -> pd.DataFrame:
    """Draw covariates: categories in proportion to the fitted exposure, others around their mean."""
    names, seen = list(posterior.spec.covariates), posterior.design.seen
    if "constant_data" not in posterior.idata.children:  # a paper's model, or tables alone
        drawn = {
            name: rng.choice(seen[name]["levels"], people)
            if "levels" in seen[name]
            else rng.binomial(1, 0.55, people)
            for name in names
        }
        return pd.DataFrame(drawn, index=range(people))
    totals = posterior.table("constant_data")
    rows = rng.choice(len(totals), people, p=totals["exposure"] / totals["exposure"].sum())
    table = totals[[name for name in names if name in totals]].take(rows).reset_index(drop=True)
    kinds = people if own_values else _SHARED_VALUES
    kind = np.arange(people) if own_values else rng.integers(0, kinds, people)
    for name in (name for name in names if name not in totals):
        low, high = seen[name]["low"], seen[name]["high"]
        table[name] = rng.normal(seen[name]["mean"], (high - low) / 6, kinds).clip(low, high)[kind]
    return table


def draw_added(
    spec: Spec,
    people: int,
    binary: Mapping[str, Effect],
    continuous: Mapping[str, Effect],
    rng: np.random.Generator,
) -> tuple[pd.DataFrame, np.ndarray]:
    """Draw covariates that the model lacks, and their rate multipliers (person, transition)."""
    table = pd.DataFrame(index=range(people))
    logs = np.zeros((people, len(spec.transitions)))
    taken = {"id", "time", "age", "state", "weight", "synthetic"}
    taken |= {*spec.variables, *spec.clocks, *spec.columns.values()}
    for kind, given in (("binary", binary), ("continuous", continuous)):
        if not isinstance(given, Mapping):
            raise InputError(f"{kind} takes each new covariate's effect, as in {{'smoker': 0.3}}.")
        for name, effect in given.items():
            if name in taken or name in table:
                raise InputError(f"A new covariate cannot be called {name!r}, which is taken.")
            table[name] = (
                rng.integers(0, 2, people) if kind == "binary" else rng.normal(size=people)
            )
            logs += np.outer(table[name], _by_transition(spec, name, effect))
    return table, np.exp(logs)


def _by_transition(spec: Spec, name: str, effect: Effect) -> np.ndarray:
    """An added covariate's effect on each log rate, from one number, a list or a mapping."""
    effects: list[object] = [0.0] * len(spec.transitions)
    if isinstance(effect, Mapping):
        for transition, value in effect.items():
            effects[spec.transition_index(tidy_transition(transition), f" for {name}")] = value
    elif isinstance(effect, list | tuple | np.ndarray):
        if len(effect) != len(effects):
            raise InputError(
                f"{name} has {len(effect)} effects. Give one for all, or one for each of "
                f"{listing(spec.transitions, most=20)}."
            )
        effects = list(effect)
    else:
        effects = [effect] * len(effects)
    checked = np.array([finite(f"The effect of {name}", value) for value in effects])
    if abs(checked).max() > _LARGEST_EFFECT:
        raise InputError(
            f"The effect of {name} is on the log rate, so {abs(checked).max():g} is too large. "
            "For a rate that doubles, give 0.69."
        )
    return checked
