"""The distinct rows of a table."""

import numpy as np
import pandas as pd

_KEYS_PER_BLOCK = 2**16  # few enough to stay in the processor's cache


def distinct(table: pd.DataFrame) -> tuple[np.ndarray, pd.DataFrame]:
    """Each row's position among the table's distinct rows, and those rows, sorted."""
    code = np.zeros(len(table), dtype=np.int64)
    for name in table:
        values, levels = pd.factorize(table[name], sort=True, size_hint=1024)
        code *= len(levels) + 1
        code += values + 1
        code, keys = ranked(code)
        if len(keys) == len(table):  # no later column can change the order
            break
    example = np.empty(code.max(initial=-1) + 1, dtype=np.int64)
    example[code] = np.arange(len(code))
    return code, table.take(example).reset_index(drop=True)


def members_of(code: np.ndarray) -> list[np.ndarray]:
    """The positions, in order, at which each whole number from 0 stands in `code`."""
    return np.split(np.argsort(code, kind="stable"), np.cumsum(np.bincount(code))[:-1])


def ranked(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each key's position among the distinct keys, and those keys, sorted.

    The `keys` are whole numbers from zero up, and may be overwritten with the positions. Where they
    are small, a look-up table is quicker than a hash.
    """
    size = int(keys.max(initial=0)) + 1
    if size > 4 * len(keys):
        return pd.factorize(keys, sort=True, size_hint=1024)
    present = np.zeros(size, dtype=bool)
    present[keys] = True
    position = np.cumsum(present) - 1
    for first in range(0, len(keys), _KEYS_PER_BLOCK):
        some = keys[first : first + _KEYS_PER_BLOCK]
        some[:] = position[some]
    return keys, np.flatnonzero(present)
