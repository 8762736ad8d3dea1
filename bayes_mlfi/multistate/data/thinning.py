"""Cells from a sample of the person-years, where continuous covariates would give each its own.

The likelihood then goes by stay. Cells are still wanted for scales, cautions and starting values,
and for those a sample of the person-years is enough.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_mlfi.multistate.data.stays import Located, Stays, count
from bayes_mlfi.multistate.predictor.design_matrix import continuous_covariates
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.tables.rows import distinct

_SAMPLE = 50_000  # pieces, beside those that end in an event
_GOLDEN_RATIO = 0.6180339887498949  # its multiples are evenly spread, and need no seed


def guide_cells(stays: Stays, spec: Spec) -> pd.DataFrame:
    """The cells of `count`, or if they are many, a sample of them that carries the rest's exposure.

    Every event is kept, and each covariate's range. Events and exposure are exact in total for each
    transition, age, period, band and category.
    """
    continuous = continuous_covariates(spec, stays.profiles)
    if not continuous or spec.noise != "poisson":  # other noise is of the cells themselves
        return count(stays, spec)
    located = Located.of(stays, spec, without=continuous)
    stays, pieces, span = located.stays, located.pieces, located.pieces.span
    if len(span) <= 4 * _SAMPLE:
        return count(stays, spec)
    values = stays.profiles[continuous].to_numpy()[stays.profile]
    ended = np.flatnonzero(stays.transition >= 0)
    always_kept = np.zeros(len(span), dtype=bool)
    always_kept[pieces.last[np.r_[ended, values.argmin(axis=0), values.argmax(axis=0)]]] = True
    others = np.flatnonzero(~always_kept)
    drawn = np.arange(len(others)) * _GOLDEN_RATIO % 1 < _SAMPLE / len(span)
    drawn |= ~pd.Series(pieces.cell[others]).duplicated().to_numpy()

    years, sample = pieces.length * stays.weights[span], others[drawn]
    whole, part = (np.bincount(pieces.cell[some], years[some]) for some in (others, sample))
    years[sample] *= whole[pieces.cell[sample]] / part[pieces.cell[sample]]
    kept = np.sort(np.r_[np.flatnonzero(always_kept), sample])
    cell, keys = distinct(
        pd.DataFrame({"profile": stays.profile[span[kept]], "place": pieces.cell[kept]})
    )
    places = located.places.take(keys["place"]).reset_index(drop=True)
    covariates = stays.profiles.take(keys["profile"]).reset_index(drop=True)
    finer = replace(
        located, places=places.drop(columns=covariates.columns, errors="ignore").join(covariates)
    )
    return finer.cells(
        cell[np.searchsorted(kept, pieces.last[ended])], np.bincount(cell, years[kept])
    )
