"""The Aalen-Johansen estimate of the share of people in each state, which assumes no model."""

import numpy as np
import pandas as pd


def aalen_johansen(spans: pd.DataFrame, start: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The shares (time, state) `at` some rising times, from the shares (state,) at the `start`.

    Each of the `spans` is at risk in a ``state`` after its ``start`` and up to its ``stop``, with a
    ``weight``. It ends in the state ``to``, which is the same if it is censored. So people can
    enter late, drop out and come back.
    """
    size, (opens, closes) = len(start), _ends(spans)
    state, to, weight = (spans[name].to_numpy() for name in ("state", "to", "weight"))
    moves = (state != to) & (weight > 0) & (closes < at[-1] + 1e-6)
    moments, moment = np.unique(closes[moves], return_inverse=True)
    cells = (len(moments) + 1) * size
    joined, left = (
        np.bincount(np.searchsorted(moments, end, "right") * size + state, weight, cells)
        for end in (opens, closes)
    )
    at_risk = (joined - left).reshape(-1, size).cumsum(axis=0)[:-1]
    places = (moment * size + state[moves]) * size + to[moves]
    events = np.bincount(places, weight[moves], len(moments) * size**2).reshape(-1, size, size)
    steps = events / np.maximum(at_risk[:, :, None], 1e-12)
    steps[:, range(size), range(size)] = 1 - steps.sum(axis=2)
    shares = [start]
    for some in np.split(steps, np.searchsorted(moments, at + 1e-6))[:-1]:
        shares.append(shares[-1] @ _product(some))
    return np.array(shares[1:])


def followed(spans: pd.DataFrame, at: np.ndarray) -> np.ndarray:
    """How many spans are at risk at each time, (time,)."""
    opens, closes = _ends(spans)
    return np.array([((opens < t) & (t <= closes)).sum() for t in np.maximum(at.round(6), 1e-7)])


def _ends(spans: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The starts and stops. A span of no length is at risk for an instant, after what began it."""
    opens, closes = (spans[name].to_numpy().round(6) for name in ("start", "stop"))
    return opens, np.where(closes > opens, closes, opens + 1e-8)


def _product(matrices: np.ndarray) -> np.ndarray:
    """The product of a stack of matrices in order, by multiplying neighbours until one is left."""
    identity = np.eye(matrices.shape[1])[None]
    while len(matrices) > 1:
        if len(matrices) % 2:
            matrices = np.concatenate([matrices, identity])
        matrices = matrices[::2] @ matrices[1::2]
    return matrices[0] if len(matrices) else identity[0]
