"""The sign of loadings on something unseen, which the data cannot tell."""

import numpy as np


def leading_signs(loadings: np.ndarray) -> np.ndarray:
    """(..., 1): what turns each draw's `loadings` (..., transition) the same way.

    That way is their leading direction, with its largest entry positive.
    """
    flat = loadings.reshape(-1, loadings.shape[-1])
    leading = np.linalg.eigh(flat.T @ flat)[1][:, -1]
    leading *= np.sign(leading[np.abs(leading).argmax()])
    return np.where(loadings @ leading < 0, -1.0, 1.0)[..., None]
