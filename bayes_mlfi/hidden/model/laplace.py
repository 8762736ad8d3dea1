"""The residual integrated out by Laplace's method, which a marginal likelihood needs."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve
from threadpoolctl import threadpool_limits

from bayes_mlfi.hidden.model.rates import cell_rates, positions
from bayes_mlfi.hidden.model.residual import Residual
from bayes_mlfi.hidden.spec import HiddenCareSpec
from bayes_mlfi.posterior.draws import Draws
from bayes_mlfi.progress import each
from bayes_mlfi.sampling.newton import maximise


def at_the_mode(
    spec: HiddenCareSpec, draws: Draws, cells: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray]:
    """Each draw's most probable innovations, (draw, innovation), given its other parameters.

    Also a correction, (draw,). The log-likelihood at the mode, plus this, is the log of the
    likelihood's mean over the innovations' prior. Each innovation is informed by many deaths or by
    none, so the error is small.
    """
    residual, (age, cohort) = Residual(spec), positions(spec, cells)
    design, inverse = residual.design(age, age + cohort), np.linalg.inv(residual.root())
    prior, log_prior = inverse.T @ inverse, np.linalg.slogdet(inverse)[1]
    deaths, exposure = cells[["deaths", "exposure"]].to_numpy().T
    modes = np.zeros((len(draws["m"]), residual.size))
    smooth = cell_rates(spec, {**draws, "residual": modes}, cells)[0] * exposure
    corrections, extra = np.full(len(modes), -np.inf), draws.get("dispersion", 0 * draws["m"]) ** 2
    with threadpool_limits(1):
        for i in each("Integrating the residual", np.flatnonzero(np.isfinite(smooth).all(axis=1))):
            scale = draws["residual_scale"][i]
            effects, root = _regression(design, prior / scale**2, deaths, smooth[i], extra[i])
            modes[i] = inverse @ effects / scale
            log_determinant = np.log(scale * np.diag(root)).sum() - log_prior
            corrections[i] = -modes[i] @ modes[i] / 2 - log_determinant
    return modes, corrections


def _regression(
    design: sparse.csr_array,
    precision: np.ndarray,
    deaths: np.ndarray,
    smooth: np.ndarray,
    extra: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The effects' mode under a normal prior, and a Cholesky factor of the curvature there.

    `smooth` has the deaths expected without the effects, and `extra` is the squared dispersion.
    """

    def linearised(expected: np.ndarray) -> tuple[np.ndarray, np.ndarray, tuple]:
        """Each cell's score and weight, and the factored curvature."""
        spread = 1 + extra * expected
        weight = expected * (1 + extra * deaths) / spread**2
        gram = (design.T @ design.multiply(weight[:, None])).toarray()
        factored = cho_factor(gram + precision, check_finite=False)
        return (deaths - expected) / spread, weight, factored

    def derivatives(effects: np.ndarray) -> tuple[np.ndarray, tuple]:
        score, _, factored = linearised(smooth * np.exp(design @ effects))
        return design.T @ score - precision @ effects, factored

    # Weighted least squares on the crude rates gives a close start.
    solve, crude = partial(cho_solve, check_finite=False), deaths + 0.5
    score, weight, factored = linearised(crude)
    start = solve(factored, design.T @ (weight * np.log(crude / smooth) + score))
    effects, (root, _) = maximise(derivatives, start, tolerance=1e-4, most_steps=30, solve=solve)
    return effects, root
