import io

import pandas as pd
import pytest

from bayes_mlfi.cli import main

MODEL = """
states = ["Well", "Ill", "Dead"]
transitions = ["Well -> Ill", "Well -> Dead", "Ill -> Dead"]
"""


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(command):
        code = main(command.split())
        return code, *capsys.readouterr()

    return run


def test_a_survey_written_as_the_hrs_gives_the_counts_of_its_visits(run):
    run("simulate sherris-wei-5 --people 300 --out visits.csv")
    run("simulate sherris-wei-5 --people 300 --out survey.dta.zip --layout hrs")
    _, visits, _ = run("check sherris-wei-5 visits.csv --csv")
    code, survey, account = run("check sherris-wei-5 survey.dta.zip --csv")
    assert code == 0
    assert "300 people, with" in account
    assert "(synthetic)" in account
    pd.testing.assert_frame_equal(*(pd.read_csv(io.StringIO(text)) for text in (visits, survey)))
    options = "--waves 5-8 --ages 60-90 --adl-threshold 3 --equation-6"
    code, _, account = run(f"check sherris-wei-3 survey.dta.zip {options} --csv")
    assert code == 0
    assert all(text in account for text in ("waves 5 to 8", "ages 60 to 90", "(equation 6)"))


def test_an_ambiguous_extract_is_settled_by_the_option_that_the_error_names(run, tmp_path):
    (tmp_path / "model.toml").write_bytes(MODEL.replace("\n", "\r\n").encode("utf-8-sig"))
    extract = "Claims\n\nID;Start;Stop;From;To\n1;01/02/2005;01/03/2005;well;DEAD\n"
    (tmp_path / "claims.csv").write_text(extract, encoding="utf-16")
    code, _, error = run("check model.toml claims.csv")
    assert (code, "row 4" in error, "--dates" in error) == (2, True, True)
    for order, days in (("day-first", 28), ("month-first", 1)):
        _, table, _ = run(f"check model.toml claims.csv --dates {order} --csv")
        assert pd.read_csv(io.StringIO(table))["exposure"][1] == pytest.approx(days / 365)


def test_a_state_named_like_a_formula_is_printed_as_text(run, tmp_path):
    (tmp_path / "model.toml").write_text(MODEL.replace("Well", "=A1"))
    (tmp_path / "counts.csv").write_text("from,to,events,exposure\n=A1,Dead,1,4\n")
    assert "\n'=A1,Dead,1.0,4.0" in run("check model.toml counts.csv --csv")[1]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("simulate sherris-wei-5 --people 5 --out a.dta --layout hrs --exact", "Leave out --exact"),
        ("simulate sherris-wei-5 --people 5 --out a.pdf", "End it with one of .csv"),
        ("check sherris-wei-5 a.csv --encoding klingon", "not an encoding"),
        ("check sherris-wei-5 a.csv --waves 12-4", "write [4, 12]"),
        ("check sherris-wei-5 a.csv --scheduler unused", "save it as Parquet"),
        ("check sherris-wei-5 .", "has no Parquet files"),
    ],
)
def test_options_that_cannot_work_exit_2_with_the_cure(run, command, message):
    code, _, error = run(command)
    assert code == 2
    assert message in error
