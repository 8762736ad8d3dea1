"""A covariate may have a name that the package uses inside."""

import numpy as np
import pandas as pd
import pytest

import bayes_mlfi as mlfi

RATES = np.array([0.05, 0.1, 0.2])


@pytest.fixture(scope="module", params=[("band", ["a", "b", "c"]), ("C(band)", [1, 2, 3])])
def banded(request, tmp_path_factory):
    """A saved and reopened fit whose covariate is named `band`, and that covariate's levels."""
    formula, levels = request.param
    counts = pd.DataFrame({"band": levels, "events": RATES * 1e7, "exposure": 1e7})
    model = mlfi.Model(states=["Alive", "Dead"], transitions=["Alive -> Dead"], formula=formula)
    path = tmp_path_factory.mktemp("band") / "fit.nc"
    model.fit(counts.assign(**{"from": "Alive", "to": "Dead"}), draws=200, tune=200).save(path)
    return mlfi.load(path), levels


def test_a_covariate_named_band_is_projected_at_its_own_value(banded):
    fit, levels = banded
    years = fit.project(age=0, band=levels, max_age=120).expectancy().mean().to_numpy()[:, 0]
    assert years == pytest.approx(-np.expm1(-120 * RATES) / RATES, rel=0.002)


def test_an_average_over_people_keeps_each_ones_band(banded):
    fit, levels = banded
    life = fit.project(age=0, over=pd.DataFrame({"band": levels}), max_age=120)
    expected = np.mean(-np.expm1(-120 * RATES) / RATES)
    assert life.expectancy().mean().to_numpy()[0] == pytest.approx(expected, rel=0.002)


def test_simulated_people_die_at_the_rate_of_their_band(banded):
    fit, _ = banded
    rows = fit.simulate(30_000, exact=True)
    people = rows.assign(dead=rows["state"] == "Dead").groupby("id")
    totals = people.agg(band=("band", "first"), dead=("dead", "sum"), years=("time", np.ptp))
    totals = totals.groupby("band").sum()
    assert (totals["dead"] / totals["years"]).to_numpy() == pytest.approx(RATES, rel=0.07)
