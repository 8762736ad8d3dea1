"""A synthetic book of care policies, and its true premium. It shares no code with the package.

The book has what an insurer's files have: selection that wears off, lapses, an elimination period
that hides the short claims, late reports, and records that are open at the extract's date. Rates
move smoothly with exact age, and policies are followed in continuous time, by thinning.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

type Values = Any  # a number, or an array of them

FIRST_ISSUE, SINCE, EXTRACT = 2004, 2012, 2024
ELIMINATION_DAYS = 91
SELECTION = np.array([0.35, 0.55, 0.75, 0.9, 1.0])  # of incidence, by policy year
LAPSE = np.array([0.08, 0.05, 0.03, 0.02, 0.015])
RECOVERY, EARLY_RECOVERY = 0.12, 1.6  # the second is within the elimination period
_WAIT = ELIMINATION_DAYS / 365.25


def standard_incidence(age: Values, female: Values) -> Values:
    """The incidence that the book's is a multiple of, before selection."""
    return 0.004 * np.exp(0.125 * (age - 70) + 0.3 * female)


def active_mortality(age: Values, female: Values) -> Values:
    """The death rate of those who are not on claim."""
    return 0.009 * np.exp(0.1 * (age - 70) - 0.4 * female)


def claim_mortality(age: Values, female: Values) -> Values:
    """The death rate of those who are."""
    return 0.24 * np.exp(0.025 * (age - 80) - 0.3 * female)


