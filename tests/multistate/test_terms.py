"""Group effects, smooths and offsets, from a fit to its answers."""

import numpy as np
import pandas as pd
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi._fit import posterior_of
from bayes_mlfi.multistate.checks.suitability import effective_parameters
from bayes_mlfi.multistate.predictor.log_rates import effects_of
from bayes_mlfi.report.estimates import prior_and_posterior
from bayes_mlfi.report.terms import Terms

# lme4 1.1-31, for each transition's rows x, with a = (age - 74.5) / 10:
#   glmer(events ~ a + female + (a || year) + offset(log(exposure)), x, poisson)
# The fixed effects of a and female with their standard errors, then the sd and the effects in YEARS
# of the intercepts, and of the slopes.
YEARS = [1996, 2001, 2006, 2011, 2016]
LME4 = {
    "Well -> Diabetes": (
        [(0.17079, 0.00918), (-0.37803, 0.00377)],
        (0.15313, [-0.16068, -0.12091, -0.04432, 0.39010, -0.11727]),
        (0.04133, [0.07401, 0.02177, -0.03194, 0.01731, -0.08513]),
    ),
    "Well -> Dead": (
        [(1.03628, 0.00887), (-0.36979, 0.00212)],
        (0.15341, [0.23051, 0.13658, 0.01387, -0.13110, -0.26363]),
        (0.04042, [-0.06774, -0.02967, -0.01404, 0.03172, 0.06599]),
    ),
    "Diabetes -> Dead": (
        [(0.84543, 0.00927), (-0.32772, 0.00504)],
        (0.22574, [0.36679, 0.18427, -0.01433, -0.22932, -0.31445]),
        (0.04091, [-0.06771, -0.00974, 0.01643, 0.04571, 0.04630]),
    ),
}
# mgcv 1.8-41, with sex = factor(female):
#   gam(events ~ sex + s(age, by = sex, bs = "cr", k = 12) + offset(log(exposure)), poisson, x,
#       method = "REML")
# The log rates at AGES of men and then of women, their standard errors, and sum(edf). The errors are
# predict's with unconditional = TRUE, which allows for the smoothness being learnt.
AGES = [50, 65, 80, 99, 110]
MGCV = {
    "Well -> Diabetes": (
        [-5.2320, -4.5310, -4.5048, -5.1672, -5.6239, -5.6328, -4.9259, -4.7494, -5.5479, -6.1663],
        [0.0113, 0.0056, 0.0093, 0.0940, 0.2892, 0.0136, 0.0065, 0.0084, 0.0659, 0.2223],
        18.48,
    ),
    "Well -> Dead": (
        [-5.4839, -4.1612, -2.6113, -0.7483, 0.1947, -5.9290, -4.5578, -3.0115, -0.9361, 0.0494],
        [0.0116, 0.0044, 0.0035, 0.0189, 0.0751, 0.0153, 0.0054, 0.0036, 0.0117, 0.0546],
        19.66,
    ),
    "Diabetes -> Dead": (
        [-4.3965, -3.4662, -2.2084, -0.5464, 0.3264, -4.8012, -3.8130, -2.5461, -0.7775, 0.0779],
        [0.0281, 0.0084, 0.0070, 0.0454, 0.1501, 0.0399, 0.0120, 0.0079, 0.0333, 0.1331],
        15.79,
    ),
}


def danish_fit(model, folder, formula):
    model = model.replace(variant="static", formula=formula)
    return model.fit(folder / "denmark_diabetes.csv", progress=False)


@pytest.mark.slow
def test_group_effects_agree_with_lme4(denmark_model, real_data):
    fit = danish_fit(denmark_model, real_data, "age + female + (age | year)")
    summary = fit.summary().set_index(["transition", "term"])
    for transition, (fixed, *varying) in LME4.items():
        rows = summary.loc[transition]
        for term, size, (estimate, error) in zip(["age", "female"], [10, 1], fixed, strict=True):
            assert size * rows["mean"][term] == pytest.approx(estimate, abs=0.2 * error)
        for name, size, (sd, effects) in zip(["year", "age | year"], [1, 10], varying, strict=True):
            # Maximum likelihood's sd of 21 groups is about 10% under the posterior's mean.
            assert 1.0 < size * rows["mean"][f"sd({name})"] / sd < 1.2
            ours = size * rows.loc[[f"{name}[{year}]" for year in YEARS], ["mean", "sd"]]
            np.testing.assert_array_less(abs(ours["mean"] - effects), 0.25 * ours["sd"])


@pytest.mark.slow
def test_smooths_agree_with_mgcv(denmark_model, real_data):
    posterior = posterior_of(danish_fit(denmark_model, real_data, "s(age, by=female)"))
    design, draws, totals = posterior.design, posterior.arrays(), posterior.totals()
    matrix = design.matrix(pd.DataFrame({"age": AGES * 2, "female": [0] * 5 + [1] * 5}))
    logs = effects_of(draws, design) @ matrix.T + draws["intercept"][..., None]
    for transition, (estimates, errors, freedom) in MGCV.items():
        s = design.spec.transition_index(transition)
        np.testing.assert_array_less(abs(logs[:, s].mean(0) - estimates), 0.3 * np.array(errors))
        np.testing.assert_allclose(logs[:, s].std(0), errors, rtol=0.2)
        cells = totals[totals["transition"] == s]
        assert effective_parameters(cells, design, draws, s) == pytest.approx(freedom, abs=2)


def true_log_rate(age):
    return -4 + 0.06 * (age - 70) + 0.4 * np.sin((age - 50) / 7)


