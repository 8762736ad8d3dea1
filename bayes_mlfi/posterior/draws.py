"""A posterior: draws, the model that they are of, and a record of how they were made."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_mlfi.data.account import Account
from bayes_mlfi.data.basis import Basis
from bayes_mlfi.posterior.verdict import Finding, Verdict
from bayes_mlfi.spec.files import AnySpec, to_tables
from bayes_mlfi.spec.mlfi import Spec

FORMAT = 1
_PACKAGES = ("bayes-mlfi", "pymc", "pytensor", "nutpie", "numba", "numpy", "pandas", "formulaic")


@dataclass(frozen=True, eq=False)
class Posterior:
    """Everything is in `idata`, so that saving it loses nothing. See docs/saved-fits.md."""

    spec: AnySpec
    idata: xr.DataTree

    @classmethod
    def build(
        cls,
        spec: AnySpec,
        groups: Mapping[str, xr.Dataset],
        *,
        verdict: Verdict,
        record: Mapping[str, Any],
        seed: int | None = None,
        data_hash: str | None = None,
    ) -> "Posterior":
        """Put ArviZ `groups` together with the plain-data `record` of what else was learned."""
        idata = xr.DataTree.from_dict(dict(groups))
        attributes = {
            "model": to_tables(spec),
            "seed": seed,
            "versions": {name: version(name) for name in _PACKAGES},
            "data_hash": data_hash,
            "verdict": [vars(finding) for finding in verdict.findings],
            "record": record,
        }
        idata.attrs = {"bayes_mlfi_format": FORMAT}
        idata.attrs |= {name: json.dumps(value) for name, value in attributes.items()}
        return cls(spec, idata)

    def attribute(self, name: str) -> Any:
        """``seed``, ``versions``, ``data_hash`` and the other JSON attributes."""
        return json.loads(self.idata.attrs[name])

    @cached_property
    def record(self) -> dict[str, Any]:
        """The data's account, the formulas' basis, the sampler's settings and the like."""
        return self.attribute("record")

    @cached_property
    def verdict(self) -> Verdict:
        """What the checks found when the fit was made."""
        return Verdict(tuple(Finding(**finding) for finding in self.attribute("verdict")))

    @cached_property
    def basis(self) -> Basis:
        """The columns of a multi-state model's formulas."""
        assert isinstance(self.spec, Spec)
        return Basis(self.spec, **self.record["basis"])

    @property
    def account(self) -> Account | None:
        """What was read. Published estimates have no data."""
        return Account.from_record(self.record["account"]) if "account" in self.record else None

    @property
    def is_published(self) -> bool:
        """Whether these are a paper's point estimates, held as a single draw."""
        return "published" in self.record

    @property
    def size(self) -> int:
        """The number of draws, over all chains."""
        sizes = self.idata["posterior"].sizes
        return sizes["chain"] * sizes["draw"]

    @property
    def caveats(self) -> tuple[str, ...]:
        """What every result from this posterior must say."""
        return (*self.verdict.caveats, *self.record.get("caveats", ()))

    def arrays(self, draws: int | None = None) -> dict[str, np.ndarray]:
        """Each variable as (draw, ...): all the draws, or so many evenly spread or repeated."""
        draws = draws or self.size
        picked = np.arange(draws) * self.size // draws
        return {
            str(name): values.to_numpy().reshape(self.size, *values.shape[2:])[picked]
            for name, values in self.idata["posterior"].data_vars.items()
        }

    def table(self, group: str) -> pd.DataFrame:
        """A table that was stored with `as_group`."""
        columns = {}
        for values in self.idata[group].data_vars.values():
            column = values.to_numpy()
            if "levels" in values.attrs:
                column = pd.Categorical.from_codes(column, json.loads(values.attrs["levels"]))
            columns[values.attrs["column"]] = column
        return pd.DataFrame(columns)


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
