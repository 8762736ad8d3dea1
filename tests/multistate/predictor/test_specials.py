import json

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import simpson
from scipy.interpolate import CubicSpline

import bayes_mlfi as mlfi
from bayes_mlfi import InputError
from bayes_mlfi.families import build_spec
from bayes_mlfi.limits import LIMITS
from bayes_mlfi.multistate.assessment.calibration import MultiStateExperiment
from bayes_mlfi.multistate.data.dataset import read_dataset
from bayes_mlfi.multistate.likelihoods.by_stay.exact import StayLikelihood
from bayes_mlfi.multistate.likelihoods.by_stay.parts import Parts
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor import formulas
from bayes_mlfi.multistate.predictor.design_matrix import DesignMatrix
from bayes_mlfi.multistate.predictor.parameters import Predictor

GRAPH = {"states": list("ABC"), "transitions": ["A -> B", "A -> C"]}
CELLS = pd.DataFrame(
    {
        "age": np.arange(50.0, 98),
        "region": pd.Categorical(list("nsw") * 16),
        "sex": pd.Categorical(list("FFMM") * 12),
        "female": [1.0, 1.0, 0.0, 0.0] * 12,
        "ward": [10.0, 2.0] * 24,
        "risk": np.linspace(1, 3, 48),
    }
)


def learnt(formula, cells=CELLS, functions=(), **more):
    """The design matrix, after saving and loading."""
    spec = build_spec(GRAPH | {"formula": formula} | more)
    record = DesignMatrix.learn(spec, cells, functions).to_record()
    return DesignMatrix(spec, **json.loads(json.dumps(record, allow_nan=False)))


def table(design, rows=CELLS):
    return pd.DataFrame(design.matrix(rows), columns=design.columns)


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("(1|region)", ["(1 | region)"]),
        ("(age || region)", ["(1 | region)", "(0 + age | region)"]),
        ("age + (0 + log(x) | region)", ["age", "(0 + log(x) | region)"]),
        ("(1 | a/b) + (1 | c)", ["(1 | a)", "(1 | a:b)", "(1 | c)"]),
        ("(`net pay` - 1 | `home town`)", ["(0 + `net pay` | `home town`)"]),
        ("age + s(age, k=6)", ["age", "s(age, k=6)"]),
        ("s(age,by=sex)", ["age", "sex", "s(age, by=sex)", "age:sex"]),
        ("offset(2*x)", ["offset(I(2 * x))"]),
        ("s + offset + s(s) + offset(offset)", ["s", "offset", "s(s)", "offset(offset)"]),
        ("I((a > 1) | (b > 1)) + {(a | b)}", ["I((a > 1) | (b > 1))", "{a | b}"]),
    ],
)
def test_a_formula_expands_to_its_terms(formula, terms):
    assert [str(term) for term in formulas.parse(formula)] == ["1", *terms]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("(1|region) + (1|sex) - (1|region)", "subtracts a group effect"),
        ("(1|region/sex) + (1|sex:region)", "which are the same"),
        ("1 | region", "outside brackets"),
        ("((1 | region) | sex)", "inside another"),
        ("(1 | )", "nothing on one side"),
        ("(1 | C(ward))", "name alone"),
        ("age:(1 | region)", "must stand alone"),
        ("s(age) * sex", "must stand alone"),
        ("(s(age) | region)", "term of its own"),
        ("s(age, risk)", "one variable"),
        ("s(age, k=2)", "3 or more"),
        ("s(age, by='sex')", "no quotes"),
        ("offset(1)", "needs a column"),
        ("s(female)", "three or more values"),
        ("s(region)", "one column of numbers"),
        ("s(age, by=risk)", r"by=C\(risk\)"),
        ("offset(log(female))", "no finite value at female = 0"),
        ("s(print(age))", "not allowed"),
        ("s(age, by=print(sex))", "not allowed"),
        ("offset(age.sum())", "not allowed"),
        ("(print(age) | region)", "not allowed"),
        ("I(s(age))", "not allowed"),
    ],
)
def test_a_term_that_cannot_serve_is_explained(formula, message):
    with pytest.raises(InputError, match=message):
        learnt(formula)


def test_a_group_has_a_column_for_each_level_and_an_empty_one():
    design = learnt("(1 | region) + (1 | ward)")
    assert design.penalties == {
        "region": (["region[n]", "region[s]", "region[w]", "region[new]"], 1),
        "ward": (["ward[2]", "ward[10]", "ward[new]"], 1),
    }
    expected = np.c_[pd.get_dummies(CELLS.region), [0] * 48, pd.get_dummies(CELLS.ward), [0] * 48]
    np.testing.assert_array_equal(design.matrix(CELLS), expected)


def test_a_varying_slope_is_centred_and_has_its_own_sd():
    design = learnt("(age | region)")
    assert design.penalties["age | region"].unit == pytest.approx(1 / np.sqrt((48**2 - 1) / 12))
    expected = (CELLS.age - 73.5) * (CELLS.region == "s")
    np.testing.assert_allclose(table(design)["age | region[s]"], expected)


