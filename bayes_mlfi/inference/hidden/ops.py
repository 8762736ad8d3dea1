"""The hidden-care kernels as PyTensor Ops."""

import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from bayes_mlfi.inference.hidden import density, survival, transport
from bayes_mlfi.inference.hidden.survival import observables, pull_back, survive
from bayes_mlfi.inference.hidden.transport import transported_density


class _Kernel(Op):
    """An Op whose `compute` runs as it is, or under Numba. The first inputs have gradients."""

    __props__ = ()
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


class TransportedDensity(_Kernel):
    """(z, a `Transport`'s arrays, a `Problem`'s) -> (the log posterior density, its gradient)."""

    output_dimensions, differentiable = (0, 1), 1

    @staticmethod
    def compute(
        z: Any,
        centre: Any,
        order: Any,
        knee: Any,
        shift: Any,
        log_scale: Any,
        basis: Any,
        prior: Any,
        cells: Any,
        layout: Any,
    ) -> tuple[np.ndarray, ...]:
        """Contiguous arrays let the kernel's loops vectorise."""
        c = np.ascontiguousarray
        mapping = c(centre), c(order), c(knee), c(shift), c(log_scale)
        value, gradient = transported_density(
            c(z), mapping, (c(basis), c(prior), c(cells), c(layout))
        )
        return np.array(value), gradient

    def pullback(
        self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]
    ) -> list:
        """Reuse the forward pass's gradient."""
        if not isinstance(cotangents[1].type, DisconnectedType):
            raise NotImplementedError("The hidden-care density has no second derivative.")
        return [cotangents[0] * outputs[1], *(DisconnectedType()() for _ in inputs[1:])]


class Observables(_Kernel):
    """(a, b, factor, cohorts) -> (death rates, prevalence), each (age, cohort). See `survive`."""

    output_dimensions, differentiable = (2, 2), 3

    @staticmethod
    def compute(a: Any, b: Any, factor: Any, cohorts: Any) -> tuple[np.ndarray, ...]:
        """The forward pass."""
        return observables(survive(a.copy(), b.copy(), factor.copy(), cohorts.item()), len(factor))

    def pullback(
        self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]
    ) -> list:
        """The hand-written reverse pass."""
        slopes = [
            pt.zeros_like(output) if isinstance(slope.type, DisconnectedType) else slope
            for slope, output in zip(cotangents, outputs, strict=True)
        ]
        return [*_ObservablesPullback()(*inputs[:3], *slopes), DisconnectedType()()]


class _ObservablesPullback(_Kernel):
    output_dimensions, differentiable = (2, 2, 1), 5

    @staticmethod
    def compute(
        a: Any, b: Any, factor: Any, d_mortality: Any, d_prevalence: Any
    ) -> tuple[np.ndarray, ...]:
        a, b, factor = a.copy(), b.copy(), factor.copy()
        tape = survive(a, b, factor, d_mortality.shape[1])
        return pull_back(a, b, factor, tape, d_mortality.copy(), d_prevalence.copy())


@register_funcify_default_op_cache_key(_Kernel)
def _funcify(op: _Kernel, **_: Any) -> tuple[Callable, int]:
    # PyTensor's cache would otherwise outlive a change to the kernels.
    files = (survival.__file__, density.__file__, transport.__file__, __file__)
    return numba_njit(op.compute), zlib.crc32(b"".join(Path(file).read_bytes() for file in files))
