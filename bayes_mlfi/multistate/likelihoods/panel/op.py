"""The likelihood of a panel, of stays or of a nation, as a PyTensor Op."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply

from bayes_mlfi.compiled.ops import PythonOp
from bayes_mlfi.multistate.likelihoods.protocol import Smooth


class PanelLogLikelihood(PythonOp):
    """An Op from the effects, levels and latent parameters to the log-likelihood and its gradients.

    The gradient comes from the same pass as the value, and is not itself differentiable.
    """

    def __init__(self, likelihood: Smooth) -> None:
        self.likelihood = likelihood

    def make_node(self, *terms: Any) -> Apply:
        """The node, whose gradients are shaped as the terms."""
        inputs = [pt.as_tensor(one).astype("float64") for one in terms]
        return Apply(self, inputs, [pt.dscalar(), *(one.type() for one in inputs)])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list) -> None:
        """Run the kernel, which releases the GIL."""
        for output, value in zip(outputs, self.likelihood.gradient(*inputs), strict=True):
            output[0] = np.asarray(value)

    def pullback(
        self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]
    ) -> list:
        """Reuse the forward pass's gradient."""
        if not all(isinstance(one.type, DisconnectedType) for one in cotangents[1:]):
            raise NotImplementedError("This likelihood has no second derivative.")
        return [cotangents[0] * slope for slope in outputs[1:]]
