"""Reading the survey, for the user or straight for a model."""

import sys
from collections.abc import Mapping, Sequence
from typing import Literal

import pandas as pd
import pydantic

from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.data.hrs.answers import Answers
from bayes_mlfi.multistate.data.hrs.exclusions import Exclusions
from bayes_mlfi.multistate.data.hrs.histories import histories
from bayes_mlfi.multistate.data.hrs.names import landmarks, plan
from bayes_mlfi.multistate.data.hrs.options import Hrs
from bayes_mlfi.outputs import PathLike
from bayes_mlfi.spec.reading import Reading
from bayes_mlfi.tables import OpenTable, open_table, write_table


def read_hrs(
    source: PathLike | pd.DataFrame,
    *,
    waves: tuple[int, int] | range | None = None,
    ages: tuple[float, float] | None = None,
    adls: Sequence[str] = ("walkr", "dress", "bath", "eat", "bed", "toilt"),
    adl_threshold: int = 2,
    dont_do: Literal["missing", "difficulty", "no-difficulty"] = "missing",
    illnesses: Sequence[str] = ("diabe", "lunge", "hearte", "stroke"),
    states: Literal[3, 5] = 5,
    covariates: Sequence[str] = (),
    weights: bool | str = False,
    nonresponse: Literal["skip", "alive"] = "skip",
    id: str = "hhidpn",
    wave_years: Mapping[int, float] | None = None,
    account: PathLike | None = None,
) -> pd.DataFrame:
    """Read the RAND HRS longitudinal file, or a harmonized sister survey, as visits.

    Only the columns that are needed are read. An account of what was dropped or filled in, and
    why, goes to standard error. This reader has been tried on synthetic files only.

    Parameters
    ----------
    source
        A Stata, SAS, SPSS, CSV or Parquet file, zipped or not, or a DataFrame.
    waves
        The first and the last. By default, every wave from 4 (1998) on.
    ages
        The youngest and the oldest age last birthday at which an interview is kept; by default any.
    adls
        The activities of daily living, without their wave or a last ``a``. By default walking,
        dressing, bathing, eating, getting out of bed and using the toilet.
    adl_threshold
        How many of them must be difficult to count as disabled; by default 2.
    dont_do
        How the answer "don't do" counts: ``"missing"``, the default, ``"difficulty"`` or
        ``"no-difficulty"``.
    illnesses
        The "ever had" variables, without their wave. Any one of them makes a person ill for good.
        By default diabetes, lung disease, heart disease and stroke.
    states
        5, the default, for H, M (ill), D (disabled), MD and Dead. 3 for H, D and Dead. A
        three-state model also takes a table with five.
    covariates
        Further variables: a column such as ``raeduc``, or a name without its wave, such as
        ``smoken`` for ``RwSMOKEN``.
    weights
        True for ``RwWTCRNH``, with ``RwWTRESP`` in a wave that has none; or another weight's name
        without its wave. By default there are none.
    nonresponse
        A wave at which someone was alive but did not respond is left out under ``"skip"``, the
        default. With ``"alive"`` it is a visit whose state is open.
    id, wave_years
        A sister survey's column for the person, by default ``"hhidpn"``, and the calendar year of
        each wave to be read.
    account
        A file in which to list every person and interview that was dropped or filled in; by default
        none is written.

    Returns
    -------
    pandas.DataFrame
        ``id, time, age, state, female``, any covariates and ``weight``, then ``hrs_wave`` and
        ``wave_year``. A state that missing answers leave open reads like ``H|D``. The `panel`
        likelihood uses such a visit, and the others set it aside.

    Examples
    --------
    >>> survey = pd.DataFrame(
    ...     {"hhidpn": [1], "ragender": [2], "rabyear": [1930], "rabmonth": [1], "radyear": [1999],
    ...      "radmonth": [2], "r4iwstat": [1], "r4iwendy": [1998], "r4iwendm": [7], "r5iwstat": [5]}
    ...     | {f"r4{adl}a": [0] for adl in ["walkr", "dress", "bath", "eat", "bed", "toilt"]}
    ... )
    >>> read_hrs(survey, states=3)[["time", "age", "state"]].to_numpy().tolist()
    [[1998.5, 68.5, 'H'], [1999.125, 69.125, 'Dead']]
    """
    if isinstance(waves, range) and waves:
        waves = (waves[0], waves[-1])
    try:
        options = Hrs.model_validate(
            {
                "waves": waves,
                "ages": ages,
                "adls": adls,
                "adl_threshold": adl_threshold,
                "dont_do": dont_do,
                "illnesses": [illnesses] if isinstance(illnesses, str) else illnesses,
                "states": states,
                "covariates": [covariates] if isinstance(covariates, str) else covariates,
                "weights": weights,
                "nonresponse": nonresponse,
                "id": id,
                "wave_years": wave_years,
            }
        )
    except pydantic.ValidationError as error:
        fault = error.errors()[0]
        place = f"{fault['loc'][0]} is wrong: " if fault["loc"] else ""
        raise InputError(
            f"read_hrs: {place}{fault['msg'].removeprefix('Value error, ')}."
        ) from None
    with open_table(source, Reading(), landmarks(options)) as table:
        visits, record = survey_visits(table, options)
    if account is not None:
        write_table(record.table(), account)
    render(record, visits)
    return visits.reset_index(drop=True)


def survey_visits(table: OpenTable, options: Hrs) -> tuple[pd.DataFrame, Exclusions]:
    """An open survey as visits, with the account of its reading."""
    chosen = plan(table.names, options, table.source)
    cells = table.read(chosen.columns, only=True, ids=[options.id], labels=False)
    if cells.empty:
        raise InputError(f"{table.source} has no rows of data.")
    cells.attrs = {}  # pandas copies them with every column that is taken
    cells = cells.rename(columns=str.casefold)
    if cells.columns.has_duplicates:
        twice = cells.columns[cells.columns.duplicated()][0]
        raise InputError(f"{table.source} has {twice.upper()} twice, in different cases. Keep one.")
    visits, record = histories(Answers(cells, table.source), chosen, options)
    visits.attrs = {"hrs_states": options.states or 5}
    return visits, record


def render(record: Exclusions, visits: pd.DataFrame) -> None:
    """Print the account, or raise it if no one is left."""
    if visits.empty:
        raise InputError(f"{record.text(visits)}\nNo one is left. Widen the waves or the ages.")
    print(record.text(visits), file=sys.stderr)
