"""Sampling a multi-state model, under whichever likelihood its data have."""

import numpy as np

from bayes_mlfi.data.dataset import Dataset
from bayes_mlfi.inference import counted, fast
from bayes_mlfi.inference.coordinates import align_signs
from bayes_mlfi.inference.design import Design
from bayes_mlfi.inference.panel.sampling import fit_panel
from bayes_mlfi.inference.settings import Sampling


def sample(design: Design, dataset: Dataset, sampling: Sampling) -> tuple[fast.Run, str | None]:
    """Draws on the inner scale, and how the panel shortcut fared if it was tried."""
    if dataset.likelihood == "panel":
        return fit_panel(design, dataset, sampling)
    return fast.run(*counted.prepare(design, dataset.cells), sampling), None


def reported(design: Design, run: fast.Run) -> dict[str, np.ndarray]:
    """The reported terms, each as (chain, draw, ...)."""
    values = design.natural(run.terms["coefficients"])
    if "factor" in run.terms:
        values["loading"], values["factor"] = align_signs(run.terms["loading"], run.terms["factor"])
    if "log_dispersion" in run.terms:
        values["dispersion"] = np.exp(run.terms["log_dispersion"])
    return values
