"""Observed against expected states at the next visit."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.data.intervals import cut_by_covariates
from bayes_mlfi.multistate.data.visits import Visits
from bayes_mlfi.multistate.likelihoods.panel.by_matrix import step_matrices
from bayes_mlfi.multistate.likelihoods.panel.graph import graph_of
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.posterior.draws import Draws
from bayes_mlfi.spec.calendar import TOLERANCE
from bayes_mlfi.tables.rows import distinct
from bayes_mlfi.tables.sheet import first_state, is_open

_FASTEST = 15.0  # a log rate. A fit that ran away still gets a verdict and a report that say so


def expected_pairs(
    predictor: Predictor, dataset: Dataset, draws: Draws, by: Sequence[str] = ()
) -> pd.DataFrame:
    """Observed and expected pairs of consecutive states, by the age and period at the first visit.

    The columns are ``from, to, age, period``, any covariates to go `by`, and ``observed, expected``.
    Expectations are at the posterior mean of the log rates. An interval that starts in a set of
    states is left out, and one that ends in a set is shared among its states as the model expects.
    """
    visits, spec = dataset.visits, predictor.spec
    assert visits is not None
    known = ~is_open(visits.states[visits.opens])
    opens, chances = visits.opens[known], predictions(predictor, visits, draws)[known]
    before, after = visits.states[opens], visits.states[opens + 1]
    possible = after[:, None] >> np.arange(len(spec.states)) & 1
    observed = possible * np.maximum(chances, 1e-300)
    observed /= observed.sum(axis=1, keepdims=True)

    keys = pd.DataFrame({"from": first_state(before).astype(int)})
    if visits.age is not None:
        keys["age"] = np.floor(visits.age[opens] + TOLERANCE).astype(int)
    if visits.calendar is not None:
        keys["period"] = visits.calendar.period(visits.time[opens])
    keys = keys.assign(**{name: visits.covariates[name].array[opens] for name in by})
    group, groups = distinct(keys)
    weight = 1.0 if visits.weight is None else visits.weight[opens]
    follows = spec.recordable.T @ spec.reach @ spec.recordable
    tables = [
        groups.assign(
            to=state,
            observed=np.bincount(group, weight * observed[:, j]),
            expected=np.bincount(group, weight * chances[:, j]),
        )[follows[groups["from"], j]]
        for j, state in enumerate(spec.states)
    ]
    table = pd.concat(tables).sort_values("from", kind="stable").reset_index(drop=True)
    table["from"] = np.array(spec.states)[table["from"]]
    return table[["from", "to", *keys.columns[1:], "observed", "expected"]]


def predictions(predictor: Predictor, visits: Visits, draws: Draws) -> np.ndarray:
    """The chance (interval, state) of each record at the next visit, given all those before."""
    return records_and_returns(predictor, visits, draws)[0]


def records_and_returns(
    predictor: Predictor, visits: Visits, draws: Draws, imputed: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """The `predictions`, and the chance (interval,) of a timed return to the state just seen.

    There is an interval for each of `visits.opens`. The model is at its posterior mean. One that a
    timed entry cut short runs on to an `imputed` visit, or else ends at that entry.
    """
    spec, latent, opens = predictor.spec, predictor.latent, visits.opens
    before, after = visits.at_ends(visits.states)
    entry, gaps = visits.timed_entries(spec), visits.time[opens + 1] - visits.time[opens]
    # A visit comes sooner after a dated entry than after another visit.
    after_entry = np.r_[False, entry[:-1] & (np.diff(opens) == 1)]
    for alike in (after_entry, ~after_entry) if imputed else ():
        gaps[alike] = _gaps_to_next_visit(gaps[alike], entry[alike])
    dated = visits.dated_states(spec)[0]
    own = latent.inner(draws).mean(axis=0)
    graph, offsets, nodes = graph_of(latent, dated, through_entries=True)
    nodes = nodes.reshape(len(offsets), -1)
    advance = _advancer(
        predictor, draws, visits, gaps, graph.links, graph.transition, offsets @ own
    )
    answers = latent.answers(1 << np.arange(len(spec.states))).at(own)[:, nodes[0]]
    # A timed entry ends in a copy of its node, and the person goes on from the node itself.
    original = np.argmax(nodes[0] == nodes[0][:, None], axis=1)
    is_copy = original != np.arange(len(original))
    uncopied = ~dated[latent.states.state[nodes[0]]]

    going = np.flatnonzero(np.r_[True, np.diff(opens) > 1])
    ages = (
        np.zeros(len(going))
        if visits.age is None
        else np.floor(visits.age[opens[going]] + TOLERANCE)
    )
    start, starts = distinct(pd.DataFrame({"recorded": first_state(before[going]), "age": ages}))
    chances = (latent.first(starts["recorded"], starts["age"] + 0.5).at(own)[:, nodes] * ~is_copy)[
        start
    ]
    found, continues = np.empty((len(opens), len(spec.states))), np.r_[np.diff(opens) == 1, False]
    returns = np.empty(len(opens))
    while len(going):  # everyone's first interval, then their second, and so on
        chances = advance(going, chances)
        found[going] = chances.sum(axis=1) @ answers.T
        is_return = is_copy & (before[going, None] >> latent.states.state[nodes[0]] & 1 > 0)
        returns[going] = (chances.sum(axis=1) * is_return).sum(axis=1)
        likely = (after[going, None] >> np.arange(len(spec.states)) & 1) @ answers
        likely *= (is_copy == entry[going, None]) | uncopied
        chances = np.maximum(chances, 1e-200) * likely[:, None]
        going, chances = (
            going[continues[going]] + 1,
            chances[continues[going]] @ np.eye(len(original))[original],
        )
        chances /= chances.sum(axis=(1, 2), keepdims=True)
    return found, returns


def _gaps_to_next_visit(gaps: np.ndarray, cut_short: np.ndarray) -> np.ndarray:
    """The years to each next visit, imputed where a timed death cut the interval short.

    The time of such a death is an outcome, and hides when the next visit would have been. That visit
    is imputed from the Kaplan-Meier distribution of the gaps, with deaths as censoring.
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


