import numpy as np
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi._fit import posterior_of
from bayes_mlfi.multistate.reporting import curves

FORMULAS = {
    "H -> D": "poly(age, 2) + female",
    "H -> Dead": "age + I(age**2) + female",
    "D -> H": "age",
    "D -> Dead": "age + female",
}


@pytest.fixture(scope="module")
def curved(small_counts):
    model = mlfi.model("sherris-wei-3", variant="trend", formulas=FORMULAS)
    return model.fit(small_counts, draws=300, tune=300, progress=False)


def test_the_parts_of_a_curve_have_no_hazard_ratio(curved):
    ratios = curved.hazard_ratios()
    assert set(ratios["effect"]) == {"age, per 10", "female", "trend, per 10 years"}
    by_age = ratios[ratios["effect"] == "age, per 10"].set_index("transition")["ratio"]
    assert by_age.to_dict() == pytest.approx(
        {"D -> H": np.exp(-0.3), "D -> Dead": np.exp(0.6)}, rel=0.05
    )


def test_a_curve_is_drawn_by_age_and_follows_the_truth(curved):
    (exhibit,) = curves.exhibits(posterior_of(curved), {"female": 0})
    assert exhibit.title == "Hazard ratios by age"
    for panel, slope in zip(exhibit.content.axes, (0.07, 0.098), strict=True):
        ages, ratios = panel.lines[-1].get_data()
        assert (ages.min(), ages.max()) == (60, 89)
        assert np.log(ratios) == pytest.approx(slope * (ages - 74), abs=0.1)


@pytest.mark.usefixtures("undrawn")
def test_the_report_has_the_curve_and_the_populations_table(curved, tmp_path):
    curved.report(tmp_path / "report.html", profile={"draws": 50})
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    for title in ("Hazard ratios by age", "Health expectancies by age", "Healthy share, %"):
        assert title in page
