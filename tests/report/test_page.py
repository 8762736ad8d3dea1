import subprocess
import sys

import pandas as pd
import pytest
from matplotlib.figure import Figure

import bayes_mlfi as mlfi
from bayes_mlfi.cli import main

STATIC = mlfi.published("sherris-wei-5", variant="static")
SMALL = mlfi.published("sherris-wei-3", variant="static")


def test_the_verdict_and_the_results_come_before_the_evidence(small_page):
    body = small_page.text[small_page.text.index("diagnostics report") :]
    order = [
        "The fit converged",
        "The data are synthetic.",
        "Headline results",
        "What was read",
        "Priors\n",
        "Hazard ratios",
        "The factor and its forecast",
        "Prior against posterior",
        "Crude against fitted rates",
        "Predictive check by age",
        "Predictive check by period",
        "Residuals by age and period",
        "R-hat and effective sample size",
        "The chains\n",
        "Ranks",
        "Wider and narrower priors",
        "Expectancies\n",
        "Where the uncertainty comes from",
        "Seeds and versions",
    ]
    places = [body.index(words) for words in order]
    assert places == sorted(places)


def test_the_page_is_one_small_file_that_fetches_and_runs_nothing(small_page):
    links = [v for _, attrs in small_page.tags for k, v in attrs.items() if k in ("src", "href")]
    assert all(link.startswith(("data:image/", "#")) for link in links)
    assert not {"script", "link", "iframe"} & {tag for tag, _ in small_page.tags}
    assert small_page.path.stat().st_size < 5_000_000


def test_every_figure_has_a_sentence_on_how_to_read_it(small_page):
    tags = [tag for tag, _ in small_page.tags]
    images = [i for i, tag in enumerate(tags) if tag == "img"]
    assert len(images) >= 15
    assert all(tags[i - 2 : i] == ["h3", "p"] for i in images)


def test_the_page_says_which_profile_it_chose(small_page):
    assert "age = 65, year = 2012, state = H" in small_page.text
    assert "The report chose the age, year, state and female" in small_page.text


def test_the_page_has_what_is_needed_to_repeat_the_fit(small_page, small_fit):
    assert "seed = 0, draws = 1000, tune = 1000, chains = 4" in small_page.text
    assert f"pandas {pd.__version__}" in small_page.text
    assert small_fit.model.to_toml().strip() in small_page.text


def test_the_command_reports_the_reference_values_without_pymc(tmp_path, read_page):
    script = "import sys; from bayes_mlfi.cli import main; main(sys.argv[1:]); print(*sys.modules)"
    arguments = ["sherris-wei-5", "--variant", "static", "--age", "65", "--title", "Mine"]
    command = [sys.executable, "-c", script, "report", *arguments, "--out", tmp_path / "a.html"]
    modules = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert "matplotlib" in modules
    assert not {"pymc", "pytensor", "matplotlib.pyplot"} & set(modules)
    page = read_page(tmp_path / "a.html")
    life, disabled, _, care, annuity, _ = page.row("female = 0")
    assert (life, disabled, care, annuity) == ("17.14", "1.47", "31,317", "154,103")
    assert page.row("female = 1")[0] == "19.83"
    assert "Mine" in page.text
    assert "nothing was sampled" in page.text
    assert "The sampler" not in page.text


def test_a_profile_a_product_and_extras_are_shown_as_given(report_of):
    figure = Figure()
    figure.subplots().set_title("My own")
    table = pd.DataFrame({"value": [1.5]}, index=pd.Index(["<i>one</i>"], name="name"))
    page = report_of(
        STATIC,
        profile={"age": 65, "state": "H", "female": 0},
        product=mlfi.Annuity(1000, growth=0.03),
        extra=[("A table", "Read it.", table), ("A figure", "See it.", figure)],
    )
    assert "205,180" in page.text
    assert "The report chose" not in page.text
    assert page.row("<i>one</i>") == ["1.500"]
    assert "My own" in page.figures["A figure"]
    places = [page.text.index(w) for w in ("205,180", "A table", "A figure", "States and rates")]
    assert places == sorted(places)


def test_the_same_question_gives_the_same_file(report_of):
    first, second = (report_of(SMALL, profile={"female": 0}).path.read_bytes() for _ in range(2))
    assert first == second


@pytest.fixture(scope="module")
def awkward_page(awkward_fit, report_of):
    return report_of(awkward_fit, title="<script>alert(1)</script> {{ 1 + 1 }}")


