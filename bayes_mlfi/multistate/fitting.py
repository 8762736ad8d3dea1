"""From a multi-state model and its data to a checked posterior."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.checks.answer import Tested, check_answer
from bayes_mlfi.multistate.checks.held import changes_in
from bayes_mlfi.multistate.checks.latent import check_features
from bayes_mlfi.multistate.checks.suitability import check_fit
from bayes_mlfi.multistate.checks.totals import totals_of
from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.likelihoods.choice import observation_model
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.design_matrix import continuous_covariates
from bayes_mlfi.multistate.predictor.log_rates import DIMENSIONS, labelled
from bayes_mlfi.multistate.predictor.parameters import Functions, Predictor
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.multistate.survey.people import from_people, sample_of
from bayes_mlfi.multistate.symmetries import aligned
from bayes_mlfi.posterior.convergence import check_convergence
from bayes_mlfi.posterior.draws import Draws, arrays_of, flattened, shaped_like, totals_as_groups
from bayes_mlfi.posterior.external import ExternalDraws, numeric
from bayes_mlfi.posterior.facts import Facts
from bayes_mlfi.posterior.record import Record
from bayes_mlfi.posterior.unchecked import checked_or_kept
from bayes_mlfi.posterior.verdict import Finding, Verdict
from bayes_mlfi.progress import stage
from bayes_mlfi.sampling.route import Route
from bayes_mlfi.sampling.settings import Sampling

_PRIOR_DRAWS = 1000


def fit(
    spec: Spec, dataset: Dataset, sampling: Sampling, priors: Functions | None = None
) -> MultiStatePosterior:
    """Sample, return to the papers' scale, and check the result."""
    if not observation_model(dataset).is_costly(spec, dataset):
        sampling.refuse_shortcut()
    with threadpool_limits(1):  # the kernels have the cores, and sums must not depend on them
        predictor = Predictor.of(spec, dataset, priors)
        draws, stats, route = _sample(predictor, dataset, sampling)
        findings = (Finding("shortcut", "ok", route.sentence),) if route.sentence else ()
        record = Record(verdict=Verdict(findings), sampling=sampling, route=route)
        return checked_or_kept(
            replace(record, facts=dataset.facts),
            lambda: _checked(predictor, dataset, draws, {"sample_stats": stats}, record),
            lambda marked: _unchecked(predictor, dataset, draws, stats, marked),
        )


def prior(
    spec: Spec, dataset: Dataset, draws: int, seed: int, priors: Functions | None = None
) -> MultiStatePosterior:
    """Draws from the prior, on the scales that these data give it."""
    from bayes_mlfi.multistate.prior import draw_prior

    predictor = Predictor.of(spec, dataset, priors)
    drawn = draw_prior(predictor, draws, np.random.default_rng(seed))
    values = arrays_of(drawn)
    # The totals say who is typical, for averages and simulations. What a prior expects is not kept.
    zeros = {name: np.zeros_like(one[0, :1]) for name, one in values.items()}
    totals = totals_of(dataset, predictor.of_survey, zeros).drop(columns="expected")
    record = Record(
        facts=Facts(prior=True, synthetic=dataset.facts.synthetic),
        likelihood=dataset.likelihood,
        data=dataset.summary,
        data_hash=dataset.digest,
    )
    groups = (
        totals_as_groups(totals) | sample_of(predictor, dataset) | _of_nation(predictor, dataset)
    )
    return MultiStatePosterior.of(
        predictor, values, record, groups, added=_added(drawn), changes=changes_in(spec, dataset)
    )


def refit(predictor: Predictor, dataset: Dataset, sampling: Sampling) -> MultiStatePosterior:
    """Sample under scales and priors that need not come from these data. Only mixing is checked."""
    with threadpool_limits(1):
        draws, stats, _ = _sample(predictor, dataset, sampling)
    mixing = check_convergence(draws, stats)
    return MultiStatePosterior.of(
        predictor, arrays_of(draws), Record(verdict=Verdict(tuple(mixing)))
    )


