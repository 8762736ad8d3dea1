"""``[standard]``: credibility against quadrature, a fit's export, and tables priced alone."""

import numpy as np
import pandas as pd
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi.cli import main
from bayes_mlfi.multistate import reporting

AGES = np.arange(60, 100)
TABLE = pd.DataFrame(
    {
        "age": np.tile(AGES, 2),
        "sex": np.repeat(["M", "F"], 40),
        "rate": np.r_[AGES, AGES / 2] / 1000,
    }
)
CAUSES = {"Few": 3, "Many": 400}  # each one's events, where the table expects half as many
STATES = {"states": ["Alive", *CAUSES], "transitions": [f"Alive -> {one}" for one in CAUSES]}
MODEL = mlfi.Model(
    **STATES,
    standard={"Alive -> Few": TABLE.assign(rate=TABLE["rate"] * 3 / 400), "Alive -> Many": TABLE},
    priors={"intercept": {"sd": 0.3}},
)
EXPOSURE = 200 / (0.07 + 0.04)
COUNTS = pd.DataFrame(
    [
        ("Alive", cause, age, female, events, EXPOSURE)
        for cause, total in CAUSES.items()
        for age, female, events in ((70, 0, total - total // 3), (80, 1, total // 3))
    ],
    columns=["from", "to", "age", "female", "events", "exposure"],
)


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(COUNTS, draws=4000, chains=2, progress=False)


@pytest.mark.parametrize("cause", CAUSES)
def test_the_multiplier_and_its_credibility_match_quadrature(fit, cause):
    logs, events = np.linspace(-2, 2, 40_001), CAUSES[cause]
    density = events * logs - events / 2 * np.exp(logs) - logs**2 / (2 * 0.3**2)
    weights = np.exp(density - density.max()) / np.exp(density - density.max()).sum()
    mean = weights @ np.exp(logs)
    sd = np.sqrt(weights @ np.exp(2 * logs) - mean**2)
    variance = weights @ logs**2 - (weights @ logs) ** 2
    rows = fit.summary().set_index(["term", "transition"]).xs(f"Alive -> {cause}", level=1)
    assert rows.index.tolist() == ["multiplier", "credibility", "intercept"]
    error = 4 / np.sqrt(rows.loc["intercept", "ess_bulk"])  # four standard errors, in sds
    assert rows.loc["multiplier", "mean"] == pytest.approx(mean, abs=error * sd)
    assert rows.loc["multiplier", "sd"] == pytest.approx(sd, rel=1.5 * error)
    assert 1 - rows.loc["credibility", "mean"] == pytest.approx(variance / 0.3**2, rel=2 * error)


def test_a_saved_fit_holds_its_tables_and_projects_their_multiple(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    rates = (
        mlfi.load(tmp_path / "fit.nc").project(65, female=1).rates().sel(transition="Alive -> Many")
    )
    multiplier = np.exp(fit.idata["posterior"]["intercept"][..., 1]).mean().item()
    np.testing.assert_allclose(rates.mean()[::12], multiplier * AGES[5:] / 2000)


def test_a_fits_rate_card_gives_each_multiplier_and_takes_sex_in_any_spelling(fit, tmp_path):
    life = fit.project(99, female=["F", "male"], draws=4)
    life.rate_card(tmp_path / "card.xlsx", mlfi.Annuity(100), single=True)
    sheets = pd.read_excel(tmp_path / "card.xlsx", None, header=None, index_col=0)
    assert sheets["Rate card"].iloc[3].dropna().tolist() == ["female", "male"]
    said = sheets["Assumptions"].loc["Standard of Alive -> Many", 1]
    assert float(said.partition("times ")[2].split()[0]) == pytest.approx(2, abs=0.1)
    np.testing.assert_allclose(
        life.survival().mean(), fit.project(99, female=[1, 0], draws=4).survival().mean()
    )


def test_a_projection_past_the_table_names_the_cells(fit):
    with pytest.raises(
        mlfi.InputError, match="sex = female at ages 100 to 104, which Alive -> Few"
    ):
        fit.project(65, female=1, max_age=105)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (TABLE.query("sex == 'M'"), "no rows with sex = female"),
        (
            TABLE.query("age != 80"),
            "no rate for sex = female at age 80, where the data have people",
        ),
        (
            TABLE.assign(rate=0),
            "impossible",
        ),
        (
            TABLE.drop(columns="rate").assign(qx=1),
            "certain, and the data have time at risk, at age = 70",
        ),
    ],
)
def test_a_table_that_cannot_be_the_datas_standard_is_refused(table, cause):
    with pytest.raises(mlfi.InputError, match=cause):
        MODEL.replace(standard={"Alive -> Many": table}).check(COUNTS)


def test_a_table_needs_no_cell_at_which_its_own_transition_is_not_at_risk():
    counts = COUNTS.query("to == 'Few' or age == 70")
    model = MODEL.replace(standard={"Alive -> Many": TABLE.query("age == 70")})
    assert model.check(counts).table["events"].tolist() == [3, 267]


def test_an_unstated_prior_is_about_the_table():
    model = mlfi.Model(**STATES, standard={"Alive -> Many": TABLE})
    draws = model.prior(COUNTS, draws=4000).idata["posterior"]["intercept"].to_numpy()[0]
    np.testing.assert_allclose(draws.mean(axis=0), [-3, 0], atol=4 * 2.5 / 63)
    np.testing.assert_allclose(draws.std(axis=0), [2.5, 0.5], rtol=0.05)
    assert "log multiplier ~ Normal(0, 0.5)" in repr(model)


def test_a_model_file_finds_its_tables_beside_it_and_prices_them_alone(tmp_path, capsys):
    TABLE.to_csv(tmp_path / "q.csv", index=False)
    path = tmp_path / "basis.toml"
    path.write_text('states = ["A", "D"]\ntransitions = ["A -> D"]\n[standard]\n"A->D" = "q.csv"\n')
    assert (
        main(["price", str(path), "--age", "70", "--set", "sex=male", "--annuity", "1", "--csv"])
        == 0
    )
    alive = np.exp(-np.repeat(AGES[10:] / 1000, 12).cumsum() / 12)
    value = float(capsys.readouterr().out.splitlines()[1].split(",")[1])
    assert value == pytest.approx(alive @ 1.03 ** -(np.arange(1, 361) / 12))
    whole = mlfi.model(path).to_toml()
    (tmp_path / "q.csv").unlink()
    path.write_text(whole)
    assert mlfi.model(path).to_toml() == whole


@pytest.mark.parametrize("variant", ["static", "trend"])
def test_a_fits_export_prices_as_the_fit_does(variant, tmp_path):
    paper = mlfi.published("sherris-wei-3", variant)
    paper.save(tmp_path / "paper.nc")
    options = ["--ages", "90-99", "--years", "2013-2023", "--out", str(tmp_path / "q.csv")]
    assert main(["rate-table", str(tmp_path / "paper.nc"), *options]) == 0
    moves, who = paper.model.transitions, {"age": 90, "year": 2013, "female": [0, 1]}
    named = {"source": "sherris-wei-3", "variant": variant}
    sources = dict(
        zip(moves, [tmp_path / "q.csv", tmp_path / "paper.nc", paper, named], strict=True)
    )
    basis = mlfi.Model(
        states=["H", "D", "Dead"], transitions=moves, groups=paper.model.groups, standard=sources
    )
    scenario = mlfi.Scenario(
        tables=dict.fromkeys(moves, paper.rate_table(ages=range(90, 100), years=range(2013, 2024)))
    )
    other = mlfi.published("sherris-wei-3", "static")
    for life in (basis.from_standard().project(**who), other.project(**who, scenario=scenario)):
        np.testing.assert_allclose(
            life.expectancy().mean(), paper.project(**who).expectancy().mean()
        )


@pytest.mark.parametrize(
    ("standard", "cause"),
    [
        ({"Alive -> Gone": TABLE}, r"Unknown transition 'Alive -> Gone' in \[standard\]"),
        ({"Alive -> Few": "sherris-wei-3"}, "has no such transition, only H -> D"),
        ({"Alive -> Few": "gourieroux-lu"}, "hidden care"),
        ({"Alive -> Few": "nowhere.csv"}, "The standard of Alive -> Few: There is no file"),
        ({"Alive -> Few": {"sorce": TABLE}}, "Did you mean 'source'"),
        ({"Alive -> Few": pd.concat([TABLE, TABLE[:1]], ignore_index=True)}, "row 80: an earlier"),
        ("q.csv", "gives transitions their tables"),
    ],
)
def test_a_faulty_standard_is_refused_with_its_cause(standard, cause):
    with pytest.raises(mlfi.InputError, match=cause):
        mlfi.Model(**STATES, standard=standard)


def test_tables_alone_need_one_for_every_transition():
    with pytest.raises(mlfi.InputError, match="no table for Alive -> Few"):
        MODEL.replace(standard={"Alive -> Few": None}).from_standard()


def test_a_select_table_alone_follows_each_policy_year():
    select = [(70, year, None, 0.01 * year) for year in (1, 2, 3)]
    ultimate = [(None, None, age, age / 1000) for age in range(73, 100)]
    table = pd.DataFrame(select + ultimate, columns=["issue_age", "policy_year", "age", "qx"])
    basis = mlfi.Model(states=["A", "D"], transitions=["A -> D"], standard={"A -> D": table})
    alive = np.cumprod(1 - table["qx"].to_numpy())
    plain = mlfi.Model(states=["A", "D"], transitions=["A -> D"], standard={"A -> D": TABLE[:40]})
    new, by_scenario, older = (
        basis.from_standard().project(70),
        plain.from_standard().project(70, scenario=mlfi.Scenario(tables={"A -> D": table})),
        basis.from_standard().project(72, policy_year=3),
    )
    for life, expected in ((new, alive), (by_scenario, alive), (older, alive[2:] / alive[1])):
        np.testing.assert_allclose(life.survival().mean()[12::12], expected)


MONTHS = np.arange(37)
CURVES = pd.DataFrame(
    [(age, month, (1 + month / 6) ** -(age / 100)) for age in AGES for month in MONTHS],
    columns=["onset_age", "month", "continuance"],
)
CLAIMS = mlfi.Model(
    states=["Claim", "Ended"], transitions=["Claim -> Ended"], standard={"Claim -> Ended": CURVES}
)


def test_a_continuance_table_and_its_export_give_back_its_curve():
    basis = CLAIMS.from_standard()
    again = CLAIMS.replace(standard={"Claim -> Ended": basis}).from_standard()
    for one in (basis, again):
        staying = one.project(80).survival().mean()[: len(MONTHS)]
        np.testing.assert_allclose(staying, (1 + MONTHS / 6) ** -0.8)


def test_a_continuance_table_expects_each_claims_cumulative_rate():
    claims = pd.DataFrame(
        {"id": [1, 2], "age": [70.0, 80.0], "stop": [0.5, 2.5], "to": ["Ended", None]}
    )
    claims = claims.assign(start=0, duration=0, **{"from": "Claim"})
    model = CLAIMS.replace(data={"whole_ages": "exact"})
    table = mlfi.experience(model, claims, by="duration:1.25")
    by_hand = [0.7 * np.log(2) + 0.8 * np.log(3.5), 0.8 * np.log(6 / 3.5)]
    np.testing.assert_allclose(
        table[["duration", "actual", "expected"]].T, [[0, 1.25], [1, 0], by_hand]
    )


def test_a_hole_in_a_continuance_table_is_named_in_a_projection():
    holed = CURVES.query("onset_age != 90 or month < 12")
    with pytest.raises(mlfi.InputError, match=r"at onset ages? 90"):
        CLAIMS.replace(standard={"Claim -> Ended": holed}).from_standard().project(80)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys", [{"likelihood": "panel"}, {"likelihood": "exact", "formula": "score"}], ids=str
)
def test_histories_from_a_published_model_have_multipliers_of_one_against_it(keys):
    paper = mlfi.published("sherris-wei-3", "static")
    exact = keys["likelihood"] == "exact"
    data = paper.simulate(4000, exact=exact, continuous={"score": 0.0})
    standard = dict.fromkeys(paper.model.transitions, "sherris-wei-3")
    model = paper.model.replace(**{"formula": "1", "standard": standard} | keys)
    rows = (
        model.fit(data, draws=500, chains=2, progress=False).summary().query("term == 'multiplier'")
    )
    assert (np.abs(rows["mean"] - 1) < 4 * rows["sd"]).all()
    assert rows["sd"].max() < 0.1


