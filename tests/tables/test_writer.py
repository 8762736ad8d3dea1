import csv
import io

import openpyxl
import pandas as pd
import pytest

from bayes_mlfi.errors import InputError
from bayes_mlfi.tables import csv_text, read_table, write_table

NAMES = ["=1+1", "+A1", "-A1", "@SUM(A1)", "'=quoted", "H -> D"]


@pytest.mark.parametrize(
    "suffix", ["csv", "tsv", "xlsx", "parquet", "dta", "sav", "sas7bdat", "xpt", "dta.zip", "zip"]
)
def test_what_is_written_reads_back_the_same(tmp_path, suffix):
    frame = pd.DataFrame(
        {
            "id": [10**12 + n for n in range(6)],
            "name": NAMES,
            "amount": [-0.1 - 0.2, 1 / 3, 1e-9, 1234.0, -5.0, 2.0],
            "day": pd.date_range("2001-02-03", periods=6),
        }
    )
    write_table(frame, tmp_path / f"a.{suffix}")
    assert read_table(tmp_path / f"a.{suffix}").to_dict("list") == frame.to_dict("list")


def test_no_csv_cell_starts_a_formula_and_numbers_stay_plain():
    names = [*NAMES, " =1", "\t=1", "a\r=1"]
    frame = pd.DataFrame({"=name": pd.Categorical(names), "mean": -0.1 - 0.2, "text": "-1.5"})
    header, *rows = csv.reader(io.StringIO(csv_text(frame), newline=""))
    assert header == ["'=name", "mean", "text"]
    assert [row[0] for row in rows] == [
        *("'=1+1", "'+A1", "'-A1", "'@SUM(A1)", "''=quoted", "H -> D", "' =1", "'\t=1", "a\n=1")
    ]
    assert {tuple(row[1:]) for row in rows} == {("-0.30000000000000004", "-1.5")}


def test_no_workbook_cell_is_a_formula(tmp_path):
    write_table(pd.DataFrame({"=name": NAMES, "mean": -1.5}), tmp_path / "a.xlsx")
    names, means = openpyxl.load_workbook(tmp_path / "a.xlsx").active.columns
    assert [(cell.value, cell.data_type) for cell in names] == [(n, "s") for n in ["=name", *NAMES]]
    assert means[1].value == -1.5


def test_a_failed_write_leaves_the_earlier_file(tmp_path):
    (tmp_path / "a.dta").write_text("earlier")
    with pytest.raises(InputError, match="Rename that column"):
        write_table(pd.DataFrame({"not a name": [1]}), tmp_path / "a.dta")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_an_unknown_suffix_lists_the_known_ones(tmp_path):
    with pytest.raises(InputError, match=r"\.csv, \.tsv"):
        write_table(pd.DataFrame({"x": [1]}), tmp_path / "a.pdf")
