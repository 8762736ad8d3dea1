"""A synthetic nation, and a panel drawn from it. It shares no code with the package.

Rates move smoothly with exact age and time, and have done so since each cohort's birth. The nation is
followed month by month, and its deaths and person-years are added up in squares of age and year. So
nothing here is constant within a year, or stable before the first, as the package takes it to be.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

TRANSITIONS = ["H -> D", "H -> Dead", "D -> H", "D -> Dead"]
FIRST, LAST = 2000, 2019
YOUNGEST, OLDEST = 50, 100
MONTH = 1 / 12


@dataclass(frozen=True)
class Truth:
    """Each transition's log rate for a man of exactly 75 at the start of 2010, and its slopes."""

    level: np.ndarray = field(default_factory=lambda: np.log([0.03, 0.025, 0.12, 0.14]))
    age: np.ndarray = field(default_factory=lambda: np.array([0.07, 0.098, -0.03, 0.06]))
    female: np.ndarray = field(default_factory=lambda: np.array([0.26, -0.45, 0.0, -0.37]))
    trend: np.ndarray = field(default_factory=lambda: np.array([-0.01, -0.02, 0.0, -0.005]))

    def rates(self, age: Any, time: Any, female: Any) -> np.ndarray:
        """The yearly rates, (transition, ...)."""
        terms = np.broadcast_arrays(1.0, age - 75, female, time - 2010)
        return np.exp(np.tensordot(np.c_[self.level, self.age, self.female, self.trend], terms, 1))


def _month(rates: np.ndarray, well: Any, ill: Any) -> tuple[Any, Any]:
    """The well and the ill a month later, by the midpoint method."""

    def change(h: Any, d: Any) -> tuple[Any, Any]:
        moving = rates[0] * h - rates[2] * d
        return -moving - rates[1] * h, moving - rates[3] * d

    first = change(well, ill)
    second = change(well + first[0] * MONTH / 2, ill + first[1] * MONTH / 2)
    return well + second[0] * MONTH, ill + second[1] * MONTH


def squares(truth: Truth, births: int) -> pd.DataFrame:
    """The expected person-years, those in D, and deaths, by year, age and sex."""
    born, female = np.meshgrid(np.arange(FIRST - OLDEST - 6, LAST, MONTH) + MONTH / 2, [0, 1])
    well, ill = np.full(born.shape, births * MONTH), np.zeros(born.shape)
    sums = np.zeros((3, LAST + 1 - FIRST, OLDEST + 5 - YOUNGEST, 2))
    for age in np.arange(12 * (OLDEST + 5)) * MONTH + MONTH / 2:
        rates = truth.rates(age, born + age, female)
        later = _month(rates, well, ill)
        h, d = (well + later[0]) / 2, (ill + later[1]) / 2
        for shift in (-0.25, 0.25) if age > YOUNGEST else ():  # a month can straddle two years
            year = np.floor(born + age + shift * MONTH).astype(int) - FIRST
            seen = (year >= 0) & (year <= LAST - FIRST)
            for total, part in zip(sums, (h + d, d, rates[1] * h + rates[3] * d), strict=True):
                np.add.at(
                    total, (year[seen], int(age) - YOUNGEST, female[seen]), part[seen] * MONTH / 2
                )
        well, ill = later
    year, age, female = np.indices(sums.shape[1:]).reshape(3, -1)
    labels = {
        "year": year + FIRST,
        "sex": np.where(female, "female", "male"),
        "age": age + YOUNGEST,
    }
    return pd.DataFrame(
        labels | dict(zip(("exposure", "ill", "deaths"), sums.reshape(3, -1), strict=True))
    )


def nation(
    truth: Truth,
    rng: np.random.Generator,
    births: int = 100_000,
    asked: int = 8000,
    every: int = 2,
    year_noise: float = 0.02,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The nation's deaths, and a survey of prevalence in bands of age `every` so many years."""
    table = squares(truth, births)
    weather = rng.normal(0, year_noise, LAST + 1 - FIRST)[table["year"] - FIRST]
    deaths = table[["year", "sex", "age", "exposure"]].assign(
        deaths=rng.poisson(table["deaths"] * np.exp(weather)), synthetic=1
    )
    first = np.minimum(table["age"] // 5 * 5, 90)
    bands = first.astype(str) + ("-" + (first + 4).astype(str)).where(first < 90, "+")
    survey = table.assign(age=bands)[(LAST - table["year"]) % every == 0]
    survey = survey.groupby(["year", "sex", "age"], as_index=False)[["exposure", "ill"]].sum()
    people = (
        asked * survey["exposure"] / survey.groupby("year")["exposure"].transform("sum")
    ).round()
    cases = rng.binomial(people.astype(int), survey["ill"] / survey["exposure"])
    return deaths, survey[["year", "sex", "age"]].assign(cases=cases, people=people, synthetic=1)


def panel(
    truth: Truth, rng: np.random.Generator, people: int, missed: float = 0.0, waves: int = 7
) -> pd.DataFrame:
    """Visits two years apart from 2004, with deaths dated. Those whose death is `missed` just stop."""
    age, female = rng.uniform(YOUNGEST, 90, people), rng.integers(0, 2, people)
    well, ill = np.ones(people), np.zeros(people)
    for ago in np.arange(40, 0, -MONTH):
        well, ill = _month(truth.rates(age - ago, 2004 - ago, female), well, ill)
    state = 1 * (rng.random(people) < ill / (well + ill))
    rows, who, week = [], np.arange(people), 1 / 52
    for step in range(104 * (waves - 1) + 1):
        time = step * week
        if step % 104 == 0:
            rows.append(np.c_[who, np.full(people, time), state][state < 2])
        rates = truth.rates(age + time + week / 2, 2004 + time + week / 2, female) * week
        move, die = np.where(state == 0, rates[:2], rates[2:])
        happens = (rng.random(people) < -np.expm1(-move - die)) & (state < 2)
        dies = happens & (rng.random(people) < die / (move + die))
        state = np.where(dies, 2, np.where(happens, 1 - state, state))
        reported = dies & (rng.random(people) >= missed) & (step < 104 * (waves - 1))
        rows.append(np.c_[who, np.full(people, time + week / 2), state][reported])
    person, time, states = np.vstack(rows).T
    person = person.astype(int)
    visits = {
        "id": person,
        "time": 2004 + time,
        "age": age[person] + time,
        "female": female[person],
    }
    table = pd.DataFrame(
        visits | {"state": np.array(["H", "D", "Dead"])[states.astype(int)], "synthetic": 1}
    )
    return table.sort_values(["id", "time"], ignore_index=True)


def results(truth: Truth, year: int = 2015, female: int = 1) -> dict[str, float]:
    """For someone well at 65, under that year's rates, to 110: the years alive and in D, and a premium.

    The premium is monthly, for 1,000 at the end of each month in D, at 3%, and is waived in D.
    """
    well, ill = [1.0], [0.0]
    for age in np.arange(65, 110 - MONTH / 2, MONTH) + MONTH / 2:
        later = _month(truth.rates(age, year + 0.5, female), well[-1], ill[-1])
        well.append(later[0])
        ill.append(later[1])
    well, ill, discount = np.array(well), np.array(ill), 1.03 ** -(np.arange(len(well)) * MONTH)
    return {
        "life_expectancy": np.trapezoid(well + ill) * MONTH,
        "years_in:D": np.trapezoid(ill) * MONTH,
        "premium": 1000 * (discount @ ill) / (discount @ well),
    }
