"""Synthetic stratified, clustered and weighted surveys of a stationary population.

This shares no code with the package. People in a cluster have correlated waiting times, through a
normal copula, while each person alone follows the rates exactly. So the truth is known. Those who
are disabled during the study are likelier to be sampled, so a fit without the weights is biased.
"""

import numpy as np
import pandas as pd
from scipy.linalg import expm
from scipy.special import log_ndtr, ndtri

STATES = ("H", "D", "Dead")
# From, to, and the log rate's intercept and effects of age last birthday and of being a woman.
RATES = (
    (0, 1, -8.2, 0.07, 0.25),
    (0, 2, -10.4, 0.095, -0.45),
    (1, 0, 0.2, -0.025, 0.0),
    (1, 2, -6.3, 0.06, -0.35),
)
MODEL = {
    "states": list(STATES),
    "transitions": [f"{STATES[i]} -> {STATES[j]}" for i, j, *_ in RATES],
    "formula": "age + female",
    "groups": {"disabled": ["D"]},
}
AGES = np.arange(131)
ROUNDS = 14  # changes of state in a life, at most


def generator(age: int, female: int) -> np.ndarray:
    """The matrix of yearly rates."""
    q = np.zeros((3, 3))
    for i, j, level, slope, woman in RATES:
        q[i, j] = np.exp(level + slope * age + woman * female)
    return q - np.diag(q.sum(axis=1))


def cohort(female: int, start: np.ndarray, first: int = 0, last: int = 100) -> np.ndarray:
    """Occupancy (month + 1, state) by plain forward equations, from `start` at the `first` age."""
    chances = [np.asarray(start, dtype=float)]
    for age in range(first, last):
        step = expm(generator(age, female) / 12)
        for _ in range(12):
            chances.append(chances[-1] @ step)
    return np.array(chances)


def healthy_years(female: int, age: int, population: bool) -> float:
    """Healthy years to age 100, of a healthy person, or of the population by Sullivan's method."""
    born = cohort(female, np.eye(3)[0], 0 if population else age)
    alive = born[12 * age * population :, :2]
    survival, healthy_share = alive.sum(axis=1) / alive[0].sum(), alive[:, 0] / alive.sum(axis=1)
    return float(np.trapezoid(survival * healthy_share, dx=1 / 12))


def survey(
    seed: int, strata: int = 10, clusters: int = 5, size: int = 80, correlation: float = 0.4
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """One sample, both as exact histories and as a panel, with five visits two years apart.

    Each stratum has so many `clusters`, each drawn from `size` births; about half are sampled.
    """
    rng = np.random.default_rng(seed)
    count, people = strata * clusters, strata * clusters * size
    cluster = np.arange(count).repeat(size)
    stratum = np.arange(count) // clusters
    shared = rng.standard_normal((ROUNDS, 2, count))
    # The strata are bands of something that foretells a cluster's first onsets.
    known = ndtri((stratum + rng.random(count)) / strata)
    shared[0, 0] = 0.5 * known + 0.75**0.5 * shared[0, 0]
    female, entry = rng.integers(2, size=people), rng.uniform(55, 88, people)

    when, states = np.zeros((ROUNDS + 1, people)), np.zeros((ROUNDS + 1, people), dtype=int)
    for k in range(ROUNDS):
        personal = rng.standard_normal((2, people))
        normal = correlation**0.5 * shared[k][:, cluster] + (1 - correlation) ** 0.5 * personal
        when[k + 1], states[k + 1] = np.inf, 2
        for t, (i, j, level, slope, woman) in enumerate(RATES):
            hazard = np.r_[0, np.exp(level + slope * AGES[:-1]).cumsum()]
            wait = -log_ndtr(normal[t % 2]) / np.exp(woman * female)
            at = np.interp(np.interp(when[k], AGES, hazard) + wait, hazard, AGES)
            sooner = (states[k] == i) & (at < when[k + 1])
            when[k + 1, sooner], states[k + 1, sooner] = at[sooner], j

    def state_at(age: np.ndarray) -> np.ndarray:
        return states[(when <= age).sum(axis=0) - 1, np.arange(people)]

    waves = entry + 2 * np.arange(5)[:, None]
    seen = np.array([state_at(age) for age in waves])
    chance = np.where((seen == 1).any(axis=0), 1.0, 0.6) * rng.choice([0.6, 1.0], people)
    sampled = (seen[0] < 2) & (rng.random(people) < chance)
    during = (when > entry) & (when < waves[-1])
    ends = np.isin(np.arange(5), (0, 4))[:, None]

    def table(*parts: tuple[np.ndarray, np.ndarray, np.ndarray]) -> pd.DataFrame:
        age, state, kept = (np.vstack(one) for one in zip(*parts, strict=True))
        row, person = np.nonzero(kept & sampled)
        rows = {
            "id": person,
            "time": age[row, person] - entry[person],
            "age": age[row, person],
            "state": np.array(STATES)[state[row, person]],
            "female": female[person],
            "weight": 1 / chance[person],
            "psu": cluster[person] % clusters,
            "region": stratum[cluster[person]],
            "synthetic": 1,
        }
        return pd.DataFrame(rows).sort_values(["id", "time"], ignore_index=True)

    exact = table((waves, seen, (seen < 2) & ends), (when, states, during))
    return exact, table((waves, seen, seen < 2), (when, states, during & (states == 2)))
