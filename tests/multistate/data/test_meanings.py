"""What a column means: codes or quantities, dates or numbers, values or signs of none."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi.families import build_spec
from bayes_mlfi.multistate.data.dataset import read_dataset
from bayes_mlfi.multistate.predictor.design_matrix import DesignMatrix
from bayes_mlfi.projection.profiles import read_profiles
from bayes_mlfi.tables import read_table

LIFE = {"states": ["Alive", "Dead"], "transitions": ["Alive -> Dead"], "likelihood": "exact"}
SPELLS = [
    ["id", "start", "stop", "from", "to"],
    [1, 0, 2, "Alive", "Dead"],
    [2, 0, 3, "Alive", None],
    [3, 0, 5, "Alive", "Dead"],
]


def read(*data, **keys):
    return read_dataset(build_spec(LIFE | keys), data)


def warned(*data, **keys):
    return "\n".join(read(*data, **keys).summary.warnings)


def counts(**column):
    (values,) = column.values()
    events = [100, 500, 100, 200, 300][: len(values)]
    return pd.DataFrame({"from": "Alive", "to": "Dead", "events": events, "exposure": 1e4} | column)


@pytest.fixture
def csv(tmp_path):
    def saved(table, name="data.csv"):
        table.to_csv(tmp_path / name, index=False)
        return tmp_path / name

    return saved


def test_codes_with_leading_zeros_each_get_their_own_rate(csv):
    path, spec = csv(counts(region=["01", "02", "03"])), build_spec(LIFE | {"formula": "region"})
    dataset = read_dataset(spec, [path])
    assert dataset.cells["region"].tolist() == ["01", "02", "03"]
    design = DesignMatrix.learn(spec, dataset.cells)
    assert design.columns == ["region[T.02]", "region[T.03]"]
    assert design.checked({"region": 2}) == design.checked({"region": "02"}) == {"region": "02"}


@pytest.mark.parametrize(
    "keys", [{"formula": "log(k)"}, {"formula": "k", "data": {"types": {"k": "number"}}}]
)
def test_padded_numbers_stay_numbers_in_arithmetic_or_if_declared(csv, keys):
    assert read(csv(counts(k=["08", "09", "10"])), **keys).cells["k"].tolist() == [8, 9, 10]


def test_a_file_with_only_high_codes_joins_one_with_padded_codes(csv):
    files = csv(counts(k=["01", "02"]), "a.csv"), csv(counts(k=["10", "11"]), "b.csv")
    assert read(*files, formula="k").cells["k"].tolist() == ["01", "02", "10", "11"]


def test_whole_numbers_under_a_name_like_region_are_named():
    assert "write C(region)" in warned(counts(region=[1, 2, 3]), formula="region")
    assert warned(counts(region=[1, 2, 3]), formula="C(region)") == ""
    assert warned(counts(children=[1, 2, 3]), formula="children") == ""


def test_codes_that_are_equal_as_numbers_are_kept_apart(csv):
    dataset = read(csv(counts(icd=["250.1", "250.10", "401"])), formula="C(icd)")
    assert dataset.cells["icd"].tolist() == ["250.1", "250.10", "401"]


def test_a_stray_word_that_turns_a_few_numbers_into_categories_is_named(csv):
    table = counts(bmi=["24.5", "about 25", "31"])
    assert "holds numbers, but also 'about 25'" in warned(csv(table), formula="bmi")
    assert warned(csv(counts(children=["0", "1", "2+"])), formula="children") == ""


def test_full_width_digits_are_numbers(csv):
    path = csv(counts(bmi=["\uff12\uff14\uff0e\uff15", "31"]))
    assert read(path, formula="bmi").cells["bmi"].tolist() == [24.5, 31]


def test_a_table_of_profiles_keeps_the_spelling_of_a_text_covariate(csv):
    spec = build_spec(LIFE | {"formula": "icd", "data": {"types": {"icd": "text"}}})
    path = csv(pd.DataFrame({"age": 70, "icd": ["250.10", "NA"]}))
    assert read_profiles(spec, path, {})[1]["icd"].tolist() == ["250.10", "NA"]


def test_na_is_a_region_where_the_column_is_text(csv):
    table = counts(region=["Europe", "NA", "Asia"])
    with pytest.raises(mlfi.InputError, match=r'region = "text" under \[data.types\]'):
        read(csv(table), formula="region")
    declared = read(csv(table), formula="region", data={"types": {"region": "text"}})
    assert (declared.cells["region"][1], declared.summary.warnings) == ("NA", ())
    assert "'NA' was taken as a category" in warned(table, formula="region")
    assert "'NA' was taken" in warned(csv(counts(k=["EU", "NA", "AS"])), formula="C(k)")


@pytest.mark.parametrize(
    ("values", "named"),
    [
        ([0, 1, -9], True),
        ([0, 1, 9], True),
        ([21.5, 30, -1], True),
        ([21.5, 30, 999], True),
        ([-1, 0, 1, 2, 6], True),
        ([-1, 0, 1], False),
        ([-1, 1], False),
        ([-2, -1, 0, 1, 2], False),
        ([60, 80, 99], False),
        ([1, 3, 5, 7, 9], False),
    ],
)
def test_a_number_that_looks_like_a_code_for_no_answer_is_named(values, named):
    assert ("code for no answer" in warned(counts(x=values), formula="x")) == named


@pytest.mark.parametrize(
    ("code", "text"), [(-9, "refused"), (-9, "verweigert"), (88, "Don't know")]
)
def test_a_labelled_missing_code_is_never_a_number(tmp_path, code, text):
    visits = pd.DataFrame(
        {"id": 1, "time": [0, 1, 2, 3], "state": "Alive", "bmi": [25, code, 90, code]}
    )
    labels = {"bmi": {code: text, 90: "90 or more"}}
    pyreadstat.write_dta(visits, tmp_path / "a.dta", variable_value_labels=labels)
    with pytest.raises(mlfi.InputError, match=f"row 2 .*'bmi' is {code}, labelled .{text}"):
        read(tmp_path / "a.dta", formula="bmi")
    cells = read(tmp_path / "a.dta", formula="bmi", data={"carry_forward": True}).cells
    assert cells[["bmi", "exposure"]].to_numpy().tolist() == [[25, 2], [90, 1]]
    declared = read(tmp_path / "a.dta", formula="bmi", data={"types": {"bmi": "number"}}).cells
    assert set(declared["bmi"]) == {25, code, 90}


@pytest.mark.parametrize("labels", [("stable", "declined"), ("not missing", "missing")])
def test_a_flag_is_a_flag_whatever_its_labels(tmp_path, labels):
    visits = pd.DataFrame({"id": 1, "time": [0, 1, 3], "state": "Alive", "x": [0, 1, 1]})
    path = tmp_path / "a.dta"
    pyreadstat.write_dta(visits, path, variable_value_labels={"x": dict(enumerate(labels))})
    assert read(path, formula="x").cells[["x", "exposure"]].to_numpy().tolist() == [[0, 1], [1, 2]]


def test_a_code_for_a_missing_outcome_is_not_censoring(tmp_path):
    spells = (
        pd.DataFrame(SPELLS[1:], columns=SPELLS[0]).assign(end=[1, 9, np.nan]).drop(columns="to")
    )
    pyreadstat.write_sav(
        spells.rename(columns={"from": "was"}), tmp_path / "a.sav", missing_ranges={"end": [9]}
    )
    keys = {"columns": {"to": "end", "from": "was"}, "data": {"codes": {"1": "Dead"}}}
    with pytest.raises(mlfi.InputError, match="row 2: 'end' holds a code for a missing answer"):
        read(tmp_path / "a.sav", **keys)


def workbook(path, cells=(), merged=()):
    book = openpyxl.Workbook()
    for row in SPELLS:
        book.active.append(row)
    for at, value in dict(cells).items():
        book.active[at] = value
    for area in merged:
        book.active.merge_cells(area)
    book.save(path)
    return path


def with_stored_value(path, cell):
    """As a spreadsheet would save the one formula."""
    with zipfile.ZipFile(path) as book:
        parts = {name: book.read(name).decode() for name in book.namelist()}
    sheet = parts["xl/worksheets/sheet1.xml"]
    start = sheet.index('<c r="E4"')
    parts["xl/worksheets/sheet1.xml"] = (
        sheet[:start] + cell + sheet[sheet.index("</c>", start) + 4 :]
    )
    with zipfile.ZipFile(path, "w") as book:
        for name, text in parts.items():
            book.writestr(name, text)
    return path


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cells": {"E4": '=IF(C4>1,"Dead","")'}}, "row 4: 'to' holds a formula with no stored"),
        ({"cells": {"E4": "#N/A"}}, "row 4: 'to' holds the error #N/A"),
        ({"merged": ["E2:E3"]}, "row 3: 'to' is part of a merged cell"),
    ],
)
def test_a_cell_that_only_looks_blank_is_not_censoring(tmp_path, changes, message):
    with pytest.raises(mlfi.InputError, match=message):
        read(workbook(tmp_path / "a.xlsx", **changes))


@pytest.mark.parametrize(("stored", "deaths"), [("Dead", 2), ("", 1)])
def test_a_calculated_formula_is_read_by_its_value(tmp_path, stored, deaths):
    path = workbook(tmp_path / "a.xlsx", {"E4": "=A1", "G2": "=A1", "A6": "A note."}, ["A6:E6"])
    with_stored_value(path, f'<c r="E4" t="str"><f>A1</f><v>{stored}</v></c>')
    assert read(path).cells["events"].sum() == deaths


def test_an_error_exported_to_csv_is_not_censoring(csv):
    with pytest.raises(mlfi.InputError, match="row 3: 'to' holds the error #N/A"):
        read(csv(pd.DataFrame(SPELLS[1:], columns=SPELLS[0]).fillna("#N/A")))


def test_a_line_that_was_cut_short_is_a_warning_that_a_fit_keeps(tmp_path):
    (path := tmp_path / "a.csv").write_text("id,start,stop,from,to\n1,0,2,Alive,Dead\n2,0,3,Alive")
    assert "fewer cells than headers on line 3" in warned(path)


def test_statas_kinds_of_missing_are_not_censoring_in_csv_either(csv):
    spells = pd.DataFrame(SPELLS[1:], columns=SPELLS[0]).assign(to=["1", ".r", "."])
    with pytest.raises(mlfi.InputError, match="row 3: 'to' holds a code for a missing answer"):
        read(csv(spells), data={"codes": {"1": "Dead"}})


APRIL_2005 = datetime.date(2005, 4, 1)
DAYS = (APRIL_2005 - datetime.date(1960, 1, 1)).days
SECONDS = (APRIL_2005 - datetime.date(1582, 10, 14)).days * 86_400


@pytest.mark.parametrize(
    ("kind", "display", "stored"),
    [
        ("dta", "%tm", 45 * 12 + 3),
        ("dta", "%tq", 45 * 4 + 1),
        ("dta", "%tdDD/NN/CCYY", DAYS),
        ("xport", "MONYY7.", DAYS),
        ("sav", "MOYR8", SECONDS),
        ("sav", "QYR8", SECONDS),
    ],
)
def test_a_number_that_its_program_shows_as_a_date_is_one(tmp_path, kind, display, stored):
    path = tmp_path / f"a.{kind.replace('xport', 'xpt')}"
    table = pd.DataFrame({"t": [float(stored), np.nan], "x": 1.5})
    getattr(pyreadstat, f"write_{kind}")(table, path, variable_format={"t": display})
    found = read_table(path)
    assert found["t"].tolist() == [pd.Timestamp(APRIL_2005), pd.NaT]
    assert found["x"].tolist() == [1.5, 1.5]


@pytest.mark.parametrize(
    ("times", "keys"),
    [
        ([38353, 39083], {}),
        ([200501, 200701], {}),
        ([16437, 17167], {"epoch": "1960-01-01"}),
        ([540, 564], {"epoch": "1960-01-01", "unit": "months"}),
    ],
)
def test_counts_from_a_known_day_are_dates(times, keys):
    visits = pd.DataFrame({"id": 1, "time": times, "state": ["Alive", "Dead"]})
    assert read(visits, data=keys).visits.time.tolist() == [2005, 2007]


def test_a_date_that_lost_its_format_is_read_with_the_others(tmp_path):
    path = workbook(
        tmp_path / "a.xlsx", {"B2": datetime.datetime(2004, 1, 1), "B3": 38353, "B4": 38353}
    )
    assert read_table(path)["start"].dt.year.tolist() == [2004, 2005, 2005]


def test_a_row_of_units_is_skipped_and_its_units_are_used(tmp_path):
    (path := tmp_path / "a.csv").write_text("id,time,state\n,(months),\n1,0,Alive\n1,18,Dead\n")
    with pytest.warns(mlfi.ModelWarning, match="skipped row 2, taken for the columns' units"):
        assert read(path).visits.time.tolist() == [0, 1.5]


def test_a_first_row_with_a_date_is_not_a_row_of_units(tmp_path):
    (path := tmp_path / "a.csv").write_text("id,time,state\nP1,2001-01-01,D\nP1,2003-01-01,D2\n")
    assert read_table(path)["state"].tolist() == ["D", "D2"]


def test_a_stata_file_can_be_in_a_korean_code_page(tmp_path):
    pd.DataFrame({"town": ["XXXX"]}).to_stata(
        path := tmp_path / "a.dta", version=114, write_index=False
    )
    path.write_bytes(path.read_bytes().replace(b"XXXX", "서울".encode("euc-kr")))
    reading = build_spec(LIFE | {"data": {"encoding": "euc-kr"}}).data
    assert read_table(path, reading)["town"].tolist() == ["서울"]


def test_an_option_that_the_family_would_ignore_is_refused():
    with pytest.raises(mlfi.InputError, match="no use for until"):
        mlfi.model("gourieroux-lu", data={"until": 2008})


def test_a_choice_can_be_typed_in_any_case():
    typed = mlfi.model("sherris-wei-3", variant="TREND", data={"unit": "Months"})
    assert typed == mlfi.model("sherris-wei-3", variant="trend", data={"unit": "months"})


@pytest.mark.parametrize(
    ("formula", "cure"),
    [
        ("age + age**2", "I(age**2)"),
        ("age^2", "I(age**2)"),
        ("age - 65", "I(age - 65)"),
        ("age + (age - 65)**2", "I((age - 65)**2)"),
        ("age*age", "I(age * age)"),
        ("age + I(age**2)", None),
        ("(age + x)**2 - age:x", None),
    ],
)
def test_arithmetic_that_a_formula_ignores_is_named(formula, cure):
    said = warned(counts(age=[60, 61, 62, 63, 64]).assign(x=[0, 1, 1, 0, 1]), formula=formula)
    assert cure in said if cure else said == ""


def test_a_formula_that_multiplies_out_too_far_is_refused_before_it_does():
    terms = " + ".join(f"x{k}" for k in range(25))
    for formula in (f"({terms})**8", terms.replace("+", "*"), "age**99999999"):
        with pytest.raises(mlfi.InputError, match="multiplies out"):
            mlfi.Model(**LIFE, formula=formula)


def test_every_copy_of_a_transform_keeps_the_fitted_centre():
    spec = build_spec(LIFE | {"formula": "I(center(age) * center(age))"})
    learned = DesignMatrix.learn(spec, pd.DataFrame({"age": [60, 70, 80]}))
    design = DesignMatrix(spec, **learned.to_record())
    assert design.matrix(pd.DataFrame({"age": [90, 100]})).ravel().tolist() == [400, 900]


def test_a_level_that_the_formula_leaves_out_is_named():
    with pytest.raises(mlfi.InputError, match=r"have others too: 3\.0\. Add them"):
        read(counts(k=[1, 2, 3]), formula="C(k, levels=[2, 1])")


def folder(path, *tables):
    path.mkdir()
    for at, table in enumerate(tables):
        table.to_parquet(path / f"{at}.parquet")
    return path


def test_a_folder_is_read_whole_whatever_its_name_and_however_its_files_differ(tmp_path):
    early = pd.DataFrame({"id": 1, "time": [0, 2], "state": ["Alive", "Dead"]})
    late = early.assign(id=2**40, time=[0, 1.5])
    folder(tmp_path / "claims1", late)
    named, wider = folder(tmp_path / "claims[1]", early), folder(tmp_path / "wider", early, late)
    added = folder(tmp_path / "added", early, early.assign(id=2, weight=3.0))
    for likelihood in ("exact", "panel"):  # through Dask, and in memory
        years = [
            read(path, likelihood=likelihood).cells["exposure"].sum() for path in (named, wider)
        ]
        assert years == [2, 3.5]
        with pytest.raises(mlfi.InputError, match=r"person 1\): 'weight' has no value"):
            read(added, likelihood=likelihood)
    with pytest.raises(mlfi.InputError, match=r"'time' is .*string in 1\.parquet"):
        read(folder(tmp_path / "clash", early, early.assign(time="0")))
