import gzip

import numpy as np
import pandas as pd
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi.hidden.data.deaths import read_deaths
from bayes_mlfi.hidden.spec import HiddenCareSpec

SMALL = {
    "population": {"ages": [106, 110], "cohorts": [1890, 1892], "last_year": 1999},
    "knots": {"onset": [107], "autonomous": []},
}
SPEC = HiddenCareSpec(**SMALL)
CELLS = 4 + 3 + 2


def deaths_at(year, age):
    return year - 1990 + age / 100


def exposure_at(year, age):
    return 100.0 + year - 1990


def hmd(folder, content, *, country="Ruritania", basis="period", last=2002, skip=None, cell=None):
    """A file laid out as the HMD's are. `cell` replaces the men's value at 107 in 1998."""
    value = {
        "Deaths": deaths_at,
        "Exposure to risk": exposure_at,
        "Death rates": lambda y, a: deaths_at(y, a) / exposure_at(y, a),
    }[content]
    lines = [
        f"{country}, {content} ({basis} 1x1), \tLast modified: 01 Jan 2020;  Methods Protocol: v6"
    ]
    lines += ["", "  Year          Age             Female            Male           Total"]
    for label in range(1995, last + 1) if basis == "period" else range(1888, 1894):
        for age in range(104, 111):
            year = label if basis == "period" else label + age
            male = cell if cell and (year, age) == (1998, 107) else f"{value(year, age):.10f}"
            if age != skip:
                shown = "110+" if age == 110 else age
                lines.append(
                    f"  {label}   {shown:>9}   {2 * value(year, age):.10f}   {male}   1.00"
                )
    path = folder / f"{country} {content} {basis} {last}.txt"
    path.write_text("\n".join(lines) + "\n")
    return path


def table(**changes):
    rows = [
        (y, a, deaths_at(y, a), exposure_at(y, a))
        for y in range(1995, 2003)
        for a in range(104, 111)
    ]
    return pd.DataFrame(rows, columns=["year", "age", "deaths", "exposure"]).assign(**changes)


@pytest.mark.parametrize("basis", ["period", "cohort"])
@pytest.mark.parametrize("content", ["Deaths", "Death rates"])
@pytest.mark.parametrize("order", [1, -1])
def test_hmd_files_of_each_kind_give_the_same_cells_in_either_order(
    tmp_path, basis, content, order
):
    files = [hmd(tmp_path, content, basis=basis), hmd(tmp_path, "Exposure to risk", basis=basis)]
    cells = read_deaths(SPEC, files[::order]).cells
    assert len(cells) == CELLS
    assert set(cells.year - cells.age) == {1890, 1891, 1892}
    np.testing.assert_allclose(cells.deaths, deaths_at(cells.year, cells.age), rtol=1e-8)
    np.testing.assert_allclose(cells.exposure, exposure_at(cells.year, cells.age))


def test_the_model_picks_the_sex_from_zipped_files(tmp_path):
    files = [hmd(tmp_path, "Deaths"), tmp_path / "exposures.txt.gz"]
    files[1].write_bytes(gzip.compress(hmd(tmp_path, "Exposure to risk").read_bytes()))
    women = HiddenCareSpec(**SMALL | {"population": SMALL["population"] | {"sex": "female"}})
    cells = read_deaths(women, files).cells
    np.testing.assert_allclose(cells.deaths, 2 * deaths_at(cells.year, cells.age))


def test_a_table_is_read_in_any_order_under_its_own_names_and_by_sex():
    both = pd.concat([table(sex="M"), table(sex="Female", deaths=1.0)]).sample(
        frac=1, random_state=0
    )
    spec = HiddenCareSpec(**SMALL, columns={"deaths": "Dx"})
    read = read_deaths(spec, [both.rename(columns={"deaths": "Dx"})])
    assert read.digest == read_deaths(SPEC, [table()]).digest
    assert read.digest != read_deaths(SPEC, [table(deaths=1.0)]).digest
    (note,) = read.summary.notes
    assert note.startswith("The model takes men (sex = 'male') born 1890 to 1892")


