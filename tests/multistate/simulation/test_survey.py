import numpy as np
import pandas as pd
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.design_matrix import DesignMatrix
from bayes_mlfi.multistate.simulation.histories import Truth
from bayes_mlfi.multistate.spec import Spec

SOURCE = mlfi.published("sherris-wei-5", variant="trend")


@pytest.fixture(scope="module")
def survey():
    return SOURCE.simulate(4000, seed=3)


def test_a_survey_has_two_yearly_interviews_late_entry_and_dated_deaths(survey):
    alive = survey[survey["state"] != "Dead"]
    gaps = alive.groupby("id")["time"].diff().dropna()
    inner = alive["time"].between(2001, 2013)  # the first and last waves are cut off at their dates
    assert gaps[inner].mean() == pytest.approx(2, abs=0.02)
    assert gaps.between(1, 3).all()
    assert 0.25 < (alive.groupby("id")["time"].min() > 1999).mean() < 0.45
    np.testing.assert_allclose(survey["time"][survey["state"] == "Dead"] * 12 % 1, 0.5)
    assert not survey.groupby("id")["state"].shift().eq("Dead").any()
    assert (survey["synthetic"] == 1).all()


def test_people_drop_out_at_the_stated_rate():
    survey = SOURCE.simulate(5000, seed=3, waves=2, dropout=0.3)
    assert (survey.groupby("id").size() == 1).mean() == pytest.approx(0.3, abs=0.02)


def test_the_seed_fixes_the_survey_and_its_exact_histories_contain_it(survey):
    assert survey.equals(SOURCE.simulate(4000, seed=3))
    exact = SOURCE.simulate(4000, seed=3, exact=True)
    alive = survey[survey["state"] != "Dead"]
    assert len(alive.merge(exact, on=["id", "time", "state"])) == len(alive)
    assert len(exact) > len(survey)


def test_dates_to_the_day_have_uneven_gaps_and_missed_waves():
    options = {"seed": 1, "days": True, "jitter": 0.9, "dropout": 0}
    full, survey = SOURCE.simulate(2000, **options), SOURCE.simulate(2000, missed=0.2, **options)
    days = (survey["time"] - survey["time"].min()) * 365.25
    np.testing.assert_allclose(days, days.round(), atol=1e-6)
    gaps = full[full["state"] != "Dead"].groupby("id")["time"].diff().dropna()
    assert 0.19 < gaps.min() < 0.4
    assert 3.6 < gaps.max() < 3.81
    # The same lives, with a fifth of the interviews between each one's first and last rows left out.
    assert len(survey.merge(full)) == len(survey)
    assert (len(full) - len(survey)) / (len(full) - 2 * 2000) == pytest.approx(0.2, abs=0.015)
    assert (
        survey.groupby("id").tail(1).values.tolist() == full.groupby("id").tail(1).values.tolist()
    )
    mlfi.model("sherris-wei-5", likelihood="panel").check(survey)


def one_way(formula, effects):
    """A fit of deaths alone, whose people have their own values of x."""
    spec = Spec(states=["A", "Dead"], transitions=["A -> Dead"], formula=formula)
    design = DesignMatrix.learn(spec, pd.DataFrame({"age": [50.0, 100], "x": [-1.0, 1]}))
    values = {"intercept": np.full((1, 1, 1), -3.0), "effect": np.array([[effects]])}
    return MultiStatePosterior.of(design, values)


@pytest.mark.parametrize(("formula", "mixed"), [("age + x", []), ("age + x + age:x", [0.02])])
def test_people_with_their_own_values_die_at_their_own_rates(formula, mixed, monkeypatch):
    monkeypatch.setattr("bayes_mlfi.multistate.simulation.rates._MOST_CELLS", 5000)
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"time": 0.0, "age": 60.0, "stop": 2.0, "x": rng.normal(size=20_000)})
    lives = Truth(one_way(formula, [0.02, 0.7, *mixed]), people).live(np.zeros(20_000, int), rng)
    x = people["x"].to_numpy()
    hazard = sum(np.exp(-3 + 0.02 * age + (0.7 + sum(mixed) * age) * x) for age in (60, 61))
    chance, died = 1 - np.exp(-hazard), np.isin(people.index, lives.person)
    for some in (x < -0.5, abs(x) < 0.5, x > 0.5):
        assert abs((died - chance)[some].sum()) < 3 * np.sqrt((chance * (1 - chance))[some].sum())


