"""The files of policies and of claims as records, each checked, and checked against the other."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, listing
from bayes_mlfi.multistate.data import times
from bayes_mlfi.multistate.data.findings import DUPLICATES, Findings
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.multistate.standard.claims import claim_states, onsets
from bayes_mlfi.spec.calendar import TOLERANCE
from bayes_mlfi.tables.sheet import OLDEST, Sheet

POLICY_YEAR = "policy_year"
_OPEN = ("open", "in force", "inforce", "in-force")
UNSEEN = -1  # in place of a state: the record stops here
_SURELY = 20  # so many dates, and none, are not chance


@dataclass(frozen=True)
class Records:
    """A file's policies or claims. An open one has NaN for its `end`."""

    sheet: Sheet
    policy: np.ndarray  # its row among the policies
    start: np.ndarray
    state: np.ndarray  # the one that it starts in
    end: np.ndarray
    reason: np.ndarray  # the state that was entered at its end, or `UNSEEN`


def read_records(
    sheets: Sequence[Sheet], spec: Spec, findings: Findings
) -> tuple[Records, Records]:
    """The policies and the claims, each checked, and checked against the other."""
    of_claims = [sheet for sheet in sheets if "incurred_date" in sheet]
    of_policies = [sheet for sheet in sheets if "incurred_date" not in sheet]
    if not of_policies:
        raise InputError(
            f"{sheets[0].source} holds claims, which need the file of their policies too: id, "
            "birth_date, issue_date, end_date, end_reason."
        )
    if not of_claims and claim_states(spec).any():
        raise InputError(
            f"{sheets[0].source} holds policies, and the model has states of claim. Give the file of "
            "claims too: id, incurred_date, end_date, end_reason."
        )
    if len(of_policies) > 1 or len(of_claims) > 1:
        sources = listing(sheet.source for sheet in max(of_policies, of_claims, key=len))
        raise InputError(f"{sources} hold the same kind of record. Give them the same columns.")
    if POLICY_YEAR in spec.covariates:
        raise InputError(
            "A policy's year advances with time. Say so under the model's [clocks], as policy_year "
            '= "anniversaries".'
        )
    policies = _policies(of_policies[0], spec, findings)
    if of_claims:
        return policies, _claims(of_claims[0], policies, spec, findings)
    none, no_times = np.zeros(0, dtype=int), np.zeros(0)
    empty = policies.sheet.take(np.zeros(len(policies.sheet), dtype=bool))
    return policies, Records(empty, none, no_times, none, no_times, none)


def _policies(sheet: Sheet, spec: Spec, findings: Findings) -> Records:
    sheet.require(["id", "issue_date", "end_date", "end_reason"], "policies need")
    sheet = _without_copies(sheet, findings)
    person, ids = sheet.people()
    if len(ids) < len(sheet):
        sheet.refuse(np.bincount(person)[person] > 1, "the policies have the same id. Keep one.")
    active = np.full(len(sheet), spec.index(spec.living[0]))
    return _records(sheet, "issue_date", np.arange(len(sheet)), active, spec, findings)


