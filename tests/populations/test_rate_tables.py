"""Rate tables: select and ultimate, continuance, and XTbML. Every table here is made up."""

import numpy as np
import pandas as pd
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi.populations.rate_tables import RateTable

SELECT = pd.DataFrame(
    [(x, t, None, x / 1000 + t / 100) for x in (60, 61) for t in (1, 2)]
    + [(None, "ultimate", x, x / 100) for x in (62, 63, 64)],
    columns=["Issue age", "policy_year", "age", "rate"],
)


def xtbml(path, tables, kind=4, name="A made-up table"):
    """Write tables, each of which is its axes' names and a mapping from their values to a chance."""

    def table(axes, values):
        rows = {}
        for (*outer, inner), chance in values.items():
            rows.setdefault(tuple(outer), []).append(f'<Y t="{inner}">{chance}</Y>')
        cells = "".join(
            f'<Axis t="{k[0]}"><Axis>{"".join(v)}</Axis></Axis>'
            if k
            else f"<Axis>{''.join(v)}</Axis>"
            for k, v in rows.items()
        )
        meta = "".join(f'<AxisDef id="{axis}"/>' for axis in axes)
        about = f"<TableDescription>by {' and '.join(axes)}</TableDescription>"
        return f"<Table><MetaData>{about}{meta}</MetaData><Values>{cells}</Values></Table>"

    about = f'<ContentType tc="{kind}">Kind {kind}</ContentType><TableName>{name}</TableName>'
    body = "".join(table(*one) for one in tables)
    text = f"<XTbML><ContentClassification>{about}</ContentClassification>{body}</XTbML>"
    path.write_text(f'<?xml version="1.0" encoding="utf-8"?>\n{text}', encoding="utf-8-sig")
    return path


def test_a_select_table_goes_by_issue_age_and_then_by_attained_age():
    rates = RateTable(SELECT).at(
        {"age": [60, 61, 62, 63, 61, 62], "policy_year": [1, 2, 3, 4, 1, 2]}
    )
    np.testing.assert_allclose(rates, [0.07, 0.08, 0.62, 0.63, 0.071, 0.081])


def test_the_last_issue_age_serves_past_a_birthday_and_no_further():
    table = RateTable(SELECT)
    assert table.at({"age": 62, "policy_year": 1}) == pytest.approx([0.071])
    with pytest.raises(mlfi.InputError, match="in policy year 1 at issue ages 63 to 64, as"):
        table.at({"age": [63, 64], "policy_year": 1}, "as needed")


@pytest.mark.parametrize("first", [0, 1])
def test_a_duration_beside_an_issue_age_is_the_policy_year(first):
    table = RateTable(
        pd.DataFrame({"issue_age": 60, "duration": [first, first + 1], "rate": [1, 2]})
    )
    assert table.at({"age": [60, 61], "policy_year": [1, 2]}).tolist() == [1, 2]


def test_a_continuance_table_gives_back_its_survivors_and_holds_its_last_rate():
    left = np.array([1000, 800, 700, 650])
    table = RateTable(pd.DataFrame({"month": range(4), "continuance": left}))
    rates = table.at({"duration": (np.arange(5) + 0.5) / 12})
    expected = [*left[1:], 650**2 / 700, 650**3 / 700**2]
    np.testing.assert_allclose(1000 * np.exp(-rates.cumsum() / 12), expected)


def test_a_monthly_chance_is_of_that_month():
    table = RateTable(pd.DataFrame({"month": [4, 5], "qx": [0.1, 0.2]}))
    chances = -np.expm1(-table.at({"duration": [0.1, 91 / 366, 0.3, 0.34]}) / 12)
    np.testing.assert_allclose(chances, [np.nan, 0.1, 0.1, 0.2])


@pytest.mark.parametrize(
    "column", [{"Gender": ["F", "M"]}, {"male": [0, 1]}, {"female": [True, False]}]
)
@pytest.mark.parametrize("woman", [{"female": 1.0}, {"sex": "Women"}, {"Male": 0}])
def test_any_coding_of_sex_matches_any_other(column, woman):
    table = RateTable(pd.DataFrame({"age": 70, **column, "rate": [1, 2]}))
    assert table.at({"age": 70, **woman}).tolist() == [1]


def test_a_table_as_text_is_the_same_table():
    given = SELECT.merge(pd.DataFrame({"area": ["01", "1", "NA, or not"]}), how="cross")
    given["rate"] *= np.tile([1, np.pi, 3], len(SELECT))
    table = RateTable.from_text(RateTable(given).to_text(["area"]))
    people = {"age": 63, "policy_year": 9, "area": ["01", "1", "NA, or not"]}
    assert table.at(people).tolist() == [0.63, 0.63 * np.pi, 0.63 * 3]


