import tomllib

import numpy as np
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi.hidden.model.splines import basis
from bayes_mlfi.hidden.spec import HiddenCareSpec


def at(spec, age, **weights):
    values = np.array([weights.get(weight.name, 0.0) for weight in spec.weights])
    return np.tensordot(values, basis(spec.weights, np.array([age])), 1)[..., 0]


def test_the_markov_splines_are_those_of_table_1():
    spec, w = HiddenCareSpec(variant="markov"), np.r_[0, np.random.default_rng(0).random(16)]
    a, b = at(spec, 95.0, **{f"w{i}": w[i] for i in range(1, 17)})
    np.testing.assert_allclose(
        a, [10 * w[1] + 25 * w[2], w[3] + 30 * w[4] + 10 * w[5] + 5 * w[6], w[13] + 45 * w[14], 0]
    )
    np.testing.assert_allclose(
        b[:2], [10 * w[7] + 25 * w[8], w[9] + 30 * w[10] + 10 * w[11] + 5 * w[12]]
    )
    assert b[2] == pytest.approx(w[15] + 45 * w[16])


def test_death_in_care_is_linear_in_duration_and_age_at_entry():
    a, _ = at(HiddenCareSpec(), 90.0, c0a=0.2, c1a=0.03, beta1=0.007)
    assert a[2] + 12 * a[3] == pytest.approx(0.2 + 0.03 * 12 + 0.007 * (78 - 60))


def test_each_knot_adds_two_weights_and_a_model_survives_its_own_file(tmp_path):
    model = mlfi.model(
        "gourieroux-lu", knots={"autonomous": [65, 80, 90]}, priors={"onset": {"sd": 0.5}}
    )
    assert "w14 " in repr(model)
    assert "w15 " not in repr(model)
    (tmp_path / "own.toml").write_text(model.to_toml(), encoding="utf-8")
    assert mlfi.model(tmp_path / "own.toml") == model


def test_a_rates_prior_moves_all_its_weights_and_a_weights_own_wins():
    usual = HiddenCareSpec().terms
    own = HiddenCareSpec(priors={"onset": {"median": 0.08}, "terms": {"w2": {"median": 0.5}}}).terms
    assert own["w7"].median == pytest.approx(2 * usual["w7"].median)
    assert (own["w2"].median, own["w3"]) == (0.5, usual["w3"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"population": {"cohorts": [1900, 1970]}}, "end the cohorts by 1959"),
        (
            {"population": {"ages": [65, 110], "cohorts": [1900, 1940]}},
            r"knots.onset is \[60, 70\]",
        ),
        ({"population": {"ages": [110, 50]}}, "rising"),
        ({"population": {"sexe": "male"}}, "Did you mean 'sex'"),
        ({"knots": {"autonomous": [90, 80]}}, "must rise"),
        ({"knots": {"onset": []}}, "at least"),
        ({"priors": {"terms": {"w13": {"median": 1}}}}, "Unknown weight 'w13'"),
        ({"variant": "trend"}, "semi-markov"),
    ],
)
def test_a_bad_model_says_what_to_change(changes, message):
    with pytest.raises(mlfi.InputError, match=message):
        mlfi.model("gourieroux-lu", **changes)


AS_RELEASED = """
family = "hidden-care"
title = "long-term care and mortality from a population's deaths, made to forecast"
variant = "frailty"
noise = "negative-binomial"
drift = "own"
in_care = "excess"
[population]
sex = "male"
ages = [50, 110]
cohorts = [1900, 1958]
last_year = 2009
[knots]
onset = [50, 70, 80, 90]
autonomous = [60, 70, 80, 90]
[residual]
age = 0.06
cohort = 0.13
year = 0.022
trend = 0.005
[survey]
counts = "all-care"
noise = "beta-binomial"
youngest = 60
[priors]
onset = { median = 0.03, sd = 0.6, lasting = 0.2 }
autonomous = { median = 0.06, sd = 0.6, lasting = 0.1 }
in_care = { median = 0.3, sd = 0.5, lasting = 0.5 }
m = { median = 0.025, sd = 0.25 }
sigma = { median = 0.003, sd = 0.25 }
dispersion = { median = 0.012, sd = 0.5 }
"""  # models/hidden-care.toml in 0.1.0


def extending(tmp_path, text, **changes):
    (tmp_path / "own.toml").write_text(f'extends = "hidden-care"\n{text}', encoding="utf-8")
    return mlfi.model(tmp_path / "own.toml", **changes)


@pytest.mark.parametrize(
    "people",
    [{"last_year": 2019}, {"cohorts": [1910, 1940]}, {"cohorts": [1900, 1970], "last_year": 2022}],
)
def test_a_file_that_states_its_years_means_what_it_did_in_the_release(people, tmp_path):
    released = tomllib.loads(AS_RELEASED)
    released["population"] |= people
    released["residual"]["age"] = 0.1
    text = "residual.age = 0.1\n" + "".join(f"population.{k} = {v}\n" for k, v in people.items())
    with pytest.warns(mlfi.ModelWarning, match="own.toml: it states its years.*find_shocks = true"):
        assert extending(tmp_path, text) == mlfi.Model(name="own", **released)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        "population.sex = 'female'",
        "population.last_year = 2019\nfind_shocks = true",
        "population.last_year = 2021\nshocks = [2020]",
        "population = { last_year = 2019, cohorts = 'all' }",
    ],
)
def test_any_other_file_has_todays_defaults(text, tmp_path):
    today = mlfi.model("hidden-care", name="own", **tomllib.loads(text))
    assert extending(tmp_path, text) == today
    assert "find_shocks = true" in today.to_toml()
