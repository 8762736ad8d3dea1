"""The panel kernel as a PyTensor Op."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayes_mlfi.multistate.likelihoods.panel import kernel
from bayes_mlfi.multistate.likelihoods.panel.kernel import log_likelihood
from bayes_mlfi.sampling.ops import DensityOp


class PanelLogLikelihood(DensityOp):
    """(log rates (cell, transition), the arrays of `arrays_of`) -> (log-likelihood, gradient)."""

    __props__ = ("nodes",)
    output_dimensions, sources = (0, 2), (kernel,)

    def __init__(self, nodes: int) -> None:
        self.nodes = nodes

    @property
    def compute(self) -> Callable[..., tuple[np.ndarray, ...]]:  # type: ignore[override]
        """The kernel, for so many nodes."""
        return _evaluator(self.nodes)


def _evaluator(count: int) -> Callable[..., tuple[np.ndarray, np.ndarray]]:
    nodes, whole = (0,) * count, np.ascontiguousarray

    def evaluate(
        log_rates: Any,
        links: Any,
        cell_first: Any,
        length: Any,
        entered: Any,
        episode_first: Any,
        begin: Any,
        weight: Any,
        matrix: Any,
        seen: Any,
    ) -> tuple[np.ndarray, np.ndarray]:
        each, gradient = log_likelihood(
            whole(log_rates),
            whole(links),
            whole(cell_first),
            whole(length),
            whole(entered),
            whole(episode_first),
            whole(begin),
            whole(weight),
            whole(matrix),
            whole(seen),
            nodes,
            True,
        )
        total = 0.0
        for e in range(len(each)):
            if weight[e]:
                total += weight[e] * each[e]
        return np.array(total), gradient

    return evaluate
