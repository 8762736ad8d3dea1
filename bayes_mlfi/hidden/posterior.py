"""A hidden-care posterior."""

from dataclasses import dataclass

import pandas as pd

from bayes_mlfi.errors import InputError
from bayes_mlfi.hidden.deaths import Deaths
from bayes_mlfi.hidden.spec import HiddenCareSpec
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.tables.data_summary import SYNTHETIC


@dataclass(frozen=True, eq=False)
class HiddenCarePosterior(Posterior):
    """It keeps all of its data, which are totals."""

    spec: HiddenCareSpec

    def deaths(self) -> Deaths:
        """The data that it was fitted to."""
        record, columns = self.record, ["year", "age", "cases", "people"]
        assert record.data is not None
        cells = self.totals().drop(columns="expected").rename(columns={"events": "deaths"})
        survey = pd.DataFrame(columns=columns, dtype=int)
        if "survey" in self.idata.children:
            survey = self.table("survey")[columns]
        synthetic = (SYNTHETIC,) * (SYNTHETIC in record.caveats)
        return Deaths(cells, survey, record.data, str(record.data_hash), synthetic)


def hidden_care(posterior: Posterior) -> HiddenCarePosterior:
    """The posterior, if it is of this family."""
    if not isinstance(posterior, HiddenCarePosterior):
        raise InputError(
            f"This is for hidden-care models such as gourieroux-lu, and {posterior.spec.name} "
            "is a multi-state model. Use its projections instead."
        )
    return posterior
