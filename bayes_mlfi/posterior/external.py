"""Draws that a user made with PyMC, from the model of `Model.to_pymc`."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayes_mlfi.errors import InputError, listing, naming, warn

SAMPLED_ELSEWHERE = (
    "These draws were sampled outside bayes-mlfi. Checks of the priors use the model's own, and "
    "know nothing of any that were changed or added."
)


@dataclass(frozen=True)
class ExternalDraws:
    """What a fit takes from PyMC's draws. `values` are the reported terms, each (chain, draw, ...)."""

    values: dict[str, np.ndarray]
    stats: xr.Dataset
    extra: xr.Dataset  # the user's own variables

    @classmethod
    def of(
        cls,
        idata: Any,
        wanted: xr.Dataset,
        inner: Collection[str],
        others: Collection[str],
        seen: Mapping[str, Any],
    ) -> "ExternalDraws":
        """Check the draws against an example of what is `wanted`, and against the data `seen`.

        `inner` names the model's other variables, which are neither needed nor the user's;
        and `others` the terms that any variant of it reports.
        """
        if not isinstance(idata, xr.DataTree) or "posterior" not in idata.children:
            raise InputError("from_idata takes what pm.sample gives, with its posterior group.")
        draws = idata["posterior"].to_dataset().drop_attrs()
        if missing := [repr(name) for name in wanted.data_vars if name not in draws]:
            raise InputError(
                f"The draws lack {naming('the variable', 'the variables', missing)}, which this model "
                "needs. Sample this model's own to_pymc(), and keep them in var_names."
            )
        groups = {name: group.to_dataset().drop_attrs() for name, group in idata.children.items()}
        if richer := [repr(name) for name in others if name in draws and name not in wanted]:
            raise InputError(
                f"The draws have {listing(richer)}, which this variant lacks, and would project "
                "without. Use the model whose to_pymc() was sampled, or rename a variable of your own."
            )
        _check_data(groups, seen)
        return cls(
            {str(name): _like(draws[name], example) for name, example in wanted.items()},
            groups.get("sample_stats", xr.Dataset()),
            draws[[name for name in draws.data_vars if name not in (*wanted.data_vars, *inner)]],
        )

    @property
    def groups(self) -> dict[str, xr.Dataset]:
        """The groups to keep in the fit."""
        return {"sample_stats": self.stats} | ({"extra": self.extra} if self.extra else {})

    @property
    def remarks(self) -> tuple[str, ...]:
        """What every result from these draws must say."""
        added = (
            f"Added in PyMC: {listing(self.extra.data_vars)}. That shaped the estimates, but is not "
            "carried into projections, prices or checks of fit, which use the model's own terms."
        )
        return (SAMPLED_ELSEWHERE, added) if self.extra else (SAMPLED_ELSEWHERE,)


def numeric(extra: xr.Dataset) -> xr.Dataset:
    """Those of a user's variables that are draws of numbers, with chain and draw as first axes."""
    names = [
        name
        for name, values in extra.data_vars.items()
        if values.dtype.kind in "biuf" and values.size and {"chain", "draw"} <= set(values.dims)
    ]
    return extra[names].transpose("chain", "draw", ..., missing_dims="ignore")


def _check_data(groups: Mapping[str, xr.Dataset], seen: Mapping[str, Any]) -> None:
    kept = (groups.get(name, xr.Dataset()) for name in ("observed_data", "constant_data"))
    pairs = [(one[name], seen[name]) for one in kept for name in seen if name in one]
    if any(a.shape != b.shape or not np.allclose(a, b, rtol=1e-10, atol=1e-10) for a, b in pairs):
        raise InputError(
            "These are not the data that were sampled, or this model reads them otherwise. Use the "
            "model and the data that to_pymc() was called with."
        )
    if not pairs:
        warn(
            "The draws do not record their data, so nothing confirms that these are the data "
            "that were sampled. Keep pm.sample's observed_data and constant_data groups."
        )


def _like(values: xr.DataArray, example: xr.DataArray) -> np.ndarray:
    labels = {dim: example[dim].to_numpy().tolist() for dim in example.dims[2:]}
    if values.dims != example.dims or any(
        sorted(values[dim].to_numpy().tolist()) != sorted(wanted) for dim, wanted in labels.items()
    ):
        shape = (
            "; ".join(f"{dim} {listing(wanted)}" for dim, wanted in labels.items()) or "one number"
        )
        raise InputError(
            f"The draws of {example.name!r} do not match this model and these data, which need "
            f"{shape}. Give the model and the data that to_pymc() was called with."
        )
    if not np.isfinite(array := values.sel(labels).to_numpy()).all():
        raise InputError(f"Some draws of {example.name!r} are not finite numbers. Sample again.")
    return array
