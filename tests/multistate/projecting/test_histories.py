"""Projections from people's own histories, lifetime risk, and continuance."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial.hermite_e import hermegauss
from scipy.linalg import expm

import bayes_mlfi as mlfi
from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.design_matrix import DesignMatrix

GRAPH = {
    "states": ["H", "D", "Dead"],
    "transitions": ["H -> D", "H -> Dead", "D -> H", "D -> Dead"],
}
SOURCE, TARGET = np.array([0, 0, 1, 1]), np.array([1, 2, 0, 2])
RATES, LOADING = np.array([0.25, 0.06, 0.5, 0.2]), np.array([0.9, 0.4, -0.7, 0.3])
EFFECT, SHARE = hermegauss(7)[0], hermegauss(7)[1] / np.sqrt(2 * np.pi)
VISITS = pd.DataFrame(
    {
        "id": [7, 7, 7, 7, 8, 9, 9],
        "time": [0, 1.5, 2, 4, 3, 0, 1],
        "age": [70, 71.5, 72, 74, 60, 80, 81],
        "state": ["H", "D", "D", "H", "D", "H", "Dead"],
    }
)


def known(values, graph=GRAPH, **keys):
    """A fit of one draw, with no covariates."""
    spec = mlfi.Model(**graph, formula="1", **keys)._spec
    design = DesignMatrix.learn(spec, pd.DataFrame({"age": [60, 100]}))
    draws = {name: np.array(one, float)[None, None] for name, one in values.items()}
    return mlfi.Fit(MultiStatePosterior.of(design, draws, periods=(1, 1)))


def frail(likelihood, **keys):
    values = {"intercept": np.log(RATES), "person_loading": LOADING} | keys.pop("values", {})
    groups = {"disabled": ["D"]}
    return known(values, person_effect=True, likelihood=likelihood, groups=groups, **keys)


def generator(effect):
    matrix = np.zeros((3, 3))
    matrix[SOURCE, TARGET] = RATES * np.exp(LOADING * effect)
    return matrix - np.diag(matrix.sum(axis=1))


def in_a_year(life):
    return life.occupancy().sel(month=12).mean().to_numpy()


def test_a_panels_history_gives_the_persons_own_effect_and_true_state():
    said = np.array([[0.9, 0.1], [0.2, 0.8], [0, 0]])  # (true, recorded)
    values = {"misclassification": [0.1, 0.2]}
    fit = frail("panel", misclassified=["H as D", "D as H"], first_state="known", values=values)
    life = fit.project(histories=VISITS, horizon=1)
    mass = np.zeros(3)
    for effect, share in zip(EFFECT, SHARE, strict=True):
        vector = share * np.eye(3)[0]
        for years, recorded in ((1.5, 1), (0.5, 1), (2, 0)):
            vector = vector @ expm(generator(effect) * years) * said[:, recorded]
        mass += vector @ expm(generator(effect))
    newcomer = SHARE @ np.array([expm(generator(effect))[1] for effect in EFFECT])
    np.testing.assert_allclose(in_a_year(life), [mass / mass.sum(), newcomer], atol=1e-9)
    assert life.expectancy().summary()["id"].unique().tolist() == [7, 8]
    assert any("Left out: 1" in note for note in life.notes)
    np.testing.assert_allclose(in_a_year(pickle.loads(pickle.dumps(life))), in_a_year(life))


def test_exact_histories_give_the_person_effect_as_visits_and_as_spells():
    weights = SHARE.copy()
    for k, effect in enumerate(EFFECT):
        q = generator(effect)
        weights[k] *= np.exp(1.5 * q[0, 0] + 2.5 * q[1, 1]) * q[0, 1] * q[1, 0]
    expected = weights / weights.sum() @ np.array([expm(generator(one))[0] for one in EFFECT])
    spells = {"id": 7, "start": [0, 1.5], "stop": [1.5, 4], "from": ["H", "D"], "to": ["D", "H"]}
    for histories in (VISITS, pd.DataFrame(spells)):
        life = frail("exact").project(histories=histories, horizon=1)
        np.testing.assert_allclose(in_a_year(life)[0], expected, atol=1e-9)


def test_a_last_row_that_is_only_alive_starts_from_the_chance_of_each_state():
    fit = known({"intercept": np.log(RATES)}, likelihood="panel")
    visits = pd.DataFrame({"id": 1, "time": [0, 2], "state": ["H", "H|D"]})
    alive = expm(generator(0) * 2)[0] * [1, 1, 0]
    found = in_a_year(fit.project(histories=visits, horizon=1))
    np.testing.assert_allclose(found[0], alive / alive.sum() @ expm(generator(0)), atol=1e-9)


@pytest.mark.parametrize("extent", [{"max_age": 76}, {"horizon": 2}])
@pytest.mark.parametrize("person_effect", [False, True])
def test_people_who_share_their_rates_have_the_expectancies_of_each_alone(
    extent, person_effect, monkeypatch
):
    rng, keys = np.random.default_rng(0), {"likelihood": "panel", "person_effect": person_effect}
    spec = mlfi.Model(**GRAPH, formula="age + female", **keys)._spec
    design = DesignMatrix.learn(spec, pd.DataFrame({"age": [60, 100], "female": [0, 1]}))
    means = {"intercept": np.log(RATES) - 3.5, "effect": np.tile([0.05, 0.3], 4)}
    means |= {"person_loading": LOADING} if person_effect else {}
    draws = {name: one + rng.normal(0, 0.003, (1, 35, len(one))) for name, one in means.items()}
    fit = mlfi.Fit(MultiStatePosterior.of(design, draws, periods=(1, 1)))
    person, time = np.indices((12, 2)).reshape(2, -1)
    states = np.where(time, np.array(["H", "D", "H|D"])[person % 3], "H")
    visits = pd.DataFrame({"id": person, "time": time, "state": states, "female": person % 2})
    visits["age"] = 70 + person // 4 * 0.7 + time
    monkeypatch.setattr("bayes_mlfi.projection.deferred._HELD", 0)  # as for thousands of people
    together = fit.project(histories=visits, **extent).expectancy().mean()
    for i in (0, 1, 5, 8, 9, 10):
        alone = fit.project(histories=visits[person == i], **extent).expectancy().mean()
        np.testing.assert_allclose(together[i], alone[0], rtol=1e-9)


def test_a_cohorts_first_rows_give_its_restricted_mean_with_no_age():
    graph = GRAPH | {"transitions": ["H -> Dead", "D -> Dead", "H -> D"]}
    fit = known({"intercept": np.log([0.1, 0.4, 1e-12])}, graph, likelihood="exact")
    rows = pd.DataFrame({"id": [1, 2, 3], "time": 0, "state": [*"HDH"]})
    found = fit.project(histories=rows, horizon=4).expectancy().draws.mean("profile")
    rates = np.array([0.1, 0.4, 0.1])
    assert found[0].item() == pytest.approx(np.mean(-np.expm1(-4 * rates) / rates), rel=1e-4)


def test_a_history_sets_the_time_in_the_state():
    values = {"intercept": np.log(RATES), "effect": [-1.5, 0.4]}
    duration = {"states": ["D"], "bands": [1], "first_stay": "new"}
    fit = known(values, likelihood="exact", duration=duration)
    life = fit.project(histories=VISITS.iloc[:3], horizon=2)
    month = life.continuance().sel(quantity="D -> H").mean().to_numpy()[0]
    np.testing.assert_allclose(month[:-1], np.where(np.arange(24) < 6, 0.5, 0.5 * np.exp(-1.5)))

    def book(months):
        policy = pd.DataFrame({"id": [7], "in_state": months})
        return fit.portfolio(policy, mlfi.Annuity(1), histories=VISITS.iloc[:3], horizon=2)

    with pytest.raises(InputError, match="fewer months than the holder's history"):
        book(2)
    with pytest.warns(mlfi.ModelWarning, match="more months than the holder's history"):
        book(9)


def test_a_single_row_with_no_duration_is_warned_of():
    values = {"intercept": np.log(RATES), "effect": [-1.5, 0.4]}
    fit = known(values, likelihood="exact", duration={"states": ["D"], "bands": [1]})
    rows = pd.DataFrame({"id": [1, 2, 3], "time": 0, "state": [*"DDH"]})
    with pytest.warns(mlfi.ModelWarning, match="^1 of the people are in a stay"):
        fit.project(histories=rows.assign(duration=[2, None, None]), horizon=1)


def test_an_age_that_is_out_of_step_in_a_history_is_warned_of():
    visits = VISITS.assign(age=[70, 71.5, 72, 47, 60, 80, 81])
    with pytest.warns(mlfi.ModelWarning, match="age has not advanced in step"):
        frail("panel").project(histories=visits, horizon=1)


def test_a_book_of_histories_has_the_reserves_of_its_people():
    fit, cover = frail("panel"), mlfi.LongTermCare(1000, waiting=3)
    policies = pd.DataFrame({"id": [8, 7], "in_state": [5, np.nan]})
    book = fit.portfolio(policies, cover, histories=VISITS, max_age=90)
    assert not any("afresh" in note for note in book.notes)
    values = book.values()["mean"]
    life = fit.project(histories=VISITS, max_age=90)
    claim = life.reserves(cover, in_state=5).sel(month=0, state="D", profile=1)
    healthy = life.reserves(cover).sel(month=0, state="H", profile=0)
    np.testing.assert_allclose(values, [claim.mean(), healthy.mean()], rtol=1e-9)
    assert healthy.mean() > 1.05 * fit.project(74, max_age=90).price(cover).mean()
    with pytest.raises(InputError, match=r"person 9.*no history"):
        fit.portfolio(pd.DataFrame({"id": [9]}), cover, histories=VISITS)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"age": 70}, "give each person's age"),
        ({"over": "sample"}, "Leave out profiles, over and by"),
        ({"histories": VISITS.iloc[-2:]}, "nobody is alive"),
        ({"histories": VISITS.assign(state=[*"HDDHD", "Dead", "H"])}, "row"),
        ({"histories": VISITS.assign(state=[*"HDDH", "H|D", "H", "H"])}, "id 8: the only row"),
        ({"max_age": 73}, "id 7: The age 74"),
    ],
)
def test_histories_that_cannot_be_projected_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        frail("panel").project(**{"histories": VISITS} | arguments)


# msm 1.7: viterbi.msm(fit)$pstate, for the states 1 to 3, with the parameters below held fixed.
VITERBI = {
    "first person": [
        [1, 0, 0],
        [0.9219762, 0.0780238, 0],
        [0.1347845, 0.8642708, 0.0009446],
        [0.0145081, 0.9703151, 0.0151767],
        [0.0011973, 0.8965231, 0.1022796],
        [0, 0.2320969, 0.7679031],
        [0, 0, 0],
    ],
    "totals": [2056.620061, 345.556117, 192.823822],
}


def test_the_true_states_of_cav_are_those_of_msm(real_data):
    graph = {"states": [*"1234"], "transitions": ["1 -> 2", "1 -> 4", "2 -> 3", "2 -> 4", "3 -> 4"]}
    fit = known(
        {"intercept": np.log([0.148, 0.0171, 0.202, 0.081, 0.126]), "misclassification": [0.1] * 4},
        graph,
        likelihood="panel",
        misclassified=["1 as 2", "2 as 1", "2 as 3", "3 as 2"],
        first_state="known",
        columns={"id": "PTNUM", "time": "years"},
        exact_states=[],  # viterbi.msm takes each death as found at a visit, even under deathexact
    )
    table = fit.project(histories=real_data / "cav.csv", horizon=1).true_states()
    chances = table["chance"].to_numpy().reshape(-1, 4)[:, :3]
    np.testing.assert_allclose(chances[:7], VITERBI["first person"], atol=1e-6)
    np.testing.assert_allclose(chances.sum(axis=0), VITERBI["totals"], atol=1e-5)


def test_a_dated_death_says_more_of_the_state_before_it():
    values = {"intercept": np.log(RATES)}
    visits = pd.DataFrame({"id": [1, 1, 1, 2], "time": [0, 2, 2.5, 0]})
    visits["state"] = ["H", "H|D", "Dead", "H"]
    table = known(values, likelihood="panel").project(histories=visits, horizon=1).true_states()
    q = generator(0)
    joint = (expm(2 * q)[0] * (expm(q / 2) @ q[:, 2]))[:2]
    np.testing.assert_allclose(table["chance"][3:5], joint / joint.sum(), rtol=1e-9)


def mortal(name, **keys):
    """A fit whose one log rate is -3 plus 0.2 times a column."""
    keys |= {"states": ["A", "Dead"], "transitions": ["A -> Dead"], "likelihood": "exact"}
    spec = mlfi.Model(**keys, formula=name)._spec
    design = DesignMatrix.learn(spec, pd.DataFrame({name: np.arange(1.0, 10)}))
    draws = {"intercept": np.full((1, 1, 1), -3.0), "effect": np.full((1, 1, 1), 0.2)}
    return mlfi.Fit(MultiStatePosterior.of(design, draws, periods=(1, 1)))


def test_a_book_dates_its_lapses_by_the_clock_in_the_histories():
    fit, pension = mortal("policy_year", clocks={"policy_year": "anniversaries"}), mlfi.Annuity(10)
    terms = {"premium": 5, "horizon": 5, "assumptions": mlfi.Assumptions(lapse=[0.3, 0.01])}
    stated = fit.portfolio(pd.DataFrame({"policy_year": [3]}), pension, **terms).means
    terms["histories"] = pd.DataFrame({"id": [1], "time": 0, "state": "A", "policy_year": 3})
    assert fit.portfolio(pd.DataFrame({"id": [1]}), pension, **terms).means == pytest.approx(stated)
    with pytest.raises(InputError, match="not that of the holder's last row"):
        fit.portfolio(pd.DataFrame({"id": [1], "policy_year": 2}), pension, **terms)


def test_an_outside_table_follows_a_path():
    table = pd.DataFrame({"age": np.repeat(range(58, 62), 2), "packs": [1, 2] * 4})
    scenario = mlfi.Scenario(tables={"A -> Dead": table.assign(rate=table["packs"] / 10)})
    life = mortal("packs").project(58, packs={50: 2, 60: 1}, horizon=4, scenario=scenario)
    np.testing.assert_allclose(life.rates().mean()[::12, 0], [0.2, 0.2, 0.1, 0.1])


def test_people_at_one_reading_of_a_fine_clock_share_its_months_and_others_do_not():
    fit = mortal("followed", clocks={"followed": "entry"})
    visits = pd.DataFrame({"id": [1, 2, 3, 3], "time": [0, 5, 0, 0.3], "state": "A"})
    with pytest.warns(mlfi.ModelWarning, match="'followed' goes unused"):
        life = fit.project(histories=visits.assign(followed=2), horizon=1)
    each = [fit.project(followed=one, horizon=1).expectancy().mean()[0] for one in (0, 0, 0.3)]
    np.testing.assert_allclose(life.expectancy().mean()[:, 0], each, rtol=1e-12)


def test_an_average_with_no_age_says_where_everyone_starts():
    spec = mlfi.Model(**GRAPH, formula="x")._spec
    design, people = (
        DesignMatrix.learn(spec, pd.DataFrame({"x": [0, 1]})),
        pd.DataFrame({"x": [0, 1]}),
    )
    draws = {"intercept": np.log([[RATES]]), "effect": np.zeros((1, 1, 4))}
    life = mlfi.Fit(MultiStatePosterior.of(design, draws)).project(over=people, horizon=1)
    assert any(note.startswith("Everyone starts in H") for note in life.notes)


def test_a_clock_runs_on_from_the_last_row():
    fit = mortal("policy_year", clocks={"policy_year": "anniversaries"})
    visits = pd.DataFrame({"id": 1, "time": [0, 2], "state": "A", "policy_year": [1, 3]})
    rates = fit.project(histories=visits, horizon=2).rates().mean().to_numpy().ravel()
    np.testing.assert_allclose(rates, np.exp(-3 + 0.2 * np.repeat([3, 4], 12)))


def test_forecasts_from_histories_are_calibrated_and_beat_the_last_state():
    rng, people = np.random.default_rng(0), 1200
    effects = rng.choice(EFFECT, people, p=SHARE)
    steps = {effect: expm(generator(effect)).cumsum(axis=1) for effect in EFFECT}
    chances, states = np.array([steps[effect] for effect in effects]), np.zeros((people, 7), int)
    for year in range(1, 7):
        row = chances[np.arange(people), states[:, year - 1]]
        states[:, year] = (rng.random((people, 1)) > row[:, :2]).sum(axis=1)
    states = states[states[:, 5] < 2]
    person, time = np.indices(states[:, :6].shape).reshape(2, -1)
    names = np.array(GRAPH["states"])[states[:, :6].ravel()]
    fit, visits = frail("panel"), pd.DataFrame({"id": person, "time": time, "state": names})
    whole = in_a_year(fit.project(histories=visits, horizon=1))
    last = in_a_year(fit.project(state=["H", "D"], horizon=1))[states[:, 5]]
    came = np.eye(3)[states[:, 6]]
    for some in np.array_split(np.argsort(whole[:, 1]), 3):
        error = (came - whole)[some].sum(axis=0) / np.sqrt((whole * (1 - whole))[some].sum(axis=0))
        assert np.abs(error).max() < 4
    assert np.log(whole[came > 0]).sum() > np.log(last[came > 0]).sum()


def test_lifetime_risk_counts_stays_that_end_within_days():
    values = {"intercept": np.log([0.1, 0.1, 30]), "effect": [-5]}
    graph = GRAPH | {"transitions": ["H -> D", "H -> Dead", "D -> Dead"]}
    fit = known(values, graph, duration={"states": ["D"], "bands": [4 / 365], "first_stay": "new"})
    found = fit.project(horizon=60).expectancy().mean()
    assert found.sel(quantity="ever_in:D") == pytest.approx(0.5 * -np.expm1(-12), rel=1e-9)
    assert found.sel(quantity="age_at_first:D") == pytest.approx(5, abs=0.001)


def test_a_continuance_table_is_of_one_stay_alone():
    table = frail("panel").project(state="D", horizon=10).continuance().mean()
    leaving = np.array([generator(effect)[1] for effect in EFFECT])
    lasting = SHARE * np.exp(np.outer(np.arange(121) / 12, leaving[:, 1]))
    np.testing.assert_allclose(table.sel(quantity="lasting"), lasting.sum(axis=1), rtol=1e-8)
    recovery = lasting @ leaving[:, 0] / lasting.sum(axis=1)
    np.testing.assert_allclose(table.sel(quantity="D -> H")[:-1], recovery[:-1], rtol=1e-8)


def test_a_continuance_table_can_start_from_a_populations_mix():
    life = known({"intercept": np.log(RATES)}).project(70, state="stable", horizon=2)
    lasting = life.continuance("D").sel(quantity="lasting").mean()
    np.testing.assert_allclose(lasting, np.exp(-0.7 * np.arange(25) / 12))


def test_the_quick_recovery_of_a_rare_class_does_not_make_stays_short():
    life = frail("panel", values={"person_loading": [0.9, 0.4, -1.3, 0.3]}).project(horizon=20)
    assert life.sojourn().sel(state="D").mean() > 1
    assert not any("Stays in" in note for note in life.notes)


def test_lifetime_risk_from_a_mix_counts_those_whose_care_began_long_ago():
    fit = mlfi.published("gourieroux-lu", variant="semi-markov")
    mixed, well = (fit.project(95, year=2000, state=one) for one in ("stable", "Autonomous"))
    share = mixed.occupancy().sel(month=0, state="LTC").mean()
    ever, later = (one.expectancy().sel(quantity="ever_in:LTC").mean() for one in (mixed, well))
    assert float(ever) == pytest.approx(float(share + (1 - share) * later), rel=1e-9)
