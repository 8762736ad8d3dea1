"""Memory in exact histories: do the state before, and the time in this one, predict a transition?"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.special import softmax

from bayes_mlfi.multistate.checks.memory.score_test import (
    Contrast,
    Outcomes,
    ScoreTest,
    nuisance_columns,
    score_tests,
)
from bayes_mlfi.multistate.data.stays import Stays, dated, entries_of, joined, split
from bayes_mlfi.multistate.latent.states import LatentStates
from bayes_mlfi.multistate.likelihoods.by_stay.parts import Parts
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.posterior.draws import Draws
from bayes_mlfi.spec.calendar import TOLERANCE, Time

type Array = np.ndarray

_SHARES = (1 / 8, 1 / 2)  # of a state's exposure, that is earlier in a stay than each cut
_STAGES = len(_SHARES) + 2  # of a stay: those between the cuts, and last of all, unknown
_TIMES = 12  # stretches of time, for a model without periods
_BLOCK = 200_000  # pieces at a time
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


def tests_of_stays(predictor: Predictor, stays: Stays, draws: Draws) -> Iterator[ScoreTest]:
    """The score tests of each transition. They are conservative, being pooled over groups and numbers."""
    spec = predictor.spec
    stays = joined(dated(stays, spec), spec)
    if np.isinf(_entered(stays)).all():
        return
    if not spec.uses_calendar:
        first, span = stays.start.min(), max(stays.stop.max() - stays.start.min(), 1e-3)
        stays = replace(stays, calendar=Time(origin=first, step=span / _TIMES))
    cuts = np.array([_cuts(stays, s) for s in range(len(spec.states))])
    stays, _ = split(stays, _entered(stays)[:, None] + cuts[stays.state])
    parts = Parts.of(predictor, stays, categories=True, groups=False)
    stays, pieces, places = parts.at.stays, parts.at.pieces, parts.at.places

    so_far = stays.start - _entered(stays) + TOLERANCE
    stage = np.where(so_far < 0, _STAGES - 1, (so_far[:, None] >= cuts[stays.state]).sum(axis=1))
    shape = (len(places), len(spec.states) + 1, _STAGES)
    past = (entries_of(stays, spec).before + 1) * _STAGES + stage
    key = pieces.cell * (shape[1] * _STAGES) + past[pieces.span]
    keys, pool = np.unique(key, return_inverse=True)
    place, before, stage = np.unravel_index(keys, shape)
    pooled = _involves(predictor, set(spec.covariates) - set(places))
    rows = parts.places.plain[:, ~pooled[~parts.places.is_group]][place]
    ages = places["age"].to_numpy()[place] if "age" in places else None
    sizes = expected_sizes(predictor, parts, draws, pool)

    for t, (s, target) in enumerate(zip(*spec.ends, strict=True)):
        if not (in_state := places["state"].to_numpy()[place] == s).any():
            continue
        ended = np.flatnonzero(stays.transition == t)
        observed = np.bincount(pool[pieces.last[ended]], stays.weights[ended], len(keys))
        nuisance = nuisance_columns(
            rows[in_state], None if ages is None else ages[in_state], parts.period[place[in_state]]
        )
        contrasts = _contrasts(spec.states, s, before[in_state] - 1, stage[in_state], cuts[s])
        yield from score_tests(
            s, target, Outcomes(observed[in_state], sizes[t][:, in_state]), nuisance, contrasts
        )


def _entered(stays: Stays) -> Array:
    """When each stay's state was entered, or infinity if that is not known."""
    assert stays.known is not None
    assert stays.entered is not None
    return np.where(stays.known, stays.entered, np.inf)


def _involves(predictor: Predictor, names: set[str]) -> Array:
    """Whether each column of the design matrix uses any of these covariates."""
    return np.array([bool(these & names) for these in predictor.design.variables] or [False])


