"""Sullivan's health expectancies, from a nation's deaths and prevalence and no model."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_mlfi.errors import InputError, listing, whole
from bayes_mlfi.populations.figures import Figures, read_figures
from bayes_mlfi.populations.life_tables import closed, refuse_short, row_of_each_age, years_lived
from bayes_mlfi.posterior.facts import SYNTHETIC
from bayes_mlfi.projection.health_table import HEADINGS, HealthTable
from bayes_mlfi.projection.result import Result
from bayes_mlfi.spec.files import validated
from bayes_mlfi.spec.reading import Reading
from bayes_mlfi.tables.sheet import OLDEST

_DRAWS = 4000
_METHOD = "By Sullivan's method, from each year's death rates and prevalence."
_UNSIZED = (
    "The prevalence comes without `people` or `se`, so its sampling error is unknown, and healthy "
    "and unhealthy years have no interval."
)


def sullivan(
    *data: Any,
    age: int | Sequence[int] = 65,
    year: int | Sequence[int] | None = None,
    where: Mapping[str, Any] | None = None,
    columns: Mapping[str, str] | None = None,
    reading: Mapping[str, Any] | None = None,
) -> HealthTable:
    """Total, healthy and unhealthy years by Sullivan's method, with 95% intervals.

    Parameters
    ----------
    *data
        A nation's deaths or life table, and one prevalence, as DataFrames or paths in any order.
        docs/populations.md has their columns.
    age
        One exact age or several; by default 65.
    year
        One calendar year or several; by default all that both have.
    where
        The rows to keep of a file that has several measures, as in ``{"measure": "severe"}``.
    columns, reading
        The files' headers and how to read them, as in a model's ``[columns]`` and ``[data]``.

    Returns
    -------
    HealthTable
        By ``year``, ``sex`` and ``age``. Its intervals are of the sampling error in the deaths and
        in the prevalence, where their sizes are given.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayes_mlfi as mlfi
    >>> deaths = pd.DataFrame({"year": 2020, "age": ["65-84", "85+"], "mx": [0.02, 0.2]})
    >>> survey = deaths[["year", "age"]].assign(cases=[200, 150], people=[2000, 300])
    >>> mlfi.sullivan(deaths, survey).summary()[["total", "healthy"]].round(2).values.tolist()
    [[19.84, 16.51]]
    """
    sources = [one for given in data for one in (given if isinstance(given, list) else [given])]
    found = read_figures(
        sources, validated(Reading, dict(reading or {})), columns or {}, where or {}
    )
    if [one.is_deaths for one in found] != [True, False]:
        held = listing(
            f"{'deaths' if one.is_deaths else one.state or 'prevalence'} in {one.source}"
            for one in found
        )
        raise InputError(
            f"Sullivan's method takes deaths and one prevalence, and was given {held or 'nothing'}. "
            "To choose among a file's states, give where (--where state=NAME)."
        )
    return sullivan_table(
        found[0], found[1], _listed("age", age), None if year is None else _listed("year", year)
    )


def sullivan_table(
    deaths: Figures, prevalence: Figures, ages: list[int], years: list[int] | None = None
) -> HealthTable:
    """The table of `sullivan`, from series that have been read."""
    pairs = _by_sex(deaths, prevalence)
    notes = [_METHOD, *deaths.notes, *prevalence.notes]
    notes += [note for one in (deaths, prevalence) for sex in pairs for note in one.taken_for(sex)]
    years = _shared_years(deaths, prevalence, list(pairs.values()), years, notes)
    rng, values = np.random.default_rng(0), []
    for year, (sex, both) in product(years, pairs.items()):
        rates, shares = (rows[rows["year"] == year] for rows in both)
        rates, who = closed(rates), f" ({year})" if sex == "total" else f" ({sex}, {year})"
        drawn = _drawn(rates, rng, is_share=False), _drawn(shares, rng, is_share=True)
        for age in ages:
            of_rate = row_of_each_age(rates, age, deaths.source + who)
            refuse_short(rates, of_rate, age, deaths.source + who)
            of_share = row_of_each_age(shares, age, prevalence.source + who)
            values.append(_figures(drawn[0][of_rate], drawn[1][of_share]))
    for one, what in (deaths, "death rate"), (prevalence, "prevalence"):
        if (top := one.rows["last_age"].max()) < 105:
            notes.append(f"The {what} at {top} is held at all later ages.")
    shape = (len(years), len(pairs), len(ages), len(HEADINGS), _DRAWS)
    coords = {
        "start_year": years,
        "sex": list(pairs),
        "start_age": ages,
        "quantity": list(HEADINGS),
    }
    draws = xr.DataArray(np.reshape(values, shape), coords, [*coords, "draw"])
    unbounded = tuple(HEADINGS)[1:] if prevalence.rows["size"].hasnans else ()
    if unbounded:
        draws[..., 1:, :] = draws[..., 1:, :].mean("draw")
        notes.append(_UNSIZED)
    if deaths.synthetic or prevalence.synthetic:
        notes.append(SYNTHETIC)
    return HealthTable(Result(draws, tuple(notes), _again=lambda _: draws), unbounded)


def _by_sex(deaths: Figures, prevalence: Figures) -> dict[str, tuple[pd.DataFrame, pd.DataFrame]]:
    """Each sex's rows of the two. Beside a table of one sex, one that names none is of that sex."""
    sexes = [*deaths.sexes, *prevalence.sexes]
    if len(sexes) == 2 and "total" in sexes:
        return {min(sexes): (deaths.rows, prevalence.rows)}
    shared = [sex for sex in prevalence.sexes if sex in deaths.sexes]
    wanted = shared or (["total"] if "total" in sexes else prevalence.sexes)
    return {sex: (deaths.of_sex(sex).rows, prevalence.of_sex(sex).rows) for sex in wanted}


