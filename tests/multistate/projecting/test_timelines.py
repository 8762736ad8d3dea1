"""Clocks, paths, durations and horizons in projections, against plain forward equations."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import bayes_mlfi as mlfi
from bayes_mlfi.cli import main
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.design_matrix import DesignMatrix
from bayes_mlfi.multistate.simulation.histories import Truth

ILLNESS = {
    "states": ["Well", "Ill", "Dead"],
    "transitions": ["Well -> Ill", "Well -> Dead", "Ill -> Dead"],
    "groups": {"disabled": ["Ill"]},
}
WEEK = 7 / 365.25


def stated(keys, rows, rates, effects):
    """A fit of one draw, with these `rates` at zero and these `effects` by their labels."""
    design = DesignMatrix.learn(mlfi.Model(**keys)._spec, pd.DataFrame(rows))
    assert set(effects) <= set(design.labels)
    values = {
        "intercept": np.log(rates),
        "effect": [effects.get(one, 0.0) for one in design.labels],
    }
    return mlfi.Fit(MultiStatePosterior.of(design, {k: np.array([[v]]) for k, v in values.items()}))


def forward(rates, months, start=0, first=0, moments=()):
    """The chances (month, state) of the illness model, whose `rates(t)` change at months and `moments`."""
    chances = [np.eye(3)[start]]
    for month in range(first, months):
        low, high, now = month / 12, (month + 1) / 12, chances[-1]
        times = sorted([low, high, *(t for t in moments if low < t < high)])
        for a, b in pairwise(times):
            onset, death, later = rates((a + b) / 2)
            generator = [[-onset - death, onset, death], [0, -later, later], [0, 0, 0]]
            now = now @ expm(np.array(generator) * (b - a))
        chances.append(now)
    return np.array(chances)


def care(chances):
    """The value at 3% of 1 at each month-end in Ill."""
    return chances[1:, 1] @ 1.03 ** (-np.arange(1, len(chances)) / 12)


@pytest.fixture(scope="module")
def select():
    keys = ILLNESS | {"formula": "age", "formulas": {"Well -> Ill": "age + C(policy_year)"}}
    rows = {"age": [60, 70, 80], "policy_year": [1, 2, 3]}
    effects = {f"Well -> Ill: C(policy_year)[T.{k}]": np.log(k) for k in (2, 3)}
    effects |= {f"{name}: age": 0.05 for name in ILLNESS["transitions"]}
    rates = np.array([0.01, 0.02, 0.2]) / np.exp(0.05 * 65)
    return stated(keys | {"clocks": {"policy_year": "anniversaries"}}, rows, rates, effects)


def select_rates(policy_year):
    return lambda t: (
        np.exp(0.05 * int(t)) * np.array([0.01 * min(policy_year + int(t), 3), 0.02, 0.2])
    )


@pytest.mark.parametrize("given", [{}, {"policy_year": 2}, {"policy_year": 9}])
def test_a_policy_year_advances_and_its_last_level_is_held(select, given):
    with pytest.warns(mlfi.ModelWarning, match="last policy_year is 3"):
        life = select.project(65, **given)
    expected = forward(select_rates(given.get("policy_year", 1)), 420)
    np.testing.assert_allclose(life.occupancy().mean(), expected, atol=1e-10)


def test_reserves_and_a_book_carry_on_from_each_policy_year(select):
    cover = mlfi.LongTermCare(1, waiting=0)
    reserve = select.project(65).reserves(cover, 0.03).sel(month=12, state="Well").mean()
    assert float(reserve) == pytest.approx(care(forward(select_rates(1), 420, first=12)), rel=1e-8)
    book = pd.DataFrame({"age": 65, "policy_year": [1, 2, 7], "state": "Well"})
    values = select.portfolio(book, cover, 0.03).values()["mean"]
    expected = [care(forward(select_rates(year), 420)) for year in (1, 2, 7)]
    np.testing.assert_allclose(values, expected, rtol=1e-8)


def test_a_reserve_in_a_later_policy_year_says_that_its_lapses_are_a_new_policys(select):
    life, cover = select.project(65, policy_year=2, horizon=2), mlfi.LongTermCare(1)
    for lapse, is_dated in (([0.3, 0.01], True), (0.01, False)):
        notes = life.reserves(cover, assumptions=mlfi.Assumptions(lapse=lapse)).notes
        assert any("use portfolio" in note for note in notes) == is_dated


@pytest.fixture(scope="module")
def trial():
    """Death is 100 times as likely in the first week, and smokers fall ill three times as often."""
    early = "I(since < 7 / 365.25)"
    keys = ILLNESS | {"formulas": {"Well -> Ill": "smoker", "Well -> Dead": early}}
    effects = {"Well -> Ill: smoker": np.log(3), f"Well -> Dead: {early}": np.log(100)}
    rows = {"since": [0.001, 4.25], "smoker": [0, 1]}
    return stated(keys | {"clocks": {"since": "years"}}, rows, [0.5, 0.1, 0.3], effects)


@pytest.mark.parametrize("since", [0, 0.01, 2.37])
def test_a_risk_that_lasts_a_week_acts_for_a_week(trial, since):
    life = trial.project(horizon=4, smoker=0, since=since)
    expected = forward(
        lambda t: (0.5, 10 if since + t < WEEK else 0.1, 0.3), 48, moments=[WEEK - since]
    )
    np.testing.assert_allclose(life.occupancy().mean(), expected, atol=1e-7)
    first = float(life.rates().sel(month=0, transition="Well -> Dead").mean())
    assert first == pytest.approx(0.1 + 9.9 * 12 * max(WEEK - since, 0), rel=1e-5)


def test_a_scenario_scales_each_piece_of_a_month(trial):
    scenario = mlfi.Scenario(scale={"Well -> Dead": [2, 3]})
    life = trial.project(horizon=2, smoker=0, scenario=scenario)
    expected = forward(
        lambda t: (0.5, 20 if t < WEEK else 0.2 + 0.1 * int(t), 0.3), 24, 0, 0, [WEEK]
    )
    np.testing.assert_allclose(life.occupancy().mean(), expected, atol=1e-7)


def test_a_covariate_follows_its_path_by_age(trial):
    life = trial.project(58, since=1, smoker=[{50: 1, 60: 0}, 1], max_age=65)
    expected = forward(lambda t: (1.5 if t < 2 else 0.5, 0.1, 0.3), 84)
    np.testing.assert_allclose(
        life.occupancy().sel(smoker="1@50,0@60").mean(), expected, atol=1e-10
    )
    assert "smoker 1@50,0@60 or 1" in life.price(mlfi.Annuity(1)).notes[0]


def test_a_path_must_cover_the_start(trial):
    with pytest.raises(mlfi.InputError, match="row 2: The path of smoker begins at 50"):
        trial.project(profiles=pd.DataFrame({"age": [55, 45]}, [1, 2]), smoker={50: 1, 60: 0})
    with pytest.raises(mlfi.InputError, match="smoker should be a number"):
        trial.project(50, smoker={50: 1, 60: "no"})


@pytest.mark.filterwarnings("error::bayes_mlfi.errors.ModelWarning")
def test_a_horizon_gives_restricted_means_with_no_age_and_no_advice(trial):
    life = trial.project(state="Ill", horizon=4, smoker=0)
    years = life.expectancy().sel(quantity="life_expectancy").mean()
    assert float(years) == pytest.approx((1 - np.exp(-1.2)) / 0.3, rel=1e-4)
    assert "age" not in life.survival().summary()
    assert "for 4 years" in life.price(mlfi.Annuity(1)).notes[0]
    older = trial.project([60, 99], horizon=4, smoker=0).survival()
    assert not older.sel(month=48).draws.isnull().any()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "give no age, and horizon"),
        ({"horizon": 0}, "from one month"),
        ({"horizon": 4, "since": -1}, "since cannot be negative"),
        ({"horizon": 4, "since": 900}, "in years"),
        ({"horizon": 4, "state": "stable"}, "at an age"),
    ],
)
def test_a_bad_start_or_horizon_is_refused(trial, given, message):
    with pytest.raises(mlfi.InputError, match=message):
        trial.project(smoker=0, **given)


def test_a_covariate_called_horizon_keeps_its_name():
    keys = {"states": ["A", "Dead"], "transitions": ["A -> Dead"], "formula": "horizon"}
    fit = stated(keys, {"horizon": [0, 1]}, [0.1], {"A -> Dead: horizon": np.log(2)})
    alive = fit.project(65, horizon=1).survival().sel(month=120).mean()
    assert float(alive) == pytest.approx(np.exp(-2))


def test_the_command_line_takes_a_horizon_a_clock_and_a_path(trial, tmp_path, capsys):
    trial.save(tmp_path / "fit.nc")
    given = ["--horizon", "3", "--set", "since=1.5", "--set", "smoker=1@0,0@2", "--csv"]
    assert main(["project", str(tmp_path / "fit.nc"), *given]) == 0
    last = capsys.readouterr().out.splitlines()[-3].split(",")
    assert last[:2] == ["36", "Well"]
    assert float(last[2]) == pytest.approx(np.exp(-1.6 * 2 - 0.6), rel=1e-5)


def test_a_term_in_duration_can_interact_with_age():
    late = "I(duration >= 1)"
    keys = ILLNESS | {"formula": f"age * {late}", "duration": {"states": ["Ill"]}}
    effects = {f"Ill -> Dead: {late}": -8.0, f"Ill -> Dead: age:{late}": 0.1}
    fit = stated(keys, {"age": [60, 80], "duration": [0.875, 5.5]}, [0.1, 0.1, 0.6], effects)
    life = fit.project(65, state="Ill", duration=0.25, max_age=75)
    expected = forward(lambda t: (0, 0, 0.6 * np.exp((t > 0.75) * (0.1 * int(t) - 1.5))), 120, 1)
    np.testing.assert_allclose(life.occupancy().mean(), expected, atol=1e-9)


def test_a_curve_in_duration_is_held_past_the_data_with_a_warning():
    keys = ILLNESS | {"formulas": {"Ill -> Dead": "duration"}}
    fit = stated(
        keys, {"duration": [0.875, 2.25]}, [0.1, 0.1, 0.6], {"Ill -> Dead: duration": -0.5}
    )
    with pytest.warns(mlfi.ModelWarning, match="held from then on"):
        alive = fit.project(state="Ill", horizon=6).survival().mean()
    to_two, held = 1.2 * (1 - np.exp(-1)), 0.6 * np.exp(-0.5 * 2.25)
    assert -np.log(alive.sel(month=[24, 72]).values) == pytest.approx(
        [to_two, to_two + 4 * held], rel=2e-3
    )


@pytest.mark.parametrize("by_term", [False, True])
def test_a_move_within_a_set_does_not_restart_its_clock(by_term):
    """Death has one rate in both states, so survival does not depend on the moves between them."""
    deaths, late = ["Home -> Dead", "Facility -> Dead"], "I(duration >= 1)"
    keys = {"states": ["Home", "Facility", "Dead"], "transitions": ["Home -> Facility", *deaths]}
    keys["duration"] = {"states": ["Home|Facility"]} | ({} if by_term else {"bands": [1]})
    keys["formula"], column = (late, late) if by_term else ("1", "duration over 1")
    effects = {f"{name}: {column}": np.log(0.1) for name in deaths}
    fit = stated(keys, {"duration": [0.875, 5.5]}, [2.0, 1.0, 1.0], effects)
    alive = fit.project(state="Home", horizon=5).survival().mean()
    years = np.arange(61) / 12
    np.testing.assert_allclose(alive, np.exp(-np.minimum(years, 0.9 + 0.1 * years)), atol=1e-9)

    people = pd.DataFrame({"time": np.zeros(20_000), "age": 60.0, "stop": 5.0})
    lives = Truth(fit._posterior, people).live(np.zeros(20_000, int), np.random.default_rng(0))
    assert (lives.state == 2).sum() / 20_000 == pytest.approx(1 - np.exp(-1.4), abs=4 * 0.003)


def test_simulated_lives_follow_their_clocks(trial, select):
    def well_at_entry(fit):
        rows = fit.simulate(20_000, exact=True, dropout=0, waves=2, jitter=0, seed=1)
        rows = rows[rows.groupby("id")["state"].transform("first") == "Well"]
        return rows, rows["id"].nunique()

    rows, people = well_at_entry(trial)
    np.testing.assert_allclose(rows["since"], rows["time"])
    early = ((rows["state"] == "Dead") & (rows["since"] < WEEK)).sum()
    assert abs(early - people * (1 - np.exp(-10 * WEEK))) < 4 * np.sqrt(early)

    rows, _ = well_at_entry(select)
    onsets = rows[rows["state"] == "Ill"].groupby("id")["policy_year"].first().value_counts()
    assert np.log(onsets[2] / onsets[1]) == pytest.approx(
        np.log(2), abs=4 * np.sqrt(1.5 / onsets[1])
    )