def test_added_covariates_have_their_stated_effects():
    source = mlfi.Fit(one_way("age", [0.0]))
    rows = source.simulate(
        20_000, exact=True, binary={"smoker": 0.5}, continuous={"bmi": {"A->Dead": -0.3}}
    )
    people = rows.groupby("id").last()
    assert people["bmi"].nunique() == 20_000
    exposure, died = people["time"] - rows.groupby("id")["time"].first(), people["state"] == "Dead"
    expected = exposure * np.exp(-3 + 0.5 * people["smoker"] - 0.3 * people["bmi"])
    for _, some in people.groupby(["smoker", people["bmi"] > 0]).groups.items():
        assert abs((died - expected)[some].sum()) < 3 * np.sqrt(expected[some].sum())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"jitter": 1}, "from 0 to under 1"),
        ({"missed": 1}, "missed is a share"),
        ({"binary": {"female": 0.1}}, "which is taken"),
        ({"binary": ["smoker"]}, "each new covariate's effect"),
        ({"continuous": {"bmi": [0.1, 0.2]}}, "one for each of"),
        ({"continuous": {"bmi": {"H -> X": 0.1}}}, "H -> X"),
        ({"continuous": {"bmi": 50}}, "on the log rate"),
    ],
)
def test_a_bad_design_is_refused(options, message):
    with pytest.raises(mlfi.InputError, match=message):
        SOURCE.simulate(10, **options)


def two_living(values, **keys):
    transitions = ["H -> D", "D -> H", "D -> Dead"]
    spec = Spec(states=["H", "D", "Dead"], transitions=transitions, **keys)
    design = DesignMatrix.learn(spec, pd.DataFrame({"age": [50.0, 100]}))
    values = {"intercept": np.log([0.2, 0.5, 0.01])} | values
    return mlfi.Fit(MultiStatePosterior.of(design, {k: np.array([[v]]) for k, v in values.items()}))


def test_answers_are_wrong_at_the_stated_rates_and_exact_histories_are_true():
    keys = {"misclassified": ["H as D", "D as H"], "first_state": "known"}
    fit = two_living({"misclassification": [0.05, 0.2]}, **keys)
    both = fit.simulate(3000, exact=True).merge(fit.simulate(3000), on=["id", "time"])
    wrong, first = both["state_x"] != both["state_y"], ~both["id"].duplicated()
    assert not wrong[first].any()
    shares = wrong[~first].groupby(both["state_x"]).mean()
    assert shares[["H", "D"]].tolist() == pytest.approx([0.05, 0.2], rel=0.15)


@pytest.mark.parametrize(
    ("values", "duration", "staying"),
    [
        ({"effect": [-1.0, 0]}, {"bands": [0.5]}, np.exp(-0.25 - 1.5 * 0.5 / np.e)),
        (
            {"phase_effect": [-30.0, 0], "phase_rate": [2.0]},
            {"phases": 2, "first_stay": "new"},
            1 - 0.5 / 2.5 * (1 - np.exp(-2.5 * 2)),
        ),
    ],
)
def test_a_simulated_stay_lasts_as_its_bands_or_phases_say(values, duration, staying):
    fit = two_living(values, duration={"states": ["D"], **duration})
    rows = fit.simulate(3000, exact=True, dropout=0)
    changes = rows[rows["state"] != rows.groupby("id")["state"].shift()]
    length = -changes.groupby("id")["time"].diff(-1).fillna(-np.inf)
    new = changes["id"].duplicated() & (changes["state"] == "D") & (changes["time"] < 13)
    assert (length[new] > 2).mean() == pytest.approx(staying * np.exp(-0.02), abs=0.025)


def test_a_large_survey_is_made_in_blocks_of_different_people(monkeypatch):
    source = mlfi.published("sherris-wei-3", variant="static")
    first = source.simulate(100)
    monkeypatch.setattr("bayes_mlfi.multistate.simulation.survey._AT_ONCE", 900)
    rows = source.simulate(250)
    assert rows["id"].unique().tolist() == list(range(1, 251))
    assert rows[rows["id"] <= 100].equals(first)
    ages = rows.groupby("id")["age"].first().to_numpy()
    assert (ages[:100] == ages[100:200]).mean() < 0.1