def _advancer(
    predictor: Predictor,
    draws: Draws,
    visits: Visits,
    gaps: np.ndarray,
    links: np.ndarray,
    transition: np.ndarray,
    offsets: np.ndarray,
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """A function from some intervals' chances (interval, class, node) to those after their gaps."""
    spec, opens = predictor.spec, visits.opens
    start = visits.time[opens]
    age = None if visits.age is None else visits.age[opens]
    pieces, cells = cut_by_covariates(visits, spec, opens, start + gaps, age, visits.calendar)
    # An imputed visit can fall past the data, where the last rates hold.
    if "period" in cells:
        cells["period"] = cells["period"].clip(upper=len(predictor.shares))
    if "age" in spec.variables:
        cells["age"] = cells["age"].clip(upper=predictor.design.seen["age"]["high"])
    terms = (one.mean(axis=0) for one in predictor.terms(draws, len(predictor.shares)))
    logs = np.pad(predictor.places(cells).log_rates(*terms), ((0, 0), (0, 1)))[:, transition]
    lengths, sizes = pieces.length.round(9), np.diff(pieces.first)

    def advance(intervals: np.ndarray, chances: np.ndarray) -> np.ndarray:
        n, going = chances.shape[2], np.arange(len(intervals))
        for k in range(sizes[intervals].max()):
            going = going[sizes[intervals[going]] > k]
            piece = pieces.first[intervals[going]] + k
            matrix, matrices = distinct(
                pd.DataFrame({"cell": pieces.cell[piece], "length": lengths[piece]})
            )
            used, first = np.unique(matrices["cell"], return_index=True)
            layout = (
                np.r_[first, len(matrices)],
                matrices["length"].to_numpy(copy=True),
                np.full(len(matrices), -1),
            )
            for c, offset in enumerate(offsets):
                rates = np.ascontiguousarray(np.exp(np.minimum(logs[used] + offset, _FASTEST)))
                steps = step_matrices(rates, links, *layout, (0,) * n).reshape(-1, n, n)
                chances[going, c] = np.einsum("ei,eij->ej", chances[going, c], steps[matrix])
        return chances

    return advance
