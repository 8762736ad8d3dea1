"""Judging a fit on other data, and on the assumption that those who dropped out were frailer."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_mlfi as mlfi
from bayes_mlfi.cli import main

QUICK = {"draws": 200, "tune": 150, "chains": 2, "progress": False}


def lives(people, seed, leaving=0.0, frailer=1.0):
    """Ten years at a rate of 0.05, or 0.1 for smokers: as seen, and as they would be if nobody left."""
    rng = np.random.default_rng(seed)
    smoker, leaves = rng.integers(2, size=people), rng.exponential(size=people) / (leaving + 1e-12)
    life = rng.exponential(size=people) / (0.05 * (1 + smoker))
    life = np.where(life < leaves, life, leaves + (life - leaves) / frailer)
    rows = pd.DataFrame({"id": range(people), "start": 0.0, "from": "A", "smoker": smoker})
    rows = rows.assign(town=rng.choice(["east", "west"], people), height=rng.normal(170, 9, people))
    return [
        rows.assign(stop=np.minimum(life, end), to=np.where(life < end, "Dead", None))
        for end in (leaves.clip(max=10), 10)
    ]


@pytest.fixture(scope="module")
def study():
    return lives(20_000, 0, leaving=0.1, frailer=3)


@pytest.fixture(scope="module")
def fit(study):
    model = mlfi.Model(states=["A", "Dead"], transitions=["A -> Dead"], formula="smoker")
    return model.fit(study[0], **QUICK)


def rates(fit):
    """Draws (smoker, draw) of the rate."""
    draws = fit.idata["posterior"]
    level, effect = (draws[name].to_numpy().ravel() for name in ("intercept", "effect"))
    return np.exp([level, level + effect])


def test_new_data_are_totalled_by_a_column_that_the_model_lacks(fit):
    new = lives(500, 1)[0]
    table = fit.goodness_of_fit("town", data=new)
    plain = new.assign(
        observed=new["to"] == "Dead", expected=new["stop"] * rates(fit).mean(axis=1)[new["smoker"]]
    )
    sums = ["observed", "expected"]
    np.testing.assert_allclose(table[sums], plain.groupby("town")[sums].sum().astype(float))
    assert "not the data that were fitted" in " ".join(table.attrs["notes"])
    fifths = fit.goodness_of_fit(["height", "smoker"], data=new)
    assert (len(fifths), fifths["observed"].sum()) == (10, plain["observed"].sum())


def test_the_same_outcomes_with_other_covariates_are_other_data(fit, study):
    assert not fit.goodness_of_fit(data=study[0]).attrs["notes"]
    table = fit.goodness_of_fit(data=study[0].eval("smoker = 1 - smoker"))
    assert "not the data that were fitted" in " ".join(table.attrs["notes"])


def test_a_fit_on_a_standard_is_totalled_by_a_column_that_it_lacks(fit, study):
    rows = study[0].head(500).assign(age=60.0)
    standard = {"A -> Dead": pd.DataFrame({"age": range(50, 121), "rate": 0.06})}
    on_standard = fit.model.replace(standard=standard).fit(rows, **QUICK)
    table = on_standard.goodness_of_fit("town", data=rows)
    assert table["observed"].tolist() == rows.groupby("town")["to"].count().tolist()
    assert table["expected"].sum() == pytest.approx(rows["to"].count(), rel=0.05)


def test_a_column_that_is_missing_or_needs_the_data_is_named(fit, study):
    with pytest.raises(mlfi.InputError, match="give the data"):
        fit.goodness_of_fit("town")
    with pytest.raises(mlfi.InputError, match="'observed' of its own"):
        fit.goodness_of_fit("observed", data=study[0].head(50).assign(observed=1))
    with pytest.raises(mlfi.InputError, match="no column 'city', which was asked for"):
        fit.goodness_of_fit("city", data=study[0].head(50))


def test_new_people_have_the_exponentials_log_likelihood_and_survival(fit):
    new = lives(300, 2)[0]
    rate, dead = rates(fit)[new["smoker"]].T, (new["to"] == "Dead").to_numpy()
    with pytest.warns(mlfi.ModelWarning, match="not the data that were fitted"):
        found = fit.log_likelihood(new).to_numpy().reshape(rate.shape)
    np.testing.assert_allclose(found, dead * np.log(rate) - rate * new["stop"].to_numpy())
    alive = fit.prevalence(new, times=[5]).iloc[0]
    assert alive["observed"] == pytest.approx((new["stop"] > 5).mean())
    assert alive["expected"] == pytest.approx(np.exp(-5 * rate).mean(), rel=0.003)


def test_later_years_are_scored_under_the_factors_own_future(small_fit, small_counts):
    cell = small_counts.query("year == 2012 and age == 80 and female == 0").iloc[[2]]
    later = cell.assign(year=2016)
    draws = small_fit.idata["posterior"].to_dataset().sel(transition="D -> H")
    centre = draws["intercept"] + 10 * draws["trend"] + draws["loading"] * draws["factor"][..., -1]
    centre += 80 * draws["effect"].sel(coefficient="D -> H: age")
    # Two steps of the walk make the rate lognormal.
    mean = float((120 * np.exp(centre + draws["loading"] ** 2)).mean())
    assert small_fit.goodness_of_fit(data=later)["expected"].item() == pytest.approx(mean, rel=0.06)
    assert np.isfinite(small_fit.log_likelihood(later)).all()


def test_a_part_of_a_panel_is_judged_by_any_column(panel_fit, panel_data):
    part = panel_data[panel_data["id"] > 1000].assign(odd=lambda rows: rows["id"] % 2)
    table = panel_fit.goodness_of_fit(["odd", "female"], data=part)
    pairs = part.groupby(["odd", "female"])["id"].agg(lambda ids: len(ids) - ids.nunique())
    np.testing.assert_allclose(table.groupby(["odd", "female"])["observed"].sum(), pairs)
    whole, some = (panel_fit.log_likelihood(rows) for rows in (panel_data, part))
    np.testing.assert_allclose(some, whole[..., -some.shape[-1] :])


def test_one_level_of_a_group_is_judged_and_a_category_that_the_fit_never_saw_is_refused(
    fit, study
):
    rows = study[0].head(500).assign(ward=lambda rows: rows["id"] % 4)
    by_town = fit.model.replace(formula="town + (1 | ward)").fit(rows, **QUICK)
    whole = by_town.goodness_of_fit("ward", data=rows).iloc[2]
    part = by_town.goodness_of_fit(data=rows.query("ward == 2"))
    assert part["expected"].item() == pytest.approx(whole["expected"])
    with pytest.raises(mlfi.InputError, match="had no town of 'north'"):
        by_town.goodness_of_fit(data=rows.assign(town="north"))


def test_frailer_leavers_give_the_rates_of_the_study_that_nobody_left(fit, study):
    seen, whole = study
    crude = (whole["to"] == "Dead").groupby(whole["smoker"]).agg(["sum"])["sum"]
    error = stats.norm.isf(0.001) / np.sqrt(crude.min())
    crude /= whole.groupby("smoker")["stop"].sum()
    frailer = fit.dropout(seen, ratio=3)
    np.testing.assert_allclose(rates(frailer).mean(axis=1), crude, rtol=error)
    assert (rates(fit).mean(axis=1) < 0.8 * crude).all()
    assert "3 times the rate of A -> Dead" in repr(frailer.project(age=70, smoker=0))


def test_frailer_leavers_shorten_life_under_a_curve_in_time_since_entry(fit, study):
    model = fit.model.replace(formula="followed + I(followed**2)", clocks={"followed": "entry"})
    rows = study[0].head(3000)
    curved = model.fit(rows, **QUICK)
    before, after = (
        one.project(age=50).expectancy().mean().sel(quantity="life_expectancy")
        for one in (curved, curved.dropout(rows, ratio=3, until=4))
    )
    assert after < 0.97 * before


def test_frailer_leavers_keep_a_surveys_design_effects(fit, study):
    rows = study[0].head(1000).assign(weight=lambda rows: 1 + 9 * (rows["id"] % 5 == 0))
    weighted = fit.model.fit(rows, **QUICK)
    effects = [one.design_effects() for one in (weighted, weighted.dropout(rows, ratio=2))]
    assert effects[0]["design_effect"].min() > 1.5
    pd.testing.assert_frame_equal(*effects)


def test_leavers_who_are_like_the_rest_change_nothing(panel_fit, panel_data):
    same = panel_fit.dropout(panel_data, ratio=1)
    np.testing.assert_allclose(same.summary()["mean"], panel_fit.summary()["mean"], atol=1e-9)
    notes = " ".join(panel_fit.dropout(panel_data, ratio=2).summary().attrs["notes"])
    assert "rate of H -> D," in notes
    assert "D -> H" not in notes


def test_dropout_refuses_what_it_cannot_use(fit, study, small_fit, small_counts):
    with pytest.raises(mlfi.InputError, match="ratio above 0"):
        fit.dropout(study[0], ratio=0)
    with pytest.raises(mlfi.InputError, match="Nobody's history ends"):
        fit.dropout(study[0], ratio=2, until=0.01)
    staggered = study[0].head(200).eval("stop = stop * (1 - id / 400)")
    with pytest.raises(mlfi.InputError, match="no common end"):
        fit.model.fit(staggered, **QUICK).dropout(staggered, ratio=2)
    with pytest.raises(mlfi.InputError, match="Counts do not show"):
        small_fit.dropout(small_counts, ratio=2)


def test_the_commands_take_data(fit, study, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fit.save("fit.nc")
    study[0].to_parquet("seen.parquet")
    assert main(["diagnose", "fit.nc", "--by", "town", "--data", "seen.parquet", "--csv"]) == 0
    assert capsys.readouterr().out.startswith("from,to,town,exposure,observed,expected")
    assert (
        main(["dropout", "fit.nc", "--data", "seen.parquet", "--ratio", "3", "--out", "f.nc"]) == 0
    )
    np.testing.assert_allclose(rates(mlfi.load("f.nc")), rates(fit.dropout(study[0], ratio=3)))
