import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.data.hrs.reader import read_hrs
from bayes_mlfi.multistate.data.hrs.writer import to_hrs

H, M, D, MD = "000000 0000", "100000 0100", "110000 0000", "111111 0011"


@pytest.mark.parametrize(
    ("answers", "options", "state"),
    [
        (M, {}, "M"),
        (MD, {}, "MD"),
        ("220000 0000", {}, "D"),
        ("11.... 0000", {}, "D"),
        ("00000. 0000", {}, "H"),
        ("10000. 0000", {}, "H|D"),
        ("000000 000.", {}, "H|M"),
        ("...... ...1", {}, "M|MD"),
        ("190000 0000", {}, "H|D"),
        ("190000 0000", {"dont_do": "difficulty"}, "D"),
        ("190000 0000", {"dont_do": "no-difficulty"}, "H"),
        (D, {"adl_threshold": 3}, "H"),
        (D, {"adls": ["dress", "bath", "eat"]}, "H"),
        (M, {"adl_threshold": 1}, "MD"),
        (M, {"illnesses": ["RwDIABE", "stroke"]}, "H"),
        ("111000 1...", {"states": 3}, "D"),
    ],
)
def test_answers_give_the_state_or_the_states_they_leave_open(
    survey, person, answers, options, state
):
    assert read_hrs(survey(person([H, answers])), **options)["state"].tolist() == ["H", state]


def test_illness_never_ends_even_if_it_was_reported_before_the_chosen_waves(survey, person):
    people = survey(person([H, M, H, "110000 ...."]))
    assert read_hrs(people)["state"].tolist() == ["H", "M", "M", "MD"]
    assert read_hrs(people, waves=(6, 7))["state"].tolist() == ["M", "MD"]


def test_never_having_been_ill_answers_for_an_earlier_blank(survey, person):
    assert read_hrs(survey(person(["000000 ....", H])))["state"].tolist() == ["H", "H"]


@pytest.mark.parametrize(
    ("waves", "facts", "time"),
    [
        ([H, 5, 6], {"radyear": 1999, "radmonth": 4}, 1999 + 3.5 / 12),
        ([H, 5, 6], {"radyear": 1998, "radmonth": 7}, 1998.5 + 1 / 24),
        ([H, 5, 6], {"radyear": 1999}, 1999.5),
        ([H, 5, 6], {"radyear": 1998}, 1998.75),
        ([H, 5, 6], {}, 1999.5),
        ([H, 4, 5], {}, 2000.5),
        ([H, 9, 9], {"radyear": 2001, "radmonth": 1}, 2001 + 1 / 24),
    ],
)
def test_a_death_is_put_in_the_middle_of_what_is_known(survey, person, waves, facts, time):
    visits = read_hrs(survey(person(waves, **facts)))
    assert visits["state"].tolist() == ["H", "Dead"]
    np.testing.assert_allclose(visits["time"], [1998.5, time], rtol=1e-12)
    np.testing.assert_allclose(visits["age"], [68.5, time - 1930])


@pytest.mark.parametrize(
    ("waves", "options", "reason"),
    [
        ([H, H, 7, 7], {}, "withdrawn"),
        ([H, H, 4, 5], {"waves": (4, 5)}, "after the last wave"),
        ([H, H, 4, 5], {"ages": (50, 73)}, "past age 73"),
    ],
)
def test_a_death_after_follow_up_ends_is_censoring(survey, person, capsys, waves, options, reason):
    visits = read_hrs(survey(person(waves, radyear=2003, radmonth=2)), **options)
    assert visits["state"].tolist() == ["H", "H"]
    assert reason in capsys.readouterr().err


def test_waves_before_the_fourth_are_left_out_unless_asked_for(survey, person):
    early = {k.replace("r4", "r3"): v for k, v in person([D], r4iwendy=1996).items()}
    people = survey(early | person([H, H]))
    assert read_hrs(people)["time"].tolist() == [1998.5, 2000.5]
    assert read_hrs(people, waves=range(3, 6))["time"].tolist() == [1996.5, 1998.5, 2000.5]


def test_an_interview_without_its_month_is_dated_by_its_day_count(survey, person):
    days = (pd.Timestamp("2000-10-15") - pd.Timestamp("1960-01-01")).days
    people = survey(person([H, H], r5iwendm=None, r5iwend=days))
    assert read_hrs(people)["time"].tolist() == [1998.5, 2000.75]


def test_nonresponse_can_count_as_being_alive(survey, person):
    visits = read_hrs(survey(person([4, M, 4, 4])), nonresponse="alive")
    assert visits["time"].tolist() == [2000.5, 2002.5, 2004.5]
    assert visits["state"].tolist() == ["M", "M|MD", "M|MD"]


def test_every_person_and_interview_is_kept_or_accounted_for(survey, person, tmp_path, capsys):
    people = survey(
        person([H, H, H]),
        person([0, 0, 0]),
        person([H, H, 4], ragender=None),
        person([H, H, 4], rabyear=None),
        person([H, 7, 7]),
        person([H, H, H], r5iwendy=None),
        person([H, H, H], r5iwendy=1998),
    )
    visits = read_hrs(people, account=tmp_path / "account.csv")
    account = pd.read_csv(tmp_path / "account.csv")
    assert account[account["what"] == "person"].set_index("id")["why"].to_dict() == {
        1011: "not interviewed in these waves",
        1012: "no sex",
        1013: "no year of birth",
        1014: "seen once, with no death to follow",
    }
    assert visits["id"].tolist() == [1010] * 3 + [1015] * 2 + [1016] * 2
    assert (account["what"] == "interview").sum() == 14 - 7
    assert "7 people, with 14 interviews" in capsys.readouterr().err


