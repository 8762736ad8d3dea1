"""The hidden-care family's figures. `born` picks the cohorts that are drawn."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from bayes_mlfi.charts.style import (
    COLOURS,
    GREY,
    INK,
    band,
    footnote,
    heading,
    label_edges,
    legend,
    panels,
    styled,
)
from bayes_mlfi.hidden.by_cohort import Cohorts
from bayes_mlfi.hidden.posterior import HiddenCarePosterior
from bayes_mlfi.hidden.spec import TRANSITIONS

_DRAWS = 300  # enough for a band

type Born = Sequence[int] | None


@styled
def cohort_mortality(posterior: HiddenCarePosterior, born: Born = None) -> Figure:
    """Each cohort's death rates by age: those observed, and the model's, fitted and to come."""
    results, born = Cohorts(posterior, draws=_DRAWS), _some(posterior, born, 6)
    rates = results.rates(born).draws.sel(quantity="mortality")
    seen = None if posterior.is_published else results.mortality()
    figure, axes = panels(len(born), sharex=True, sharey=True)
    key = {}
    for ax, year in zip(axes, born, strict=True):
        key["Model"] = band(ax, rates["age"], rates.sel(cohort=year))
        if seen is not None:
            own = seen[(seen["cohort"] == year) & (seen["deaths"] > 0)]
            key["Observed"] = ax.plot(own["age"], own["observed"], ".", color=INK, markersize=3)[0]
        ax.set(title=f"Born {year}", yscale="log")
    label_edges(axes, "Age", "Deaths per person-year")
    legend(figure, key)
    return footnote(figure, posterior.caveats)


@styled
def hidden_rates(posterior: HiddenCarePosterior, born: Born = None) -> Figure:
    """The three unseen rates by age, and the prevalence of care that they give."""
    born = _some(posterior, born, 3)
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
    if posterior.spec.has_factor:
        decay = np.exp(-float(posterior.idata["posterior"]["m"].mean()) * (path["year"] - years[0]))
        key["exp(-m t)"] = ax.plot(path["year"], decay, "--", color=GREY, linewidth=1)[0]
    key["Last year seen"] = ax.axvline(years[-1], color=GREY, linestyle=":", linewidth=1)
    ax.set(xlabel="Year", ylabel="Factor", ylim=(0, None))
    legend(figure, key)
    return footnote(figure, posterior.caveats)


@styled
def prior_movement(posterior: HiddenCarePosterior, born: Born = None) -> Figure:
    """Each quantity's mean and 95% interval, under the prior and after the data."""
    born = _some(posterior, born, 3)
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


def _some(posterior: HiddenCarePosterior, born: Born, count: int) -> list[int]:
    """The cohorts asked for, or so many spread over the model's, on round years where they can be."""
    if born is not None:
        return np.ravel(born).tolist()
    first, last = posterior.spec.population.cohorts
    step = max((last - first) // (count - 1), 1)
    return list(range(first, last + 1, step - step % 5 or step))[:count]
