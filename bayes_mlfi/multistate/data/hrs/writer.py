"""Writing simulated visits in RAND's layout, so that the HRS reader can be tried without the survey."""

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, listing, naming
from bayes_mlfi.multistate.data.hrs.names import FIRST_WAVE, Status, year_of
from bayes_mlfi.multistate.data.hrs.options import Hrs
from bayes_mlfi.multistate.data.hrs.states import DEAD, LIVING

_NEEDED = ("id", "time", "age", "state", "female")
_START = year_of(FIRST_WAVE)


def to_hrs(visits: pd.DataFrame) -> pd.DataFrame:
    """Lay out visits as the RAND HRS longitudinal file does, with a row for each person.

    Dates become months, as in the survey. A disabled person has difficulty with two to six
    activities, and an ill one has one of the four illnesses.

    Parameters
    ----------
    visits
        ``id, time, age, state, female``, with the states H, M, D, MD and Dead, and at most one
        interview in each two years from 1998. Any other column is taken from the first visit.

    Returns
    -------
    pandas.DataFrame
        ``hhidpn``, birth and death, then each wave's status, date and answers.

    Examples
    --------
    >>> visits = pd.DataFrame(
    ...     {"id": 1, "time": [1998.5, 1999.2], "age": [70, 70.7], "state": ["H", "Dead"], "female": 0}
    ... )
    >>> to_hrs(visits)[["rabyear", "r4iwstat", "r5iwstat"]].astype(int).to_numpy().tolist()
    [[1928, 1, 5]]
    """
    _check(visits)
    visits = visits.sort_values(["id", "time"], kind="stable")
    dead = (visits["state"] == DEAD).to_numpy()
    first = visits.drop_duplicates("id").set_index("id")
    alive = visits[~dead].assign(wave=lambda rows: _wave(rows["time"]))
    if (twice := alive.duplicated(["id", "wave"])).any():
        raise InputError(
            "The HRS layout holds one interview in each two years from 1998, which is too few "
            f"for {naming('person', 'people', alive['id'][twice].unique())}. Simulate interviews "
            "two years apart."
        )
    death = visits[dead].set_index("id")["time"].reindex(first.index)
    seen = alive.groupby("id")["wave"].agg(["min", "max"]).reindex(first.index)
    # A death is reported by the first wave to come after it, as far as the survey goes.
    reported = np.maximum(np.minimum(_wave(death + 1), seen["max"].max()), seen["max"] + 1)
    columns = {"ragender": first["female"].astype(int) + 1}
    columns["rabyear"], columns["rabmonth"] = _year_and_month(first["time"] - first["age"])
    columns["radyear"], columns["radmonth"] = _year_and_month(death)
    columns |= {str(name): first[name] for name in first if name not in _NEEDED}
    for wave in range(int(seen["min"].min()), int(np.fmax(seen["max"], reported).max()) + 1):
        rows = alive[alive["wave"] == wave].set_index("id")
        status = np.select(
            [first.index.isin(rows.index), wave < seen["min"], wave == reported, wave > reported],
            [Status.RESPONDED, Status.ABSENT, Status.DIED, Status.DIED_EARLIER],
            np.where(death.isna() & (wave > seen["max"]), Status.WITHDRAWN, Status.ALIVE),
        )
        columns[f"r{wave}iwstat"] = pd.Series(status, first.index)
        columns |= {f"r{wave}{stem}": values for stem, values in _interview(rows).items()}
    return pd.DataFrame(columns, first.index).rename_axis("hhidpn").reset_index()


def _check(visits: pd.DataFrame) -> None:
    if lacking := [name for name in _NEEDED if name not in visits]:
        raise InputError(
            f"The HRS layout needs {listing(lacking)}, which these visits lack. Simulate a model "
            "with age and sex, such as sherris-wei-5."
        )
    if others := sorted(set(map(str, visits["state"].unique())) - {*LIVING, DEAD}):
        raise InputError(
            f"The HRS layout holds the states {listing([*LIVING, DEAD])}, and not "
            f"{listing(others)}. Write the visits layout."
        )
    if visits["time"].min() < _START:
        raise InputError(
            f"The HRS layout is read from {_START} on. Start the survey then or later."
        )


def _wave(time: pd.Series) -> pd.Series:
    return FIRST_WAVE + np.floor((time - _START + 0.5) / 2)  # from half a year early


def _year_and_month(time: pd.Series) -> tuple[pd.Series, pd.Series]:
    months = np.floor(time * 12 + 1e-6)
    return months // 12, months % 12 + 1


def _interview(rows: pd.DataFrame) -> dict[str, pd.Series]:
    """One wave's answers. Which ones are yes varies by person, and is the same in each wave."""
    year, month = _year_and_month(rows["time"])
    end = ((year - 1970) * 12 + month - 1).to_numpy(int).astype("datetime64[M]")
    days = (end.astype("datetime64[D]") - np.datetime64("1960-01-01")).astype(int) + 14
    disabled, ill = (rows["state"].isin([s for s in LIVING if LIVING[s][at]]) for at in (0, 1))
    pick = pd.util.hash_array(rows.index.to_numpy()) % 60
    difficulties = np.where(disabled, 2 + pick % 5, pick % 6 == 0)
    answers = {"iwendy": year, "iwendm": month, "iwend": pd.Series(days, rows.index)}
    for at, adl in enumerate(Hrs().adls):
        answers[f"{adl}a"] = pd.Series((at + pick) % 6 < difficulties, rows.index, dtype=int)
    for at, illness in enumerate(Hrs().illnesses):
        answers[illness] = (ill & (pick % 4 == at)).astype(int)
    return answers
