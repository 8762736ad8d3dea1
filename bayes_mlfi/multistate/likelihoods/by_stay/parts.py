"""Splitting a log rate into a person's part, which holds for a whole stay, and the clocks' part.

The clocks are age, the calendar and the band of duration.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_mlfi.multistate.data.stays import Located, Stays
from bayes_mlfi.multistate.predictor import bands
from bayes_mlfi.multistate.predictor.design_matrix import (
    DesignMatrix,
    check_entries,
    continuous_covariates,
)
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.multistate.spec import CLOCKS

type Array = np.ndarray


@dataclass(frozen=True)
class Parts:
    """The stays' standardised columns, in the two parts whose sum is a log rate."""

    at: Located
    on_clock: Array  # (column,): whether it moves during a stay
    of_stay: Array  # (stay, other column)
    of_place: Array  # (place, column on a clock)
    period: Array  # (place,): from zero

    @classmethod
    def of(cls, predictor: Predictor, stays: Stays, categories: bool = False) -> "Parts":
        """Split the columns of these stays.

        Places tell apart the covariates that share a term with a clock, and with `categories`, every
        categorical one too.
        """
        spec = predictor.spec
        on_clock, mixed = _on_clocks(predictor.design)
        pooled = continuous_covariates(spec, stays.profiles) if categories else spec.covariates
        others = [name for name in pooled if name not in mixed]
        at = Located.of(stays, spec, without=others)
        check_entries(len(at.stays.profile), int((~on_clock).sum()), "stays")
        # Each part's columns ignore the other's variables, so any one value of those will do.
        example = at.stays.profiles.take(np.full(len(at.places), at.stays.profile[0]))
        places = predictor.places(at.places.join(example[others].reset_index(drop=True)))
        seen, profile = np.unique(at.stays.profile, return_inverse=True)
        clocks = at.places.drop(columns=list(spec.covariates), errors="ignore").iloc[0]
        people = predictor.places(at.stays.profiles.take(seen).assign(**clocks))
        of_stay = people.rows[:, ~on_clock][people.profile[profile]]
        return cls(at, on_clock, of_stay, places.rows[:, on_clock][places.profile], places.period)

    def rows(self, stay: Array, place: Array) -> Array:
        """The whole design rows (piece, column), for pieces of these stays at these places."""
        rows = np.empty((len(stay), len(self.on_clock)))
        rows[:, self.on_clock], rows[:, ~self.on_clock] = self.of_place[place], self.of_stay[stay]
        return rows

    def log_rates(self, effects: Any, levels: Any) -> tuple[Any, Any]:
        """The two parts of the log rates, (stay, transition) and (place, transition).

        It works in NumPy or in PyTensor.
        """
        of_person, of_clocks = (
            effects[:, np.flatnonzero(side)].T for side in (~self.on_clock, self.on_clock)
        )
        return self.of_stay @ of_person, self.of_place @ of_clocks + levels.T[self.period]


def episodes_of(stays: Stays) -> tuple[Array, Array]:
    """Each stay's episode, and each episode's first stay."""
    opens = np.r_[True, (np.diff(stays.person) != 0) | (np.diff(stays.weights) != 0)]
    return opens.cumsum() - 1, np.flatnonzero(opens)


def _on_clocks(design: DesignMatrix) -> tuple[Array, set[str]]:
    """Whether each column moves with a clock, (column,); and all the variables of those that do."""
    names = design.variables
    moving = [bool(these & {*CLOCKS, bands.TERM}) for these in names]
    mixed = {name for these, moves in zip(names, moving, strict=True) if moves for name in these}
    return np.array(moving or [False]), mixed
