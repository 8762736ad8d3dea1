"""The hidden-care family's figures. `born` picks the cohorts that are drawn."""

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from bayes_mlfi.charts.style import (
    COLOURS,
    GREY,
    INK,
    band,
    first_few,
    footnote,
    heading,
    label_edges,
    legend,
    panels,
    styled,
)
from bayes_mlfi.errors import InputError
from bayes_mlfi.hidden.posterior import HiddenCarePosterior
from bayes_mlfi.hidden.results.by_cohort import Cohorts
from bayes_mlfi.hidden.spec import TRANSITIONS
from bayes_mlfi.tables.sheet import Source

_DRAWS = 300  # enough for a band
_FAN = (0.95, 0.8, 0.5)

type Born = Sequence[int] | None


@styled
def cohort_mortality(posterior: HiddenCarePosterior, born: Born = None) -> Figure:
    """Each cohort's death rates by age: those observed, and the model's, fitted and to come."""
    results, born = Cohorts(posterior, draws=_DRAWS), _cohorts_to_draw(posterior, born, 6)
    rates = results.rates(born).draws.sel(quantity="mortality")
    seen = None if posterior.is_published else results.mortality()
    figure, axes = panels(len(born), sharex=True, sharey=True)
    key = {}
    for ax, year in zip(axes, born, strict=True):
        key["Model"] = band(ax, rates["age"], rates.sel(cohort=year))
        if seen is not None:
            rows = seen[(seen["cohort"] == year) & (seen["deaths"] > 0)]
            (key["Observed"],) = ax.plot(rows["age"], rows["observed"], ".", color=INK, ms=3)
        ax.set(title=f"Born {year}", yscale="log")
    label_edges(axes, "Age", "Deaths per person-year")
    legend(figure, key)
    return footnote(figure, posterior.caveats)


@styled
def mortality_by_cohort(posterior: HiddenCarePosterior) -> Figure:
    """The death rate at up to nine ages against the year of birth: observed, fitted and to come."""
    people, results = posterior.spec.population, Cohorts(posterior, draws=_DRAWS)
    ages = list(range(people.ages[0] + 5, people.ages[1], 5))[:9] or [people.ages[0]]
    born = list(range(people.cohorts[0], people.cohorts[1] + 1, 2))
    rates = results.rates(born).draws.sel(quantity="mortality")
    seen = None if posterior.is_published else results.mortality()
    figure, axes = panels(len(ages), sharex=True)
    key = {}
    for ax, age in zip(axes, ages, strict=True):
        key["Model"] = band(ax, born, rates.sel(age=age))
        if seen is not None:
            rows = seen[(seen["age"] == age) & (seen["deaths"] > 0)]
            (key["Observed"],) = ax.plot(
                rows["cohort"], rows["observed"], ".", color=INK, markersize=3
            )
        ax.set_title(f"Age {age}")
    label_edges(axes, "Year of birth", "Deaths per person-year")
    legend(figure, key)
    return footnote(figure, posterior.caveats)


@styled
def mortality_forecast(
    posterior: HiddenCarePosterior,
    until: int | None = None,
    ages: Sequence[int] | None = None,
) -> Figure:
    """A fan of the death rates to come at some ages, after those observed."""
    people, results = posterior.spec.population, Cohorts(posterior)
    first, end = people.ages
    if ages is None:
        ages = range(first, end, max(round((end - first) / 6), 1))[:6]
    ages = np.ravel(ages).tolist()
    if not ages or not set(ages) <= set(range(first, end)):
        raise InputError(f"Give whole ages from {first} to {end - 1}, which are the model's.")
    until = people.years[-1] + 30 if until is None else until
    since = max(until - 9, people.years[0]) if until <= people.years[-1] else None
    rates = results.death_rates(until, since).draws
    seen = None if posterior.is_published else posterior.totals().query("events > 0")
    shown, cut = first_few(map(str, ages), "ages")
    figure, axes = panels(len(shown), sharex=True)
    key: dict[str, Artist] = {}
    for ax, age in zip(axes, ages, strict=False):
        if seen is not None:
            rows = seen[seen["age"] == age]
            crude = rows["events"] / rows["exposure"]
            key["Observed"] = ax.plot(rows["year"], crude, ".", color=INK, markersize=3)[0]
        draws = rates.sel(age=age).to_numpy()
        key["Median"] = ax.plot(rates["year"], np.median(draws, axis=1), color=COLOURS[0])[0]
        for layers, level in enumerate(_FAN, 1):
            ends = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=1)
            ax.fill_between(rates["year"], *ends, color=COLOURS[0], alpha=0.18, linewidth=0)
            key[f"{level:.0%}"] = Patch(color=COLOURS[0], alpha=1 - 0.82**layers, linewidth=0)
        ax.set(title=f"Age {age}", yscale="log")
    label_edges(axes, "Year", "Deaths per person-year")
    legend(figure, key)
    return footnote(figure, [*cut, *posterior.caveats])


@styled
def survey_fit(posterior: HiddenCarePosterior, prevalence: Source | None = None) -> Figure:
    """A survey's shares in care by age, in the range that the model gives them."""
    table = Cohorts(posterior).survey(prevalence)
    years, cut = first_few(map(str, table["year"].unique()), "years")
    figure, axes = panels(len(years), sharex=True, sharey=True)
    key: dict[str, Artist] = {}
    for ax, year in zip(axes, years, strict=True):
        rows = table[table["year"] == int(year)]
        age = (rows["age"] + rows.get("last_age", rows["age"])) / 2
        key["Observed"] = ax.plot(age, rows["observed"], ".", color=INK, markersize=4, zorder=3)[0]
        key["Median"] = ax.plot(age, rows["median"], color=COLOURS[0])[0]
        ends = rows["lower"], rows["upper"]
        key["95%"] = ax.fill_between(age, *ends, color=COLOURS[0], alpha=0.2, linewidth=0)
        ax.set(title=year, yscale="log")
    homes = posterior.spec.survey.counts == "care-homes"
    label_edges(axes, "Age", "Share in care homes" if homes else "Share in care")
    legend(figure, key)
    return footnote(figure, [*cut, *table.attrs["notes"]])


