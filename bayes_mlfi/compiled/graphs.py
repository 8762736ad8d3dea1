"""A PyTensor graph as a kernel, which is compiled once for each structure and then kept on disk.

A graph's shared variables are the kernel's data, and their shapes are left open. So one compilation
serves every formula and every data set. The cache is looked up by a hash of the graph as it was
built, so that a warm run need not differentiate or rewrite it.
"""

import hashlib
import uuid
import warnings
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pytensor
from numba.extending import overload
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Constant, FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs, toposort
from scipy.sparse import issparse

from bayes_mlfi.compiled.cache import safely_cached
from bayes_mlfi.compiled.interpreted import INTERPRETED
from bayes_mlfi.errors import InputError

type Finish = Callable[[list[Any], list[Any]], list[Any]]

_REJECTING = "local_check_parameter_to_ninf_switch"  # PyMC's rewrite of a bad parameter to -inf
_OPTIONS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_known: dict[str, Callable[..., Any]] = {}


def graph_kernel(
    inputs: Sequence[Any], outputs: Sequence[Any], finish: Finish
) -> tuple[Callable[..., Any], tuple[np.ndarray, ...]]:
    """A function that kernels can call as ``function(*inputs, *data)``, and those data.

    It returns ``finish(inputs, outputs)``, which is built only if the cache lacks the kernel. So
    `finish` must always do the same thing, and its file is part of the hash.
    """
    shared = [one for one in graph_inputs(outputs) if isinstance(one, SharedVariable)]
    key = _structure([*inputs, *shared], outputs, finish)
    if key not in _known:
        data = [one.type() for one in shared]
        unshared = clone_replace(list(outputs), dict(zip(shared, data, strict=True)))
        _known[key] = _function(key, [*inputs, *data], lambda: finish(list(inputs), unshared))
    return _known[key], tuple(np.array(one.get_value(), order="C") for one in shared)


def _function(key: str, inputs: list[Any], outputs: Callable[[], list[Any]]) -> Callable[..., Any]:
    if INTERPRETED:
        mode = pytensor.compile.get_mode("FAST_COMPILE").including(_REJECTING)
        compiled = pytensor.function(inputs, outputs(), mode=mode, on_unused_input="ignore")
        return lambda *arguments: compiled(*arguments)

    def function(*arguments: Any) -> Any:
        raise TypeError("Only a kernel can call this function.")

    function.__qualname__ = f"graph_{key}"
    built: list[Callable[..., Any]] = []

    @overload(function, strict=False, jit_options=_OPTIONS)
    def _when_compiled(*arguments: Any) -> Callable[..., Any]:
        if not built:
            built.append(_through_numba(inputs, outputs()))
        return built[0]

    return function


def _through_numba(inputs: list[Any], outputs: list[Any]) -> Callable[..., Any]:
    """The graph as PyTensor's Numba backend rewrites and translates it."""
    from pytensor.compile.aliasing import add_supervisor_to_fgraph
    from pytensor.link.numba.dispatch.basic import numba_funcify

    graph = FunctionGraph(inputs, outputs)
    add_supervisor_to_fgraph(graph, [pytensor.In(one) for one in graph.inputs], accept_inplace=True)
    pytensor.compile.get_mode("NUMBA").including(_REJECTING).optimizer.rewrite(graph)
    with warnings.catch_warnings(), safely_cached():
        # Such an Op keeps its results in one place, which the chains' threads would overwrite.
        warnings.filterwarnings("error", "Numba will use object mode")
        try:
            return numba_funcify(graph).py_func  # each layer of calls would optimise it all again
        except UserWarning as warning:
            name = str(warning).partition(" to run ")[2].partition("'s perform")[0]
            raise InputError(
                f"The priors use an operation that PyTensor cannot compile: {name}. Write them "
                "without it, or sample to_pymc() with pm.sample and give the draws to from_idata."
            ) from None


def _structure(inputs: list[Any], outputs: Sequence[Any], finish: Finish) -> str:
    """A hash of all that decides a graph's machine code."""
    files = (finish.__code__.co_filename, __file__, Path(__file__).with_name("ops.py"))
    digest = hashlib.sha256(b"".join(Path(name).read_bytes() for name in files))
    digest.update(f"{version('pytensor')} {version('pymc')} {pytensor.config.floatX}".encode())
    digest.update(_described(inputs, outputs).encode())
    return digest.hexdigest()[:32]


def _described(inputs: Sequence[Any], outputs: Sequence[Any]) -> str:
    """A graph in words, with a line for each operation and a number for each variable."""
    numbers = {variable: i for i, variable in enumerate(inputs)}

    def named(variable: Any) -> str:
        if not isinstance(variable, Constant):
            return str(numbers[variable])
        return f"{variable.type!r} {_constant(variable.data)}"

    lines = [repr(variable.type) for variable in inputs]
    for node in toposort(outputs, blockers=inputs):
        types = [variable.type for variable in node.outputs]
        lines.append(f"{_operation(node.op)} {[named(one) for one in node.inputs]} {types}")
        numbers |= {variable: len(numbers) + i for i, variable in enumerate(node.outputs)}
    return "\n".join([*lines, *map(named, outputs)])


def _constant(data: Any) -> str:
    """A constant in words. One of an unknown kind never matches the cache."""
    if issparse(data):
        data = data.tocoo()
        return " ".join([str(data.shape), *map(_constant, (data.row, data.col, data.data))])
    if isinstance(data, np.ndarray):
        return hashlib.sha256(data.tobytes()).hexdigest()
    is_plain = data is None or isinstance(data, slice | int | float | np.generic)
    return repr(data) if is_plain else uuid.uuid4().hex


def _operation(op: Any) -> str:
    """An Op in words. A user's own Op could change unseen, so it never matches the cache."""
    kind = type(op)
    if kind.__module__.partition(".")[0] not in ("pytensor", "pymc"):
        return uuid.uuid4().hex
    parts = [kind.__module__, kind.__qualname__, str(op)]
    for name in getattr(op, "__props__", ()):
        part = getattr(op, name)
        parts.append(_operation(part) if name.endswith("_op") else repr(part))
    if hasattr(op, "fgraph"):
        parts.append(_described(op.fgraph.inputs, op.fgraph.outputs))
    return " ".join(parts)
