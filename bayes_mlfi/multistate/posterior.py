"""A multi-state posterior, with what it learned of its data's scales."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayes_mlfi.multistate.likelihoods.choice import model_of_scheme
from bayes_mlfi.multistate.nation.data import SEX, Nation, refuse_nation
from bayes_mlfi.multistate.nation.sexes import sex_codes
from bayes_mlfi.multistate.nation.terms import SURVEY, NationTerms
from bayes_mlfi.multistate.predictor.design_matrix import DesignMatrix
from bayes_mlfi.multistate.predictor.free import values_for_users
from bayes_mlfi.multistate.predictor.log_rates import DIMENSIONS, labelled
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.multistate.projecting import population
from bayes_mlfi.multistate.projecting.changes import Changes
from bayes_mlfi.multistate.schemes import OF_LAYOUT, SCHEMES, Scheme
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.multistate.standard.credibility import credibility
from bayes_mlfi.posterior.draws import Posterior, arrays_of
from bayes_mlfi.posterior.record import Record

_OTHER_NATION = "check against a nation's data but those that it keeps"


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

    @cached_property
    def nation(self) -> Nation | None:
        """A nation's data, if it was fitted to any. Its rows have their ``expected`` values."""
        if not self.design.sources:
            return None
        rows, cells = self.table("nation"), self.table("nation_cells")
        texts = dict.fromkeys(("source", "states", "sex"), "str")
        return Nation(rows.astype(texts), cells.astype({SEX: "str"}))

    @property
    def has_survey(self) -> bool:
        """Whether it has data that are not a nation's."""
        return NationTerms(self.spec, self.design.sources).has_survey

    @cached_property
    def as_surveyed(self) -> Self:
        """The posterior of the survey's own rates, with nothing of any nation."""
        if self.nation is None:
            return self
        values = self.predictor.nation.as_surveyed(arrays_of(self.reported))
        groups = {
            name: self.idata[name].to_dataset()
            for name in self.idata.children
            if name != "posterior"
        }
        added = self.reported.drop_vars(list(DIMENSIONS), errors="ignore")
        return self.of(self.predictor.of_survey, values, self.record, groups, added=added)

    def sources_of_units(self, units: int) -> np.ndarray:
        if self.nation is None:
            return super().sources_of_units(units)
        own = list(self.nation.pooled["source"])
        return np.array([SURVEY] * (units - len(own)) + own, str)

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
        if self.nation is not None:
            survey = (
                f", and for the survey {self.as_surveyed.likelihood_in_words}"
                if self.has_survey
                else ""
            )
            return f"normal errors in the nation's log rates and shares{survey}"
        if self.scheme.sums_over_paths:  # there are no counts for the noise to be of
            return f"the {self.scheme.name} likelihood"
        return super().likelihood_in_words

    @property
    def totals_in_words(self) -> str:
        return model_of_scheme(self.scheme).totals_in_words or super().totals_in_words

    def facing(self, data: Any) -> Posterior:
        from bayes_mlfi.multistate.checks.other_data import facing

        refuse_nation(data.nation, _OTHER_NATION)
        return facing(self.as_surveyed, data)

    def totalled(self, read: Callable[[Any], Any], by: Sequence[str]) -> Posterior:
        from bayes_mlfi.multistate.checks.other_data import totalled

        def study(spec: Spec) -> Any:
            data = read(spec)
            refuse_nation(data.nation, _OTHER_NATION)
            return data

        return totalled(self.as_surveyed, study, by)

    def with_frailer_leavers(self, data: Any, ratio: Any, until: float | None) -> Posterior:
        from bayes_mlfi.multistate.checks.dropout import with_frailer_leavers

        refuse_nation(self.nation, "analysis of drop-out")
        return with_frailer_leavers(self, data, ratio, until)

    @cached_property
    def youngest_age(self) -> float:
        return population.youngest_age(self.design)

    def sex_codes(self) -> dict[str, dict[str, Any]]:
        levels = {name: self.design.seen[name].get("levels") for name in self.spec.covariates}
        return sex_codes(levels) or {self.nation.sexes[0] if self.nation else "total": {}}

    @property
    def first_age(self) -> int:
        return self.nation.ages[0] if self.nation else super().first_age

    @property
    def usual_mix(self) -> str:
        return "observed" if self.nation and not self.record.facts.prior else super().usual_mix

    @property
    def prior_functions(self) -> Sequence[str]:
        return self.design.own_priors

    @property
    def weight_column(self) -> str | None:
        return population.weight_column(self.spec)

    def observed_mix(
        self,
        ages: Sequence[float],
        years: Sequence[float | None],
        covariates: Sequence[Mapping[str, Any]],
        draws: int,
    ) -> tuple[np.ndarray, list[str]]:
        if len(self.spec.living) > 1:
            self.needs_fit("observed mix of states")
            if self.nation is not None:
                from bayes_mlfi.multistate.nation.results import observed_mix

                return observed_mix(self, ages, years, covariates, draws)
            if self.scheme.has_people and "mix" not in self.idata.children:
                if self.record.facts.unchecked:
                    self.needs_data("observed mix of states")
                self.needs_one_data_set("observed mix unless all have one of the same form")
        return population.observed_mix(self, self.design, ages, covariates, draws)

    def sample(self, names: Sequence[str]) -> tuple[pd.DataFrame, np.ndarray, str]:
        return population.sample(self, list(names))

    @property
    def switching(self) -> Sequence[str]:
        return self.changes.switching

    def held_clocks(self, profiles: Sequence[Any]) -> list[str]:
        return self.changes.held_clocks(profiles)

    def paths(
        self, person: Mapping[str, Any], age: float, share: float, number: int
    ) -> Sequence[tuple[float, Mapping[str, Any]]]:
        return self.changes.paths(self.design, person, age, share, number)

    def log_rates_of(self, rows: pd.DataFrame, given: Mapping[str, Any], age: float) -> np.ndarray:
        return population.log_rates_of(self, self.design, rows, given, age)