def test_only_the_columns_that_tell_rows_apart_divide_a_table():
    given = pd.DataFrame(
        {"age": [60, 61] * 2, "smoker": [0, 0, 1, 1], "lx": [9, 8, 7, 6], "qx": 0.1}
    )
    assert RateTable(given.assign(basis="2020")).dividing([]) == ["smoker"]


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"month": [0, 1], "qx": 0.1}, "counts from 1"),
        ({"month": [1, 2, 5], "qx": 0.1}, "lacks the months 3, 4"),
        ({"month": [0, 1, 2], "continuance": [9, 7, 8]}, "row 2: 'continuance' rises"),
        ({"age": [60, 61], "continuance": [9, 7]}, "a continuance table needs"),
        ({"age": [7, None, 7], "month": [0, 1, 2], "continuance": 9}, "row 1: .*has no value"),
        ({"age": [60.5], "qx": 0.1}, "whole number"),
        ({"issue_age": [60], "policy_year": "ult", "qx": 0.1}, "goes by attained age"),
        ({"age": [60], "qx": 0.1, "rate": 0.1}, "either 'rate'"),
    ],
)
def test_a_faulty_table_is_refused_with_its_cause(columns, cause):
    with pytest.raises(mlfi.InputError, match=cause):
        RateTable(pd.DataFrame(columns))


def test_rates_per_thousand_are_queried():
    with pytest.warns(mlfi.ModelWarning, match="per 1,000"):
        RateTable(pd.DataFrame({"age": [50, 70, 90], "rate": [0.5, 6, 80]}))


def test_xtbml_joins_a_select_table_to_its_ultimate_one(tmp_path):
    select = ["Age", "Duration"], {(60, 1): 0.01, (60, 2): 0.02, (61, 1): 0.03, (61, 2): ""}
    path = xtbml(tmp_path / "t.xml", [select, (["Age"], {(62,): 0.1, (63,): 1})])
    rates = RateTable(path).at({"age": [60, 61, 62, 63, 62], "policy_year": [1, 2, 3, 4, 2]})
    np.testing.assert_allclose(-np.expm1(-rates), [0.01, 0.02, 0.1, 1, np.nan])


def test_xtbml_joins_a_claims_months_to_its_years_and_fills_in_ages(tmp_path):
    by_age = {40: 1, 45: 2, 50: 4}
    months = {(m, x): 0.01 * k for m in range(1, 13) for x, k in by_age.items()}
    years = {(2, x): 0.1 * k for x, k in by_age.items()}
    path = xtbml(tmp_path / "t.xml", [(["Month", "Age"], months), (["Year", "Age"], years)], 82)
    with pytest.warns(mlfi.ModelWarning, match="interpolated"):
        rates = RateTable(path).at({"age": [45, 46, 41], "duration": [0.5, 1.5, 0.5]})
    between = -12 * np.log(0.99) * (np.log(0.98) / np.log(0.99)) ** 0.2
    np.testing.assert_allclose(rates, [-12 * np.log(0.98), -np.log(0.8), between])


def test_xtbml_with_alternatives_asks_which(tmp_path):
    path = xtbml(tmp_path / "t.xml", [(["Duration"], {(1,): q}) for q in (0.1, 0.2)], 5)
    with pytest.raises(mlfi.InputError, match="They are 1: by Duration, 2: by Duration"):
        RateTable(path)
    assert RateTable(path, 2).at({"policy_year": 7}) == pytest.approx([-np.log(0.8)])


def test_a_mens_table_is_not_given_to_a_woman(tmp_path):
    men, women = (
        xtbml(tmp_path / f"{sex}.xml", [(["Age"], {(70,): q})], name=f"Made up - {sex}, ANB")
        for sex, q in (("Male", 0.2), ("Female", 0.1))
    )
    with pytest.raises(mlfi.InputError, match="no rows with sex = female"):
        RateTable(men).at({"age": 70, "female": 1}, "as needed")
    rates = RateTable({"female": women, "male": men}).at({"age": 70, "female": [1, 0]})
    np.testing.assert_allclose(rates, -np.log([0.9, 0.8]))
    with pytest.raises(mlfi.InputError, match=r"Male\.xml is given as the female table"):
        RateTable({"female": men, "male": women})


def test_a_description_names_the_sex_where_the_title_does_not(tmp_path):
    path = xtbml(tmp_path / "t.xml", [(["Age"], {(70,): 0.1})], name="PMA00")
    path.write_bytes(path.read_bytes().replace(b"by Age", b"Pensioners - Males"))
    assert mlfi.read_rate_table(path)["sex"].tolist() == ["male"]


def test_xtbml_that_holds_no_rates_is_refused(tmp_path):
    path = xtbml(tmp_path / "t.xml", [(["Age"], {(70,): 0.01})], 22)
    with pytest.raises(mlfi.InputError, match="holds Kind 22, and not the chances"):
        RateTable(path)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(mlfi.InputError, match="cut short"):
        RateTable(path)
    with pytest.raises(mlfi.InputError, match="values reach 12"):
        RateTable(xtbml(path, [(["Age"], {(70,): 12})]))
