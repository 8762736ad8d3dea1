"""The panel kernel as a PyTensor Op."""

import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from bayes_mlfi.inference.panel import kernel
from bayes_mlfi.inference.panel.kernel import log_likelihood


class PanelLogLikelihood(Op):
    """(log rates, the arrays of `arrays_of`) -> (log-likelihood, its gradient).

    Log rates are (cell, transition). The gradient comes from the same pass as the value, and is not
    itself differentiable.
    """

    __props__ = ("nodes",)

    def __init__(self, nodes: int) -> None:
        self.nodes = nodes

    def make_node(self, *inputs: Any) -> Apply:
        """A scalar and a matrix come out."""
        return Apply(self, [pt.as_tensor(one) for one in inputs], [pt.dscalar(), pt.dmatrix()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list) -> None:
        """For the backends other than Numba."""
        outputs[0][0], outputs[1][0] = _evaluator(self.nodes)(*inputs)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Only the log rates have a gradient."""
        return [[i == 0, i == 0] for i in range(len(node.inputs))]

    def pullback(
        self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]
    ) -> list:
        """Reuse the forward pass's gradient."""
        if not isinstance(cotangents[1].type, DisconnectedType):
            raise NotImplementedError("The panel likelihood has no second derivative.")
        return [cotangents[0] * outputs[1], *(DisconnectedType()() for _ in inputs[1:])]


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


@register_funcify_default_op_cache_key(PanelLogLikelihood)
def _funcify(op: PanelLogLikelihood, **_: Any) -> tuple[Callable, int]:
    # PyTensor's cache would otherwise outlive a change to the code.
    source = b"".join(Path(file).read_bytes() for file in (kernel.__file__, __file__))
    return numba_njit(_evaluator(op.nodes)), zlib.crc32(source)
