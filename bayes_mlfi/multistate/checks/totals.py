"""What a fit keeps of its data: totals that hold no person's rows, beside what the fit expects."""

import pandas as pd

from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.likelihoods.choice import observation_model
from bayes_mlfi.multistate.predictor.design_matrix import continuous_covariates
from bayes_mlfi.multistate.predictor.log_rates import mean_rates
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.posterior.draws import Draws, thinned


def totals_of(dataset: Dataset, predictor: Predictor, draws: Draws) -> pd.DataFrame:
    """The cells, with ``expected`` events. Histories are summed over continuous covariates."""
    spec, cells = predictor.spec, observation_model(dataset).expected(predictor, dataset, draws)
    rows = dataset.cells if dataset.stays is None else dataset.stays.profiles
    continuous = set(continuous_covariates(spec, rows)) & set(cells)
    if not dataset.scheme.has_people or not continuous:
        return cells
    sums = ["events", "exposure", "expected"]
    keys = [name for name in cells if name not in (*sums, *continuous)]
    return cells.groupby(keys, observed=True, as_index=False)[sums].sum()


def expected_in_cells(predictor: Predictor, cells: pd.DataFrame, draws: Draws) -> pd.DataFrame:
    """The cells with ``expected``: their exposure times the posterior mean of their rate."""
    rates = mean_rates(thinned(draws), predictor.design, cells)
    return cells.assign(expected=cells["exposure"] * rates)
