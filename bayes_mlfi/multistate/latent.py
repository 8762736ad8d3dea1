"""The latent states: what a person is really in, and how that shows in the data.

Likelihoods, projections and simulations all run on these, and report by the model's own states.
Whatever makes a record differ from the truth, such as a set like ``H|D``, belongs here.
"""

from dataclasses import dataclass

import numpy as np

from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.spec.states import closure


@dataclass(frozen=True, eq=False)
class LatentStates:
    """A *move* joins two latent states, at the rate of one of the model's transitions."""

    state: np.ndarray  # (latent,): the model's state that each is in
    source: np.ndarray  # (move,)
    target: np.ndarray  # (move,)
    entry: np.ndarray  # (state,): the latent state in which each of the model's is entered
    answers: np.ndarray  # (latent, state): the chance that each state is recorded

    @classmethod
    def of(cls, spec: Spec) -> "LatentStates":
        """A model's latent states."""
        states = np.arange(len(spec.states))
        return cls(states, *spec.ends, states, np.eye(len(states)))

    @property
    def reach(self) -> np.ndarray:
        """(latent, latent): whether some path, perhaps of no moves, joins them."""
        joined = np.zeros((len(self.state),) * 2, dtype=bool)
        joined[self.source, self.target] = True
        return closure(joined)

    def chance_of(self, records: np.ndarray) -> np.ndarray:
        """(record, latent): the chance of each record, which is a bit mask of the model's states."""
        return (records[:, None] >> np.arange(self.answers.shape[1]) & 1) @ self.answers.T