def _claims(sheet: Sheet, policies: Records, spec: Spec, findings: Findings) -> Records:
    sheet.require(["id", "incurred_date", "end_date", "end_reason"], "claims need")
    sheet = _without_copies(sheet, findings)
    theirs, ours = sheet.present("id"), policies.sheet.frame["id"]
    if theirs.dtype.kind not in "iuf" or ours.dtype.kind not in "iuf":
        theirs, ours = (ids.convert_dtypes().astype("str") for ids in (theirs, ours))
    policy = pd.Index(ours).get_indexer(theirs)
    sheet.refuse(
        policy < 0,
        f"the claim has no policy in {policies.sheet.source}. Add the policy, or correct the id.",
    )
    claims = _records(sheet, "incurred_date", policy, _states_claimed(sheet, spec), spec, findings)
    findings.doubt(
        "Claims with an end date and no reason, which were taken as last seen then: {}. Give the "
        "state that each entered, or its end is not counted.",
        sheet,
        np.flatnonzero(~np.isnan(claims.end) & sheet.frame["end_reason"].isna().to_numpy()),
    )
    sheet.refuse(
        claims.start < policies.start[policy] - TOLERANCE,
        "the claim was incurred before its policy was issued. Correct the dates.",
    )
    is_open, ended = np.isnan(claims.end), policies.end[policy]
    sheet.refuse(
        (np.fmax(claims.start, claims.end) > ended + TOLERANCE)
        | (is_open & (policies.reason[policy] != UNSEEN)),
        f"the claim outlasts its policy in {policies.sheet.source}. End it no later than the policy.",
    )
    order = np.lexsort((claims.end, claims.start, policy))
    earlier, later = (rows[np.diff(policy[order]) == 0] for rows in (order[:-1], order[1:]))
    overlap = ~(claims.end[earlier] <= claims.start[later] + TOLERANCE)
    sheet.refuse(
        sheet.flags(np.r_[earlier[overlap], later[overlap]]),
        "the claims overlap, and a policy is on one at a time. End each no later than the next starts.",
    )
    is_last = np.r_[spec.members(spec.absorbing), False][claims.reason]
    sheet.refuse(
        sheet.flags(later[is_last[earlier]]),
        "the claim comes after one that ended the policy. Correct that one's 'end_reason'.",
    )
    agrees = (np.abs(claims.end - ended) <= TOLERANCE) & (claims.reason == policies.reason[policy])
    findings.note(
        "Policies that end with a claim's end, though their own record differs: {}.",
        (is_last & ~agrees).sum(),
    )
    return claims


def _without_copies(sheet: Sheet, findings: Findings) -> Sheet:
    if sheet.present("id").is_unique:
        return sheet
    copies = sheet.frame.duplicated().to_numpy()
    findings.doubt(DUPLICATES, sheet, np.flatnonzero(copies))
    return sheet.take(~copies)


def _states_claimed(sheet: Sheet, spec: Spec) -> np.ndarray:
    """The state that each claim starts in."""
    first = np.unique(spec.ends[1][onsets(spec)])
    if not len(first):
        raise InputError(
            f"{sheet.source} holds claims, and no transition of the model starts one. Name their "
            'states under [groups], as in disabled = ["Claim"].'
        )
    if "state" not in sheet:
        if len(first) > 1:
            sheet.require(["state"], f"tells {listing(np.array(spec.states)[first])} apart")
        return np.full(len(sheet), first[0])
    states = sheet.states("state", spec, needed=len(first) > 1)
    states = np.where(states < 0, first[0], states)
    sheet.refuse(
        ~claim_states(spec)[states],
        "'state' is not one of claim. Correct it, or add it to the model's group `disabled`.",
    )
    return states


def _records(
    sheet: Sheet, first: str, policy: np.ndarray, state: np.ndarray, spec: Spec, findings: Findings
) -> Records:
    """The records that start at the date in the column `first`."""
    sheet.present(first)
    start, end = (dates_in(sheet, name, spec, findings) for name in (first, "end_date"))
    try:
        reason = sheet.states("end_reason", spec, needed=False, blanks=_OPEN)
    except InputError as error:
        raise InputError(
            f"{error} A reason that is no event, such as benefits used up, stands for the state that "
            f'the record is in: "{spec.states[state[0]]}".'
        ) from None
    reason = np.where(reason == state, UNSEEN, reason)
    if first == "issue_date":  # a column of statuses says which of the open policies are on claim
        reason = np.where(np.isnan(end) & claim_states(spec)[reason], UNSEEN, reason)
    sheet.refuse(
        np.isnan(end) & (reason != UNSEEN),
        "there is an 'end_reason' and no 'end_date'. Fill it in, if only roughly.",
    )
    sheet.refuse(end < start - TOLERANCE, f"'end_date' is before {first!r}. Correct the dates.")
    return Records(sheet, policy, start, state, end, reason)


