import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from IPython.core.formatters import DisplayFormatter
from matplotlib.figure import Figure

import bayes_mlfi as mlfi
from bayes_mlfi import plots
from bayes_mlfi.charts.style import panels, save_figure
from bayes_mlfi.multistate.reporting.factor_figures import factor_paths
from bayes_mlfi.report.quantities import variances_by_name
from bayes_mlfi.report.terms import Terms

STATIC = mlfi.published("sherris-wei-5", variant="static")
LIFE = STATIC.project(age=65, female=[0, 1])


def key_of(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_the_area_under_each_survival_curve_is_the_life_expectancy():
    figure = plots.survival(LIFE)
    areas = [np.trapezoid(line.get_ydata(), line.get_xdata()) for line in figure.axes[0].lines]
    assert areas == pytest.approx([17.140, 19.830], abs=5e-4)
    assert key_of(figure) == ["female = 0", "female = 1"]


def test_a_table_of_profiles_is_drawn_from_each_ones_own_age():
    table = pd.DataFrame({"age": [65, 80, 80], "female": [0, 0, 0]})
    figure = plots.occupancy(STATIC.project(profiles=table))
    assert key_of(figure) == ["age = 65", "age = 80", "age = 80 (profile 3)"]
    assert [line.get_xdata()[[0, -1]].tolist() for line in figure.axes[0].lines[:2]] == [
        [65, 100],
        [80, 100],
    ]
    assert sum(ax.lines[1].get_ydata() for ax in figure.axes) == pytest.approx(1)


def test_a_band_holds_the_central_95_percent(small_fit):
    life = small_fit.project(age=65, year=2012, female=0, draws=400)
    outline = plots.survival(life).axes[0].collections[0].get_paths()[0].vertices
    lower, upper = np.unique(outline[outline[:, 0] == 85, 1])
    draws = life.survival().draws.sel(month=240)
    assert ((draws < lower).sum(), (draws > upper).sum()) == (10, 10)


def test_premiums_are_marked_at_their_reference_values():
    prices = LIFE.price(mlfi.LongTermCare(3000, waiting=3) + mlfi.Annuity(1000))
    care = plots.premiums(prices).axes[0]
    assert [line.get_xdata()[0] for line in care.lines] == pytest.approx([31317.18, 54573.46])
    gap = prices.sel(female=1, product="ltc") - prices.sel(female=0, product="ltc")
    assert plots.premiums(gap).axes[0].lines[0].get_xdata()[0] == pytest.approx(23256.28)


def test_each_variance_goes_with_its_own_profile():
    chance = LIFE.expectancy().sel(quantity=["life_expectancy", "ever_in:D"])
    p = float(chance.mean().sel(female=1, quantity="ever_in:D"))
    row = variances_by_name(chance).loc["Chance of ever being in D (female = 1)"]
    assert row.tolist() == pytest.approx([0, 0, p * (1 - p)])


def test_hazard_ratios_are_for_the_changes_that_they_name(small_fit, small_truth):
    ratios = Terms(small_fit._posterior).ratios
    for effect, truth in {
        "age, per 10": 10 * small_truth["age"],
        "female": small_truth["female"],
        "trend, per 10 years": 5 * small_truth["trend"],
    }.items():
        own = np.log(ratios.loc[ratios["effect"] == effect, ["ratio", "lower", "upper"]])
        assert (abs(own["ratio"] - truth) < own["upper"] - own["lower"]).all()  # four sds


def test_the_factors_forecast_is_a_walk_from_the_last_published_value():
    years, (paths,), fitted = factor_paths(mlfi.published("sherris-wei-5")._posterior)
    assert years[1] == 1999
    assert paths[fitted - 1] == pytest.approx(0.3587)
    assert paths[fitted + 8].std() == pytest.approx(3, rel=0.05)


@pytest.mark.parametrize(
    "name",
    [
        *("hazard_ratios", "prior_and_posterior", "factor", "crude_rates", "predictive"),
        *("residuals", "convergence", "energy", "ranks", "prior_sensitivity"),
    ],
)
def test_a_figure_on_its_own_says_that_the_data_are_synthetic(small_fit, name):
    assert "The data are synthetic." in getattr(plots, name)(small_fit).get_supxlabel()


def test_the_users_settings_are_neither_used_nor_changed(tmp_path):
    with mpl.rc_context({"text.usetex": True, "axes.facecolor": "black"}):
        before = mpl.rcParams.copy()
        figure = plots.rates(mlfi.published("sherris-wei-3", "static").project(age=65, female=0))
        save_figure(figure, tmp_path / "rates.png")
        assert dict.items(mpl.rcParams) == dict.items(before)
    assert figure.axes[0].get_facecolor() == (1, 1, 1, 1)
    assert "0.1" in [label.get_text() for label in figure.axes[0].get_yticklabels()]


def test_a_figure_shows_in_a_notebook_without_pyplot():
    assert "image/png" in DisplayFormatter().format(plots.survival(LIFE))[0]


def test_a_grid_with_a_gap_keeps_its_ticks():
    figure, axes = panels(5, sharex=True)
    axes[0].plot([60, 100], [0, 1])
    figure.draw_without_rendering()
    assert "80" in [label.get_text() for label in axes[2].get_xticklabels()]


@pytest.mark.parametrize(
    ("name", "start"), [("a.png", b"\x89PNG"), ("a.PDF", b"%PDF"), ("a.svg", b"<?xml")]
)
def test_the_suffix_picks_the_format(tmp_path, name, start):
    save_figure(panels()[0], tmp_path / name)
    assert (tmp_path / name).read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("draw", "cause"),
    [
        (lambda: plots.occupancy(STATIC), "fit.project"),
        (lambda: plots.survival(STATIC.project(age=range(50, 80), female=0)), "at most 24"),
        (lambda: plots.premiums(LIFE.expectancy()), "price"),
        (lambda: plots.variance(LIFE.survival()), "expectancy or price"),
        (lambda: plots.factor(STATIC), "no random factor"),
        (lambda: plots.ranks(STATIC), "not sampled"),
        (lambda: plots.residuals(STATIC), "without their data"),
        (lambda: plots.hazard_ratios(LIFE), "draws a fit"),
        (lambda: save_figure(panels()[0], "figure.csv"), r"\.png"),
    ],
)
def test_what_cannot_be_drawn_is_refused_with_its_cause(draw, cause):
    with pytest.raises(mlfi.InputError, match=cause):
        draw()


