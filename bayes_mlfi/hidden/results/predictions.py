"""Answers from one draw of one cohort's `Lifetimes`. Ages are counted from the model's first."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from bayes_mlfi.hidden.results.lifetimes import Lifetimes

PREDICTED = (
    *("in:LTC", "ever_in:LTC", "age_at_first:LTC", "years_in:LTC"),
    *("life_expectancy", "years_in:Autonomous"),
)


def by_age(life: Lifetimes) -> np.ndarray:
    """Mortality, prevalence on the birthday (equation 18) and the three hidden rates, (5, age)."""
    in_care = life.in_care.sum(axis=1)
    alive, leaving = life.autonomous + in_care, -np.diff(life.autonomous)
    with np.errstate(invalid="ignore", divide="ignore"):  # nobody is in care at the first ages
        return np.array(
            [
                -np.diff(np.log(alive)),
                (in_care / alive)[:-1],
                life.entering / life.autonomous_years,
                (leaving - life.entering) / life.autonomous_years,
                life.care_deaths.sum(axis=1) / life.care_years.sum(axis=1),
            ]
        )


def entry(life: Lifetimes, age: int, known: str) -> np.ndarray:
    """The chance of entering care at each age, (entry,), given what is `known` at `age`."""
    if known == "dead":
        autonomous_deaths = life.autonomous[age] - life.autonomous[age + 1] - life.entering[age]
        return life.care_deaths[age] / (life.care_deaths[age].sum() + autonomous_deaths)
    past = life.in_care[age] if known == "alive" else np.zeros(age)
    return np.append(past[:age], life.entering[age:]) / (life.autonomous[age] + past.sum())


def predict(life: Lifetimes, age: int, known: str, first_age: int) -> np.ndarray:
    """The values of `PREDICTED`. Entries and deaths are put at mid-year to count years between."""
    chances = entry(life, age, known)
    ever, since = chances.sum(), age - np.arange(len(chances))
    at_first = first_age + age + 0.5 - chances @ since / ever if ever else np.nan
    if known == "dead":  # two uniform times in one year are a third of a year apart
        return np.array([ever, ever, at_first, chances @ np.maximum(since, 1 / 3), 0, 0])
    earliest = 0 if known == "alive" else age
    people = life.autonomous[age] + life.in_care[age, earliest:].sum()
    autonomous = life.autonomous_years[age:].sum() / people
    ahead, behind = (
        life.care_years[age:, earliest:].sum() / people,
        chances[:age] @ (since[:age] - 0.5),
    )
    return np.array(
        [chances[:age].sum(), ever, at_first, behind + ahead, autonomous + ahead, autonomous]
    )


def lifetime_moments(life: Lifetimes) -> np.ndarray:
    """The mean and variance of the years alive, and of the years autonomous, (2, 2)."""
    years = np.array([life.autonomous_years + life.care_years.sum(axis=1), life.autonomous_years])
    left = life.autonomous[-1] + np.array([life.in_care[-1].sum(), 0])
    mean = years.sum(axis=1)
    # E[T^2] is twice the integral of t S(t). The last term is for S falling within each year.
    squares = 2 * years @ (np.arange(years.shape[1]) + 0.5) - (1 - left) / 6
    return np.column_stack([mean, squares - mean**2])


def bounds(mean: np.ndarray, variance: np.ndarray, level: float) -> list[float]:
    """The central interval of an equal mixture of normals, one for each draw."""
    tails, sd = [(1 - level) / 2, (1 + level) / 2], np.sqrt(variance)
    if not sd.all():
        return np.quantile(mean, tails).tolist()
    span = (mean - 9 * sd).min(), (mean + 9 * sd).max()
    return [brentq(lambda x, p: ndtr((x - mean) / sd).mean() - p, *span, args=(p,)) for p in tails]
