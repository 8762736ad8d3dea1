"""A multi-state posterior, with what it learned of its data's scales."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayes_mlfi.multistate.likelihoods.choice import model_of_scheme
from bayes_mlfi.multistate.nation.sexes import sex_codes
from bayes_mlfi.multistate.predictor.design_matrix import DesignMatrix
from bayes_mlfi.multistate.predictor.free import values_for_users
from bayes_mlfi.multistate.predictor.log_rates import labelled
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.multistate.projecting import population
from bayes_mlfi.multistate.projecting.changes import Changes
from bayes_mlfi.multistate.schemes import OF_LAYOUT, SCHEMES, Scheme
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.multistate.standard.credibility import credibility
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.posterior.record import Record


@dataclass(frozen=True, eq=False)
class MultiStatePosterior(Posterior):
    """A multi-state fit's draws. Its record's ``learned`` part is read here and nowhere else."""

    spec: Spec

    @classmethod
    def of(
        cls,
        source: Predictor | DesignMatrix,
        values: Mapping[str, np.ndarray],
        record: Record | None = None,
        groups: Mapping[str, xr.Dataset] | None = None,
        periods: tuple[int, int] = (1, 1),
        added: xr.Dataset | None = None,
        changes: Changes | None = None,
    ) -> Self:
        """A posterior from terms of (chain, draw, ...). A `Predictor` knows its own `periods`.

        `added` has the variables of any priors that the user wrote.
        """
        learned: dict[str, Any] = {}
        if isinstance(source, Predictor):
            seen = np.flatnonzero(source.shares) + 1
            learned["scales"], periods = source.to_record(), (int(seen[0]), int(seen[-1]))
            source = source.design
        learned |= {"basis": source.to_record(), "periods": periods}
        if changes is not None and changes.moving:
            learned["changes"] = asdict(changes)
        draws = labelled(source, values)
        if added is not None:
            draws = draws.assign(added.data_vars)
        groups = {"posterior": draws, **(groups or {})}
        return cls.build(source.spec, groups, replace(record or Record(), learned=learned))

    @cached_property
    def design(self) -> DesignMatrix:
        """The formulas' columns."""
        return DesignMatrix(self.spec, **self.record.learned["basis"])

    @cached_property
    def changes(self) -> Changes:
        """The covariates that changed within people."""
        return Changes(**self.record.learned.get("changes", {}))

    @cached_property
    def predictor(self) -> Predictor:
        """The scales and priors that it was fitted with. Published estimates have none."""
        return Predictor.from_record(self.design, self.record.learned["scales"])

    def full_summary(self) -> pd.DataFrame:
        """The summary, with each standard's multiplier and credibility in place of its offset."""
        table = self.summary()
        if not self.design.standards:
            return table
        rows = [table[~table["term"].isin(self.design.standards)]]
        if self.spec.standard and not self.is_published:
            rows.insert(0, credibility(self.predictor, self.arrays()))
        shown = pd.concat(rows, ignore_index=True)[table.columns].astype(table.dtypes)
        shown.attrs = table.attrs
        return shown

    def free_variables(self) -> dict[str, np.ndarray]:
        has_scales = "scales" in self.record.learned
        return values_for_users(self.predictor, self.arrays()) if has_scales else {}

    @property
    def caveats(self) -> tuple[str, ...]:
        columns = self.spec.columns
        frozen = [
            f"{name!r} is read from the column of ages, and stays at its starting value in every "
            "projection. For people to grow older, fit again with `age` in the formula."
            for name in self.spec.covariates
            if columns.get(name) == name and name.casefold() == columns.get("age", "age").casefold()
            if self.spec.data.age == "at-row" and "age" not in self.spec.variables
        ]
        return (*super().caveats, *frozen)

    @property
    def periods(self) -> tuple[int, int]:
        """The first and the last period that have data."""
        first, last = self.record.learned["periods"]
        return first, last

    @property
    def scheme(self) -> Scheme:
        """How its people were observed. Draws that were fitted to no data have no people."""
        likelihood = self.record.likelihood
        return SCHEMES[likelihood] if likelihood else OF_LAYOUT["counts"]

    @property
    def likelihood_in_words(self) -> str:
        if self.scheme.sums_over_paths:  # there are no counts for the noise to be of
            return f"the {self.scheme.name} likelihood"
        return super().likelihood_in_words

    @property
    def totals_in_words(self) -> str:
        return model_of_scheme(self.scheme).totals_in_words or super().totals_in_words

    def facing(self, data: Any) -> Posterior:
        from bayes_mlfi.multistate.checks.other_data import facing

        return facing(self, data)

    def totalled(self, read: Callable[[Any], Any], by: Sequence[str]) -> Posterior:
        from bayes_mlfi.multistate.checks.other_data import totalled

        return totalled(self, read, by)

    def with_frailer_leavers(self, data: Any, ratio: Any, until: float | None) -> Posterior:
        from bayes_mlfi.multistate.checks.dropout import with_frailer_leavers

        return with_frailer_leavers(self, data, ratio, until)

    @cached_property
    def youngest_age(self) -> float:
        return population.youngest_age(self.design)

    def sex_codes(self) -> dict[str, dict[str, Any]]:
        levels = {name: self.design.seen[name].get("levels") for name in self.spec.covariates}
        return sex_codes(levels) or super().sex_codes()

    @property
    def weight_column(self) -> str | None:
        return population.weight_column(self.spec)

    def observed_mix(
        self, ages: Sequence[float], covariates: Sequence[Mapping[str, Any]], draws: int
    ) -> tuple[np.ndarray, list[str]]:
        if len(self.spec.living) > 1:
            self.needs_fit("observed mix of states")
            if self.scheme.has_people and "mix" not in self.idata.children:
                self.needs_one_data_set("observed mix unless all have one of the same form")
        return population.observed_mix(self, self.design, ages, covariates, draws)

    def sample(self, names: Sequence[str]) -> tuple[pd.DataFrame, np.ndarray, str]:
        return population.sample(self, list(names))

    @property
    def switching(self) -> Sequence[str]:
        return self.changes.switching

    def paths(
        self, person: Mapping[str, Any], age: float, share: float, number: int
    ) -> Sequence[tuple[float, Mapping[str, Any]]]:
        return self.changes.paths(self.design, person, age, share, number)

    def log_rates_of(self, rows: pd.DataFrame, given: Mapping[str, Any], age: float) -> np.ndarray:
        return population.log_rates_of(self, self.design, rows, given, age)
