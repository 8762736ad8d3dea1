"""The observation model of a panel: states seen at visits, with anything possible in between."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array

from bayes_mlfi.multistate.checks.replicates import (
    replicate_pairs,
)
from bayes_mlfi.multistate.checks.suitability import (
    check_identification,
)
from bayes_mlfi.multistate.checks.totals import expected_in_cells
from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.data.row_kinds import HISTORY, VISIT, mask_of
from bayes_mlfi.multistate.data.stays import stays_between
from bayes_mlfi.multistate.data.thinning import guide_cells
from bayes_mlfi.multistate.data.visits import Visits
from bayes_mlfi.multistate.likelihoods.panel.exact import PanelLikelihood
from bayes_mlfi.multistate.likelihoods.panel.pairs import expected_pairs
from bayes_mlfi.multistate.likelihoods.protocol import ExactLikelihood
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.log_rates import period_index
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.posterior.draws import Draws, as_group
from bayes_mlfi.posterior.replicates import Replicates
from bayes_mlfi.posterior.verdict import Finding
from bayes_mlfi.spec.calendar import TOLERANCE


class PanelModel:
    """People's visits, scored by person. `ObservationModel` says what each method gives."""

    potential = "panel"
    totals_in_words: str | None = (
        "Each row counts the pairs of consecutive visits that found these two states. What "
        "happened in between was not seen, so these are not counts of transitions."
    )

    def is_costly(self, spec: Spec, data: Dataset) -> bool:
        return True

    def of_people(self, predictor: Predictor, data: Dataset) -> tuple[ExactLikelihood, int]:
        exact = PanelLikelihood.of(predictor, _visits(data))
        return exact, len(exact.intervals.begin)

    def cells(self, spec: Spec, data: Dataset) -> pd.DataFrame | None:
        return None

    def expected(self, predictor: Predictor, data: Dataset, draws: Draws) -> pd.DataFrame:
        """The cells are the halfway rule's, and only a guide. The checks use the pairs of visits."""
        return expected_in_cells(predictor, data.cells, draws)

    def findings(
        self, predictor: Predictor, data: Dataset, totals: pd.DataFrame, draws: Draws
    ) -> list[Finding]:
        return [check_identification(predictor, draws)]

    def groups(self, predictor: Predictor, data: Dataset, draws: Draws) -> dict[str, xr.Dataset]:
        return {"pairs": as_group(expected_pairs(predictor, data, draws), "pair")}

    def pointwise(self, predictor: Predictor, data: Dataset, draws: Draws) -> np.ndarray:
        exact, terms = _at_draws(predictor, data, draws)
        person, _ = pd.factorize(exact.intervals.person, sort=True)
        owners = csr_array((exact.intervals.unmerged_weight, (person, exact.intervals.episode)))
        rows = exact.sums(owners, terms)
        return np.fromiter(rows, np.dtype((float, (owners.shape[0],))), len(terms))

    def total(self, predictor: Predictor, data: Dataset, draws: Draws) -> np.ndarray:
        exact, terms = _at_draws(predictor, data, draws)
        return np.fromiter(exact.values(terms), float)

    def split(self, spec: Spec, data: Dataset, cutoff: float) -> tuple[Dataset, Dataset]:
        """The future is the whole history of everyone who was seen after `cutoff`."""
        seen = _visits(data)
        later = np.isin(seen.person, seen.person[seen.time > cutoff + TOLERANCE])
        return _with_visits(data, _until(seen, spec, cutoff), spec), _with_visits(
            data, seen.take(later), spec
        )

    def predictive(
        self, predictor: Predictor, past: Dataset, future: Dataset, draws: Draws
    ) -> np.ndarray:
        """The chance of someone's later visits is that of all of them, over that of the earlier."""
        values, people = self.pointwise(predictor, future, draws), future.people_at_risk
        seen = _visits(past)
        earlier = replace(past, visits=seen.take(np.isin(seen.person, people)))
        if len(known := earlier.people_at_risk):
            values[:, np.searchsorted(people, known)] -= self.pointwise(predictor, earlier, draws)
        return values

    def replicates(self, posterior: MultiStatePosterior, data: Dataset | None) -> Replicates:
        return replicate_pairs(posterior, np.random.default_rng(0))

    def goodness_of_fit(self, posterior: MultiStatePosterior, prevalence: bool) -> pd.DataFrame:
        pairs = posterior.table("pairs")
        if not prevalence:
            return pairs
        return pairs[pairs["to"].isin(posterior.spec.living)].rename(columns={"to": "state"})


def _visits(data: Dataset) -> Visits:
    assert data.visits is not None
    return data.visits


def _at_draws(
    predictor: Predictor, data: Dataset, draws: Draws
) -> tuple[PanelLikelihood, list[tuple[np.ndarray, ...]]]:
    """The visits' likelihood, and the terms that it takes at each draw."""
    exact = PanelLikelihood.of(predictor, _visits(data))
    terms = predictor.terms(draws, period_index(exact.intervals.cells).max() + 1)
    return exact, list(zip(*terms, predictor.latent.inner(draws), strict=True))


def _until(seen: Visits, spec: Spec, cutoff: float) -> Visits:
    """The visits up to `cutoff`, with a last row there for whoever was between two visits.

    That row says that they had had no timed death. Without it, the deaths since the last visit
    would count and the survivors would not.
    """
    kept, opens = seen.time <= cutoff + TOLERANCE, seen.opens
    between = opens[(seen.time[opens] < cutoff - TOLERANCE) & ~kept[opens + 1]] + 1
    time, states = seen.time.copy(), seen.states.copy()
    time[between] = cutoff
    states[between] = mask_of(~(spec.timed & spec.members(spec.absorbing)))
    kept[between], kind = True, seen.kind
    if kind is not None:
        held = between[kind[between] == HISTORY]
        kind = kind.copy()
        kind[between], kind[held], states[held] = VISIT, HISTORY, states[held - 1]
    return replace(seen, time=time, states=states, kind=kind).take(kept)


def _with_visits(data: Dataset, seen: Visits, spec: Spec) -> Dataset:
    stays = stays_between(seen, spec)
    return replace(data, cells=guide_cells(stays, spec), stays=stays, visits=seen)
