"""Gouriéroux and Lu (2013): Table 5, and the figures quoted in the text."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import inf
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mlfi._fit import Fit, posterior_of
from bayes_mlfi._model import published
from bayes_mlfi.assessment.comparison import compare
from bayes_mlfi.errors import InputError
from bayes_mlfi.hidden import cohorts
from bayes_mlfi.hidden.model.factor import factor_paths
from bayes_mlfi.hidden.posterior import hidden_care
from bayes_mlfi.hidden.results.future import splines
from bayes_mlfi.hidden.results.lifetimes import years_to_outlast
from bayes_mlfi.hidden.results.predictions import bounds
from bayes_mlfi.reproduce.cells import Cell, near, table_of, unconverged

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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
# Section 6.5: each model's maximised log-likelihood, and its BIC.
_SECTION_6_5 = {
    "markov": (-38700240, 77400764),
    "semi-markov": (-38709452, 77419205),
    "frailty": (-38704065, 77408448),
}
_LIFETIME_SD = 13.0  # years, from age 50

_FROM_FIT = "From your fit, whose likelihood, priors and data differ from the paper's."
_SWAPPED = "With Table 2's w14 and w15 exchanged."
_WHOLE_YEARS = "By equations 28 and 29, with the year of death counted in full."
_NO_PATH = "The paper's filtered factor is not printed, so its expected path stands in up to 2009."
_TOO_NARROW = (
    "The printed bounds are too narrow: a lifetime's sd is about 13 years, so the mean of {} has an "
    "sd of about {:.1f}."
)
_SHORT_STAYS = (
    "Table 2's rates give stays in care of about 2 years, and Table 5 needs nearly 7, so the printed "
    "estimates cannot be those behind this figure."
)
_ROUGH = f"The text gives this roughly, and Table 4 does not bear it out. {_NO_PATH}"
_UNEXPLAINED = "No cause was found for this gap."
# The gaps whose cause is known: the computed value (or its interval's width), and the cause. A cause
# is given for that figure alone, and only while the computed value stays within _AS_EXAMINED of this.
_EXAMINED = {
    "prevalence at the last age, born 1900": (0.250, _SHORT_STAYS),
    "age at 10% prevalence, born 1900": (89.7, _SHORT_STAYS),
    "age at 10% prevalence, born 1920": (91.5, _SHORT_STAYS),
    "age at 10% prevalence, born 1940": (93.1, _SHORT_STAYS),
    "mean lifetime, inf lives": (1.87, "The width depends on where that path ends."),
    "ever in care, born 1900": (0.297, _ROUGH),
    "ever in care, born 1980": (0.473, _ROUGH),
    "yearly gain in life expectancy, 1900 to 1988": (0.117, "The paper gives one digit."),
}
_AS_EXAMINED = 0.02


def tables(fits: Sequence[Fit] = ()) -> pd.DataFrame:
    """The published figures beside the computed ones.

    Each fit replaces its variant's estimates, and adds a table of its parameters.
    """
    sources = _sources(fits)
    cells = [cell for fit in fits for cell in _estimates(fit)]
    cells += [*_table_5(sources["markov"]), *_table_5(sources["frailty"])]
    cells += [*_markov_text(sources["markov"]), *_frailty_text(sources["frailty"])]
    return table_of([*cells, *_comparison(sources)], ())


def figures(fits: Sequence[Fit] = ()) -> dict[str, "Figure"]:
    """Figures 5 to 15. Observed rates are drawn only for a fit, which holds its deaths."""
    from bayes_mlfi.hidden import plots
    from bayes_mlfi.hidden.reporting.figures import mortality_by_cohort

    markov, semi_markov, frailty = _sources(fits).values()
    return {
        "figure-05-markov-mortality": plots.cohort_mortality(markov),
        "figure-06-markov-mortality-by-cohort": mortality_by_cohort(
            hidden_care(posterior_of(markov))
        ),
        "figure-07-08-markov-hidden-rates": plots.hidden_rates(markov),
        "figure-09-semi-markov-mortality": plots.cohort_mortality(semi_markov),
        "figure-10-11-semi-markov-hidden-rates": plots.hidden_rates(semi_markov),
        "figure-12-frailty-mortality": plots.cohort_mortality(frailty),
        "figure-13-factor": plots.mortality_factor(frailty),
        "figure-14-15-markov-expectancy": plots.cohort_expectancy(markov),
        "figure-14-15-frailty-expectancy": plots.cohort_expectancy(frailty),
    }


def _sources(fits: Sequence[Fit]) -> dict[str, Fit]:
    """Each variant's published estimates, or the fit that is checked to stand in for them."""
    sources = {variant: published("gourieroux-lu", variant) for variant in _TABLES}
    variants = [hidden_care(posterior_of(fit)).spec.variant for fit in fits]
    for fit, variant in zip(fits, variants, strict=True):
        fitted, paper = (
            hidden_care(posterior_of(fit)).spec,
            hidden_care(posterior_of(sources[variant])).spec,
        )
        if variants.count(variant) > 1:
            raise InputError(f"Two of the fits are {variant}. Give at most one of each variant.")
        if (fitted.drift, fitted.in_care, fitted.has_residual) != (
            paper.drift,
            paper.in_care,
            False,
        ):
            raise InputError(f"The {variant} fit is not of the paper's model. Fit gourieroux-lu.")
        if (fitted.knots, fitted.population.ages, fitted.population.cohorts[0]) != (
            paper.knots,
            (50, 110),
            1900,
        ):
            raise InputError(
                f"The {variant} fit cannot stand beside the paper, which has the default knots, "
                "ages 50 to 110 and cohorts from 1900. Fit gourieroux-lu with those."
            )
        sources[variant] = fit
    return sources


