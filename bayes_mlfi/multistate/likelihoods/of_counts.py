"""The observation model of counts: each cell's events are Poisson or negative binomial."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import gammaln, xlogy

from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.checks.replicates import (
    replicate_totals,
)
from bayes_mlfi.multistate.checks.suitability import (
    check_events,
    check_overdispersion,
)
from bayes_mlfi.multistate.checks.totals import expected_in_cells
from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.likelihoods.pointwise import by_cell
from bayes_mlfi.multistate.likelihoods.protocol import ExactLikelihood
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor import bands
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.posterior.draws import Draws, in_blocks
from bayes_mlfi.posterior.replicates import Replicates
from bayes_mlfi.posterior.verdict import Finding


class CountModel:
    """Events and exposure with no people. `ObservationModel` says what each method gives."""

    potential = "histories"
    totals_in_words: str | None = None

    def is_costly(self, spec: Spec, data: Dataset) -> bool:
        return False

    def of_people(self, predictor: Predictor, data: Dataset) -> tuple[ExactLikelihood, int]:
        raise TypeError("Counts have no people. Their likelihood is that of their cells.")

    def cells(self, spec: Spec, data: Dataset) -> pd.DataFrame | None:
        return data.cells

    def expected(self, predictor: Predictor, data: Dataset, draws: Draws) -> pd.DataFrame:
        return expected_in_cells(predictor, data.cells, draws)

    def findings(
        self, predictor: Predictor, data: Dataset, totals: pd.DataFrame, draws: Draws
    ) -> list[Finding]:
        return [
            check_overdispersion(totals, predictor.design, draws, data.inflation),
            check_events(predictor.spec, totals),
        ]

    def groups(self, predictor: Predictor, data: Dataset, draws: Draws) -> dict[str, xr.Dataset]:
        return {}

    def pointwise(self, predictor: Predictor, data: Dataset, draws: Draws) -> np.ndarray:
        return by_cell(predictor, draws, data.cells)

    def total(self, predictor: Predictor, data: Dataset, draws: Draws) -> np.ndarray:
        """Cells that came from histories give the histories' density, which no choice of cells alters."""
        cells = data.cells
        blocks = in_blocks(draws, len(cells))
        total = np.concatenate([by_cell(predictor, some, cells).sum(axis=1) for some in blocks])
        if not data.scheme.has_people:
            return total
        events, exposure = cells["events"].to_numpy(), cells["exposure"].to_numpy()
        return total - (xlogy(events, exposure) - gammaln(events + 1)).sum()

    def split(self, spec: Spec, data: Dataset, cutoff: float) -> tuple[Dataset, Dataset]:
        assert spec.time is not None
        early = data.cells["period"] < spec.time.period(cutoff)
        past, future = (data.cells[rows].reset_index(drop=True) for rows in (early, ~early))
        return replace(data, cells=past), replace(data, cells=future)

    def predictive(
        self, predictor: Predictor, past: Dataset, future: Dataset, draws: Draws
    ) -> np.ndarray:
        return self.pointwise(predictor, future, draws)

    def replicates(self, posterior: MultiStatePosterior, data: Dataset | None) -> Replicates:
        return replicate_totals(posterior, data)

    def goodness_of_fit(self, posterior: MultiStatePosterior, prevalence: bool) -> pd.DataFrame:
        if prevalence:
            raise InputError("Prevalence is checked at visits, so it needs the panel likelihood.")
        totals, spec = posterior.totals(), posterior.spec
        source, target = (np.array(spec.states)[end[totals["transition"]]] for end in spec.ends)
        labels = bands.named(spec, totals).drop(columns=["transition", "events", "expected"])
        ends = pd.DataFrame({"from": source, "to": target})
        return ends.join(labels).assign(observed=totals["events"], expected=totals["expected"])
