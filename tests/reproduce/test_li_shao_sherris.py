import numpy as np
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi.posterior.record import Record
from bayes_mlfi.posterior.verdict import Finding, Verdict
from bayes_mlfi.reproduce import estimates
from bayes_mlfi.reproduce.papers import reproduce_paper

KEYS = ["table", "row", "column"]


def refit(name, variant, findings=(), **shifts):
    """As if fitted: draws scattered tightly about the published estimates, plus any `shifts`."""
    posterior, rng = mlfi.published(name, variant)._posterior, np.random.default_rng(0)
    draws = (
        posterior.idata["posterior"].to_dataset().isel(draw=[0] * 20).assign_coords(draw=range(20))
    )
    draws = draws.map(lambda one: one + shifts.get(one.name, 0) + rng.normal(0, 1e-6, one.shape))
    record = Record(verdict=Verdict(findings), learned=posterior.record.learned)
    return mlfi.Fit(posterior.build(posterior.spec, {"posterior": draws}, record))


@pytest.fixture(scope="module")
def cells():
    return reproduce_paper("li-shao-sherris").set_index(KEYS)


def test_all_180_cells_agree_under_the_papers_conventions(cells):
    levels = cells[cells["kind"] == "level"]
    bounds = cells.loc[cells["kind"] == "spread", ["published", "computed"]].to_numpy()
    widths = bounds[1::2] - bounds[::2]
    assert (len(levels), len(bounds)) == (108, 72)
    np.testing.assert_allclose(levels["computed"], levels["published"], rtol=0.04)
    np.testing.assert_allclose(widths[:, 1], widths[:, 0], rtol=0.15)


def test_a_cell_says_what_an_ordinary_projection_gives(cells):
    cell = cells.loc["3", "life_expectancy, age 65", "male trend"]
    life = mlfi.published("li-shao-sherris", "trend").project(65, 2010, female=0, max_age=120)
    assert cell["computed"] == pytest.approx(17.37 + 0.5, abs=0.005)
    assert "20.05" in cell["note"]
    assert life.expectancy().mean()[0].item() == pytest.approx(20.05, abs=0.005)


def test_a_fit_replaces_only_its_own_variant_and_adds_its_parameters(cells):
    failed = (Finding("R-hat", "failed", "Run longer."),)
    fit = refit("li-shao-sherris", "trend", failed, intercept=0.1)
    after = reproduce_paper("li-shao-sherris", [fit]).set_index(KEYS)
    own, same = cells.index.get_level_values("column").str.endswith("trend"), after.loc[cells.index]
    assert ((same["computed"] != cells["computed"]) == own).all()
    assert (same["note"].str.contains("given fit.*did not converge") == own).all()
    intercept = after.loc["1", "intercept, H -> D", "trend"]
    assert (intercept["published"], intercept["computed"]) == (-7.9224, pytest.approx(-7.8224))
    assert len(after.loc["1"]) == 2 * 16


def test_a_factor_of_the_opposite_sign_is_turned_to_face_the_papers():
    fit = refit("sherris-wei-5", "frailty")
    for name in ("loading", "factor"):
        fit.idata["posterior"][name] *= -1
    tables = dict.fromkeys(fit.model.transitions, "3") | {"factor": "5"}
    found = list(estimates.parameter_cells(("sherris-wei-5", "frailty"), fit, tables))
    assert len(found) == 2 * (5 * 12 + 8)
    assert all(cell.agrees for cell in found if cell.kind == "level")


@pytest.mark.parametrize(
    ("paper", "fits", "cause"),
    [
        ("sherris-wie", [], "Did you mean 'sherris-wei'"),
        ("sherris-wei", ["li-shao-sherris"], "cannot stand in"),
        ("li-shao-sherris", ["li-shao-sherris"] * 2, "Two fits"),
    ],
)
def test_a_wrong_paper_or_fit_is_refused(paper, fits, cause):
    with pytest.raises(mlfi.InputError, match=cause):
        reproduce_paper(paper, [refit(name, "static") for name in fits])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("paper", "name", "numbers"),
    [("sherris-wei", "sherris-wei-5", "123"), ("li-shao-sherris", "li-shao-sherris", "1245678")],
)
def test_the_table_and_each_figure_are_written(tmp_path, paper, name, numbers):
    refit(name, "frailty").save(tmp_path / "fit.nc")
    reproduce_paper(paper, [tmp_path / "fit.nc"], out=tmp_path / "out")
    drawn = sorted(
        path.name.removeprefix(f"{paper}-figure-")[0] for path in tmp_path.glob("out/*.png")
    )
    assert "".join(drawn) == numbers
    assert (tmp_path / "out" / f"{paper}.csv").is_file()
