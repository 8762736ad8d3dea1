"""What a fit keeps of its data: totals that hold no person's rows, beside what the fit expects."""

import numpy as np
import pandas as pd

from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.likelihoods.by_stay.exact import StayLikelihood
from bayes_mlfi.multistate.predictor.design_matrix import continuous_covariates
from bayes_mlfi.multistate.predictor.log_rates import mean_rates
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.posterior.draws import Draws, thinned


def totals_of(dataset: Dataset, predictor: Predictor, draws: Draws) -> pd.DataFrame:
    """The cells, with ``expected`` events. Histories are summed over continuous covariates."""
    spec, cells = predictor.spec, dataset.cells
    if dataset.stays is not None and dataset.by_stay(spec):
        exact, some = StayLikelihood.of(predictor, dataset.stays, totals=True), thinned(draws, 200)
        total = sum(exact.at_draws(exact.expected, some), np.zeros(1))
        cells = exact.parts.at.cells().assign(expected=total / len(some["intercept"]))
    else:
        rates = mean_rates(thinned(draws), predictor.design, cells)
        cells = cells.assign(expected=cells["exposure"] * rates)
    rows = dataset.cells if dataset.stays is None else dataset.stays.profiles
    continuous = set(continuous_covariates(spec, rows)) & set(cells)
    if dataset.likelihood == "counts" or not continuous:
        return cells
    sums = ["events", "exposure", "expected"]
    keys = [name for name in cells if name not in (*sums, *continuous)]
    return cells.groupby(keys, observed=True, as_index=False)[sums].sum()
