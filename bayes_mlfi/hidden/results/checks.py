"""Checks of a hidden-care fit: whether it suits the deaths, and what they say about care."""

import numpy as np
import pandas as pd

from bayes_mlfi.errors import listing
from bayes_mlfi.hidden.data.deaths import Deaths
from bayes_mlfi.hidden.data.shocks import standing_out
from bayes_mlfi.hidden.model.factor import factor_paths
from bayes_mlfi.hidden.model.rates import case_variance
from bayes_mlfi.hidden.model.residual import Residual
from bayes_mlfi.hidden.results.future import yearly_splines
from bayes_mlfi.hidden.results.lifetimes import years_to_outlast
from bayes_mlfi.hidden.results.prior_influence import movement, sensitivity
from bayes_mlfi.hidden.spec import HiddenCareSpec
from bayes_mlfi.posterior.counts import chi_square
from bayes_mlfi.posterior.draws import Draws, thinned
from bayes_mlfi.posterior.outlying_years import in_words
from bayes_mlfi.posterior.verdict import Finding

DEATHS_ALONE = (
    "Care was inferred from deaths alone. They fix total life expectancy; its split into care rests "
    "on the splines' shapes and the priors, and is less certain than its interval says."
)
_LOOSE_SURVEY = 0.25
_RECENT = 10  # years. An earlier shock does little to a forecast
_ODDS = 10  # for a shock, from which a year that the model takes as ordinary is named


def check_fit(
    spec: HiddenCareSpec, draws: Draws, cells: pd.DataFrame, survey: pd.DataFrame
) -> list[Finding]:
    """The findings on a fit. `cells` and `survey` have ``expected`` counts beside those seen."""
    findings = [_overdispersion(spec, draws, cells), _identification(spec, draws, len(survey) > 0)]
    if spec.in_care == "free":
        findings.append(_care_is_worse(spec, draws))
    if "factor" in draws and spec.drift == "shared":
        findings.append(_factor_decay(draws))
    return [*findings, _survey(draws, survey)] if len(survey) else findings


def check_shocks(spec: HiddenCareSpec, draws: Draws, data: Deaths) -> Finding:
    """Name the years that stand out. A recent one is a warning, unless the model declared it."""
    recent, sentences = spec.population.years[-_RECENT:], []
    if spec.shocks:
        sizes = Residual(spec).shock_sizes(draws["residual"]) * draws["residual_scale"][:, None]
        named = in_words(dict(zip(spec.shocks, sizes.mean(axis=0), strict=True)))
        left = f"{spec.shock_fade:.0%} is" if spec.shock_fade else "nothing is"
        sentences.append(
            f"The fit has a shock in {listing(named[::-1])}. A shock is no change of trend: {left} "
            "expected to be left a year later."
        )
    if found := [year for year in data.found if year in recent]:
        sentences.append(
            f"It found {listing(found)} itself, and forecasts rest on that. If you agree, state "
            f"shocks = {list(spec.shocks)}. If the change will last, set find_shocks = false."
        )
    missed = {} if spec.find_shocks else standing_out(spec, data.cells, _ODDS)
    if missed := {year: size for year, size in missed.items() if year in recent}:
        sentences.append(
            f"Death rates stand out in {listing(in_words(missed))}, which the fit takes for part of "
            f"the trend. If that passed, as a pandemic does, fit with shocks = "
            f"{sorted({*spec.shocks, *missed})}."
        )
    message = " ".join(sentences) or f"No year from {recent[0]} on stands out from the others."
    return Finding("shocks", "warning" if found or missed else "ok", message)


def _overdispersion(spec: HiddenCareSpec, draws: Draws, cells: pd.DataFrame) -> Finding:
    parameters = sum(values[0].size for name, values in draws.items() if name != "residual")
    if spec.has_residual:  # an innovation counts for the share of its variance that the data took
        parameters += round((1 - draws["residual"].var(axis=0)).sum())
    if (judged := chi_square(cells, parameters, draws.get("dispersion"))) is None:
        return Finding.not_judged("overdispersion", "ok", "too few cells expect a death.")
    ratio, excessive = judged
    if not excessive:
        found = f"None beyond chance; chi-square per degree of freedom is {ratio:.2f}."
        return Finding("overdispersion", "ok", found)
    cure = "Fit with noise 'negative-binomial'." if spec.noise == "poisson" else "Add knots."
    if (age := _worst_age(draws, cells)) is not None:
        cure = (
            f"Most of the excess is at age {age}. Check the data there, or narrow population.ages."
        )
    return Finding(
        "overdispersion",
        "warning",
        "The deaths vary more than the model allows. Chi-square per degree of freedom should be "
        f"near 1, and is {ratio:.1f}. Intervals may be {ratio**0.5:.1f} times too narrow. {cure}",
    )


def _worst_age(draws: Draws, cells: pd.DataFrame) -> int | None:
    """The age that has over half of the excess in Pearson's statistic, if any has."""
    cells, extra = cells[cells["expected"] >= 1], np.mean(draws.get("dispersion", 0.0) ** 2)
    variance = cells["expected"] * (1 + extra * cells["expected"])
    excess = ((cells["events"] - cells["expected"]) ** 2 / variance - 1).groupby(cells["age"]).sum()
    return int(excess.idxmax()) if excess.max() > excess.clip(lower=0).sum() / 2 else None


