"""The report on a fit with phases, wrong answers and a person effect, from hand-made draws."""

import numpy as np
import pandas as pd
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi.families import read_data
from bayes_mlfi.multistate import reporting
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.posterior.draws import totals_as_groups
from bayes_mlfi.report.terms import Terms

MODEL = mlfi.Model(
    states=["H", "D", "Dead"],
    transitions=["H -> D", "H -> Dead", "D -> H", "D -> Dead"],
    likelihood="panel",
)
VISITS = pd.DataFrame({"id": 1, "time": range(5), "state": ["H", "D", "H", "D", "Dead"]})
RATES = np.array([0.1, 0.05, 1.0, 0.3])


def posterior_of(keys, **terms):
    """Two chains of draws that all but equal these terms."""
    spec, rng = MODEL.replace(**keys)._spec, np.random.default_rng(0)
    data = read_data(spec, [VISITS])
    terms["intercept"] = np.log(RATES)
    values = {k: v * rng.normal(1, 1e-6, (2, 10, len(v))) for k, v in terms.items()}
    return MultiStatePosterior.of(
        Predictor.of(spec, data), values, groups=totals_as_groups(data.cells)
    )


def shown(posterior):
    return {
        one.title: one.content for some in reporting.chapters(posterior).values() for one in some
    }


@pytest.fixture(scope="module")
def everything():
    keys = {"duration": {"states": ["D"], "phases": 2}, "misclassified": ["D as H"]}
    return posterior_of(
        keys | {"person_effect": True},
        phase_effect=np.log([0.1, 0.5]),
        phase_rate=[2.0],
        misclassification=[0.15],
        first_state=[-3.0, 1.0],
        person_loading=[0.5, 0.2, -0.3, 0.1],
    )


def test_recovery_is_drawn_against_time_in_the_state_under_phases():
    keys = {"duration": {"states": ["D"], "phases": 2, "first_stay": "new"}}
    posterior = posterior_of(keys, phase_effect=np.log([0.1, 0.5]), phase_rate=[2.0])
    years, drawn = shown(posterior)["Rates against time in the state"].axes[0].lines[0].get_data()
    first, second = np.exp(-3.3 * years), 2 / 3.05 * (np.exp(-0.25 * years) - np.exp(-3.3 * years))
    np.testing.assert_allclose(drawn, (first + 0.1 * second) / (first + second), rtol=1e-4)


def test_bands_are_drawn_as_steps():
    keys = {"likelihood": "exact", "duration": {"states": ["D"], "bands": [0.5]}}
    figure = shown(posterior_of(keys, effect=np.log([0.2, 2])))["Rates against time in the state"]
    for ax, before, after in zip(figure.axes, [1, 0.3], [0.2, 0.6], strict=True):
        years, drawn = ax.lines[0].get_data()
        np.testing.assert_allclose(drawn[years < 0.5], before, rtol=1e-4)
        np.testing.assert_allclose(drawn[years == 0.5], [before, after], rtol=1e-4)
        np.testing.assert_allclose(drawn[years > 0.5], after, rtol=1e-4)


def test_error_rates_and_loadings_have_their_tables(everything):
    exhibits = shown(everything)
    assert exhibits["Wrong answers"].values.tolist() == [
        ["D", "H", "15.0% (15.0% to 15.0%)", "none"]
    ]
    assert exhibits["The person effect"].iloc[0, 2].startswith("3.60")  # exp(0.5 x 2 x 1.2816)


def test_later_phases_and_the_person_effect_have_hazard_ratios_and_nothing_else_does(everything):
    ratios = Terms(everything).ratios["ratio"]
    np.testing.assert_allclose(ratios, [0.1, 0.5, *np.exp([0.5, 0.2, -0.3, 0.1])], rtol=1e-4)


def test_each_term_is_set_against_its_prior_on_its_own_rows(everything):
    axes = mlfi.plots.prior_and_posterior(mlfi.Fit(everything)).axes
    rows = {ax.get_title("left"): [one.get_text() for one in ax.get_yticklabels()] for ax in axes}
    assert rows["misclassification"] == ["D as H"]
    assert rows["phase 2"] == ["D → H", "D → Dead"]
    assert len(rows["intercept"]) == 4