def from_idata(
    spec: Spec, dataset: Dataset, idata: Any, priors: Functions | None = None
) -> MultiStatePosterior:
    """Check PyMC's draws as if they were ours."""
    from bayes_mlfi.multistate.prior import draw_prior
    from bayes_mlfi.multistate.to_pymc import inner_names

    predictor = Predictor.of(spec, dataset, priors)
    example = draw_prior(predictor, 1, np.random.default_rng(0))
    seen = {"fingerprint": predictor.fingerprint(dataset)}
    if (cells := observation_model(dataset).cells(spec, dataset)) is not None:
        seen |= dict(cells[["events", "exposure"]])
    external = ExternalDraws.of(idata, example, inner_names(predictor, dataset), DIMENSIONS, seen)
    inner = predictor.inner(flattened(external.values))
    if not np.allclose(predictor.coefficients(predictor.parameters(inner)), inner):
        raise InputError(
            "The draws do not share what [shared] does. Sample this model's to_pymc()."
        )
    draws = shaped_like(example, aligned(external.values))
    return _checked(predictor, dataset, draws, external.groups, Record(remarks=external.remarks))


def _sample(
    predictor: Predictor, dataset: Dataset, sampling: Sampling
) -> tuple[xr.Dataset, xr.Dataset, Route]:
    """The draws of the reported terms, the sampler's statistics, and its route."""
    with stage("Loading PyMC"):
        from bayes_mlfi.multistate.nation import likelihood as national
        from bayes_mlfi.multistate.nation.mode import at_mode
        from bayes_mlfi.multistate.sampler import counts, panel
        from bayes_mlfi.multistate.sampler.model import Likelihood, Sampler

    is_costly = observation_model(dataset).is_costly(predictor.spec, dataset)
    coordinates = likelihood = beside = None
    if is_costly:
        coordinates, exact = panel.at_mode(predictor.of_survey, dataset)
    elif predictor.nation.has_survey:
        coordinates, likelihood = counts.prepare(predictor.of_survey, dataset.cells)
    if dataset.nation is not None:
        nation = national.NationLikelihood.of(predictor, dataset.nation)
        coordinates = at_mode(nation, coordinates)
        beside = Likelihood(national.log_likelihood, nation.data)
    assert coordinates is not None
    sampler = Sampler(coordinates, beside)
    if is_costly:
        run, route = panel.fit_histories(sampler, exact, dataset, sampling)
    else:
        likelihood = likelihood or beside
        assert likelihood is not None
        run, route = sampler.nuts(likelihood, sampling), Route()
    return sampler.reported(run), run.stats, route


def _of_functions(
    predictor: Predictor, values: Mapping[str, np.ndarray], seed: int
) -> dict[str, xr.Dataset]:
    """The groups ``prior`` and ``log_prior``, if a fit will lack the functions to make them later."""
    if not predictor.functions:
        return {}
    from bayes_mlfi.multistate.prior import draw_prior, log_prior

    density = log_prior(predictor, flattened(values))
    shape = values["intercept"].shape[:2]
    return {
        "prior": draw_prior(predictor, _PRIOR_DRAWS, np.random.default_rng([seed, 4])),
        "log_prior": xr.Dataset({"stated": (("chain", "draw"), density.reshape(shape))}),
    }


