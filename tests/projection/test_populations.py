from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import bayes_mlfi as mlfi
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.design_matrix import DesignMatrix
from bayes_mlfi.multistate.projecting.population import _true

MODEL = {
    "states": ["H", "D", "Dead"],
    "transitions": ["H -> D", "H -> Dead", "D -> H", "D -> Dead"],
}
ENDS = ([0, 0, 1, 1], [1, 2, 0, 2])
LEVEL = np.array([-8.2, -10.4, 0.2, -6.3])
EFFECTS = {
    "age": [0.07, 0.095, -0.025, 0.06],
    "female": [0.25, -0.45, 0.0, -0.35],
    "bmi": [0.4, 0.1, -0.2, 0.1],
    "income": [-0.2, -0.3, 0.1, -0.05],
}


def made(names=("age", "female"), levels=(LEVEL,), effects=EFFECTS, **keys):
    """A fit with a draw for each of the `levels`."""
    trend = keys.pop("trend", None)
    spec = mlfi.Model(**MODEL | {"formula": " + ".join(names)} | keys)._spec
    cells = {
        "age": [50, 100],
        "female": [0, 1],
        "bmi": [-4, 4],
        "income": [0, 30],
        "period": [1, 9],
    }
    design = DesignMatrix.learn(spec, pd.DataFrame(cells))
    effect = np.column_stack([effects[name] for name in design.columns]).ravel()
    values = {"intercept": levels, "effect": [effect] * len(levels)}
    values |= {} if trend is None else {"trend": [trend] * len(levels)}
    values = {name: np.array([one]) for name, one in values.items()}
    return mlfi.Fit(MultiStatePosterior.of(design, values, periods=(1, 9)))


def forward(first, last, start, level=LEVEL, **person):
    """(month + 1, state), by plain forward equations."""
    chances = [np.array(start, dtype=float)]
    for age in range(first, last):
        q = np.zeros((3, 3))
        logs = level + sum(np.array(EFFECTS[n]) * v for n, v in (person | {"age": age}).items())
        q[ENDS] = np.exp(logs)
        step = expm((q - np.diag(q.sum(axis=1))) / 12)
        for _ in range(12):
            chances.append(chances[-1] @ step)
    return np.array(chances)


def years(life, quantity="years_in:H"):
    return life.expectancy().sel(quantity=quantity).draws.to_numpy()


def test_a_stable_population_has_sullivans_expectancy_in_every_draw():
    levels = [LEVEL, LEVEL + np.array([0.5, 0, -0.4, 0.2])]
    found = years(made(levels=levels).project(age=75, state="stable", female=1))
    for level, ours in zip(levels, found, strict=True):
        alive = forward(0, 100, [1, 0, 0], level, female=1)[12 * 75 :, :2]
        survival, healthy = alive.sum(axis=1) / alive[0].sum(), alive[:, 0] / alive.sum(axis=1)
        assert ours == pytest.approx(np.trapezoid(survival * healthy, dx=1 / 12), rel=1e-9)


def test_the_stable_mix_is_that_of_the_starting_years_rates():
    trend = np.array([-0.05, -0.02, 0.03, 0.0])
    fit = made(variant="trend", time={"origin": 2000}, trend=trend)
    start = fit.project(age=70, year=2004, state="stable", female=0).occupancy().sel(month=0)
    alive = forward(0, 70, [1, 0, 0], LEVEL + 5 * trend, female=0)[-1, :2]
    assert start.mean().to_numpy() == pytest.approx([*alive / alive.sum(), 0])


def test_a_mix_works_in_a_table_of_profiles_and_in_a_portfolio():
    fit, table = made(), pd.DataFrame({"age": 85, "female": 0, "state": ["D", "Stable"]})
    prices = fit.project(profiles=table).price(mlfi.Annuity(1)).mean().to_numpy().ravel()
    alive = forward(0, 85, [1, 0, 0], female=0)[-1, :2]
    mix = dict(zip("HD", alive / alive.sum(), strict=True))
    expected = float(fit.project(85, state=mix, female=0).price(mlfi.Annuity(1)).mean()[0])
    assert prices[1] == pytest.approx(expected)
    book = fit.portfolio(10, mlfi.Annuity(1), age=85, state="stable", female=0)
    assert book.summary()["mean"][0] == pytest.approx(10 * expected)
    whole = fit.portfolio(table, mlfi.Annuity(1))
    assert whole.summary()["mean"][0] == pytest.approx(prices.sum())


def test_a_state_called_stable_keeps_its_name():
    fit = made(
        states=["H", "Stable", "Dead"],
        transitions=["H -> Stable", "H -> Dead", "Stable -> H", "Stable -> Dead"],
    )
    start = fit.project(age=70, state="stable", female=0).occupancy().sel(month=0).mean()
    assert start.to_numpy().tolist() == [0, 1, 0]


