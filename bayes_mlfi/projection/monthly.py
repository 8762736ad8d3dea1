"""``expm(Q / 12)`` for many draws at once."""

import numpy as np

from bayes_mlfi.compiled import kernel


@kernel
def monthly_steps(
    rates: np.ndarray, source: np.ndarray, target: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """The entries (`rows`, `columns`) of each month's matrix, as (segment, entry, draw).

    `rates` is (segment, transition, draw), and `source` and `target` are (transition,). Adding the
    fastest exit rate to Q's diagonal leaves no negative term in the series, so nothing cancels and
    no probability is negative. Fast rates are halved first, and the result squared back.
    """
    segments, transitions, draws = rates.shape
    n = rows.max() + 1
    steps = np.empty((segments, len(rows), draws))
    exits, total = np.empty((n, draws)), np.empty(draws)
    power, other = np.zeros((n, n, draws)), np.zeros((n, n, draws))
    for s in range(segments):
        exits[:] = 0.0
        for t in range(transitions):
            i = source[t]
            for d in range(draws):
                exits[i, d] += rates[s, t, d]
        fastest, length, squarings = exits.max(), 1 / 12, 0
        while fastest * length > 0.5:
            length, squarings = length / 2, squarings + 1
        terms, size = 0, 1.0
        while size > 1e-15:
            terms += 1
            size *= fastest * length / terms

        power[:] = 0.0
        for i in range(n):
            power[i, i] = 1.0
        for k in range(terms, 0, -1):  # Horner's rule
            h = length / k
            for e in range(len(rows)):
                i, j = rows[e], columns[e]
                one = 1.0 if i == j else 0.0
                for d in range(draws):
                    other[i, j, d] = one + h * (fastest - exits[i, d]) * power[i, j, d]
            for t in range(transitions):
                i, via = source[t], target[t]
                for e in range(len(rows)):
                    if rows[e] == via:
                        j = columns[e]
                        for d in range(draws):
                            other[i, j, d] += h * rates[s, t, d] * power[via, j, d]
            power, other = other, power

        for squared in range(squarings + 1):
            # Each row sums to exp(fastest * length); dividing by the sum also mends rounding.
            for i in range(n):
                total[:] = 0.0
                for e in range(len(rows)):
                    if rows[e] == i:
                        j = columns[e]
                        for d in range(draws):
                            total[d] += power[i, j, d]
                for d in range(draws):
                    total[d] = 1.0 / total[d]
                for e in range(len(rows)):
                    if rows[e] == i:
                        j = columns[e]
                        for d in range(draws):
                            steps[s, e, d] = power[i, j, d] * total[d]
            if squared < squarings:
                _square(steps[s], rows, columns, power)
    return steps


@kernel
def _square(entries: np.ndarray, rows: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
    """From a matrix's `entries` (entry, draw) to its square `out` (state, state, draw)."""
    out[:] = 0.0
    for a in range(len(rows)):
        for b in range(len(rows)):
            if columns[a] == rows[b]:
                i, j = rows[a], columns[b]
                for d in range(entries.shape[1]):
                    out[i, j, d] += entries[a, d] * entries[b, d]
