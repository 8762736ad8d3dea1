"""The panel log-likelihood as a plain function of the model's effects and levels."""

import numpy as np
from scipy.sparse import csr_array

from bayes_mlfi.multistate.data.intervals import Intervals
from bayes_mlfi.multistate.likelihoods.panel.kernel import log_likelihood
from bayes_mlfi.multistate.predictor.log_rates import log_rates
from bayes_mlfi.multistate.predictor.parameters import Places

ARRAYS = (
    "links",
    "cell_first",
    "length",
    "entered",
    "episode_first",
    "begin",
    "weight",
    "matrix",
    "seen",
)


def arrays_of(intervals: Intervals) -> dict[str, np.ndarray]:
    """The kernel's data, in the order of its arguments."""
    return {name: np.ascontiguousarray(getattr(intervals, name)) for name in ARRAYS}


class PanelLikelihood:
    """`effects` is (transition, column) of `places`' rows, and `levels` (transition, period)."""

    def __init__(self, intervals: Intervals, places: Places) -> None:
        self.intervals, self.places = intervals, places
        self._arguments = (*arrays_of(intervals).values(), (0,) * intervals.nodes)
        self._rows = places.rows[places.profile]
        cells = np.arange(len(places.period))
        self._by_period = csr_array((np.ones(len(cells)), (places.period, cells)))

    def log_rates(self, effects: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """(cell, transition)."""
        return np.ascontiguousarray(log_rates(self._rows, self.places.period, effects, levels))

    def episodes(self, effects: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """(episode,): each one's log-likelihood, unweighted."""
        return log_likelihood(self.log_rates(effects, levels), *self._arguments, False)[0]

    def value(self, effects: np.ndarray, levels: np.ndarray) -> float:
        """The log-likelihood."""
        return self._total(self.episodes(effects, levels))

    def gradient(
        self, effects: np.ndarray, levels: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The log-likelihood, and its gradients in the effects and in the levels."""
        each, gradient = log_likelihood(self.log_rates(effects, levels), *self._arguments, True)
        by_period = np.zeros(levels.shape)
        by_period[:, : self._by_period.shape[0]] = (self._by_period @ gradient).T
        return self._total(each), gradient.T @ self._rows, by_period

    def _total(self, each: np.ndarray) -> float:
        return float((each * self.intervals.weight).sum()) if each.min() > -np.inf else -np.inf