@styled
def hidden_rates(posterior: HiddenCarePosterior, born: Born = None) -> Figure:
    """The three unseen rates by age, and the prevalence of care that they give."""
    born = _cohorts_to_draw(posterior, born, 3)
    rates = Cohorts(posterior, draws=_DRAWS).rates(born).draws
    figure, axes = panels(4, height=2.2, sharex=True)
    key = {}
    for ax, quantity in zip(axes, [*TRANSITIONS, "prevalence"], strict=True):
        for i, year in enumerate(born):
            values = rates.sel(cohort=year, quantity=quantity)
            key[f"Born {year}"] = band(ax, rates["age"], values, COLOURS[i % len(COLOURS)])
        heading(ax, quantity.replace("prevalence", "Prevalence"))
        ax.set(ylabel="Yearly rate", ylim=(0, None))
    axes[-1].set(ylabel="Share of the living in care")
    axes[-1].yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    for ax in axes[2:]:
        ax.set_xlabel("Age")
    legend(figure, key)
    return footnote(figure, posterior.caveats)


@styled
def cohort_expectancy(posterior: HiddenCarePosterior, born: Born = None) -> Figure:
    """By year of birth: life expectancy with and without care, and the chance of ever needing it."""
    people = posterior.spec.population
    born = range(people.cohorts[0], people.cohorts[1] + 31, 4) if born is None else born
    draws = Cohorts(posterior, draws=_DRAWS).expectancy(list(born)).draws
    figure, (life, care, ever) = panels(3, sharex=True)
    lines = {
        "All years": (life, "life_expectancy"),
        "Autonomous": (life, "years_in:Autonomous"),
        "In care": (care, "years_in:LTC"),
    }
    key = {
        name: band(ax, born, draws.sel(quantity=quantity), colour)
        for (name, (ax, quantity)), colour in zip(lines.items(), COLOURS, strict=False)
    }
    band(ever, born, draws.sel(quantity="ever_in:LTC"), COLOURS[2])
    life.set(title=f"Life expectancy at {people.ages[0]}", ylabel="Years")
    care.set(title="Years in care", ylim=(0, 1.15 * care.get_ylim()[1]))
    ever.set(title="Ever in care", ylim=(0, 1.15 * ever.get_ylim()[1]))
    ever.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    for ax in (life, care, ever):
        ax.set_xlabel("Year of birth")
        key["Last cohort seen"] = ax.axvline(people.cohorts[1], color=GREY, linestyle=":", lw=1)
    legend(figure, key)
    return footnote(figure, posterior.caveats)


@styled
def mortality_factor(posterior: HiddenCarePosterior, until: int | None = None) -> Figure:
    """The factor's path and its forecast, beside the decay that it would follow without noise."""
    years = posterior.spec.population.years
    path = Cohorts(posterior).factor(until or years[-1] + 40).draws
    figure, (ax,) = panels(1)
    key = {"Factor": band(ax, path["year"], path)}
    if posterior.spec.variant == "frailty":
        decay = np.exp(-float(posterior.idata["posterior"]["m"].mean()) * (path["year"] - years[0]))
        key["exp(-m t)"] = ax.plot(path["year"], decay, "--", color=GREY, linewidth=1)[0]
    key["Last year seen"] = ax.axvline(years[-1], color=GREY, linestyle=":", linewidth=1)
    ax.set(xlabel="Year", ylabel="Factor", ylim=(0, None))
    legend(figure, key)
    return footnote(figure, posterior.caveats)


@styled
def prior_movement(posterior: HiddenCarePosterior, born: Born = None) -> Figure:
    """Each quantity's mean and 95% interval, under the prior and after the data."""
    born = _cohorts_to_draw(posterior, born, 3)
    table = Cohorts(posterior, draws=1000).movement(born)
    titles = {
        "life_expectancy": f"Life expectancy at {posterior.spec.population.ages[0]}",
        "years_in:LTC": "Years in care",
        "ever_in:LTC": "Chance of ever needing care",
    }
    figure, axes = panels(3, height=2.0, sharey=True)
    key = {}
    for ax, (quantity, title) in zip(axes, titles.items(), strict=True):
        rows = table[table["quantity"] == quantity]
        for name, prefix, colour, gap in (
            ("Prior", "prior_", GREY, -0.13),
            ("Posterior", "", COLOURS[0], 0.13),
        ):
            y = np.arange(len(born)) + gap
            ax.hlines(y, rows[f"{prefix}lower"], rows[f"{prefix}upper"], color=colour)
            key[name] = ax.plot(rows[f"{prefix}mean"], y, "o", color=colour)[0]
        ax.set(title=title, ylim=(len(born) - 0.5, -0.5))
        ax.set_yticks(range(len(born)), [f"Born {year}" for year in born])
    legend(figure, key)
    return footnote(figure, posterior.caveats)


def _cohorts_to_draw(posterior: HiddenCarePosterior, born: Born, count: int) -> list[int]:
    """The cohorts asked for, or else `count` of the model's, evenly spaced and on round years."""
    if born is not None:
        return np.ravel(born).tolist()
    first, last = posterior.spec.population.cohorts
    step = max((last - first) // (count - 1), 1)
    return list(range(first, last + 1, step - step % 5 or step))[:count]
