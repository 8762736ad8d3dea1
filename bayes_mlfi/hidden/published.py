"""Gouriéroux and Lu's estimates, as a posterior of one draw."""

import numpy as np

from bayes_mlfi.errors import InputError
from bayes_mlfi.hidden.model.rates import labelled
from bayes_mlfi.hidden.posterior import HiddenCarePosterior
from bayes_mlfi.hidden.results.checks import DEATHS_ALONE
from bayes_mlfi.hidden.spec import HiddenCareSpec
from bayes_mlfi.posterior.record import Record
from bayes_mlfi.spec.files import published_tables


def published(spec: HiddenCareSpec) -> HiddenCarePosterior:
    """The estimates of a built-in model's variant."""
    if spec.has_residual:
        raise InputError(
            f"{spec.name} is no paper's model, so it has no published estimates. Fit it to a "
            "population's deaths, or use gourieroux-lu."
        )
    paper = published_tables(spec.name)
    table = paper[spec.variant]
    names = [name for name in spec.terms if name in table["estimates"]]
    estimates = {name: np.array(table["estimates"][name]) for name in names}
    errors = {name: np.array(table.get("standard_errors", {}).get(name, np.nan)) for name in names}
    if spec.variant == "frailty":
        estimates["factor"] = np.exp(-estimates["m"] * np.arange(1, len(spec.population.years)))
    groups = {
        group: labelled(spec, {name: value[None, None] for name, value in values.items()})
        for group, values in (("posterior", estimates), ("standard_errors", errors))
    }
    source, caveats = f"{paper['source']}, {table['table']}", (*table["caveats"], DEATHS_ALONE)
    return HiddenCarePosterior.build(spec, groups, Record(published=source, remarks=caveats))
