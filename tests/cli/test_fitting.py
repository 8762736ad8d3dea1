import io
import signal
import subprocess
import sys

import pandas as pd
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi.cli import main
from bayes_mlfi.sampling import nuts

PROFILE = ["--age", "65", "--year", "2012", "--set", "female=0"]


@pytest.fixture
def run(capsys):
    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def counts(small_counts, tmp_path):
    small_counts.to_csv(tmp_path / "counts.csv", index=False)
    return tmp_path / "counts.csv"


def test_the_danish_data_go_from_fit_to_price(run, real_data, denmark_model, tmp_path):
    model, fit = tmp_path / "model.toml", tmp_path / "fit.nc"
    model.write_text(denmark_model.to_toml())
    code, _, said = run(
        "fit", model, real_data / "denmark_diabetes.csv", "--out", fit, "--variant", "trend"
    )
    assert code == 0
    assert "warning: overdispersion" in said
    _, text, _ = run("summary", fit, "--csv")
    assert text.startswith("term,transition,period,mean,sd,lower,upper,ess_bulk,r_hat\n")
    _, text, _ = run("price", fit, *PROFILE, "--state", "Well", "--csv")
    prices = pd.read_csv(io.StringIO(text), index_col="product")
    assert list(prices.columns) == ["mean", "sd", "lower", "upper"]
    assert prices["mean"]["life_care_annuity"] == pytest.approx(
        prices["mean"][["ltc", "annuity"]].sum()
    )


def test_a_fit_that_did_not_converge_is_saved_and_says_so_wherever_it_is_used(
    run, counts, tmp_path
):
    fit = tmp_path / "fit.nc"
    code, _, said = run(
        "fit", "sherris-wei-3", counts, "--out", fit, "--draws", 10, "--tune", 20, "--chains", 2
    )
    assert code == 3
    assert "did not converge" in said
    for command in (["summary"], ["expectancy", *PROFILE], ["price", *PROFILE, "--csv"]):
        code, _, said = run(command[0], fit, *command[1:])
        assert code == 0
        assert "did not converge" in said
        assert "synthetic" in said


@pytest.mark.parametrize(
    ("out", "message"),
    [("nowhere/fit.nc", "no folder"), (".", "it is a folder"), ("counts.csv", "an input")],
)
def test_an_unusable_output_is_refused_before_sampling(run, counts, monkeypatch, out, message):
    monkeypatch.setattr(nuts, "sample", None)
    monkeypatch.chdir(counts.parent)
    code, text, said = run("fit", "sherris-wei-3", counts, "--out", out)
    assert (code, text) == (2, "")
    assert message in said


def test_ctrl_c_while_sampling_leaves_the_old_fit(run, counts, small_fit, tmp_path, monkeypatch):
    small_fit.save(tmp_path / "fit.nc")
    before = (tmp_path / "fit.nc").read_bytes()

    def interrupted(*arguments, sample=nuts._started, **options):
        running = sample(*arguments, **options)
        signal.setitimer(signal.ITIMER_REAL, 0.1)
        return running

    monkeypatch.setattr(nuts, "_started", interrupted)
    earlier = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        code, _, said = run(
            "fit", "sherris-wei-3", counts, "--out", tmp_path / "fit.nc", "--draws", 50_000
        )
    finally:
        signal.signal(signal.SIGALRM, earlier)
    assert (code, said.strip()) == (130, "Interrupted. Earlier files are unchanged.")
    assert (tmp_path / "fit.nc").read_bytes() == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["summary", "sherris-wei5"], "Did you mean 'sherris-wei-5'"),
        (["summary", "sherris-wei-5", "--variant", "markov"], "'static', 'trend' or 'frailty'"),
        (["check", "sherris-wei-5", "absent.csv"], "absent.csv"),
        (
            ["expectancy", "sherris-wei-5", "--age", "65", "--year", "2012"],
            "needs the covariate female",
        ),
        (
            ["fit", "sherris-wei-3", "x.csv", "--out", "f.nc", "--draws", "99999999"],
            "past the limit",
        ),
    ],
)
def test_bad_input_is_one_line_and_exit_2(run, arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code, text, said = run(*arguments)
    assert (code, text) == (2, "")
    assert message in said
    assert len(said.splitlines()) == 1


def test_models_lists_the_built_in_ones_and_prints_one_to_edit(run, tmp_path):
    listed = pd.read_csv(io.StringIO(run("models", "--csv")[1]))
    assert set(listed["model"]) == {
        "sherris-wei-5",
        "sherris-wei-3",
        "li-shao-sherris",
        "gourieroux-lu",
        "hidden-care",
    }
    for name in listed["model"]:
        (tmp_path / "own.toml").write_text(run("models", name, "--toml")[1], encoding="utf-8")
        assert mlfi.model(tmp_path / "own.toml") == mlfi.model(name)


def modules_after(*arguments):
    script = (
        "import sys, bayes_mlfi.cli as c\ntry: c.main(sys.argv[1:])\nfinally: print(*sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, *arguments], capture_output=True, text=True, check=True
    )
    return set(done.stdout.split())


def test_help_imports_no_numerical_library():
    assert not modules_after("--help") & {"numpy", "pandas", "pydantic"}


def test_pricing_a_saved_fit_never_imports_the_sampler(small_fit, tmp_path):
    small_fit.save(tmp_path / "fit.nc")
    modules = modules_after("price", tmp_path / "fit.nc", *PROFILE)
    assert "life_care_annuity" in modules
    assert not modules & {"pymc", "pytensor", "nutpie", "matplotlib"}
