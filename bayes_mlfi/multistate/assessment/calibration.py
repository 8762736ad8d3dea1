"""Calibration's experiment for a multi-state model. `Experiment` says what each method gives."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.fitting import refit
from bayes_mlfi.multistate.likelihoods.choice import observation_model
from bayes_mlfi.multistate.nation.data import refuse_nation
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.log_rates import (
    DIMENSIONS,
    TERM_SD,
    coords_of,
    dispersion_of,
    mean_rates,
)
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.multistate.simulation.schedule import Schedule
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.multistate.symmetries import sign_free
from bayes_mlfi.posterior.counts import noisy
from bayes_mlfi.posterior.draws import Draws, arrays_of
from bayes_mlfi.sampling.settings import Sampling


@dataclass(frozen=True)
class MultiStateExperiment:
    """Fitting `predictor` to data simulated from `source`. Both keep the scales of the user's data."""

    predictor: Predictor
    source: Predictor
    data: Dataset
    schedule: Schedule | None  # None where events are drawn on the cells' own exposure

    @classmethod
    def of(
        cls, spec: Spec, source: Spec, read: Callable[[Spec], Dataset]
    ) -> "MultiStateExperiment":
        """The experiment on a user's data. Refuses what has no model to simulate from."""
        data = read(source if source.uses_calendar else spec)  # so that both have their periods
        refuse_nation(data.nation, "calibration by simulation")
        if data.facts.weighted:
            raise InputError(
                "Survey weights give a pseudo-posterior, which has no model to simulate from. "
                "Calibrate without the 'weight' column."
            )
        if spec.hrs.equation_6:
            raise InputError("equation_6 has no model to simulate from. Calibrate without it.")
        by_cell = data.stays is None or "negative-binomial" in (spec.noise, source.noise)
        if by_cell:
            data = replace(data, stays=None, visits=None)
        schedule = None if by_cell else Schedule.of(data, spec)
        return cls(Predictor.of(spec, data), Predictor.of(source, data), data, schedule)

    @property
    def tables(self) -> list[pd.DataFrame]:
        """Everything about the data that a replication depends on."""
        cells, schedule = self.data.cells.drop(columns="events"), self.schedule
        if schedule is None:
            return [cells]
        links = [] if schedule.links.empty else [schedule.links]
        return [cells, schedule.windows, schedule.visits, pd.DataFrame(schedule.states), *links]

    @property
    def typical(self) -> dict[str, Any]:
        """A profile within the data: 65 or the nearest age, at the start of the last period."""
        spec, seen, cells = self.predictor.spec, self.predictor.design.seen, self.data.cells
        ages = seen.get("age", {"low": 65, "high": 65})
        profile = {"age": min(max(65, ages["low"]), ages["high"])}
        if spec.time is not None and "period" in cells:
            profile["year"] = float(spec.time.start(len(self.predictor.shares)))
        for name in spec.covariates:
            exposure = cells.groupby(name, observed=True)["exposure"].sum()
            profile[name] = exposure.index.tolist()[
                np.argmax(exposure.cumsum() >= exposure.sum() / 2)
            ]
        return profile

    @property
    def method(self) -> str:
        """How data are simulated."""
        if self.schedule is None:
            return "Events were drawn on the exposure of the data's cells."
        return "Lives were simulated over the data's own times of follow-up."

    def ranked(self, posterior: MultiStatePosterior, draws: int) -> dict[str, np.ndarray]:
        """Every term but the offsets, with the loadings and the factor made free of their sign."""
        terms: dict[str, np.ndarray] = {}
        for name, values in sign_free(posterior.arrays(draws)).items():
            if values.ndim == 1:
                labels = [name]
            elif name in ("effect", TERM_SD):
                texts = coords_of(posterior.design, 0)[str(DIMENSIONS[name])]
                labels = ["{1}[{0}]".format(*text.split(": ", 1)) for text in texts]
            else:
                entries = self.predictor.latent.labels.get(DIMENSIONS.get(name) or "")
                labels = [f"{name}[{one}]" for one in entries or posterior.spec.transitions]
            terms.update(zip(labels, values.reshape(draws, -1).T, strict=True))
        offsets, transitions = posterior.design.offsets, posterior.spec.transitions
        constant = {f"{offset}[{one}]" for offset in offsets for one in transitions}
        return {label: values for label, values in terms.items() if label not in constant}

    def draw(self, rng: np.random.Generator) -> MultiStatePosterior:
        """One set of true parameters, drawn from the prior."""
        from bayes_mlfi.multistate.prior import draw_prior

        return MultiStatePosterior.of(self.source, arrays_of(draw_prior(self.source, 1, rng)))

    def simulate(self, truth: MultiStatePosterior, rng: np.random.Generator) -> Dataset:
        """Synthetic data observed as the user's were."""
        if self.schedule is not None:
            return self.schedule.simulate(self.data, truth, rng)
        draws, cells = truth.arrays(), self.data.cells
        expected = mean_rates(draws, truth.design, cells) * cells["exposure"].to_numpy()
        (expected,) = noisy(expected[None], dispersion_of(draws, cells), rng)
        return replace(self.data, cells=cells.assign(events=rng.poisson(expected).astype(float)))

    def fit(self, data: Dataset, sampling: Sampling) -> MultiStatePosterior:
        """The posterior of some simulated data."""
        return refit(self.predictor, data, sampling)

    def log_likelihood(self, data: Dataset, draws: Draws) -> np.ndarray:
        """The log-likelihood (draw,) of all the data."""
        return observation_model(data).total(self.predictor, data, draws)