def test_a_fit_without_people_says_why_it_has_no_observed_mix(small_fit):
    old = mlfi.load(Path(__file__).parents[1] / "stored" / "format-1-multi-state.nc")
    sources = {
        "Published estimates": mlfi.published("sherris-wei-3", "static").project,
        "from counts": small_fit.project,
        "earlier release": lambda **given: old.project(sex="woman", **given),
    }
    for why, project in sources.items():
        with pytest.raises(mlfi.InputError, match=f"{why}.*`stable`"):
            project(age=65, year=2000, state="observed", female=1)


@pytest.fixture(scope="module")
def people():
    rng = np.random.default_rng(0)
    female = rng.integers(2, size=700)
    bmi, income = rng.normal(0.5 * female, 1), rng.lognormal(0, 0.8, 700)
    return pd.DataFrame({"female": female, "bmi": bmi, "income": income})


def test_an_average_over_many_people_is_the_mean_of_their_results(people):
    fit = made(list(EFFECTS))
    each = fit.project(age=65, state="stable", profiles=people).expectancy().mean()
    groups = fit.project(age=65, state="stable", over=people, by="female").expectancy().mean()
    sums = ["life_expectancy", "years_in:D", "ever_in:D"]
    for female in (0, 1):
        own = each.sel(profile=(people["female"] == female).to_numpy()).mean("profile")
        ours = groups.sel(female=female)
        assert ours.sel(quantity=sums).to_numpy() == pytest.approx(own.sel(quantity=sums), rel=1e-3)
        share = float(own.sel(quantity="years_in:D") / own.sel(quantity="life_expectancy"))
        assert float(ours.sel(quantity="share_in:D")) == pytest.approx(share, rel=1e-3)


def test_groups_made_alike_share_the_standard_populations_counts():
    standard = pd.DataFrame({"bmi": [-1, 2], "female": [0, 1], "count": [3, 1]})
    life = made(["age", "female", "bmi"]).project(age=80, female=[0, 1], over=standard)
    for female, ours in enumerate(years(life)):
        each = [forward(80, 100, [1, 0, 0], female=female, bmi=bmi)[:, 0] for bmi in (-1, 2)]
        assert ours == pytest.approx(np.trapezoid(each, dx=1 / 12) @ [0.75, 0.25])
    assert "weighted by 'count'" in repr(life)
    with pytest.raises(mlfi.InputError, match="cannot be averaged"):
        life.probabilities()


def test_a_headcount_that_an_id_switches_off_is_warned_of():
    rows = pd.DataFrame({"id": [1, 2], "female": [0, 1], "N": [3, 1]})
    with pytest.warns(mlfi.ModelWarning, match="has an 'id'.*'N' went unused"):
        made().project(70, over=rows)
    with pytest.warns(mlfi.ModelWarning, match="'Anzahl' went unused.*count, weight, population"):
        made().project(70, over=rows.drop(columns="id").rename(columns={"N": "Anzahl"}))


def test_a_surveys_people_count_once_at_their_first_row():
    visits = pd.DataFrame({"id": [1, 1, 1, 2], "time": [2, 0, 4, 0], "female": [1, 0, np.nan, 1]})
    fit = made()
    assert years(fit.project(70, over=visits)) == pytest.approx(
        years(fit.project(70, female=[0, 1])).mean()
    )


def test_a_fit_knows_its_samples_categories(panel_fit, panel_data):
    followed = panel_data[panel_data.duplicated("id", keep=False)]
    kept, given = (
        years(panel_fit.project(70, 2000, over=over, draws=20)) for over in ("sample", followed)
    )
    assert kept == pytest.approx(given)
    with pytest.raises(mlfi.InputError, match="does not know the sample's region"):
        panel_fit.project(70, 2000, by="region")


def test_the_parts_of_a_gap_sum_to_it_in_every_draw(people):
    fit = made(list(EFFECTS), levels=[LEVEL, LEVEL + 0.3])
    life = fit.project(age=67.5, state="stable", over=people, by="female")
    whole = life.expectancy().draws.diff("female").squeeze("female")
    for by, dims in (("transition", "part"), ("age", "age_band"), ("both", ["part", "age_band"])):
        total = life.decomposition(by).draws.sum(dims)
        assert total.to_numpy() == pytest.approx(whole.sel(quantity=total["quantity"]), abs=1e-9)


def test_each_part_of_a_gap_is_that_of_small_steps_from_one_to_the_other():
    """Horiuchi's method, which moves every rate and the start together."""
    parts = made().project(age=65, state="stable", female=[0, 1]).decomposition()
    starts = [forward(0, 65, [1, 0, 0], female=female)[-1] * [1, 1, 0] for female in (0, 1)]
    first, second = (start / start.sum() for start in starts)

    def healthy(at):
        start, level = first + at[4] * (second - first), LEVEL + at[:4] * EFFECTS["female"]
        return np.trapezoid(forward(65, 100, start, level)[:, 0], dx=1 / 12)

    steps = np.eye(5) / 8
    expected = sum(
        np.array([healthy(at + step) - healthy(at - step) for step in steps])
        for at in (1 / 8, 3 / 8, 5 / 8, 7 / 8)
    )
    ours = parts.sel(quantity="years_in:H").mean().to_numpy()
    assert ours == pytest.approx(expected, abs=0.03)
    assert ours[2] == pytest.approx(0, abs=1e-12)  # recovery is the same for both


