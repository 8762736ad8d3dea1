"""Files that a release saved. They are never regenerated, and every later release must open them."""

from pathlib import Path

import pytest

import bayes_mlfi as mlfi

HERE = Path(__file__).parent


# All are short fits of synthetic data. The premiums are those that the saving release gave.
@pytest.mark.parametrize(
    ("name", "covariates", "terms", "premiums"),
    [
        ("format-1-multi-state.nc", {"sex": "woman", "female": 1}, 28, [91621.66673, 165898.84215]),
        ("format-1-hidden-care.nc", {}, 80, [26286.64920, 156191.46473]),
        ("format-2-multi-state.nc", {"female": 1}, 49, [70627.41543, 171538.8352]),
    ],
)
def test_a_released_fit_opens_whole(name, covariates, terms, premiums, tmp_path, undrawn):
    fit = mlfi.load(HERE / name)
    life = fit.project(age=65, year=2000, scenario=mlfi.Scenario(factor="last"), **covariates)
    prices = life.price(mlfi.LongTermCare(3000, waiting=3) + mlfi.Annuity(1000))
    assert prices.mean().to_numpy()[:2] == pytest.approx(premiums, rel=1e-8)
    assert len(fit.summary()) == terms
    assert not fit.diagnose().converged
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "did not converge" in page
    assert "synthetic" in page


def test_a_released_model_file_is_still_the_same_model():
    assert (
        mlfi.model(HERE / "format-1-model.toml", survey={"adjust": False})
        == mlfi.load(HERE / "format-1-multi-state.nc").model
    )


def test_format_2_keeps_its_model_its_mix_and_its_design():
    fit = mlfi.load(HERE / "format-2-multi-state.nc")
    assert fit.model == mlfi.model(HERE / "format-2-model.toml")
    life = fit.project(
        age=65, year=2000, state="observed", scenario=mlfi.Scenario(factor="last"), female=1
    )
    assert life.expectancy().mean().to_numpy()[:2] == pytest.approx([19.78182, 16.068866])
    effects = fit.design_effects()
    assert len(effects) == len(fit.summary())
    assert (effects[["sd", "unadjusted_sd", "design_effect"]] > 0).all(axis=None)


def test_format_3_keeps_its_groups_its_smooth_and_its_clock():
    fit = mlfi.load(HERE / "format-3-multi-state.nc")
    life = fit.project(age=65, female=1, group=1)
    prices = life.price(mlfi.LongTermCare(3000, waiting=3) + mlfi.Annuity(1000))
    assert prices.mean().to_numpy()[:2] == pytest.approx([47687.35669, 195431.5125], rel=1e-8)
    assert len(fit.summary()) == 36
