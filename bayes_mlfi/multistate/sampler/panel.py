"""Sampling a panel, or histories by stay: by the shortcut, or by plain NUTS if that is asked for."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize

from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.likelihoods.choice import observation_model
from bayes_mlfi.multistate.likelihoods.protocol import ExactLikelihood
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.multistate.sampler import shortcut
from bayes_mlfi.multistate.sampler.coordinates import Coordinates
from bayes_mlfi.multistate.sampler.counts import approximate
from bayes_mlfi.multistate.sampler.linear import LinearSpace, positive_part
from bayes_mlfi.multistate.sampler.model import Run, Sampler
from bayes_mlfi.multistate.sampler.rounded import Corrected
from bayes_mlfi.multistate.sampler.surrogates import WARM_UP, Target
from bayes_mlfi.progress import stage
from bayes_mlfi.sampling.route import Route
from bayes_mlfi.sampling.settings import Sampling

# Of the search for the mode. Each round starts from the last one's curvature.
_ROUNDS, _STEPS = 6, 30


def fit_histories(
    sampler: Sampler, exact: ExactLikelihood, dataset: Dataset, sampling: Sampling
) -> tuple[Run, Route]:
    """The draws, and the route that gave them."""
    route = Route()
    if sampling.method != "nuts":
        run, route = shortcut.sample(Target(sampler, exact, dataset.cells), sampling)
        if run is not None:
            return run, route
        sampling = sampling.warmed_in(WARM_UP)
    return sampler.nuts(Corrected(exact).compiled, sampling), route


@stage("Finding the mode")
def at_mode(predictor: Predictor, dataset: Dataset) -> tuple[Coordinates, ExactLikelihood]:
    """The sampler's coordinates, centred on the mode without the factor; and the likelihood."""
    exact, episodes = observation_model(dataset).of_people(predictor, dataset)
    rough = approximate(predictor, dataset.cells, predictor.places(dataset.cells))
    return _refined(rough, exact, episodes), exact


def _refined(rough: Coordinates, exact: ExactLikelihood, episodes: int) -> Coordinates:
    """Move from the cells' mode and curvature to the exact likelihood's, without the factor."""
    predictor, first = rough.predictor, rough.predictor.size
    space, latent = LinearSpace.of_coefficients(predictor), predictor.latent
    mean, sd = np.r_[predictor.prior()[0], latent.prior()[0]], rough.sd
    spread = block_diag(predictor.spread[:, space.free.ravel()], np.eye(latent.size))

    def loss(white: np.ndarray, centre: np.ndarray, root: np.ndarray) -> tuple[float, np.ndarray]:
        point = centre + white @ root
        value, gradient = space.gradient(exact, point @ spread, on_every_core=True)
        scores = (point - mean) / sd
        return scores @ scores / 2 - max(value, -1e30), root @ (scores / sd - spread @ gradient)

    mode = np.r_[rough.mode[:first], latent.start]
    precision = block_diag(
        rough.precision[:first, :first], np.eye(latent.size) * (1 + episodes / 100)
    )
    for _ in range(_ROUNDS):
        root = np.linalg.inv(np.linalg.cholesky(precision))
        mode = mode + _minimised(partial(loss, centre=mode, root=root), len(mode)) @ root
        slope, curvature = space.derivatives(exact, mode @ spread)
        precision = positive_part(spread @ curvature @ spread.T) + np.diag(sd**-2)
        slope = spread @ slope - (mode - mean) / sd**2
        if slope @ np.linalg.solve(precision, slope) < 0.05:
            break
    return replace(rough, mode=mode, precision=precision)


def _minimised(loss: Callable[[np.ndarray], tuple[float, np.ndarray]], size: int) -> np.ndarray:
    """The point that one round of L-BFGS reaches from the origin."""
    options = {"maxiter": _STEPS, "maxcor": 50, "gtol": 0.02, "ftol": 0}
    with stage("Finding the mode", _STEPS) as bar:
        search = partial(minimize, method="L-BFGS-B", jac=True, options=options)
        return search(loss, np.zeros(size), callback=lambda _: bar.advance()).x