def test_a_gap_falls_at_the_ages_where_the_rates_differ():
    effects = {"age": EFFECTS["age"], "female:I(age >= 80)": [0.5, 0, 0, 0]}
    life = made(list(effects), effects=effects).project(age=72, female=[0, 1])
    parts = life.decomposition("age", band=10).sel(quantity="years_in:H").mean().to_series()
    assert list(parts.index) == ["72 to 80", "80 to 90", "90 to 100"]
    assert parts.iloc[0] == pytest.approx(0, abs=1e-12)
    assert (parts.iloc[1:] < 0).all()
    with pytest.raises(mlfi.InputError, match="two of different ages"):
        made().project(age=[65, 70], female=0).decomposition()


def test_sojourn_times_and_next_states_are_msms_for_cav(known_fit):
    logs = [-2.0567, -3.1586, -1.4912, -1.0712, -3.2122, -2.0354, -1.1827]
    moves = ["1 -> 2", "1 -> 4", "2 -> 1", "2 -> 3", "2 -> 4", "3 -> 2", "3 -> 4"]
    life = known_fit({"intercept": [logs]}, states=[1, 2, 3, 4], transitions=moves).project(age=90)
    assert life.sojourn().mean().to_numpy() == pytest.approx([5.870, 1.645, 2.288], abs=1e-3)
    rates = pd.Series(np.exp(logs))
    expected = rates / rates.groupby([name[0] for name in moves]).transform("sum")
    assert life.next_state().mean().to_numpy() == pytest.approx(expected)


def test_the_table_of_a_paper_comes_in_three_formats():
    fit = made(levels=[LEVEL, LEVEL + 0.2], groups={"disabled": ["D"]})
    table = fit.project(age=[65, 80], female=[0, 1]).health_table()
    figures = table.summary().set_index(["age", "female"]).loc[(80, 1)]
    each = [forward(80, 100, [1, 0, 0], level, female=1) for level in (LEVEL, LEVEL + 0.2)]
    healthy, unhealthy, _ = np.trapezoid(each, dx=1 / 12, axis=1).T
    expected = [healthy + unhealthy, healthy, unhealthy, healthy / (healthy + unhealthy)]
    assert figures.iloc[::3].to_numpy() == pytest.approx(np.mean(expected, axis=1))
    cell = "{:.1f} ({:.1f}, {:.1f})".format(healthy.mean(), *np.quantile(healthy, [0.025, 0.975]))
    assert f"| {cell} |" in table.to_markdown().splitlines()[5]
    assert f"& {cell} &" in table.to_latex()
    assert "Healthy share, \\%" in table.to_latex()
    assert table.to_csv().startswith("age,female,total,total_lower,total_upper,healthy,")
    with pytest.raises(mlfi.InputError, match="some of the living states"):
        fit.project(age=65, female=0).health_table(["H", "D"])


def test_hidden_cares_stable_population_is_the_rest_of_a_cohort_from_its_first_age():
    fit, frozen = mlfi.published("gourieroux-lu", "semi-markov"), {"year": 2000, "basis": "period"}
    born, later = fit.project(50, **frozen), fit.project(85, state="stable", **frozen)
    for name in ("prevalence", "rates"):
        expected = getattr(born, name)().mean().to_numpy()[12 * 35 :]
        assert getattr(later, name)().mean().to_numpy() == pytest.approx(expected)


def test_an_outside_tables_multiplier_leaves_the_stable_mix_alone():
    def start(**scenario):
        life = made().project(80, state="stable", female=0, scenario=mlfi.Scenario(**scenario))
        return life.prevalence().sel(month=0).mean().to_numpy()

    tables = {"H -> Dead": pd.DataFrame({"age": range(60, 101), "rate": 0.02})}
    np.testing.assert_allclose(start(tables=tables, scale={"H->Dead": 3}), start())
    assert not np.allclose(start(tables=tables, scale={"H -> D": 3}), start())


def test_the_observed_mix_is_corrected_for_wrong_answers():
    """Of 80% truly healthy, a tenth say D: 72% are recorded as healthy."""
    spec = mlfi.Model(**MODEL, likelihood="panel", misclassified=["H as D"])._spec
    found = _true(spec, np.array([[[0.72], [0.28], [0.0]]]), np.array([[0.1]]))
    assert found.ravel() == pytest.approx([0.8, 0.2, 0])


def test_latex_gets_a_command_for_a_sign_that_it_cannot_read():
    moves = [name.replace("H", "ADL≥2") for name in MODEL["transitions"]]
    fit = made(states=["ADL≥2", "D", "Dead"], transitions=moves)
    assert r"Healthy is ADL$\geq$2." in fit.project(age=95, female=0).health_table().to_latex()
