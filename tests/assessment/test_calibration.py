import io
import json
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import pandas as pd
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi.assessment import calibration
from bayes_mlfi.cli import main
from bayes_mlfi.multistate.assessment import calibration as experiments
from bayes_mlfi.multistate.posterior import MultiStatePosterior

QUICK = {"replications": 10, "draws": 200, "tune": 150, "progress": False}


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    return tmp_path_factory.mktemp("calibration") / "study.json"


@pytest.fixture(scope="module")
def study(mortality, deaths, checkpoint):
    return mlfi.calibrate(mortality, deaths, checkpoint=checkpoint, **QUICK | {"replications": 30})


def test_a_right_model_passes_on_its_terms_and_its_premium(study):
    assert study.passed
    table = study.summary().set_index("quantity")
    assert list(table.index) == [
        *("intercept[Alive -> Dead]", "life_expectancy", "premium[annuity]", "log_likelihood")
    ]
    assert table["width"].max() < 0.2
    assert "synthetic" in repr(study)


def test_a_poisson_model_of_overdispersed_counts_is_caught(mortality, deaths):
    truth = mortality.replace(noise="negative-binomial", priors={"log_dispersion": {"mean": 0}})
    wrong = mlfi.calibrate(mortality, deaths, truth=truth, **QUICK | {"replications": 30})
    assert not wrong.passed
    assert not wrong.summary().set_index("quantity").loc["premium[annuity]", "passed"]


def test_a_sampler_that_ignores_the_data_is_caught(mortality, deaths, monkeypatch, prior_of):
    def prior(predictor, dataset, sampling):
        values = prior_of(predictor, 400, sampling.seed)
        return MultiStatePosterior.of(predictor, {k: v[None] for k, v in values.items()})

    monkeypatch.setattr(experiments, "refit", prior)
    table = mlfi.calibrate(mortality.replace(variant="frailty"), deaths, **QUICK).summary()
    assert "|loading|[Alive -> Dead]" in set(table["quantity"])
    assert list(table["quantity"][~table["passed"]]) == ["log_likelihood"]


def test_an_interrupted_study_resumes_where_it_stopped(
    mortality, deaths, study, tmp_path, monkeypatch
):
    ran, replicate = [], calibration.replicate

    def interrupted_once(plan, number):
        ran.append(number)
        if len(ran) == 5:
            raise KeyboardInterrupt
        return replicate(plan, number)

    monkeypatch.setattr(calibration, "replicate", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        mlfi.calibrate(mortality, deaths, checkpoint=tmp_path / "c.json", **QUICK)
    resumed = mlfi.calibrate(mortality, deaths, checkpoint=tmp_path / "c.json", **QUICK)
    assert ran == [0, 1, 2, 3, 4, 4, 5, 6, 7, 8, 9]
    pd.testing.assert_frame_equal(resumed.ranks, study.ranks[:10])


@pytest.mark.usefixtures("study")
def test_another_studys_checkpoint_is_refused_and_left_whole(mortality, deaths, checkpoint):
    before = checkpoint.read_bytes()
    for model, data, options, part in [
        (mortality.replace(priors={"intercept": {"sd": 1}}), deaths, {}, "model"),
        (mortality, deaths.assign(exposure=100.0), {}, "data"),
        (mortality, deaths, {"seed": 1}, "seed or sampling"),
        (mortality, deaths, {"profile": {"age": 70}}, "profile"),
        (mortality, deaths, {"product": mlfi.Annuity(5)}, "product or interest"),
    ]:
        with pytest.raises(mlfi.InputError, match=rf"differs in its {part}\."):
            mlfi.calibrate(model, data, checkpoint=checkpoint, **QUICK, **options)
    assert checkpoint.read_bytes() == before


@pytest.mark.parametrize("content", ["from,to\n", "[1]", '{"bayes_mlfi_calibration": {'])
def test_a_file_that_is_no_checkpoint_is_not_overwritten(mortality, deaths, tmp_path, content):
    (path := tmp_path / "mine.json").write_text(content)
    with pytest.raises(mlfi.InputError, match="not a calibration checkpoint"):
        mlfi.calibrate(mortality, deaths, checkpoint=path, **QUICK)
    assert path.read_text() == content


def test_threads_give_the_same_ranks(mortality, deaths, study):
    with ThreadPoolExecutor(2) as pool:
        found = mlfi.calibrate(mortality, deaths, executor=pool, **QUICK)
    pd.testing.assert_frame_equal(found.ranks, study.ranks[:10])


@pytest.mark.slow
def test_a_process_pool_gives_the_same_ranks(mortality, deaths, study):
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        found = mlfi.calibrate(mortality, deaths, executor=pool, **QUICK)
    pd.testing.assert_frame_equal(found.ranks, study.ranks[:10])


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_ranks(mortality, deaths, study):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        found = mlfi.calibrate(mortality, deaths, executor=client.get_executor(), **QUICK)
    pd.testing.assert_frame_equal(found.ranks, study.ranks[:10])


def test_bad_input_is_refused_before_any_fit(mortality, deaths, visits, monkeypatch):
    monkeypatch.delattr(calibration, "replicate")
    for options, message in [
        ({"replications": 3}, "at least 10"),
        ({"draws": 50}, "among 199 draws"),
        ({"profile": {"female": 1}}, "no covariate 'female'"),
        ({"profile": {"age": [60, 70]}}, "one profile"),
        ({"product": mlfi.LongTermCare(1)}, "disabled"),
        ({"truth": mortality.replace(formula="age")}, "differs in formula"),
        ({"executor": "processes"}, "get_executor"),
    ]:
        with pytest.raises(mlfi.InputError, match=message):
            mlfi.calibrate(mortality, deaths, **options)
    with pytest.raises(mlfi.InputError, match="Survey weights"):
        mlfi.calibrate(mortality.replace(likelihood="exact"), visits.assign(weight=2))


def test_the_command_prints_a_table_and_draws_the_ranks(
    mortality, deaths, study, checkpoint, tmp_path, capsys
):
    model, data, plot = (tmp_path / name for name in ("model.toml", "deaths.csv", "ranks.png"))
    model.write_text(mortality.to_toml())
    deaths.to_csv(data, index=False)
    options = f"--draws 200 --tune 150 --replications 30 --profile age=65 --plot {plot} --csv"
    arguments = ["calibrate", str(model), str(data), "--checkpoint", str(checkpoint)]
    assert main([*arguments, *options.split()]) == 0
    out, err = capsys.readouterr()
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(out)), study.summary())
    assert "No miscalibration found" in err
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert len(json.loads(checkpoint.read_text())["replications"]) == 30
