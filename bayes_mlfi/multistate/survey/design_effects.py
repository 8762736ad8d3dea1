"""Intervals that respect a survey's weights, clusters and strata, by rescaling the draws.

This follows Williams and Savitsky (2021). In coordinates where the draws have unit covariance, the
estimates' covariance over repeated surveys is ``J + I - H``. J is the design's covariance of the
total score, H is the likelihood's curvature, and ``I - H`` is the prior's part. Each person's score
is the slope of their log-likelihood across the draws, so any likelihood of people will do.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, logit, stdtrit

from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.factor import process as factor
from bayes_mlfi.multistate.likelihoods.choice import observation_model
from bayes_mlfi.multistate.predictor.log_rates import TERM_SD
from bayes_mlfi.multistate.predictor.parameters import INTERCEPT, TREND, Predictor
from bayes_mlfi.multistate.survey.clusters import Clusters
from bayes_mlfi.multistate.symmetries import aligned
from bayes_mlfi.posterior.draws import Draws

_SPARE = 10  # draws beyond one for each coordinate, without which no slope can be trusted
_MOST_NUMBERS = 50_000_000  # log-likelihoods held at once
_EXACT = 1e-6  # the share of a variable's sd that a linear function of the draws may miss


@dataclass(frozen=True, eq=False)
class LinearDraws:
    """The draws as vectors in which the log rates are linear, so that they are nearly normal.

    The factor enters by what it adds to the log rates. Its *drift* joins the intercepts and the
    trends, which the data cannot tell from it, and the rest has its leading principal components.
    """

    predictor: Predictor
    draws: Draws

    @cached_property
    def values(self) -> np.ndarray:
        """The vectors (draw, coordinate): the free parameters, the latent states', then the factor's."""
        predictor, draws = self.predictor, self.draws
        drift, rest = self._split(draws)
        parameters = predictor.parameters(predictor.inner(draws)) + drift
        rest = rest - rest.mean(axis=0)
        variances, axes = np.linalg.eigh(rest.T @ rest)
        most = min(len(predictor.shares) + len(predictor.free), len(rest) // 20)
        leading = np.flatnonzero(variances > 1e-3 * variances.max(initial=0))[::-1][:most]
        return np.hstack([parameters, predictor.latent.inner(draws), rest @ axes[:, leading]])

    @cached_property
    def white(self) -> np.ndarray:
        """The `values` whitened to mean zero and unit covariance."""
        centred = self.values - self.values.mean(axis=0)
        centred /= np.maximum(centred.std(axis=0), 1e-300)
        return centred @ power(centred.T @ centred / len(centred), -0.5)

    @property
    def are_enough(self) -> bool:
        """Whether there are enough different draws to find a slope in every direction."""
        return len(np.unique(self.values[:, 0])) >= self.values.shape[1] + _SPARE

    def scores(self, data: Dataset, people: int) -> np.ndarray:
        """Each person's weighted score (person, coordinate), along `white`."""
        different = np.sort(np.unique(self.values[:, 0], return_index=True)[1])
        count = min(2 * self.white.shape[1] + _SPARE, len(different))
        some = different[np.arange(count) * len(different) // count]
        slopes = np.linalg.pinv(self.white[some] - self.white[some].mean(axis=0), rcond=1e-6)
        scores, at_risk = np.zeros((people, len(slopes))), data.people_at_risk
        for part in np.array_split(np.arange(count), -(-count * people // _MOST_NUMBERS)):
            draws = {name: values[some[part]] for name, values in self.draws.items()}
            by_person = observation_model(data).pointwise(self.predictor, data, draws)
            scores[at_risk] += by_person.T @ slopes[:, part].T
        return scores

    def rescaled(self, covariance: np.ndarray) -> dict[str, np.ndarray]:
        """The draws with the same mean, moved so that `white` has this `covariance`."""
        predictor, moved = self.predictor, self._mover(covariance)
        draws = dict(self.draws)
        if TERM_SD in draws:
            draws[TERM_SD] = np.exp(moved(np.log(draws[TERM_SD])))
        draws |= {name: moved(draws[name]) for pair in factor.names_in(draws) for name in pair}
        if factor.SCALE in draws:  # it keeps in step with the loadings, and so stays positive
            new, old = (
                np.linalg.norm(factor.stacked(d)[0], axis=(1, 2)) for d in (draws, self.draws)
            )
            draws[factor.SCALE] = draws[factor.SCALE] * new / old
        free, latent = predictor.size, predictor.latent.size
        values = moved(self.values)
        parameters = values[:, :free] - self._split(draws)[0]
        draws |= predictor.natural(predictor.coefficients(parameters))
        draws |= predictor.latent.natural(values[:, free : free + latent])
        return aligned(draws)

    def carried(self, covariance: np.ndarray, variables: Draws) -> dict[str, np.ndarray]:
        """A user's `variables`, moved with the `rescaled` draws so that all are one posterior.

        Nothing states a variable's bounds, so they are read from its draws: it moves on the log
        scale if they have one sign, and on the logit scale if they lie between 0 and 1. But where
        it or its log is linear in `values`, as a contrast or a hazard ratio is, it stays so.
        Integers, and entries that are not finite, cannot move.
        """
        moved, carried = self._mover(covariance), dict(variables)
        for name, values in variables.items():
            if values.dtype.kind != "f":
                continue
            old = values.reshape(len(values), -1).astype(float)
            with np.errstate(all="ignore"):  # each scale is kept only where it is finite
                sign = np.sign(old[0])
                logs, logits = np.log(old * sign), logit(old)
                choices = [
                    (self._is_linear(old), moved(old)),
                    (self._is_linear(logs), sign * np.exp(moved(logs))),
                    (np.isfinite(logits).all(axis=0), expit(moved(logits))),
                    (np.isfinite(logs).all(axis=0), sign * np.exp(moved(logs))),
                    (np.isfinite(old).all(axis=0), moved(old)),
                ]
            where, new = zip(*choices, strict=True)
            carried[name] = np.select(where, new, old).reshape(values.shape)
        return carried

    def _mover(self, covariance: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """A function that moves any terms (draw, ...) by their regression on `white`."""
        white = self.white
        shift = white @ power(covariance, 0.5) - white
        return lambda terms: (
            terms + np.tensordot(shift, np.tensordot(white.T, terms, 1), 1) / len(white)
        )

    def _is_linear(self, terms: np.ndarray) -> np.ndarray:
        """Whether each column of `terms` (draw, entry) is a linear function of `values`."""
        centred = terms - terms.mean(axis=0)
        missed = centred - self.white @ (self.white.T @ centred) / len(terms)
        return missed.std(axis=0) <= _EXACT * centred.std(axis=0)

    def _split(self, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        """The factor's drift (draw, parameter), and the rest (draw, transition x period)."""
        predictor, count = self.predictor, len(draws["intercept"])
        if predictor.factor is None:
            return np.zeros((count, predictor.size)), np.zeros((count, 0))
        weights = np.sqrt(predictor.shares)
        unit = predictor.coefficients(np.eye(predictor.size))
        levels = unit[..., INTERCEPT, None] + unit[..., TREND, None] * predictor.elapsed
        levels = (levels * weights).reshape(len(levels), -1)
        shifts = (factor.shifts(draws, np.arange(len(weights)) + 1) * weights).reshape(count, -1)
        drift = shifts @ np.linalg.pinv(levels)
        return drift, shifts - drift @ levels


def design_covariance(
    scores: np.ndarray, clusters: Clusters, weights: np.ndarray, prior: np.ndarray
) -> np.ndarray:
    """The sandwich covariance (k, k), from `scores` (person, k) in coordinates of unit curvature.

    `weights` (person,) are in the scores already. `prior` flags the coordinates whose prior's part
    is to be added; it is what the people's own curvature leaves of one.
    """
    deviations, freedom = clusters.deviations(scores), clusters.freedom
    between, alone = deviations.T @ deviations, scores.T @ scores
    # With fewer clusters than parameters some directions would have no spread at all. So people
    # taken one by one, scaled to the mean design effect, count as one more degree of freedom.
    ratio = np.mean(np.diag(between) / np.maximum(np.diag(alone), 1e-300))
    covariance = (freedom * between + ratio * alone) / (freedom + 1)
    covariance *= (stdtrit(freedom, 0.975) / stdtrit(np.inf, 0.975)) ** 2
    per_person = scores[:, prior] / np.sqrt(weights)[:, None]
    covariance[np.ix_(prior, prior)] += power(
        np.eye(per_person.shape[1]) - per_person.T @ per_person, 1
    )
    return covariance


def weights_by_person(data: Dataset, people: int) -> np.ndarray:
    """The one weight (person,) that would give each person's score the same variance."""
    stays = data.stays
    assert stays is not None
    if stays.weight is None:
        return np.ones(people)
    years = stays.weight * np.maximum(stays.stop - stays.start, 1e-9)
    total = np.bincount(stays.person, years, minlength=people)
    squares = np.bincount(stays.person, years * stays.weight, minlength=people)
    return np.divide(squares, total, out=np.ones(people), where=total > 0)


def power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """A power of a symmetric matrix, without the directions in which it is not positive."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-12 * max(values.max(initial=0), 1e-300)
    return vectors[:, kept] * values[kept] ** exponent @ vectors[:, kept].T
