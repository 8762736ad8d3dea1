"""Cells for many histories with continuous covariates, where each person-year would have its own.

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
_GOLDEN = 0.6180339887498949  # its multiples are evenly spread, and need no seed


def guide_cells(stays: Stays, spec: Spec) -> pd.DataFrame:
    """`count`'s cells; or if those are many, some of them, with the exposure of the rest.

    Every event is kept, and each covariate's range. Events and exposure are exact in total for each
    transition, age, period, band and category.
    """
    continuous = continuous_covariates(spec, stays.profiles)
    if not continuous or spec.noise != "poisson":  # other noise is of the cells themselves
        return count(stays, spec)
    at = Located.of(stays, spec, without=continuous)
    stays, pieces, span = at.stays, at.pieces, at.pieces.span
    if len(span) <= 4 * _SAMPLE:
        return count(stays, spec)
    values = stays.profiles[continuous].to_numpy()[stays.profile]
    ended = np.flatnonzero(stays.transition >= 0)
    certain = np.zeros(len(span), dtype=bool)
    certain[pieces.last[np.r_[ended, values.argmin(axis=0), values.argmax(axis=0)]]] = True
    others = np.flatnonzero(~certain)
    drawn = np.arange(len(others)) * _GOLDEN % 1 < _SAMPLE / len(span)
    drawn |= ~pd.Series(pieces.cell[others]).duplicated().to_numpy()

    years, sample = pieces.length * stays.weights[span], others[drawn]
    whole, part = (np.bincount(pieces.cell[some], years[some]) for some in (others, sample))
    years[sample] *= whole[pieces.cell[sample]] / part[pieces.cell[sample]]
    kept = np.sort(np.r_[np.flatnonzero(certain), sample])
    cell, keys = distinct(
        pd.DataFrame({"profile": stays.profile[span[kept]], "place": pieces.cell[kept]})
    )
    places = at.places.take(keys["place"]).reset_index(drop=True)
    covariates = stays.profiles.take(keys["profile"]).reset_index(drop=True)
    finer = replace(
        at, places=places.drop(columns=covariates.columns, errors="ignore").join(covariates)
    )
    return finer.cells(
        cell[np.searchsorted(kept, pieces.last[ended])], np.bincount(cell, years[kept])
    )
