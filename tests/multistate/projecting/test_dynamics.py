"""Projections with bands, phases and a person effect, against lives simulated plainly."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import bayes_mlfi as mlfi
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.design_matrix import DesignMatrix

TRANSITIONS = ["H -> D", "H -> Dead", "D -> H", "D -> Dead"]
SOURCE, TARGET = np.array([0, 0, 1, 1]), np.array([1, 2, 0, 2])
AT_80, SLOPE = np.array([0.25, 0.06, 0.3, 0.2]), np.array([0.07, 0.1, -0.1, 0.06])
ENDS, BY_BAND = (
    [0.1, 1, 2],
    np.array([[1, 1, 6, 2.5], [1, 1, 2.5, 1.3], [1, 1, 0.7, 0.9], [1, 1, 0.25, 0.9]]),
)
BY_PHASE, ONWARD = np.array([[1, 1, 5, 2], [1, 1, 0.3, 0.8]]), 1.5
LOADING = np.array([0.7, 0.4, -0.5, 0.3])
MONTHS, LIVES = 48, 60_000
COVER = mlfi.LongTermCare(1, waiting=3, cap=12)


def fit_of(duration=None, person=False, draws=1, loading=LOADING, **more):
    keys = {"states": ["H", "D", "Dead"], "transitions": TRANSITIONS, "formula": "age"}
    keys |= {"groups": {"disabled": ["D"]}, "person_effect": person}
    level, effects, values = np.log(AT_80) - 80 * SLOPE, SLOPE, {}
    if duration == "bands":
        keys["duration"], level = {"states": ["D"], "bands": ENDS}, level + np.log(BY_BAND[0])
        later = np.log(BY_BAND[1:] / BY_BAND[0])
        effects = np.r_[SLOPE[:3], later[:, 2], SLOPE[3], later[:, 3]]
    if duration == "phases":
        keys["duration"] = {"states": ["D"], "phases": 2, "first_stay": "new"}
        level = level + np.log(BY_PHASE[0])
        values = {"phase_effect": np.log(BY_PHASE[1] / BY_PHASE[0])[2:], "phase_rate": [ONWARD]}
    if person:
        values["person_loading"] = loading
    if more:
        values |= {"trend": np.full(4, -0.01), "loading": np.full(4, 0.05), "factor": [0.3, 0.5]}
    design = DesignMatrix.learn(mlfi.Model(**keys, **more)._spec, pd.DataFrame({"age": [60, 100]}))
    values |= {"intercept": level, "effect": effects}
    values = {name: np.tile(one, (1, draws, 1)) for name, one in values.items()}
    return mlfi.Fit(MultiStatePosterior.of(design, values, periods=(1, 2)))


def plain_lives(duration, person, state, months=MONTHS, age=80, lives=LIVES, stayed=0.0):
    """(life, month + 1): the state at each month-end, and the years spent in it."""
    rng = np.random.default_rng(0)
    own = np.exp(np.outer(rng.normal(size=lives), LOADING * person))
    states, phase, entered = np.full(lives, state), np.zeros(lives, int), np.full(lives, -stayed)
    seen, spent = [states.copy()], [-entered]
    for month in range(months):
        base = AT_80 * np.exp(SLOPE * (age + month // 12 - 80))
        now, going = np.full(lives, month / 12), np.flatnonzero(states < 2)
        while len(going):
            rates, end = base * own[going] * (states[going, None] == SOURCE), (month + 1) / 12
            if duration == "bands":
                band = np.searchsorted(ENDS, now[going] - entered[going] + 1e-9)
                rates *= BY_BAND[band]
                end = np.minimum(end, entered[going] + np.r_[ENDS, np.inf][band])
            onward = ONWARD * (duration == "phases") * (states[going] == 1) * (phase[going] == 0)
            if duration == "phases":
                rates *= BY_PHASE[phase[going]]
            with np.errstate(divide="ignore"):
                waits = rng.exponential(size=(len(going), 5)) / np.c_[rates, onward]
            first, when = waits.argmin(axis=1), now[going] + waits.min(axis=1)
            now[going], left = np.minimum(when, end), (when < end) & (first < 4)
            phase[going[(when < end) & (first == 4)]] = 1
            who = going[left]
            states[who], phase[who], entered[who] = TARGET[first[left]], 0, when[left]
            going = going[(now[going] < (month + 1) / 12) & (states[going] < 2)]
        seen.append(states.copy())
        spent.append((month + 1) / 12 - entered)
    return np.array(seen).T, np.array(spent).T


def months_paid(states, waited=0):
    """Of `COVER`, after the first month-end. `waited` month-ends in care came before that."""
    run = np.where(states[:, 0] == 1, waited + 1, 0)
    paid = earlier = np.maximum(run - 3, 0)
    for state in states.T[1:]:
        run = np.where(state == 1, run + 1, 0)
        paid = paid + (run > 3)
    return np.minimum(paid, 12) - np.minimum(earlier, 12)


def agree(computed, sample):
    """Within four standard errors."""
    error = sample.std(axis=0) / np.sqrt(len(sample))
    np.testing.assert_array_less(abs(np.squeeze(computed) - sample.mean(axis=0)), 4 * error + 1e-9)


CASES = [("bands", False), ("phases", False), (None, True), ("bands", True), ("phases", True)]


@pytest.mark.parametrize(("duration", "person"), CASES)
def test_a_new_claim_runs_as_plain_lives_do(duration, person):
    states, _ = plain_lives(duration, person, 1)
    life = fit_of(duration, person).project(80, state="D", max_age=84)
    some = [1, 2, 6, 13, 30, 48]
    agree(life.occupancy().draws[some], states[:, some, None] == np.arange(3))
    paid = months_paid(states)
    price = life.price(COVER, 0.0)
    agree(price.draws, paid)
    simulated = life.simulate(20_000, COVER, 0.0)["present_value"].to_numpy()
    agree(paid.mean(), simulated)
    book = fit_of(duration, person).portfolio(1000, COVER, 0.0, age=80, state="D", max_age=84)
    agree(book.variances / 1000, (paid - paid.mean()) ** 2)


@pytest.mark.parametrize(("duration", "person"), CASES[2:])
def test_reserves_are_those_of_the_lives_that_are_so_far_into_a_stay(duration, person):
    states, spent = plain_lives(duration, person, 0, lives=150_000)
    life, annuity = fit_of(duration, person).project(80, max_age=84), mlfi.LongTermCare(1)
    ahead = (states[:, 25:] == 1).sum(axis=1)
    reserve = life.reserves(annuity, 0.0, in_state=9).draws.sel(month=24, state="D")
    agree(reserve, ahead[(states[:, 24] == 1) & (abs(spent[:, 24] * 12 - 9) < 1.5)])
    healthy = life.reserves(annuity, 0.0).draws.sel(month=24, state="H")
    agree(healthy, ahead[states[:, 24] == 0])


def test_a_stay_under_way_starts_in_its_band():
    states, _ = plain_lives("bands", False, 1, stayed=0.8)
    life = fit_of("bands").project(80, state="D", duration=0.8, max_age=84)
    agree(life.price(COVER, 0.0).draws, months_paid(states))


def test_a_duration_gives_the_mix_of_phases_of_those_who_have_stayed_so_long():
    def within(age):
        exits = (AT_80 * np.exp(SLOPE * (age - 80)) * BY_PHASE)[:, 2:]
        return exits, np.array([[-ONWARD, ONWARD], [0, 0]]) - np.diag(exits.sum(axis=1))

    mix = (expm(within(78)[1] / 2) @ expm(within(79)[1]))[0]
    rates = fit_of("phases").project(80, state="D", duration=1.5, max_age=81).rates().draws
    np.testing.assert_allclose(rates[0, 2:, 0], mix @ within(80)[0] / mix.sum(), rtol=1e-9)


@pytest.mark.parametrize(("duration", "person"), [*CASES[:2], *CASES[3:]])
def test_a_reserve_at_the_start_is_the_price_at_that_duration(duration, person):
    fit, care = fit_of(duration, person), mlfi.LongTermCare(1)
    reserve = fit.project(80, max_age=84).reserves(care, in_state=7).draws.sel(month=0, state="D")
    price = fit.project(80, state="D", duration=7 / 12, max_age=84).price(care).draws
    np.testing.assert_allclose(reserve, price[0], rtol=1e-9)


@pytest.mark.parametrize("duration", ["bands", "phases"])
def test_a_book_values_each_claim_at_its_own_duration(duration):
    fit, care, months = fit_of(duration, True), mlfi.LongTermCare(1), np.array([0, 7, 40])
    claims = pd.DataFrame({"age": 80, "state": "D", "in_state": months})
    prices = fit.project(80, state="D", duration=months / 12, max_age=84).price(care).draws
    np.testing.assert_allclose(fit.portfolio(claims, care, max_age=84).means, prices.sum())


@pytest.mark.parametrize("duration", ["bands", "phases"])
@pytest.mark.parametrize("stay", [0, 2, 9])
def test_a_policy_in_force_has_its_reserve_with_lapses_and_duration(duration, stay):
    fit, basis = fit_of(duration), mlfi.Assumptions(lapse=[0.3, 0.1, 0.04], claim_expense=0.05)
    reserves = fit.project(80, max_age=86).reserves(
        COVER, premium=0.2, in_state=stay, assumptions=basis
    )
    rows = pd.DataFrame({"state": ["H", "D"], "in_state": stay, "policy_year": 3, "premium": 0.2})
    book = fit.portfolio(rows, COVER, age=82, max_age=86, assumptions=basis)
    np.testing.assert_allclose(book.values()["mean"], reserves.draws.sel(month=24).squeeze())


def test_an_outside_table_replaces_a_rate_in_every_phase_and_class():
    table = pd.DataFrame({"age": range(80, 85), "rate": 0.123})
    scenario = mlfi.Scenario(tables={"D -> Dead": table})
    life = fit_of("phases", True).project(80, state="D", max_age=84, scenario=scenario)
    np.testing.assert_allclose(life.rates().draws.sel(transition="D -> Dead"), 0.123)


def test_the_waiting_period_runs_on_through_a_change_of_phase():
    states, spent = plain_lives("phases", False, 1, months=MONTHS + 12, age=79)
    reserves = fit_of("phases").project(79, state="D", max_age=84).reserves(COVER, 0.0, in_state=12)
    agree(reserves.draws.sel(month=12, state="D"), months_paid(states[spent[:, 12] == 1, 12:], 12))


def test_survivors_are_selected_by_their_person_effect():
    fit = fit_of(person=True, loading=np.array([0, 0.5, 0, 0.5]))
    none = mlfi.Scenario(scale={"H -> D": 0})
    rates = fit.project(80, max_age=91, scenario=none).rates().draws.sel(transition="H -> Dead")
    z = np.linspace(-8, 8, 2001)
    hazard = AT_80[1] * np.exp(SLOPE[1] * np.arange(11)[:, None] + 0.5 * z)
    for year in (0, 10):
        alive = np.exp(-(z**2) / 2 - hazard[:year].sum(axis=0))
        assert rates[12 * year].item() == pytest.approx(
            alive @ hazard[year] / alive.sum(), rel=3e-3
        )


def test_a_person_effect_of_no_size_changes_nothing_under_the_factor():
    time = {"time": {"origin": 2000, "step": 1}}
    fits = [fit_of("phases", on, 3, np.zeros(4), **time) for on in (False, True)]
    lives = [fit.project(80, 2001, ["H", "D"], duration=3, max_age=84) for fit in fits]
    for ask in ("expectancy", "rates", "probabilities"):
        np.testing.assert_allclose(*(getattr(life, ask)().draws for life in lives), rtol=1e-9)


def test_levels_worked_out_as_they_are_needed_are_the_same(monkeypatch):
    def expectancy():
        fit = mlfi.published("sherris-wei-3")
        return fit.project(90, 2010, female=[0, 1], draws=130).expectancy().draws

    kept = expectancy()
    monkeypatch.setattr("bayes_mlfi.multistate.projecting.intensities._MOST_LEVELS", 0)
    np.testing.assert_array_equal(expectancy(), kept)


def test_a_duration_needs_a_model_that_has_one_and_cannot_pass_the_age():
    with pytest.raises(mlfi.InputError, match="do not depend on duration"):
        fit_of(person=True).project(80, duration=1)
    with pytest.raises(mlfi.InputError, match="more than the age"):
        fit_of("bands").project(80, duration=90)


def test_a_book_in_force_says_that_it_leaves_out_selection():
    old, fit = pd.DataFrame({"policy_year": [5]}), fit_of(person=True)
    with pytest.warns(UserWarning, match="selection since issue"):
        fit.portfolio(old, COVER, age=98)
    for book in (fit.portfolio(1, COVER, age=98), fit_of().portfolio(old, COVER, age=98)):
        assert "selection since issue" not in " ".join(book.notes)
