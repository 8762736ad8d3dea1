"""The hidden-care kernels as PyTensor Ops."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType

from bayes_mlfi.compiled.ops import KernelOp
from bayes_mlfi.hidden.model import survival
from bayes_mlfi.hidden.model.survival import observables, pull_back, survive


class Observables(KernelOp):
    """The death rates and the prevalence, each (age, cohort), from the arguments of `survive`."""

    output_dimensions, differentiable = (2, 2), 3
    sources = (survival,)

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


class _ObservablesPullback(KernelOp):
    output_dimensions, differentiable = (2, 2, 1), 5
    sources = (survival,)

    @staticmethod
    def compute(
        a: Any, b: Any, factor: Any, d_mortality: Any, d_prevalence: Any
    ) -> tuple[np.ndarray, ...]:
        a, b, factor = a.copy(), b.copy(), factor.copy()
        tape = survive(a, b, factor, d_mortality.shape[1])
        return pull_back(a, b, factor, tape, d_mortality.copy(), d_prevalence.copy())
