"""From a multi-state model and its data to a checked posterior."""

import numpy as np

from bayes_mlfi.data.dataset import Dataset
from bayes_mlfi.inference import counted, fast
from bayes_mlfi.inference.coordinates import align_signs
from bayes_mlfi.inference.design import Design
from bayes_mlfi.inference.panel.fitting import fit_panel
from bayes_mlfi.inference.panel.pairs import expected_pairs
from bayes_mlfi.inference.settings import Sampling
from bayes_mlfi.posterior.adequacy import STUB, check_adequacy
from bayes_mlfi.posterior.convergence import check_convergence
from bayes_mlfi.posterior.draws import Posterior, as_group
from bayes_mlfi.posterior.rates import labelled
from bayes_mlfi.posterior.totals import as_groups, totals_of
from bayes_mlfi.posterior.verdict import Finding, Verdict


def fit(design: Design, dataset: Dataset, sampling: Sampling) -> Posterior:
    """Sample, return to the papers' scale, and check the result."""
    run, findings = sample(design, dataset, sampling)
    values = reported(design, run)
    draws = labelled(design.basis, values)
    flat = {
        name: array.reshape(-1, array.shape[-1]) for name, array in values.items() if array.size
    }
    totals = totals_of(dataset, design.basis, flat)
    typical = (run.terms["levels"] @ design.shares).reshape(len(flat["intercept"]), -1)
    findings = [
        *check_convergence(draws, run.stats),
        *findings,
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


def sample(design: Design, dataset: Dataset, sampling: Sampling) -> tuple[fast.Run, list[Finding]]:
    """Draws on the inner scale, and anything that the method itself has to report."""
    if dataset.likelihood == "panel":
        return fit_panel(design, dataset, sampling)
    return fast.run(*counted.prepare(design, dataset.cells), sampling), []


def reported(design: Design, run: fast.Run) -> dict[str, np.ndarray]:
    """The reported terms, each as (chain, draw, ...)."""
    values = design.natural(run.terms["coefficients"])
    if "factor" in run.terms:
        values["loading"], values["factor"] = align_signs(run.terms["loading"], run.terms["factor"])
    if "log_dispersion" in run.terms:
        values["dispersion"] = np.exp(run.terms["log_dispersion"])
    return values
