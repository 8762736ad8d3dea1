"""Gouriéroux and Lu (2013): Table 5, and the figures quoted in the text."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import inf
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mlfi._fit import Fit, posterior_of
from bayes_mlfi._model import published
from bayes_mlfi.errors import InputError
from bayes_mlfi.hidden import cohorts
from bayes_mlfi.hidden.factor import factor_paths
from bayes_mlfi.hidden.lifetimes import years_to_outlast
from bayes_mlfi.hidden.posterior import hidden_care
from bayes_mlfi.hidden.predictions import bounds
from bayes_mlfi.hidden.rates import splines

if TYPE_CHECKING:
    from matplotlib.figure import Figure

type Row = tuple[str, str, str, str, float, float, str]

_TABLES = {"markov": "2", "semi-markov": "3", "frailty": "4"}
_LIVES = (10, 100, inf)
_LIFETIMES = {"life_expectancy": "lifetime", "years_in:Autonomous": "autonomous lifetime"}
# The 90% bounds for each of _LIVES, aged 50 in 2010.
_TABLE_5 = {
    ("markov", "life_expectancy"): ((33.12, 33.60), (33.29, 33.44), (33.36, 33.36)),
    ("markov", "years_in:Autonomous"): ((30.98, 31.47), (31.15, 31.30), (31.22, 31.22)),
    ("frailty", "life_expectancy"): ((31.95, 33.86), (32.03, 33.85), (32.18, 33.78)),
    ("frailty", "years_in:Autonomous"): ((30.45, 32.10), (30.47, 32.16), (30.59, 32.08)),
}
_LEVEL, _SPREAD = 0.04, 0.15  # how far off a figure may be before it needs a reason

_OWN_FIT = "From your fit, whose likelihood, priors and data differ from the paper's."
_SWAPPED = "With Table 2's w14 and w15 exchanged."
_SHORT_STAYS = (
    "Table 2's rates give stays in care of about 2 years, and Table 5 needs nearly 7, so the printed "
    "estimates cannot be those behind this figure."
)
_WHOLE_YEARS = "By equations 28 and 29, with the year of death counted in full."
_NO_PATH = "The paper's filtered factor is not printed, so its expected path stands in up to 2009."
_TOO_NARROW = (
    "The printed bounds are too narrow: a lifetime's sd is about 13 years, so the mean of {} has an "
    "sd of about {:.1f}."
)


def tables(fits: Sequence[Fit] = ()) -> pd.DataFrame:
    """Published beside computed. Each fit replaces its variant's estimates, and adds its own table."""
    sources = _sources(fits)
    rows = [row for fit in fits for row in _estimates(fit)]
    rows += [*_table_5(sources["markov"]), *_table_5(sources["frailty"])]
    rows += [*_markov_text(sources["markov"]), *_frailty_text(sources["frailty"])]
    return pd.DataFrame(
        rows, columns=["table", "row", "column", "kind", "published", "computed", "note"]
    )


def figures(fits: Sequence[Fit] = ()) -> dict[str, "Figure"]:
    """Figures 5 to 15. Observed rates are drawn only for a fit, which holds its deaths."""
    from bayes_mlfi.hidden import plots

    markov, semi_markov, frailty = _sources(fits).values()
    return {
        "figure-05-markov-mortality": plots.cohort_mortality(markov),
        "figure-07-08-markov-hidden-rates": plots.hidden_rates(markov),
        "figure-09-semi-markov-mortality": plots.cohort_mortality(semi_markov),
        "figure-10-11-semi-markov-hidden-rates": plots.hidden_rates(semi_markov),
        "figure-12-frailty-mortality": plots.cohort_mortality(frailty),
        "figure-13-factor": plots.mortality_factor(frailty),
        "figure-14-15-markov-expectancy": plots.cohort_expectancy(markov),
        "figure-14-15-frailty-expectancy": plots.cohort_expectancy(frailty),
    }


