"""The log-likelihood of stays, as a function of the effects, the levels and any person loadings."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.compiled.lanes import WIDTH
from bayes_mlfi.multistate.data.stays import Stays, in_steps, joined
from bayes_mlfi.multistate.likelihoods.by_stay.kernel import Episodes, StayArrays, evaluate
from bayes_mlfi.multistate.likelihoods.by_stay.life_lines import clock_along, laid_out
from bayes_mlfi.multistate.likelihoods.by_stay.parts import Parts, episodes_of
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.posterior.draws import Draws
from bayes_mlfi.threads import in_threads

type Array = np.ndarray


@dataclass(frozen=True)
class StayLikelihood:
    """The log-likelihood of exact histories, and its gradient.

    In its methods, `effects` is (transition, column) of the predictor's standardised columns, `levels`
    (transition, period), and `own` the person loadings, or empty.
    """

    predictor: Predictor
    parts: Parts
    data: StayArrays
    person: Array  # (episode,): counted from zero
    events: pd.DataFrame  # the transition, period and episode of each
    event_rows: Array  # (event, column)

    evaluate = staticmethod(evaluate)

    @classmethod
    def of(cls, predictor: Predictor, stays: Stays, totals: bool = False) -> "StayLikelihood":
        """The likelihood of these stays. For `totals`, its cells tell apart every period and category."""
        spec = predictor.spec
        if not totals and not spec.uses_calendar:
            stays = replace(stays, calendar=None)
        if not totals and not spec.uses_age and spec.stepped:
            stays = replace(stays, age=None)
        stays = joined(stays, spec)
        stays = stays if clock_along(stays, spec) else in_steps(stays, spec)
        parts = Parts.of(predictor, stays, totals)
        stays, pieces, count = parts.at.stays, parts.at.pieces, len(spec.transitions)
        episode, opening = episodes_of(stays)
        ended = np.flatnonzero(stays.transition >= 0)
        place, weight = pieces.cell[pieces.last[ended]], stays.weights[ended]
        transition, rows = stays.transition[ended].astype(np.int64), parts.rows(ended, place)
        events = pd.DataFrame(
            {"transition": transition, "period": parts.period[place], "episode": episode[ended]}
        )
        effect_events = np.zeros((count, rows.shape[1]))
        level_events = np.zeros((count, parts.period.max() + 1))
        np.add.at(effect_events, transition, rows * weight[:, None])
        np.add.at(level_events, (transition, parts.period[place]), weight)

        person, _ = pd.factorize(stays.person[opening], sort=True)
        padding, episode_events = -len(opening) % WIDTH, np.zeros((len(opening), count))
        np.add.at(episode_events, (episode[ended], transition), 1)
        so_far = pd.DataFrame(episode_events).groupby(person).cumsum().to_numpy()
        episodes = Episodes(
            np.pad(stays.weights[opening], (0, padding)),
            np.pad(np.diff(person) == 0, (0, padding + 1)),
            np.array(np.pad(so_far, ((0, padding), (0, 0))).T, order="C"),
            np.array(predictor.latent.states.effect),
            np.log(predictor.latent.states.share),
        )
        data = StayArrays(
            np.array(spec.ends[0], np.int64),
            np.flatnonzero(~parts.on_clock),
            np.flatnonzero(parts.on_clock),
            np.array(parts.of_place, order="C"),
            np.array(parts.period, np.int64),
            *laid_out(parts.at, parts.of_stay, episode),
            episodes,
            effect_events,
            level_events,
        )
        return cls(predictor, parts, data, person, events, rows)

    def value(self, effects: Array, levels: Array, own: Array) -> float:
        """The log-likelihood."""
        return self._evaluate((effects, levels, own), False)[0]

    def values(self, draws: Sequence[Sequence[Array]]) -> Iterator[float]:
        """The log-likelihood at each draw's terms, on every core."""
        return in_threads(lambda terms: self.value(*terms), draws)

    def gradient(self, *terms: Array, on_every_core: bool = False) -> tuple[Any, ...]:
        """The log-likelihood, and its gradient in each of the three terms. One core is enough for it."""
        value, _, *slopes = self._evaluate(terms, True)
        return value, *slopes

    def by_person(self, effects: Array, levels: Array, own: Array) -> Array:
        """Each person's log-likelihood, with their weights: (person,)."""
        each = self._evaluate((effects, levels, own), False)[1][0]
        transition, period, episode = self.events.to_numpy().T
        logs = np.einsum("ek,ek->e", self.event_rows, effects[transition])
        each += np.bincount(episode, logs + levels[transition, period], len(each))
        return np.bincount(self.person, (each * self.data.episodes.weight)[: len(self.person)])

    def expected(self, effects: Array, levels: Array, own: Array) -> Array:
        """The events expected in each of ``parts.at.cells()``: (cell,).

        A person effect is averaged over its distribution given the person's whole history.
        """
        return np.maximum(
            self._evaluate((effects, levels, own), True)[1][1][self.parts.at.exits], 0
        )

    def at_draws[R](self, method: Callable[..., R], draws: Draws) -> Iterator[R]:
        """The result of a `method` such as `by_person` at each draw, on every core."""
        terms = self.predictor.terms(draws, self.data.level_events.shape[1])
        each = zip(*terms, self.predictor.latent.inner(draws), strict=True)
        return in_threads(lambda one: method(*one), each)

    def _evaluate(self, terms: tuple[Array, ...], with_gradient: bool) -> Any:
        if terms[1].shape[1] < self.data.level_events.shape[1]:  # the kernel checks no bounds
            raise ValueError("The stays reach periods that the levels do not.")
        plain = (np.array(one, dtype=float, order="C") for one in terms)
        return evaluate(*plain, self.data, with_gradient)
