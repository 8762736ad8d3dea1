"""An insurer's two extracts: a row for each policy, and a row for each claim.

Both are turned into one list of the states that each policy entered, and so into spells.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_mlfi.multistate.data import times
from bayes_mlfi.multistate.data.findings import Findings
from bayes_mlfi.multistate.data.late_reports import Reports
from bayes_mlfi.multistate.data.layouts.layout import Found, Layout, header_among
from bayes_mlfi.multistate.data.layouts.policy_records import (
    POLICY_YEAR,
    UNSEEN,
    Records,
    births_of,
    dates_in,
    extract_date,
    read_records,
)
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.multistate.standard.claims import claim_states, elimination_years, onsets
from bayes_mlfi.spec.calendar import TOLERANCE
from bayes_mlfi.tables.sheet import Sheet

# The columns that [columns] can rename. A claim's own end has a second name, in case the files differ.
NAMES = (
    *("birth_date", "issue_date", "issue_age", "end_date", "end_reason"),
    *("incurred_date", "reported_date", "claim_end_date", "claim_end_reason"),
)
_DAY = 1 / 366
_MATURE = 1.0  # years, after which nearly every claim has been reported


@dataclass(frozen=True)
class _Entries:
    """The states that the policies entered, in order of policy and time."""

    policy: np.ndarray
    time: np.ndarray
    state: np.ndarray
    claim: np.ndarray  # the row of the claim that begins here, or -1


def find(headers: Sequence[str], spec: Spec) -> Found | None:
    """The columns of a file of claims, or of policies."""

    def header(*names: str) -> str | None:
        return header_among(headers, [*(spec.columns.get(name, name) for name in names), *names])

    unread: Found = dict.fromkeys((*NAMES, "state", "birth", "age", POLICY_YEAR))
    if header("incurred_date"):
        unread |= dict.fromkeys(_carried(spec)[1:])
        found = {name: header(name) for name in ("incurred_date", "reported_date", "state")}
        found |= {name: header(f"claim_{name}", name) for name in ("end_date", "end_reason")}
        return unread | found
    if header("issue_date"):
        births = ("birth_date", "date_of_birth", "dob")
        return (
            unread | {name: header(name) for name in NAMES[1:5]} | {"birth_date": header(*births)}
        )
    return None


def _carried(spec: Spec) -> list[str]:
    """The columns of a policy that each of its spells has too."""
    return ["id", "weight", "synthetic", *spec.survey.columns, *spec.covariates, *spec.clocks]


def to_spells(sheets: Sequence[Sheet], spec: Spec, findings: Findings) -> Sheet:
    """Spells from each policy's issue to its end, or to the extract's date if it is open."""
    policies, claims = read_records(sheets, spec, findings)
    reported = dates_in(claims.sheet, "reported_date", spec, findings)
    extract = extract_date(policies, claims, reported, spec, findings)
    undecided = policies.sheet.frame["end_reason"].isna().to_numpy()
    findings.doubt(
        "Policies with an early end date and no reason, which were taken as last seen then: {}. Give "
        "the state that each entered, or its death or lapse is not counted.",
        policies.sheet,
        np.flatnonzero(undecided & (policies.end < (spec.data.until or extract) - 2 * _DAY)),
    )
    entries = _without_short_claims(
        _entries(policies, claims, extract), claims, extract, spec, findings
    )
    findings.reports = _reports(entries, claims, reported, extract, spec, findings)

    source, target = entries.state[:-1], entries.state[1:]
    moved = (target != UNSEEN) & (target != source)
    lives = np.r_[spec.members(spec.living), False][source] & (np.diff(entries.policy) == 0)
    is_first = np.r_[True, np.diff(entries.policy[:-1]) != 0]
    rows = np.flatnonzero(lives & (moved | is_first | (np.diff(entries.time) > 0)))
    policy, start, is_first = entries.policy[rows], entries.time[rows], is_first[rows]
    sheet = policies.sheet
    own = [name for name in sheet.frame if name in _carried(spec)]
    spells = replace(sheet, frame=sheet.frame[own].take(policy), codes={}, whole=None)
    for name in spec.clocks:  # the policy's file has each one's reading at issue
        if name in spells or name == POLICY_YEAR:
            at_issue = spells.numbers(name) if name in spells else 1.0
            spells = spells.assign(**{name: np.where(is_first, at_issue, np.nan)})
    if (birth := births_of(policies, spec, findings)) is not None:
        spells = spells.assign(age=start - birth[policy])
        if "issue_age" in spec.covariates and "issue_age" not in spells:
            spells = spells.assign(issue_age=np.floor(policies.start - birth + _DAY / 2)[policy])
    if len(claims.sheet):
        spells = replace(
            spells, facts={"Claims": f"{len(claims.sheet):,} in {claims.sheet.source}"}
        )
    states = pd.Index(spec.states)
    return spells.assign(
        start=times.in_unit(start, spec),
        stop=times.in_unit(entries.time[rows + 1], spec),
        **{"from": pd.Categorical.from_codes(source[rows], states)},
        to=pd.Categorical.from_codes(np.where(moved, target, -1)[rows], states),
    )


LAYOUT = Layout("policies and claims", find, to_spells, has_several_tables=True)


def _entries(policies: Records, claims: Records, extract: float) -> _Entries:
    """Each policy's issue, the start and any end of each of its claims, and then its own end."""
    order = np.lexsort((claims.end, claims.start, claims.policy))
    rank, closed = np.argsort(order), ~np.isnan(claims.end)
    latest = np.maximum(policies.start, extract)
    np.maximum.at(latest, claims.policy, np.fmax(claims.start, claims.end))
    count, rows = len(policies.start), np.arange(len(claims.start))
    parts = [
        (policies.policy, np.full(count, -1), policies.start, policies.state, np.full(count, -1)),
        (claims.policy, 2 * rank, claims.start, claims.state, rows),
        tuple(
            one[closed]
            for one in (claims.policy, 2 * rank + 1, claims.end, claims.reason, 0 * rows - 1)
        ),
        (
            policies.policy,
            np.full(count, 2 * len(rows)),
            np.where(np.isnan(policies.end), latest, policies.end),
            policies.reason,
            np.full(count, -1),
        ),
    ]
    policy, step, time, state, claim = map(np.concatenate, zip(*parts, strict=True))
    order = np.lexsort((step, policy))
    return _Entries(policy[order], time[order], state[order], claim[order])


