"""Policies and claims as an insurer keeps them. All are synthetic, and the totals are worked by hand."""

import numpy as np
import pandas as pd
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi.multistate.data.late_reports import Reports

MOVES = [
    "Active -> Claim",
    "Active -> Dead",
    "Active -> Lapsed",
    "Claim -> Active",
    "Claim -> Dead",
]
MODEL = mlfi.Model(
    states=["Active", "Claim", "Dead", "Lapsed"],
    transitions=MOVES,
    exits=["Lapsed"],
    groups={"disabled": ["Claim"]},
    data={"since": 2012, "until": 2020},
)
ONES_BY_AGE = pd.DataFrame({"age": range(110), "rate": 1.0})
ONES = MODEL.replace(standard=dict.fromkeys(MOVES, ONES_BY_AGE))
POLICIES = pd.DataFrame(
    [
        ("A1", 1940.25, 2010.0, None, None),
        ("A2", 1945.25, 2013.5, 2018.0, "Dead"),
        ("A3", 1950.25, 2015.0, 2016.5, "Lapsed"),
        ("A4", 1935.25, 2005.0, 2021.0, "Dead"),
    ],
    columns=["id", "birth_date", "issue_date", "end_date", "end_reason"],
)
CLAIMS = pd.DataFrame(
    [
        ("A1", 2019.0, None, None),
        ("A1", 2011.0, 2013.0, "Active"),
        ("A2", 2017.0, 2018.0, "Dead"),
        ("A4", 2018.5, 2021.0, "Dead"),
    ],
    columns=["id", "incurred_date", "end_date", "end_reason"],
)
EVENTS, ACTIVE, ON_CLAIM = [3, 0, 1, 1, 1], 6 + 3.5 + 1.5 + 6.5, 2 + 1 + 1.5


def changed(table, row, **values):
    table = table.copy()
    table.loc[row, list(values)] = list(values.values())
    return table


def totals(model=MODEL, policies=POLICIES, claims=CLAIMS):
    table = model.check(claims, policies).table
    return table["events"].tolist(), table["exposure"].round(2).tolist()


def test_the_two_files_give_each_state_its_time_within_the_window():
    assert totals() == (EVENTS, [ACTIVE] * 3 + [ON_CLAIM] * 2)


