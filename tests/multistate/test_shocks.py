"""A bad period in a synthetic study that the package's own simulator did not make."""

import io
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi.cli import main
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.report.terms import Terms

PLAIN = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "plain_histories.py"))
MODEL = mlfi.Model(
    **PLAIN["MODEL"], variant="trend", time={"origin": 2000, "step": 2}, groups={"disabled": ["D"]}
)
BAD = np.log([1, 1.6, 1, 1.6])  # both death rates, in 2018 and 2019
QUICK = {"draws": 300, "tune": 300, "chains": 2, "progress": False}
CARE = mlfi.LongTermCare(3000)


@pytest.fixture(scope="module")
def study():
    return PLAIN["spells"](20_000, 0, years=20, shifts=np.outer(BAD, np.arange(10) == 9))


@pytest.fixture(scope="module")
def declared(study):
    return MODEL.replace(shocks=[2019]).fit(study, **QUICK)


@pytest.fixture(scope="module")
def truth(declared):
    """The true coefficients, as so many equal draws."""
    values = {
        "intercept": PLAIN["AT_70"] - 70 * PLAIN["AGE"],
        "effect": np.c_[PLAIN["AGE"], PLAIN["FEMALE"], BAD].ravel(),
        "trend": np.zeros(4),
    }
    draws = {name: np.tile(one, (1, 2000, 1)) for name, one in values.items()}
    return mlfi.Fit(MultiStatePosterior.of(declared._posterior.predictor, draws))


def finding(fit):
    return next(one for one in fit.diagnose().findings if one.check == "shocks")


def premiums(fit, **options):
    life = fit.project(65, 2020, female=1, **options)
    return life.price(CARE).draws.to_numpy().ravel()


def death_rates(fit, year, **scenario):
    """The rate of H -> Dead over the truth's in an ordinary year, in the first month of each age."""
    life = fit.project(70, year, female=0, max_age=90, scenario=mlfi.Scenario(**scenario))
    rates = life.rates().sel(transition="H -> Dead").draws.to_numpy()[::12]
    return rates / (0.02 * np.exp(0.09 * np.arange(20)))[:, None]


def test_the_verdict_names_a_bad_period_that_was_not_declared(study, truth):
    fit = MODEL.fit(study, **QUICK)
    assert finding(fit).level == "warning"
    assert "shocks = [2018]" in finding(fit).message
    assert np.quantile(premiums(fit), 0.995) < premiums(truth).min()


def test_a_declared_shock_has_its_true_size_and_the_premium_is_right(declared, truth):
    assert finding(declared).level == "ok"
    sizes = declared.summary().query("term == 'shock[2018]'")
    assert (abs(sizes["mean"] - BAD) < 3.5 * sizes["sd"]).all()
    assert "shock[2018]" in set(Terms(declared._posterior).ratios["effect"])
    (true, *_) = premiums(truth, scenario=mlfi.Scenario(new_shocks=False))
    lower, upper = np.quantile(premiums(declared), [0.025, 0.975])
    assert lower < true < upper


def test_no_forecast_carries_a_shock_on(truth):
    ratios = death_rates(truth, 2016, new_shocks=False)[:, 0]
    np.testing.assert_allclose(ratios, [1, 1, 1.6, 1.6, *[1] * 16])


def test_later_periods_repeat_the_shock_at_the_stated_chance(truth):
    ratios = death_rates(truth, 2020)
    hit = np.isclose(ratios, 1.6)
    assert (hit | np.isclose(ratios, 1)).all()
    assert hit.mean() == pytest.approx(2 * 0.03, abs=0.008)  # a period is two years
    np.testing.assert_allclose(death_rates(truth, 2030)[:10] > 1.3, hit[10:])


