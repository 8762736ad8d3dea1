"""The density that `fit` samples, against SciPy's distributions and against `to_pymc`."""

import numpy as np
import pymc as pm
import pytest
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats

import bayes_mlfi as mlfi
from bayes_mlfi.multistate.data.dataset import read_dataset
from bayes_mlfi.multistate.factor.process import stacked
from bayes_mlfi.multistate.predictor.free import values_for_users
from bayes_mlfi.multistate.predictor.log_rates import mean_rates
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.multistate.sampler.counts import prepare
from bayes_mlfi.multistate.sampler.model import Sampler
from bayes_mlfi.multistate.symmetries import aligned

INTERPRETED = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}


def plainly(sampler, cells, point, angle=0.7):
    """The model's variables at a point, as one vector; and their log density with the events'."""
    predictor, terms = sampler.predictor, sampler.program.outputs(point[None])
    draw, own = sampler.definition.reported(terms), terms["own"][0]
    values = [predictor.parameters(terms["coefficients"][0]), own]
    priors = [stats.norm(*predictor.prior()), stats.norm(*predictor.own_prior())]
    if "factor" in draw:
        loadings, paths = (one[0] for one in stacked(draw))
        if paths.shape[1] == 2:  # the sampler leaves out their rotation
            turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
            loadings, paths = loadings @ turn, paths @ turn
        scale = draw["loading_scale"]
        values += [scale, loadings.ravel(), np.diff(paths, axis=0, prepend=0).ravel()]
        priors += [stats.halfnorm(0, 0.1), stats.norm(0, scale * np.sqrt(2)), stats.norm()]
    mean = mean_rates(draw, predictor.design, cells) * cells["exposure"].to_numpy()
    events = stats.poisson(mean)
    if "dispersion" in draw:
        size = draw["dispersion"][0, cells["transition"]] ** -2
        events = stats.nbinom(size, size / (size + mean))
    density = sum(prior.logpdf(one).sum() for prior, one in zip(priors, values, strict=True))
    return np.concatenate(values), density + events.logpmf(cells["events"]).sum()


@pytest.mark.parametrize(
    ("changes", "form"),
    [
        ({}, "poisson_on_grid"),
        ({"factors": 2}, "poisson_on_grid"),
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
def test_the_compiled_density_is_the_stated_posterior_and_that_of_to_pymc(
    small_counts, changes, form
):
    rng = np.random.default_rng(0)
    data = small_counts.assign(score=rng.normal(size=len(small_counts)).round(1))
    data["score"] += data["year"] / 1000  # no profile then appears in two periods
    data = data.sample(300, random_state=0) if form == "poisson_by_cell" else data
    model = mlfi.model("sherris-wei-3", **changes)
    dataset = read_dataset(model._spec, [data])
    predictor = Predictor.of(model._spec, dataset)
    coordinates, likelihood = prepare(predictor, dataset.cells)
    assert likelihood.kernel.__name__ == form
    sampler, ordinary = Sampler(coordinates), model.to_pymc(data)
    quick = sampler._density(likelihood)
    bare = remove_value_transforms(ordinary)
    slow = bare.compile_logp(**INTERPRETED)

    def by_pymc(vector):
        """The log density of the users' model, as one of the variables of `plainly`."""
        draw = sampler.definition.reported(sampler.program.outputs(vector[None]))
        draw |= values_for_users(predictor, draw)
        density = slow({one.name: draw[one.name][0] for one in bare.free_RVs})
        if "factors" in changes:  # its loadings are over their scale
            density -= 8 * np.log(draw["loading_scale"][0])
        return density + np.log(draw.get("dispersion", 1.0)).sum()

    def flat(*where):
        return plainly(sampler, dataset.cells[:5], *where)[0]

    gaps = []
    for _ in range(3):
        vector = sampler.start(rng) + rng.normal(0, 0.7, len(sampler.start(rng)))
        nudges, (value, gradient) = 1e-5 * np.eye(len(vector)), quick(vector)
        jacobian = np.array([flat(vector + h) - flat(vector - h) for h in nudges]) / 2e-5
        if "factors" in changes:
            turning = flat(vector, 0.7 + 1e-5) - flat(vector, 0.7 - 1e-5)
            jacobian = np.vstack([jacobian, turning / 2e-5])
        stated, volume = plainly(sampler, dataset.cells, vector)[1], np.linalg.slogdet(jacobian)[1]
        gaps.append([stated + volume - value, by_pymc(vector) - stated])
        slopes = [(quick(vector + h)[0] - quick(vector - h)[0]) / 2e-5 for h in nudges]
        np.testing.assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-4)
    assert np.ptp(gaps, axis=0).max() < 1e-5


def test_the_users_model_has_the_jacobian_of_its_coordinates(small_counts):
    model = mlfi.model("sherris-wei-3", formula="poly(age, 2)").to_pymc(small_counts)
    shapes = {name: np.shape(value) for name, value in model.initial_point().items()}
    ends = np.cumsum([int(np.prod(shape)) for shape in shapes.values()])
    graphs = [
        model.logp() - model.logp(jacobian=False),
        *model.replace_rvs_by_values(model.free_RVs),
    ]
    function = model.compile_fn(graphs, inputs=model.value_vars, **INTERPRETED)

    def at(vector):
        parts = zip(shapes.items(), np.split(vector, ends[:-1]), strict=True)
        volume, *values = function({name: part.reshape(shape) for (name, shape), part in parts})
        return volume, np.hstack(values)

    vector = np.random.default_rng(0).normal(size=ends[-1])
    jacobian = [(at(vector + h)[1] - at(vector - h)[1]) / 2e-5 for h in 1e-5 * np.eye(ends[-1])]
    assert at(vector)[0] == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-4)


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