def _sources(fits: Sequence[Fit]) -> dict[str, Fit]:
    sources = {variant: published("gourieroux-lu", variant) for variant in _TABLES}
    variants = [hidden_care(posterior_of(fit)).spec.variant for fit in fits]
    for fit, variant in zip(fits, variants, strict=True):
        ours, theirs = (
            hidden_care(posterior_of(fit)).spec,
            hidden_care(posterior_of(sources[variant])).spec,
        )
        if variants.count(variant) > 1:
            raise InputError(f"Two of the fits are {variant}. Give at most one of each variant.")
        if (ours.knots, ours.population.ages, ours.population.cohorts[0]) != (
            theirs.knots,
            (50, 110),
            1900,
        ):
            raise InputError(
                f"The {variant} fit cannot stand beside the paper, which has the default knots, "
                "ages 50 to 110 and cohorts from 1900. Fit gourieroux-lu with those."
            )
        sources[variant] = fit
    return sources


def _note(fit: Fit, method: str, agrees: bool, reason: str) -> str:
    """How a figure was computed, and then why it differs if it does."""
    if not posterior_of(fit).is_published:
        method, reason = " ".join([_OWN_FIT, *fit.diagnose().caveats]), ""
    return method if agrees else f"{method} {reason}".strip()


def _level(table: str, row: str, fit: Fit, printed: float, computed: float, *why: str) -> Row:
    note = _note(fit, why[0], abs(computed / printed - 1) <= _LEVEL, why[1])
    return table, row, fit.model.variant, "level", printed, float(computed), note


def _estimates(fit: Fit) -> Iterator[Row]:
    variant, ours = fit.model.variant, posterior_of(fit).arrays()
    for term, value in posterior_of(published("gourieroux-lu", variant)).arrays().items():
        if value.ndim == 1:
            yield _level(_TABLES[variant], term, fit, value[0], ours[term].mean(), "", "")


def _table_5(fit: Fit) -> Iterator[Row]:
    variant = fit.model.variant
    method = _SWAPPED if variant == "markov" else f"{_WHOLE_YEARS} {_NO_PATH}"
    if variant == "frailty" and posterior_of(fit).is_published:
        moments = _in_whole_years(fit, 1960).moments
        computed = {
            (q, n): bounds(mean, var / n, 0.9) for q, (mean, var) in moments.items() for n in _LIVES
        }
    else:
        table = cohorts(fit).portfolio(1960, _LIVES)
        computed = {(r.quantity, r.lives): [r.lower, r.upper] for r in table.itertuples()}
    for quantity, name in _LIFETIMES.items():
        for lives, printed in zip(_LIVES, _TABLE_5[variant, quantity], strict=True):
            row, ours = f"mean {name}, {lives:g} lives", computed[quantity, lives]
            if printed[0] == printed[1]:
                yield _level("5", row, fit, printed[0], float(np.mean(ours)), method, _SHORT_STAYS)
                continue
            agrees = abs(np.ptp(ours) / np.ptp(printed) - 1) <= _SPREAD
            note = _note(fit, method, agrees, "That path sets the width." if lives == inf else "")
            if not agrees and lives < inf:
                note += " " + _TOO_NARROW.format(lives, 13 / lives**0.5)
            for end, theirs, own in zip(("lower", "upper"), printed, ours, strict=True):
                yield "5", f"{row}, {end}", variant, "spread", theirs, own, note


