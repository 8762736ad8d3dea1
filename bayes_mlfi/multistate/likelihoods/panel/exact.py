"""The panel log-likelihood as a function of the effects, the levels and the latent parameters."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import batched, chain
from typing import Any

import numpy as np

from bayes_mlfi.compiled.lanes import WIDTH
from bayes_mlfi.multistate.data.intervals import Intervals, intervals_of
from bayes_mlfi.multistate.data.visits import Visits
from bayes_mlfi.multistate.latent.parameters import LatentParameters
from bayes_mlfi.multistate.likelihoods.panel import by_draw, by_matrix, by_vector
from bayes_mlfi.multistate.predictor.parameters import Places, Predictor
from bayes_mlfi.threads import in_threads

_PARTS = 8  # one evaluation is cut into this many for the threads, whatever the number of cores
# A matrix costs about ten steps in lanes, and a cell thirty. benchmarks/panel_kernel.py checks the choice.
# A timing made on the spot would choose differently from run to run, and so change the draws.
_MATRIX_COST, _CELL_COST = 10, 30


@dataclass(frozen=True)
class PanelLikelihood:
    """The log-likelihood of states seen at visits, and its gradient.

    Its methods take the effects and levels of `Predictor.terms`, and the latent parameters.
    """

    intervals: Intervals
    evaluate: Callable[..., tuple]
    data: Any
    place: np.ndarray | slice  # of each episode, in what `evaluate` gives

    @classmethod
    def of(cls, predictor: Predictor, visits: Visits) -> "PanelLikelihood":
        """The likelihood of these visits under a predictor."""
        intervals = intervals_of(visits, predictor.spec)
        return cls.at(predictor.latent, intervals, predictor.places(intervals.cells))

    @classmethod
    def at(
        cls,
        latent: LatentParameters,
        intervals: Intervals,
        places: Places,
        shared: bool | None = None,
    ) -> "PanelLikelihood":
        """The likelihood of these intervals, whose cells are at `places`.

        If `shared`, it goes by shared matrices (`by_matrix`), and if not, in lanes (`by_vector`). By
        default it takes whichever is the quicker. Only lanes take held steps and unknown causes.
        """
        shared = shared if intervals.is_plain else False
        spare = len(intervals.cell) - _CELL_COST * len(intervals.cells)
        if shared or (shared is None and not latent.size and spare > 0):
            matrices = by_matrix.matrices_of(latent, intervals, places)
            if shared or _MATRIX_COST * len(matrices.length) < spare:
                return cls(intervals, by_matrix.evaluate, matrices, slice(None))
        return cls(intervals, by_vector.evaluate, *by_vector.vectors_of(latent, intervals, places))

    def episodes(self, *terms: np.ndarray) -> np.ndarray:
        """Each episode's log-likelihood, unweighted: (episode,)."""
        return self._run(terms, self.data, False)[1][self.place]

    def value(self, *terms: np.ndarray) -> float:
        """The log-likelihood."""
        return self._run(terms, self.data, False)[0]

    def values(self, draws: Sequence[Sequence[np.ndarray]]) -> Iterator[float]:
        """The log-likelihood at each draw's terms, on every core."""
        return self._sums(self.intervals.weight, draws, self.value)

    def sums(self, weights: Any, draws: Sequence[Sequence[np.ndarray]]) -> Iterator[np.ndarray]:
        """At each draw, the episodes' log-likelihoods added up by a matrix of `weights` (sum, episode)."""
        return self._sums(weights, draws, lambda *terms: weights @ self.episodes(*terms))

    def gradient(self, *terms: np.ndarray, on_every_core: bool = False) -> tuple[Any, ...]:
        """The log-likelihood, and its gradient in each of the three terms."""
        if on_every_core and isinstance(self.data, by_vector.Vectors):
            parts = in_threads(lambda data: self._run(terms, data, True), self.data.split(_PARTS))
        else:
            parts = iter([self._run(terms, self.data, True)])
        return tuple(map(sum, zip(*((value, *slopes) for value, _, *slopes in parts), strict=True)))

    def _sums(
        self, weights: Any, draws: Sequence[Sequence[np.ndarray]], singly: Callable[..., Any]
    ) -> Iterator[Any]:
        """Weighted sums of the episodes' log-likelihoods at each draw.

        Draws go through `by_draw` together where it can take them, and otherwise through `singly`.
        """
        if not (isinstance(self.data, by_matrix.Matrices) and by_draw.has_room(self.data)):
            return in_threads(lambda terms: singly(*terms), draws)

        def together(some: Sequence[Sequence[np.ndarray]]) -> list[Any]:
            found = zip((weights @ by_draw.episodes(self.data, some)).T, some, strict=True)
            return [sums if np.isfinite(sums).all() else singly(*terms) for sums, terms in found]

        return chain.from_iterable(in_threads(together, batched(draws, WIDTH)))

    def _run(self, terms: Sequence[np.ndarray], data: Any, with_gradient: bool) -> tuple:
        # Numba would compile again for each other layout.
        plain = (np.array(one, dtype=float, order="C") for one in terms)
        return self.evaluate(*plain, data, with_gradient)
