"""Telling whether two readings are of the same data, whatever the order of their rows.

The outcomes have a hash. Each variable that the model uses has a *mark*: the sum of its values, each
times a pseudo-random weight that its row's outcome decides. Values that have moved to other rows
change the mark, and rounding in a saved file barely does.
"""

import hashlib
import zlib
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from bayes_mlfi.multistate.data.reduction import Reduction
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.threads import in_threads

_HASHED_AT_ONCE = 65_536  # rows, which stay in the processor's cache


def identity_of(
    outcomes: pd.DataFrame, read: Reduction, spec: Spec
) -> tuple[str, Mapping[str, list[float]]]:
    """The hash of the `outcomes`, and each variable's mark with the size of its values."""

    def hashed(first: int) -> np.ndarray:
        some = outcomes.iloc[first : first + _HASHED_AT_ONCE].astype(float)
        return pd.util.hash_pandas_object(some, index=False).to_numpy()

    hashes = np.concatenate(list(in_threads(hashed, range(0, len(outcomes), _HASHED_AT_ONCE))))
    weights = hashes.view(np.int64) / 2.0**63
    marks = {
        name: [float(weights @ values), float(np.sqrt(values @ values))]
        for name, values in _variables(read, spec)
    }
    hashes.sort()
    return hashlib.sha256(hashes.data).hexdigest(), marks


def _variables(read: Reduction, spec: Spec) -> Iterator[tuple[str, np.ndarray]]:
    """Each variable as numbers, with a value for each row of the outcomes."""
    histories = read.visits or read.stays
    if histories is None:
        used = {*spec.variables, *(["period"] if spec.uses_calendar else ())}
        for name in used & set(read.cells):
            yield name, _numbers(read.cells[name])
        return
    if "age" in spec.variables and histories.age is not None:
        yield "age", np.nan_to_num(histories.age)
    if read.visits is not None:
        yield from (
            (str(name), _numbers(column)) for name, column in read.visits.covariates.items()
        )
    elif read.stays is not None:
        for name, column in read.stays.profiles.items():
            yield str(name), _numbers(column)[read.stays.profile]


def _numbers(column: pd.Series) -> np.ndarray:
    """A column as numbers, with a blank as zero. A level's number depends on its name alone.

    A code keeps its own value, since one model may read it as a number and another as a group.
    """
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return np.nan_to_num(column.to_numpy(dtype=float))
    names = [str(level) for level in column.cat.categories]
    levels = np.asarray(pd.to_numeric(names, errors="coerce"), dtype=float)
    if not np.isfinite(levels).all():
        levels = np.array([zlib.crc32(name.encode()) / 2**32 for name in names])
    return np.array([*levels, 0.0])[column.cat.codes]
