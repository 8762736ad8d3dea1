"""A posterior: draws, the model that they are of, and a record of how they were made."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayes_mlfi.errors import InputError
from bayes_mlfi.posterior.record import Record
from bayes_mlfi.posterior.summary import summarise
from bayes_mlfi.posterior.verdict import Verdict
from bayes_mlfi.spec.files import to_tables
from bayes_mlfi.spec.model import ModelSpec

FORMAT = 3
FREE = "free_"  # starts the name of a variable that is kept for PyMC alone

type Draws = Mapping[str, np.ndarray]  # each (draw, ...)


@dataclass(frozen=True, eq=False)
class Posterior:
    """A fit's draws, model and record. All are in `idata`, so saving that loses nothing.

    Each family has a subclass.
    """

    spec: ModelSpec
    idata: xr.DataTree

    @classmethod
    def build(cls, spec: ModelSpec, groups: Mapping[str, xr.Dataset], record: Record) -> Self:
        """Put ArviZ's `groups` together with the model and the record."""
        idata = xr.DataTree.from_dict(dict(groups))
        idata.attrs = {"bayes_mlfi_format": FORMAT, "model": json.dumps(to_tables(spec))}
        idata.attrs.update(record.to_attributes())
        return cls(spec, idata)

    @cached_property
    def record(self) -> Record:
        """The data's summary, the sampler's settings and the diagnostics."""
        return Record.from_attributes(self.idata.attrs)

    @property
    def verdict(self) -> Verdict:
        """What the checks found when the fit was made."""
        return self.record.verdict

    @property
    def is_published(self) -> bool:
        """Whether these are a paper's point estimates, held as a single draw."""
        return self.record.published is not None

    @property
    def size(self) -> int:
        """The number of draws, over all chains."""
        sizes = self.idata["posterior"].sizes
        return sizes["chain"] * sizes["draw"]

    @property
    def chains(self) -> int:
        """The number of chains, over all imputations."""
        return self.idata["posterior"].sizes["chain"]

    @property
    def origin(self) -> str:
        """Where the draws come from, to follow the model's name in a heading."""
        facts, draws = self.record.facts, f"{self.size:,} draws"
        if facts.prior:
            return f"{draws} from the prior"
        if facts.imputations > 1:
            return f"{draws}, pooled from {facts.imputations} imputations"
        return self.record.published or draws

    @property
    def caveats(self) -> tuple[str, ...]:
        """What every result from this posterior must say."""
        return (*self.verdict.caveats, *self.record.caveats)

    @property
    def reported(self) -> xr.Dataset:
        """The ``posterior`` group, without the variables that `for_pymc` adds."""
        draws = self.idata["posterior"].to_dataset()
        return draws.drop_vars([name for name in draws.data_vars if str(name).startswith(FREE)])

    @cached_property
    def for_pymc(self) -> xr.DataTree:
        """The same tree, with the PyMC model's free variables added to its ``posterior`` group."""
        group = self.idata["posterior"]
        for name, values in self.free_variables().items():
            dimensions = ["chain", "draw", *(f"{name}_dim_{i}" for i in range(values.ndim - 1))]
            shape = group.sizes["chain"], group.sizes["draw"], *values.shape[1:]
            group[name] = xr.DataArray(values.reshape(shape), dims=dimensions)
        return self.idata

    def free_variables(self) -> dict[str, np.ndarray]:
        """Those free variables (draw, ...) of the PyMC model that a fit does not report."""
        return {}

    def arrays(self, draws: int | None = None) -> dict[str, np.ndarray]:
        """Each variable as (draw, ...): all the draws, or so many evenly spread or repeated."""
        picked = self.picked(draws or self.size)
        return {
            str(name): values.to_numpy().reshape(self.size, *values.shape[2:])[picked]
            for name, values in self.reported.data_vars.items()
        }

    def picked(self, draws: int) -> np.ndarray:
        """Which draws, counted over all chains, `arrays` gives."""
        return np.arange(draws) * self.size // draws

    @property
    def unadjusted(self) -> Self:
        """This posterior with the sampler's own draws, before any rescaling to a survey's design."""
        if "unadjusted" not in self.idata.children:
            return self
        idata = self.idata.copy()
        idata["posterior"] = self.idata["unadjusted"].to_dataset()
        return type(self)(self.spec, idata)

    def by_chain(self, values: np.ndarray, *dimensions: str) -> xr.DataArray:
        """Label `values` (draw, ...) as (chain, draw, ...), with the other axes numbered."""
        coords = {name: self.idata["posterior"][name].to_numpy() for name in ("chain", "draw")}
        coords |= {name: np.arange(n) for name, n in zip(dimensions, values.shape[1:], strict=True)}
        return xr.DataArray(values.reshape([len(one) for one in coords.values()]), coords)

    def summary(self) -> pd.DataFrame:
        """A row for each reported term."""
        errors = self.idata.children.get("standard_errors")
        printed, facts = None if errors is None else errors.to_dataset(), self.record.facts
        table = summarise(self.reported, printed, facts.imputations)
        if facts.prior:  # independent draws have no mixing to judge
            table[["ess_bulk", "r_hat"]] = np.nan
        table.attrs["notes"] = self.caveats
        return table

    def full_summary(self) -> pd.DataFrame:
        """The summary that users see. A family may add rows that follow from the terms."""
        return self.summary()

    def design_effects(self) -> pd.DataFrame:
        """Each term's sd, beside that of the sampler's own draws."""
        self.needs_fit("design effects")
        if not self.record.facts.adjusted:
            raise InputError(
                "This fit's intervals were not adjusted to a survey's design. That needs visits or "
                "spells with weights, or [survey] cluster or stratum, and adjust left true."
            )
        table = self.summary()[["term", "transition", "period", "sd"]]
        table = table.assign(unadjusted_sd=self.unadjusted.summary()["sd"])
        return table.assign(design_effect=(table["sd"] / table["unadjusted_sd"]) ** 2)

    def needs_fit(self, what: str) -> None:
        """Refuse to give `what` for draws from the prior."""
        if self.record.facts.prior:
            raise InputError(
                f"Draws from the prior were fitted to no data, so they have no {what}. Fit the "
                "model first."
            )

    def needs_one_data_set(self, what: str) -> None:
        """Refuse to give `what` for pooled fits."""
        if (count := self.record.facts.imputations) > 1:
            raise InputError(
                f"This fit is pooled from {count} imputed data sets, so it has no {what}. Use each "
                "imputation's own fit, with its own data."
            )

    def needs_data(self, what: str) -> None:
        """Refuse to give `what` for published estimates, and for draws from the prior."""
        self.needs_fit(what)
        if self.record.facts.unchecked:
            raise InputError(
                f"This fit's checks did not finish, so it has no {what}. Fit it again."
            )
        if self.is_published:
            raise InputError(
                f"Published estimates come without their data, so they have no {what}."
            )

    def totals(self) -> pd.DataFrame:
        """The cells that were stored with `totals_as_groups`."""
        return self.table("constant_data").join(self.table("observed_data"))

    def table(self, group: str) -> pd.DataFrame:
        """A table that was stored with `as_group`."""
        columns = {}
        for values in self.idata[group].data_vars.values():
            column = values.to_numpy()
            if "levels" in values.attrs:
                column = pd.Categorical.from_codes(column, json.loads(values.attrs["levels"]))
            columns[values.attrs["column"]] = column
        return pd.DataFrame(columns)

    # What the report asks about the likelihood.

    @property
    def likelihood_in_words(self) -> str:
        """What the draws were made under, to end a sentence."""
        return "Poisson noise" if self.spec.noise == "poisson" else "negative binomial noise"

    @property
    def totals_in_words(self) -> str:
        """How to read the table in the data's summary."""
        return "Exposure is in person-years, and a crude yearly rate is events over exposure."

    # What judging a fit asks. These answers are for a family that is judged on its own totals alone.

    def facing(self, data: Any) -> "Posterior":
        """This posterior, made ready to be judged on checked `data` that it was not fitted to."""
        raise InputError(
            "These are not the data that the fit was made from. Give those, unchanged."
        )

    def totalled(self, read: Callable[[Any], Any], by: Sequence[str]) -> "Posterior":
        """This posterior with the totals of the data that `read` gives for a model, `by` any columns."""
        raise InputError("This model's goodness of fit is from its own totals. Give no data.")

    def with_frailer_leavers(self, data: Any, ratio: Any, until: float | None) -> "Posterior":
        """This posterior, were the rates of those who dropped out of its `data` a `ratio` higher."""
        raise InputError("This model is of a whole population, from which nobody drops out.")

    def sources_of_units(self, units: int) -> np.ndarray:
        """The source of each of so many pointwise scores; or nothing, if sources are not scored apart."""
        return np.array([], str)

    # What results for a population ask. These answers are for a family that sees no people.

    @property
    def youngest_age(self) -> float:
        """The first age that has rates, from which a cohort is followed."""
        return 0.0

    @property
    def first_age(self) -> int:
        """The first age of a head count, unless the user gives another."""
        return int(np.ceil(self.youngest_age))

    @property
    def usual_mix(self) -> str:
        """Where a population starts, unless the user says: ``observed`` or ``stable``."""
        return "stable"

    def sex_codes(self) -> dict[str, dict[str, Any]]:
        """The sexes that it has rates for, or ``total``, each with the covariates that say so."""
        return {"total": {}}

    @property
    def prior_functions(self) -> Sequence[str]:
        """The terms whose prior was a Python function, which the model file does not show."""
        return ()

    @property
    def weight_column(self) -> str | None:
        """The user's name for the survey's weights, if a table's are to count."""
        return None

    def observed_mix(
        self,
        ages: Sequence[float],
        years: Sequence[float | None],
        covariates: Sequence[Mapping[str, Any]],
        draws: int,
    ) -> tuple[np.ndarray, list[str]]:
        """The survey's own mix of states (profile, state, draw), and any warnings."""
        raise InputError(
            "This model sees no person's state, so it has no observed mix. Start from `stable`."
        )

    def sample(self, names: Sequence[str]) -> tuple[pd.DataFrame, np.ndarray, str]:
        """The fitted people's values of these covariates, their weights, and what they are."""
        raise InputError("This model is of one population, and has no people to average over.")

    @property
    def switching(self) -> Sequence[str]:
        """The covariates that changed within the fitted people, and that `paths` follows."""
        return ()

    def held_clocks(self, profiles: Sequence[Any]) -> list[str]:
        """The covariates that moved with time in the data, and that some of these profiles hold."""
        return []

    def paths(
        self, person: Mapping[str, Any], age: float, share: float, number: int
    ) -> Sequence[tuple[float, Mapping[str, Any]]]:
        """The chance of each of a person's likely paths. They are a `share` of a group, and its `number`."""
        return [(1.0, {})]

    def log_rates_of(self, rows: pd.DataFrame, given: Mapping[str, Any], age: float) -> np.ndarray:
        """Enough log rates (row, any) to tell how the people in `rows` differ."""
        return np.zeros((len(rows), 1))


