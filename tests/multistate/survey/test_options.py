import pandas as pd
import pytest

import bayes_mlfi as mlfi

LIFE = {"states": ["Alive", "Dead"], "transitions": ["Alive -> Dead"]}
PATIENTS = pd.DataFrame(
    {
        "id": [1, 2, 3],
        "start": 0.0,
        "stop": [1.0, 2.0, 4.0],
        "from": "Alive",
        "to": ["Dead", "Dead", None],
        "weight": [90.0, 90.0, 60.0],
        "wt": [1.0, 1.0, 4.0],
    }
)


def deaths(data=PATIENTS, **keys):
    return mlfi.Model(**LIFE, **keys).check(data).table["events"].item()


def test_a_column_named_weight_is_the_survey_weight_by_default():
    assert deaths() == deaths(survey={"weight": True}) == pytest.approx(2 * 90 / 80)


def test_body_weight_is_no_survey_weight_once_it_is_renamed_or_turned_off():
    assert deaths(formula="kg", columns={"kg": "weight"}) == 2
    assert deaths(survey={"weight": False}) == 2


def test_the_survey_weight_can_be_any_column():
    named = {"survey": {"weight": "wt"}}
    assert deaths(**named) == deaths(**named, formula="kg", columns={"kg": "weight"}) == 1


def test_a_survey_weight_that_the_data_lack_is_refused():
    with pytest.raises(mlfi.InputError, match=r"no column 'wgt'.* 'wt'"):
        deaths(survey={"weight": "wgt"})


def test_a_status_that_names_the_next_state_is_not_also_a_flag():
    assert deaths(PATIENTS.rename(columns={"to": "status"})[:2], columns={"to": "status"}) == 2
