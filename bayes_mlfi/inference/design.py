"""The multi-state model on its inner scale, where the priors are set and the sampler works.

A transition's *coefficients* are one row: its log rate at the centre of the data, its trend, and
its effects on standardised columns. None of this shows in a fit, which is on the papers' scale.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd

from bayes_mlfi.data.basis import Basis, variables_of
from bayes_mlfi.data.dataset import Dataset
from bayes_mlfi.data.pieces import distinct
from bayes_mlfi.errors import InputError, nearest
from bayes_mlfi.inference.rates import effects_of, period_index
from bayes_mlfi.spec.mlfi import Spec

INTERCEPT, TREND, EFFECTS = 0, 1, slice(2, None)


@dataclass(frozen=True)
class Places:
    """Where some cells are: `rows[profile[cell]]` are a cell's standardised columns."""

    rows: np.ndarray
    profile: np.ndarray
    period: np.ndarray  # from zero


@dataclass(frozen=True)
class Design:
    """Scales and priors. They depend on the data's exposure, and never on its events."""

    basis: Basis
    centre: np.ndarray  # (column,)
    transform: np.ndarray  # (column, column): standardised = (columns - centre) @ transform
    shares: np.ndarray  # (period,): of the exposure

    @classmethod
    def of(cls, spec: Spec, data: Dataset) -> "Design":
        """Learn the scales from the data's cells."""
        cells = data.cells
        basis = Basis.learn(spec, cells)
        _check_named_priors(basis)
        profile, matrix = _profiles(basis, cells)
        exposure = cells["exposure"].to_numpy() / cells["exposure"].sum()
        weights = np.bincount(profile, exposure)
        centre = weights @ matrix
        covariance = (matrix - centre).T @ ((matrix - centre) * weights[:, None])
        shares = np.bincount(period_index(cells), exposure, minlength=data.periods)
        return cls(basis, centre, _standardiser(basis, matrix, covariance), shares)

    @property
    def spec(self) -> Spec:
        """The model."""
        return self.basis.spec

    @property
    def middle(self) -> float:
        """The period at the centre of the data."""
        return float(self.shares @ np.arange(1, len(self.shares) + 1))

    @property
    def elapsed(self) -> np.ndarray:
        """(period,): periods since the middle."""
        return np.arange(1, len(self.shares) + 1) - self.middle

    @property
    def free(self) -> np.ndarray:
        """(transition, coefficient): which ones the model has. The rest are zero."""
        own = np.tile([True, self.spec.variant != "static"], (len(self.spec.transitions), 1))
        return np.hstack([own, _padded(self.basis.used)])

    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients' prior means and sds, each (transition, coefficient)."""
        priors, step = self.spec.priors, self._step
        mean, sd = np.zeros(self.free.shape), np.ones(self.free.shape)
        for s, transition in enumerate(self.spec.transitions):
            scaled = [
                (priors.of("intercept", transition), 1.0),
                (priors.of("trend", transition), step),
            ]
            for k, (column, term) in enumerate(self.basis.terms.items()):
                own = priors.stated(column, transition) or priors.stated(term, transition)
                default = priors.of("effect", transition)
                scaled.append((own, 1 / self.transform[k, k]) if own else (default, 1.0))
            for k, (prior, scale) in enumerate(scaled):
                mean[s, k], sd[s, k] = prior.mean * scale, prior.sd * scale
        return mean * self.free, sd

    @property
    def loading_sd(self) -> np.ndarray:
        """(transition,)."""
        sds = [self.spec.priors.of("loading", name).sd for name in self.spec.transitions]
        return np.array(sds) * np.sqrt(self._step)

    def log_dispersion_prior(self) -> tuple[np.ndarray, np.ndarray]:
        """Means and sds, each (transition,)."""
        priors = [self.spec.priors.of("log_dispersion", name) for name in self.spec.transitions]
        return np.array([p.mean for p in priors]), np.array([p.sd for p in priors])

    def places(self, cells: pd.DataFrame) -> Places:
        """Standardise some cells."""
        profile, matrix = _profiles(self.basis, cells)
        return Places(
            _padded((matrix - self.centre) @ self.transform), profile, period_index(cells)
        )

    def natural(self, coefficients: np.ndarray) -> dict[str, np.ndarray]:
        """From (..., transition, coefficient) to the papers' intercept, effect and trend."""
        effects = coefficients[..., EFFECTS][..., : len(self.centre)] @ self.transform.T
        trend = coefficients[..., TREND]
        values = {
            "intercept": coefficients[..., INTERCEPT] - effects @ self.centre - trend * self.middle,
            "effect": effects[..., self.basis.used],
        }
        return values if self.spec.variant == "static" else values | {"trend": trend}

    def inner(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        """The reverse of `natural`, for arrays of (draw, ...)."""
        effects = effects_of(draws, self.basis)
        trend = draws.get("trend", np.zeros_like(draws["intercept"]))
        centred = draws["intercept"] + effects @ self.centre + trend * self.middle
        standard = _padded(effects @ np.linalg.inv(self.transform).T)
        return np.concatenate([centred[..., None], trend[..., None], standard], axis=-1)

    def draw_prior(self, draws: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Draws of every reported term from the prior, each as (draw, ...)."""
        mean, sd = self.prior()
        values = self.natural(rng.normal(mean, sd, (draws, *mean.shape)) * self.free)
        if self.spec.variant == "frailty":
            values["loading"] = rng.normal(0, self.loading_sd, (draws, len(mean)))
            values["factor"] = rng.standard_normal((draws, len(self.shares))).cumsum(axis=1)
        if self.spec.noise == "negative-binomial":
            values["dispersion"] = rng.lognormal(*self.log_dispersion_prior(), (draws, len(mean)))
        return values

    def log_prior(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        """(draw,): the log density on the inner scale, of everything but the factor."""
        mean, sd = (array[self.free] for array in self.prior())
        parts = [(self.inner(draws)[:, self.free], mean, sd)]
        if "loading" in draws:
            parts.append((draws["loading"], 0 * self.loading_sd, self.loading_sd))
        if "dispersion" in draws:
            parts.append((np.log(draws["dispersion"]), *self.log_dispersion_prior()))
        values, mean, sd = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
        return -(((values - mean) / sd) ** 2 / 2 + np.log(sd * np.sqrt(2 * np.pi))).sum(axis=-1)

    def to_record(self) -> dict[str, list]:
        """As plain data, so that a saved fit still knows its priors."""
        return {name: getattr(self, name).tolist() for name in ("centre", "transform", "shares")}

    @classmethod
    def from_record(cls, basis: Basis, record: Mapping[str, list]) -> "Design":
        """The reverse of `to_record`."""
        centre = np.array(record["centre"])
        transform = np.reshape(record["transform"], (len(centre), len(centre)))
        return cls(basis, centre, transform, np.array(record["shares"]))

    @property
    def _step(self) -> float:
        return self.spec.time.step if self.spec.time else 1.0


def _check_named_priors(basis: Basis) -> None:
    """A prior on a term that is not there would be printed, and never used."""
    spec = basis.spec
    places = [(spec.priors.terms, basis.used.any(axis=0), "")]
    for name, own in spec.priors.transitions.items():
        places.append((own, basis.used[spec.transition_index(name)], f" of {name}"))
    for priors, used, whose in places:
        terms = [name for pair in compress(basis.terms.items(), used) for name in pair]
        for name in (set(priors) & spec.priors.named_terms) - set(terms):
            raise InputError(
                f"The priors name {name!r}, which is not a term{whose}. {nearest(name, terms)}"
            )


def _profiles(basis: Basis, cells: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's profile, and the profiles' columns: many cells share one."""
    profile, _ = distinct(variables_of(basis.spec, cells))
    return profile, basis.matrix(cells.take(np.unique(profile, return_index=True)[1]))


def _standardiser(basis: Basis, matrix: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Scale each column, and whiten each spline, whose columns overlap."""
    binary = np.isin(matrix, (0, 1)).all(axis=0)
    spread = np.where(np.ptp(matrix, axis=0) > 0, np.sqrt(np.diag(covariance)), 1.0)
    # A rare category's own sd would make its prior absurdly wide.
    transform = np.diag(1 / np.where(binary, 0.5, spread))
    terms = np.array(list(basis.terms.values()))
    for term in dict.fromkeys(terms):
        block = np.flatnonzero(terms == term)
        together = (basis.used[:, block] == basis.used[:, block[:1]]).all()
        stated = basis.spec.priors.named_terms & {term, *np.array(basis.columns)[block]}
        if len(block) > 1 and together and not stated and not binary[block].any():
            square = np.ix_(block, block)
            values, vectors = np.linalg.eigh(covariance[square] / np.outer(spread, spread)[square])
            whitener = vectors / np.sqrt(np.maximum(values, 1e-4)) @ vectors.T
            transform[square] = whitener / spread[block, None]
    return transform


def _padded(columns: np.ndarray) -> np.ndarray:
    """A model without covariates gets one column of zeros, since compiled products need a width."""
    return columns if columns.shape[-1] else np.zeros((*columns.shape[:-1], 1), columns.dtype)
