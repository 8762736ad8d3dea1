"""Does the hidden-care model suit the deaths, and what do they say about care?"""

import numpy as np
import pandas as pd

from bayes_mlfi.posterior.hidden.learning import movement, sensitivity
from bayes_mlfi.posterior.hidden.rates import Draws
from bayes_mlfi.posterior.verdict import Finding
from bayes_mlfi.spec.hidden import HiddenCareSpec

DEATHS_ALONE = (
    "Care was inferred from deaths alone. They fix total life expectancy; its split into care rests "
    "on the splines' shapes and the priors, and is less certain than its interval says."
)


def check_adequacy(
    spec: HiddenCareSpec, draws: Draws, cells: pd.DataFrame, survey: pd.DataFrame
) -> list[Finding]:
    """`cells` and `survey` have the ``expected`` deaths and cases beside those seen."""
    findings = [_overdispersion(spec, draws, cells), _identification(spec, draws, len(survey) > 0)]
    return [*findings, _survey(survey)] if len(survey) else findings


def _overdispersion(spec: HiddenCareSpec, draws: Draws, cells: pd.DataFrame) -> Finding:
    cells = cells[cells["expected"] >= 1]
    freedom = len(cells) - sum(values[0].size for values in draws.values())
    if freedom < 5:
        return Finding("overdispersion", "ok", "Not judged: too few cells expect a death.")
    expected = cells["expected"].to_numpy()
    extra = (draws["dispersion"] ** 2).mean() if "dispersion" in draws else 0.0
    ratio = ((cells["events"] - expected) ** 2 / (expected + extra * expected**2)).sum() / freedom
    if ratio <= max(1.2, 1 + 4 * np.sqrt((2 + 6 * extra + 1 / expected).sum()) / freedom):
        found = f"None beyond chance; chi-square per degree of freedom is {ratio:.2f}."
        return Finding("overdispersion", "ok", found)
    cure = "Fit with noise 'negative-binomial'." if spec.noise == "poisson" else "Add knots."
    return Finding(
        "overdispersion",
        "warning",
        "The deaths vary more than the model allows. Chi-square per degree of freedom should be "
        f"near 1, and is {ratio:.1f}. Intervals may be {ratio**0.5:.1f} times too narrow. {cure}",
    )


def _identification(spec: HiddenCareSpec, draws: Draws, surveyed: bool) -> Finding:
    cohort = spec.population.cohorts[0]
    moved = movement(spec, draws, cohort).set_index("quantity")
    shifts = sensitivity(spec, draws, cohort)
    shifts = shifts[shifts["quantity"] == "ever_in:LTC"]
    worst = shifts.loc[shifts["shift"].abs().idxmax()]

    def story(quantity: str, form: str) -> str:
        row = moved.loc[quantity]
        before, after = (
            f"{row[p + 'mean']:{form}} ({row[p + 'lower']:{form}} to {row[p + 'upper']:{form}})"
            for p in ("prior_", "")
        )
        return f"from {before} to {after}"

    message = (
        f"For those born in {cohort}, the data moved life expectancy at {spec.population.ages[0]} "
        f"{story('life_expectancy', '.1f')}, years in care {story('years_in:LTC', '.1f')}, and the "
        f"chance of ever needing care {story('ever_in:LTC', '.2f')}. With the prior on "
        f"{worst['prior']}, that chance would be {worst['mean']:.2f}."
    )
    if surveyed:
        return Finding("identification", "ok", message)
    cure = "Give a survey of prevalence (year, age, cases, people) beside the deaths."
    return Finding("identification", "warning", f"{message} No care was observed. {cure}")


def _survey(survey: pd.DataFrame) -> Finding:
    variance = survey["expected"] * (1 - survey["expected"] / survey["people"])
    ratio = ((survey["cases"] - survey["expected"]) ** 2 / variance).mean()
    if ratio <= max(1.2, 1 + 4 * np.sqrt((2 + 1 / variance).sum()) / len(survey)):
        return Finding(
            "survey", "ok", f"The fit agrees with it; chi-square per cell is {ratio:.2f}."
        )
    return Finding(
        "survey",
        "warning",
        f"The fit does not follow the survey: chi-square per cell should be near 1, and is "
        f"{ratio:.1f}. It expects {survey['expected'].sum():,.0f} cases of the {survey['cases'].sum():,.0f} "
        "seen. The deaths are pulling the care rates away, so add knots for them to use instead.",
    )
