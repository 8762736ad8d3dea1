"""Bad model keys for time in a state, wrong answers and the person effect."""

import pytest

import bayes_mlfi as mlfi

PHASES = {"states": ["D"], "phases": 2}


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"duration": PHASES | {"states": ["Care"]}}, r"Care.*\[duration\]"),
        ({"duration": PHASES | {"states": ["Dead"]}}, "Dead, which is absorbing"),
        ({"duration": PHASES | {"bands": [1]}}, "either bands"),
        ({"duration": PHASES, "likelihood": "exact"}, "needs the panel likelihood"),
        ({"duration": {"states": ["D"], "bands": [2, 1]}, "likelihood": "exact"}, "must rise"),
        ({"duration": {"states": ["D"], "bands": [1]}}, "needs exact times or counts"),
        ({"misclassified": ["H as Care"]}, "Care.*misclassified"),
        ({"misclassified": ["H -> D"]}, "should read like 'H as D'"),
        ({"misclassified": ["H as Dead"]}, "two different living states"),
        ({"misclassified": ["H as D", "H as D"]}, "twice"),
        (
            {"priors": {"misclassification": {"H as D": {"wrong": 1, "of": 9}}}},
            "which misclassified does not list",
        ),
        ({"person_effect": True, "likelihood": "midpoint"}, "exact histories or a panel"),
    ],
)
def test_a_bad_key_is_named(keys, said):
    with pytest.raises(mlfi.InputError, match=said):
        mlfi.model("sherris-wei-3", **{"likelihood": "panel"} | keys)
