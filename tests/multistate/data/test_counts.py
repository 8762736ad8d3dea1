import pandas as pd
import pytest

from bayes_mlfi.errors import InputError
from bayes_mlfi.families import build_spec
from bayes_mlfi.multistate.data.dataset import read_dataset

MODEL = {
    "states": ["Well", "Diabetes", "Dead"],
    "transitions": ["Well -> Diabetes", "Well -> Dead", "Diabetes -> Dead"],
    "formula": "age",
    "time": {"origin": 1996},
}
COUNTS = pd.DataFrame(
    [("Well", "Dead", 60, 1996, 3, 120.0), ("Well", "Diabetes", 61, 1998, 0, 60.0)],
    columns=["from", "to", "age", "year", "events", "exposure"],
)


def read(table, **changes):
    return read_dataset(build_spec(MODEL | changes), [table])


def test_the_danish_totals_are_the_files_own(real_data):
    path = real_data / "denmark_diabetes.csv"
    expected = pd.read_csv(path).groupby(["from", "to"])[["events", "exposure"]].sum()
    account = read(path, formula="age + female").summary
    found = account.table.set_index(["from", "to"]).loc[expected.index, expected.columns]
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=1e-12)
    assert account.facts["Periods"] == "1 to 21 (1996 up to 2017)"


def test_an_empty_cell_is_left_out_and_counted():
    dataset = read(COUNTS.assign(exposure=[120, 0]))
    assert dataset.cells[["age", "period", "events"]].to_numpy().tolist() == [[60, 1, 3]]
    assert "Rows with no exposure and no events, which add nothing: 1." in dataset.summary.notes


def test_the_unit_of_counts_is_that_of_their_exposure():
    cells = read(COUNTS, data={"unit": "months"}).cells
    assert cells[["period", "exposure"]].to_numpy().tolist() == [[1, 10], [3, 5]]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"exposure": [120, -1]}, "row 1: 'exposure' is negative"),
        ({"exposure": [0, 60]}, "row 0: there are events but no exposure"),
        ({"exposure": 0, "events": 0}, "no row has any exposure"),
        ({"events": [3, None]}, "row 1: 'events' has no value"),
        ({"from": "Diabetes", "to": "Well"}, "rows 0, 1: the model forbids Diabetes -> Well"),
        ({"to": ["Dead", "Diabtes"]}, "row 1.*Did you mean 'Diabetes'"),
        ({"year": [1995, 1996]}, "row 0: the time is before the model's origin"),
        ({"year": [1996, 19960]}, "periods is past the limit"),
        ({"age": [720, 61]}, "row 0: 'age' is over 150"),
    ],
)
def test_bad_counts_name_their_rows(columns, message):
    with pytest.raises(InputError, match=message):
        read(COUNTS.assign(**columns))


def test_a_table_that_lacks_columns_is_told_which():
    with pytest.raises(InputError, match="no column 'exposure', which counts need"):
        read(COUNTS.drop(columns="exposure"))
    with pytest.raises(InputError, match="no known layout"):
        read(COUNTS[["age", "year"]])
    with pytest.raises(InputError, match="no rows of data"):
        read(COUNTS[:0])
