"""From a hidden-care model and its deaths to a checked posterior."""

from dataclasses import replace

import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import softmax
from threadpoolctl import threadpool_limits

from bayes_mlfi.data.deaths import Deaths
from bayes_mlfi.inference import nuts
from bayes_mlfi.inference.hidden.modes import STARTS, Mode, find_modes, modes_uphill_of
from bayes_mlfi.inference.hidden.ops import TransportedDensity
from bayes_mlfi.inference.hidden.problem import Problem
from bayes_mlfi.inference.hidden.transport import Transport, fit_transport, place
from bayes_mlfi.inference.settings import Sampling
from bayes_mlfi.posterior.convergence import check_convergence
from bayes_mlfi.posterior.draws import Posterior, as_group
from bayes_mlfi.posterior.hidden.adequacy import DEATHS_ALONE, check_adequacy
from bayes_mlfi.posterior.hidden.rates import cell_rates, labelled
from bayes_mlfi.posterior.totals import as_groups
from bayes_mlfi.posterior.verdict import Finding, Verdict
from bayes_mlfi.spec.hidden import HiddenCareSpec

# Short steps carry the sampler into the thin arms where one weight stands in for another.
_TARGET_ACCEPT = 0.99
_THINNING = 2  # visits to those arms are rare and long, so every second draw says nearly as much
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


def sample(problem: Problem, sampling: Sampling) -> tuple[np.ndarray, xr.Dataset, list[Mode]]:
    """The points drawn, (chain, draw, coordinate), the sampler's statistics, and the modes."""
    rng = np.random.default_rng(sampling.seed)
    with threadpool_limits(1):  # the matrices are small, and sums must not depend on the cores
        modes = find_modes(problem, rng)
        first, transport = modes[0], fit_transport(problem, modes[0], rng)
        # A climb stops at the first peak, but chains can cross a low pass to a heavier one.
        scouting = Sampling(sampling.seed, draws=100, tune=100, target_accept=0.9, progress=False)
        ends = _run(problem, transport, scouting, maxdepth=6)[0][:, -1]
        if problem.at_sigma:
            ends[:, problem.at_sigma] = first.point[problem.at_sigma]
        modes = modes_uphill_of(problem, ends, modes)
        if modes[0].log_mass > first.log_mass + 1:
            transport = fit_transport(problem, modes[0], rng)
    longer = replace(sampling, draws=_THINNING * sampling.draws)
    points, stats = _run(problem, transport, longer, target_accept=_TARGET_ACCEPT)
    return points[:, _THINNING - 1 :: _THINNING], _thinned(stats), modes


def _run(
    problem: Problem, transport: Transport, sampling: Sampling, **options: float
) -> tuple[np.ndarray, xr.Dataset]:
    arrays, size = transport._asdict() | problem._asdict(), len(transport.centre)

    def build() -> pm.Model:
        with pm.Model() as model:
            z, data = pm.Flat("z", shape=size), nuts.shared(arrays)
            pm.Potential("posterior", TransportedDensity()(z, *map(data.get, arrays))[0])
        return model

    compiled = nuts.compile_once((TransportedDensity, size), build, arrays)
    draws, stats = nuts.sample(compiled, lambda rng: rng.normal(size=size), sampling, **options)
    points = [[place(z, *transport)[0] for z in chain] for chain in draws["z"].to_numpy()]
    return np.array(points), stats


def _thinned(stats: xr.Dataset) -> xr.Dataset:
    """The kept draws' statistics, each with the steps and any trouble of those dropped before it."""
    kept = stats.isel(draw=slice(_THINNING - 1, None, _THINNING))
    for name in ("diverging", "reached_max_treedepth", "n_steps"):
        blocks = stats[name].to_numpy().reshape(*kept[name].shape, _THINNING)
        kept[name] = kept[name].copy(data=blocks.sum(axis=-1).astype(blocks.dtype))
    return kept.assign_coords(draw=np.arange(kept.sizes["draw"]))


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
