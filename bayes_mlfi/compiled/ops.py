"""Compiled kernels as PyTensor Ops."""

import sys
import warnings
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import (
    generate_fallback_impl,
    numba_funcify,
    numba_njit,
    register_funcify_default_op_cache_key,
)

from bayes_mlfi.compiled import density
from bayes_mlfi.compiled.density import evaluate


class KernelOp(Op):
    """An Op whose `compute` runs as it is, or under Numba. The first inputs have gradients."""

    __props__: tuple[str, ...] = ()
    sources: tuple[ModuleType, ...]  # of the kernels that it calls
    compute: Callable[..., tuple[np.ndarray, ...]]
    output_dimensions: tuple[int, ...]
    differentiable: int

    def make_node(self, *inputs: Any) -> Apply:
        outputs = [pt.tensor(dtype="float64", shape=(None,) * n) for n in self.output_dimensions]
        return Apply(self, [pt.as_tensor(one) for one in inputs], outputs)

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list) -> None:
        for output, value in zip(outputs, self.compute(*inputs), strict=True):
            output[0] = value

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i < self.differentiable] * len(node.outputs) for i in range(len(node.inputs))]


@register_funcify_default_op_cache_key(KernelOp)
def _funcify(op: KernelOp, **_: Any) -> tuple[Callable, int]:
    # PyTensor's cache would otherwise outlive a change to the kernels.
    modules = (*op.sources, sys.modules[type(op).__module__])
    source = b"".join(Path(str(module.__file__)).read_bytes() for module in modules)
    return numba_njit(op.compute), zlib.crc32(source)


class PythonOp(Op):
    """An Op that PyTensor's Numba backend calls through Python, since its work is compiled already."""


@numba_funcify.register(PythonOp)
def _through_python(op: PythonOp, node: Apply, **_: Any) -> Callable:
    # PyTensor does the same by itself, with a warning that it will be slow.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Numba will use object mode")
        return generate_fallback_impl(op, node)


class DensityOp(KernelOp):
    """A `Density`'s value, as a vector of one, and its gradient, from a point and its handle."""

    output_dimensions, differentiable = (1, 1), 0
    sources = (density,)

    @staticmethod
    def compute(point: Any, handle: Any) -> tuple[np.ndarray, ...]:
        """Call the density by its address."""
        value, gradient = evaluate(handle, point.copy(), len(point))
        return np.full(1, value), gradient
