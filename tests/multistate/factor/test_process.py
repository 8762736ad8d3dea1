"""The loadings' shared scale, and several factors, from a model to a premium."""

import numpy as np
import pytest
import xarray as xr
from scipy.stats import special_ortho_group

import bayes_mlfi as mlfi
from bayes_mlfi.cli import main
from bayes_mlfi.multistate.checks.factor_prior import CHECK, elasticities
from bayes_mlfi.multistate.factor.process import continued, named, stacked
from bayes_mlfi.multistate.symmetries import aligned

MODEL = mlfi.model("sherris-wei-3")
PROFILE = {"age": 65, "year": 2014, "female": 0}
SECOND = np.outer([0.12, 0.1, 0.0, -0.1], [1.0, 1.6, 0.2, -1.2, -0.5, 0.9, 1.3, -0.3])
QUICK = {"draws": 500, "tune": 400, "progress": False}


@pytest.fixture(scope="module")
def counts_with(small_counts, small_truth):
    """Synthetic counts whose log rates are moved by shifts of (transition, period)."""

    def counts(shifts):
        cells, t = small_counts.assign(exposure=3 * small_counts["exposure"]), small_truth
        s = (cells["from"] + " -> " + cells["to"]).map(MODEL.transitions.index).to_numpy()
        period = (cells["year"].to_numpy() - 1998) // 2
        log_rate = t["intercept"][s] + t["age"][s] * cells["age"] + t["female"][s] * cells["female"]
        log_rate += t["trend"][s] * (period + 1) + shifts[s, period]
        events = np.random.default_rng(2).poisson(cells["exposure"] * np.exp(log_rate))
        return cells.assign(events=events)

    return counts


@pytest.fixture(scope="module")
def first(small_truth):
    return np.outer(small_truth["loading"], small_truth["factor"])


@pytest.fixture(scope="module")
def two(counts_with, first):
    return MODEL.replace(factors=2).fit(counts_with(first + SECOND), **QUICK)


def finding(fit):
    return next(one for one in fit.diagnose().findings if one.check == CHECK)


def wiggle(shifts):
    """What is left of (..., period) without a straight line."""
    line = np.vander(np.arange(8), 2)
    return shifts - shifts @ line @ np.linalg.pinv(line)


def test_a_stated_prior_for_any_loading_turns_the_shared_scale_off(tmp_path):
    assert "loading_scale ~ HalfNormal(0.1)" in str(MODEL)
    for priors in ({"loading": {"sd": 0.1}}, {"transitions": {"H -> D": {"loading": {"sd": 1}}}}):
        (tmp_path / "m.toml").write_text(MODEL.replace(priors=priors).to_toml())
        again = mlfi.model(tmp_path / "m.toml")
        assert "loading_scale" not in str(again) + again.to_toml()
        assert again._spec.priors.of("loading", "D -> H").sd == 0.1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"factors": 5}, "more than the 4 transitions"),
        ({"factors": 0}, "factors is 0"),
        ({"factors": True}, "factors is True"),
        ({"factors": 2, "formula": "factor_2"}, "cannot use 'factor_2'"),
        ({"priors": {"loading": {"sd": 1}, "loading_scale": {"sd": 1}}}, "both loading_scale and"),
        ({"factors": 2, "time": {"step": 6}}, "at least 4 periods.*these data are in 3"),
    ],
)
def test_what_cannot_be_supported_is_refused(small_counts, changes, message):
    with pytest.raises(mlfi.InputError, match=message):
        MODEL.replace(**changes).fit(small_counts)


@pytest.mark.slow
def test_without_a_factor_the_data_shrink_the_scale_and_a_fixed_prior_is_blamed(counts_with, first):
    learned = MODEL.fit(counts_with(0 * first), **QUICK)
    short = counts_with(0 * first).query("year < 2008")
    fixed, wider = (
        MODEL.replace(priors={"loading": {"sd": sd}}).fit(short, **QUICK) for sd in (0.1, 0.15)
    )
    assert learned.summary().set_index("term").loc["loading_scale", "upper"] < 0.05
    assert (finding(learned).level, finding(fixed).level) == ("ok", "warning")

    def width(fit):
        rates = fit.project(**PROFILE | {"year": 2008}).rates().draws.sel(month=12 * 19)
        return np.log(rates).std("draw").to_numpy()

    # A second fit measures what the verdict works out from one.
    measured = np.log(width(wider) / width(fixed)) / np.log(1.5)
    said = [elasticities(f._posterior.predictor, f._posterior.arrays()) for f in (fixed, wider)]
    assert np.mean(said) == pytest.approx(measured.mean(), abs=0.2)


