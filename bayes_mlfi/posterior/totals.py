"""What a fit keeps of its data: totals that hold no person's rows, beside what the fit expects."""

import numpy as np
import pandas as pd
import xarray as xr

from bayes_mlfi.data.basis import FEW_VALUES, Basis
from bayes_mlfi.data.dataset import Dataset
from bayes_mlfi.inference.rates import Draws, log_rates_by_block
from bayes_mlfi.posterior.draws import Posterior, as_group

_ENOUGH_DRAWS = 400


def totals_of(dataset: Dataset, basis: Basis, draws: Draws) -> pd.DataFrame:
    """The cells, with ``expected`` events. Histories are summed over continuous covariates."""
    cells = dataset.cells
    every = max(len(draws["intercept"]) // _ENOUGH_DRAWS, 1)
    some = {name: values[::every] for name, values in draws.items()}
    rates = sum(np.exp(block).sum(axis=0) for block in log_rates_by_block(some, basis, cells))
    cells = cells.assign(expected=cells["exposure"] * rates / len(some["intercept"]))
    coded = {factor for encoding in basis.encodings.values() for factor in encoding["levels"]}
    covariates = [name for name in basis.spec.covariates if f"C({name})" not in coded]
    continuous = [
        c for c in covariates if cells[c].dtype.kind == "f" and cells[c].nunique() > FEW_VALUES
    ]
    if dataset.likelihood == "counts" or not continuous:
        return cells
    sums = ["events", "exposure", "expected"]
    keys = [name for name in cells if name not in (*sums, *continuous)]
    return cells.groupby(keys, observed=True, as_index=False)[sums].sum()


def as_groups(totals: pd.DataFrame) -> dict[str, xr.Dataset]:
    """ArviZ's ``observed_data`` and ``constant_data``."""
    return {
        "observed_data": as_group(totals[["events"]]),
        "constant_data": as_group(totals.drop(columns="events")),
    }


def stored_totals(posterior: Posterior) -> pd.DataFrame:
    """The reverse of `as_groups`."""
    return posterior.table("constant_data").join(posterior.table("observed_data"))
