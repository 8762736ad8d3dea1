"""The fast path against the ordinary PyMC model."""

import numpy as np
import pymc as pm
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi.multistate.data.dataset import read_dataset
from bayes_mlfi.multistate.factor.process import stacked
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.multistate.sampler.counts import prepare
from bayes_mlfi.multistate.sampler.model import Space, log_posterior_of
from bayes_mlfi.multistate.symmetries import aligned

INTERPRETED = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}


def ordinary_point(space, vector, angle=0.7):
    """The ordinary model's free variables at a point of the fast one."""
    terms, predictor = space.terms(vector), space.coordinates.predictor
    coefficients = terms["coefficients"]
    values = {
        "centred_intercept": coefficients[:, 0],
        "scaled_effect": coefficients[:, 2:][predictor.free[:, 2:]],
    }
    if predictor.spec.variant != "static":
        values["trend"] = coefficients[:, 1]
    if predictor.spec.shared:  # each parameter once, in order of first use
        for name, kind in (("scaled_effect", slice(2, None)), ("trend", 1)):
            used = predictor.parameter[:, kind][predictor.free[:, kind]]
            values[f"free_{name}"] = values.pop(name)[np.unique(used, return_index=True)[1]]
    if "loading_scale" in terms:
        values["loading_scale_log__"] = np.log(terms["loading_scale"])
    if "factor" in terms:
        loadings, paths = stacked(terms)
        if paths.shape[1] == 2:  # the sampler leaves out their rotation
            turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
            loadings, paths = loadings @ turn, paths @ turn
        for k, suffix in enumerate(["", "_2"][: paths.shape[1]]):
            values[f"steps{suffix}"] = np.diff(paths[:, k], prepend=0)
            if "loading_scale" in terms:
                sd = terms["loading_scale"] * np.sqrt(predictor.spec.time.step)
                values[f"scaled_loading{suffix}"] = loadings[:, k] / sd
            else:
                values[f"loading{suffix}"] = loadings[:, k]
    if "log_dispersion" in terms:
        values["dispersion_log__"] = terms["log_dispersion"]
    return values


@pytest.mark.parametrize(
    ("changes", "form"),
    [
        ({}, "poisson_on_grid"),
        ({"factors": 2}, "poisson_on_grid"),
        (
            {"factors": 2, "priors": {"transitions": {"D -> H": {"loading": {"sd": 0.3}}}}},
            "poisson_on_grid",
        ),
        ({"variant": "static", "formulas": {"D -> H": "bs(age, df=4)"}}, "poisson_on_grid"),
        (
            {"shared": {"age": [["H -> Dead", "D -> Dead"]], "trend": [["H -> D", "D -> H"]]}},
            "poisson_on_grid",
        ),
        ({"formula": "age + score"}, "poisson_by_cell"),
        (
            {"noise": "negative-binomial", "formula": "age * female + age:year"},
            "negative_binomial",
        ),
    ],
)
def test_the_fast_path_has_the_ordinary_posterior_density(small_counts, changes, form):
    rng = np.random.default_rng(0)
    data = small_counts.assign(score=rng.normal(size=len(small_counts)).round(1))
    data["score"] += data["year"] / 1000  # no profile then appears in two periods
    data = data.sample(300, random_state=0) if form == "poisson_by_cell" else data
    model = mlfi.model("sherris-wei-3", **changes)
    dataset = read_dataset(model._spec, [data])
    predictor = Predictor.of(model._spec, dataset)
    coordinates, likelihood = prepare(predictor, dataset.cells)
    assert likelihood.kernel.__name__ == form
    space = Space(coordinates, likelihood.own)
    plain = model.to_pymc(data).compile_logp(**INTERPRETED)

    def quick(vector):
        return log_posterior_of(likelihood.kernel)(vector, (space.arrays, likelihood.data))

    def flat(*where):
        return np.concatenate([one.ravel() for one in ordinary_point(space, *where).values()])

    gaps = []
    for _ in range(4):
        vector = space.start(rng) + rng.normal(0, 0.7, len(space.start(rng)))
        nudges, (value, gradient) = 1e-5 * np.eye(len(vector)), quick(vector)
        jacobian = np.array([flat(vector + h) - flat(vector - h) for h in nudges]) / 2e-5
        if "factors" in changes:
            turning = flat(vector, 0.7 + 1e-5) - flat(vector, 0.7 - 1e-5)
            jacobian = np.vstack([jacobian, turning / 2e-5])
        gaps.append(plain(ordinary_point(space, vector)) + np.linalg.slogdet(jacobian)[1] - value)
        slopes = [(quick(vector + h)[0] - quick(vector - h)[0]) / 2e-5 for h in nudges]
        np.testing.assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-4)
    assert np.ptp(gaps) < 1e-5


def test_the_ordinary_model_draws_from_its_prior_and_posterior_predictive(small_counts):
    model = mlfi.model("sherris-wei-3").to_pymc(small_counts)
    assert model["events"].owner.op.name == "poisson"
    quick = {"random_seed": 0, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    with model:
        prior = pm.sample_prior_predictive(200, **quick)
        again = pm.sample_posterior_predictive(
            prior["prior"].to_dataset(), progressbar=False, **quick
        )
    first, second = prior["prior_predictive"]["events"], again["posterior_predictive"]["events"]
    # Given the same parameters, two Poisson totals differ by a variance equal to their sum.
    first, second = first.sum("cell").to_numpy(), second.sum("cell").to_numpy()
    assert ((first - second) / np.sqrt(first + second)).std() == pytest.approx(1, abs=0.2)


def test_weighted_events_are_not_rounded(small_counts):
    model = mlfi.model("sherris-wei-3", variant="static")

    def density(extra):
        built = model.to_pymc(small_counts.assign(events=small_counts["events"] + extra))
        return built.compile_logp(**INTERPRETED)(built.initial_point())

    assert density(0.2) != density(0.3)
    assert density(1e-9) == pytest.approx(density(0))


def test_signs_align_even_when_the_first_loading_is_near_zero():
    rng = np.random.default_rng(0)
    signs = rng.choice([-1, 1], (4, 100, 1))
    loading, factor = rng.normal([0, -0.3, 0.1], 0.02, (4, 100, 3)), rng.normal(2, 0.1, (4, 100, 5))
    turned = aligned({"loading": loading * signs, "factor": factor * signs})
    np.testing.assert_array_equal(turned["loading"], -loading)
    np.testing.assert_array_equal(turned["factor"], -factor)


def test_default_priors_do_not_depend_on_a_covariates_units(small_counts):
    def per_unit_sd(scale):
        spec = mlfi.model("sherris-wei-3", formula="income")._spec
        data = small_counts.assign(income=small_counts["age"] * scale + 7)
        predictor = Predictor.of(spec, read_dataset(spec, [data]))
        return predictor.draw_prior(4000, np.random.default_rng(0))["effect"].std()

    assert per_unit_sd(1) == pytest.approx(1 / np.arange(30).std(), rel=0.03)
    assert per_unit_sd(1000) * 1000 == pytest.approx(per_unit_sd(1))