def test_two_known_factors_are_recovered(two, first):
    assert two.diagnose().converged
    loadings, paths = stacked(two._posterior.arrays())
    drawn, truth = wiggle(loadings @ paths.swapaxes(1, 2)), wiggle(first + SECOND)
    assert abs((drawn.mean(axis=0) - truth) / drawn.std(axis=0)).max() < 3.5
    assert drawn.std(axis=0).max() < wiggle(SECOND).std() / 3
    terms = two.summary()["term"].unique().tolist()
    assert terms[-5:] == ["loading", "loading_2", "loading_scale", "factor", "factor_2"]


@pytest.mark.slow
def test_bayes_factors_prefer_two_factors_only_where_there_are_two(two, counts_with, first):
    def gain(*fits):
        table = mlfi.compare(list(fits), bayes_factor=True).set_index("model")["log_marginal"]
        return table["frailty, 2 factors"] - table["frailty"]

    assert gain(MODEL.fit(counts_with(first + SECOND), **QUICK), two) > 10
    assert gain(*(MODEL.replace(factors=k).fit(counts_with(first), **QUICK) for k in (1, 2))) < 0


def test_draws_in_any_rotation_are_turned_the_same_way():
    rng = np.random.default_rng(0)
    loadings = np.array([[0, 0, 1], [0, 2, 0], [3, 0, 0], [0, 0, 0.0]])
    paths, turns = rng.normal(size=(6, 3)), special_ortho_group.rvs(3, 50, random_state=rng)
    turns[::2, :, 0] *= -1
    turned = stacked(aligned(named(loadings @ turns, paths @ turns)))
    for found, expected in zip(turned, (loadings, paths), strict=True):
        np.testing.assert_allclose(found, np.broadcast_to(expected, found.shape), atol=1e-9)


def test_each_factor_walks_by_itself_unless_the_scenario_fixes_it():
    draws = named(np.ones((4000, 1, 2)), np.ones((4000, 3, 2)))

    def future(factor):
        longer = continued(draws, 7, np.random.default_rng(0), mlfi.Scenario(factor=factor))
        return stacked(longer)[1][:, 3:]

    np.testing.assert_allclose(np.cov(future(None)[:, -1].T), 4 * np.eye(2), atol=0.3)
    assert (future("last") == 1).all()
    assert (future({"factor": [2, 5]})[..., 0] == [2, 5, 5, 5]).all()
    assert (future({"factor": [2, 5]})[..., 1] == future(None)[..., 1]).all()
    with pytest.raises(mlfi.InputError, match="must say which"):
        future(0)
    with pytest.raises(mlfi.InputError, match="'factor_3', which is not a factor"):
        future({"factor_3": 0})


def test_projected_rates_follow_the_second_factor(two):
    def log_rates(second):
        scenario = mlfi.Scenario(factor={"factor": "last", "factor_2": second})
        rates = two.project(**PROFILE, scenario=scenario).rates().draws.sel(month=30)
        return np.log(rates).transpose(..., "transition").to_numpy()

    loadings = two._posterior.arrays()["loading_2"]
    np.testing.assert_allclose(log_rates(1) - log_rates(0), loadings, atol=1e-9)


def test_the_split_of_variance_counts_every_factor(two):
    def future(factor):
        life = two.project(**PROFILE, draws=200, scenario=mlfi.Scenario(factor=factor))
        return life.expectancy().variance()["future_factor"].iloc[0]

    assert future("last") == pytest.approx(0, abs=1e-12)
    assert 0 < future({"factor": "last"}) < future(None)
    assert 0 < future({"factor_2": "last"}) < future(None)


def test_a_saved_fit_takes_a_named_factor_on_the_command_line(two, tmp_path, capsys):
    two.save(tmp_path / "fit.nc")
    command = ["expectancy", str(tmp_path / "fit.nc"), "--age=65", "--year=2014", "--set=female=0"]
    assert main([*command, "--draws=20", "--factor=factor_2=1,2", "--factor=factor=last"]) == 0
    assert main([*command, "--draws=20", "--factor=1,2"]) == 2
    assert "--factor factor_2=1,2" in capsys.readouterr().err


def test_pymcs_draws_come_back_in_the_same_rotation(two, counts_with, first):
    draws = two.idata["posterior"].to_dataset()
    swapped = {"loading": "loading_2", "factor": "factor_2"}
    theirs = draws.rename(swapped | {b: a for a, b in swapped.items()})
    theirs["steps_2"] = theirs["factor_2"]
    idata = xr.DataTree.from_dict({"posterior": theirs})
    fit = MODEL.replace(factors=2).from_idata(idata, counts_with(first + SECOND))
    xr.testing.assert_allclose(fit.idata["posterior"].to_dataset(), draws)
    assert "extra" not in fit.idata.children
    with pytest.raises(mlfi.InputError, match="'loading_2', 'factor_2'"):
        MODEL.from_idata(idata, counts_with(first + SECOND))
