"""From the hidden rates to each cohort's survival, and the derivative of that step.

Every rate is ``a[rate, age] + b[rate, age] * factor[cohort + age]``, with ages, cohorts and years
counted from the first. The four rows of `a` and `b` are the onset of care, death while autonomous,
death in care in the year of entry, and what each year since entry adds to that. Cohorts are the
innermost axis, since they are independent and so their loops vectorise.
"""

from math import exp, log

import numpy as np

from bayes_mlfi.compiled.kernels import kernel

type Array = np.ndarray
type Tape = tuple[Array, Array, Array, Array]  # what `survive` gives, kept for the reverse pass


@kernel
def _first_onset(a: Array, b: Array) -> int:
    age = 0
    while age < a.shape[1] and a[0, age] == 0 and b[0, age] == 0:
        age += 1
    return age


@kernel
def _entering(leave: float, care: float, stay: float, last: float) -> tuple[float, float]:
    """The integral of ``exp(-leave t - care (1 - t))`` over a year, and the mean t under it.

    `stay` is ``exp(-leave)`` and `last` is ``exp(-care)``. Equal rates give equation 8.
    """
    gap = leave - care
    if abs(gap) < 1e-3:
        return last * (1 - gap * (1 / 2 - gap * (1 / 6 - gap / 24))), 1 / 2 - gap / 12
    return (last - stay) / gap, 1 / gap - stay / (last - stay)


@kernel
def survive(a: Array, b: Array, factor: Array, cohorts: int) -> Tape:
    """Follow every cohort, all autonomous at first, to the last age or the last year.

    Parameters
    ----------
    a, b : (4, age)
    factor : (year,)

    Returns
    -------
    autonomous, in_care : (age + 1, cohort)
        The share of the cohort in each state at each birthday.
    by_entry : (age, entry, cohort)
        `in_care` at the end of each age, by age at entry from the first at which care can start.
    entry_time : (age, cohort)
        The mean time from the birthday to entry, of those who enter and see the next birthday.
    """
    ages, first = a.shape[1], _first_onset(a, b)
    autonomous, in_care = np.ones((ages + 1, cohorts)), np.zeros((ages + 1, cohorts))
    by_entry = np.empty((ages, ages - first, cohorts))
    entry_time = np.empty((ages, cohorts))
    lasting, ratio = np.empty(cohorts), np.empty(cohorts)
    for age in range(min(ages, len(factor))):
        f, seen = factor[age:], min(cohorts, len(factor) - age)
        newest, total = age - first, in_care[age + 1]
        for c in range(seen):
            onset = a[0, age] + b[0, age] * f[c]
            leave = onset + a[1, age] + b[1, age] * f[c]
            stay = exp(-leave)
            autonomous[age + 1, c] = autonomous[age, c] * stay
            if newest >= 0:
                care = a[2, age] + b[2, age] * f[c]
                lasting[c], ratio[c] = exp(-care), exp(-a[3, age] - b[3, age] * f[c])
                share, entry_time[age, c] = _entering(leave, care, stay, lasting[c])
                total[c] = by_entry[age, newest, c] = autonomous[age, c] * onset * share
        # The rate in care is linear in the years since entry, so survival is a geometric series.
        for entry in range(newest - 1, -1, -1):
            before, after = by_entry[age - 1, entry], by_entry[age, entry]
            for c in range(seen):
                lasting[c] *= ratio[c]
                after[c] = before[c] * lasting[c]
                total[c] += after[c]
    return autonomous, in_care, by_entry, entry_time


@kernel
def observables(tape: Tape, years: int) -> tuple[Array, Array]:
    """Each cell's death rate, ``-log(S(x + 1) / S(x))``, and its prevalence of care.

    Both are (age, cohort), and zero past the last year. The prevalence is of the people alive at
    the two birthdays that bound the cell, taken together.
    """
    autonomous, in_care = tape[0], tape[1]
    ages, cohorts = autonomous.shape[0] - 1, autonomous.shape[1]
    mortality, prevalence = np.zeros((ages, cohorts)), np.zeros((ages, cohorts))
    for age in range(ages):
        for c in range(min(cohorts, years - age)):
            start = autonomous[age, c] + in_care[age, c]
            end = autonomous[age + 1, c] + in_care[age + 1, c]
            mortality[age, c] = log(start / end)
            prevalence[age, c] = (in_care[age, c] + in_care[age + 1, c]) / (start + end)
    return mortality, prevalence