@dataclass(frozen=True)
class Book:
    """The truth: incidence is `multiplier` times the standard in 2020, and moves by `trend` a year."""

    multiplier: float = 1.3
    trend: float = 0.0

    def incidence(self, age: Values, female: Values, policy_year: Values, time: Values) -> Values:
        """The rate of all claims, short ones included."""
        selected = SELECTION[np.minimum(policy_year, len(SELECTION)) - 1]
        level = self.multiplier * np.exp(self.trend * (time - 2020))
        return level * selected * standard_incidence(age, female)

    def extracts(self, policies: int, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The files of policies and of claims, as they stood at the start of 2024."""
        rng = np.random.default_rng(seed)
        issue = rng.uniform(FIRST_ISSUE, EXTRACT, policies)
        birth, female = issue - rng.uniform(55, 80, policies), rng.integers(0, 2, policies)
        end, reason, claims = self._lives(issue, birth, female, rng)
        who, incurred, ended, outcome = claims
        reported = incurred + rng.gamma(1.3, 0.4, len(who))
        on_file = (np.fmin(ended, EXTRACT) - incurred >= _WAIT) | np.isnan(ended)
        on_file &= (reported < EXTRACT) & ~(ended < SINCE)
        book = pd.DataFrame(
            {
                "id": np.arange(policies) + 100_001,
                "birth_date": _dates(birth),
                "issue_date": _dates(issue),
                "end_date": _dates(end),
                "end_reason": reason,
                "female": female,
                "benefit": rng.choice([2000, 3000, 4500, 6000], policies, p=[0.3, 0.4, 0.2, 0.1]),
                "synthetic": 1,
            }
        )
        file = pd.DataFrame(
            {
                "id": who + 100_001,
                "incurred_date": _dates(incurred),
                "reported_date": _dates(reported),
                "end_date": _dates(ended),
                "end_reason": outcome,
            }
        )
        return book[~(end < SINCE)], file[on_file].sort_values(["id", "incurred_date"])

    def _lives(
        self, issue: Values, birth: Values, female: Values, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """Each policy's end and its reason, and every claim's policy, start, end and reason."""
        now, onset = issue.copy(), np.full(len(issue), np.nan)
        end, reason = np.full(len(issue), np.nan), np.full(len(issue), None)
        going, claims = np.arange(len(issue)), []
        while len(going):
            # Each rate is highest at one end of the next year, so their sum there bounds them all.
            arguments = issue[going], birth[going], female[going], onset[going]
            bound = sum(self._rates(now[going] + ahead, *arguments).sum(0) for ahead in (0, 1))
            step = rng.exponential(1 / bound)
            now[going] += np.minimum(step, 1)
            rates = self._rates(now[going], *arguments).cumsum(0)
            move = (rng.uniform(0, bound) > rates).sum(0)  # 3 is none
            move[(step > 1) | (now[going] >= EXTRACT)] = 3
            on_claim = ~np.isnan(onset[going])
            closed = going[on_claim & (move < 2)]
            outcome = np.where(move[on_claim & (move < 2)] == 0, "Active", "Dead")
            claims.append((closed, onset[closed], now[closed], outcome.astype(object)))
            onset[closed] = np.nan
            begun = going[~on_claim & (move == 0)]
            onset[begun] = now[begun]
            for code, word in ((1, "Dead"), (2, "Lapsed")):
                over = going[move == code]
                end[over], reason[over] = now[over], word
            going = going[np.isnan(end[going]) & (now[going] < EXTRACT)]
        still = np.flatnonzero(~np.isnan(onset))
        claims.append((still, onset[still], np.full(len(still), np.nan), np.full(len(still), None)))
        return end, reason, [np.concatenate(column) for column in zip(*claims, strict=True)]

    def _rates(
        self, time: Values, issue: Values, birth: Values, female: Values, onset: Values
    ) -> np.ndarray:
        """The rates of a claim or a recovery, of death, and of a lapse."""
        age, year, active = time - birth, (time - issue).astype(int) + 1, np.isnan(onset)
        recovery = np.where(time - onset < _WAIT, EARLY_RECOVERY, RECOVERY)
        return np.array(
            [
                np.where(active, self.incidence(age, female, year, time), recovery),
                np.where(active, active_mortality(age, female), claim_mortality(age, female)),
                np.where(active, LAPSE[np.minimum(year, len(LAPSE)) - 1], 0.0),
            ]
        )

    def premium(
        self,
        age: int,
        female: int,
        benefit: float = 3000,
        waiting: int = 3,
        interest: float = 0.03,
        max_age: int = 110,
    ) -> float:
        """The level monthly premium of a policy issued at the extract's date, in steps of a few days.

        It is due at each month's start while active. The benefit is paid at each month's end that
        comes `waiting` months or more into a claim.
        """
        steps = 10  # in a month
        active, on_claim = 1.0, np.zeros(steps * waiting + 1)  # by the steps since the claim began
        early = (np.arange(len(on_claim)) + 1) / (12 * steps) <= _WAIT + 1e-3
        recovery, premiums, benefits = np.where(early, EARLY_RECOVERY, RECOVERY), 0.0, 0.0
        for step in range(round((max_age - age) * 12 * steps) + 1):
            years = step / (12 * steps)
            if step % steps == 0:
                discount = (1 + interest) ** -years
                premiums += discount * active
                benefits += discount * benefit * on_claim[-1]
            years += 0.5 / (12 * steps)
            year = int(years) + 1
            incidence = self.incidence(age + years, female, year, EXTRACT + years)
            leaving = incidence + active_mortality(age + years, female) + LAPSE[min(year, 5) - 1]
            ending = recovery + claim_mortality(age + years, female)
            ended = on_claim * -np.expm1(-ending / (12 * steps))
            left = active * -np.expm1(-leaving / (12 * steps))
            new = left * incidence / leaving * np.exp(-ending[0] / (24 * steps))
            active += (ended * recovery / ending).sum() - left + left * incidence / leaving - new
            on_claim -= ended
            on_claim = np.r_[new, on_claim[:-2], on_claim[-2:].sum()]
        return benefits / premiums


def standard_table() -> pd.DataFrame:
    """The standard's incidence as a select and ultimate table, by age last birthday and sex."""
    cells = pd.MultiIndex.from_product(
        [["F", "M"], range(50, 121), range(1, len(SELECTION) + 1)],
        names=["sex", "age", "policy_year"],
    ).to_frame(index=False)
    rates = standard_incidence(cells["age"] + 0.5, cells["sex"] == "F")
    return cells.assign(rate=rates * SELECTION[cells["policy_year"] - 1])


def _dates(years: Values) -> np.ndarray:
    """Calendar years as dates, to the day, with none for NaN."""
    whole = np.floor(np.nan_to_num(years, nan=2000)).astype(int)
    first, following = (
        (whole + k - 1970).astype("datetime64[Y]").astype("datetime64[D]") for k in (0, 1)
    )
    days = np.floor(np.nan_to_num(years % 1) * (following - first).astype(int)).astype(int)
    return pd.Series(first + days).mask(np.isnan(years)).to_numpy()
