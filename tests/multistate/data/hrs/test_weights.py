import pytest

from bayes_mlfi import InputError, read_hrs

WELL = "000000 0000"
LATER = {"r5wtcrnh": 1200, "r6wtcrnh": 900, "r5wtresp": 1, "r6wtresp": 1}


@pytest.mark.parametrize("first", [{}, {"r4wtcrnh": None}])
def test_a_wave_without_the_combined_weight_takes_the_respondents(survey, person, capsys, first):
    people = survey(person([WELL] * 3, r4wtresp=1500, **LATER, **first))
    assert read_hrs(people, weights=True)["weight"].tolist() == [1500, 1200, 900]
    assert "RwWTRESP is used" in capsys.readouterr().err


def test_a_first_wave_with_no_weight_at_all_is_refused(survey, person):
    with pytest.raises(InputError, match=r"no weights for wave 4 \(R4WTCRNH\)"):
        read_hrs(survey(person([WELL] * 3, **LATER)), weights=True)
