"""Sullivan's method: a period life table's years, shared out by the prevalence at each age.

The death rate is constant within each row's ages, and the last row's holds for all later ones.
"""

import numpy as np
import pandas as pd
from scipy.special import exprel

from bayes_mlfi.errors import InputError
from bayes_mlfi.populations.sheets import by_single_ages
from bayes_mlfi.tables.sheet import OLDEST

_LEAST_TOP = 84  # a table that stops before this age cannot be closed by holding its last row
_OLD_ENOUGH = 99  # and one that stops before this, only if few outlive it
_FEW = 0.02
_FEWEST_DEATHS = 30  # in the open group, whose rate decides all the years after it


def closed(deaths: pd.DataFrame) -> pd.DataFrame:
    """One year and sex's death rates by age, with the thin oldest rows made into one open group."""
    deaths = deaths.sort_values("age")
    counts = (deaths["value"] * deaths["size"]).to_numpy()
    if np.isnan(counts).any():
        return deaths.iloc[: np.flatnonzero(deaths["value"] > 0).max(initial=0) + 1]
    enough = counts[::-1].cumsum()[::-1] >= _FEWEST_DEATHS
    top = np.flatnonzero(enough | (deaths["age"] <= _LEAST_TOP + 1)).max(initial=0)
    size, last = deaths["size"].iloc[top:].sum(), deaths["last_age"].max()
    group = deaths.iloc[[top]].assign(value=counts[top:].sum() / size, size=size, last_age=last)
    return pd.concat([deaths.iloc[:top], group])


def row_of_each_age(rows: pd.DataFrame, age: int, what: str) -> np.ndarray:
    """Which row holds each age from `age` to `OLDEST`. `what` names the rows in an error."""
    each = by_single_ages(rows.assign(row=np.arange(len(rows))), OLDEST).set_index("age")["row"]
    found = each.reindex(range(age, OLDEST + 1))
    needed = found.loc[: max(each.index.max(), _LEAST_TOP, age)]
    if needed.hasnans:
        raise InputError(
            f"{what} has no row for age {needed.index[needed.isna()][0]}, and an expectancy at {age} "
            "needs every later age. Add it, label a last band as open, as in 85+, or start later."
        )
    return found.ffill().to_numpy(int)


def refuse_short(deaths: pd.DataFrame, row_of_age: np.ndarray, age: int, what: str) -> None:
    """Stop if many of those aged `age` outlive the table. Its last rate would keep them far too long."""
    top = deaths["last_age"].max()
    left = np.exp(-deaths["value"].to_numpy()[row_of_age[: top + 1 - age]].sum())
    if top < _OLD_ENOUGH and left > _FEW:
        raise InputError(
            f"{what} has no death rate past age {top}, which {left:.0%} of those aged {age} outlive. "
            f"Give an open band, {top + 1}+, with mx or with deaths and exposure. Its qx of 1 gives no "
            "rate, but its mx is 1 over its life expectancy."
        )


def years_lived(rates: np.ndarray) -> np.ndarray:
    """The years (age, draw) lived at each age by one person alive at the first, from yearly `rates`."""
    alive = np.exp(rates - rates.cumsum(axis=0))
    years = alive * exprel(-rates)
    years[-1] = alive[-1] / rates[-1]
    return years
