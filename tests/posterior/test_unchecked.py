"""A check that fails after sampling costs no draws, whatever was fitted. Made-up draws stand in."""

from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

import bayes_mlfi as mlfi
from bayes_mlfi.hidden import fitting as hidden_fitting
from bayes_mlfi.hidden.sampler import run
from bayes_mlfi.multistate import fitting
from bayes_mlfi.multistate.prior import draw_prior
from bayes_mlfi.sampling.route import Route

DRAWS = 8
STATS = xr.Dataset({"diverging": (("chain", "draw"), np.zeros((1, DRAWS), dtype=bool))})


def exhausted(*arguments):
    raise MemoryError


def kept(model, data, folder):
    with pytest.warns(mlfi.ModelWarning, match="could not be checked .MemoryError"):
        model.fit(data, progress=False).save(folder / "fit.nc")
    return mlfi.load(folder / "fit.nc")


@pytest.mark.parametrize(
    "keys",
    [
        {"likelihood": "midpoint"},
        {"likelihood": "panel", "person_effect": True, "survey": {"cluster": "town"}},
    ],
)
def test_histories_keep_their_draws_and_nobodys_own_values(keys, tmp_path, monkeypatch):
    def drawn(predictor, *_):
        return draw_prior(predictor, DRAWS, np.random.default_rng(0)), STATS, Route()

    truth = mlfi.published("sherris-wei-3", variant="static")
    data = truth.simulate(200, waves=4, continuous={"bmi": 0.1}).eval("town = id % 20")
    model = truth.model.replace(formula="age + bmi", **keys)
    same_draws = model.prior(data, draws=DRAWS)
    monkeypatch.setattr(fitting, "_sample", drawn)
    monkeypatch.setattr(fitting, "totals_of", exhausted)
    fit = kept(model, data, tmp_path)
    found, expected = (one.project(98, bmi=0.5).survival() for one in (fit, same_draws))
    np.testing.assert_allclose(found.draws, expected.draws)
    assert "checks did not finish" in " ".join(found.notes)
    assert "bmi" not in fit._posterior.totals()
    with pytest.raises(mlfi.InputError, match="checks did not finish"):
        fit.project(98, bmi=0.5, state="observed")


def test_hidden_care_keeps_its_draws(tmp_path, monkeypatch):
    truth = mlfi.published("gourieroux-lu", "markov")
    model = truth.model.replace(population={"cohorts": [1900, 1905]})
    medians = [prior.median for prior in model._spec.terms.values()]
    points = np.log(medians) + np.random.default_rng(0).normal(0, 0.01, (1, DRAWS, len(medians)))
    monkeypatch.setattr(run, "prepared", lambda *_: SimpleNamespace(residuals=0, at_sigma=None))
    monkeypatch.setattr(run, "sample", lambda *_: (points, STATS, [SimpleNamespace(log_mass=0.0)]))
    monkeypatch.setattr(hidden_fitting, "check_fit", exhausted)
    fit = kept(model, truth.simulate(1000), tmp_path)
    means = fit.summary().set_index("term")["mean"][list(model._spec.terms)]
    assert means.to_numpy() == pytest.approx(np.exp(points).mean(axis=(0, 1)))
    assert "checks did not finish" in " ".join(fit.project(95, year=2000).survival().notes)