def test_default_priors_do_not_depend_on_a_covariates_units(small_counts, prior_of):
    def per_unit_sd(scale):
        spec = mlfi.model("sherris-wei-3", formula="income")._spec
        data = small_counts.assign(income=small_counts["age"] * scale + 7)
        predictor = Predictor.of(spec, read_dataset(spec, [data]))
        return prior_of(predictor, 4000)["effect"].std()

    assert per_unit_sd(1) == pytest.approx(1 / np.arange(30).std(), rel=0.03)
    assert per_unit_sd(1000) * 1000 == pytest.approx(per_unit_sd(1))


def test_many_groups_have_the_stated_density_in_their_rotated_coordinates(small_counts):
    rng = np.random.default_rng(0)
    data = small_counts.assign(ward=rng.integers(70, size=len(small_counts)))
    formulas = {"H -> D": "age + (age | ward)", "D -> Dead": "female + (1 | ward)"}
    spec = mlfi.model("sherris-wei-3", variant="trend", formulas=formulas)._spec
    dataset = read_dataset(spec, [data])
    predictor, cells = Predictor.of(spec, dataset), dataset.cells
    coordinates, likelihood = prepare(predictor, cells)
    sampler, blocks = Sampler(coordinates), predictor.blocks
    quick = sampler._density(likelihood)

    def variables(points):
        terms = sampler.program.outputs(points)
        return np.hstack([predictor.parameters(terms["coefficients"]), terms["term_sd"]])

    gaps = []
    for _ in range(3):
        point = sampler.start(rng)
        nudges, (value, gradient) = 1e-5 * np.eye(len(point)), quick(point)
        parameters, sds = np.split(variables(point[None])[0], [predictor.size])
        mean, sd = (one.copy() for one in predictor.prior())
        for block, learnt in zip(blocks.penalised, sds, strict=True):
            sd[block.parameters] = learnt
        draw = predictor.natural(predictor.coefficients(parameters[None]))
        expected = mean_rates(draw, predictor.design, cells) * cells["exposure"]
        stated = (
            stats.poisson(expected).logpmf(cells["events"]).sum()
            + stats.norm(mean, sd).logpdf(parameters).sum()
            + stats.halfnorm(0, [block.scale for block in blocks.penalised]).logpdf(sds).sum()
        )
        jacobian = (variables(point + nudges) - variables(point - nudges)) / 2e-5
        gaps.append(stated + np.linalg.slogdet(jacobian)[1] - value)
        slopes = [(quick(point + h)[0] - quick(point - h)[0]) / 2e-5 for h in nudges]
        np.testing.assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-4)
    assert np.ptp(gaps) < 1e-5