def test_a_new_ward_in_a_known_region_keeps_the_region():
    design = learnt("(1 | region/ward)")
    row = table(design, pd.DataFrame([design.checked({"region": "s", "ward": "new"})])).iloc[0]
    assert list(row.index[row == 1]) == ["region[s]", "region:ward[new]"]


def test_a_real_level_named_new_means_that_level():
    design = learnt("(1 | region)", CELLS.assign(region=pd.Categorical(["new", "old"] * 24)))
    rows = pd.DataFrame([design.checked({"region": name}) for name in ("new", "(new)")])
    np.testing.assert_array_equal(design.matrix(rows), [[1, 0, 0], [0, 0, 1]])
    with pytest.raises(InputError, match=r"region='\(new\)'"):
        design.checked({"region": "nwe"})


def test_only_a_group_can_be_new():
    with pytest.raises(InputError, match=r"no region of 'e'.*region='new'"):
        learnt("(1 | region)").checked({"region": "e"})
    with pytest.raises(InputError, match="no sex of 'new'"):
        learnt("sex + (1 | sex:region)").checked({"region": "n", "sex": "new"})


def test_one_group_is_refused():
    with pytest.raises(InputError, match=r"two or more groups.*always n"):
        learnt("(1 | region)", CELLS[CELLS.region == "n"])


def test_hundreds_of_groups_fit_unless_memory_would_not_hold_them(monkeypatch):
    cells = pd.DataFrame({"ward": np.arange(600.0)})
    assert len(learnt("(1 | ward)", cells).columns) == 601
    with pytest.raises(InputError, match="3,001 columns is past the limit"):
        learnt("(1 | ward)", pd.DataFrame({"ward": np.arange(3000.0)}))
    monkeypatch.setitem(LIMITS, "design entries", 1000)
    design = learnt("(1 | ward)", cells)
    assert design.at(cells).groups.nnz == 600
    with pytest.raises(InputError, match="601 columns for 600 distinct rows"):
        design.matrix(cells)


def test_a_smooth_is_a_natural_spline_whose_penalty_is_its_squared_coefficients():
    design = learnt("s(age)")
    assert design.penalties["s(age)"] == (design.columns[1:], 1)
    knots, fine = np.linspace(50, 97, 12), np.linspace(50, 97, 2201)
    at_knots, between, outside = (
        design.matrix(pd.DataFrame({"age": ages}))[:, 1:] for ages in (knots, fine, [20.0, 120.0])
    )
    spline = CubicSpline(knots, at_knots, bc_type="natural")
    np.testing.assert_allclose(between, spline(fine), atol=1e-10)
    straight = spline([50, 97]) + spline([50, 97], 1) * [[-30], [23]]
    np.testing.assert_allclose(outside, straight, atol=1e-10)
    penalty = simpson(spline(fine, 2)[:, :, None] * spline(fine, 2)[:, None], x=fine, axis=0)
    np.testing.assert_allclose(penalty / penalty[0, 0], np.eye(10), atol=1e-8)
    assert (design.matrix(CELLS)[:, 1:] ** 2).sum(axis=1).mean() == pytest.approx(1)


@pytest.mark.parametrize(("by", "level"), [("sex", "F"), ("female", "1"), ("C(female)", "1.0")])
def test_a_smooth_by_a_category_is_the_same_basis_in_each_level(by, level):
    design, whole = learnt(f"s(age, by={by})"), learnt("s(age)").matrix(CELLS)[:, 1:]
    columns = design.penalties[f"s(age):{by}[{level}]"].columns
    np.testing.assert_allclose(table(design)[columns], whole * CELLS[["female"]].to_numpy())
    assert len(design.penalties) == 2


def test_knots_name_a_smooth_only_where_they_tell_two_apart():
    assert list(learnt("s(age, k=6)").penalties) == ["s(age)"]
    design = learnt("s(age, k=6)", formulas={"A -> C": "s(age)"})
    assert list(design.penalties) == ["s(age, k=6)", "s(age)"]


def test_an_offset_is_its_value():
    design = learnt("age + offset(log(risk))")
    assert design.offsets == ["offset(log(risk))"]
    np.testing.assert_allclose(design.matrix(CELLS)[:, 1], np.log(CELLS.risk))


def test_a_term_with_a_function_for_its_prior_has_every_level_and_no_penalty():
    design = learnt("age * region + (1 | ward)", functions=["region", "(1 | ward)"])
    assert not design.penalties
    columns = table(design)
    np.testing.assert_array_equal(columns.filter(regex="^region"), pd.get_dummies(CELLS.region))
    assert list(columns.filter(like="age:")) == ["age:region[T.s]", "age:region[T.w]"]


def test_a_shared_smooth_shares_its_line():
    both = [["A -> B", "A -> C"]]
    for shared in ({"s(age)": both}, {"age": both, "s( age )": both}):
        spec = build_spec(GRAPH | {"formula": "s(age)", "shared": shared})
        assert sorted(term for term, _ in spec.shared_groups) == ["age", "s(age)"]