@stage("Checking the fit")
def _checked(
    predictor: Predictor,
    dataset: Dataset,
    sampled: xr.Dataset,
    groups: dict[str, xr.Dataset],
    record: Record,
) -> MultiStatePosterior:
    """The posterior, with the data and the checks added to the sampler's `groups` and `record`."""
    added, extra = _added(sampled), groups.get("extra", xr.Dataset())
    values = arrays_of(sampled.drop_vars(list(added.data_vars)))
    draws, surveyed = predictor.nation.as_surveyed(flattened(values)), predictor.of_survey
    totals = totals_of(dataset, surveyed, draws)
    findings = (
        *check_convergence(sampled, groups["sample_stats"], extra),
        *record.verdict.findings,
        *check_features(predictor, values),
        *check_fit(dataset, totals, surveyed, draws),
    )
    seed, numbers = record.sampling.seed if record.sampling else 0, numeric(extra)
    people = from_people(predictor, dataset, arrays_of(sampled) | arrays_of(numbers), seed)
    findings = people.revised(findings)
    groups = groups | totals_as_groups(totals) | people.groups
    if people.adjusted:
        groups["unadjusted"] = labelled(predictor.design, values).assign(added.data_vars)
        added = _with_values(added, people.values)
        if numbers:
            groups["extra"] = extra.assign(_with_values(numbers, people.values).data_vars)
    groups |= _of_functions(predictor, people.values, seed)
    groups |= observation_model(dataset).groups(surveyed, dataset, draws)
    groups |= _of_nation(predictor, dataset, flattened(values))
    record = replace(
        record,
        facts=replace(dataset.facts, adjusted=people.adjusted),
        likelihood=dataset.likelihood,
        data=dataset.summary,
        data_hash=dataset.digest,
        marks=dataset.marks,
    )
    changes, kept = (
        changes_in(predictor.spec, dataset),
        groups if dataset.nation else totals_as_groups(totals),
    )
    untested = MultiStatePosterior.of(predictor, values, record, kept, changes=changes)
    tested = _tested(untested, dataset, findings)
    record = replace(
        record, verdict=Verdict(tested.among(findings)), remarks=(*tested.remarks, *record.remarks)
    )
    groups |= tested.groups
    return MultiStatePosterior.of(
        predictor, people.values, record, groups, added=added, changes=changes
    )


def _unchecked(
    predictor: Predictor, dataset: Dataset, sampled: xr.Dataset, stats: xr.Dataset, record: Record
) -> MultiStatePosterior:
    """The draws with what a projection needs of the data, made by nothing that could fail."""
    added, cells, sums = _added(sampled), dataset.cells, ["events", "exposure"]
    private = continuous_covariates(predictor.spec, cells) if dataset.scheme.has_people else []
    keys = [name for name in cells if name not in (*sums, *private)]
    totals = cells.groupby(keys, observed=True, as_index=False)[sums].sum()
    record = replace(
        record,
        verdict=Verdict((*check_convergence(sampled, stats), *record.verdict.findings)),
        likelihood=dataset.likelihood,
        data=dataset.summary,
        data_hash=dataset.digest,
    )
    values = arrays_of(sampled.drop_vars(list(added.data_vars)))
    groups = {"sample_stats": stats} | totals_as_groups(totals) | _of_nation(predictor, dataset)
    return MultiStatePosterior.of(predictor, values, record, groups, added=added)


def _tested(posterior: MultiStatePosterior, dataset: Dataset, others: Sequence[Finding]) -> Tested:
    """The tests of the answer: against any survey under its own rates, and against any nation."""
    tested = Tested((), {})
    if posterior.has_survey:
        tested = check_answer(posterior.as_surveyed, dataset, others)
    if posterior.nation is None:
        return tested
    from bayes_mlfi.multistate.nation.checks import check_nation

    return replace(tested, findings=(*check_nation(posterior), *tested.findings))


def _of_nation(
    predictor: Predictor, dataset: Dataset, draws: Draws | None = None
) -> dict[str, xr.Dataset]:
    """The groups that hold a nation's data, if there are any."""
    if dataset.nation is None:
        return {}
    from bayes_mlfi.multistate.nation.results import as_groups

    return as_groups(predictor, dataset.nation, draws)


def _added(draws: xr.Dataset) -> xr.Dataset:
    """The variables that a user's prior functions made."""
    return draws.drop_vars(list(DIMENSIONS), errors="ignore")


def _with_values(draws: xr.Dataset, values: Mapping[str, np.ndarray]) -> xr.Dataset:
    return draws.copy(data={name: values[str(name)] for name in draws.data_vars})
