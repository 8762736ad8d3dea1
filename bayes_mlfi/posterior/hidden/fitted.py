"""From a hidden-care model and its deaths to a checked posterior."""

import numpy as np
from scipy.special import softmax

from bayes_mlfi.data.deaths import Deaths
from bayes_mlfi.inference.hidden.modes import STARTS, Mode
from bayes_mlfi.inference.hidden.problem import Problem
from bayes_mlfi.inference.hidden.rates import cell_rates, labelled
from bayes_mlfi.inference.hidden.sampling import sample
from bayes_mlfi.inference.settings import Sampling
from bayes_mlfi.posterior.convergence import check_convergence
from bayes_mlfi.posterior.draws import Posterior, as_group
from bayes_mlfi.posterior.hidden.adequacy import DEATHS_ALONE, check_adequacy
from bayes_mlfi.posterior.totals import as_groups
from bayes_mlfi.posterior.verdict import Finding, Verdict
from bayes_mlfi.spec.hidden import HiddenCareSpec

_ENOUGH_DRAWS = 400


def fit(spec: HiddenCareSpec, data: Deaths, sampling: Sampling) -> Posterior:
    """Find the modes, straighten the posterior around the heaviest, sample, and check."""
    problem = Problem.of(spec, data)
    points, stats, modes = sample(problem, sampling)
    values = {name: np.exp(points[..., i]) for i, name in enumerate(spec.terms)}
    if problem.at_sigma:
        values["factor"] = np.exp(points[..., problem.terms :])
    draws = labelled(spec, values)

    flat = {name: array.reshape(-1, *array.shape[2:]) for name, array in values.items()}
    some = {name: array[:: max(len(array) // _ENOUGH_DRAWS, 1)] for name, array in flat.items()}
    cells, survey = data.cells.rename(columns={"deaths": "events"}), data.survey.copy()
    cells["expected"] = cells["exposure"] * cell_rates(spec, some, cells)[0].mean(axis=0)
    groups = {"posterior": draws, "sample_stats": stats, **as_groups(cells)}
    if len(survey):
        survey["expected"] = survey["people"] * cell_rates(spec, some, survey)[1].mean(axis=0)
        groups["survey"] = as_group(survey, "surveyed")
    findings = [
        *check_convergence(draws, stats),
        _check_modes(modes, points.reshape(-1, points.shape[-1])),
        *check_adequacy(spec, flat, cells, survey),
    ]
    record = {
        "account": data.account.to_record(),
        "likelihood": "deaths",
        "sampling": sampling.to_record(),
        "caveats": [*data.caveats, *([] if len(survey) else [DEATHS_ALONE])],
    }
    verdict = Verdict(tuple(findings))
    return Posterior.build(
        spec, groups, verdict=verdict, record=record, seed=sampling.seed, data_hash=data.digest
    )


def _check_modes(modes: list[Mode], points: np.ndarray) -> Finding:
    """Chains that start at one mode can agree with each other and still miss another."""
    shares = softmax([mode.log_mass for mode in modes])
    missed = 0.0
    for mode, share in zip(modes[1:], shares[1:], strict=True):
        near = np.abs(points - mode.point) < 4 * np.sqrt(np.diag(mode.covariance))
        missed += share * (near.all(axis=1).mean() < share / 4)
    found = f"A search from {STARTS} starts and from short chains found {len(modes)}"
    if missed < 0.02:
        others = "" if len(modes) == 1 else "; any that the chains did not visit hold under 2%"
        return Finding("modes", "ok", f"{found}{others}.")
    return Finding(
        "modes",
        "warning",
        f"{found}, and the chains did not visit about {missed:.0%} of the posterior, where other "
        "hidden rates explain the same deaths. The intervals for care are too narrow. Give a survey "
        "of prevalence, or tighter priors, to choose between them.",
    )
