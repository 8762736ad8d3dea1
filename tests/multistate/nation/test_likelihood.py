import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import bayes_mlfi as mlfi
from bayes_mlfi._model import spec_of
from bayes_mlfi.families import read_data
from bayes_mlfi.multistate.nation.likelihood import NationLikelihood
from bayes_mlfi.multistate.nation.noise import FLOORS, drawn_errors, normal_errors
from bayes_mlfi.multistate.predictor.parameters import Predictor

NOISE = np.array([0.03, 0.02, 0.05, 0.01, 0.1, 0.04, 0.02, 0.06])


def at_truth(model, data, truth, first_mix=0.0):
    """The likelihood, and its arguments at the simulator's rates. An age's are those of its middle."""
    dataset = read_data(spec_of(model), data)
    likelihood = NationLikelihood.of(Predictor.of(spec_of(model), dataset), dataset.nation)
    draws = {
        "intercept": truth.level - 74.5 * truth.age - 10.5 * truth.trend,
        "effect": np.c_[truth.age, truth.female].ravel(),
        "trend": truth.trend,
        "first_mix": [first_mix],
        "source_noise": NOISE,
    }
    return likelihood, next(likelihood.arguments({k: np.array([v]) for k, v in draws.items()}))


@pytest.mark.parametrize("recovery", [0.12, 6.0])
def test_the_rows_expect_what_a_nation_followed_month_by_month_has(plain, nation_model, recovery):
    truth = plain.Truth(
        level=np.log([0.03, 0.025, recovery, 0.14]), age=np.array([0.07, 0.098, 0, 0.06])
    )
    table = plain.squares(truth, 100_000)
    table = table.assign(prevalence=table.pop("ill") / table["exposure"])
    likelihood, terms = at_truth(nation_model.replace(population={}), [table], truth)
    rows = likelihood.nation.rows
    errors = np.log(rows["value"] / likelihood.expected(*terms))
    # The simulator's first year is not stable, which prevalence takes ten years to forget.
    assert errors[rows["year"] >= 2012].abs().max() < 0.01


def assert_gradient_is_right(likelihood, terms):
    for k, slopes in enumerate(likelihood.gradient(*terms)[1:]):
        steps = 1e-6 * np.eye(slopes.size).reshape(-1, *slopes.shape)
        up, down = (
            np.array([likelihood.value(*terms[:k], one, *terms[k + 1 :]) for one in moved])
            for moved in (terms[k] + steps, terms[k] - steps)
        )
        assert slopes.ravel() == pytest.approx((up - down) / 2e-6, rel=1e-5, abs=1e-4)


@pytest.mark.parametrize("recovery", [0.12, 6.0])
def test_the_gradient_is_that_of_the_value(plain, nation_model, ragged, recovery):
    truth = plain.Truth(level=np.log([0.03, 0.025, recovery, 0.14]))
    assert_gradient_is_right(*at_truth(nation_model, ragged, truth, first_mix=0.2))


@pytest.mark.slow
def test_the_gradient_is_right_with_four_living_states(nation_data):
    spec = spec_of(mlfi.model("sherris-wei-5", variant="trend", time={"origin": 2016, "step": 2}))
    dataset, rng = read_data(spec, nation_data), np.random.default_rng(0)
    likelihood = NationLikelihood.of(Predictor.of(spec, dataset), dataset.nation)
    shape = len(spec.transitions), 2
    terms = rng.normal(0, 0.3, shape), rng.normal(-3, 1, shape), rng.normal(0, 0.3, 11)
    assert_gradient_is_right(likelihood, terms)


@pytest.fixture(scope="module")
def ragged(nation_data):
    """With 40 years of deaths, which is more than a block, and with holes in the prevalence."""
    deaths, survey = nation_data
    deaths = deaths.query("age >= 85")
    return pd.concat([deaths, deaths.eval("year = year + 20")]), survey.sample(
        frac=0.8, random_state=0
    )


def test_the_shared_errors_give_a_multivariate_normal(plain, nation_model, ragged):
    likelihood, terms = at_truth(nation_model, ragged, plain.Truth())
    errors, observed, pooled = (
        likelihood.errors(*terms),
        likelihood.data.observed,
        likelihood.nation.pooled,
    )

    def alike(*names):
        group = pooled.groupby(["source", *names]).ngroup().to_numpy()
        return group[:, None] == group

    learnt = NOISE.reshape(2, 4)[pooled["source"].factorize()[0]].T

    def shared(kind, *names):
        kinds = pooled.drop_duplicates(["source", *names])["source"].value_counts()
        about_mean = alike(*names) - alike() / pooled["source"].map(kinds).to_numpy()
        return FLOORS[kind] ** 2 * alike(*names) + learnt[kind] ** 2 * about_mean

    decades = (pooled["year"] - pooled.groupby("source")["year"].transform("mean")).to_numpy() / 10
    covariance = np.diag(observed.variance + learnt[0] ** 2 + FLOORS[0] ** 2) + shared(2, "year")
    covariance += shared(1, "sex", "band") + shared(3, "sex", "band") * np.outer(decades, decades)
    value, _, diagonal, _ = normal_errors(errors, terms[2][1:], observed)
    constant = len(errors) * np.log(2 * np.pi) / 2
    assert value - constant == pytest.approx(multivariate_normal(cov=covariance).logpdf(errors))
    assert diagonal == pytest.approx(np.diag(np.linalg.inv(covariance)))
    drawn = drawn_errors(observed, np.tile(NOISE, (4000, 1)), np.random.default_rng(0))
    missed = np.cov(drawn) + np.diag(observed.variance) - covariance
    assert (abs(missed) < 0.15 * np.outer(*[drawn.std(axis=1)] * 2)).all()


def test_rows_with_a_case_or_none_are_not_biased(plain, nation_model):
    truth = plain.Truth()
    data = plain.nation(truth, np.random.default_rng(1), asked=400, every=1)
    likelihood, terms = at_truth(nation_model, data, truth)
    assert (data[1]["cases"] == 0).mean() > 0.15
    share = (likelihood.nation.pooled["source"] != "deaths").to_numpy()
    mean = np.average(
        likelihood.errors(*terms)[share], weights=1 / likelihood.data.observed.variance[share]
    )
    assert abs(mean) < 3 / np.sqrt(data[1]["cases"].sum())
