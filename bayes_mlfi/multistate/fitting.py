"""From a multi-state model and its data to a checked posterior."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.checks.latent import check_features
from bayes_mlfi.multistate.checks.memory.check import check_memory
from bayes_mlfi.multistate.checks.suitability import STUB, check_fit
from bayes_mlfi.multistate.checks.totals import totals_of
from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.likelihoods.choice import observation_model
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.log_rates import DIMENSIONS, labelled
from bayes_mlfi.multistate.predictor.parameters import EFFECTS, TREND, Predictor
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.multistate.survey.people import from_people
from bayes_mlfi.multistate.symmetries import aligned
from bayes_mlfi.posterior.convergence import check_convergence
from bayes_mlfi.posterior.draws import flattened, one_chain, totals_as_groups
from bayes_mlfi.posterior.external import ExternalDraws
from bayes_mlfi.posterior.record import Record
from bayes_mlfi.posterior.verdict import Finding, Verdict
from bayes_mlfi.progress import stage
from bayes_mlfi.sampling.route import Route
from bayes_mlfi.sampling.settings import Sampling


def fit(spec: Spec, dataset: Dataset, sampling: Sampling) -> MultiStatePosterior:
    """Sample, return to the papers' scale, and check the result."""
    if not observation_model(dataset).is_costly(spec, dataset):
        sampling.refuse_shortcut()
    with threadpool_limits(1):  # the kernels have the cores, and sums must not depend on them
        predictor = Predictor.of(spec, dataset)
        values, stats, route = _sample(predictor, dataset, sampling)
        findings = (Finding("shortcut", "ok", route.sentence),) if route.sentence else ()
        record = Record(verdict=Verdict(findings), sampling=sampling, route=route)
        return _checked(predictor, dataset, values, {"sample_stats": stats}, record)


def refit(predictor: Predictor, dataset: Dataset, sampling: Sampling) -> MultiStatePosterior:
    """Sample under scales and priors that need not come from these data. Only mixing is checked."""
    with threadpool_limits(1):
        values, stats, _ = _sample(predictor, dataset, sampling)
    mixing = check_convergence(labelled(predictor.design, values), stats)
    return MultiStatePosterior.of(predictor, values, Record(verdict=Verdict(tuple(mixing))))


def from_idata(spec: Spec, dataset: Dataset, idata: Any) -> MultiStatePosterior:
    """Check PyMC's draws as if they were ours."""
    predictor = Predictor.of(spec, dataset)
    example = one_chain(predictor.draw_prior(1, np.random.default_rng(0)))
    seen = {"fingerprint": predictor.fingerprint(dataset)}
    if (cells := observation_model(dataset).cells(spec, dataset)) is not None:
        seen |= dict(cells[["events", "exposure"]])
    external = ExternalDraws.of(
        idata, labelled(predictor.design, example), _inner_names(predictor), DIMENSIONS, seen
    )
    inner = predictor.inner(flattened(external.values))
    if not np.allclose(predictor.coefficients(predictor.parameters(inner)), inner):
        raise InputError(
            "The draws do not share what [shared] does. Sample this model's to_pymc()."
        )
    values = aligned(external.values)
    return _checked(predictor, dataset, values, external.groups, Record(remarks=external.remarks))


def _inner_names(predictor: Predictor) -> list[str]:
    """The variables of `to_pymc` that a fit does not report. Any other is the user's own."""
    shared = predictor.free & ~predictor.alone
    present = {
        "centred_intercept": True,
        "scaled_effect": predictor.design.used.any(),
        "free_trend": shared[:, TREND].any(),
        "free_scaled_effect": shared[:, EFFECTS].any(),
        "latent": predictor.latent.size > 0,
    }
    names = [name for name in present if present[name]]
    return names + (predictor.factor.inner_names if predictor.factor else [])


def _sample(
    predictor: Predictor, dataset: Dataset, sampling: Sampling
) -> tuple[dict[str, np.ndarray], xr.Dataset, Route]:
    """The reported terms as (chain, draw, ...), the sampler's statistics, and its route."""
    from bayes_mlfi.multistate.sampler import counts, model

    if observation_model(dataset).is_costly(predictor.spec, dataset):
        from bayes_mlfi.multistate.sampler import panel

        run, route = panel.fit_histories(predictor, dataset, sampling)
    else:
        run, route = model.run_nuts(*counts.prepare(predictor, dataset.cells), sampling), Route()
    return run.reported(predictor), run.stats, route


@stage("Checking the fit")
def _checked(
    predictor: Predictor,
    dataset: Dataset,
    values: Mapping[str, np.ndarray],
    groups: dict[str, xr.Dataset],
    record: Record,
) -> MultiStatePosterior:
    """The posterior, with the data and the checks added to the sampler's `groups` and `record`."""
    draws = flattened(values)
    totals = totals_of(dataset, predictor, draws)
    findings = (
        *check_convergence(labelled(predictor.design, values), groups["sample_stats"]),
        *record.verdict.findings,
        *check_features(predictor, values),
        *check_fit(dataset, totals, predictor, draws),
        *check_memory(dataset, predictor, draws),
    )
    people = from_people(predictor, dataset, values, record.sampling.seed if record.sampling else 0)
    findings = people.revised(findings)
    groups = groups | totals_as_groups(totals) | people.groups
    groups |= observation_model(dataset).groups(predictor, dataset, draws)
    stub = [finding.message for finding in findings if finding.check == STUB]
    record = replace(
        record,
        verdict=Verdict(findings),
        facts=replace(dataset.facts, adjusted=people.adjusted),
        remarks=(*stub, *record.remarks),
        likelihood=dataset.likelihood,
        data=dataset.summary,
        data_hash=dataset.digest,
    )
    return MultiStatePosterior.of(predictor, people.values, record, groups)
