"""A hidden-care posterior."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError
from bayes_mlfi.hidden.data.deaths import Deaths
from bayes_mlfi.hidden.spec import HiddenCareSpec
from bayes_mlfi.posterior.draws import Posterior


@dataclass(frozen=True, eq=False)
class HiddenCarePosterior(Posterior):
    """A hidden-care model's draws. It keeps all of its data, since they are only totals."""

    spec: HiddenCareSpec

    @property
    def surveyed(self) -> bool:
        """Whether it was fitted to a survey of prevalence too."""
        return "survey" in self.idata.children

    def arrays(self, draws: int | None = None) -> dict[str, np.ndarray]:
        """The reported terms, and any residual's innovations, each as (draw, ...)."""
        found = super().arrays(draws)
        if self.spec.has_residual:
            count = draws or self.size
            innovations = self.idata["residual"]["residual"].to_numpy().reshape(self.size, -1)
            found["residual"] = innovations[np.arange(count) * self.size // count]
        return found

    def deaths(self) -> Deaths:
        """The data that it was fitted to."""
        record, columns = self.record, ["year", "age", "cases", "people"]
        assert record.data is not None
        cells = self.totals().drop(columns="expected").rename(columns={"events": "deaths"})
        survey = pd.DataFrame(columns=columns, dtype=int)
        if self.surveyed:
            survey = self.table("survey").drop(columns="expected")
        digest, people = str(record.data_hash), self.spec.population
        found = tuple(record.learned.get("found_shocks", ()))
        return Deaths(cells, survey, record.data, digest, record.facts, people, found)

    @property
    def youngest_age(self) -> float:
        return self.spec.population.ages[0]

    def sex_codes(self) -> dict[str, dict]:
        return {self.spec.population.sex: {}}


def hidden_care(posterior: Posterior) -> HiddenCarePosterior:
    """The same posterior, refused unless it is of a hidden-care model."""
    if not isinstance(posterior, HiddenCarePosterior):
        raise InputError(
            f"This is for hidden-care models such as gourieroux-lu, and {posterior.spec.name} "
            "is a multi-state model. Use its projections instead."
        )
    return posterior