def test_the_model_prints_its_terms_and_the_prior_of_their_sds():
    text = repr(mlfi.Model(**GRAPH, formula="s(age) + (1 | region) + offset(x)"))
    assert "intercept + effect * age + s(age) + (1 | region) + offset(x)" in text
    assert "term_sd" in text
    assert "term_sd" not in repr(mlfi.Model(**GRAPH, formula="age + offset(x)"))


def test_a_quoted_name_can_be_a_term_and_a_smooth():
    design = learnt("s(`net pay`)", CELLS.rename(columns={"risk": "net pay"}))
    assert design.variables == [{"net pay"}] * 11


def test_groups_and_offsets_raise_no_false_warning():
    cells = pd.merge(CELLS[["age"]], pd.DataFrame({"region": np.arange(1, 21)}), how="cross")
    cells = cells.assign(exposure=100.0, events=(cells.region > 1) * 2, x=0.5, y=cells.age / 9)
    counts = pd.concat([cells.assign(**{"from": "A", "to": to}) for to in "BC"])
    spec = build_spec(GRAPH | {"formula": "s(age) + (age | region) + offset(x) + offset(y)"})
    assert read_dataset(spec, [counts]).summary.warnings == ()


def test_a_word_among_numbered_groups_is_a_group():
    counts = pd.DataFrame({"ward": [*map(str, range(30)), "12a"], "from": "A", "to": "B"})
    spec = build_spec(GRAPH | {"transitions": ["A -> B", "B -> C"], "formula": "(1 | ward)"})
    cells = read_dataset(spec, [counts.assign(events=1, exposure=9.0)]).cells
    assert set(cells["ward"]) == set(counts["ward"])


def of_stays(formula):
    """A predictor, and synthetic histories of 48 people."""
    spec = build_spec(GRAPH | {"formula": formula, "likelihood": "exact"})
    first = CELLS.assign(id=range(48), time=0.0, state="A")
    last = first.assign(time=1.0, age=first["age"] + 1, state=list("ABCA") * 12)
    data = read_dataset(spec, [pd.concat([first, last]).sort_values(["id", "time"])])
    return Predictor.of(spec, data), data


def test_the_stays_columns_count_against_the_limit(monkeypatch):
    predictor, data = of_stays("(1 | region)")
    monkeypatch.setitem(LIMITS, "terms", 2)
    monkeypatch.setitem(LIMITS, "design entries", 100)
    with pytest.raises(InputError, match="4 columns for 48 stays"):
        _ = Parts.of(predictor, data.stays).of_stay


def test_calibration_does_not_rank_an_offset():
    predictor, data = of_stays("female + offset(ward)")
    draws = {"intercept": np.zeros((1, 3, 2)), "effect": np.ones((1, 3, 4))}
    posterior = MultiStatePosterior.of(predictor, draws)
    ranked = MultiStateExperiment(predictor, predictor, data, None).ranked(posterior, 3)
    assert {name.partition("[")[0] for name in ranked} == {"intercept", "female"}


def test_a_book_of_numeric_codes_may_have_a_new_group():
    predictor, _ = of_stays("(1 | ward)")
    draws = {
        "intercept": np.zeros((1, 3, 2)),
        "effect": np.zeros((1, 3, 6)),
        "term_sd": np.ones((1, 3, 2)),
    }
    fit = mlfi.Fit(MultiStatePosterior.of(predictor, draws))
    people = pd.DataFrame({"ward": ["2", "10"] * 10 + ["new"], "age": 99})
    assert len(fit.portfolio(people, mlfi.Annuity(100)).values()) == 21
    years = fit.project(age=99, over=people[["ward"]]).expectancy().sel(quantity="life_expectancy")
    # Two rates of 1, over the one year that is left before age 100.
    assert float(years.mean()) == pytest.approx((1 - np.exp(-2)) / 2, rel=0.01)


def test_sparse_group_columns_give_the_dense_matrixs_products():
    rng = np.random.default_rng(0)
    cells = pd.DataFrame({"ward": rng.integers(7, size=60) * 1.0, "age": rng.uniform(60, 90, 60)})
    columns = learnt("(age | ward) + s(age)", cells).at(cells)
    matrix, weights = columns.dense(), rng.random(60)
    effects = rng.normal(size=(3, matrix.shape[1]))
    assert columns.groups.nnz == 2 * 60
    np.testing.assert_allclose(columns.times(effects), effects @ matrix.T)
    np.testing.assert_allclose(columns.sums(weights), weights @ matrix)
    np.testing.assert_allclose(columns.cross_products(weights), matrix.T * weights @ matrix)


def test_the_totals_of_a_fit_by_stay_keep_their_groups():
    predictor, data = of_stays("(1 | region)")
    cells = StayLikelihood.of(predictor, data.stays, totals=True).parts.at.cells()
    by_region = [one.groupby("region")["exposure"].sum() for one in (cells, data.cells)]
    np.testing.assert_allclose(*by_region)
