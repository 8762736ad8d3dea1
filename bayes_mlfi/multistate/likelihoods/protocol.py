"""What the shortcut and PyMC ask of a costly likelihood: that of a panel, or of stays."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np


class Smooth(Protocol):
    """A log-likelihood or its surrogate, of the effects, the levels and the latent parameters."""

    def gradient(self, *terms: np.ndarray, on_every_core: bool = False) -> tuple[Any, ...]:
        """Its value, and its gradient in each of the three."""


class ExactLikelihood(Smooth, Protocol):
    """One that compiled code can call too."""

    @property
    def data(self) -> Any:
        """The arrays that `evaluate` takes."""

    @property
    def evaluate(self) -> Callable[..., Any]:
        """A kernel ``(effects, levels, own, data, with_gradient) -> (value, parts, *gradients)``."""

    def value(self, effects: np.ndarray, levels: np.ndarray, own: np.ndarray, /) -> float:
        """The log-likelihood."""

    def values(self, draws: Sequence[Sequence[np.ndarray]]) -> Iterator[float]:
        """The same at each draw's three terms, on every core."""
