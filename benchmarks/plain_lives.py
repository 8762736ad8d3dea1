"""Synthetic lives and surveys in plain NumPy, which share no code with the package.

The rates are Sherris and Wei's static estimates for three states, at the age last birthday. A truth
may add bands of time in disability, wrong answers, a person's own standard normal effect, or regions.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

H, D, DEAD = range(3)
SOURCE, TARGET = np.array([H, H, D, D]), np.array([D, DEAD, H, DEAD])
INTERCEPT = np.array([-8.7226, -10.3676, 0.2433, -6.5344])
AGE = np.array([0.0693, 0.0953, -0.0320, 0.0605])
FEMALE = np.array([0.2589, -0.4461, 0.0088, -0.3649])
REGION_SD = np.array([0.3, 0.15, 0.2, 0.1])
WAVES = 9


@dataclass(frozen=True)
class Truth:
    """A true model. `recovery` and `death` multiply the rates out of D, in bands with these `ends`."""

    ends: tuple[float, ...] = ()
    recovery: tuple[float, ...] = (1,)
    death: tuple[float, ...] = (1,)
    wrong: tuple[float, float] = (0, 0)  # the chances of H as D, and of D as H
    loadings: tuple[float, ...] = (0, 0, 0, 0)
    regions: int = 0  # whose effects on the log rates have the sds `REGION_SD`

    def live(
        self,
        age: np.ndarray,
        state: int,
        shifts: np.ndarray,
        seen: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The states at the ages `seen` (person, visit), and the ages at death, infinite if later.

        Everyone enters `state` at their `age`. `shifts` (person, transition) adds to the log rates.
        """
        by_band = np.column_stack([np.ones((len(self.death), 2)), self.recovery, self.death])
        ends = np.array([*self.ends, np.inf])
        now, entered, states = age.astype(float), age.astype(float), np.full(len(age), state)
        found, died = np.full(seen.shape, state, np.int8), np.full(len(age), np.inf)
        going = np.arange(len(age))
        while len(going):
            years = np.floor(now[going] + 1e-9)
            band = np.searchsorted(ends, now[going] - entered[going] + 1e-9)
            rates = np.exp(INTERCEPT + AGE * years[:, None] + shifts[going]) * by_band[band]
            waits = rng.exponential(size=rates.shape) / rates
            waits[states[going, None] != SOURCE] = np.inf
            when = now[going] + waits.min(axis=1)
            end = np.minimum(years + 1, entered[going] + ends[band])
            now[going], moved = np.minimum(when, end), when < end
            who = going[moved]
            states[who], entered[who] = TARGET[waits[moved].argmin(axis=1)], when[moved]
            found[who] = np.where(seen[who] >= entered[who, None], states[who, None], found[who])
            going = going[(states[going] != DEAD) & (now[going] < seen[going, -1])]
        gone = found[:, -1] == DEAD
        died[gone] = entered[gone]
        return found, died

    def survey(self, people: int, seed: int) -> pd.DataFrame:
        """Interviews about two years apart, of survivors of those who were healthy at 50."""
        rng, born = np.random.default_rng(seed), 2 * people
        female = rng.binomial(1, 0.55, born)
        months = 24 * np.arange(WAVES) + rng.integers(0, 7, (born, WAVES))
        aged = np.round(12 * (50 + 45 * rng.beta(1.3, 2.2, born)))[:, None]
        waves = np.minimum(rng.geometric(0.04, born) + 1, WAVES)
        months = np.take_along_axis(months, np.minimum(np.arange(WAVES), waves[:, None] - 1), 1)
        ages = (aged + months) / 12
        shifts, region = self._shifts(female, rng), np.arange(born) % max(self.regions, 1)
        if self.regions:
            shifts += rng.normal(0, REGION_SD, (self.regions, len(REGION_SD)))[region]
        states, died = self.live(np.full(born, 50), H, shifts, ages, rng)
        lies = rng.random(states.shape) < np.array([*self.wrong, 0])[states]
        states = np.where(lies, 1 - states, states)

        # A death takes the place of the first interview after it, at the middle of its month.
        ages = np.where(states == DEAD, (np.floor(12 * died[:, None]) + 0.5) / 12, ages)
        kept = (np.arange(WAVES) < waves[:, None]) & (np.cumsum(states == DEAD, axis=1) <= 1)
        alive = states[:, 0] != DEAD
        person, wave = np.nonzero(kept & (alive & (np.cumsum(alive) <= people))[:, None])
        rows = {
            "id": person,
            "time": 1998 + ages[person, wave] - aged[person, 0] / 12,
            "age": ages[person, wave],
            "state": np.array(["H", "D", "Dead"])[states[person, wave]],
            "female": female[person],
        }
        if self.regions:
            rows["region"] = np.char.add("R", region[person].astype(str))
        return pd.DataFrame(rows).assign(synthetic=1)

    def new_claim(self, female: int, lives: int = 400_000) -> tuple[float, float]:
        """The value at 3% of 3,000 a month in D from 80 to 100, after 3 months; and its standard error."""
        rng, month = np.random.default_rng(0), np.arange(241)
        seen = np.broadcast_to(80 + month / 12, (lives, len(month)))
        shifts = self._shifts(np.full(lives, female), rng)
        states, _ = self.live(np.full(lives, 80), D, shifts, seen, rng)
        run, value = np.ones(lives), np.zeros(lives)
        for m in month[1:]:
            run = (run + 1) * (states[:, m] == D)
            value += 3000 * 1.03 ** (-m / 12) * (run > 3)
        return value.mean(), value.std() / np.sqrt(lives)

    def _shifts(self, female: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.outer(female, FEMALE) + np.outer(rng.normal(size=len(female)), self.loadings)


TRUTHS = {
    "duration": Truth((0.25, 1, 2), (6, 2.5, 0.7, 0.25), (2.5, 1.3, 0.9, 0.9)),
    "answers": Truth(wrong=(0.02, 0.15)),
}
