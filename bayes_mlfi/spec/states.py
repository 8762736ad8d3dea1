"""States, the transitions between them, and named groups of states."""

from collections import Counter
from collections.abc import Iterable
from typing import Self

import numpy as np
from pydantic import field_validator, model_validator

from bayes_mlfi.errors import InputError, listing, nearest
from bayes_mlfi.limits import enforce
from bayes_mlfi.spec.base import Table


def tidy_transition(text: str) -> str:
    """A transition's name with standard spacing: ``"H->D"`` becomes ``"H -> D"``."""
    ends = [end.strip() for end in text.split("->")]
    if len(ends) != 2 or not all(ends):
        raise InputError(f"The transition {text!r} should read like 'Well -> Dead'.")
    return " -> ".join(ends)


class StateSpace(Table):
    """The graph that a model of either family moves on."""

    name: str = "model"
    title: str = ""
    states: tuple[str, ...]
    transitions: tuple[str, ...]
    groups: dict[str, tuple[str, ...]] = {}
    exits: tuple[str, ...] = ()  # absorbing states that are not deaths, such as a lapse

    @field_validator("states", "exits", mode="before")
    @classmethod
    def _states_as_text(cls, states: object) -> object:
        return as_names(states)

    @field_validator("groups", mode="before")
    @classmethod
    def _members_as_text(cls, groups: object) -> object:
        return {k: as_names(v) for k, v in groups.items()} if isinstance(groups, dict) else groups

    @field_validator("transitions")
    @classmethod
    def _tidy(cls, transitions: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(tidy_transition(text) for text in transitions)

    @model_validator(mode="after")
    def _check_graph(self) -> Self:
        enforce("states", len(self.states), "Merge states that behave alike.")
        enforce("transitions", len(self.transitions), "Allow fewer of them.")
        if not self.transitions:
            raise InputError("A model needs at least one transition, such as 'Alive -> Dead'.")
        for state in self.states:
            if not state or "|" in state or "->" in state or ": " in state:
                raise InputError(f"The state {state!r} needs a name without '|', '->' or ': '.")
        for kind, names in (("state", self.states), ("transition", self.transitions)):
            counted = Counter(name.casefold() for name in names)
            if twice := [name for name in names if counted[name.casefold()] > 1]:
                raise InputError(f"The {kind} {twice[0]!r} is listed twice (letter case aside).")
        for transition in self.transitions:
            source, target = (
                self.index(s, f" in {transition!r}") for s in transition.split(" -> ")
            )
            if source == target:
                raise InputError(f"{transition!r} goes nowhere. Staying put needs no transition.")
        for group, members in self.groups.items():
            if not members or (group in self.states and members != (group,)):
                raise InputError(f"The group {group!r} needs states, and a name that no state has.")
            for state in members:
                self.index(state, f" in the group {group!r}")
        for state in self.exits:
            if self.states[self.index(state, " in exits")] in self.living:
                raise InputError(
                    f"exits names {state}, which a transition leaves. An exit is absorbing."
                )
        return self

    def index(self, state: object, place: str = "") -> int:
        """A state's position."""
        if str(state) not in self.states:
            raise InputError(f"Unknown state {str(state)!r}{place}. {nearest(state, self.states)}")
        return self.states.index(str(state))

    def transition_index(self, text: str, place: str = "") -> int:
        """A transition's position."""
        name = tidy_transition(text)
        if name not in self.transitions:
            raise InputError(
                f"Unknown transition {text!r}{place}. {nearest(name, self.transitions)}"
            )
        return self.transitions.index(name)

    @property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The source and the target state of each transition, by position."""
        pairs = [[self.states.index(s) for s in name.split(" -> ")] for name in self.transitions]
        source, target = np.array(pairs, dtype=np.int64).T
        return source.copy(), target.copy()

    @property
    def moves(self) -> np.ndarray:
        """The position of the transition from one state to another, or -1, as (state, state)."""
        moves = np.full((len(self.states),) * 2, -1)
        moves[self.ends] = np.arange(len(self.transitions))
        return moves

    @property
    def reach(self) -> np.ndarray:
        """Whether one state can be reached from another, or is the same, as (state, state)."""
        return closure(self.moves >= 0)

    @property
    def living(self) -> tuple[str, ...]:
        """The states that can be left."""
        sources = {name.split(" -> ")[0] for name in self.transitions}
        return tuple(state for state in self.states if state in sources)

    @property
    def absorbing(self) -> tuple[str, ...]:
        """The states that cannot be left."""
        return tuple(state for state in self.states if state not in self.living)

    @property
    def deaths(self) -> tuple[str, ...]:
        """The absorbing states that are not `exits`."""
        return tuple(state for state in self.absorbing if state not in self.exits)

    @property
    def hidden_claims(self) -> tuple[np.ndarray, float]:
        """The states, (state,), in which the data showed no stay shorter than so many days."""
        return np.zeros(len(self.states), dtype=bool), 0.0

    def members(self, names: str | Iterable[str]) -> np.ndarray:
        """A mask (state,) of the states that are named, or are in a named group."""
        chosen = np.zeros(len(self.states), dtype=bool)
        for name in [names] if isinstance(names, str | int) else names:
            if name not in self.groups and str(name) not in self.states:
                choices = nearest(name, [*self.states, *self.groups])
                raise InputError(f"Unknown state or group {name!r}. {choices}")
            chosen[[self.index(state) for state in self.groups.get(name, (name,))]] = True
        return chosen

    def describe_graph(self, *kinds: str) -> list[str]:
        """The lines that open a model's description. `kinds` go in brackets after its name."""
        heading = f"{self.name} ({', '.join(kinds)})"
        lines = [
            f"{heading}: {self.title}" if self.title else heading,
            "",
            f"States:       {', '.join(self.states)}",
            f"Transitions:  {listing(self.transitions, most=40)}",
        ]
        if self.groups:
            groups = (f"{name} = {', '.join(states)}" for name, states in self.groups.items())
            lines.append(f"Groups:       {'; '.join(groups)}")
        if self.exits:
            lines.append(f"Exits:        {', '.join(self.exits)}")
        return lines


def closure(steps: np.ndarray) -> np.ndarray:
    """Whether any number of `steps`, even none, leads from one node to another, as (node, node)."""
    reach = steps | np.eye(len(steps), dtype=bool)
    for _ in range(len(steps).bit_length()):
        reach = reach @ reach
    return reach


def as_names(names: object) -> object:
    """A list of states as text, so that the state 1 and the state "1" are the same."""
    if isinstance(names, list | tuple):
        return [str(name).strip() if isinstance(name, str | int) else name for name in names]
    return names