def _cause(row: str, computed: float) -> str:
    """The known cause of a row's gap, if the computed value is still the one that was examined."""
    examined, cause = _EXAMINED.get(row, (np.nan, ""))
    return cause if abs(computed / examined - 1) <= _AS_EXAMINED else _UNEXPLAINED


def _cause_of_width(row: str, lives: float, width: float, unlimited: float) -> str:
    """The cause of a gap in an interval's width.

    Pooling explains the computed `width` only if it is what so many lives add to the width for
    `unlimited` lives.
    """
    if lives == inf:
        return _cause(row, width)
    sd = _LIFETIME_SD / lives**0.5
    explained = near("spread", np.hypot(2 * 1.645 * sd, unlimited), width)
    return _TOO_NARROW.format(lives, sd) if explained else _UNEXPLAINED


def _noted(cell: Cell, fit: Fit, method: str, cause: str) -> Cell:
    """The cell with a note of how it was computed, and of why it differs if it does."""
    if not posterior_of(fit).is_published:
        method, cause = " ".join([_FROM_FIT, *fit.diagnose().caveats]), ""
    return replace(cell, note=method if cell.agrees else f"{method} {cause}".strip())


def _level(table: str, row: str, fit: Fit, printed: float, computed: float, method: str) -> Cell:
    cell = Cell(table, row, fit.model.variant, "level", printed, float(computed), ())
    return _noted(cell, fit, method, _cause(row, computed))


def _estimates(fit: Fit) -> Iterator[Cell]:
    variant, draws = fit.model.variant, posterior_of(fit).arrays()
    for term, value in posterior_of(published("gourieroux-lu", variant)).arrays().items():
        if value.ndim == 1:
            yield _level(_TABLES[variant], term, fit, value[0], draws[term].mean(), "")


def _table_5(fit: Fit) -> Iterator[Cell]:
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
            row, interval = f"mean {name}, {lives:g} lives", computed[quantity, lives]
            if printed[0] == printed[1]:
                yield _level("5", row, fit, printed[0], float(np.mean(interval)), method)
                continue
            widths = float(np.ptp(printed)), float(np.ptp(interval))
            unlimited = float(np.ptp(_TABLE_5[variant, quantity][-1]))
            cause = _cause_of_width(row, lives, widths[1], unlimited)
            for end, printed_bound, computed_bound in zip(
                ("lower", "upper"), printed, interval, strict=True
            ):
                cell = Cell(
                    "5",
                    f"{row}, {end}",
                    variant,
                    "spread",
                    printed_bound,
                    computed_bound,
                    (),
                    "",
                    widths,
                )
                yield _noted(cell, fit, method, cause)