@kernel
def _birthday_slopes(
    tape: Tape, years: int, d_mortality: Array, d_prevalence: Array
) -> tuple[Array, Array]:
    """Pull the slopes of `observables` back to the two states' shares, (age + 1, cohort) each."""
    autonomous, in_care = tape[0], tape[1]
    d_autonomous, d_in_care = np.zeros(autonomous.shape), np.zeros(autonomous.shape)
    for age in range(d_mortality.shape[0]):
        for c in range(min(d_mortality.shape[1], years - age)):
            start = autonomous[age, c] + in_care[age, c]
            end = autonomous[age + 1, c] + in_care[age + 1, c]
            d_start, d_end = d_mortality[age, c] / start, -d_mortality[age, c] / end
            d_care = 0.0
            if d_prevalence[age, c] != 0:
                d_care = d_prevalence[age, c] / (start + end)
                d_alive = -d_care * (in_care[age, c] + in_care[age + 1, c]) / (start + end)
                d_start, d_end = d_start + d_alive, d_end + d_alive
            d_autonomous[age, c] += d_start
            d_autonomous[age + 1, c] += d_end
            d_in_care[age, c] += d_start + d_care
            d_in_care[age + 1, c] += d_end + d_care
    return d_autonomous, d_in_care


@kernel
def pull_back(
    a: Array, b: Array, factor: Array, tape: Tape, d_mortality: Array, d_prevalence: Array
) -> tuple[Array, Array, Array]:
    """The reverse pass: from slopes in `observables`, (age, cohort), to slopes in the inputs.

    Each share is a product of yearly terms, so a year's term gets the sum of slope times share
    over all later birthdays. That needs no exponential to be taken again.
    """
    autonomous, _, by_entry, entry_time = tape
    ages, cohorts = d_mortality.shape
    first = ages - by_entry.shape[1]
    d_autonomous, d_in_care = _birthday_slopes(tape, len(factor), d_mortality, d_prevalence)
    d_a, d_b, d_factor = np.zeros((4, ages)), np.zeros((4, ages)), np.zeros(len(factor))
    later_autonomous, later_care = np.zeros(cohorts), np.zeros((ages - first, cohorts))
    d_rate = np.empty((4, cohorts))
    for age in range(min(ages, len(factor)) - 1, -1, -1):
        f, d_f, seen = factor[age:], d_factor[age:], min(cohorts, len(factor) - age)
        newest, slope = age - first, d_in_care[age + 1]
        d_rate[:] = 0
        d_care, d_duration = d_rate[2], d_rate[3]
        for entry in range(newest):
            later, share = later_care[entry], by_entry[age, entry]
            for c in range(seen):
                later[c] += slope[c] * share[c]
                d_care[c] -= later[c]
                d_duration[c] -= later[c] * (newest - entry)
        for c in range(seen):
            later_autonomous[c] += d_autonomous[age + 1, c] * autonomous[age + 1, c]
            d_rate[1, c] = -later_autonomous[c]
            if newest >= 0:
                entered = later_care[newest, c] + slope[c] * by_entry[age, newest, c]
                d_rate[1, c] -= entered * entry_time[age, c]
                d_rate[0, c] = d_rate[1, c] + entered / (a[0, age] + b[0, age] * f[c])
                d_care[c] -= entered * (1 - entry_time[age, c])
                later_autonomous[c] += entered
        for rate in range(4):
            level, loading, weight = 0.0, 0.0, b[rate, age]
            for c in range(seen):
                level += d_rate[rate, c]
                loading += d_rate[rate, c] * f[c]
                d_f[c] += d_rate[rate, c] * weight
            d_a[rate, age], d_b[rate, age] = level, loading
    return d_a, d_b, d_factor
