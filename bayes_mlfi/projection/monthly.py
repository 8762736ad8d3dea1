"""Monthly transition matrices, ``expm(Q / 12)``, for many draws at once."""

import numpy as np

from bayes_mlfi.compiled.kernels import kernel
from bayes_mlfi.compiled.lanes import WIDTH, aligned_zeros, filled, largest, load, step, store
from bayes_mlfi.spec.states import closure


class MonthlySteps:
    """The monthly matrices of `size` states, whose transitions go from `source` to `target`.

    Only the entries that some path leads to are held. They are at (`rows`, `columns`), and `place`
    (state, state) numbers them and is -1 elsewhere.
    """

    def __init__(self, size: int, source: np.ndarray, target: np.ndarray) -> None:
        joined = np.zeros((size, size), dtype=bool)
        joined[source, target] = True
        self.rows, self.columns = np.array(np.nonzero(closure(joined)))
        self.place = np.full((size, size), -1)
        self.place[self.rows, self.columns] = np.arange(len(self.rows))
        onward = self.place[target, self.columns[:, None]]
        entry, move = np.nonzero((source == self.rows[:, None]) & (onward >= 0))
        first = np.searchsorted(entry, np.arange(len(self.rows) + 1))
        products = np.column_stack([move, onward[entry, move]])
        self._tables = (source, self.rows, self.columns, self.place, first, products)

    def at(self, rates: np.ndarray) -> np.ndarray:
        """The matrices, (segment, entry, ...), from yearly `rates` (segment, transition, ...).

        Adding the fastest exit rate to Q's diagonal leaves no negative term in the series, so nothing
        cancels and no probability is negative. Fast rates are halved first, and the result squared back.
        """
        by_draw = np.ascontiguousarray(rates).reshape(*rates.shape[:2], -1)
        steps = np.empty((len(rates), len(self.rows), by_draw.shape[2]))
        _fill(steps, by_draw, *self._tables)
        return steps.reshape(*steps.shape[:2], *rates.shape[2:])


@kernel
def _fill(
    steps: np.ndarray,
    rates: np.ndarray,
    source: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    place: np.ndarray,
    first: np.ndarray,
    products: np.ndarray,
) -> None:
    """Fill `steps` with the monthly matrices, a vector of draws at a time.

    Entry e of Q times a matrix sums the `products` from ``first[e]``: each a transition and an entry.
    """
    (segments, transitions, draws), entries = rates.shape, len(rows)
    moves, stays = aligned_zeros(transitions), aligned_zeros(len(place))
    power, other = aligned_zeros(entries), aligned_zeros(entries)
    for s in range(segments):
        for low in range(0, draws, WIDTH):
            lanes = min(WIDTH, draws - low)
            for t in range(transitions):
                store(moves, t, 0.0)
                for d in range(lanes):
                    moves[t, d] = rates[s, t, low + d]
            terms, length, squarings = _series(_shifted_diagonal(stays, moves, source))
            for e in range(entries):
                store(power, e, 1.0 if rows[e] == columns[e] else 0.0)
            for k in range(terms, 0, -1):  # Horner's rule
                for e in range(entries):
                    total = load(stays, rows[e]) * load(power, e)
                    for at in range(first[e], first[e + 1]):
                        total += load(moves, products[at, 0]) * load(power, products[at, 1])
                    store(other, e, (1.0 if rows[e] == columns[e] else 0.0) + length / k * total)
                power, other = other, power
            for squared in range(squarings + 1):
                _scale_rows(power, place)
                if squared < squarings:
                    _square(other, power, rows, columns, place)
                    power, other = other, power
            for e in range(entries):
                for d in range(lanes):
                    steps[s, e, low + d] = power[e, d]


@step
def _shifted_diagonal(out: np.ndarray, moves: np.ndarray, source: np.ndarray) -> float:
    """Put Q's diagonal plus the fastest exit rate in `out`, and give that rate."""
    for i in range(len(out)):
        store(out, i, 0.0)
    for t in range(len(source)):
        store(out, source[t], load(out, source[t]) + load(moves, t))
    fastest = 0.0
    for i in range(len(out)):
        fastest = max(fastest, largest(load(out, i)))
    for i in range(len(out)):
        store(out, i, fastest - load(out, i))
    return fastest


@step
def _series(fastest: float) -> tuple[int, float, int]:
    """How many terms to sum, over how many years, and how often to square that to make a month."""
    length, squarings = 1 / 12, 0
    while fastest * length > 0.5:
        length, squarings = length / 2, squarings + 1
    terms, size = 0, 1.0
    while size > 1e-15:
        terms += 1
        size *= fastest * length / terms
    return terms, length, squarings


@step
def _scale_rows(matrix: np.ndarray, place: np.ndarray) -> None:
    """Scale each row to sum to one, which undoes the shift of the diagonal and any rounding."""
    for i in range(len(place)):
        total = filled(0.0)
        for j in range(len(place)):
            if place[i, j] >= 0:
                total += load(matrix, place[i, j])
        scale = 1.0 / total
        for j in range(len(place)):
            if place[i, j] >= 0:
                store(matrix, place[i, j], load(matrix, place[i, j]) * scale)


@step
def _square(
    out: np.ndarray, matrix: np.ndarray, rows: np.ndarray, columns: np.ndarray, place: np.ndarray
) -> None:
    for e in range(len(rows)):
        total = filled(0.0)
        for via in range(len(place)):
            a, b = place[rows[e], via], place[via, columns[e]]
            if a >= 0 and b >= 0:
                total += load(matrix, a) * load(matrix, b)
        store(out, e, total)