def as_group(table: pd.DataFrame, dimension: str = "cell") -> xr.Dataset:
    """A table in a form that netCDF can hold, whatever its columns are called."""
    group = xr.Dataset()
    for i, (name, column) in enumerate(table.items()):
        attributes = {"column": str(name)}
        if column.dtype.kind not in "iuf":
            categories = pd.Categorical(column)
            attributes["levels"] = json.dumps(categories.categories.tolist())
            column = categories.codes
        usable = str(name).isascii() and str(name).isidentifier() and name != dimension
        group[name if usable else f"column {i}"] = (dimension, np.asarray(column), attributes)
    return group


def totals_as_groups(totals: pd.DataFrame) -> dict[str, xr.Dataset]:
    """ArviZ's ``observed_data`` and ``constant_data``."""
    return {
        "observed_data": as_group(totals[["events"]]),
        "constant_data": as_group(totals.drop(columns="events")),
    }


def arrays_of(draws: xr.Dataset) -> dict[str, np.ndarray]:
    """Each variable's values, as (chain, draw, ...)."""
    return {str(name): values.to_numpy() for name, values in draws.data_vars.items()}


def shaped_like(example: xr.Dataset, values: Mapping[str, np.ndarray]) -> xr.Dataset:
    """Values of (chain, draw, ...), with the labels that an example of other draws has."""
    labels = example.drop_vars(["chain", "draw"]).coords
    draws = xr.Dataset({name: (example[name].dims, one) for name, one in values.items()}, labels)
    return draws.assign_coords({name: np.arange(draws.sizes[name]) for name in ("chain", "draw")})


def one_chain(draws: Draws) -> dict[str, np.ndarray]:
    """The draws (draw, ...) as one chain, (chain, draw, ...)."""
    return {name: values[None] for name, values in draws.items()}


def flattened(values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The chains joined into (draw, ...), without the terms that have no entries."""
    return {name: one.reshape(-1, *one.shape[2:]) for name, one in values.items() if one.size}


def thinned(draws: Draws, enough: int = 400) -> dict[str, np.ndarray]:
    """At least `enough` of the draws, evenly spread: plenty for a mean."""
    return {name: values[:: max(len(values) // enough, 1)] for name, values in draws.items()}


def in_blocks(draws: Draws, width: int, most: int = 4_000_000) -> Iterator[Draws]:
    """The draws a few at a time, so that `width` numbers for each come to at most `most`."""
    step = max(most // width, 1)
    for low in range(0, len(next(iter(draws.values()))), step):
        yield {name: values[low : low + step] for name, values in draws.items()}
