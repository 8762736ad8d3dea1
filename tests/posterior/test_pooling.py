"""Fits of several imputed data sets, pooled into one."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_mlfi as mlfi
from bayes_mlfi._fit import posterior_of
from bayes_mlfi._model import spec_of
from bayes_mlfi.cli import main
from bayes_mlfi.multistate.latent.parameters import LatentParameters
from bayes_mlfi.posterior.facts import Facts

MODEL = mlfi.model("sherris-wei-3", variant="static", likelihood="exact")
QUICKLY = {"draws": 300, "tune": 300, "chains": 2, "progress": False}
POOLED = "Pooled from fits of 3 imputed data sets."


@pytest.fixture(scope="module")
def imputed():
    """Synthetic histories, with a score of 0 to 4 that is made up afresh for half of the people."""
    study = mlfi.published("sherris-wei-3", variant="static").simulate(600, exact=True)
    person = pd.factorize(study["id"])[0]
    known = np.random.default_rng(0).integers(0, 5, 600)
    guesses = (np.random.default_rng(i).integers(0, 3 + i, 600) for i in range(3))
    return [study.assign(score=np.where(person % 2, known[person], one[person])) for one in guesses]


@pytest.fixture(scope="module")
def fits(imputed):
    model = MODEL.replace(formula="age + female * center(score)")
    return [model.fit(one, seed=i, **QUICKLY) for i, one in enumerate(imputed)]


@pytest.fixture(scope="module")
def pooled(fits):
    return mlfi.pool(fits)


def as_fit(model, data, draws=None):
    """A fit of any model at no cost: by default, prior draws that are shrunk towards a low rate."""
    if draws is None:
        draws = model.prior(data, draws=40, seed=int(data["score"].sum())).idata["posterior"]
        draws = draws.to_dataset().drop_vars([n for n in draws.data_vars if n.startswith("free_")])
        draws = draws.assign(intercept=draws["intercept"] / 20 - 3, effect=draws["effect"] / 20)
    return model.from_idata(xr.DataTree.from_dict({"posterior": draws}), data)


def test_the_pooled_mean_and_variance_follow_rubins_rules(fits, pooled):
    def rows(fit):  # the slopes, which no centre changes
        return fit.summary().query("term == 'age' or term.str.contains('score')")

    means, sds = (np.array([rows(fit)[name] for fit in fits]) for name in ("mean", "sd"))
    within, between, m = (sds**2).mean(axis=0), means.var(axis=0, ddof=1), len(fits)
    np.testing.assert_allclose(rows(pooled)["mean"], means.mean(axis=0), rtol=1e-7)
    # Rubin's total is within + (1 + 1/m) between. A mixture of m posteriors has 1 - 1/m.
    np.testing.assert_allclose(rows(pooled)["sd"] ** 2, within + (1 - 1 / m) * between, rtol=2e-3)
    assert (between / within).max() > 0.2


@pytest.mark.parametrize("state", ["H", "observed"])
def test_each_draw_projects_as_it_did_under_its_own_centre(fits, pooled, state):
    def years(fit):
        return fit.project(age=80, state=state, female=[0, 1], score=4).expectancy()

    each = np.concatenate([years(fit).draws for fit in fits], axis=-1)
    np.testing.assert_allclose(years(pooled).draws, each, rtol=1e-5)
    assert POOLED in years(pooled).notes


def test_chains_are_judged_within_each_imputation(fits, imputed):
    draws = fits[1].idata["posterior"].to_dataset()[["intercept", "effect"]]
    model, stats = fits[0].model, {"sample_stats": fits[1].idata["sample_stats"].to_dataset()}

    def shifted(by):
        moved = draws.assign(intercept=draws["intercept"] + xr.DataArray(by, dims="chain"))
        return model.from_idata(xr.DataTree.from_dict({"posterior": moved} | stats), imputed[1])

    apart = mlfi.pool([fits[1], shifted([3, 3])])
    assert apart.diagnose().converged
    np.testing.assert_allclose(apart.summary()["r_hat"], fits[1].summary()["r_hat"], rtol=1e-4)
    with pytest.warns(mlfi.ModelWarning, match="did not converge"):
        torn = mlfi.pool([fits[1], shifted([0, 3])])
    (finding,) = (one for one in torn.diagnose().findings if one.check == "R-hat")
    assert finding.level == "failed"
    assert "In imputation 2: The chains disagree on intercept" in finding.message


@pytest.mark.usefixtures("undrawn")
def test_a_pooled_fit_saves_reports_and_keeps_the_outcomes(fits, pooled, tmp_path, capsys):
    paths = [str(tmp_path / f"{i}.nc") for i in range(3)]
    for fit, path in zip(fits, paths, strict=True):
        fit.save(path)
    assert main(["pool", *paths, "--out", str(tmp_path / "pooled.nc")]) == 0
    loaded = mlfi.load(tmp_path / "pooled.nc")
    pd.testing.assert_frame_equal(loaded.summary(), pooled.summary())
    assert "pooled from 3 imputations" in repr(loaded)
    totals = [fit.goodness_of_fit("age") for fit in fits]
    np.testing.assert_allclose(loaded.goodness_of_fit("age")["observed"], totals[0]["observed"])
    expected = np.mean([one["expected"] for one in totals], axis=0)
    np.testing.assert_allclose(loaded.goodness_of_fit("age")["expected"], expected)
    loaded.report(tmp_path / "report.html", profile={"draws": 120})
    assert POOLED in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "log_likelihood" not in loaded.to_arviz().children


def test_the_factors_sign_is_aligned_over_all_the_fits(small_counts):
    model = mlfi.model("sherris-wei-3")
    draws = model.prior(small_counts, draws=40).idata["posterior"].to_dataset() / 100

    def fit_with(loading):  # alone, each fit makes its own largest loading positive
        loadings = draws["loading"] / 10 + xr.DataArray(loading, dims="transition")
        terms = draws.assign(loading=loadings, loading_scale=draws["loading_scale"] + 0.1)
        return as_fit(model, small_counts, terms)

    each = [fit_with([0.2, -0.19, 0, 0]), fit_with([0.19, -0.2, 0, 0])]
    before, after = [one.idata["posterior"] for one in each], mlfi.pool(each).idata["posterior"]
    assert [float(np.sign(one["loading"][..., 0].mean())) for one in before] == [1, -1]
    assert np.ptp(np.sign(after["loading"].to_numpy()[..., 0])) == 0
    products = np.concatenate([one["loading"] * one["factor"] for one in before])
    np.testing.assert_allclose(after["loading"] * after["factor"], products)


def test_polynomials_smooths_and_groups_slopes_are_converted_exactly(imputed):
    model = MODEL.replace(formula="s(age) + poly(score, 2) + (score | region)")
    tables = [one.assign(region=one["id"] % 3) for one in imputed[:2]]
    each = [as_fit(model, one) for one in (tables[0], tables[1].eval("score = score * 2"))]

    def rates(fit):
        return fit.project(age=98, score=[0.5, 3], region=[1, "new"]).rates().draws

    together = np.concatenate([rates(fit) for fit in each], axis=-1)
    np.testing.assert_allclose(rates(mlfi.pool(each)), together, rtol=1e-7)


def test_the_first_states_terms_are_restated_at_the_first_fits_age():
    spec = spec_of(MODEL.replace(likelihood="panel", misclassified=["H as D", "D as H"]))
    old, new = LatentParameters(spec, 70.0), LatentParameters(spec, 76.0)
    terms = old.natural(np.random.default_rng(0).normal(size=(1, old.size)))
    terms["intercept"] = np.zeros((1, 4))
    moved = terms | {"first_state": old.first_state_at(terms["first_state"], 76.0)}
    before, after = (
        latent.first([0, 1], [55.0, 90.0]).at(latent.inner(values)[0])
        for latent, values in ((old, terms), (new, moved))
    )
    np.testing.assert_allclose(after, before)


def test_columns_that_cannot_be_converted_are_refused_by_name(imputed):
    model = MODEL.replace(formula="age + bs(score, df=3)")
    wider = imputed[1].assign(score=imputed[1]["score"] * 2)
    with pytest.raises(mlfi.InputError, match=r"give bs\(score, df=3\) different columns"):
        mlfi.pool([as_fit(model, imputed[0]), as_fit(model, wider)])
    model = MODEL.replace(formula="age + C(score)")
    fewer = imputed[1].assign(score=imputed[1]["score"].clip(upper=3))
    with pytest.raises(mlfi.InputError, match=r"different (columns|levels).*4"):
        mlfi.pool([as_fit(model, imputed[0]), as_fit(model, fewer)])


def test_fits_that_do_not_belong_together_are_refused(fits, pooled, imputed):
    model, draws = fits[0].model, fits[1].idata["posterior"].to_dataset()
    for others, message in [
        ([], "at least two"),
        ([fits[0]], "Fits 1 and 2 have the same draws"),
        ([fits[1], pooled], "Fit 3 is not a fit of one data set"),
        ([model.prior(imputed[0], draws=5)], "from the prior"),
        ([as_fit(MODEL, imputed[1])], "differ in formula"),
        ([as_fit(model, imputed[1].query("id > 5"), draws)], "different outcomes"),
        ([as_fit(model, imputed[1], draws.isel(chain=[0]))], "2 chains of 300 draws and 1"),
    ]:
        with pytest.raises(mlfi.InputError, match=message):
            mlfi.pool([fits[0], *others])
    with pytest.raises(mlfi.InputError, match="a list of fits"):
        mlfi.pool(fits[0])


def test_what_needs_one_data_set_is_refused(fits, pooled, imputed):
    for call in (
        pooled.log_likelihood,
        lambda: pooled.prevalence(imputed[0]),
        lambda: mlfi.compare({"pooled": pooled, "first": fits[0]}),
    ):
        with pytest.raises(mlfi.InputError, match="pooled from 3 imputed data sets"):
            call()


def test_a_fit_whose_checks_did_not_finish_is_not_pooled():
    path = Path(__file__).parents[1] / "stored" / "format-2-names.nc"
    whole, marked = mlfi.load(path), mlfi.load(path)
    record = posterior_of(whole).record
    vars(posterior_of(marked))["record"] = replace(record, facts=Facts(unchecked=True))
    with pytest.raises(mlfi.InputError, match="checks of fit 2 did not finish"):
        mlfi.pool([whole, marked])
