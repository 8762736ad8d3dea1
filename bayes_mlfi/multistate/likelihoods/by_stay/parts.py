"""Splitting a log rate into a person's part, which holds for a whole stay, and the clocks' part."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_mlfi.multistate.data.stays import Located, Stays
from bayes_mlfi.multistate.names import CLOCKS
from bayes_mlfi.multistate.predictor.columns import Columns, check_entries
from bayes_mlfi.multistate.predictor.design_matrix import DesignMatrix, continuous_covariates
from bayes_mlfi.multistate.predictor.parameters import Predictor

type Array = np.ndarray


@dataclass(frozen=True)
class Parts:
    """The stays' standardised columns, in the two parts whose sum is a log rate."""

    at: Located
    on_clock: Array  # (column,): whether it moves during a stay
    people: Columns  # a row for each distinct set of covariates
    profile: Array  # (stay,): its row of `people`
    places: Columns  # (place, column), of which only those that places tell apart mean anything
    period: Array  # (place,): from zero

    @classmethod
    def of(
        cls, predictor: Predictor, stays: Stays, categories: bool = False, groups: bool = True
    ) -> "Parts":
        """Split the columns of these stays.

        Places tell apart the covariates that share a term with a clock, and with `categories`, every
        categorical one too. Without `groups`, a grouping is not counted as one.
        """
        spec = predictor.spec
        on_clock, mixed = _on_clocks(predictor.design)
        pooled = {*continuous_covariates(spec, stays.profiles), *(() if groups else spec.groupings)}
        others = [n for n in spec.covariates if n not in mixed and (n in pooled or not categories)]
        at = Located.of(stays, spec, without=others)
        # Each part's columns ignore the other's variables, so any one value of those will do.
        example = at.stays.profiles.take(np.full(len(at.places), at.stays.profile[0]))
        places = predictor.places(at.places.join(example[others].reset_index(drop=True)))
        seen, profile = np.unique(at.stays.profile, return_inverse=True)
        clocks = at.places.drop(columns=list(spec.covariates), errors="ignore").iloc[0]
        people = predictor.places(at.stays.profiles.take(seen).assign(**clocks))
        by_place = places.columns.take(places.profile)
        return cls(at, on_clock, people.columns, people.profile[profile], by_place, places.period)

    @cached_property
    def of_stay(self) -> Array:
        """The columns (stay, column) that hold for a whole stay."""
        check_entries(len(self.profile), int((~self.on_clock).sum()), "stays")
        return self.people.dense()[:, ~self.on_clock][self.profile]

    @cached_property
    def of_place(self) -> Array:
        """The columns (place, column) that move with a clock."""
        return self.places.dense()[:, self.on_clock]

    def rows(self, stay: Array, place: Array) -> Array:
        """The whole design rows (piece, column), for pieces of these stays at these places."""
        rows = np.empty((len(stay), len(self.on_clock)))
        rows[:, ~self.on_clock], rows[:, self.on_clock] = self.of_stay[stay], self.of_place[place]
        return rows

    def log_rates(self, effects: Array, levels: Array) -> tuple[Array, Array]:
        """The two parts of the log rates, (stay, transition) and (place, transition)."""
        of_stay = self.people.times(effects * ~self.on_clock).T[self.profile]
        return of_stay, self.places.times(effects * self.on_clock).T + levels.T[self.period]


def episodes_of(stays: Stays) -> tuple[Array, Array]:
    """Each stay's episode, and each episode's first stay."""
    opens = np.r_[True, (np.diff(stays.person) != 0) | (np.diff(stays.weights) != 0)]
    return opens.cumsum() - 1, np.flatnonzero(opens)


def _on_clocks(design: DesignMatrix) -> tuple[Array, set[str]]:
    """Whether each column moves with a clock, (column,); and all the variables of those that do."""
    names = design.variables
    moving = [bool(these & {*CLOCKS, *design.spec.clocks}) for these in names]
    mixed = {name for these, moves in zip(names, moving, strict=True) if moves for name in these}
    return np.array(moving or [False]), mixed