def test_names_and_titles_stay_text(awkward_page):
    assert "<script>alert(1)</script> {{ 1 + 1 }}" in awkward_page.text
    assert "script" not in {tag for tag, _ in awkward_page.tags}
    assert awkward_page.row("<b>$5_k^$</b>", '_ill & "x"')[0] == "40"
    assert {"<b>$5_k^$</b>", '_ill & "x"'} <= set(awkward_page.figures["Occupancy"])


def test_a_failure_to_converge_is_at_the_top_and_on_every_figure(awkward_page):
    assert awkward_page.text.index("did not converge") < awkward_page.text.index("Life expectancy")
    assert len(awkward_page.figures) >= 8
    for lines in awkward_page.figures.values():
        assert any("did not converge" in line for line in lines)


def test_what_could_not_be_done_is_said(awkward_page):
    assert "no disabled group, so care is not priced" in awkward_page.text
    assert awkward_page.row("Not judged", "Prior sensitivity")[0].startswith("Not judged")


@pytest.mark.slow
def test_splines_and_categories_are_reported_at_an_age_in_the_data(spline_fit, spells, report_of):
    page = report_of(spline_fit, spells)
    assert 30 <= int(page.text.split("age = ")[1][:2]) <= 48
    assert page.row("region = south")
    assert page.row("transition") == ["mass, per 10", "region[T.south]"]
    assert "holds no values of mass" not in page.text


@pytest.mark.slow
def test_a_panel_fit_is_checked_on_pairs_of_visits(panel_fit, report_of):
    page = report_of(panel_fit, profile={"female": 1})
    assert "H → H" in page.figures["Observed against fitted states at the next visit"]
    assert page.row("Passed", "Predictions")


def test_a_hidden_care_report_has_that_familys_own_chapter(report_of):
    page = report_of(mlfi.published("gourieroux-lu", variant="markov"))
    assert "Hidden care" in page.text
    assert "The hidden rates" in page.figures


@pytest.mark.slow
def test_the_danish_counts_reject_a_straight_line_in_age(denmark_fits, report_of):
    (message,) = report_of(denmark_fits["frailty"]).row("Warning", "Predictions")
    assert "Well → Diabetes by age" in message


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"profile": {"state": "Dead"}}, "absorbing"),
        ({"profile": {"femal": 1}}, "Did you mean 'female'"),
        ({"profile": {"age": range(60, 69)}}, "at most 8 profiles"),
        ({"profile": 65}, "arguments of project"),
        ({"product": 1000}, "Annuity"),
        ({"interest": 3}, "0.03"),
        ({"extra": [("Title", pd.DataFrame())]}, "title, sentence, content"),
    ],
)
def test_bad_options_leave_an_earlier_report_whole(tmp_path, options, cause):
    path = tmp_path / "report.html"
    path.write_text("earlier")
    with pytest.raises(mlfi.InputError, match=cause):
        SMALL.report(path, **options)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_other_data_are_refused(small_fit, small_counts, tmp_path):
    with pytest.raises(mlfi.InputError, match="not the data"):
        small_fit.report(
            tmp_path / "a.html", small_counts.assign(events=small_counts["events"] + 1)
        )
    with pytest.raises(mlfi.InputError, match="without their data"):
        SMALL.report(tmp_path / "a.html", small_counts)


def test_the_command_will_not_write_over_its_fit(tmp_path, capsys):
    path = str(tmp_path / "fit.nc")
    SMALL.save(path)
    assert main(["report", path, "--out", path]) == 2
    assert "would write over" in capsys.readouterr().err
    assert mlfi.load(path).model == SMALL.model


def test_the_command_prices_the_product_and_the_assumptions_that_it_is_given(tmp_path, read_page):
    command = (
        f"report sherris-wei-3 --variant static --age 90 --set female=0 --out {tmp_path / 'r.html'}"
    )
    assert main(f"{command} --ltc 0 --annuity 500 --interest 0.05 --margin 0.2".split()) == 0
    net = SMALL.project(90, female=0).price(mlfi.Annuity(500), 0.05).mean().item()
    assert f"{net / 0.8:,.0f}" in read_page(tmp_path / "r.html").text
    assert main(f"{command} --annuity 500 --no-insurance".split()) == 2


@pytest.mark.usefixtures("undrawn")
def test_a_report_can_leave_out_insurance(report_of):
    text = report_of(SMALL, profile={"age": 90}, insurance=False).text.lower()
    assert "life expectancy" in text
    assert "premium" not in text
    assert "annuity" not in text
