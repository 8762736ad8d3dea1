import numpy as np
import pandas as pd
import pytest

import bayes_mlfi as mlfi

TABLE = pd.DataFrame({"id": ["a", "b"], "Age": [65, 80.5], "state": ["h", "MD"], "female": [0, 1]})


def years(life):
    return life.expectancy().sel(quantity="life_expectancy")


def test_lists_cross_and_each_cell_is_its_own_projection(five):
    fit, shared = five["frailty"], {"year": 2012, "draws": 20}
    crossed = years(fit.project(age=[65, 80], state=["H", "M"], female=[0, 1], **shared))
    alone = years(fit.project(age=80, state="H", female=1, **shared))
    np.testing.assert_allclose(
        crossed.sel(start_age=80, start_state="H", female=1).draws, alone.draws
    )


def test_a_table_gives_a_labelled_row_for_each_profile(five):
    table = years(five["trend"].project(profiles=TABLE, year=2012)).summary()
    alone = years(five["trend"].project(age=80.5, state="MD", female=1, year=2012)).mean()
    assert table[["id", "start_age", "start_state"]].to_numpy().tolist() == [
        ["a", 65, "H"],
        ["b", 80.5, "MD"],
    ]
    assert table["mean"].tolist() == [pytest.approx(21.692, abs=5e-4), pytest.approx(float(alone))]


def test_a_column_that_goes_unused_is_named(five):
    with pytest.warns(mlfi.ModelWarning, match="'status' went unused"):
        five["static"].project(profiles=TABLE.rename(columns={"state": "status"}))


def test_each_row_of_a_summary_has_its_own_age(five):
    table = five["static"].project(female=[0, 1], age=[97, 99]).occupancy().summary()
    assert (table["age"] == table["start_age"] + table["month"] / 12).all()
    assert (table["mean"].isna() == (table["age"] > 100)).all()


def test_a_category_is_given_by_its_level(known_fit):
    fit = known_fit({"intercept": [[-2]], "effect": [[0.5]]}, formula="region")
    rates = fit.project(age=99, region=["north", "South"]).rates().sel(month=0).mean()
    np.testing.assert_allclose(np.log(rates[:, 0]), [-2, -1.5])
    with pytest.raises(mlfi.InputError, match="no region of 'east'"):
        fit.project(age=99, region="east")


def test_a_start_far_from_the_data_warns(five):
    with pytest.warns(mlfi.ModelWarning, match="age 20, far outside"):
        five["static"].project(age=20, female=0)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"state": "Dead"}, "Dead is absorbing"),
        ({"state": "Hh"}, "Unknown starting state 'Hh'. Did you mean 'H'"),
        ({"state": {"H": 0.5}}, "add up to 0.5"),
        ({"state": {"H": 1.5, "M": -0.5}}, "cannot be negative"),
        ({"age": 100}, "at or past max_age"),
        ({"age": None}, "needs the starting age"),
        ({"age": np.nan}, "finite number"),
        ({"age": []}, "empty list"),
        ({"age": [65, 65]}, "lists a value twice"),
        ({"year": None}, "give the starting year"),
        ({"year": 1e30}, "calendar year"),
        ({"female": "yes"}, "should be a number"),
        ({"smoker": 1}, "no covariate 'smoker'"),
        ({"duration": 2}, "do not depend on duration"),
        ({"max_age": 1200}, "at most 150"),
        ({"draws": 0}, "at least 1"),
        ({"basis": "Cohorts"}, "'cohort' or 'period'"),
        ({"scenario": {"trend_until": 2030}}, "must be a Scenario"),
    ],
)
def test_a_bad_profile_is_refused_with_its_cause(five, change, cause):
    with pytest.raises(mlfi.InputError, match=cause):
        five["trend"].project(**{"age": 65, "year": 2012, "female": 0} | change)


@pytest.mark.parametrize(
    ("table", "given", "cause"),
    [
        (TABLE.assign(Age=[65, 101]), {}, r"row \d: The age 101 is at or past"),
        (TABLE.assign(state=["H", "Dead"]), {}, r"row \d: Dead is absorbing"),
        (TABLE.assign(female=[0, None]), {}, "'female' has no value"),
        (TABLE.drop(columns="female"), {}, "no column 'female'"),
        (TABLE.drop(columns="female"), {"female": [0, 1]}, "female has several values"),
        (TABLE, {"age": 70}, "not both"),
    ],
)
def test_a_bad_table_is_refused_with_its_place(five, table, given, cause):
    with pytest.raises(mlfi.InputError, match=cause):
        five["static"].project(profiles=table, **given)