def _claims_among(entries: _Entries, spec: Spec) -> tuple[np.ndarray, np.ndarray]:
    """The entries at which each claim starts and ends. A move between its states does neither."""
    on_claim = np.r_[claim_states(spec), False][entries.state]
    on_claim[np.r_[np.diff(entries.policy) != 0, True]] = False
    changes = np.flatnonzero(np.diff(on_claim)) + 1
    return changes[::2], changes[1::2]


def _without_short_claims(
    entries: _Entries, claims: Records, extract: float, spec: Spec, findings: Findings
) -> _Entries:
    """The entries, with any claim that has not outlasted the elimination period as time spent active."""
    first, last = _claims_among(entries, spec)
    short = np.minimum(entries.time[last], extract) - entries.time[first] < elimination_years(spec)
    if not spec.data.elimination_days or not short.any():
        return entries
    ended = (entries.state[last] != UNSEEN) & (entries.time[last] <= extract)
    findings.note(
        "Open claims still within the elimination period, which are left as time spent active: {}.",
        (short & ~ended).sum(),
    )
    findings.doubt(
        "Claims that ended within the elimination period, which are left as time spent active: {}. "
        "If all such claims are on file, remove elimination_days.",
        claims.sheet,
        entries.claim[first[short & ended]],
    )
    marks = np.zeros(len(entries.time), dtype=int)
    marks[first[short]], marks[last[short]] = 1, -1
    return replace(
        entries, state=np.where(marks.cumsum(), spec.index(spec.living[0]), entries.state)
    )


def _reports(
    entries: _Entries,
    claims: Records,
    reported: np.ndarray,
    extract: float,
    spec: Spec,
    findings: Findings,
) -> Reports | None:
    """The chance that a claim is on file yet, or None if all in the study's window are taken to be."""
    rows = entries.claim[_claims_among(entries, spec)[0]]
    if not len(rows):
        return None
    claims.sheet.refuse(
        reported < claims.start - TOLERANCE,
        "the claim was reported before it was incurred. Correct the dates.",
    )
    end, wait = min(spec.data.until or extract, extract), elimination_years(spec)
    dated = rows[~np.isnan(reported[rows])]
    if len(dated):
        findings.doubt(
            "Claims with no 'reported_date', taken to be reported as soon as the others: {}.",
            claims.sheet,
            np.setdiff1d(rows, dated),
        )
        delays = np.maximum(reported - claims.start, wait)[dated].round(6)
        reports = Reports.of(claims.start[dated], delays, extract, onsets(spec))
    else:
        if extract - end < _MATURE:
            findings.suspect(
                "Claims with no 'reported_date': {}. Any that are incurred and not yet reported are "
                "missing, which lowers the latest incidence and makes a false trend. Give those "
                "dates, or end the study a year before the extract, with `until`.",
                len(rows),
            )
        reports = Reports(extract, np.array([wait]), np.ones(1), onsets(spec))
    if extract - reports.delays[-1] >= end:
        return None
    begun = claims.start[rows]
    begun = begun[(begun <= end) & (begun > (spec.data.since or -np.inf))]
    share = reports.seen(np.array([end]), np.ones(1))[0]
    findings.note(
        f"Claims in the study: {{}}. Of those incurred in the study's last year about {share:.0%} would be "
        "on file yet, so the exposure to a claim is cut to match.",
        len(begun),
    )
    return reports