def _markov_text(fit: Fit) -> Iterator[Row]:
    why = _SWAPPED, _SHORT_STAYS
    prevalence = cohorts(fit).rates([1900, 1920, 1940]).mean().sel(quantity="prevalence")
    oldest = float(prevalence.sel(cohort=1900)[-1])
    yield _level("section 6.2", "prevalence at the last age, born 1900", fit, 0.40, oldest, *why)
    for born, printed in (1900, 82), (1920, 85), (1940, 88):
        rising = np.maximum.accumulate(prevalence.sel(cohort=born).to_numpy())
        age = np.interp(0.1, rising, prevalence["age"], right=np.nan)
        row = _level("section 6.2", f"age at 10% prevalence, born {born}", fit, printed, age, *why)
        yield row if np.isfinite(age) else (*row[:-1], f"{row[-1]} Prevalence never reaches 10%.")

    # For the first cohort b(x) F(t) is b~(x), and in the long run it is zero.
    draws = posterior_of(fit).arrays()
    a, b = (
        part[..., 0]
        for part in splines(hidden_care(posterior_of(fit)).spec, draws, np.array([100.0]))
    )
    b = b * np.exp(-50 * draws["m"])[:, None]
    for rate, name, share in (2, "in care", 0.50), (1, "while autonomous", 0.67):
        fall = (b[:, rate] / (a + b)[:, rate]).mean()
        yield _level(
            "section 6.4", f"long-run fall in deaths {name} at 100", fit, share, fall, *why
        )


def _frailty_text(fit: Fit) -> Iterator[Row]:
    born = [1900, 1960, 1980, 1988]
    if posterior_of(fit).is_published:
        lives = {year: _in_whole_years(fit, year) for year in born}
        ever = {year: life.ever.mean() for year, life in lives.items()}
        years = {year: life.moments["life_expectancy"][0].mean() for year, life in lives.items()}
    else:
        means = cohorts(fit).expectancy(born).mean()
        ever, years = (
            means.sel(quantity=name).to_series().to_dict()
            for name in ("ever_in:LTC", "life_expectancy")
        )
    why = _WHOLE_YEARS, _NO_PATH
    for year, printed in (1900, 0.33), (1980, 0.43):
        reason = f"The text gives this roughly, and Table 4 does not bear it out. {_NO_PATH}"
        yield _level(
            "section 7.3", f"ever in care, born {year}", fit, printed, ever[year], why[0], reason
        )
    yield _level("section 7.3", "life expectancy at 50 in 2010", fit, 33, years[1960], *why)
    gain, rounded = (years[1988] - years[1900]) / 88, "The paper gives one digit."
    yield _level(
        "section 7.3",
        "yearly gain in life expectancy, 1900 to 1988",
        fit,
        0.1,
        gain,
        why[0],
        rounded,
    )


@dataclass(frozen=True)
class _Yearly:
    moments: dict[str, tuple[np.ndarray, np.ndarray]]  # each lifetime's mean and variance, (path,)
    ever: np.ndarray


def _in_whole_years(fit: Fit, born: int, paths: int = 2000) -> _Yearly:
    """Equation 29, by which Table 4 was fitted: rates at birthdays, and no death in the year of entry."""
    spec, draws = hidden_care(posterior_of(fit)).spec, posterior_of(fit).arrays(paths)
    ages = np.arange(*spec.population.ages)
    factor = factor_paths(draws, years_to_outlast(spec, born), np.random.default_rng(0))
    a, b = splines(spec, draws, ages.astype(float))
    onset, death, care, slope = (a + b * factor[:, None, -len(ages) :]).transpose(1, 2, 0)
    in_care, autonomous, ever = np.zeros((len(ages), paths)), np.ones(paths), np.zeros(paths)
    alive = np.empty((2, len(ages), paths))  # and autonomous, at the start of each age
    for age in range(len(ages)):
        alive[:, age] = autonomous + in_care.sum(axis=0), autonomous
        in_care[:age] *= np.exp(-care[age] - slope[age] * (age - np.arange(age))[:, None])
        in_care[age] = autonomous * -np.expm1(-onset[age])
        ever += in_care[age]
        autonomous = autonomous * np.exp(-onset[age] - death[age])
    means, squares = alive.sum(axis=1), (2 * np.arange(len(ages)) + 1) @ alive
    return _Yearly(
        dict(zip(_LIFETIMES, zip(means, squares - means**2, strict=True), strict=True)), ever
    )
