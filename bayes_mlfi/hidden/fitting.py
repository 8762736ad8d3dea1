"""From a hidden-care model and its deaths to a checked posterior."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import softmax

from bayes_mlfi.errors import InputError
from bayes_mlfi.hidden.data.deaths import Deaths
from bayes_mlfi.hidden.model.rates import as_groups, cell_rates, draw_prior, labelled, survey_shares
from bayes_mlfi.hidden.posterior import HiddenCarePosterior
from bayes_mlfi.hidden.results.checks import DEATHS_ALONE, check_fit, check_shocks
from bayes_mlfi.hidden.sampler.density import OPTIONAL_TERMS
from bayes_mlfi.hidden.sampler.modes import STARTS, Mode
from bayes_mlfi.hidden.spec import HiddenCareSpec
from bayes_mlfi.posterior.convergence import check_convergence
from bayes_mlfi.posterior.draws import as_group, flattened, one_chain, thinned, totals_as_groups
from bayes_mlfi.posterior.external import ExternalDraws
from bayes_mlfi.posterior.record import Record
from bayes_mlfi.posterior.unchecked import checked_or_kept
from bayes_mlfi.posterior.verdict import Finding, Verdict
from bayes_mlfi.sampling.route import Route
from bayes_mlfi.sampling.settings import Sampling


def fit(spec: HiddenCareSpec, data: Deaths, sampling: Sampling) -> HiddenCarePosterior:
    """Find the modes, reparameterise around the one with most mass, sample, and check."""
    sampling.refuse_shortcut()
    from bayes_mlfi.hidden.sampler.run import prepared, sample  # pricing does not wait for it

    spec = data.settled(spec)
    problem = prepared(spec, data)
    points, stats, modes = sample(spec, problem, sampling)
    values = {}
    if problem.residuals:
        values["residual"] = np.array([[*map(problem.innovations, chain)] for chain in points])
        points = points[..., : -problem.residuals]
    values |= {name: np.exp(points[..., i]) for i, name in enumerate(spec.terms_for(data.surveyed))}
    if problem.at_sigma:
        values["factor"] = np.exp(points[..., problem.terms :])
    verdict = Verdict((_check_modes(modes, points.reshape(-1, points.shape[-1])),))
    record = Record(verdict=verdict, sampling=sampling, route=Route())
    with_record = partial(_checked, spec, data, values, {"sample_stats": stats})
    return checked_or_kept(record, lambda: with_record(record), with_record)


def from_idata(spec: HiddenCareSpec, data: Deaths, idata: Any) -> HiddenCarePosterior:
    """A posterior from PyMC's draws, with the same checks as `fit` makes."""
    spec, rng = data.settled(spec), np.random.default_rng(0)
    example = labelled(spec, one_chain(draw_prior(spec, 1, rng, data.surveyed)))
    seen = {"events": data.cells["deaths"], "exposure": data.cells["exposure"]}
    seen["cases"] = data.survey["cases"]
    external = ExternalDraws.of(idata, example, (), ("factor", "residual", *OPTIONAL_TERMS), seen)
    if data.surveyed and "cases" not in idata.children.get("observed_data", ("cases",)):
        raise InputError("The draws were sampled without this survey. Leave it out.")
    return _checked(spec, data, external.values, external.groups, Record(remarks=external.remarks))


def _checked(
    spec: HiddenCareSpec,
    data: Deaths,
    values: Mapping[str, np.ndarray],
    groups: dict[str, xr.Dataset],
    record: Record,
) -> HiddenCarePosterior:
    """The posterior: the sampler's `groups` and `record`, with the data and the checks added."""
    flat, groups = flattened(values), as_groups(spec, values) | groups
    some = thinned(flat)
    cells, survey = data.cells.rename(columns={"deaths": "events"}), data.survey.copy()
    cells["expected"] = cells["exposure"] * cell_rates(spec, some, cells)[0].mean(axis=0)
    groups |= totals_as_groups(cells)
    if data.surveyed:
        share = survey_shares(spec, some, survey, cells)
        survey["expected"] = survey["people"] * share.mean(axis=0)
        groups["survey"] = as_group(survey, "surveyed")
    draws = labelled(spec, values)
    if spec.has_residual:  # the convergence check needs a term's labels as text
        draws["innovation"] = draws["innovation"].astype(str)
    findings = (
        *check_convergence(draws, groups["sample_stats"], groups.get("extra")),
        *record.verdict.findings,
        *(() if record.facts.unchecked else check_fit(spec, flat, cells, survey)),
        *(() if record.facts.unchecked else [check_shocks(spec, flat, data)]),
    )
    record = replace(
        record,
        verdict=Verdict(findings),
        facts=replace(data.facts, unchecked=record.facts.unchecked),
        remarks=(*data.remarks, *(() if data.surveyed else (DEATHS_ALONE,)), *record.remarks),
        likelihood="deaths",
        data=data.summary,
        data_hash=data.digest,
        learned={"found_shocks": list(data.found)} if data.found else {},
    )
    return HiddenCarePosterior.build(spec, groups, record)


def _check_modes(modes: list[Mode], points: np.ndarray) -> Finding:
    """Check that the chains visited every mode that matters. They can agree and still miss one."""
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
