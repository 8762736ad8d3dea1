import numpy as np
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi.reproduce.gourieroux_lu import figures, tables


@pytest.fixture(scope="module")
def table():
    return tables().set_index(["column", "row"])


def test_the_papers_expectancies_come_out_within_four_percent(table):
    unlimited = table[
        table.index.get_level_values("row").str.contains("inf lives|life expectancy at 50")
    ]
    assert len(unlimited) == 7
    np.testing.assert_allclose(unlimited["computed"], unlimited["published"], rtol=0.04)


def test_exchanging_w14_and_w15_gives_the_fall_in_care_mortality_that_the_text_quotes(table):
    row = table.loc["markov", "long-run fall in deaths in care at 100"]
    assert row["computed"] == pytest.approx(0.5, abs=0.01)


def test_every_disagreement_has_a_reason_beyond_its_method(table):
    off = table[(table["computed"] / table["published"] - 1).abs() > 0.04]
    assert len(off)
    assert off["note"].str.contains("too narrow|cannot be those|does not bear|one digit").all()


def test_a_fit_adds_its_own_table_and_one_of_another_family_is_refused():
    markov = mlfi.published("gourieroux-lu", "markov")
    own = tables([markov]).query("table == '2'").set_index("row")
    assert own.loc["m", "published"] == 0.036432
    assert len(own) == 17
    for fits, message in (
        ([markov, markov], "at most one"),
        ([mlfi.published("sherris-wei-3")], "multi-state"),
    ):
        with pytest.raises(mlfi.InputError, match=message):
            figures(fits)
