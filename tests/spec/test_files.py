import pytest

import bayes_mlfi as mlfi

TEXT = """
states = ["Bien", "Diabète", "Dead"]
transitions = ["Bien->Diabète", "Bien -> Dead", "Diabète -> Dead"]
formula = "age"
[formulas]
"Bien -> Dead" = "bs(age, df=4) + female"
[time]
origin = 2000
[priors]
intercept = { sd = 1 }
[priors.transitions."Bien->Dead"]
female = { mean = -0.4, sd = 0.1 }
"""


def opened(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "own.toml"
    path.write_bytes(text.encode(encoding))
    return mlfi.model(path)


def test_a_model_survives_its_own_toml(tmp_path):
    model = opened(tmp_path, TEXT)
    assert opened(tmp_path, model.to_toml()) == model


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_model_file_saved_on_windows_opens(tmp_path, encoding):
    assert opened(tmp_path, TEXT.replace("\n", "\r\n"), encoding) == opened(tmp_path, TEXT)


def test_a_model_prints_its_equations_and_priors(tmp_path):
    text = str(opened(tmp_path, TEXT))
    assert "log rate = intercept + effect * age + trend * period + loading * factor[period]" in text
    assert "log rate[Bien -> Dead] = intercept + effect * bs(age, df=4) + effect * female" in text
    assert "Normal(-3, 1)" in text
    assert "female[Bien -> Dead] ~ Normal(-0.4, 0.1)" in text


def test_a_transitions_prior_keeps_the_shared_mean():
    own = {"intercept": {"sd": 1}, "trend": {"sd": 0.5}}
    priors = {
        "trend": {"mean": -0.01},
        "transitions": {"H -> D": own},
    }
    text = str(mlfi.model("sherris-wei-3", priors=priors))
    assert "intercept[H -> D] ~ Normal(-3, 1)" in text
    assert "Normal(-0.01, 0.5)" in text


def test_extends_merges_tables_key_by_key(tmp_path):
    model = opened(
        tmp_path, 'extends = "sherris-wei-5"\n[time]\nstep = 1\n[groups]\nfrail = ["MD"]'
    )
    assert "floor((time - 1998) / 1)" in str(model)
    assert set(model.groups) == {"healthy", "ill", "disabled", "frail"}


def test_numbered_states_are_their_digits():
    assert mlfi.Model(states=[1, 2], transitions=["1 -> 2"], exact_states=[2]).states == ("1", "2")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"formual": "age"}, "Unknown key 'formual'. Did you mean 'formula'"),
        ({"time": {"orign": 1}}, "Did you mean 'origin'"),
        ({"time": {"origin": 1, "noise": "poisson"}}, "Move it above the first table"),
        ({"priors": {"terms": {"age": {"sdd": 1}}}}, "Did you mean 'sd'"),
        ({"transitions": ["Alive -> Ded"]}, "Unknown state 'Ded'.*Did you mean 'Dead'"),
        ({"transitions": ["Alive, Dead"]}, "should read like"),
        ({"transitions": ["Alive -> Alive"]}, "goes nowhere"),
        ({"states": ["Alive", "Dead", "dead"]}, "listed twice"),
        ({"states": [str(i) for i in range(61)]}, "past the limit"),
        ({"variant": "trend"}, r"needs a \[time\] table"),
        ({"variant": "frail"}, "'static', 'trend' or 'frailty'"),
        ({"groups": {"disabled": ["Ill"]}}, "in the group 'disabled'"),
        ({"formulas": {"Dead -> Alive": "1"}}, "Unknown transition"),
        ({"priors": {"loading": {"mean": 1}}}, "needs mean 0"),
        ({"likelihood": "panel", "noise": "negative-binomial"}, "no counts to disperse"),
        ({"extends": "sherris-wei"}, "Did you mean 'sherris-wei-"),
    ],
)
def test_a_wrong_key_is_explained(change, message):
    with pytest.raises(mlfi.InputError, match=message):
        mlfi.Model(**{"states": ["Alive", "Dead"], "transitions": ["Alive -> Dead"]} | change)


def test_broken_toml_names_the_file_and_line(tmp_path):
    with pytest.raises(mlfi.InputError, match=r"own\.toml.*line 2"):
        opened(tmp_path, 'states = ["A"]\nformula = age\n')