def test_covariates_and_weights_follow_the_waves(survey, person):
    facts = {"raeduc": 3, "r4smoken": 1, "r5smoken": None, "r6smoken": 0}
    weights = {"r4wtcrnh": 1500, "r5wtcrnh": 0, "r6wtcrnh": 900}
    people = survey(person([H, H, H, 5], **facts, **weights))
    visits = read_hrs(people, covariates=["raeduc", "smoken"], weights=True)
    assert visits[["raeduc", "smoken", "weight"]].to_dict("list") == {
        "raeduc": [3, 3, 3, 3],
        "smoken": [1, 1, 0, 0],
        "weight": [1500, 0, 900, 900],
    }


def test_a_sister_survey_needs_only_its_id_and_its_years(survey, person):
    people = survey(person([H, 5], r4iwendy=2011)).rename(
        columns=lambda name: name.replace("r4", "r1").replace("r5", "r2").replace("iwend", "iw")
    )
    people = people.drop(columns="hhidpn").assign(mergeid="AT-000327-01")
    visits = read_hrs(people, id="mergeid", wave_years={1: 2011, 2: 2014})
    assert visits[["id", "time"]].to_numpy().tolist() == [
        ["AT-000327-01", 2011.5],
        ["AT-000327-01", 2013.0],
    ]


@pytest.mark.parametrize(
    "kind", ["dta", "sav", "sas7bdat", "csv", "labelled csv", "zip", "parquet"]
)
def test_every_format_gives_the_same_visits(survey, person, tmp_path, kind):
    people = survey(person([H, "1.0000 0100", MD]), person([D, 5, 6], ragender=1, radyear=1999))
    path = tmp_path / f"survey.{kind.split()[-1]}"
    upper = people.rename(columns=str.upper)
    if kind in ("dta", "zip"):
        lettered = people.astype({"r5dress": object}).fillna({"r5dress": "d"})
        pyreadstat.write_dta(
            lettered,
            tmp_path / "survey.dta",
            missing_user_values={"r5dress": ["d"]},
            variable_value_labels={"ragender": {1: "1.male", 2: "2.female"}},
        )
        with zipfile.ZipFile(tmp_path / "survey.zip", "w") as archive:
            archive.write(tmp_path / "survey.dta", "randhrs1992_2020v2.dta")
            archive.writestr("randhrsimp1992_2020v2.dta", "another file")
    elif kind == "labelled csv":
        labels = {"ragender": ["2.female", "1.male"], "r4walkr": ["0. no", "1. yes"]}
        people.assign(**labels, r5dress=[".d=DK", "."], r5iwstat=["1.resp, alive", 5]).to_csv(path)
    elif kind in ("csv", "parquet"):
        getattr(upper, f"to_{kind}")(path)
    else:
        getattr(pyreadstat, f"write_{kind}")(upper, path)
    assert read_hrs(path)[["id", "time", "state", "female"]].to_dict("list") == {
        "id": [1010, 1010, 1010, 1011, 1011],
        "time": [1998.5, 2000.5, 2002.5, 1998.5, 1999.5],
        "state": ["H", "M|MD", "MD", "D", "Dead"],
        "female": [1, 1, 1, 0, 0],
    }


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t.drop(columns="r5bath"), {}, "lacks the columns R5BATHA"),
        (lambda t: t.drop(columns="r4diabe"), {}, "R4DIABE.*three states"),
        (lambda t: t.drop(columns="hhidpn"), {}, "sister survey"),
        (lambda t: t.assign(r5eat=[0, 7]), {}, "row 1: R5EAT is 7, but should be one of 0, 1, 2"),
        (lambda t: t.assign(hhidpn=5), {}, "rows 0, 1: HHIDPN 5 is repeated"),
        (lambda t: t, {"waves": (4, 12)}, "no wave 12. Choose waves from: 4, 5"),
        (lambda t: t, {"covariates": ["strok"]}, "Did you mean 'stroke'"),
        (lambda t: t, {"adl_threshold": 7}, "more than the 6 activities"),
        (lambda t: t, {"states": 4}, "states is wrong"),
        (lambda t: t, {"ages": (90, 100)}, "No one is left"),
    ],
)
def test_a_survey_that_cannot_be_read_says_why(survey, person, change, options, message):
    with pytest.raises(InputError, match=message):
        read_hrs(change(survey(person([H, H]), person([H, D]))), **options)


SIMULATED = pd.DataFrame(
    [
        (1, 1998.25, 70.0, "H", 1),
        (1, 2000.5, 72.25, "D", 1),
        (1, 2004.0, 75.75, "MD", 1),
        (1, 2004 + 1 / 24, 75.75 + 1 / 24, "Dead", 1),
        (2, 2000.75, 55.5, "M", 0),
        (2, 2002.75, 57.5, "M", 0),
    ],
    columns=["id", "time", "age", "state", "female"],
)


def test_simulated_visits_survive_the_surveys_layout():
    wide = to_hrs(SIMULATED)
    assert wide.filter(like="iwstat").to_numpy().tolist() == [[1, 1, 4, 1, 5], [0, 1, 1, 7, 7]]
    assert wide[["rabyear", "rabmonth"]].to_numpy().tolist() == [[1928, 4], [1945, 4]]
    pd.testing.assert_frame_equal(read_hrs(wide)[SIMULATED.columns], SIMULATED, rtol=1e-10)


def test_the_surveys_layout_refuses_two_interviews_in_a_wave():
    with pytest.raises(InputError, match="too few for person 2"):
        to_hrs(SIMULATED.replace({2002.75: 2001.25}))
