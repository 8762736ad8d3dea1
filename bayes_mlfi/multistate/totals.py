"""What a fit keeps of its data: totals that hold no person's rows, beside what the fit expects."""

import pandas as pd

from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.predictor.design_matrix import FEW_VALUES, DesignMatrix
from bayes_mlfi.multistate.predictor.log_rates import mean_rates
from bayes_mlfi.posterior.draws import Draws, thinned


def totals_of(dataset: Dataset, design: DesignMatrix, draws: Draws) -> pd.DataFrame:
    """The cells, with ``expected`` events. Histories are summed over continuous covariates."""
    cells = dataset.cells
    cells = cells.assign(expected=cells["exposure"] * mean_rates(thinned(draws), design, cells))
    coded = {factor for encoding in design.encodings.values() for factor in encoding["levels"]}
    covariates = [name for name in design.spec.covariates if f"C({name})" not in coded]
    continuous = [
        c for c in covariates if cells[c].dtype.kind == "f" and cells[c].nunique() > FEW_VALUES
    ]
    if dataset.likelihood == "counts" or not continuous:
        return cells
    sums = ["events", "exposure", "expected"]
    keys = [name for name in cells if name not in (*sums, *continuous)]
    return cells.groupby(keys, observed=True, as_index=False)[sums].sum()