def _listed(name: str, given: Any) -> list[int]:
    values = list(dict.fromkeys(whole(name, one) for one in np.atleast_1d(given).tolist()))
    if not values or (name == "age" and max(values) >= OLDEST):
        raise InputError(f"{name} should be a whole number of years, or a list of them.")
    return values


def _shared_years(
    deaths: Figures,
    prevalence: Figures,
    pairs: list[tuple[pd.DataFrame, pd.DataFrame]],
    asked: list[int] | None,
    notes: list[str],
) -> list[int]:
    shared = sorted(set.intersection(*(set(rows["year"]) for both in pairs for rows in both)))
    spans = [
        f"{one.source} has {one.rows['year'].min()} to {one.rows['year'].max()}"
        for one in (deaths, prevalence)
    ]
    if absent := [year for year in asked or () if year not in shared]:
        raise InputError(f"The files do not both have {listing(absent)}: {', and '.join(spans)}.")
    if not shared:
        raise InputError(
            f"The files share no year: {', and '.join(spans)}. Give the deaths of the survey's year."
        )
    if not asked and (left := sorted(set(prevalence.rows["year"]) - set(shared))):
        notes.append(
            f"The prevalence of {listing(left)} was left out, for lack of deaths or of a sex."
        )
    return asked or shared


def _drawn(rows: pd.DataFrame, rng: np.random.Generator, is_share: bool) -> np.ndarray:
    """Each row's figure as it is given, and then under sampling error: (row, 1 + draw)."""
    value, size = (rows[name].to_numpy()[:, None] for name in ("value", "size"))
    errors = rng.standard_normal((len(rows), _DRAWS // 2))
    errors = np.hstack([np.zeros_like(value), errors, -errors])
    if is_share:
        return value + errors * np.nan_to_num(np.sqrt(value * (1 - value) / size))
    return value * np.exp(errors * np.nan_to_num(np.maximum(value * size, 1) ** -0.5))


def _figures(rates: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The figures of `HEADINGS` (quantity, draw), whose means are those of the data as given."""
    years = years_lived(np.maximum(rates, 1e-12))
    total, unhealthy = years.sum(axis=0), (years * shares).sum(axis=0)
    figures = np.array([total, total - unhealthy, unhealthy, 1 - unhealthy / total])
    return figures[:, 1:] - figures[:, 1:].mean(axis=1, keepdims=True) + figures[:, :1]