def dates_in(sheet: Sheet, name: str, spec: Spec, findings: Findings) -> np.ndarray:
    """A column of dates in calendar years, with NaN where it is blank, open or absent."""
    if name not in sheet:
        return np.full(len(sheet), np.nan)
    first = "incurred_date" if "incurred_date" in sheet else "issue_date"
    sheet = times.with_open_ends_blank(sheet, name, first)
    years = times.origins_of(sheet, name, spec, findings)
    sheet.refuse(
        (years < times.EARLIEST_YEAR) | (years > times.LATEST_YEAR),
        f"{name!r} is neither a date nor a calendar year. Correct it, or if it counts days from a "
        'date, give that in the model\'s [data] table, as in epoch = "1960-01-01".',
    )
    return years


def births_of(policies: Records, spec: Spec, findings: Findings) -> np.ndarray | None:
    """Each policyholder's date of birth, if the model needs it or the file has every one."""
    sheet, needed = policies.sheet, "age" in spec.variables
    if "birth_date" in sheet or "issue_age" not in sheet:
        if needed:
            sheet.require(["birth_date"], "gives the age")
            sheet.present("birth_date")
        birth = dates_in(sheet, "birth_date", spec, findings)
    else:
        age = sheet.amounts("issue_age", needed)
        if not (age % 1 > 0).any() and spec.data.whole_ages in (None, "last-birthday"):
            findings.note(
                "Policies whose 'issue_age' is taken at the middle of that year: {}.", len(age)
            )
            age = age + 0.5
        birth = policies.start - age
    if np.isnan(birth).any():
        return None
    sheet.refuse(
        (birth > policies.start) | (policies.start - birth > OLDEST),
        f"at issue the person is not yet born, or is over {OLDEST}. Correct the date of birth, and "
        "give its year in four digits.",
    )
    return birth


def extract_date(
    policies: Records, claims: Records, reported: np.ndarray, spec: Spec, findings: Findings
) -> float:
    """The date up to which the files are complete: `until`, or any later one on which something happened."""
    ends = (one.end[one.reason != UNSEEN] for one in (policies, claims))
    dates, until = np.concatenate([claims.start, reported, *ends]), spec.data.until
    dates = dates[~np.isnan(dates)]
    latest = float(dates.max() if len(dates) else policies.start.max())
    n_open, usual = int(np.isnan(policies.end).sum()), min(_last_but_strays(dates), latest)
    if until is None:
        findings.note(
            f"Open policies, which are followed to {latest:.2f}, the last date in the files: {{}}. If "
            "the extract has another date, give it as `until`.",
            n_open,
        )
        if usual < latest:
            findings.alarm(
                f"Open policies, followed to {latest:.2f} though hardly a date is past {usual:.2f}: "
                "{}. Time with no claims on file lowers every rate. Give the extract's date as "
                "`until`, and correct any later ones.",
                n_open,
            )
        return latest
    if (until - latest) * (dates > latest - 1).sum() > _SURELY and until - latest > 0.1:
        findings.alarm(
            f"Open policies, followed to {until:g} though the files have no date past {latest:.2f}: "
            "{}. Time with no claims on file lowers every rate. Give the extract's date as `until`.",
            n_open,
        )
    of_claims = reported[reported <= usual]  # or one slip would make every claim seem to be on file
    extract = max(until, float(of_claims.max()) if len(of_claims) else usual)
    findings.doubt(
        "Claims reported long after the files' other dates: {}. The extract's date is taken to be "
        f"{extract:.2f}. Correct their 'reported_date'.",
        claims.sheet,
        np.flatnonzero(reported > extract),
    )
    return extract


def _last_but_strays(dates: np.ndarray) -> float:
    """The last date, but for any that lie far beyond all the others, as a slip or a planned end does."""
    if len(dates) <= 5 * _SURELY:
        return np.inf
    late = np.sort(dates)[-_SURELY]
    a_year = (dates > late - 1).sum() - _SURELY
    return float(dates[(dates - late) * a_year <= 10 * _SURELY].max())
