"""What the smooth surface misses: a Gaussian field that multiplies each cell's death rate.

    residual = by age + by cohort + by year + a trend that wanders at each age + shocks

Each part is a lower-triangular root times standard normal innovations, in the order of time. A fit
keeps the innovations, and a future appends new ones. Saved fits therefore depend on the constants
here and on the order of the innovations. Ages, years and cohorts are counted from the model's first.
"""

from dataclasses import dataclass
from functools import cached_property
from math import ceil

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from bayes_mlfi.hidden.spec import HiddenCareSpec
from bayes_mlfi.spec.shocks import WAVES, lingering

# Correlations: of neighbouring ages, of neighbouring cohorts, and of the trend's pace a year apart.
_AGES, _COHORTS, _PACE = 0.95, 0.98, 0.95
_ODD_COHORT = 0.08  # one cohort's own part, as those born around 1919 have, over the shared part
# The trend is linear between knots. It is the same at all ages from the last.
_YEARS_APART, _AGES_APART, _OLDEST_KNOT, _KNOTS = 4, 12.5, 100, 0.88
_SHOCK_AGES, _SHOCK = (50, 100), (0.6, 1.4)  # influenza and heat strike the old hardest


@dataclass(frozen=True)
class Residual:
    """The residual field over the fitted cells or, given `years`, over that many and every cohort."""

    spec: HiddenCareSpec
    years: int | None = None

    @property
    def size(self) -> int:
        """The number of innovations, and of effects."""
        return sum(len(along) * len(across) for along, across in self._roots.values())

    def root(self) -> np.ndarray:
        """The root of the effects' prior covariance, (effect, innovation), at a scale of 1."""
        return block_diag(*(np.kron(*roots) for roots in self._roots.values()))

    def effects(self, fitted: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The effects at a scale of 1, (draw, effect), from the `fitted` innovations and new ones.

        A longer future begins as a shorter one from the same `rng` does.
        """
        found, known, draws = [], Residual(self.spec)._roots, len(fitted)
        for (part, (along, across)), part_rng in zip(
            self._roots.items(), rng.spawn(len(known)), strict=True
        ):
            steps, width = len(known[part][0]), len(across)
            past, fitted = np.split(fitted, [steps * width], axis=1)
            new = part_rng.standard_normal((len(along) - steps, width, draws))
            both = np.concatenate([past.T.reshape(steps, width, draws), new])
            found.append((across @ np.tensordot(along, both, 1)).reshape(-1, draws))
        return np.concatenate(found).T

    def design(self, age: np.ndarray, year: np.ndarray, held: float = np.inf) -> sparse.csr_array:
        """The design matrix, (cell, effect). The trend stops after the year `held`.

        Those older than the last age, or born before the first cohort, have the nearest's effect.
        """
        exact_age, blocks = self.spec.population.ages[0] + age, []
        for part, (along, _) in self._roots.items():
            if part == "trend":
                times = _interpolation(np.minimum(year, held), self._knot_years)[:, 1:]
                ages = _interpolation(exact_age, self._knot_ages).toarray()
                blocks.append(_each_pair(times, ages))
                continue
            if part == "shock":
                ages = _interpolation(exact_age, self._knot_ages).toarray()
                since = year[:, None] + self.spec.population.years[0] - np.array(self.spec.shocks)
                times = lingering(since, self.spec.shock_fade).reshape(len(year), -1)
                blocks.append(_each_pair(sparse.csr_array(times), ages))
                continue
            place = {"age": age, "cohort": year - age, "year": year}[part]
            loading = np.interp(exact_age, _SHOCK_AGES, _SHOCK if part == "year" else (1, 1))
            entries = loading, (np.arange(len(age)), np.clip(place, 0, len(along) - 1))
            blocks.append(sparse.csr_array(entries, (len(age), len(along))))
        return sparse.hstack(blocks, format="csr")

    def shock_sizes(self, innovations: np.ndarray) -> np.ndarray:
        """What shocks add to the log death rate in each of their years, (..., shock), at a scale of 1.

        It is the mean over the ages that the model follows in that year, up to the last knot.
        """
        people, root = self.spec.population, np.kron(*self._roots["shock"])
        rows = []
        for shock in self.spec.shocks:
            ages = np.array([age for year, age in people.cells if year == shock]) - people.ages[0]
            ages = ages[ages <= max(_OLDEST_KNOT - people.ages[0], ages[0])]
            design = self.design(ages, np.full(len(ages), shock - people.years[0]))
            rows.append(design.mean(axis=0)[-len(root) :] @ root)
        return innovations[..., -len(root) :] @ np.transpose(rows)

    @property
    def _span(self) -> int:
        return max(self.years or 0, len(self.spec.population.years))

    @property
    def _knot_years(self) -> np.ndarray:
        """The years of the trend's knots. It is zero at the first, and one is the last fitted year."""
        last = len(self.spec.population.years) - 1
        before, after = (ceil(years / _YEARS_APART) for years in (last, self._span - 1 - last))
        return last + _YEARS_APART * np.arange(-before, after + 1)

    @property
    def _knot_ages(self) -> np.ndarray:
        first, end = self.spec.population.ages
        gaps = max(ceil((min(end - 1, _OLDEST_KNOT) - first) / _AGES_APART), 1)
        return first + _AGES_APART * np.arange(gaps + 1)

    @cached_property
    def _roots(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """For each part in use, the root of its covariance along its own axis, and across ages."""
        people, root, alone = self.spec.population, np.linalg.cholesky, np.ones((1, 1))
        cohorts = self._span if self.years else people.cohorts[1] - people.cohorts[0] + 1
        paces = root(_autoregressive(len(self._knot_years) - 1, _PACE**_YEARS_APART))
        roots = {
            "age": (root(_autoregressive(people.ages[1] - people.ages[0], _AGES)), alone),
            "cohort": (
                root(_autoregressive(cohorts, _COHORTS) + _ODD_COHORT**2 * np.eye(cohorts)),
                alone,
            ),
            "year": (np.eye(self._span), alone),
            "trend": (
                _YEARS_APART * paces.cumsum(axis=0),
                root(_autoregressive(len(self._knot_ages), _KNOTS)),
            ),
        }
        roots["shock"] = np.eye(len(self.spec.shocks) * (1 + WAVES)), roots["trend"][1]
        sizes = dict(self.spec.residual) | {"shock": self.spec.shock_sd if self.spec.shocks else 0}
        return {part: (sizes[part] * a, b) for part, (a, b) in roots.items() if sizes[part]}


def _autoregressive(size: int, correlation: float) -> np.ndarray:
    """The correlations of a first-order autoregression."""
    return correlation ** np.abs(np.subtract.outer(np.arange(size), np.arange(size)))


def _interpolation(x: np.ndarray, knots: np.ndarray) -> sparse.csr_array:
    """The weights of linear interpolation, (x, knot), level beyond the ends."""
    place = np.interp(x, knots, np.arange(len(knots)))
    low, rows = np.minimum(place.astype(int), len(knots) - 2), np.arange(len(x))
    entries = np.r_[1 + low - place, place - low], (np.r_[rows, rows], np.r_[low, low + 1])
    return sparse.csr_array(entries, (len(x), len(knots)))


def _each_pair(left: sparse.csr_array, right: np.ndarray) -> sparse.csr_array:
    """The Kronecker product of each row of `left` with the same row of `right`."""
    given, width = left.tocoo(), right.shape[1]
    values = given.data[:, None] * right[given.row]
    entry, column = np.nonzero(values)
    entries = values[entry, column], (given.row[entry], given.col[entry] * width + column)
    return sparse.csr_array(entries, (left.shape[0], left.shape[1] * width))
