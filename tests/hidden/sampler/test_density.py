import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import bayes_mlfi as mlfi
from bayes_mlfi.hidden.data.deaths import read_deaths
from bayes_mlfi.hidden.fitting import _check_modes
from bayes_mlfi.hidden.model.rates import cell_rates, log_likelihood
from bayes_mlfi.hidden.sampler.modes import Mode, find_modes
from bayes_mlfi.hidden.sampler.problem import Problem
from bayes_mlfi.hidden.sampler.transport import fit_transport, place, transported_density

UNCOMPILED = pytensor.compile.Mode(linker="py", optimizer=None)
KINDS = [
    ("markov", "poisson"),
    ("semi-markov", "negative-binomial"),
    ("frailty", "negative-binomial"),
]


def setting(variant="frailty", noise="negative-binomial", extra=0.0):
    population = {"cohorts": [1900, 1905], "ages": [50, 95], "last_year": 1996}
    model = mlfi.model("gourieroux-lu", variant=variant, noise=noise, population=population)
    truth = mlfi.published("gourieroux-lu")
    deaths = truth.simulate(20_000).eval(f"deaths = deaths + {extra}")
    survey = mlfi.hidden.simulate_survey(truth, 300, [1980]).query("age >= 75")
    data = read_deaths(model._spec, [deaths, survey])
    return model, (deaths, survey), data, Problem.of(model._spec, data)


def point_of(problem, seed):
    rng = np.random.default_rng(seed)
    path = np.cumsum(rng.normal(-0.03, 0.03, problem.layout[0] - 1)) if problem.at_sigma else []
    return np.r_[problem.prior[0] + 0.3 * rng.normal(size=problem.terms), path]


def differences(function, point, step=1e-5):
    return np.array(
        [function(point + h) - function(point - h) for h in step * np.eye(len(point))]
    ) / (2 * step)


@pytest.mark.parametrize(("variant", "noise"), KINDS)
def test_the_gradient_matches_finite_differences(variant, noise):
    *_, problem = setting(variant, noise, extra=0.4)
    point = point_of(problem, 0)
    expected = differences(lambda x: problem.density(x)[0], point)
    np.testing.assert_allclose(problem.density(point)[1], expected, rtol=1e-5, atol=1e-3)


@pytest.mark.parametrize(("variant", "noise"), KINDS[:2])
def test_the_density_is_scipys_up_to_a_constant(variant, noise):
    model, _, data, problem = setting(variant, noise)
    gaps = []
    for point in point_of(problem, 1), point_of(problem, 2):
        draws = dict(zip(model._spec.terms, np.exp(point)[:, None], strict=True))
        mean = cell_rates(model._spec, draws, data.cells)[0][0] * data.cells.exposure.to_numpy()
        each = stats.poisson.logpmf(data.cells.deaths, mean)
        if "dispersion" in draws:
            size = draws["dispersion"] ** -2
            each = stats.nbinom.logpmf(data.cells.deaths, size, size / (size + mean))
        pointwise = log_likelihood(model._spec, draws, data.cells)
        np.testing.assert_allclose(pointwise[0], each, rtol=1e-9)
        share = cell_rates(model._spec, draws, data.survey)[1][0]
        rest = stats.binom.logpmf(data.survey.cases, data.survey.people, share).sum()
        rest += stats.norm.logpdf(point, *problem.prior).sum()
        gaps.append(problem.density(point)[0] - each.sum() - rest)
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-6)


def test_a_vanishing_dispersion_gives_the_poisson_likelihood():
    dispersed, poisson = (
        setting("markov", noise)[-1] for noise in ("negative-binomial", "poisson")
    )
    point = point_of(poisson, 0)
    value, gradient = dispersed.density(np.r_[point, -20])
    prior = -((-20 - np.log(0.03)) ** 2) / 2
    assert value - prior == pytest.approx(poisson.density(point)[0], abs=1e-6)
    assert gradient[-1] == pytest.approx(20 + np.log(0.03), abs=1e-6)


@pytest.mark.parametrize(("variant", "noise"), KINDS[::2])
@pytest.mark.parametrize("mode", [UNCOMPILED, pytest.param("NUMBA", marks=pytest.mark.slow)])
def test_the_ordinary_model_has_the_same_density_and_gradient(variant, noise, mode):
    model, sources, _, problem = setting(variant, noise, extra=0.4)
    ordinary = model.to_pymc(*sources)
    logp = ordinary.logp()
    slopes = pt.concatenate([one.ravel() for one in pt.grad(logp, ordinary.value_vars)])
    both = ordinary.compile_fn([logp, slopes], mode=mode)
    gaps = []
    for point in point_of(problem, 1), point_of(problem, 2):
        values = [*map(np.array, point[: problem.terms]), point[problem.terms :]]
        value, gradient = both(
            dict(zip([v.name for v in ordinary.value_vars], values, strict=False))
        )
        np.testing.assert_allclose(gradient, problem.density(point)[1], rtol=1e-7, atol=1e-6)
        gaps.append(value - problem.density(point)[0])
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-6)


def test_pymc_draws_from_the_ordinary_models_prior():
    model, sources, data, _ = setting()
    with model.to_pymc(*sources):
        drawn = pm.sample_prior_predictive(
            20, random_seed=1, compile_kwargs={"mode": "FAST_COMPILE"}
        )
    assert drawn["prior_predictive"]["events"].shape == (1, 20, len(data.cells))
    assert (drawn["prior_predictive"]["cases"] <= 300).all()


def test_the_change_of_variables_has_its_exact_jacobian_and_gradient():
    *_, problem = setting()
    rng = np.random.default_rng(0)
    transport = fit_transport(problem, find_modes(problem, rng, starts=1)[0], rng)
    z = rng.normal(size=len(transport.centre))
    jacobian = differences(lambda x: place(x, *transport)[0], z)
    value, gradient = transported_density(z, (*transport,), (*problem,))
    plain = problem.density(place(z, *transport)[0])[0]
    assert value - plain == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-5)
    expected = differences(lambda x: transported_density(x, (*transport,), (*problem,))[0], z, 1e-3)
    np.testing.assert_allclose(gradient, expected, atol=1e-3)


def test_a_heavy_mode_that_no_chain_visited_is_a_warning():
    modes = [Mode(np.zeros(2), np.eye(2), 0.0), Mode(np.full(2, 20.0), np.eye(2), np.log(0.25))]
    near_first = np.random.default_rng(0).normal(size=(400, 2))
    finding = _check_modes(modes, near_first)
    assert finding.level == "warning"
    assert "20%" in finding.message
    assert _check_modes(modes, np.vstack([near_first, near_first[:100] + 20])).level == "ok"
