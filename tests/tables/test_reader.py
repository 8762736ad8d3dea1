import gzip
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

from bayes_mlfi.errors import InputError, ModelWarning
from bayes_mlfi.limits import LIMITS
from bayes_mlfi.spec.reading import Reading
from bayes_mlfi.tables import open_table, read_table, statistical

CLEAN = "id,time,state,town\n1,2000.5,Well,Zürich\n1,2002.25,Dead,Zürich\n2,1234.5,Well,New York\n"
EXPECTED = {
    "id": [1, 1, 2],
    "time": [2000.5, 2002.25, 1234.5],
    "state": ["Well", "Dead", "Well"],
    "town": ["Zürich", "Zürich", "New York"],
}
WANTED = ["id", "time", "state", "town"]
SEMICOLONS = CLEAN.replace(",", ";")
SAVED = {
    "a byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "windows-1252": CLEAN.encode("cp1252"),
    "accents apart": CLEAN.replace("ü", "u\u0308", 1),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": SEMICOLONS.replace(".", ","),
    "thousands points": SEMICOLONS.replace(".", ",").replace("1234", "1.234"),
    "thousands spaces": SEMICOLONS.replace(".", ",").replace("1234", "1\xa0234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "excel's hint": "sep=;\n" + SEMICOLONS,
    "stray spaces": CLEAN.replace(",", " , "),
    "spaces before quotes": CLEAN.replace(",New York", ', "New York"'),
    "aligned with spaces": CLEAN.replace(",", "   ").replace("New York", '"New York"'),
    "a title": "Claims, by state and time\nExported 1 May\n\n" + CLEAN,
    "a title in cells": "Claims,,,\n,,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n1,2002", "\n\n,,,\n   \n1,2002") + ",,,\n\n",
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "an index": pd.DataFrame(EXPECTED).to_csv(),
    "row names from r": '"id" "time" "state" "town"\n"1" 1 2000.5 "Well" "Zürich"\n'
    '"2" 1 2002.25 "Dead" "Zürich"\n"3" 2 1234.5 "Well" "New York"\n',
    "a footnote": CLEAN + "\nSource: our own records\n",
    "a total": CLEAN + "Total,5237.25,,\n",
    "the header again": CLEAN.replace("\n2,", "\nid,time,state,town\n2,"),
    "gzip": gzip.compress(CLEAN.encode()),
}


