"""A paper's estimates of a multi-state model, as a posterior of one draw."""

import numpy as np
import pandas as pd

from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.design_matrix import DesignMatrix
from bayes_mlfi.multistate.predictor.log_rates import labelled
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.posterior.record import Record
from bayes_mlfi.spec.files import published_tables


def published(spec: Spec) -> MultiStatePosterior:
    """The estimates of a built-in model's variant."""
    paper = published_tables(spec.name)
    design = DesignMatrix.learn(spec, pd.DataFrame({"age": paper["ages"], "female": [0, 1]}))

    def gather(rows: dict[str, list[float]], factor: np.ndarray) -> dict[str, np.ndarray]:
        values = {name: np.array(rows[name]) for name in rows if name not in design.columns}
        values["effect"] = np.column_stack([rows[name] for name in design.columns])[design.used]
        if spec.has_factor:
            values["factor"] = factor
        return {name: value[None, None] for name, value in values.items()}

    periods = paper["periods"]
    printed = paper[spec.variant]
    estimates = gather(printed["estimates"], np.array(paper.get("factor", np.zeros(periods))))
    estimates["intercept"] = estimates["intercept"] - np.log(paper.get("years_per_rate", 1))
    errors = gather(
        printed["standard_errors"], np.sqrt(paper.get("factor_variance", np.full(periods, np.nan)))
    )
    if spec.has_factor:
        caveat = "Published estimates: intervals carry the future factor's uncertainty only."
        if "factor" not in paper:
            caveat += " The paper prints no factor for this model, so its walk starts from zero."
    else:
        caveat = "Published estimates: they have no covariance matrix, so results show no spread."
    record = Record(published=paper["source"], remarks=(caveat,))
    groups = {"standard_errors": labelled(design, errors)}
    return MultiStatePosterior.of(design, estimates, record, groups, (1, periods))