def _identification(spec: HiddenCareSpec, draws: Draws, surveyed: bool) -> Finding:
    cohort = spec.population.cohorts[0]
    moved = movement(spec, draws, cohort).set_index("quantity")
    shifts = sensitivity(spec, draws, cohort)
    shifts = shifts[shifts["quantity"] == "ever_in:LTC"]
    worst = shifts.loc[shifts["shift"].abs().idxmax()]

    def change(quantity: str, form: str) -> str:
        row = moved.loc[quantity]
        before, after = (
            f"{row[p + 'mean']:{form}} ({row[p + 'lower']:{form}} to {row[p + 'upper']:{form}})"
            for p in ("prior_", "")
        )
        return f"from {before} to {after}"

    message = (
        f"For those born in {cohort}, the data moved life expectancy at {spec.population.ages[0]} "
        f"{change('life_expectancy', '.1f')}, years in care {change('years_in:LTC', '.1f')}, and the "
        f"chance of ever needing care {change('ever_in:LTC', '.2f')}. With the prior on "
        f"{worst['prior']}, that chance would be {worst['mean']:.2f}."
    )
    if surveyed:
        return Finding("identification", "ok", message)
    cure = "Give a survey of prevalence (year, age, cases, people) beside the deaths."
    return Finding("identification", "warning", f"{message} No care was observed. {cure}")


def _care_is_worse(spec: HiddenCareSpec, draws: Draws) -> Finding:
    """Check that entering care raises mortality, which nothing in the model enforces."""
    ages, born = np.arange(*spec.population.ages), spec.population.cohorts[1]
    some = thinned(draws)
    paths = factor_paths(some, years_to_outlast(spec, born), np.random.default_rng(0))
    a, b = yearly_splines(spec, some)
    rates = a + b * paths[:, None, -len(ages) :]
    safer = ((rates[:, 2] < rates[:, 1]).mean(axis=0) > 0.5) & (ages >= spec.knots.onset[0])
    if not safer.any():
        return Finding(
            "care rates", "ok", f"For those born in {born}, entering care raises mortality."
        )
    return Finding(
        "care rates",
        "warning",
        f"For those born in {born}, entering care probably lowers mortality at {safer.sum()} ages from "
        f"{ages[safer][0]}. The hidden state is then no longer care, and late cohorts' years in it are "
        "overstated. Give a survey, or firmer priors on the weights of death in care.",
    )


def _factor_decay(draws: Draws) -> Finding:
    """Check m against the decay of the fitted path. Shaping the rates by age can pull it away."""
    path = np.column_stack([np.ones(len(draws["m"])), draws["factor"]])
    m, sigma = draws["m"][:, None], draws["sigma"][:, None]
    innovation = (path[:, 1:] - np.exp(-m) * path[:, :-1]) / (sigma * np.sqrt(path[:, :-1]))
    steps = innovation.shape[1]
    seen = -np.log(path[:, -1]).mean() / steps
    found = f"It fell by {seen:.1%} a year, and forecasts have it fall by m, {m.mean():.1%}."
    if abs(innovation.mean()) * steps**0.5 < 2.5:
        return Finding("factor", "ok", found)
    pace = "fast" if m.mean() > seen else "slowly"
    return Finding(
        "factor",
        "warning",
        f"{found} That is more than chance, so they may improve too {pace}. "
        "Compare a scenario that fixes the factor's path, or the model hidden-care.",
    )


def _survey(draws: Draws, survey: pd.DataFrame) -> Finding:
    people = survey["people"].to_numpy()
    variance = case_variance(draws, people, survey["expected"].to_numpy()[None] / people).mean(
        axis=0
    )
    ratio = ((survey["cases"] - survey["expected"]) ** 2 / variance).mean()
    if ratio <= max(1.2, 1 + 4 * np.sqrt((2 + 1 / variance).sum()) / len(survey)):
        found = f"The fit agrees with it; chi-square per cell is {ratio:.2f}"
        if "survey_dispersion" not in draws:
            return Finding("survey", "ok", f"{found}.")
        # A dispersion that is learned explains any misfit, so its size is what to judge.
        extra = draws["survey_dispersion"].mean()
        if extra <= _LOOSE_SURVEY:
            return Finding("survey", "ok", f"{found}, with an extra sd of {extra:.0%} in each.")
        return Finding(
            "survey",
            "warning",
            f"The fit follows the survey only loosely: a row's odds are off by about {extra:.0%} "
            "beyond chance. Check whom it counts, add knots.onset, or raise survey.youngest.",
        )
    return Finding(
        "survey",
        "warning",
        f"The fit does not follow the survey: chi-square per cell should be near 1, and is "
        f"{ratio:.1f}. It expects {survey['expected'].sum():,.0f} cases of the {survey['cases'].sum():,.0f} "
        "seen. The deaths are pulling the care rates away, so add knots for them to use instead.",
    )
