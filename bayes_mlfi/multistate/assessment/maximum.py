"""A fit's maximised likelihood, for the statistic of Li, Shao and Sherris (2017, Table 2).

Their likelihood is of the coefficients and the loadings, with the factor's path integrated out. Here
that integral is Laplace's, about the path's mode, so one search finds both. No prior enters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize

from bayes_mlfi.family import Entry
from bayes_mlfi.multistate.factor.process import stacked
from bayes_mlfi.multistate.likelihoods.choice import observation_model
from bayes_mlfi.multistate.predictor.parameters import EFFECTS, INTERCEPT, TREND, Predictor
from bayes_mlfi.multistate.sampler.linear import positive_part
from bayes_mlfi.multistate.survey.design_effects import power
from bayes_mlfi.posterior.draws import Draws
from bayes_mlfi.progress import stage

type Gradient = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[Any, ...]]

_STEP = 1e-5
_ROUNDS = 3  # each measures the curvature in the levels again
_STEEPEST = 0.05  # the slope, per posterior sd, that is left at a maximum


@stage("Maximising the likelihood")
def maximised(entry: Entry) -> float:
    """The largest log-likelihood, with every constant. NaN if the model has none, or none is found."""
    predictor, draws, data = entry.posterior.predictor, entry.posterior.arrays(), entry.data
    if predictor.design.penalties or predictor.design.own_priors:  # a prior is part of such a model
        return np.nan
    search = _Search(predictor, _gradient_of(entry))
    points = search.points(draws)
    # The kernel leaves out constants. If that were not all, it would not be this fit's likelihood.
    ends = {name: values[[0, -1]] for name, values in draws.items()}
    left_out = observation_model(data).total(predictor, data, ends) - [
        search.gradient(*search.terms(point))[0] for point in points[[0, -1]]
    ]
    if not np.ptp(left_out) < 1e-2:
        return np.nan
    return search.highest(points) + float(left_out.mean())


def _gradient_of(entry: Entry) -> Gradient:
    """The log-likelihood and its slopes in the effects, the levels and its own parameters."""
    from bayes_mlfi.multistate.sampler.counts import prepare

    predictor, model = entry.posterior.predictor, observation_model(entry.data)
    if model.is_costly(predictor.spec, entry.data):
        exact, _ = model.of_people(predictor, entry.data)
        return lambda *terms: exact.gradient(*terms, on_every_core=True)
    _, counts = prepare(predictor, entry.data.cells)
    return lambda *terms: counts.kernel(*map(np.ascontiguousarray, terms), counts.data)


@dataclass(frozen=True)
class _Search:
    """A point is the parameters, the likelihood's own, the loadings, and then the factors' steps."""

    predictor: Predictor
    gradient: Gradient

    def points(self, draws: Draws) -> np.ndarray:
        """The draws as points (draw, coordinate)."""
        predictor = self.predictor
        parts = [predictor.parameters(predictor.inner(draws)), predictor.inner_own(draws)]
        if predictor.factor is not None:
            loadings, paths = stacked(draws)
            parts += [loadings, np.diff(paths, axis=1, prepend=0)]
        return np.hstack([part.reshape(len(part), part[0].size) for part in parts])

    def parts(self, point: np.ndarray) -> tuple[np.ndarray, ...]:
        """The parameters and own ones; loadings (transition, factor); and steps (period, factor)."""
        predictor = self.predictor
        count = predictor.spec.factors if predictor.spec.has_factor else 0
        transitions, periods = len(predictor.free), len(predictor.shares)
        sizes = [predictor.size, len(predictor.own_prior()[0]), transitions * count]
        parameters, own, loadings, steps = np.split(point, np.cumsum(sizes))
        return parameters, own, loadings.reshape(transitions, count), steps.reshape(periods, count)

    def terms(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The effects, the levels (transition, period) and the own parameters."""
        parameters, own, loadings, steps = self.parts(point)
        table = self.predictor.coefficients(parameters)
        levels = table[:, [INTERCEPT]] + table[:, [TREND]] * self.predictor.elapsed
        return table[:, EFFECTS], levels + loadings @ steps.cumsum(axis=0).T, own

    def curvature(self, point: np.ndarray) -> np.ndarray:
        """Minus the Hessian in a step of each level's walk: (transition, period, transition, period)."""
        effects, levels, own = self.terms(point)
        if self.predictor.factor is None:
            return np.zeros(levels.shape * 2)
        moves = _STEP * np.eye(levels.size).reshape(-1, *levels.shape).cumsum(axis=2)
        slopes = np.array([self.gradient(effects, levels + move, own)[2] for move in (0, *moves)])
        change = _later(slopes[0] - slopes[1:], axis=2).reshape(levels.size, -1) / _STEP
        return positive_part((change + change.T) / 2).reshape(levels.shape * 2)

    def value(self, point: np.ndarray, curvature: np.ndarray) -> tuple[float, np.ndarray]:
        """Laplace's log-likelihood, if the point's steps are at their mode; and its gradient."""
        _, _, loadings, steps = self.parts(point)
        value, d_effects, d_levels, d_own = self.gradient(*self.terms(point))
        table = np.column_stack(
            [d_levels.sum(axis=1), d_levels @ self.predictor.elapsed, d_effects]
        )
        half = np.einsum("sprq,rl->spql", curvature, loadings)
        precision = np.einsum("sk,spql->pkql", loadings, half).reshape(steps.size, steps.size)
        precision += np.eye(steps.size)
        covariance = np.linalg.inv(precision).reshape(steps.shape * 2)
        slopes = (
            self.predictor.spread @ table.ravel(),
            d_own,
            d_levels @ steps.cumsum(axis=0) - np.einsum("spql,pkql->sk", half, covariance),
            _later(d_levels.T @ loadings, axis=0) - steps,
        )
        value -= ((steps**2).sum() + np.linalg.slogdet(precision)[1]) / 2
        return value, np.concatenate([slope.ravel() for slope in slopes])

    def highest(self, points: np.ndarray) -> float:
        """The maximum, sought from the draws' mean in coordinates where they have unit spread.

        So a coefficient that is fixed, as an offset's is, stays where it is.
        """
        point, sd = points.mean(axis=0), points.std(axis=0)
        scores = np.divide(points - point, sd, out=np.zeros_like(points), where=sd > 1e-10)
        root = power(scores.T @ scores / len(points), 0.5) * sd

        def loss(
            white: np.ndarray, start: np.ndarray, curvature: np.ndarray, level: float
        ) -> tuple:
            value, slope = self.value(start + white @ root, curvature)
            if not (np.isfinite(value) and np.isfinite(slope).all()):
                return 1e30, np.zeros_like(white)
            return level - value, -root @ slope

        options = {"maxiter": 500, "maxcor": 50, "gtol": 1e-3, "ftol": 1e-10}
        curvature = self.curvature(point)
        for _ in range(_ROUNDS):
            fixed = (point, curvature, self.value(point, curvature)[0])
            found = minimize(loss, 0 * point, fixed, method="L-BFGS-B", jac=True, options=options)
            point = point + found.x @ root
            curvature = self.curvature(point)
        value, slope = self.value(point, curvature)
        return float(value) if np.abs(root @ slope).max() < _STEEPEST else np.nan


def _later(values: np.ndarray, axis: int) -> np.ndarray:
    """The sum of each period's value and all later ones, which one step of a walk moves together."""
    return np.flip(np.flip(values, axis).cumsum(axis), axis)
