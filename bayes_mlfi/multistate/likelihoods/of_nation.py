"""The observation model of a nation's data with no survey beside them: it observes nobody."""

import pandas as pd

from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.likelihoods.of_counts import CountModel
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.posterior.draws import Draws


class NoSurveyModel(CountModel):
    """The cells give the scales, and have no events. The nation's own likelihood is in `nation`."""

    totals_in_words = (
        "A row of deaths has person-years and a yearly rate. A row of prevalence has its cases, the "
        "people among whom they were found, and their share."
    )

    def cells(self, spec: Spec, data: Dataset) -> pd.DataFrame | None:
        return None

    def expected(self, predictor: Predictor, data: Dataset, draws: Draws) -> pd.DataFrame:
        return data.cells.assign(expected=data.cells["events"])

    def goodness_of_fit(self, posterior: MultiStatePosterior, prevalence: bool) -> pd.DataFrame:
        raise InputError("A nation's prevalence is in the plain table, as a source of its own.")
