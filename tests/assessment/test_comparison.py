import io

import arviz_stats as az
import numpy as np
import pandas as pd
import pytest
from scipy.special import log_softmax, logsumexp
from scipy.stats import norm, poisson

import bayes_mlfi as mlfi
from bayes_mlfi.cli import main
from bayes_mlfi.multistate.assessment import scoring

LEVEL = np.linspace(-6, 0, 1201)


def left_out(each):
    """Exact leave-one-out scores, from the log-likelihood (level, unit) of an intercept alone."""
    others = norm.logpdf(LEVEL, -3, 2.5)[:, None] + each.sum(axis=1, keepdims=True) - each
    return logsumexp(log_softmax(others, axis=0) + each, axis=0)


def by_name(*fits, **options):
    return mlfi.compare(*fits, **options).set_index("model")


def test_loo_by_cell_matches_leaving_each_cell_out(static_fit, trend_fit, deaths):
    means = np.exp(LEVEL)[:, None] * deaths["exposure"].to_numpy()
    exact = left_out(poisson.logpmf(deaths["events"].to_numpy(), means))
    row = by_name(static_fit, trend_fit).loc["static"]
    assert row["elpd"] == pytest.approx(exact.sum(), abs=0.1)
    assert row["se"] == pytest.approx(exact.std(ddof=1) * 12**0.5, rel=0.05)


def test_loo_by_person_matches_leaving_each_person_out(history_fits, visits, lives):
    years = (lives["stop"] - lives["start"]).to_numpy()
    exact = left_out(np.outer(LEVEL, lives["died"]) - np.outer(np.exp(LEVEL), years))
    table = mlfi.compare(history_fits, data=visits)
    assert table.set_index("model").loc["1", "elpd"] == pytest.approx(exact.sum(), abs=0.15)
    assert "300 people" in table.attrs["notes"][0]


def test_the_table_is_that_of_arviz(static_fit, trend_fit):
    trees = {"static": static_fit.idata.copy(), "trend": trend_fit.idata.copy()}
    for tree, fit in zip(trees.values(), (static_fit, trend_fit), strict=True):
        tree["log_likelihood"] = fit.log_likelihood().to_dataset(name="events")
    theirs, ours = az.compare(trees, round_to="none"), by_name(static_fit, trend_fit)
    assert list(ours.index) == list(theirs.index)
    np.testing.assert_allclose(
        ours[["elpd", "se", "p_loo", "se_diff"]], theirs[["elpd", "se", "p", "dse"]], atol=1e-3
    )


def test_many_people_are_scored_on_fewer_draws(history_fits, visits, monkeypatch):
    monkeypatch.setattr(scoring, "_MOST_NUMBERS", 300 * 500)
    assert "500 evenly spread" in " ".join(mlfi.compare(history_fits, data=visits).attrs["notes"])


def test_the_order_of_the_rows_does_not_matter(mortality, deaths, static_fit):
    shuffled = mortality.fit(deaths.sample(frac=1, random_state=0), progress=False)
    assert mlfi.compare({"a": static_fit, "b": shuffled})["se_diff"].max() < 0.05


def test_a_cell_that_decides_the_fit_is_reported(mortality, deaths):
    wild = deaths.assign(events=[*deaths["events"][:-1], 9000], exposure=[*[400.0] * 11, 1e5])
    fit = mortality.fit(wild, progress=False)
    with pytest.warns(mlfi.ModelWarning, match="Pareto k is over 0.70 for 1 of 12 cells"):
        assert list(mlfi.compare({"a": fit, "b": fit})["unreliable"]) == [1, 1]


def test_a_fit_that_did_not_converge_says_so(mortality, deaths, static_fit):
    short = mortality.fit(deaths, draws=20, chains=2, progress=False)
    with pytest.warns(mlfi.ModelWarning, match="short did not converge"):
        table = by_name({"short": short, "long": static_fit})
    assert table["converged"].to_dict() == {"short": False, "long": True}


def test_fits_of_different_data_are_refused(mortality, deaths, static_fit):
    other = mortality.fit(deaths.assign(events=deaths["events"] + 1), draws=50, progress=False)
    with pytest.raises(mlfi.InputError, match="a and b are fits of different data"):
        mlfi.compare({"a": static_fit, "b": other})


def test_different_likelihoods_of_the_same_visits_are_refused(mortality, visits, history_fits):
    other = mortality.replace(likelihood="midpoint").fit(visits, draws=50, progress=False)
    with pytest.raises(mlfi.InputError, match=r"exact likelihood.*midpoint likelihood"):
        mlfi.compare({"a": history_fits["1"], "b": other}, data=visits)


def test_histories_in_different_cells_need_the_data(history_fits):
    with pytest.raises(mlfi.InputError, match=r"different cells.*--data"):
        mlfi.compare(history_fits)


