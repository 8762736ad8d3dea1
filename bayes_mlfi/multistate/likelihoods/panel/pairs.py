"""Observed against expected states at the next visit."""

import numpy as np
import pandas as pd

from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.data.intervals import cut_by_covariates
from bayes_mlfi.multistate.data.visits import Visits, is_timed_entry
from bayes_mlfi.multistate.likelihoods.panel.kernel import step_matrices
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.posterior.draws import Draws
from bayes_mlfi.spec.calendar import TOLERANCE
from bayes_mlfi.tables.rows import distinct
from bayes_mlfi.tables.sheet import first_state, is_open


def expected_pairs(predictor: Predictor, dataset: Dataset, draws: Draws) -> pd.DataFrame:
    """``from, to, age, period, observed, expected``, by the age and period at the first visit.

    Expectations are at the posterior mean of the log rates. An interval that starts in a set of
    states is left out, and one that ends in a set is shared among its states as the model expects.
    """
    visits, spec = dataset.visits, predictor.spec
    assert visits is not None
    opens = visits.opens[~is_open(visits.states[visits.opens])]
    before, after = visits.states[opens], visits.states[opens + 1]
    gaps = _gaps_to_next_visit(
        visits.time[opens + 1] - visits.time[opens], is_timed_entry(before, after, spec)
    )
    chances = _chances(predictor, draws, visits, opens, gaps)
    possible = after[:, None] >> np.arange(len(spec.states)) & 1
    observed = possible * np.maximum(chances, 1e-300)
    observed /= observed.sum(axis=1, keepdims=True)

    keys = pd.DataFrame({"from": first_state(before).astype(int)})
    if visits.age is not None:
        keys["age"] = np.floor(visits.age[opens] + TOLERANCE).astype(int)
    if visits.calendar is not None:
        keys["period"] = visits.calendar.period(visits.time[opens])
    group, groups = distinct(keys)
    weight = 1.0 if visits.weight is None else visits.weight[opens]
    tables = [
        groups.assign(
            to=state,
            observed=np.bincount(group, weight * observed[:, j]),
            expected=np.bincount(group, weight * chances[:, j]),
        )[spec.reach[groups["from"], j]]
        for j, state in enumerate(spec.states)
    ]
    table = pd.concat(tables).sort_values("from", kind="stable").reset_index(drop=True)
    table["from"] = np.array(spec.states)[table["from"]]
    return table[["from", "to", *keys.columns[1:], "observed", "expected"]]


def _gaps_to_next_visit(gaps: np.ndarray, cut_short: np.ndarray) -> np.ndarray:
    """A timed death hides when the next visit would have been, and its own time is not chance.

    So that visit is imputed from the Kaplan-Meier distribution of the gaps, with deaths as censoring.
    The quantiles are spread by the golden ratio, which needs no seed.
    """
    order = np.lexsort((cut_short, gaps))
    still = np.cumprod(1 - ~cut_short[order] / np.arange(len(gaps), 0, -1))
    dead = np.flatnonzero(cut_short[order])
    quantiles = (np.arange(1, len(dead) + 1) * 0.6180339887498949) % 1
    later = np.searchsorted(-still, -still[dead] * quantiles)
    imputed = gaps.copy()
    imputed[order[dead]] = gaps[order[np.clip(later, dead, len(gaps) - 1)]]
    return imputed


def _chances(
    predictor: Predictor, draws: Draws, visits: Visits, opens: np.ndarray, gaps: np.ndarray
) -> np.ndarray:
    """(interval, state): where each person is expected to be after the gap."""
    spec, start = predictor.spec, visits.time[opens]
    age = None if visits.age is None else visits.age[opens]
    pieces, cells = cut_by_covariates(visits, opens, start + gaps, age, visits.calendar)
    # An imputed visit can fall past the data, where the last rates hold.
    if "period" in cells:
        cells["period"] = cells["period"].clip(upper=len(predictor.shares))
    if "age" in spec.variables:
        cells["age"] = cells["age"].clip(upper=predictor.design.seen["age"]["high"])
    terms = (one.mean(axis=0) for one in predictor.terms(draws, len(predictor.shares)))
    rates = np.exp(predictor.places(cells).log_rates(*terms))

    matrix, matrices = distinct(
        pd.DataFrame({"cell": pieces.cell, "length": pieces.length.round(9)})
    )
    # A timed entry ends its interval, so one to a living state goes to a copy that is never left.
    copied = np.flatnonzero(spec.timed & spec.members(spec.living))
    state_of, arrival = np.r_[np.arange(len(spec.states)), copied], np.arange(len(spec.states))
    arrival[copied] = len(spec.states) + np.arange(len(copied))
    source, target, n = spec.ends[0], arrival[spec.ends[1]], len(state_of)
    steps = step_matrices(
        np.ascontiguousarray(rates),
        np.column_stack([source, target, target, target]),
        np.searchsorted(matrices["cell"], np.arange(len(cells) + 1)),
        matrices["length"].to_numpy(copy=True),
        np.full(len(matrices), -1),
        (0,) * n,
    ).reshape(-1, n, n)
    chances = np.eye(n)[first_state(visits.states[opens])]
    sizes, going = np.diff(pieces.first), np.arange(len(opens))
    for k in range(sizes.max()):
        going = going[sizes[going] > k]
        chances[going] = np.einsum(
            "ei,eij->ej", chances[going], steps[matrix[pieces.first[going] + k]]
        )
    return chances @ np.eye(len(spec.states))[state_of]
