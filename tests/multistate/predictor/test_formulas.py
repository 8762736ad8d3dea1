import pytest

from bayes_mlfi import InputError
from bayes_mlfi.multistate.predictor.formulas import variables


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("1", set()),
        ("age * female", {"age", "female"}),
        ("bs(age, df=4) + C(region, levels=['n', 's'])", {"age", "region"}),
        ("np.log(income) + I((age - 65) ** 2) + {bmi / 10}", {"income", "age", "bmi"}),
        ("`body mass` + log(`net pay`)", {"body mass", "net pay"}),
    ],
)
def test_a_formula_names_its_columns(formula, expected):
    assert set(variables(formula)) == expected


@pytest.mark.parametrize(
    "formula",
    [
        "print(age)",
        "I(age.sum())",
        "I(age.values)",
        "np.load(age)",
        "I([x for x in age])",
        "I((lambda: 1)())",
        "I(age[0])",
        "I(age + 9 ** 9 ** 9)",
        "I(age * 'text')",
    ],
)
def test_a_formula_cannot_run_code(formula):
    with pytest.raises(InputError, match="not allowed"):
        variables(formula)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("0 + age", "removes the intercept"),
        ("events ~ age", "terms only"),
        ("age +", "cannot be read"),
        ("`a b` + Body Mass", "put it in backticks: `Body Mass`"),
        ("log(body mass)", "put it in backticks: `body mass`"),
        ("bs(age, df=1000000)", "past the limit"),
    ],
)
def test_a_formula_that_cannot_serve_is_explained(formula, message):
    with pytest.raises(InputError, match=message):
        variables(formula)
