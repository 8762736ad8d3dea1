"""A Numba kernel and its data as the C function that nutpie calls.

The data stay where they are, behind a pointer, so one compilation serves every size. It is kept on
disk like any other kernel's.
"""

import ctypes
import hashlib
import inspect
import threading
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from math import isfinite
from types import FunctionType
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from bayes_mlfi.compiled.interpreted import INTERPRETED
from bayes_mlfi.compiled.kernels import inlined, kernel

_DOUBLES = types.CPointer(types.float64)
_WORDS = types.CPointer(types.int64)
_C_DOUBLES = ctypes.POINTER(ctypes.c_double)
_FAILED, _REJECTED = -1, 4  # nutpie stops at a negative code, and takes a positive as a divergence
_compiling = threading.Lock()

# What `specialised` fills in.
_log_density: Any = None
_data_type: Any = None


@dataclass(frozen=True)
class Density:
    """A log density with its gradient, as a C function that nutpie can call."""

    address: int  # of the function
    words: np.ndarray  # its last argument, which says where the data are
    owner: Any  # what `address` and `words` point into, which must stay alive

    @classmethod
    def of(
        cls, log_density: Callable[..., tuple[float, np.ndarray]], data: Any, keeping: Any = None
    ) -> "Density":
        """The density of a kernel ``(point, data) -> (log density, gradient)``.

        `data` is arrays and numbers, in tuples or named tuples to any depth. Chains run at once,
        so the kernel must not write to it. A step to where the density is not finite is rejected.
        `keeping` is anything else that must stay alive, such as a density that this one calls.
        """
        if INTERPRETED:
            callback = _python_entry(log_density, data)
            return cls(_callback_address(callback), np.zeros(1, np.int64), (callback, keeping))
        with _compiling:
            address = _address(_entry_for(log_density, numba.typeof(data)))
        return cls(address, np.array([*_words(data), 0], np.int64), (data, keeping))

    @cached_property
    def handle(self) -> np.ndarray:
        """The two addresses by which a kernel can `evaluate` it."""
        return np.array([self.address, self.words.ctypes.data], np.int64)

    def __call__(self, point: np.ndarray, size: int | None = None) -> tuple[float, np.ndarray]:
        """The kernel's value and its vector, which is as long as the point unless it has a `size`."""
        point = np.ascontiguousarray(point, float)
        return evaluate(self.handle, point, len(point) if size is None else int(size))


@kernel
def evaluate(handle: np.ndarray, point: np.ndarray, size: int) -> tuple[float, np.ndarray]:
    """Call the density that has this `handle`. Gives its value, and its vector of this `size`."""
    value, vector = np.empty(1), np.empty(size)
    if _call(handle, point, vector, value) == _FAILED:
        raise RuntimeError("A compiled density failed.")
    return value[0], vector


def specialised[R](template: Callable[..., R], **names: Any) -> Callable[..., R]:
    """A kernel from a plain function, with these kernels or types in place of its global `names`.

    Numba cannot keep on disk a function that takes a kernel as an argument, or closes over one.
    """
    function = FunctionType(template.__code__, template.__globals__ | names)
    label = "|".join(map(_label, names.values())).encode()
    function.__qualname__ = f"{template.__name__}_{hashlib.sha256(label).hexdigest()[:16]}"
    return inlined(function)  # or all that it calls is optimised once more


def _label(value: Any) -> str:
    """A name for a type or a kernel that is the same in every process."""
    if isinstance(value, types.Type):
        return str(value)
    function = inspect.unwrap(value)
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    return f"{function.__module__}.{function.__qualname__}{closure}"


def _entry(size: int, point: Any, gradient: Any, value: Any, words: Any) -> int:
    """The function that nutpie calls. It fills `value` and `gradient`, and returns a status."""
    try:
        total, slopes = _log_density(numba.carray(point, size), _read(words, _data_type))
    except Exception:
        return _FAILED
    value[0], finite = total, isfinite(total)
    for i in range(len(slopes)):
        gradient[i] = slopes[i]
        finite &= isfinite(slopes[i])
    return 0 if finite else _REJECTED


@cache
def _entry_for(log_density: Callable, data_type: types.Type) -> Any:
    entry: Any = specialised(_entry, _log_density=log_density, _data_type=data_type)
    entry.compile(types.int64(types.intp, _DOUBLES, _DOUBLES, _DOUBLES, _WORDS))
    return entry


def _address(entry: Any) -> int:
    """The address of the C wrapper that Numba builds for a kernel with one signature."""
    (result,) = entry.overloads.values()
    return result.library.get_pointer_to_function(result.fndesc.llvm_cfunc_wrapper_name)


