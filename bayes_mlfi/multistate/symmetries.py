"""The signs and rotations that the data cannot choose, because they change no likelihood or prior.

- The factors' loadings and paths can be rotated or reflected together. With one factor that is a sign.
- The person loadings can all be negated, since the person effect is symmetric about zero.

A fit reports every draw `aligned` to one image. Calibration ranks terms that are `sign_free`, and a
marginal likelihood adds up all the images by their `mirrors`.
"""

from collections.abc import Mapping

import numpy as np

from bayes_mlfi.multistate.factor.process import named, names_in, stacked
from bayes_mlfi.posterior.draws import Draws

_PERSON = "person_loading"


def aligned(terms: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """All the `terms`, each (..., entry), with the same signs and rotation in every draw."""
    terms = dict(terms)
    if "factor" in terms:
        loadings, paths = stacked(terms)
        rotation = _to_principal_axes(loadings)
        terms |= named(loadings @ rotation, paths @ rotation)
    if _PERSON in terms:
        terms[_PERSON] = terms[_PERSON] * leading_signs(terms[_PERSON])
    return terms


def sign_free(draws: Draws) -> dict[str, np.ndarray]:
    """The draws, with the loadings and paths replaced by terms that no sign or rotation changes.

    The factors are taken in their last period, from which every projection starts.
    """
    rest = dict(draws)
    if _PERSON in rest:
        rest[f"|{_PERSON}|"] = abs(rest.pop(_PERSON))
    if "factor" not in rest:
        return rest
    loadings, paths = stacked(draws)
    for name in sum(names_in(draws), ()):
        del rest[name]
    return rest | {
        "|loading|": np.linalg.norm(loadings, axis=-1),
        "|factor|": np.linalg.norm(paths[:, -1], axis=-1),
        "loading*factor": (loadings * paths[:, -1:]).sum(axis=-1),
    }


def mirrors(terms: np.ndarray, factor_mirror: np.ndarray | None) -> np.ndarray:
    """The reflections (mirror, coordinate), of 1 and -1, that leave the joint density as it is.

    `terms` (coordinate,) names what each coordinate belongs to, with ``factor`` for the factors'.
    Those coordinates fix the rotation and leave one sign, which `factor_mirror` reverses.
    """
    found = []
    if factor_mirror is not None:
        found.append(np.ones(len(terms)))
        found[-1][terms == "factor"] = factor_mirror
    if _PERSON in terms:
        found.append(np.where(terms == _PERSON, -1.0, 1.0))
    return np.reshape(found, (len(found), len(terms)))


def leading_signs(loadings: np.ndarray) -> np.ndarray:
    """The signs (..., 1) that make each draw's `loadings` (..., transition) point the same way.

    That way is their leading principal axis, with its largest entry positive.
    """
    flat = loadings.reshape(-1, loadings.shape[-1])
    leading = np.linalg.eigh(flat.T @ flat)[1][:, -1]
    leading *= np.sign(leading[np.abs(leading).argmax()])
    return np.where(loadings @ leading < 0, -1.0, 1.0)[..., None]


def _to_principal_axes(loadings: np.ndarray) -> np.ndarray:
    """The Procrustes rotation (..., factor, factor) of each draw's loadings (..., transition, factor).

    Its target is the principal axes of all the draws' loadings: the largest axis first, and each
    with its largest entry positive.
    """
    transitions, count = loadings.shape[-2:]
    flat = loadings.swapaxes(-1, -2).reshape(-1, transitions)
    sizes, axes = (one[..., ::-1][..., :count] for one in np.linalg.eigh(flat.T @ flat))
    signs = np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(count)])
    target = axes * signs * np.sqrt(np.maximum(sizes, 0))
    left, _, right = np.linalg.svd(loadings.swapaxes(-1, -2) @ target)
    return left @ right