@pytest.mark.parametrize(
    ("deaths", "exposure", "note"),
    [
        (".", None, "missing value"),
        (None, "0.00", "deaths but no exposure"),
        ("0.00", "0.00", None),
    ],
)
def test_a_cell_that_says_nothing_is_left_out_and_counted(tmp_path, deaths, exposure, note):
    files = [hmd(tmp_path, "Deaths", cell=deaths), hmd(tmp_path, "Exposure to risk", cell=exposure)]
    account = read_deaths(SPEC, files).summary
    assert account.facts["Cells"] == f"{CELLS - 1}, and 1 empty"
    *on_cells, _ = account.notes  # the last is on the years and cohorts
    assert [note in text and "age 107 in 1998" in text for text in on_cells] == [True] * bool(note)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"country": "Elbonia"}, "different populations.*Ruritania.*Elbonia"),
        ({"last": 2001}, "different years.*1995 to 2002.*1995 to 2001"),
        ({"basis": "cohort"}, "by period.*by cohort"),
        ({"skip": 108}, "gap: no row for age 108"),
        ({"cell": "-3"}, "row 28: 'male' is negative"),
    ],
)
def test_files_that_do_not_match_are_refused(tmp_path, change, message):
    with pytest.raises(mlfi.InputError, match=message):
        read_deaths(SPEC, [hmd(tmp_path, "Deaths"), hmd(tmp_path, "Exposure to risk", **change)])


def test_an_hmd_file_needs_its_twin_its_title_and_single_years(tmp_path):
    deaths, exposure = hmd(tmp_path, "Deaths"), hmd(tmp_path, "Exposure to risk")
    for files in [deaths], [deaths, deaths]:
        with pytest.raises(mlfi.InputError, match="Give the exposures"):
            read_deaths(SPEC, files)
    text = deaths.read_text()
    for changed, message in (
        (text.replace("1x1", "5x1"), "5x1 file"),
        (text.split("\n", 1)[1], "title line"),
    ):
        deaths.write_text(changed)
        with pytest.raises(mlfi.InputError, match=message):
            read_deaths(SPEC, [deaths, exposure])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (table().query("age != 108"), "gap, with no row for age 108 in 1998"),
        (table().query("year > 1996"), r"set cohorts within \[1891, 1896\]"),
        (table().query("year < 1999"), "set last_year = 1998"),
        (table().query("age < 109"), r"set ages within \[104, 109\]"),
        (pd.concat([table(), table()[:1]]), "same year and age"),
        (table(age="105-109"), "single age"),
        (table(deaths=500.0), "not swapped"),
        (table(sex="female"), "no rows whose sex is 'male'"),
        (table().drop(columns="exposure"), "no column 'exposure'"),
    ],
)
def test_a_bad_table_is_refused_with_its_cure(given, message):
    with pytest.raises(mlfi.InputError, match=message):
        read_deaths(SPEC, [given])


def test_a_missing_value_in_the_very_first_cell_is_ordinary():
    given = table().query("year >= 1996")
    given.loc[(given.year == 1996) & (given.age == 106), "deaths"] = np.nan
    assert len(read_deaths(SPEC, [given]).cells) == CELLS - 1


def survey(**changes):
    return pd.DataFrame({"year": 1999, "age": [108, 108, 109], "cases": 2, "people": 5}).assign(
        **changes
    )


def test_a_survey_is_told_by_its_columns_and_summed_by_cell():
    read = read_deaths(SPEC, [survey(), table()])
    assert read.survey.to_numpy().tolist() == [[1999, 108, 4, 10], [1999, 109, 2, 5]]
    assert read.digest == read_deaths(SPEC, [table()], prevalence=survey()).digest
    assert read.digest != read_deaths(SPEC, [table()]).digest


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cases": 6}, "more cases than people"),
        ({"year": 2001}, "outside"),
        ({"year": 1997, "age": 106}, "before age 107"),
        ({"age": ["108+", "108+", "109"]}, "overlap"),
        ({"age": "109-108"}, "a band such as"),
    ],
)
def test_a_survey_that_the_model_cannot_explain_is_refused(changes, message):
    with pytest.raises(mlfi.InputError, match=message):
        read_deaths(SPEC, [table()], survey(**changes))


def test_french_men_give_1829_cells(real_data):
    files = [real_data / "france_exposures_1x1.txt", real_data / "france_deaths_1x1.txt"]
    cells = read_deaths(HiddenCareSpec(), files).cells
    assert len(cells) == 1829
    line = next(x for x in files[1].read_text().splitlines() if x.split()[:2] == ["1990", "72"])
    assert cells.query("year == 1990 and age == 72").deaths.item() == float(line.split()[3])