def test_the_report_has_each_standards_multiplier(fit):
    exhibit = reporting.chapters(fit._posterior)["Estimates"][0]
    assert exhibit.title == "Standards"
    np.testing.assert_allclose(exhibit.content["mean"], fit.summary()["mean"][:4])


ALIVE = mlfi.Model(states=["A", "D"], transitions=["A -> D"], standard={"A -> D": TABLE})


def test_a_panel_needs_the_cells_that_its_people_could_pass_through_unseen():
    visits = pd.DataFrame({"id": [1, 1, 2, 2], "time": [0, 2] * 2, "state": list("HHDH")})
    visits = visits.assign(age=[50.5, 52.5, 70.5, 72.5], female=0)
    model = mlfi.Model(
        states=["H", "D", "Dead"],
        transitions=["H -> D", "D -> H", "D -> Dead"],
        likelihood="panel",
        standard={"D -> Dead": TABLE},
    )
    with pytest.raises(mlfi.InputError, match="ages 50 to 52, where people could be at risk of D"):
        model.check(visits)


def test_a_static_fits_export_keeps_a_shock_in_its_own_year():
    counts = pd.DataFrame(
        {"from": "A", "to": "D", "year": [2020, 2021], "events": 9, "exposure": 90}
    )
    model = ALIVE.replace(standard={"A -> D": None}, shocks=[2020], time={"origin": 2020})
    prior = model.prior(counts, draws=2)
    usual = np.exp(prior.idata["posterior"]["intercept"]).mean().item()
    rates = prior.rate_table().set_index("year")["rate"]
    np.testing.assert_allclose(rates.loc[2021:], usual)
    assert rates[2020] != pytest.approx(usual)


