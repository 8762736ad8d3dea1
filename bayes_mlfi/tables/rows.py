"""The distinct rows of a table."""

import numpy as np
import pandas as pd


def distinct(table: pd.DataFrame) -> tuple[np.ndarray, pd.DataFrame]:
    """Each row's position among the table's distinct rows, and those rows, sorted."""
    code = np.zeros(len(table), dtype=np.int64)
    for name in table:
        values, levels = pd.factorize(table[name], sort=True, size_hint=1024)
        code, _ = pd.factorize(code * (len(levels) + 1) + values + 1, sort=True, size_hint=1024)
    example = np.empty(code.max(initial=-1) + 1, dtype=np.int64)
    example[code] = np.arange(len(code))
    return code, table.take(example).reset_index(drop=True)
