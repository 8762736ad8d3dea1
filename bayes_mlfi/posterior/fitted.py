"""From a multi-state model and its data to a checked posterior."""

import numpy as np

from bayes_mlfi.data.dataset import Dataset
from bayes_mlfi.inference.design import Design
from bayes_mlfi.inference.panel.pairs import expected_pairs
from bayes_mlfi.inference.rates import labelled
from bayes_mlfi.inference.sampling import reported, sample
from bayes_mlfi.inference.settings import Sampling
from bayes_mlfi.posterior.adequacy import STUB, check_adequacy
from bayes_mlfi.posterior.convergence import check_convergence
from bayes_mlfi.posterior.draws import Posterior, as_group
from bayes_mlfi.posterior.totals import as_groups, totals_of
from bayes_mlfi.posterior.verdict import Finding, Verdict


def fit(design: Design, dataset: Dataset, sampling: Sampling) -> Posterior:
    """Sample, return to the papers' scale, and check the result."""
    run, shortcut = sample(design, dataset, sampling)
    values = reported(design, run)
    draws = labelled(design.basis, values)
    flat = {
        name: array.reshape(-1, array.shape[-1]) for name, array in values.items() if array.size
    }
    totals = totals_of(dataset, design.basis, flat)
    typical = (run.terms["levels"] @ design.shares).reshape(len(flat["intercept"]), -1)
    findings = [
        *check_convergence(draws, run.stats),
        *([Finding("shortcut", "ok", shortcut)] if shortcut else []),
        *check_adequacy(dataset, totals, design.basis, flat, typical),
    ]

    groups = {"posterior": draws, "sample_stats": run.stats, **as_groups(totals)}
    if dataset.likelihood == "panel":
        groups["pairs"] = as_group(expected_pairs(design, dataset, run), "pair")
    periods = np.flatnonzero(design.shares) + 1
    record = {
        "account": dataset.account.to_record(),
        "basis": design.basis.to_record(),
        "design": design.to_record(),
        "likelihood": dataset.likelihood,
        "periods": [int(periods[0]), int(periods[-1])],
        "sampling": sampling.to_record(),
        "caveats": dataset.caveats + [f.message for f in findings if f.check == STUB],
    }
    return Posterior.build(
        design.spec,
        groups,
        verdict=Verdict(tuple(findings)),
        record=record,
        seed=sampling.seed,
        data_hash=dataset.digest,
    )
