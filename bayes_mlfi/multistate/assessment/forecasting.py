"""Forecast scoring: refit without the last periods, let the factor run on, and score those periods."""

from collections.abc import Sequence

import numpy as np

from bayes_mlfi.errors import InputError
from bayes_mlfi.family import Entry
from bayes_mlfi.multistate.assessment.scoring import affordable
from bayes_mlfi.multistate.factor.process import continued
from bayes_mlfi.multistate.fitting import refit
from bayes_mlfi.multistate.likelihoods.choice import observation_model
from bayes_mlfi.multistate.nation.data import refuse_nation
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.sampling.settings import Sampling


def period_starts(entries: Sequence[Entry]) -> np.ndarray:
    """The calendar times at which the data's periods start."""
    refuse_nation(entries[0].posterior.nation, "score of a forecast")
    calendar = entries[0].posterior.spec.time
    for entry in entries:
        if entry.posterior.spec.time != calendar or "period" not in entry.data.cells:
            raise InputError(
                f"A forecast needs the same periods in every fit, and {entry.name} has none, or "
                "others. Give each model one [time] table that covers the data, and fit again."
            )
    return calendar.start(np.unique(entries[0].data.cells["period"]))


def forecast(
    entry: Entry, cutoff: float, sampling: Sampling, rng: np.random.Generator
) -> tuple[np.ndarray, bool]:
    """The log-likelihood (draw, unit) after `cutoff` of a refit before it, and if that converged."""
    spec, data = entry.posterior.spec, entry.data
    model = observation_model(data)
    past, future = model.split(spec, data, cutoff)
    predictor = Predictor.of(spec, past)
    if entry.posterior.design.own_priors:
        raise InputError(
            f"{entry.name} has a prior that was a Python function, which a fit does not keep, so it "
            "cannot be fitted again for a forecast. Compare by leave-one-out alone."
        )
    predictor.design.at(future.cells)  # a category that is new shows before the sampling
    posterior = refit(predictor, past, sampling)
    draws = posterior.arrays(affordable(posterior.size, future))
    # One period more than the cells have: a panel's cells are only a guide.
    draws = continued(draws, data.cells["period"].max() + 1, rng)
    return model.predictive(predictor, past, future, draws), posterior.verdict.converged
