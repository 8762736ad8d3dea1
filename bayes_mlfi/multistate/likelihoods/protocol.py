"""What the shortcut and PyMC ask of a costly likelihood: that of a panel, or of stays."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np


class ExactLikelihood(Protocol):
    """A function of the effects, the levels and the latent parameters."""

    @property
    def data(self) -> Any:
        """The arrays that `evaluate` takes."""

    @property
    def evaluate(self) -> Callable[..., Any]:
        """A kernel ``(effects, levels, own, data, with_gradient) -> (value, parts, *gradients)``."""

    def value(self, effects: np.ndarray, levels: np.ndarray, own: np.ndarray, /) -> float:
        """The log-likelihood."""

    def gradient(self, *terms: np.ndarray, on_every_core: bool = False) -> tuple[Any, ...]:
        """The log-likelihood, and its gradient in each of the three."""
