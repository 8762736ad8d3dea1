import numpy as np
import pytest
from scipy.stats import multivariate_normal

from bayes_mlfi._model import spec_of
from bayes_mlfi.families import read_data
from bayes_mlfi.multistate.nation.likelihood import NationLikelihood
from bayes_mlfi.multistate.nation.noise import FLOORS, normal_errors
from bayes_mlfi.multistate.predictor.parameters import Predictor

NOISE = np.array([0.03, 0.02, 0.05, 0.01, 0.1, 0.04, 0.02, 0.06])


def at_truth(model, data, truth):
    """The likelihood, and its arguments at the simulator's rates. An age's are those of its middle."""
    dataset = read_data(spec_of(model), data)
    likelihood = NationLikelihood.of(Predictor.of(spec_of(model), dataset), dataset.nation)
    draws = {
        "intercept": truth.level - 74.5 * truth.age - 10.5 * truth.trend,
        "effect": np.c_[truth.age, truth.female].ravel(),
        "trend": truth.trend,
        "first_mix": [0.0],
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


def test_the_gradient_is_that_of_the_value(plain, nation_model, nation_data):
    likelihood, terms = at_truth(nation_model, nation_data, plain.Truth())
    rng = np.random.default_rng(0)
    for k, slope in enumerate(likelihood.gradient(*terms)[1:]):
        step = 1e-6 * rng.normal(size=slope.shape)
        up, down = (
            likelihood.value(*(t + s * step if i == k else t for i, t in enumerate(terms)))
            for s in (1, -1)
        )
        assert (up - down) / 2 == pytest.approx((slope * step).sum(), rel=1e-5)


def test_the_shared_errors_give_a_multivariate_normal(plain, nation_model, nation_data):
    likelihood, terms = at_truth(nation_model, nation_data, plain.Truth())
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
