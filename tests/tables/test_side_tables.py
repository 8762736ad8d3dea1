"""Profiles, policies, standard populations and rate tables are read as the data are."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.design_matrix import DesignMatrix
from bayes_mlfi.tables.side_tables import read_side_table

YEAR = {"age": 99, "max_age": 100}


def doubling(formula, values, **keys):
    """A death rate of 0.1, which the formula's one column doubles."""
    model = mlfi.Model(states=["A", "Dead"], transitions=["A -> Dead"], formula=formula, **keys)
    (name,) = model._spec.covariates
    design = DesignMatrix.learn(model._spec, pd.DataFrame({name: values}))
    draws = {"intercept": np.log([[[0.1]]]), "effect": np.log([[[2.0]]])}
    return mlfi.Fit(MultiStatePosterior.of(design, draws))


def rates(life):
    return life.rates().sel(month=0).mean().to_numpy().ravel()


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "table.csv").write_text(text, encoding=encoding)
        return tmp_path / "table.csv"

    return save


@pytest.mark.parametrize("header", ["count", "Population", "N", "people", "weight"])
def test_a_standard_population_is_weighted_by_its_numbers(header):
    over = pd.DataFrame({"female": [0, 1], header: [900, 100]})
    life = doubling("female", [0, 1]).project(**YEAR, over=over)
    assert rates(life) == pytest.approx(0.11)
    assert f"weighted by {header!r}" in " ".join(life.notes)


def test_a_covariate_named_count_weights_nothing():
    life = doubling("count", [0, 1]).project(**YEAR, over=pd.DataFrame({"count": [0, 1]}))
    assert rates(life) == pytest.approx(0.15)


def test_every_kind_of_table_names_a_column_that_goes_unused():
    fit = doubling("female", [0, 1])
    table = pd.DataFrame({"female": [0], "head": [5]})
    scenario = mlfi.Scenario(tables={"A -> Dead": table.assign(age=99, rate=0.3)})
    for ask in (
        lambda: fit.project(**YEAR, profiles=table),
        lambda: fit.project(**YEAR, over=table),
        lambda: fit.project(**YEAR, female=0, scenario=scenario),
        lambda: fit.portfolio(table, mlfi.Annuity(1), **YEAR),
    ):
        with pytest.warns(mlfi.ModelWarning, match="the column 'head' went unused"):
            ask()


def test_the_data_serve_as_a_population_without_a_word_on_their_own_columns():
    visits = pd.DataFrame({"id": [1, 1, 2], "time": [0, 1, 0], "state": "A", "female": [0, 0, 1]})
    with warnings.catch_warnings(record=True, action="always") as heard:
        life = doubling("female", [0, 1]).project(**YEAR, over=visits.assign(age=70))
    assert rates(life) == pytest.approx(0.15)
    assert not [one for one in heard if "unused" in str(one.message)]


def test_a_rate_table_by_gender_gives_a_woman_womens_rates():
    fit = doubling("female", [0, 1])
    table = pd.DataFrame({"Age": 99, "Gender": ["M", "F"], "rate": [0.4, 0.3]})
    both, men = (mlfi.Scenario(tables={"A -> Dead": rows}) for rows in (table, table[:1]))
    assert rates(fit.project(**YEAR, female=[0, 1], scenario=both)) == pytest.approx([0.4, 0.3])
    with pytest.raises(mlfi.InputError, match="no rows with sex = female"):
        fit.project(**YEAR, female=1, scenario=men)


@pytest.mark.parametrize("types", [{}, {"zip": "text"}])
def test_a_code_keeps_its_leading_zero_in_every_table(saved, types):
    fit = doubling(
        "C(zip)", pd.Categorical(["1234", "01234"], ["1234", "01234"]), data={"types": types}
    )
    for argument in ("profiles", "over"):
        assert rates(fit.project(**YEAR, **{argument: saved("zip\n01234\n")})) == pytest.approx(0.2)
    table = saved("age,zip,rate\n99,01234,0.5\n99,1234,0.7\n")
    life = fit.project(
        **YEAR, zip=["01234", "1234"], scenario=mlfi.Scenario(tables={"A -> Dead": table})
    )
    assert rates(life) == pytest.approx([0.5, 0.7])


def test_a_code_declared_as_text_is_not_taken_for_the_same_number(saved):
    fit = doubling("zip", pd.Categorical(["1234", "77"]), data={"types": {"zip": "text"}})
    with pytest.raises(mlfi.InputError, match="no zip of '01234'"):
        fit.project(**YEAR, profiles=saved("zip\n01234\n"))


@pytest.mark.parametrize(("cells", "doses"), [("1,500", [1.5]), ("0.5\n99;1.250", [0.5, 1.25])])
def test_the_models_decimal_mark_settles_what_a_table_leaves_open(saved, cells, doses):
    fit = doubling("dose", [0.0, 2.0], data={"decimal": ","})
    life = fit.project(profiles=saved(f"age;dose\n99;{cells}\n"))
    assert rates(life) == pytest.approx(0.1 * 2 ** np.array(doses))


