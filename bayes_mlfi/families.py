"""The list of families: from a model's keys to its spec, and from a spec to its family."""

from collections.abc import Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayes_mlfi.errors import InputError, given_only, listing
from bayes_mlfi.family import Assessment, Family, Reporting, Standards
from bayes_mlfi.hidden.spec import HiddenCareSpec, with_earlier_defaults
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.outputs import PathLike
from bayes_mlfi.posterior import storage
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.spec.files import built_in_names, extended, merge, read_tables, validated
from bayes_mlfi.spec.model import ModelSpec

if TYPE_CHECKING:
    from bayes_mlfi.posterior.replicates import Replicates

_SPECS: dict[str, type[ModelSpec]] = {"mlfi": Spec, "hidden-care": HiddenCareSpec}
_PRIOR_DRAWS = 4000
_TO_HOLD_AGAINST = "one set of data to be held against"


def family_of(spec: ModelSpec) -> Family:
    """How a model is read, fitted and projected."""
    return _module(spec, "family")


def reporting_of(spec: ModelSpec) -> Reporting:
    """The figures and the report's chapters of a model's family."""
    return _module(spec, "reporting")


def assessment_of(spec: ModelSpec) -> Assessment:
    """The part of `compare` and `calibrate` that belongs to a model's family."""
    return _module(spec, "assessment")


def build_spec(
    given: Mapping[str, Any], place: str = "", saved_format: int | None = None
) -> ModelSpec:
    """Check a model's keys, and explain the first thing wrong with them."""
    try:
        tables = extended(given)
        kind = _SPECS.get(str(tables.get("family")), Spec)
        if kind is Spec and "standard" in tables and not saved_format:
            tables = _standards().with_tables(tables, _open_fit)
        return validated(kind, kind.upgraded(tables, saved_format) if saved_format else tables)
    except InputError as error:
        raise InputError(f"{place}{error}") from None


def read_spec(source: PathLike, changes: Mapping[str, Any] | None = None) -> ModelSpec:
    """A built-in model or a model file, with `changes` merged into it."""
    tables, place = read_tables(source)
    if "standard" in tables:
        tables["standard"] = _standards().beside(
            Path(source).expanduser().parent, tables["standard"]
        )
    return build_spec(changed(with_earlier_defaults(tables, place), changes or {}), place)


def changed(tables: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A model's keys, with `changes` laid over them."""
    keys = merge(tables, changes)
    return _standards().with_stated_prior(keys, changes) if keys.get("standard") else keys


def read_data(spec: ModelSpec, data: Sequence[Any], **options: Any) -> Any:
    """A family's checked data, from sources given one by one or as a list."""
    return family_of(spec).read(spec, sources_of(data), **given_only(**options))


def sources_of(data: Sequence[Any]) -> list[Any]:
    """The sources of some data, which were given one by one or as a list."""
    sources = [
        one for given in data for one in (given if isinstance(given, list | tuple) else [given])
    ]
    if not sources:
        raise InputError("No data were given. Pass a DataFrame or a path.")
    return sources


def standards_of(spec: ModelSpec) -> Standards:
    """What a model's family does with rate tables."""
    if not isinstance(spec, Spec):
        raise InputError(
            "Hidden care's rates go by cohort and by time in care, so it has no standard, rate table "
            "or experience study. Use its projection's rates."
        )
    return _module(spec, "standard.front")


def matched(spec: ModelSpec, data: Sequence[Any]) -> ModelSpec:
    """The model, with whatever it leaves to these data's headers filled in."""
    return standards_of(spec).matched(spec, sources_of(data)) if isinstance(spec, Spec) else spec


def own_data(posterior: Posterior, data: Sequence[Any], name: str = "the fit") -> Any:
    """A fit's data read again, or None if none are given."""
    if not data:
        return None
    posterior.needs_one_data_set(_TO_HOLD_AGAINST)
    return _as_fitted(posterior, read_data(posterior.spec, data), name)


def _as_fitted(posterior: Posterior, read: Any, name: str = "the fit") -> Any:
    """Checked data, which must be those that were fitted."""
    if read.digest != posterior.record.data_hash:
        raise InputError(
            f"These are not the data that {name} was made from. Give all of those, unchanged."
        )
    if posterior.record.marks and (other := posterior.record.differing(read.marks)):
        raise InputError(
            f"These data have the outcomes that {name} was made from, but other values of "
            f"{listing(other)}. Give its own data, unchanged."
        )
    return read


def any_data(posterior: Posterior, data: Sequence[Any]) -> tuple[Posterior, Any]:
    """The posterior, ready to be judged on data that may not be its own; and those data, checked."""
    if not data:
        return posterior, None
    if (read := read_data(posterior.spec, data, to_fit=False)).digest != posterior.record.data_hash:
        return posterior.facing(read), read
    posterior.needs_one_data_set(_TO_HOLD_AGAINST)
    return posterior, _as_fitted(posterior, read)


def replicates_of(posterior: Posterior, data: Sequence[Any] = ()) -> "Replicates":
    """Replicas of a fit's data, from the totals that it keeps or from the `data` if given."""
    posterior.needs_data("predictive checks")
    return family_of(posterior.spec).replicates(posterior, own_data(posterior, data))


def for_arviz(posterior: Posterior, data: Sequence[Any]) -> xr.DataTree:
    """A fit's draws, with its prior, its predictions and its pointwise log-likelihood."""
    posterior.needs_data("predictions or likelihood for ArviZ")
    family, read = family_of(posterior.spec), own_data(posterior, data)
    groups = {"posterior": posterior.reported}
    for name in {"sample_stats", "extra"} & set(posterior.idata.children):
        groups[name] = posterior.idata[name].to_dataset()
    if posterior.record.facts.imputations == 1:
        groups["log_likelihood"] = family.log_likelihood(posterior, read).to_dataset(name="records")
    groups["prior"] = family.draw_prior(posterior, _PRIOR_DRAWS, np.random.default_rng(0))
    replicates = family.replicates(posterior, read)
    tree = xr.DataTree.from_dict(groups | replicates.as_groups())
    tree.attrs["notes"] = " ".join(replicates.notes)
    return tree


def load_posterior(path: PathLike) -> Posterior:
    """A saved fit of any family and any released format."""

    def opened(tables: dict[str, Any], saved_format: int, idata: xr.DataTree) -> Posterior:
        spec = build_spec(tables, f"{path}: ", saved_format)
        return family_of(spec).posterior_type(spec, idata)

    return storage.load(path, opened)


def _open_fit(source: PathLike, variant: str | None) -> Posterior:
    """A built-in model's published estimates, or a saved fit."""
    if source not in built_in_names():
        return load_posterior(source)
    spec = build_spec({"extends": source})
    if isinstance(spec, Spec):
        spec = build_spec({"extends": source, "variant": variant})
    return family_of(spec).published(spec)


def _standards() -> Any:
    return import_module("bayes_mlfi.multistate.standard.sources")


def _module(spec: ModelSpec, name: str) -> Any:
    return import_module(f"{type(spec).__module__.rpartition('.')[0]}.{name}")
