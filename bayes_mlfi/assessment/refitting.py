"""Fitting a multi-state model again, with no more checks than convergence."""

from collections.abc import Iterable, Mapping

import numpy as np

from bayes_mlfi.data.dataset import Dataset
from bayes_mlfi.inference.design import Design
from bayes_mlfi.inference.rates import labelled
from bayes_mlfi.inference.settings import Sampling
from bayes_mlfi.posterior.convergence import check_convergence
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.posterior.verdict import Finding, Verdict


def refit(design: Design, dataset: Dataset, sampling: Sampling) -> Posterior:
    """Sample under the scales and priors of `design`, which need not come from these data."""
    from bayes_mlfi.inference.sampling import reported, sample

    run, _ = sample(design, dataset, sampling)
    values = reported(design, run)
    mixing = check_convergence(labelled(design.basis, values), run.stats)
    return as_posterior(design, values, mixing)


def as_posterior(
    design: Design, values: Mapping[str, np.ndarray], findings: Iterable[Finding] = ()
) -> Posterior:
    """Terms of (chain, draw, ...), with just enough of a record to be projected."""
    return Posterior.build(
        design.spec,
        {"posterior": labelled(design.basis, values)},
        verdict=Verdict(tuple(findings)),
        record={"basis": design.basis.to_record(), "periods": [1, len(design.shares)]},
    )
