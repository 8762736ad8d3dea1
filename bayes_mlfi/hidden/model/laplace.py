"""The residual integrated out by Laplace's method, which a marginal likelihood needs."""

import numpy as np
import pandas as pd
from scipy.linalg import cho_factor, cho_solve
from threadpoolctl import threadpool_limits

from bayes_mlfi.hidden.model.rates import cell_rates, positions
from bayes_mlfi.hidden.model.residual import Residual
from bayes_mlfi.hidden.spec import HiddenCareSpec
from bayes_mlfi.posterior.draws import Draws
from bayes_mlfi.progress import each

_STEPS, _CLOSE = 30, 1e-4


def at_the_mode(
    spec: HiddenCareSpec, draws: Draws, cells: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray]:
    """Each draw's most probable innovations, (draw, innovation), given its other parameters.

    Also (draw,): what, added to the log-likelihood there, gives the log of its mean over the
    innovations' prior. Each is informed by many deaths or by none, so the error is small.
    """
    residual, (age, cohort) = Residual(spec), positions(spec, cells)
    design, inverse = residual.design(age, age + cohort), np.linalg.inv(residual.root())
    prior, log_prior = inverse.T @ inverse, np.linalg.slogdet(inverse)[1]
    deaths, exposure = cells[["deaths", "exposure"]].to_numpy().T
    modes = np.zeros((len(draws["m"]), residual.size))
    smooth = cell_rates(spec, {**draws, "residual": modes}, cells)[0] * exposure
    volumes, extra = np.full(len(modes), -np.inf), draws.get("dispersion", 0 * draws["m"]) ** 2
    with threadpool_limits(1):
        for i in each("Integrating the residual", np.flatnonzero(np.isfinite(smooth).all(axis=1))):
            scale, expected = draws["residual_scale"][i], deaths + 0.5
            for _ in range(
                _STEPS
            ):  # Newton's method, as weighted least squares from the crude rates
                spread = 1 + extra[i] * expected
                weight = expected * (1 + extra[i] * deaths) / spread**2
                target = weight * np.log(expected / smooth[i]) + (deaths - expected) / spread
                gram = (design.T @ design.multiply(weight[:, None])).toarray()
                root = cho_factor(gram + prior / scale**2, check_finite=False)
                effects = cho_solve(root, design.T @ target, check_finite=False)
                before, expected = expected, smooth[i] * np.exp(design @ effects)
                if weight @ np.log(expected / before) ** 2 < _CLOSE:
                    break
            modes[i] = inverse @ effects / scale
            narrowing = np.log(scale * np.diag(root[0])).sum() - log_prior
            volumes[i] = -modes[i] @ modes[i] / 2 - narrowing
    return modes, volumes
