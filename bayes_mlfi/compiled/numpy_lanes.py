"""The vector operations of `lanes` in plain NumPy, for kernels that are not compiled."""

from typing import Any

import numpy as np


class _Value(np.ndarray):
    """A vector that behaves as a number does: ``a += b`` makes a new one, and changes no other."""

    def _not_in_place(self, other: Any) -> Any:
        return NotImplemented  # so Python falls back on the plain operator

    __iadd__ = __isub__ = __imul__ = __itruediv__ = _not_in_place


class NumPyLanes:
    """Operations on vectors of `width` floats. Each treats NaN as its compiled twin does."""

    def __init__(self, width: int) -> None:
        self._width = width

    def load(self, array: np.ndarray, index: int) -> np.ndarray:
        """Vector number `index` of a contiguous float array."""
        return self.filled(array.flat[self._places(array, index)])

    def store(self, array: np.ndarray, index: int, value: Any) -> None:
        """Write vector number `index` of a contiguous float array."""
        array.flat[self._places(array, index)] = value

    def filled(self, number: Any) -> np.ndarray:
        """A vector with this number in every lane."""
        vector = _Value(self._width)
        vector[:] = number
        return vector

    def maximum(self, left: Any, right: Any) -> np.ndarray:
        """The larger in each lane, or `right` where either is NaN."""
        return self.filled(np.where(left > right, left, right))

    def equal(self, left: Any, right: Any) -> np.ndarray:
        """One in the lanes that are equal, and zero elsewhere."""
        return self.filled(left == right)

    def largest(self, vector: np.ndarray) -> float:
        """The largest number in a vector."""
        lanes = np.asarray(vector)
        while len(lanes) > 1:
            low, high = lanes.reshape(2, -1)
            lanes = np.where(low > high, low, high)
        return lanes[0]

    def exp(self, vector: np.ndarray) -> np.ndarray:
        """Each lane's exponential. Lanes are clipped to ±700, and NaN counts as 700."""
        return np.exp(np.fmax(np.fmin(vector, 700.0), -700.0))

    def _places(self, array: np.ndarray, index: int) -> slice:
        """A vector's place in a flat array, with the check on it that compiled code leaves out."""
        first = int(index) * self._width
        if not 0 <= first <= array.size - self._width:
            raise IndexError(f"An array of {array.size} floats has no vector {index}.")
        return slice(first, first + self._width)
