import re

import numpy as np
import pytest

from bayes_mlfi.reproduce.cells import printed
from bayes_mlfi.reproduce.papers import reproduce_paper


@pytest.fixture(scope="module")
def cells():
    return reproduce_paper("sherris-wei")


def further_off(cells):
    """By the stated tolerances, with each bound judged by its interval's width."""
    values = cells[["published", "computed"]].copy()
    lower = cells.index[cells["column"].str.endswith("lower")]
    values.loc[lower] = values.loc[lower + 1] = (
        values.loc[lower + 1].to_numpy() - values.loc[lower].to_numpy()
    )
    share = cells["kind"].map({"level": 0.04, "spread": 0.15})
    return (values["computed"] - values["published"]).abs() > (share * values["published"]).fillna(
        4
    )


def test_every_printed_number_has_one_row(cells):
    # Counted in the paper: rows of 6 means and 4 bounds, or premiums with their sds and changes.
    counts = {
        "6": 100,
        "7": 50,
        "8": 50,
        "9": 102,
        "10": 102,
        "11": 42,
        "12": 54,
        "13": 42,
        "14": 54,
    }
    assert cells["table"].value_counts().to_dict() == counts
    assert not cells.duplicated(["table", "row", "column"]).any()
    assert np.isfinite(cells["computed"]).all()


def test_every_printed_percentage_follows_from_the_printed_premiums():
    tables, checked = printed("sherris-wei"), 0
    for table in ("9", "10", "11", "12", "13", "14"):
        five = tables["10" if table in ("10", "14") else "9"]
        for product, states in tables[table].items():
            for lines in states.values():
                premiums = np.array(lines["premium"])[:, :3]
                bases = {"static": premiums[:, :1], "trend": premiums[:, 1:2]}
                bases |= {s: np.array(five[product][s]["premium"])[:, :3] for s in "HM"}
                for base in set(lines) - {"premium"}:
                    changes = 100 * (premiums / bases[base] - 1)[:, -len(lines[base][0]) :]
                    np.testing.assert_allclose(lines[base], changes, atol=0.01)
                    checked += changes.size
    assert checked == 216


def test_just_the_cells_that_are_further_off_have_notes_and_each_has_a_cause(cells):
    assert ((cells["note"] != "") == further_off(cells)).all()
    assert not cells["note"].str.contains("No cause").any()


def test_every_frailty_mean_and_change_agrees(cells):
    assert not further_off(cells)[cells["column"].str.endswith("frailty")].any()


def test_the_noise_of_10000_lives_accounts_for_the_life_care_annuitys_sd(cells):
    cell = cells.set_index(["table", "row", "column"]).loc[
        "9", "life_care_annuity, H", "male frailty sd"
    ]
    noisy = re.search(r"ours is then ([\d,]+)", cell["note"])[1]
    assert cell["computed"] < 400
    assert float(noisy.replace(",", "")) == pytest.approx(1051, rel=0.05)


def test_the_frailty_premiums_are_within_three_quarters_of_a_percent(cells):
    """They have next to no simulation noise. At 4%, rates that are all 2% high would pass."""
    levels = cells[(cells["kind"] == "level") & cells["column"].str.endswith("frailty")]
    premiums = levels[levels["table"].astype(int) >= 9]
    assert len(premiums) == 48
    np.testing.assert_allclose(premiums["computed"], premiums["published"], rtol=0.0075)
