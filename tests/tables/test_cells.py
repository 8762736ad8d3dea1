import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayes_mlfi.errors import InputError
from bayes_mlfi.spec.reading import Reading
from bayes_mlfi.tables import read_table


def column(cells, name="x", **options):
    return read_table(pd.DataFrame({name: cells, "row": 1}), Reading(**options))[name].tolist()


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["1,5", "-2,25"], [1.5, -2.25]),
        (["1,234", "1,234,567"], [1234, 1234567]),
        (["1.234", "1.234,5"], [1234, 1234.5]),
        (["0,125", "1,250"], [0.125, 1.25]),
        (["1'234.5", "12,34,567"], [1234.5, 1234567]),
        (["1.234", "2.500"], [1.234, 2.5]),
        (["+1", "\u22122", "1E-3", " .5 "], [1, -2, 0.001, 0.5]),
        (["TRUE", "false", "1"], [1, 0, 1]),
        (["1", "NA", ".", "", "#N/A", "2", "3", ".d"], [1, *[np.nan] * 4, 2, 3, np.nan]),
        ([1, "2.5", None], [1, 2.5, np.nan]),
    ],
)
def test_numbers_are_read_in_any_spelling(cells, numbers):
    np.testing.assert_array_equal(column(cells), numbers)


@given(st.lists(st.integers(-(10**12), 10**12), min_size=1, max_size=5), st.sampled_from(". '"))
def test_grouped_amounts_with_a_decimal_comma_keep_their_value(cents, separator):
    cells = [f"{n / 100:_.2f}".replace(".", ",").replace("_", separator) for n in cents]
    assert column(cells) == [n / 100 for n in cents]


def test_a_stray_word_leaves_a_column_as_text_in_which_only_it_is_wrong():
    assert column(["1,5", "2,5", "about 3"]) == ["1.5", "2.5", "about 3"]


def test_a_true_number_among_decimal_commas_is_not_taken_for_thousands():
    assert list(map(float, column([1.234, "2,5", "3,5"]))) == [1.234, 2.5, 3.5]


def test_an_ambiguous_mark_names_its_option_and_is_settled_by_it(tmp_path):
    with pytest.raises(InputError, match=r"row 0: '1,234'.*1234 or 1\.234.*--decimal"):
        column(["1,234", "5"])
    assert column(["1,234", "5"], decimal=",") == [1.234, 5]
    assert column(["1,234", "5"], decimal=".") == [1234, 5]
    (tmp_path / "a.csv").write_text("x;y\n1.234;1\n")
    with pytest.raises(InputError, match="--decimal"):
        read_table(tmp_path / "a.csv")


def test_one_column_settles_the_conventions_of_another():
    cells = {"a": ["1.234"], "b": ["0,5"], "start": ["03/04/2005"], "stop": ["25/04/2005"]}
    row = read_table(pd.DataFrame(cells)).iloc[0]
    assert (row["a"], row["start"]) == (1234, pd.Timestamp(2005, 4, 3))


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%y", "%d%b%Y"),
        *("%d %B %Y", "%B %d, %Y", "%a, %d %b %Y", "%Y-%m-%dT00:00:00Z", "%m/%d/%Y 12:00 AM"),
    ],
)
def test_dates_are_read_in_their_usual_spellings(spelling):
    days = [datetime.datetime(2005, 4, 3), datetime.datetime(1999, 12, 31)]
    assert column([day.strftime(spelling) for day in days]) == days


def test_dates_that_could_go_either_way_name_their_option_and_are_settled_by_it():
    with pytest.raises(InputError, match=r"3 April 2005 or 4 March 2005.*--dates"):
        column(["03/04/2005"])
    assert column(["03/04/2005"], dates="month-first") == [pd.Timestamp(2005, 3, 4)]


def test_dates_in_both_orders_are_not_mixed():
    assert "04/25/2005" in column(["25/04/2005", "26/04/2005", "04/25/2005"])


def test_an_ambiguity_in_an_unwanted_column_is_no_error():
    frame = pd.DataFrame({"x": [1], "born": ["03/04/2005"]})
    assert read_table(frame, wanted=["X"])["born"].tolist() == ["03/04/2005"]


@pytest.mark.parametrize(
    "ids",
    [
        ["007", "7"],
        ["1.10", "1.1"],
        ["1e3", "1000"],
        ["9007199254740993", "9007199254740992", None],
        ["99999999999999999991", "99999999999999999992"],
        pd.array([2**53, 2**53 + 1, None], dtype="Int64"),
    ],
)
def test_two_ids_never_become_one(ids):
    first, second, *_ = column(ids, name="ID")
    assert first != second


def test_categories_keep_their_order_and_lose_their_spaces():
    frame = pd.DataFrame({"x": pd.Categorical(["low", "high ", "high"], ["low", "high ", "high"])})
    tidy = read_table(frame)["x"]
    assert tidy.tolist() == ["low", "high", "high"]
    assert tidy.cat.categories.tolist() == ["low", "high"]
