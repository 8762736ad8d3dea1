"""Programs written against each release, what they printed under it, and the fits that they saved.

None of those files is ever regenerated.
"""

import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_mlfi as mlfi

HERE = Path(__file__).parent


@pytest.mark.parametrize("name", ["first_release", "second_release"])
def test_a_program_gives_what_it_gave_under_its_release(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(HERE / "programs" / f"{name}.py"))
    now = json.loads(capsys.readouterr().out)
    then = json.loads((HERE / "programs" / f"{name}.json").read_text())
    for printed in now["exact"], then["exact"]:
        # Of each profile's 29 quantities, the last 14 are `ever_in` and `age_at_first`. The releases
        # missed short stays in those, and test_forward.py holds them to their definitions.
        for result in {"expectancy", "average"} & set(printed):
            printed[result] = np.reshape(printed[result], (-1, 29))[:, :-14]
    # A seed gives other draws now, and the data fix each rate to about one part in a thousand.
    for kind, tolerance in ("exact", 1e-8), ("fitted", 5e-3):
        for result, values in then[kind].items():
            np.testing.assert_allclose(now[kind][result], values, rtol=tolerance, err_msg=result)


@pytest.mark.parametrize(
    ("name", "bands", "flags"),
    [
        (
            "format-1-names.nc",
            ["a", "b", "c"],
            ["horizon", "over", "policy_year", "histories", "Größe"],
        ),
        ("format-2-names.nc", [0, 1, 2], ["horizon", "by", "premium", "shocks", "body_mass"]),
    ],
)
def test_a_released_fits_covariates_keep_their_awkward_names(name, bands, flags):
    fit, person = mlfi.load(HERE / name), dict.fromkeys(flags, 1)
    rates = 0.05 * np.array([1, 2, 4]) * 1.5 * 0.5 * 1.2 * 0.8 * 1.1
    years = fit.project(age=20, band=bands, **person).expectancy().sel(quantity="life_expectancy")
    assert years.mean().to_numpy() == pytest.approx(-np.expm1(-80 * rates) / rates, rel=0.003)

    book = fit.portfolio(pd.DataFrame({"age": 90, "band": bands} | person), mlfi.Annuity(1), 0.0)
    paid = np.exp(-np.outer(rates, np.arange(1, 121) / 12)).sum()
    assert book.summary()["mean"].iloc[0] == pytest.approx(paid, rel=0.003)


def test_a_released_fit_in_which_nobody_ages_opens_as_it_was_and_says_so():
    life = mlfi.load(HERE / "format-2-capital-age.nc").project(70, Age=70)
    rates = life.rates().sel(month=[0, 120])
    assert rates.mean().to_numpy().ravel() == pytest.approx(np.exp(-10 + 0.09 * 70), rel=0.003)
    assert "fit again with `age`" in " ".join(rates.notes)
