"""What is doubted, or could be lost, reaches the user."""

import io
import sys
import tempfile

import arviz as az
import pandas as pd
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi.cli import main


def test_a_warning_about_the_data_outlives_a_fit_saved_somewhere_else(
    small_counts, tmp_path, monkeypatch, capsys
):
    stopped = small_counts.query("year > 2008 and to == 'Dead'").index
    counts = small_counts.assign(
        events=small_counts["events"].mask(small_counts.index.isin(stopped), 0)
    )
    empty = small_counts[:1].assign(events=0, exposure=0)
    pd.concat([counts, empty]).to_csv(data := tmp_path / "counts.csv", index=False)
    (folder := tmp_path / "gone").mkdir()
    fit = mlfi.Model.fit

    def fit_and_lose_the_folder(*args, **options):
        folder.rmdir()
        return fit(*args, **options)

    monkeypatch.setattr(mlfi.Model, "fit", fit_and_lose_the_folder)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    command = ["sherris-wei-3", str(data), "--variant", "static"]
    assert (
        main(["fit", *command, "--draws", "50", "--tune", "100", "--out", str(folder / "fit.nc")])
        == 2
    )
    (rescued,) = tmp_path.glob("rescued-fit-*.nc")
    said = capsys.readouterr().err
    assert f"it is saved as {rescued}" in said
    assert said.count("stop being reported at 2010") == 1
    assert "note: Rows with no exposure and no events" in said  # routine, so no warning

    saved = mlfi.load(rescued)
    (kept,) = [finding for finding in saved.diagnose().findings if finding.check == "data"]
    assert (kept.level, "--until 2010" in kept.message) == ("warning", True)
    assert "warning about the data" in " ".join(saved.summary().attrs["notes"])
    assert main(["check", *command, "--until", "2010"]) == 0
    assert "warning:" not in capsys.readouterr().err


def test_only_a_full_diagnosis_can_say_that_every_check_passed(small_fit, tmp_path, table):
    small_fit.save(tmp_path / "fit.nc")
    quick, full = (table(f"diagnose {tmp_path / 'fit.nc'} {flag}") for flag in ("", "--full"))
    assert set(full["check"]) - set(quick["check"]) == {
        "energy",
        "predictions",
        "prior sensitivity",
    }
    assert "every check" not in small_fit.diagnose().headline


@pytest.mark.parametrize("encoding", ["cp932", "cp1251"])
def test_output_survives_a_code_page_that_lacks_a_letter(encoding, tmp_path, monkeypatch):
    model = mlfi.Model(
        states=["Sant\u00e9", "\u0e15\u0e32\u0e22"],
        transitions=["Sant\u00e9 -> \u0e15\u0e32\u0e22"],
    )
    (path := tmp_path / "model.toml").write_text(model.to_toml(), encoding="utf-8")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(printed := io.BytesIO(), encoding))
    assert main(["models"]) == main(["models", str(path)]) == 0
    assert b"gourieroux-lu" in printed.getvalue()
    assert rb"Sante -> \u0e15\u0e32\u0e22" in printed.getvalue()


def test_arviz_takes_the_log_likelihood_in_one_step(small_fit):
    idata = small_fit.idata.copy()
    idata["log_likelihood"] = small_fit.log_likelihood().isel(cell=slice(50)).to_dataset()
    assert pd.notna(az.loo(idata).elpd)
