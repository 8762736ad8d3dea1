"""Any number of arrays as two shared variables.

Large constants would turn Numba's cache off, so a model's data are shared variables. But nutpie's
compile time grows with the square of their number, so all the arrays are views into two.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numba.np.unsafe.ndarray import to_fixed_tuple
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key


def shared(data: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """Inside a model: a tensor for each array, which `packed` can refill at any shape."""
    stores = {name: pm.Data(name, values) for name, values in packed(data).items()}
    tensors, at = {}, 0
    for name, values in data.items():
        tensors[name] = _View(values.ndim)(stores[_store_of(values)], stores["integers"], at)
        at += 2 + values.ndim
    return tensors


def packed(data: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The integers start with each array's bounds in its store, then its shape."""
    header: list[int] = []
    parts: dict[str, list] = {"floats": [np.empty(0)], "integers": [header]}
    ends = {"floats": 0, "integers": sum(2 + values.ndim for values in data.values())}
    for values in data.values():
        store = _store_of(values)
        header += [ends[store], ends[store] + values.size, *values.shape]
        parts[store].append(values.ravel())
        ends[store] += values.size
    return {store: np.concatenate(arrays) for store, arrays in parts.items()}


def _store_of(values: np.ndarray) -> str:
    return "floats" if values.dtype.kind == "f" else "integers"


class _View(Op):
    """(store, header, place in the header) -> array. One node compiles far quicker than slices."""

    __props__ = ("ndim",)

    def __init__(self, ndim: int) -> None:
        self.ndim, self.view_map = ndim, {0: [0]}

    def make_node(self, store: Any, header: Any, at: int) -> Apply:
        array = pt.tensor(dtype=store.dtype, shape=(None,) * self.ndim)
        return Apply(self, [store, header, pt.constant(at, dtype="int64")], [array])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list) -> None:
        store, header, at = inputs
        low, high, *shape = header[at : at + 2 + self.ndim]
        outputs[0][0] = store[low:high].reshape(shape)


@register_funcify_default_op_cache_key(_View)
def _funcify(op: _View, **_: Any) -> Callable:
    ndim = op.ndim

    def view(store: Any, header: Any, at: Any) -> Any:
        i = at.item()
        flat = np.ascontiguousarray(store[header[i] : header[i + 1]])
        return flat.reshape(to_fixed_tuple(header[i + 2 :], ndim))

    return numba_njit(view)
