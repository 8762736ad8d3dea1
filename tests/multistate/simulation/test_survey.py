import numpy as np
import pytest

import bayes_mlfi as mlfi

SOURCE = mlfi.published("sherris-wei-5", variant="trend")


@pytest.fixture(scope="module")
def survey():
    return SOURCE.simulate(4000, seed=3)


def test_a_survey_has_two_yearly_interviews_late_entry_and_dated_deaths(survey):
    alive = survey[survey["state"] != "Dead"]
    gaps = alive.groupby("id")["time"].diff().dropna()
    inner = alive["time"].between(2001, 2013)  # the first and last waves are cut off at their dates
    assert gaps[inner].mean() == pytest.approx(2, abs=0.02)
    assert gaps.between(1, 3).all()
    assert 0.25 < (alive.groupby("id")["time"].min() > 1999).mean() < 0.45
    np.testing.assert_allclose(survey["time"][survey["state"] == "Dead"] * 12 % 1, 0.5)
    assert not survey.groupby("id")["state"].shift().eq("Dead").any()
    assert (survey["synthetic"] == 1).all()


def test_people_drop_out_at_the_stated_rate():
    survey = SOURCE.simulate(5000, seed=3, waves=2, dropout=0.3)
    assert (survey.groupby("id").size() == 1).mean() == pytest.approx(0.3, abs=0.02)


def test_the_seed_fixes_the_survey_and_its_exact_histories_contain_it(survey):
    assert survey.equals(SOURCE.simulate(4000, seed=3))
    exact = SOURCE.simulate(4000, seed=3, exact=True)
    alive = survey[survey["state"] != "Dead"]
    assert len(alive.merge(exact, on=["id", "time", "state"])) == len(alive)
    assert len(exact) > len(survey)
