"""A few weighted people whose average result is that of many thousands.

A result is a smooth function of a person's log rates. So the few are chosen, as the points of a
quadrature are, to have exactly the same means as the many for the leading polynomials in those.
"""

from itertools import combinations_with_replacement

import numpy as np

MOST = 64  # people who are projected for one average
_FEWEST = 6  # of each group, where there are many
_DEGREE = 5
_CURVED = 8  # directions that enter the polynomials past the first degree


def by_group(
    log_rates: np.ndarray, shares: np.ndarray, group: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`representatives` within each `group` (person,). In a draw, each group has a separate effect."""
    if not group.any():
        return representatives(log_rates, shares)
    most = int(np.clip(4 * MOST // (group.max() + 1), _FEWEST, MOST))
    chosen, weights = [], []
    for rows in np.split(np.argsort(group, kind="stable"), np.bincount(group).cumsum()[:-1]):
        if not (total := shares[rows].sum()):
            continue
        some, parts = representatives(log_rates[rows], shares[rows] / total, most)
        chosen.append(rows[some])
        weights.append(parts * total)
    return np.concatenate(chosen), np.concatenate(weights)


def representatives(
    log_rates: np.ndarray, shares: np.ndarray, most: int = MOST
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of `log_rates` (person, any) that stand for all, and new shares for them."""
    if len(shares) <= most:
        return np.arange(len(shares)), shares
    return _recombined(_features(log_rates, shares, most), shares)


def _features(log_rates: np.ndarray, shares: np.ndarray, most: int) -> np.ndarray:
    """A constant, the principal components, and their largest products: (person, feature)."""
    centred = log_rates - shares @ log_rates
    variances, axes = np.linalg.eigh(centred.T @ (centred * shares[:, None]))
    kept = np.flatnonzero(variances > 1e-10 * max(variances[-1], 1e-10))[::-1][: most // 2]
    scores = centred @ axes[:, kept] / np.sqrt(variances[kept])
    # Results level off at extreme rates, so an outlier must not rule the high powers.
    squashed, sizes = np.tanh(scores / 4), np.sqrt(variances[kept] / variances[-1]) / 2
    products = [
        list(one)
        for degree in range(2, _DEGREE + 1)
        for one in combinations_with_replacement(range(min(len(kept), _CURVED)), degree)
    ]
    products.sort(key=lambda one: -sizes[one].prod())
    curved = [squashed[:, one].prod(axis=1) for one in products[: most - 1 - len(kept)]]
    features = np.column_stack([np.ones(len(shares)), scores, *curved])
    return features / np.maximum(np.sqrt(shares @ features**2), 1e-12)


def _recombined(features: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some rows, no more than the features, and shares that give the same weighted sums.

    Such rows exist, by Caratheodory's theorem. Each round finds them among groups, and so drops half.
    """
    rows, most = np.arange(len(shares)), features.shape[1]
    while len(rows) > most:
        count = min(2 * most, len(rows))
        group = np.arange(len(rows)) * count // len(rows)
        starts = np.searchsorted(group, np.arange(count))
        sums = np.add.reduceat(features[rows] * shares[:, None], starts)
        shares = shares * _sparse_multipliers(sums)[group]
        rows, shares = rows[shares > 0], shares[shares > 0]
    return rows, shares / shares.sum()


def _sparse_multipliers(sums: np.ndarray) -> np.ndarray:
    """Multipliers that keep the total of `sums` (group, feature), and are mostly zero: (group,)."""
    multipliers = np.ones(len(sums))
    null_space = np.linalg.svd(sums)[0][:, sums.shape[1] :].T  # moves that change no total
    for k, move in enumerate(null_space):
        room = np.full(len(move), np.inf)
        np.divide(multipliers, move, out=room, where=move > 1e-12 * np.abs(move).max())
        gone = room.argmin()
        multipliers = np.maximum(multipliers - room[gone] * move, 0)
        null_space[k + 1 :] -= np.outer(null_space[k + 1 :, gone] / move[gone], move)
        multipliers[gone] = null_space[k + 1 :, gone] = 0.0
    return multipliers
