"""The latent states' own parameters: their priors, and what they do to moves and records.

They are one vector, on which every prior is normal. `natural` gives the reported terms.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_mlfi.multistate.latent.states import ONWARD, LatentStates
from bayes_mlfi.multistate.predictor.design_matrix import DesignMatrix
from bayes_mlfi.multistate.predictor.priors import Normal
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.posterior.draws import Draws

# Each reported term, and its dimension. A label with ": " has a transition, and then a term.
DIMENSIONS = {
    "phase_effect": "phase_of_transition",
    "phase_rate": "phase",
    "misclassification": "error",
    "first_state": "first",
    "person_loading": "transition",
}
_DECADE = 10.0  # years of age, to which a slope in `first_state` refers


class Chances(NamedTuple):
    """A table of probabilities, as sums of products of softmax shares, which kernels can differentiate.

    Share i is ``exp(logits[i] @ parameters)`` over the sum for its `group`. Each term adds its
    `constant` times the product of two `shares` to one flat `entry`. Share 0 is always one.
    """

    shape: tuple[int, int]
    logits: np.ndarray  # (share, parameter)
    group: np.ndarray  # (share,)
    entry: np.ndarray  # (term,)
    shares: np.ndarray  # (term, 2)
    constant: np.ndarray  # (term,)

    def at(self, parameters: np.ndarray) -> np.ndarray:
        """The table, at one vector of parameters."""
        odds = np.exp(self.logits @ parameters)
        terms = self.constant * (odds / np.bincount(self.group, odds)[self.group])[
            self.shares
        ].prod(axis=1)
        return np.bincount(self.entry, terms, minlength=np.prod(self.shape)).reshape(self.shape)


@dataclass(frozen=True, eq=False)
class LatentParameters:
    """The parameters of a model's phases, misclassification, first states and person effect.

    `age` is the age to which `first_state` refers, or None if the model ignores age.
    """

    spec: Spec
    age: float | None

    @classmethod
    def of(cls, design: DesignMatrix) -> "LatentParameters":
        """A model's latent parameters. It has none unless `Spec.has_latent_states`."""
        return cls(design.spec, design.seen.get("age", {}).get("mean"))

    @cached_property
    def states(self) -> LatentStates:
        """The latent states, and the moves between them."""
        return LatentStates.of(self.spec)

    @cached_property
    def _each(self) -> dict[tuple[Hashable, ...], tuple[str, Normal]]:
        """Each parameter's label and prior, in order, under a key that starts with its term."""
        spec, priors, duration = self.spec, self.spec.priors, self.spec.duration
        later = sorted(
            {(s, p) for s, p in zip(self.states.state, self.states.phase, strict=True) if p}
        )
        found: dict[tuple[Hashable, ...], tuple[str, Normal]] = {}
        for t, name in enumerate(spec.transitions):
            for phase in (phase for s, phase in later if s == spec.ends[0][t]):
                found["phase_effect", t, phase] = (
                    f"{name}: phase {phase + 1}",
                    priors.of("phase_effect", name),
                )
        for s, phase in later:
            found["phase_rate", s, phase] = (
                f"{spec.states[s]}, phase {phase} to {phase + 1}",
                priors.phase_rate,
            )
        for name, ends in spec.errors.items():
            prior = priors.log_odds_of_error
            if name in priors.misclassification:
                mean, sd = priors.validated(name)
                prior = Normal(mean=mean, sd=sd)
            found["misclassification", *ends] = name, prior
        unseen: dict[tuple[Hashable, ...], str] = {}
        if spec.first_state == "estimated":
            unseen |= {("error", *ends): name for name, ends in spec.errors.items()}
        if duration is not None and duration.first_stay == "unknown":
            unseen |= {("phase", s, p): f"{spec.states[s]}, phase {p + 1}" for s, p in later}
        for key, name in unseen.items():
            found["first_state", *key, "level"] = name, priors.first_state
            if self.age is not None:
                slope = Normal(sd=priors.first_state.sd / 2)
                found["first_state", *key, "age"] = f"{name}, per ten years of age", slope
        for t, name in enumerate(spec.transitions if spec.person_effect else ()):
            found["person_loading", t] = name, priors.of("person_loading", name)
        return found

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self._each)

    @property
    def term(self) -> np.ndarray:
        """The reported term that each parameter belongs to: (parameter,)."""
        return np.array([key[0] for key in self._each], dtype=str)

    @property
    def labels(self) -> dict[str, list[str]]:
        """The parameters' labels, along each of `DIMENSIONS` that the model has."""
        found: dict[str, list[str]] = {}
        for key, (label, _) in self._each.items():
            found.setdefault(DIMENSIONS[str(key[0])], []).append(label)
        return found

    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        """The normal priors' means and sds, each (parameter,)."""
        priors = [prior for _, prior in self._each.values()]
        return np.array([one.mean for one in priors]), np.array([one.sd for one in priors])

    @property
    def start(self) -> np.ndarray:
        """Starting values (parameter,), off the priors' centre, which is a saddle of the likelihood."""
        nudges = {"phase_effect": -0.5, "person_loading": 0.3}
        return self.prior()[0] + np.array([nudges.get(name, 0.0) for name in self.term])

    def natural(self, parameters: Any) -> dict[str, Any]:
        """The reported terms, from parameters (..., parameter), in NumPy or in PyTensor."""
        values = {
            str(name): parameters[..., np.flatnonzero(self.term == name)]
            for name in dict.fromkeys(self.term)
        }
        if "phase_rate" in values:
            values["phase_rate"] = np.exp(values["phase_rate"])
        if "misclassification" in values:
            odds = np.exp(values["misclassification"])
            values["misclassification"] = odds / (1 + odds @ self._same_truth)
        return values

    def inner(self, draws: Draws) -> np.ndarray:
        """The parameters (draw, parameter), from draws of the reported terms: the inverse of `natural`."""
        values = {name: draws[name] for name in dict.fromkeys(self.term)}
        if "phase_rate" in values:
            values["phase_rate"] = np.log(values["phase_rate"])
        if "misclassification" in values:
            wrong = values["misclassification"]
            values["misclassification"] = np.log(wrong / (1 - wrong @ self._same_truth))
        return np.hstack([np.empty((len(draws["intercept"]), 0)), *values.values()])

    @cached_property
    def offsets(self) -> np.ndarray:
        """What a unit of each parameter adds to each move's log rate: (parameter, move)."""
        states, found = self.states, np.zeros((self.size, len(self.states.source)))
        for move, (i, t) in enumerate(zip(states.source, states.transition, strict=True)):
            if t == ONWARD:
                found[:, move] = self._unit("phase_rate", states.state[i], states.phase[i] + 1)
            else:
                found[:, move] = self._unit("phase_effect", t, states.phase[i])
                found[:, move] += states.effect[states.kind[i]] * self._unit("person_loading", t)
        return found

    def answers(self, records: Sequence[int] | np.ndarray) -> Chances:
        """The probability of each record in each latent state: (record, latent).

        A record is a bit mask of the model's states.
        """
        table, states = _ChancesBuilder(self.size), self.states
        for s in range(len(self.spec.states)):
            possible = [s, *(j for i, j in self.spec.errors.values() if i == s)]
            shares = table.softmax([self._unit("misclassification", s, j) for j in possible])
            for row, record in enumerate(records):
                for share in (
                    share for j, share in zip(possible, shares, strict=True) if record >> j & 1
                ):
                    table.terms += [
                        (row, i, share, 0, 1.0) for i in np.flatnonzero(states.state == s)
                    ]
        return table.finished(len(records), len(states.state))

    def first(self, recorded: Iterable[int], ages: Iterable[float]) -> Chances:
        """The probability of each latent state, given the state `recorded` at a person's first row.

        The table is (person, latent).
        """
        table, states = _ChancesBuilder(self.size), self.states
        estimated = self.spec.first_state == "estimated"
        new = self.spec.duration is None or self.spec.duration.first_stay == "new"
        for row, (record, age) in enumerate(zip(recorded, ages, strict=True)):
            true = [record, *(i for i, j in self.spec.errors.values() if j == record and estimated)]
            shares = table.softmax([self._first_logit(age, "error", s, record) for s in true])
            for s, share in zip(true, shares, strict=True):
                possible = np.flatnonzero((states.state == s) & ((states.phase == 0) | (not new)))
                phases = range(states.phase[possible].max() + 1)
                parts = table.softmax(
                    [self._first_logit(age, "phase", s, phase) for phase in phases]
                )
                weights = (
                    states.share[states.kind[possible]]
                    / states.share[np.unique(states.kind[possible])].sum()
                )
                table.terms += [
                    (row, i, share, parts[states.phase[i]], weight)
                    for i, weight in zip(possible, weights, strict=True)
                ]
        return table.finished(row + 1, len(states.state))

    def first_state_at(self, values: np.ndarray, age: float | None) -> np.ndarray:
        """Draws (draw, entry) of ``first_state``, restated so that their levels refer to `age`."""
        values = values.copy()
        if self.age is not None and age is not None:  # each level is followed by its slope
            values[:, ::2] += values[:, 1::2] * (age - self.age) / _DECADE
        return values

    def _first_logit(self, age: float, *key: Hashable) -> np.ndarray:
        decades = 0.0 if self.age is None else (age - self.age) / _DECADE
        return self._unit("first_state", *key, "level") + decades * self._unit(
            "first_state", *key, "age"
        )

    def _unit(self, *key: Hashable) -> np.ndarray:
        """The unit vector (parameter,) of the parameter with this key, or zeros if the model lacks it."""
        return np.array([other == key for other in self._each], dtype=float)

    @property
    def _same_truth(self) -> np.ndarray:
        """One where two errors have the same true state, and otherwise zero: (error, error)."""
        true = np.array([ends[0] for ends in self.spec.errors.values()])
        return 1.0 * (true[:, None] == true)


class _ChancesBuilder:
    """A table of `Chances` as it is built. A term is its row, its column, two shares and a constant."""

    def __init__(self, parameters: int) -> None:
        self.logits, self.group = [np.zeros(parameters)], [0]
        self.terms: list[tuple[Any, ...]] = []

    def softmax(self, logits: list[np.ndarray]) -> Sequence[int]:
        """Add a group of alternatives with these logits, and give the indices of their shares."""
        if len(logits) == 1:
            return [0]
        self.logits += logits
        self.group += [self.group[-1] + 1] * len(logits)
        return range(len(self.group) - len(logits), len(self.group))

    def finished(self, rows: int, columns: int) -> Chances:
        terms = np.array(self.terms).reshape(-1, 5)
        places = terms[:, :4].astype(np.int64)
        entry, shares = places[:, 0] * columns + places[:, 1], places[:, 2:].copy()
        logits, group = np.array(self.logits), np.array(self.group)
        return Chances((rows, columns), logits, group, entry, shares, terms[:, 4].copy())