def test_tables_alone_simulate_both_sexes_and_warn_of_ages_past_their_end():
    with pytest.warns(mlfi.ModelWarning, match="ends at age 99"):
        visits = ALIVE.from_standard().simulate(2000)
    assert set(visits["sex"]) == {"F", "M"}


@pytest.mark.parametrize("sd", [0.2, 2.5])
def test_a_multipliers_stated_prior_is_kept_and_shown_once(sd):
    stated = {"intercept": {"sd": sd}}
    for model in (
        ALIVE.replace(priors={"transitions": {"A -> D": stated}}),
        ALIVE.replace(priors=stated).replace(formula="age"),
        mlfi.Model(**STATES, standard={"Alive->Few": TABLE}, priors=stated),
    ):
        assert f"log multiplier ~ Normal(0, {sd})" in repr(model)
        assert "intercept[" not in repr(model)


def test_another_transitions_table_is_a_standard_only_if_it_is_named():
    other = TABLE.assign(**{"from": "A", "to": "C"})
    with pytest.raises(mlfi.InputError, match=r'no rates for A -> D.*transition = "A -> C"'):
        ALIVE.replace(standard={"A -> D": other})
    named = ALIVE.replace(standard={"A -> D": {"source": other, "transition": "A -> C"}})
    assert named.to_toml() == ALIVE.to_toml()
    with pytest.warns(mlfi.ModelWarning, match="It has A -> C. Those are used"):
        named.from_standard().project(99, sex="F", scenario=mlfi.Scenario(tables={"A -> D": other}))


def test_a_rate_card_names_its_standards(tmp_path):
    TABLE.to_csv(tmp_path / "q.csv", index=False)
    basis = ALIVE.replace(standard={"A -> D": tmp_path / "q.csv"}).from_standard()
    basis.project(98, sex="F").rate_card(tmp_path / "card.xlsx", mlfi.Annuity(100), single=True)
    rows = pd.read_excel(tmp_path / "card.xlsx", "Assumptions", header=None, index_col=0)
    assert rows.loc["Standard of A -> D", 1].endswith("q.csv")
    assert "nothing was fitted" in pd.read_excel(tmp_path / "card.xlsx", header=None).iloc[1, 0]
    assert rows.loc["Rates", 1] == "the model's own, which do not move with time"


@pytest.mark.slow
def test_calibration_matches_a_tables_sex_to_the_datas():
    study = mlfi.calibrate(MODEL, COUNTS, replications=10, draws=100, tune=100, progress=False)
    assert len(study.ranks) == 10