def test_a_plot_draws_on_the_axes_that_it_is_given_and_leaves_the_rest_alone():
    figure = Figure(figsize=(9, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    short = STATIC.project(age=65, female=[0, 1], max_age=80)
    assert plots.survival(short, ax=right) is figure
    assert figure.axes == [left, right]
    assert (len(left.lines), len(right.lines)) == (0, 2)
    assert [text.get_text() for text in right.get_legend().get_texts()] == key_of(
        plots.survival(short)
    )
    assert "still alive" in right.texts[0].get_text().replace("\n", " ")
    assert (figure.get_size_inches().tolist(), figure.legends) == ([9, 4], [])


def test_panels_take_an_axes_each_or_divide_a_single_one():
    grid = Figure().subplots(2, 3)
    plots.occupancy(LIFE, ax=grid)
    assert [ax.get_title("left") for ax in grid.flat] == [*STATIC.model.states, ""]
    figure = plots.occupancy(LIFE, ax=Figure().subplots())
    assert [ax.get_title("left") for ax in figure.axes] == list(STATIC.model.states)
    with pytest.raises(mlfi.InputError, match="5 panels"):
        plots.occupancy(LIFE, ax=Figure().subplots(2))


@pytest.mark.parametrize("module", [plots, mlfi.hidden.plots])
def test_every_plot_takes_axes(module):
    for name in module.__all__:
        with pytest.raises(mlfi.InputError, match="ax takes matplotlib's axes"):
            getattr(module, name)(None, ax="left")