def by_table(fit, table, way, **profile):
    """The death rate that a table gives, in each of the three places that take one."""
    tables = {"A -> Dead": table}
    if way == "scenario":
        return rates(fit.project(**YEAR, **profile, scenario=mlfi.Scenario(tables=tables)))
    if way == "standard":
        return rates(fit.model.replace(standard=tables).from_standard().project(**YEAR, **profile))
    basis = mlfi.Assumptions(tables=tables, interest=0)
    dying = fit.project(**YEAR, **profile).price(mlfi.LumpSum(1), assumptions=basis)
    return -np.log1p(-dying.mean().to_numpy().ravel())


@pytest.mark.filterwarnings("error:.*(Windows-1252|went unused)")
@pytest.mark.parametrize("way", ["scenario", "standard", "assumptions"])
@pytest.mark.parametrize(
    ("keys", "text"),
    [
        ({"data": {"decimal": ","}}, "age;x;rate\n99;a;1,250\n99;b;2,500\n"),
        ({"data": {"decimal": ","}}, 'age,x,rate\n99,a,"1,250"\n99,b,"2,500"\n'),
        ({"data": {"encoding": "cp1251"}}, "age,x,rate\n99,да,1.25\n99,нет,2.5\n"),
        ({"data": {"types": {"x": "text"}}}, "age,x,rate\n99,250.1,1.25\n99,250.10,2.5\n"),
        ({"columns": {"x": "Kind"}}, "age,KIND,rate\n99,a,1.25\n99,b,2.5\n"),
    ],
)
def test_a_rate_table_is_read_as_the_model_says(saved, way, keys, text):
    levels = [re.split("[,;]", row)[1] for row in text.splitlines()[1:3]]
    fit = doubling("x", pd.Categorical(levels), **keys)
    table = saved(text, keys.get("data", {}).get("encoding", "utf-8"))
    assert by_table(fit, table, way, x=levels) == pytest.approx([1.25, 2.5])


def test_a_rate_tables_row_for_a_missing_value_is_nobodys():
    table = pd.DataFrame({"age": 99, "x": ["a", "b", "?"], "rate": 0.1})
    keys = {"data": {"missing": {"x": "?"}}, "standard": {"A -> Dead": table}}
    fit = mlfi.Model(states=["A", "Dead"], transitions=["A -> Dead"], **keys).from_standard()
    assert fit.rate_table()["x"].tolist() == ["a", "b"]


def test_a_scenario_keeps_the_table_that_it_was_given(saved):
    fit = doubling("female", [0, 1], data={"decimal": "."})  # so that it would read them again
    frame = pd.DataFrame({"age": [99], "rate": [0.3]})
    given = [mlfi.Scenario(tables={"A -> Dead": t}) for t in (frame, saved("age,rate\n99,0.3\n"))]
    frame["rate"] = 0.75
    saved("age,rate\n99,0.75\n")
    for scenario in given:
        assert rates(fit.project(**YEAR, female=0, scenario=scenario)) == pytest.approx(0.3)


def test_a_covariate_named_age_in_capitals_does_not_choose_a_tables_row():
    fit = doubling("Age", [0, 1], columns={"Age": "at entry"})
    table = pd.DataFrame({"age": [1, 99], "rate": [0.2, 0.3]})
    assert by_table(fit, table, "scenario", Age=1) == pytest.approx(0.3)


def test_head_counts_and_histories_take_the_models_decimal_mark(saved):
    fit = doubling("female", [0, 1], data={"decimal": ","}, likelihood="exact")
    people = saved("year;age;sex;people\n2020;99;male;1,500\n")
    counted = fit.headcount(people, 2020, state="A", youngest=99).sel(state="A")
    assert counted.mean().to_numpy() == pytest.approx(1.5)
    rows = saved("id;time;age;state;female\n1;0;97;A;0\n1;1,250;98,250;A;0\n")
    assert fit.project(histories=rows).profiles.each[0].age == 98.25


def test_a_code_for_no_value_is_no_value_in_a_profile():
    fit = doubling("bmi", [0.0, 2.0], data={"missing": {"bmi": [-9]}})
    with pytest.raises(mlfi.InputError, match=r"row 1: 'bmi' has no value.*takes -9 for none"):
        fit.project(**YEAR, profiles=pd.DataFrame({"bmi": [1, -9]}))


@pytest.mark.parametrize("encoding", ["cp1251", "utf-8"])
def test_a_table_may_have_the_datas_header_and_encoding(saved, encoding):
    keys = {"columns": {"sex": "пол"}, "data": {"encoding": "cp1251", "sheet": "visits"}}
    fit = doubling("sex", pd.Categorical(["жен", "муж"]), **keys)
    table = saved("age,ПОЛ\n99,муж\n", encoding)
    assert rates(fit.project(profiles=table)) == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("headers", "found"),
    [
        (["Count"], {"Count": "Count"}),
        (["COUNT"], {"Count": "COUNT"}),
        (["count", "Count"], {"Count": "Count", "count": "count"}),
        (["In State"], {"in_state": "In State"}),
    ],
)
def test_a_column_is_a_covariate_or_one_of_ours_and_never_both(headers, found):
    spec = doubling("Count", [0, 1]).model._spec
    table = pd.DataFrame([[1] * len(headers)], columns=headers)
    assert read_side_table(table, spec, ["count", "in_state"]).found == found