def _python_entry(log_density: Callable, data: Any) -> Any:
    """`_entry` as a ctypes callback, for a kernel that is not compiled."""
    failed = False

    @ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_size_t, *[_C_DOUBLES] * 3, ctypes.c_void_p)
    def entry(size: int, point: Any, gradient: Any, value: Any, words: Any) -> int:
        nonlocal failed
        if failed:  # nutpie tries hundreds of starting points, and one traceback is enough
            return _FAILED
        try:
            total, slopes = log_density(np.ctypeslib.as_array(point, (size,)), data)
            value[0], np.ctypeslib.as_array(gradient, (len(slopes),))[:] = total, slopes
        except BaseException:  # ctypes would swallow it, and return any status
            traceback.print_exc()
            failed = True
            return _FAILED
        return 0 if isfinite(total) and np.isfinite(slopes).all() else _REJECTED

    return entry


def _callback_address(callback: Any) -> int:
    return ctypes.cast(callback, ctypes.c_void_p).value or 0


@kernel
def _copy(size: int, draw_size: int, point: Any, draw: Any, words: Any) -> int:
    for i in range(size):
        draw[i] = point[i]
    return 0


_python_copy = ctypes.CFUNCTYPE(
    ctypes.c_int64, ctypes.c_size_t, ctypes.c_size_t, _C_DOUBLES, _C_DOUBLES, ctypes.c_void_p
)(_copy)


def copier() -> int:
    """The address of the C function by which nutpie turns a point into a draw: here, a copy."""
    if INTERPRETED:
        return _callback_address(_python_copy)
    copy: Any = _copy
    copy.compile(types.int64(types.intp, types.intp, _DOUBLES, _DOUBLES, _WORDS))
    return _address(copy)


def _call(handle: np.ndarray, point: np.ndarray, vector: np.ndarray, value: np.ndarray) -> int:
    """Call the C function that has this handle. Compiled code uses `_call_compiled` in its place."""
    function = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 6)(int(handle[0]))
    return function(
        len(point), *(one.ctypes.data for one in (point, vector, value)), int(handle[1])
    )


@intrinsic
def _call_compiled(typing_context: Any, handle: Any, point: Any, vector: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        places, *arrays = (
            context.make_array(kind)(context, builder, one)
            for kind, one in zip(signature.args, arguments, strict=True)
        )
        address, words = (
            builder.load(builder.gep(places.data, [ir.IntType(64)(i)])) for i in (0, 1)
        )
        passed = [arrays[0].nitems, *(one.data for one in arrays), words]
        kind = ir.FunctionType(ir.IntType(64), [one.type for one in passed])
        return builder.call(builder.inttoptr(address, kind.as_pointer()), passed)

    return types.int64(handle, point, vector, value), generate


if not INTERPRETED:
    _call = _call_compiled


def _words(data: Any) -> Iterator[int]:
    """The data as 64-bit words: each array's address, shape and strides, and each number's bits."""
    if isinstance(data, tuple):
        for part in data:
            yield from _words(part)
    elif isinstance(data, np.ndarray):
        yield from (data.ctypes.data, *data.shape, *data.strides)
    elif isinstance(data, float | np.floating):
        yield int(np.float64(data).view(np.int64))
    else:
        yield int(data)


@intrinsic
def _read(typing_context: Any, words: Any, data_type: Any) -> Any:
    """Rebuild the data from their `_words`, in compiled code. The arrays borrow their memory."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        places = iter(range(2**31))

        def word() -> Any:
            place = context.get_constant(types.intp, next(places))
            return builder.load(builder.gep(arguments[0], [place]))

        def read(kind: Any) -> Any:
            if isinstance(kind, types.BaseTuple):
                return context.make_tuple(builder, kind, [read(part) for part in kind])
            if isinstance(kind, types.Array):
                array = context.make_array(kind)(context, builder)
                start = builder.inttoptr(word(), array.data.type)
                shape, strides = ([word() for _ in range(kind.ndim)] for _ in range(2))
                itemsize = context.get_abi_sizeof(context.get_data_type(kind.dtype))
                populate_array(array, start, shape, strides, itemsize, meminfo=None)
                return array._getvalue()
            if isinstance(kind, types.Float):
                number = builder.bitcast(word(), context.get_value_type(types.float64))
                return context.cast(builder, number, types.float64, kind)
            return context.cast(builder, word(), types.int64, kind)

        return read(signature.return_type)

    return numba.core.typing.signature(data_type.instance_type, words, data_type), generate