@pytest.fixture
def saved(tmp_path):
    def save(content, name="data.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


@pytest.mark.parametrize("wanted", [WANTED, None])
@pytest.mark.parametrize("how", SAVED)
def test_a_file_as_people_save_it_reads_like_a_clean_one(saved, how, wanted):
    assert read_table(saved(SAVED[how]), wanted=wanted).to_dict("list") == EXPECTED


def test_rows_are_numbered_by_the_lines_of_the_file(saved):
    path = saved('Title\n\nid,note,x\n1,a,1\n\n2,"two\nlines",2\n3,c,3\n')
    table = read_table(path)
    assert table.index.tolist() == [4, 6, 8]
    assert table.attrs["source"] == str(path)
    assert read_table(saved("Title\n\nid,x\n1,1\n\n2,2\n")).index.tolist() == [4, 6]


def test_skipping_a_row_that_is_not_empty_is_announced(saved):
    with pytest.warns(ModelWarning, match="row 5.*Total"):
        read_table(saved(SAVED["a total"]))


def test_a_code_page_is_announced_and_can_be_named(saved):
    path = saved("id,town\n1,Москва\n".encode("cp1251"))
    with pytest.warns(ModelWarning, match="Windows-1252.*line 2.*--encoding"):
        read_table(path)
    assert read_table(path, Reading(encoding="cp1251"))["town"].tolist() == ["Москва"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "old or password-protected Excel"),
        (b"PAR1 cut short", "cannot be read as Parquet"),
        (b"<stata_dta><header>", "cannot be read as a Stata file"),
        (b"PK\x03\x04 cut short", "cannot be read as a compressed file"),
        (bytes(100) + bytes(range(256)), "is not text"),
        (CLEAN.encode() + b"3,2000,Well,Gen\xe8ve\n", "not valid UTF-8 at line 5"),
        (CLEAN + "3,2000,5,Well,Bern\n", "line 5: there are 5 cells under 4 headers"),
        (CLEAN.replace(",Dead", ',"Dead'), "line 3: a quotation mark is opened"),
        ("id,time,time\n1,2,3\n", "2 columns named 'time'"),
    ],
)
def test_a_broken_file_gets_its_cause(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_table(saved(content), wanted=WANTED)


@pytest.mark.parametrize("version", [114, 117, 118, 119])
@pytest.mark.parametrize("name", ["Age", "\u0153uf"])
def test_stata_columns_keep_their_names_in_every_version(tmp_path, version, name):
    pd.DataFrame({"id": [1], "xyzw": [70.5]}).to_stata(
        path := tmp_path / "a.dta", version=version, write_index=False
    )
    spelled = name.encode("utf-8" if version > 117 else "cp1252").ljust(4, b"\0")
    path.write_bytes(path.read_bytes().replace(b"xyzw", spelled))
    assert read_table(path).to_dict("list") == {"id": [1], name: [70.5]}
    assert statistical._stata_names(path) == (["id", name] if name.isascii() else [])


@pytest.mark.filterwarnings("ignore:column 'age' is duplicated")
def test_a_repeated_stata_column_is_not_lost(tmp_path):
    pd.DataFrame({"age": [1], "xyz": [2]}).to_stata(path := tmp_path / "a.dta", write_index=False)
    path.write_bytes(path.read_bytes().replace(b"xyz", b"age"))
    assert read_table(path).to_numpy().tolist() == [[1, 2]]


def test_a_mistyped_path_gets_the_nearest_file(saved):
    with pytest.raises(InputError, match=r"Did you mean 'claims\.csv'"):
        read_table(saved(CLEAN, "claims.csv").with_name("claim.csv"))


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def test_a_zip_gives_its_one_table_wherever_that_claims_to_live(tmp_path):
    (tmp_path / "inner").mkdir()
    members = {"../escaped.csv": CLEAN, "readme.txt": "notes", "__MACOSX/._escaped.csv": "x"}
    assert read_table(zipped(tmp_path / "inner/a.zip", members)).to_dict("list") == EXPECTED
    assert not list(tmp_path.rglob("*.csv"))


def test_a_zip_of_two_tables_asks_which(tmp_path):
    with pytest.raises(InputError, match=r"several data files: a\.csv, b\.csv"):
        read_table(zipped(tmp_path / "a.zip", {"a.csv": CLEAN, "b.csv": CLEAN}))


def test_unpacking_stops_at_the_limit(tmp_path, saved, monkeypatch):
    monkeypatch.setitem(LIMITS, "unpacked bytes", 50)
    for path in zipped(tmp_path / "a.zip", {"a.csv": CLEAN}), saved(SAVED["gzip"], "a.csv.gz"):
        with pytest.raises(InputError, match="past the limit of 50"):
            read_table(path)


def workbook(path, sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


ROWS = [WANTED, *zip(*EXPECTED.values(), strict=True)]


def test_a_workbook_gives_the_sheet_with_the_data_by_its_own_row_numbers(tmp_path):
    moved = [["Claims"], [], *([None, *row] for row in ROWS)]
    moved[4][2] = " 2002.25"  # a number stored as text
    path = workbook(tmp_path / "a.xlsx", {"About": [["Made by", "us"]], "Claims": moved})
    table = read_table(path, wanted=WANTED)
    assert table.to_dict("list") == EXPECTED
    assert table.index.tolist() == [4, 5, 6]


def test_two_sheets_of_data_ask_which(tmp_path):
    path = workbook(tmp_path / "a.xlsx", {"Men": ROWS, "Women": ROWS[:2]})
    with pytest.raises(InputError, match=r"'Men', 'Women'.*--sheet"):
        read_table(path, wanted=WANTED)
    assert len(read_table(path, Reading(sheet="women"), WANTED)) == 1


def test_value_labels_make_categories_but_leave_flags_and_amounts_alone(tmp_path):
    coded = pd.DataFrame({"state": [2.0, 1.0], "female": [0.0, 1.0], "pay": [99.0, 5.0]})
    labels = {"state": {1: "Well", 2: "Ill"}, "female": {0: "no", 1: "yes"}, "pay": {99: "capped"}}
    pyreadstat.write_sav(coded, tmp_path / "a.sav", variable_value_labels=labels)
    table = read_table(tmp_path / "a.sav")
    assert table.to_dict("list") == {"state": ["Ill", "Well"], "female": [0, 1], "pay": [99, 5]}
    assert table["state"].cat.categories.tolist() == ["Well", "Ill"]


def test_only_the_wanted_columns_need_be_read(saved):
    with open_table(saved(CLEAN)) as table:
        assert table.names == WANTED
        assert table.read(["STATE"], only=True).to_dict("list") == {"state": EXPECTED["state"]}


def test_a_dataframe_keeps_its_index_and_is_left_unchanged():
    frame = pd.DataFrame({" state ": [" Well", "NA"], "ill": [True, False]}, index=["a", "b"])
    before = frame.copy()
    table = read_table(frame)
    assert table.fillna("").to_dict() == {"state": {"a": "Well", "b": ""}, "ill": {"a": 1, "b": 0}}
    pd.testing.assert_frame_equal(frame, before)
    assert not frame.attrs


def test_a_wanted_level_of_the_index_counts_as_a_column():
    frame = pd.DataFrame(EXPECTED).set_index(["id", "time"])
    assert read_table(frame, wanted=WANTED).to_dict("list") == EXPECTED


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_nullable_columns_become_plain_ones(backend):
    frame = pd.DataFrame({"n": [1, None], "b": [True, None], "s": ["a", "b"]})
    table = read_table(frame.convert_dtypes(dtype_backend=backend))
    np.testing.assert_array_equal(table[["n", "b"]].to_numpy(), [[1, 1], [np.nan, np.nan]])
    assert table.dtypes.tolist() == [float, float, "str"]