def _contrasts(
    states: tuple[str, ...], s: int, before: Array, stage: Array, cuts: Array
) -> list[Contrast]:
    soon, half = cuts
    contrasts = [
        Contrast(
            f"in stays seen to follow {name} as in other stays in {states[s]}",
            before == r,
            before != r,
        )
        for r, name in enumerate(states)
    ]
    return [
        *contrasts,
        Contrast(
            f"in the first {half:.2g} years of a stay as later",
            stage < 2,
            stage == 2,
            (half, np.inf),
        ),
        Contrast(
            f"in the first {soon:.2g} years of a stay as from then to {half:.2g}",
            stage == 0,
            stage == 1,
            (soon, half),
        ),
    ]


def _cuts(stays: Stays, state: int) -> Array:
    """The durations by which each of `_SHARES` of a state's dated exposure has passed."""
    stays = stays.take((stays.state == state) & stays.known)
    low, high = stays.start - stays.entered, stays.stop - stays.entered
    if not (high > low).any():
        return np.full(len(_SHARES), np.inf)
    ends = np.r_[low, high]
    order = np.argsort(ends, kind="stable")
    at_risk = np.where(order < len(low), 1, -1).cumsum()
    passed = np.r_[0, (at_risk[:-1] * np.diff(ends[order])).cumsum()]
    cuts = np.interp(np.multiply(_SHARES, passed[-1]), passed, ends[order])
    # Times in whole months or years put events on a grid, and a cut must not split a step's events
    # from its exposure. They end their step; or are in its middle, if some stays have no length.
    lengths = high[stays.transition >= 0].round(6)
    if 1 < len(grid := np.unique(lengths)) < len(lengths) / 2:
        grid = grid if grid[0] > 0 else (grid[:-1] + grid[1:]) / 2
        cuts = grid[np.abs(grid - cuts[:, None]).argmin(axis=1)] + 1e-6
    return cuts


def expected_sizes(predictor: Predictor, parts: Parts, draws: Draws, pool: Array) -> Array:
    """`Outcomes.sizes` (transition, 3, pool), at the posterior mean and given each person's past."""
    stays, pieces, source = parts.at.stays, parts.at.pieces, predictor.spec.ends[0]
    terms = (one.mean(axis=0) for one in predictor.terms(draws, parts.period.max() + 1))
    of_stay, of_place = map(np.exp, parts.log_rates(*terms))
    of_stay *= stays.state[:, None] == source
    loadings, span = predictor.latent.inner(draws).mean(axis=0), pieces.span
    transition = np.full(len(span), -1)
    transition[pieces.last] = stays.transition
    firsts = pieces.first[np.r_[True, np.diff(stays.person) != 0, True]]
    edges = np.unique([*firsts[np.searchsorted(firsts, range(0, len(span), _BLOCK))], len(span)])
    sizes = np.zeros((len(source), 3, pool.max() + 1))
    for block in (slice(*ends) for ends in pairwise(edges)):
        means = of_stay[span[block]] * of_place[pieces.cell[block]] * pieces.length[block, None]
        if len(loadings):
            person = stays.person[span[block]]
            means *= _frailty(predictor.latent.states, loadings, means, transition[block], person)
        weight = stays.weights[span[block]]
        for t, values in enumerate(means.T):
            for power in range(3):
                values = values * weight
                sizes[t, power] += np.bincount(pool[block], values, sizes.shape[2])
    return sizes


def _frailty(
    classes: LatentStates, loadings: Array, means: Array, transition: Array, person: Array
) -> Array:
    """The mean multiplier (piece, transition) of each rate, given the past so far."""
    shifts = np.outer(loadings, classes.effect)
    hazard = means @ np.exp(shifts)
    evidence = np.where(transition[:, None] >= 0, shifts[transition], 0) - hazard
    past = evidence.cumsum(axis=0) - evidence
    past += np.log(classes.share) - past[np.searchsorted(person, person)]
    chances = np.mean([softmax(past - part * hazard, axis=1) for part in _GAUSS], axis=0)
    return chances @ np.exp(shifts).T
