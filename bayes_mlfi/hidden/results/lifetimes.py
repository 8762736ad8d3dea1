"""A cohort's whole life, year by year and exactly: who enters care when, and for how long."""

from collections.abc import Iterator
from math import expm1
from typing import NamedTuple

import numpy as np

from bayes_mlfi.compiled.kernels import kernel
from bayes_mlfi.hidden.model.survival import Array, survive
from bayes_mlfi.hidden.results.future import Future, yearly_splines
from bayes_mlfi.hidden.spec import HiddenCareSpec

QUANTITIES = ("life_expectancy", "years_in:Autonomous", "years_in:LTC", "ever_in:LTC")


class Lifetimes(NamedTuple):
    """Shares of one cohort, and its person-years, for one draw or with draws as the first axis."""

    autonomous: Array  # (age + 1,): at each birthday
    entering: Array  # (age,): the share who enter care during that age
    autonomous_years: Array  # (age,)
    in_care: Array  # (age + 1, entry): at each birthday, by age at entry
    care_deaths: Array  # (age, entry)
    care_years: Array  # (age, entry)

    def totals(self) -> Array:
        """The values of `QUANTITIES`, from the first age to the last."""
        autonomous, care = self.autonomous_years.sum(axis=-1), self.care_years.sum(axis=(-2, -1))
        return np.array([autonomous + care, autonomous, care, self.entering.sum(axis=-1)])


@kernel
def _follow(a: Array, b: Array, factor: Array) -> tuple[Array, Array, Array, Array, Array, Array]:
    """The fields of `Lifetimes`, from a and b, (4, age), and the factor met at each age.

    Rates are constant within a cell, so its person-years are those who leave over the rate.
    """
    ages = a.shape[1]
    autonomous, _, by_entry, _ = survive(a, b, factor, 1)
    first = ages - by_entry.shape[1]
    entering, years = np.zeros(ages), np.zeros(ages)
    in_care = np.zeros((ages + 1, ages))
    care_deaths, care_years = np.zeros((ages, ages)), np.zeros((ages, ages))
    for age in range(ages):
        onset = a[0, age] + b[0, age] * factor[age]
        leave = onset + a[1, age] + b[1, age] * factor[age]
        years[age] = autonomous[age, 0] * -expm1(-leave) / leave
        entering[age] = onset * years[age]
        care, slope = a[2, age] + b[2, age] * factor[age], a[3, age] + b[3, age] * factor[age]
        for entry in range(first, age + 1):
            in_care[age + 1, entry] = by_entry[age, entry - first, 0]
            before = entering[age] if entry == age else in_care[age, entry]
            care_deaths[age, entry] = before - in_care[age + 1, entry]
            care_years[age, entry] = care_deaths[age, entry] / (care + slope * (age - entry))
    return autonomous[:, 0].copy(), entering, years, in_care, care_deaths, care_years


def lifetimes(future: Future, cohort: int) -> Iterator[Lifetimes]:
    """Each draw's `Lifetimes` of those born in the year `cohort`. The `future` must outlast them."""
    a, b = yearly_splines(future.spec, future.draws)
    age = np.arange(a.shape[2])
    year = age + cohort - future.spec.population.cohorts[0]
    a[:, 1:3] += future.extra_deaths(age, year)[:, None]
    met = np.ascontiguousarray(future.factor[:, year])
    return (Lifetimes(*_follow(*draw)) for draw in zip(a, b, met, strict=True))


def years_to_outlast(spec: HiddenCareSpec, cohort: int) -> int:
    """How long a future must be to see this cohort to the last age."""
    people = spec.population
    return cohort - people.cohorts[0] + people.ages[1] - people.ages[0]
