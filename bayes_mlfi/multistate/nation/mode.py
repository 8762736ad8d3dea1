"""The mode of a fit to a nation's data, and the curvature there, for the sampler's coordinates."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.nation.coordinates import NationCoordinates
from bayes_mlfi.multistate.nation.likelihood import Arguments, NationLikelihood
from bayes_mlfi.multistate.nation.noise import normal_errors
from bayes_mlfi.multistate.predictor.log_rates import levels_of
from bayes_mlfi.multistate.predictor.parameters import EFFECTS, INTERCEPT, TREND
from bayes_mlfi.multistate.sampler.coordinates import Coordinates
from bayes_mlfi.multistate.sampler.counts import with_learnt_sds
from bayes_mlfi.progress import stage

type Array = np.ndarray

_ROUNDS, _STEPS = 4, 25  # of learning the sds, and of Gauss and Newton's method in each
_STEP = 1e-6


@stage("Finding the mode")
def at_mode(nation: NationLikelihood, survey: Coordinates | None) -> Coordinates:
    """The joint mode and curvature without the factor. The `survey` is taken as normal about its own."""
    predictor = nation.predictor
    problem = _Problem.of(nation, survey)
    point, sd, noises = problem.mean.copy(), problem.sd, problem.noises
    if survey is not None:
        point[: len(survey.mode)], sd[: len(survey.sd)] = survey.mode, survey.sd
    if not np.isfinite(problem.value(point, sd)):
        raise InputError(
            "Under the priors' means, or the survey's own rates, nobody lives to the nation's ages. "
            "Check each intercept's prior, and that the formulas hold from birth."
        )
    for _ in range(_ROUNDS):
        point, curvature = problem.climb(point, sd)
        point[noises], bend = problem.noise_at(point)
        sd = with_learnt_sds(predictor, point, curvature, sd)
    point, curvature = problem.climb(point, sd)
    curvature[noises, noises] = np.diag(bend)
    intercepts = predictor.parameter[:, INTERCEPT]
    information = np.maximum(np.diag(curvature) - sd**-2, 0)[intercepts, None] * predictor.shares
    signal = nation.gradient(*problem.terms(point))[2] / np.sqrt(information + 1)
    if survey is None and predictor.factor:
        return NationCoordinates(predictor, point, curvature, sd, signal, *problem.in_levels(point))
    return Coordinates(predictor, point, curvature, sd, signal + (survey.signal if survey else 0))


@dataclass(frozen=True)
class _Problem:
    """The log posterior of the parameters and then the likelihoods' own.

    The survey's part is a quadratic about `centre`, in the parameters that `to_survey` gives.
    """

    nation: NationLikelihood
    mean: Array
    sd: Array
    to_survey: Array
    centre: Array
    slope: Array
    curvature: Array

    @classmethod
    def of(cls, nation: NationLikelihood, survey: Coordinates | None) -> "_Problem":
        predictor = nation.predictor
        mean, sd = map(np.concatenate, zip(predictor.prior(), predictor.own_prior(), strict=True))
        if survey is None:
            none = np.zeros(0)
            return cls(nation, mean, sd, np.zeros((0, len(mean))), none, none, np.zeros((0, 0)))
        size, members = len(survey.mode), predictor.nation.members
        to_survey = np.eye(size, len(mean))
        to_survey[predictor.parameter[:, INTERCEPT], size : size + len(members)] = members.T
        slope = (survey.mode - mean[:size]) / survey.sd**2  # which the prior's balances at the mode
        slope[predictor.blocks.offsets] = 0.0
        curvature = survey.precision - np.diag(survey.sd**-2)
        return cls(nation, mean, sd, to_survey, survey.mode, slope, curvature)

    @property
    def noises(self) -> slice:
        return slice(len(self.mean) - self.nation.noises, None)

    def terms(self, point: Array) -> tuple[Array, Array, Array]:
        predictor = self.nation.predictor
        table = predictor.coefficients(point[: predictor.size])
        line = {"intercept": table[:, INTERCEPT], "trend": table[:, TREND]}
        return table[:, EFFECTS], levels_of(line, predictor.elapsed), point[predictor.size :]

    def value(self, point: Array, sd: Array) -> float:
        change, scores = self.to_survey @ point - self.centre, (point - self.mean) / sd
        survey = change @ (self.slope - self.curvature @ change / 2)
        return self.nation.value(*self.terms(point)) + survey - scores @ scores / 2

    def climb(self, point: Array, sd: Array) -> tuple[Array, Array]:
        """The mode at the point's noise, and the expected information there."""
        best = self.value(point, sd)
        for _ in range(_STEPS):
            slope, curvature = self._derivatives(point, sd)
            step = np.linalg.solve(curvature, slope)
            gain, step = step @ slope, step / max(np.abs(step).max(), 1)
            for _ in range(12):
                if (value := self.value(point + step, sd)) > best:
                    point, best = point + step, value
                    break
                step /= 2
            else:
                break
            if gain < 0.05:
                break
        return point, curvature

    def noise_at(self, point: Array) -> tuple[Array, Array]:
        """The noise's logits that best explain the point's errors, and each one's curvature."""
        errors, at = self.nation.errors(*self.terms(point)), self.noises

        def loss(logits: Array) -> tuple[float, Array]:
            value, _, _, slopes = normal_errors(errors, logits.copy(), self.nation.data.observed)
            scores = (logits - self.mean[at]) / self.sd[at]
            return scores @ scores / 2 - value, scores / self.sd[at] - slopes

        best = minimize(
            loss, point[at], jac=True, method="L-BFGS-B", bounds=[(-9, 9)] * len(point[at])
        ).x
        bends = [
            (loss(best + 1e-3 * unit)[1] - loss(best)[1]) @ unit / 1e-3
            for unit in np.eye(len(best))
        ]
        return best, np.maximum(bends, self.sd[at] ** -2)

    def in_levels(self, point: Array) -> tuple[Array, Array]:
        """The nation's information between the parameters and the levels, and among the levels."""
        effects, levels, own = self.terms(point)
        units = np.eye(levels.size).reshape(-1, *levels.shape)
        jacobian, weighted = self._slopes(
            point, ((effects, levels + _STEP * u, own) for u in units)
        )
        return self._slopes(point)[1] @ jacobian.T, weighted @ jacobian.T

    def _slopes(
        self, point: Array, moved: Iterable[Arguments] | None = None
    ) -> tuple[Array, Array]:
        """The log expected values' slopes (step, row), and those times the errors' precision.

        The steps lead to the terms `moved`, or else along each parameter.
        """
        nation, logits = self.nation, point[self.noises].copy()
        moved = moved or map(self.terms, point + _STEP * np.eye(len(point)))
        errors = nation.errors(*self.terms(point))
        jacobian = (errors - np.array([nation.errors(*terms) for terms in moved])) / _STEP
        weighted = [normal_errors(row, logits, nation.data.observed)[1] for row in jacobian]
        return jacobian, np.array(weighted)

    def _derivatives(self, point: Array, sd: Array) -> tuple[Array, Array]:
        errors, (jacobian, weighted) = self.nation.errors(*self.terms(point)), self._slopes(point)
        change = self.to_survey @ point - self.centre
        slope = weighted @ errors + self.to_survey.T @ (self.slope - self.curvature @ change)
        slope -= (point - self.mean) / sd**2
        slope[self.noises] = 0.0
        curvature = weighted @ jacobian.T + self.to_survey.T @ self.curvature @ self.to_survey
        return slope, (curvature + curvature.T) / 2 + np.diag(sd**-2)