def test_shocks_to_come_give_a_large_book_a_tail(truth):
    policies = pd.DataFrame({"age": [70], "year": 2020, "female": 1, "count": 10**7})

    def spread(**scenario):
        book = truth.portfolio(policies, mlfi.Annuity(1000), scenario=mlfi.Scenario(**scenario))
        return book.summary().set_index("risk").loc["total", "sd"]

    assert spread() > 10 * spread(new_shocks=False)


def test_a_scenario_adds_a_shock_in_its_calendar_year(truth):
    ratios = death_rates(truth, 2020, shocks={2023: 1.15, 2025: {"H -> D": 2}}, new_shocks=False)
    np.testing.assert_allclose(ratios[:, 0], [1, 1, 1, 1.15, *[1] * 16])
    with pytest.warns(mlfi.ModelWarning, match="does not pass through 2010"):
        death_rates(truth, 2020, shocks={2010: 1.15})


def test_a_shock_to_come_leaves_the_stable_mix_as_it_was(truth):
    def mix(**scenario):
        life = truth.project(80, 2030, "stable", female=1, scenario=mlfi.Scenario(**scenario))
        return life.occupancy().sel(month=0).draws.to_numpy()

    np.testing.assert_allclose(mix(shocks={2030: 2}), mix(new_shocks=False))


def test_a_head_count_takes_shocks_to_come_for_the_futures_risk(truth):
    people = pd.DataFrame({"year": [2020], "sex": "female", "age": 70, "people": 1000})
    counts = truth.headcount(people, 2035, state="H").sel(year=2035, state="H")
    split = counts.variance().iloc[0]
    assert split["future_factor"] == pytest.approx(float(counts.draws.var()), rel=0.3)


def test_a_fit_is_judged_on_other_data_that_lack_its_shock(declared):
    earlier = PLAIN["spells"](2000, 1, years=10)
    totals = declared.goodness_of_fit(data=earlier)[["observed", "expected"]].sum()
    assert totals["observed"] == pytest.approx(totals["expected"], rel=0.15)
    assert np.isfinite(declared.log_likelihood(earlier)).all()


def test_a_saved_fit_takes_a_shock_on_the_command_line(declared, tmp_path, capsys):
    declared.save(saved := tmp_path / "fit.nc")

    def expectancy(*options):
        person = ["--age", "70", "--year", "2020", "--set", "female=1", "--no-new-shocks", "--csv"]
        assert main(["expectancy", str(saved), *person, *options]) == 0
        return pd.read_csv(io.StringIO(capsys.readouterr().out))["mean"].iloc[0]

    by_hand = expectancy("--scale", "H -> Dead=1/2/1,D -> Dead=1/2/1")
    assert expectancy("--shock", "2021=2") == by_hand < expectancy()
    assert expectancy("--shock", "2021: H -> Dead=2, D -> Dead=2") == by_hand


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"shocks": [2030]}, "2030, when nobody is at risk"),
        ({"shocks": list(range(2000, 2020))}, "every year"),
        ({"shocks": [2020.5]}, "integer"),
        ({"shock_chance": 0.1}, "it has none"),
        ({"shocks": [2010], "variant": "static", "time": None}, r"needs a \[time\]"),
    ],
)
def test_a_shock_that_cannot_be_fitted_is_refused(study, keys, message):
    with pytest.raises(mlfi.InputError, match=message):
        MODEL.replace(**keys).check(study.head(2000))


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["trend", "frailty"])
def test_a_panel_with_a_bad_period_is_named_and_then_priced_right(variant, truth):
    lives = PLAIN["spells"](12_000, 1, years=20, shifts=np.outer(BAD, np.arange(10) == 7))
    survey, model = PLAIN["visits"](lives, 1), MODEL.replace(variant=variant, likelihood="panel")
    assert "shocks = [2014]" in finding(model.fit(survey, **QUICK)).message
    fit = model.replace(shocks=[2014]).fit(survey, **QUICK)
    lower, upper = np.quantile(premiums(fit), [0.025, 0.975])
    assert lower < premiums(truth, scenario=mlfi.Scenario(new_shocks=False))[0] < upper
