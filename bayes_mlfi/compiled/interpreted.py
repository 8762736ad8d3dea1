"""Kernels as ordinary Python, under ``NUMBA_DISABLE_JIT=1``, so that a debugger can step into them.

Compiled arithmetic gives infinity or NaN where Python's `math` raises an error, and the samplers
rely on that to reject a wild step. So an interpreted kernel sees NumPy's functions in place of those.
"""

import math
from collections.abc import Callable
from functools import cache, wraps
from types import FunctionType, SimpleNamespace
from typing import Any

import numba
import numpy as np

INTERPRETED = bool(numba.config.DISABLE_JIT)


def _lgamma(x: float) -> float:
    from scipy.special import gammaln  # slow to import, and compiled kernels do without it

    return gammaln(x)


_NEVER_RAISING = {
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "tanh": np.tanh,
    "lgamma": _lgamma,
}
_REPLACEMENTS: dict[int, Any] = {  # by identity, since a module's globals need not be hashable
    id(math): SimpleNamespace(**vars(math) | _NEVER_RAISING),
    **{id(getattr(math, name)): function for name, function in _NEVER_RAISING.items()},
}


def interpreted[R](function: Callable[..., R]) -> Callable[..., R]:
    """A kernel that Python runs line by line, with the arithmetic of compiled code."""

    @cache
    def rebound() -> Callable[..., R]:
        # At the first call, as Numba does, since by then the module has all its names.
        names = {
            name: _REPLACEMENTS.get(id(one), one) for name, one in function.__globals__.items()
        }
        return FunctionType(
            function.__code__, names, None, function.__defaults__, function.__closure__
        )

    @wraps(function)
    def run(*arguments: Any, **keywords: Any) -> R:
        with np.errstate(all="ignore"):
            return rebound()(*arguments, **keywords)

    return run