@pytest.fixture(scope="module")
def counts():
    """Synthetic deaths in 12 numbered regions, with a bend in age and a known relative risk."""
    rng = np.random.default_rng(0)
    levels = {"age": range(50, 90), "region": range(1, 13), "log_risk": [0.0, 0.7]}
    cells = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
    logs = true_log_rate(cells.age) + np.linspace(-0.5, 0.5, 12)[cells.region - 1] + cells.log_risk
    events = rng.poisson(1000 * np.exp(logs))
    return cells.assign(**{"from": "Alive", "to": "Dead"}, exposure=1000.0, events=events)


def model_of(formula):
    return mlfi.Model(states=["Alive", "Dead"], transitions=["Alive -> Dead"], formula=formula)


@pytest.fixture(scope="module")
def fit(counts, tmp_path_factory):
    """The fit of the true model, after saving and loading."""
    path = tmp_path_factory.mktemp("terms") / "fit.nc"
    model_of("s(age) + (1 | region) + offset(log_risk)").fit(counts, progress=False).save(path)
    return mlfi.load(path)


def log_rates(fit, **profile):
    """Draws of the log rate at the start of a projection."""
    rates = fit.project(**{"age": 70, "log_risk": 0} | profile).rates().draws
    return np.log(rates.transpose(..., "draw").to_numpy().reshape(-1, rates.sizes["draw"])[0])


def test_the_true_model_passes_every_check(fit):
    assert [one.message for one in fit.diagnose().findings if one.level != "ok"] == []


@pytest.mark.parametrize("age", [52, 61, 83])
def test_a_projection_has_the_true_curve_group_and_offset(fit, age):
    draws = log_rates(fit, age=age, region=12, log_risk=0.3)
    assert draws.mean() == pytest.approx(true_log_rate(age) + 0.5 + 0.3, abs=3.5 * draws.std())
    assert draws.std() < 0.05


def test_a_new_group_has_the_spread_of_the_groups(fit):
    # The true effects have an sd of 0.33, and 12 groups leave both it and their mean uncertain.
    draws = log_rates(fit, region="new")
    assert draws.mean() == pytest.approx(true_log_rate(70), abs=0.06)
    assert 0.33 < draws.std() < 0.48


def test_an_average_over_groups_is_the_mean_of_each(fit):
    profile = {"age": 70, "log_risk": 0, "draws": 20}
    each = fit.project(region=[1, 12, "new"], **profile).expectancy().draws.mean("region")
    people = pd.DataFrame({"region": ["1", "12", "new"]})
    np.testing.assert_allclose(fit.project(over=people, **profile).expectancy().draws, each)


def test_only_the_groups_have_hazard_ratios(fit):
    assert set(fit.hazard_ratios()["effect"]) == {f"region[{k}]" for k in [*range(1, 13), "new"]}


def test_a_straight_line_through_a_bend_is_told_to_use_a_smooth(counts):
    fit = model_of("age + (1 | region) + offset(log_risk)").fit(counts, progress=False)
    messages = {one.check: one.message for one in fit.diagnose().findings}
    assert "s(age)" in messages["age curve"]
    assert "s(age)" in messages["overdispersion"]


def test_the_report_draws_the_groups_and_the_smooth(fit, tmp_path):
    fit.report(tmp_path / "report.html", profile={"region": 1, "log_risk": 0})
    page = (tmp_path / "report.html").read_text()
    assert "Effects of region" in page
    assert "Hazard ratios by age" in page


def test_a_book_values_each_policy_in_its_own_group(fit):
    policies = pd.DataFrame({"region": ["1", "new", "12"], "age": 70, "log_risk": 0.0})
    values = fit.portfolio(policies, mlfi.Annuity(100), draws=200).values()["mean"]
    assert values.is_monotonic_decreasing
    assert values.iloc[0] > 1.2 * values.iloc[2]


def test_simulated_lives_die_sooner_in_a_worse_group(fit):
    last = fit.simulate(3000, exact=True).groupby("id").last()
    dead = (last["state"] == "Dead").groupby(last["region"].astype(int)).mean()
    assert dead.loc[10:].mean() > dead.loc[:3].mean() + 0.1


def test_the_report_takes_a_users_variables_of_any_dimensions(fit):
    posterior, rng = posterior_of(fit), np.random.default_rng(0)
    shape = posterior.reported.sizes["chain"], posterior.reported.sizes["draw"]
    added = {
        "tau": (("chain", "draw"), rng.normal(size=shape)),
        "region": (("chain", "draw", "transition", "level"), rng.normal(size=(*shape, 1, 2))),
        "cube": (("chain", "draw", "i", "j"), rng.normal(size=(*shape, 2, 2))),
    }
    draws = posterior.reported.assign(added)
    groups = {"posterior": draws, "prior": draws}
    terms = Terms(type(posterior).build(posterior.spec, groups, posterior.record))
    vars(terms)["prior"] = terms.draws
    panels = [ax.get_title("left") for ax in prior_and_posterior(terms).axes]
    assert panels == ["intercept", "age", "sd(s(age))", "sd(region)", "tau", "region", "cube"]
    # The user's region[1] has the name of a coefficient, and is neither lost nor taken for it.
    assert terms.draws["region[1][Alive -> Dead] (2)"].std() == pytest.approx(1, abs=0.1)
    assert len(terms.ratios) == 13


@pytest.mark.slow
def test_groups_and_smooths_are_calibrated(counts):
    few = counts[counts["region"] < 7].assign(exposure=50.0)
    model = model_of("s(age) + (1 | region) + offset(log_risk)")
    assert mlfi.calibrate(model, few, replications=60, progress=False).passed