def test_the_files_are_read_under_their_own_headers_codes_and_dates(tmp_path):
    def dated(years):
        days = pd.to_timedelta((years % 1 * 365).round(), "D")
        return (
            pd.to_datetime({"year": years // 1, "month": 1, "day": 1}, errors="coerce") + days
        ).dt.strftime("%d %b %Y")

    words = {"Active": "Recovered", "Dead": "D"}
    for name, table in (("p", POLICIES), ("c", CLAIMS)):
        table = table.assign(**{one: dated(table[one]) for one in table if one.endswith("date")})
        table = table.replace(words).fillna({"end_date": "31 Dec 9999", "end_reason": "Open"})
        headers = {
            "id": "Policy",
            "issue_date": "Issued",
            "end_date": {"p": "Term", "c": "Closed"}[name],
        }
        table.rename(columns=headers).assign(status="x").to_csv(
            tmp_path / f"{name}.csv", index=False
        )
    model = MODEL.replace(
        formula="age",
        columns={
            "id": "Policy",
            "issue_date": "Issued",
            "end_date": "Term",
            "claim_end_date": "Closed",
        },
        data={"codes": {"Recovered": "Active", "D": "Dead"}},
    )
    events, exposure = totals(model, tmp_path / "p.csv", tmp_path / "c.csv")
    assert (events, exposure) == (EVENTS, pytest.approx([ACTIVE] * 3 + [ON_CLAIM] * 2, abs=0.011))


def test_the_files_give_the_age_and_the_policy_year():
    table = mlfi.experience(ONES, POLICIES[1:2], CLAIMS[2:3], by=["policy_year", "age"])
    table = table.query("to == 'Claim'")[["policy_year", "age", "actual", "expected"]]
    # It was issued at 68.25, and claimed three and a half years later.
    by_hand = [[1, 68, 0, 0.75], [1, 69, 0, 0.25], [2, 69, 0, 0.75], [2, 70, 0, 0.25]]
    np.testing.assert_allclose(
        table, [*by_hand, [3, 70, 0, 0.75], [3, 71, 0, 0.25], [4, 71, 1, 0.5]]
    )


def test_exposure_is_that_of_actxps_on_its_toy_census():
    """The census and the figures are from Matt Heaphy's actxps 1.1.0, which counts each last day."""
    census = pd.DataFrame(
        {
            "id": [1, 2, 3],
            "end_reason": ["Active", "Death", "Surrender"],
            "issue_date": pd.to_datetime(["2010-01-01", "2011-05-27", "2009-11-10"]),
            "end_date": pd.to_datetime([None, "2020-09-14", "2022-02-25"]) + pd.Timedelta(days=1),
        }
    )
    model = mlfi.Model(
        states=["Active", "Death", "Surrender"],
        transitions=["Active -> Death", "Active -> Surrender"],
        standard={"Active -> Death": pd.DataFrame({"policy_year": [1], "rate": 1})},
        data={"until": 2023},
    )
    table = mlfi.experience(model, census.assign(number=[1, 2, 3]), by="number")
    np.testing.assert_allclose(table["expected"], [13.0, 9.304110, 12.295890], atol=1 / 365)


def test_a_move_between_states_of_claim_needs_no_second_row():
    moves = ["Active -> Home", "Active -> Facility", "Home -> Facility", "Facility -> Dead"]
    model = mlfi.Model(states=["Active", "Home", "Facility", "Dead"], transitions=moves)
    claims = CLAIMS[2:3].assign(
        incurred_date=2015, end_date=2016, end_reason="Facility", state="Home"
    )
    second = CLAIMS[2:3].assign(incurred_date=2016, state="Facility")
    for given in (claims, pd.concat([second, claims])):
        assert totals(model, POLICIES[1:2], given) == ([1, 0, 1, 1], [1.5, 1.5, 1, 2])


def test_a_reason_that_keeps_the_state_ends_the_record_with_no_event():
    model = MODEL.replace(data={"codes": {"Exhausted": "Claim", "Lapsed": "Active"}})
    claims = changed(CLAIMS, 2, end_date=2017.5, end_reason="Exhausted")
    assert totals(model, claims=claims) == ([3, 0, 0, 1, 0], [ACTIVE] * 3 + [ON_CLAIM - 0.5] * 2)


@pytest.mark.parametrize(
    ("policies", "claims", "cause"),
    [
        (POLICIES[1:], CLAIMS, r"rows 0, 1 \(person A1\): the claim has no policy"),
        (POLICIES, changed(CLAIMS, 1, end_date=2019.5), r"\(person A1\): the claims overlap"),
        (POLICIES, changed(CLAIMS, 1, end_date=None, end_reason=None), "A1.*overlap"),
        (POLICIES, changed(CLAIMS, 2, end_date=2018.5), r"\(person A2\): the claim outlasts"),
        (POLICIES, changed(CLAIMS, 2, end_date=None, end_reason=None), "A2.*outlasts"),
        (POLICIES, changed(CLAIMS, 2, incurred_date=2013), "A2.*before its policy was issued"),
        (POLICIES, changed(CLAIMS, 1, end_reason="Dead"), "A1.*after one that ended the policy"),
        (POLICIES, changed(CLAIMS, 1, end_reason="Lapsed")[1:], "A1.*forbids Claim -> Lapsed"),
        (POLICIES, changed(CLAIMS, 0, end_reason="Dead"), "A1.*no 'end_date'"),
        (POLICIES, CLAIMS.assign(reported_date=2018), "A1, A4.*reported before"),
        (changed(POLICIES, 2, id="A1"), CLAIMS, "rows 0, 2.*the same id"),
        (changed(POLICIES, 2, end_date=2014), CLAIMS, "A3.*before 'issue_date'"),
        (changed(POLICIES, 2, birth_date=2050), CLAIMS, "A3.*not yet born"),
        (POLICIES, [], "Give the file of claims too"),
        ([], CLAIMS, "need the file of their policies"),
    ],
)
def test_records_that_contradict_each_other_are_refused_with_their_ids(policies, claims, cause):
    with pytest.raises(mlfi.InputError, match=cause):
        MODEL.check(policies, claims)


def test_claims_with_no_date_of_report_get_a_warning_unless_the_study_ends_early():
    def warned(until):
        found = MODEL.replace(data={"until": until}).check(POLICIES, CLAIMS).warnings
        return any("not yet reported" in one for one in found)

    assert (warned(2021), warned(2019.5)) == (True, False)


def test_a_study_that_runs_on_past_its_files_gets_a_warning():
    ends = np.linspace(2015, 2018, 300)
    policies = pd.DataFrame(
        {"id": np.arange(300), "issue_date": 2012, "end_date": ends, "end_reason": "Dead"}
    )
    policies.loc[0, ["end_date", "end_reason"]] = None
    model = mlfi.Model(states=["Active", "Dead"], transitions=["Active -> Dead"])
    for until, count in ((2018.01, 0), (2019, 1)):
        found = model.replace(data={"until": until}).check(policies).warnings
        assert sum("no date past 2018.00" in one for one in found) == count


def test_the_delays_are_recovered_from_those_that_have_ended():
    rng = np.random.default_rng(0)
    incurred, delays = rng.uniform(2017, 2020, 40_000), rng.uniform(0, 2, 40_000)
    seen = incurred + delays < 2020
    reports = Reports.of(incurred[seen], delays[seen], 2020.0, np.ones(1, dtype=bool))
    # Among the claims on file, 62.5% were reported within a year.
    seen_years = reports.seen(np.array([2020.0, 2019, 2015]), np.array([1.0, 2, 1]))
    np.testing.assert_allclose(seen_years, [0.25, 1.75, 1], atol=0.015)


@pytest.mark.parametrize(("name", "slip"), [("reported_date", 2091), ("incurred_date", 2001)])
def test_a_slip_in_one_date_leaves_the_allowance_for_late_reports_as_it_was(name, slip):
    ids, incurred = np.arange(400), np.linspace(2016, 2019.5, 400)
    ends = {"id": ids, "end_date": np.nan, "end_reason": None}
    policies = pd.DataFrame(ends).assign(issue_date=2000)
    claims = pd.DataFrame(ends).assign(incurred_date=incurred, reported_date=incurred + 0.5)
    waiting = pd.DataFrame({"id": [400], "issue_date": 2019})  # the only one at risk at the end
    found = MODEL.check(pd.concat([policies, waiting]), changed(claims, 0, **{name: slip}))
    exposure = found.table["exposure"]
    assert exposure[1] - exposure[0] == pytest.approx(0.5, abs=0.01)
    assert any("reported long after" in one for one in found.warnings) == (slip > 2020)


def test_late_reports_cut_the_exposure_to_a_claim_and_to_nothing_else():
    policies = changed(POLICIES, 3, end_date=None, end_reason=None)
    claims = CLAIMS[:3].assign(reported_date=CLAIMS["incurred_date"] + 0.5)
    _, exposure = totals(policies=policies, claims=claims)
    assert exposure[:3] == [ACTIVE + 1.5 - 0.5, ACTIVE + 1.5, ACTIVE + 1.5]


WAIT = 73 / 366
HIDDEN = ONES.replace(data={"elimination_days": 73, "until": 2021})


def test_claims_within_the_elimination_period_are_time_spent_active():
    policies = changed(POLICIES, 3, end_date=None, end_reason=None)
    claims = changed(CLAIMS, 3, incurred_date=2020.9, end_date=None, end_reason=None)
    claims = changed(claims, 2, incurred_date=2017.9)
    table = mlfi.experience(HIDDEN, policies, claims)
    assert table["actual"].tolist() == [1, 1, 1, 1, 0]
    active = 6 + 4.5 + 1.5 + 9
    np.testing.assert_allclose(
        table["expected"], [active - WAIT, active, active, 3 - WAIT, 3 - WAIT], atol=1e-4
    )
    found = HIDDEN.check(policies, claims)
    np.testing.assert_allclose(found.table["exposure"], table["expected"])  # at rates of 1
    assert any("ended within the elimination" in one for one in found.warnings)


def test_no_projected_claim_ends_within_the_elimination_period():
    basis = ONES.replace(
        data={"elimination_days": 91.5}, standard={"Active -> Claim": ONES_BY_AGE.assign(rate=0)}
    )
    life = basis.from_standard().project(70, state="Claim")
    staying = life.occupancy().sel(state="Claim", month=[3, 6]).mean()
    np.testing.assert_allclose(staying, [1, np.exp(-2 * 0.25)], rtol=1e-6)


class OnClaim(mlfi.Benefit):
    def pays(self, memory, state):
        return state == "Claim"


def test_a_benefit_that_pays_within_the_elimination_period_is_refused():
    life = HIDDEN.from_standard().project(95)
    for product in (mlfi.LongTermCare(1, waiting=2), mlfi.LumpSum(1, on="Claim"), OnClaim(1)):
        with pytest.raises(mlfi.InputError, match="within 73 days"):
            life.price(product)
    with pytest.raises(mlfi.InputError, match="73 looks like days"):
        life.price(mlfi.LongTermCare(1, waiting=73))
    assert (
        life.price(mlfi.LongTermCare(1, waiting=3) + mlfi.LumpSum(1) + mlfi.Annuity(1)).mean().min()
        > 0
    )


def test_exported_rates_keep_their_elimination_period():
    rates = HIDDEN.from_standard().rate_table(ages=range(95, 101))
    assert "elimination_days = 73" in rates.attrs["notes"][-1]
    life = MODEL.replace(standard=dict.fromkeys(MOVES, rates)).from_standard().project(95)
    with pytest.raises(mlfi.InputError, match="within 73 days"):
        life.price(mlfi.LongTermCare(1))


def test_a_flag_that_holds_words_says_which_way_its_effect_reads():
    found = MODEL.replace(formula="female").check(POLICIES.assign(female=list("FMFM")), CLAIMS)
    assert any("that of M against F" in one for one in found.notes)


def test_bands_must_end_with_the_elimination_period():
    HIDDEN.replace(duration={"states": ["Claim"], "bands": [0.2, 1]})
    with pytest.raises(mlfi.InputError, match=r"Add 0\.200 to duration\.bands"):
        HIDDEN.replace(duration={"states": ["Claim"], "bands": [1]})


def test_monitoring_follows_the_data_past_the_fits_end():
    basis = ONES.replace(data={"until": 2018}).from_standard()
    for window, claims in (({}, 3), ({"since": 2018}, 2), ({"until": 2018}, 1)):
        assert mlfi.experience(basis, POLICIES, CLAIMS, **window)["actual"][0] == claims


def test_a_policy_that_ends_early_with_no_reason_is_named():
    for end, count in ((2016.5, 1), (2020, 0)):
        found = MODEL.check(changed(POLICIES, 2, end_date=end, end_reason=None), CLAIMS).warnings
        assert sum("no reason" in one and "A3" in one for one in found) == count