def _comparison(sources: dict[str, Fit]) -> Iterator[Cell]:
    """Section 6.5: each model's BIC, less that of the Markov model.

    With fits, it is minus twice the gap in their log marginal likelihoods, which BIC approximates.
    Without them there are no deaths, so only the penalty for the parameters can be recomputed.
    """
    fitted = {name: fit for name, fit in sources.items() if not posterior_of(fit).is_published}
    evidence = pd.DataFrame()
    why = "Give fits of the same deaths, the Markov model among them, to compare those."
    if "markov" in fitted and len(fitted) > 1:
        try:
            evidence = compare(fitted, bayes_factor=True).set_index("model")
        except InputError as error:
            why = str(error)
    terms = {name: len(hidden_care(posterior_of(fit)).spec.terms) for name, fit in sources.items()}
    likelihood, criterion = _SECTION_6_5["markov"]
    per_term = (criterion + 2 * likelihood) / terms["markov"]  # the log of the sample's size
    for name in ("semi-markov", "frailty"):
        if name in evidence.index:
            pair = evidence.loc[[name, "markov"]]
            gap, noise = 2 * np.diff(pair["log_marginal"])[0], 2 * np.hypot(*pair["se_marginal"])
            note = f"{_FROM_FIT} By marginal likelihoods, with a Monte Carlo error of {noise:.2g}."
            note += unconverged([fitted[name], fitted["markov"]])
        else:
            gap = -2 * _SECTION_6_5[name][0] + terms[name] * per_term - criterion
            note = f"From the printed log-likelihoods, with our count of the parameters. {why}"
        printed = _SECTION_6_5[name][1] - criterion
        yield Cell(
            "section 6.5", "BIC, less the Markov model's", name, "level", printed, gap, (), note
        )


def _markov_text(fit: Fit) -> Iterator[Cell]:
    """The figures that sections 6.2 and 6.4 quote for the Markov model."""
    prevalence = cohorts(fit).rates([1900, 1920, 1940]).mean().sel(quantity="prevalence")
    oldest = float(prevalence.sel(cohort=1900)[-1])
    yield _level(
        "section 6.2", "prevalence at the last age, born 1900", fit, 0.40, oldest, _SWAPPED
    )
    for born, printed in (1900, 82), (1920, 85), (1940, 88):
        rising = np.maximum.accumulate(prevalence.sel(cohort=born).to_numpy())
        age = np.interp(0.1, rising, prevalence["age"], right=np.nan)
        row = _level(
            "section 6.2", f"age at 10% prevalence, born {born}", fit, printed, age, _SWAPPED
        )
        yield row if np.isfinite(age) else replace(row, note=f"{row.note} It never reaches 10%.")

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
            "section 6.4", f"long-run fall in deaths {name} at 100", fit, share, fall, _SWAPPED
        )


def _frailty_text(fit: Fit) -> Iterator[Cell]:
    """The figures that section 7.3 quotes for the frailty model."""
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
    gain = (years[1988] - years[1900]) / 88
    for row, printed, computed in (
        ("ever in care, born 1900", 0.33, ever[1900]),
        ("ever in care, born 1980", 0.43, ever[1980]),
        ("life expectancy at 50 in 2010", 33, years[1960]),
        ("yearly gain in life expectancy, 1900 to 1988", 0.1, gain),
    ):
        yield _level("section 7.3", row, fit, printed, computed, _WHOLE_YEARS)


@dataclass(frozen=True)
class _Yearly:
    """A cohort's lifetimes in whole years, and its chance of `ever` being in care, for each path."""

    moments: dict[str, tuple[np.ndarray, np.ndarray]]  # each lifetime's mean and variance, (path,)
    ever: np.ndarray


def _in_whole_years(fit: Fit, born: int, paths: int = 2000) -> _Yearly:
    """A cohort's lifetimes by equation 29, by which Table 4 was fitted.

    It takes the rates at birthdays, and has no death in the year of entry into care.
    """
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
