"""A paper's estimates of a multi-state model, as a posterior of one draw."""

import numpy as np
import pandas as pd
import xarray as xr

from bayes_mlfi.data.basis import Basis
from bayes_mlfi.inference.rates import labelled
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.posterior.verdict import Verdict
from bayes_mlfi.spec.files import published_tables
from bayes_mlfi.spec.mlfi import Spec


def published(spec: Spec) -> Posterior:
    """The estimates of a built-in model's variant."""
    paper = published_tables(spec.name)
    basis = Basis.learn(spec, pd.DataFrame({"age": paper["ages"], "female": [0, 1]}))

    def gather(rows: dict[str, list[float]], factor: np.ndarray) -> xr.Dataset:
        values = {name: np.array(rows[name]) for name in rows if name not in basis.columns}
        values["effect"] = np.column_stack([rows[name] for name in basis.columns])[basis.used]
        if spec.variant == "frailty":
            values["factor"] = factor
        return labelled(basis, {name: value[None, None] for name, value in values.items()})

    periods = paper["periods"]
    printed = paper[spec.variant]
    estimates = gather(printed["estimates"], np.array(paper.get("factor", np.zeros(periods))))
    estimates["intercept"] = estimates["intercept"] - np.log(paper.get("years_per_rate", 1))
    errors = gather(
        printed["standard_errors"], np.sqrt(paper.get("factor_variance", np.full(periods, np.nan)))
    )
    if spec.variant == "frailty":
        caveat = "Published estimates: intervals carry the future factor's uncertainty only."
        if "factor" not in paper:
            caveat += " The paper prints no factor for this model, so its walk starts from zero."
    else:
        caveat = "Published estimates: they have no covariance matrix, so results show no spread."
    record = {
        "published": paper["source"],
        "basis": basis.to_record(),
        "periods": [1, periods],
        "caveats": [caveat],
    }
    groups = {"posterior": estimates, "standard_errors": errors}
    return Posterior.build(spec, groups, verdict=Verdict(()), record=record)
