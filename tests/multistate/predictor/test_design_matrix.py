import json

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix

from bayes_mlfi import InputError
from bayes_mlfi.families import build_spec
from bayes_mlfi.multistate.predictor.design_matrix import DesignMatrix

CELLS = pd.DataFrame(
    {
        "age": np.arange(50.0, 98),
        "region": pd.Categorical(list("nsw") * 16),
        "grade": [1.0, 2.0] * 24,
    }
)


def reloaded(formula, **more):
    spec = build_spec(
        {"states": list("ABC"), "transitions": ["A -> B", "A -> C"], "formula": formula} | more
    )
    return DesignMatrix(spec, **json.loads(json.dumps(DesignMatrix.learn(spec, CELLS).to_record())))


@pytest.mark.parametrize(
    "formula",
    [
        "bs(age, df=5) + region",
        "cr(age, df=3, constraints='center')",
        "poly(age, 2) + C(grade)",
        "scale(age) * region",
    ],
)
def test_a_saved_basis_gives_one_row_the_columns_it_had_among_all(formula):
    expected = model_matrix(formula, CELLS).to_numpy()[[7], 1:]
    np.testing.assert_allclose(reloaded(formula).matrix(CELLS.iloc[[7]]), expected, atol=1e-12)


def test_a_b_spline_is_level_beyond_the_data():
    last, beyond = reloaded("bs(age, df=4)").matrix(pd.DataFrame({"age": [97.0, 120.0]}))
    np.testing.assert_allclose(beyond, last)


def test_a_transition_uses_only_its_own_formula():
    design = reloaded("age", formulas={"A -> C": "grade"})
    assert design.labels == ["A -> B: age", "A -> C: grade"]


def test_an_unseen_level_is_refused():
    with pytest.raises(InputError, match="no region of 'e'"):
        reloaded("region").checked({"region": "e"})
    with pytest.raises(InputError, match="level that the data did not have"):
        reloaded("C(grade)").matrix(pd.DataFrame({"grade": [3.0]}))


def test_a_term_without_a_value_says_where():
    with pytest.raises(InputError, match=r"log\(age - 50\) has no finite value at age = 50"):
        reloaded("log(age - 50)").matrix(CELLS)


def test_each_later_band_is_an_effect_on_the_transitions_out_of_its_states():
    design = reloaded(
        "age", transitions=["A -> B", "B -> C"], duration={"states": ["B"], "bands": [0.25, 2]}
    )
    assert design.labels == [
        *("A -> B: age", "B -> C: age"),
        *("B -> C: duration 0.25 to 2", "B -> C: duration over 2"),
    ]
    rows = pd.DataFrame({"age": 70.0, "band": design.spec.duration.band_of([0, 0.25, 5])})
    assert design.matrix(rows).tolist() == [[70, 0, 0], [70, 1, 0], [70, 0, 1]]
    with pytest.raises(InputError, match="unknown duration"):
        design.matrix(rows.assign(band=-1))