def test_data_that_were_not_fitted_are_refused(history_fits, visits):
    with pytest.raises(mlfi.InputError, match="not the data"):
        mlfi.compare(history_fits, data=visits[visits["id"] > 0])


def test_what_is_not_two_distinct_fits_is_refused(static_fit, deaths):
    for others, message in [
        ([], "at least two"),
        ([static_fit], "would both be called"),
        ([deaths], "not a fit"),
        ([mlfi.published("sherris-wei-3")], "paper's estimates"),
    ]:
        with pytest.raises(mlfi.InputError, match=message):
            mlfi.compare(static_fit, *others)


def test_the_command_ranks_saved_fits_without_their_data(static_fit, trend_fit, tmp_path, capsys):
    static_fit.save(tmp_path / "flat.nc")
    trend_fit.save(tmp_path / "sloped.nc")
    assert main(["compare", str(tmp_path / "sloped.nc"), str(tmp_path / "flat.nc"), "--csv"]) == 0
    out, err = capsys.readouterr()
    table = pd.read_csv(io.StringIO(out))
    assert list(table.columns[:3]) == ["model", "elpd", "se"]
    assert list(table["model"]) == ["flat.nc", "sloped.nc"]
    assert "synthetic" in err


@pytest.mark.slow
def test_in_denmark_frailty_beats_trend_and_trend_beats_static(denmark_fits):
    assert list(mlfi.compare(denmark_fits)["model"]) == ["frailty", "trend", "static"]


@pytest.mark.slow
def test_in_denmark_a_forecast_and_the_bayes_factors_agree_with_that(denmark_fits):
    table = mlfi.compare(denmark_fits, forecast=3, bayes_factor=True, progress=False)
    assert list(table["model"]) == ["frailty", "trend", "static"]
    assert (np.diff(table["two_log_bf"]) < -10).all()


def test_the_same_outcomes_with_another_covariate_are_refused_by_its_name(history_fits, visits):
    shuffled = visits.assign(smoker=np.random.default_rng(1).integers(0, 2, 300)[visits["id"]])
    with pytest.raises(mlfi.InputError, match="other values of smoker"):
        mlfi.compare(history_fits, data=shuffled)
    with pytest.raises(mlfi.InputError, match="other values of smoker"):
        history_fits["smoker"].log_likelihood(shuffled)
    reordered = visits.sample(frac=1, random_state=0).eval("smoker = smoker * 1.0000001")
    assert history_fits["smoker"].log_likelihood(reordered).sizes["person"] == 300


def test_counts_with_other_ages_are_refused_after_a_reload(small_fit, small_counts, tmp_path):
    small_fit.save(tmp_path / "fit.nc")
    with pytest.raises(mlfi.InputError, match=r"other values of age\."):
        mlfi.load(tmp_path / "fit.nc").log_likelihood(small_counts.eval("age = age + 1"))


@pytest.fixture(scope="module")
def clustered(mortality):
    """Synthetic lifetimes in 40 clusters with rates of their own, and fits with and without noise."""
    rng = np.random.default_rng(0)
    site = np.arange(2400) % 40
    years = rng.exponential(8 * rng.lognormal(0, 0.4, 40)[site])
    spells = pd.DataFrame({"id": np.arange(2400), "site": site, "from": "Alive", "start": 2000})
    spells = spells.assign(stop=2000 + years.clip(max=4), to=np.where(years < 4, "Dead", "Alive"))
    spells[["a", "b"]] = rng.integers(0, 2, (40, 2))[site]
    model = mortality.replace(survey={"cluster": "site"})
    formulas = {"plain": "1", "noise": "a + b"}
    return spells, {
        name: model.replace(formula=formula).fit(spells, progress=False)
        for name, formula in formulas.items()
    }


def test_a_clustered_survey_is_scored_by_leaving_out_each_cluster(clustered):
    spells, fits = clustered
    lived = spells.assign(died=spells["to"] == "Dead", years=spells["stop"] - 2000)
    died, years = lived.groupby("site")[["died", "years"]].sum().to_numpy().T
    levels = np.linspace(-3, -1, 2001)[:, None]
    each = died * levels - years * np.exp(levels)
    joint = each.sum(axis=1, keepdims=True) + norm.logpdf(levels, -3, 2.5)
    exact = logsumexp(joint) - logsumexp(joint - each, axis=0)
    table = mlfi.compare(fits, data=spells)
    plain = table.set_index("model").loc["plain"]
    assert plain["elpd"] == pytest.approx(exact.sum(), abs=0.5)
    assert plain["se"] == pytest.approx(np.sqrt(40) * exact.std(ddof=1), rel=0.01)
    assert "over 40 clusters" in table.attrs["notes"][0]


def test_cells_of_a_clustered_survey_are_said_to_ignore_its_clusters(clustered):
    with pytest.warns(mlfi.ModelWarning, match="cells ignore its clusters"):
        mlfi.compare(dict.fromkeys("ab", clustered[1]["plain"]))
