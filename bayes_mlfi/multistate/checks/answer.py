"""The tests of the answer, which know no particular trap. See docs/testing-the-answer.md."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from bayes_mlfi.errors import InputError, listing
from bayes_mlfi.multistate.checks import far_off, prior_conflict
from bayes_mlfi.multistate.checks.round_trip import check_projection
from bayes_mlfi.multistate.checks.typical_life import TypicalLife
from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.posterior.draws import as_group
from bayes_mlfi.posterior.verdict import Finding
from bayes_mlfi.projection.exits import likely_exits, undeclared_exits

_CAUSES = ("data", "memory", "midpoint rule")  # other checks whose warnings can explain a misfit
_SYMPTOMS = (
    "overdispersion",
    "identification",
)  # the first checks of fit, for cells and for visits


@dataclass(frozen=True)
class Tested:
    """What the tests found, and the groups that a fit keeps of them."""

    findings: tuple[Finding, ...]
    groups: dict[str, xr.Dataset]

    @property
    def remarks(self) -> tuple[str, ...]:
        """What every result from the fit must say."""
        warned = [one for one in self.findings if one.level == "warning"]
        found = [one.message for one in warned if one.check == far_off.LAST_PERIOD]
        if others := dict.fromkeys(one.check for one in warned if one.check != far_off.LAST_PERIOD):
            found.append(
                f"The fit's verdict has warnings that could move this result: {listing(others)}."
            )
        return tuple(found)

    def among(self, others: Sequence[Finding]) -> tuple[Finding, ...]:
        """These findings among the fit's `others`, each cause before its symptoms."""
        causes = [one.check for one in self.findings if one.level == "warning"]
        at = next((i for i, one in enumerate(others) if one.check in _SYMPTOMS), len(others))
        later = [_after(causes[0], one) if causes else one for one in others[at:]]
        return (*others[:at], *self.findings, *later)


def check_answer(
    posterior: MultiStatePosterior, data: Dataset, others: Sequence[Finding] = ()
) -> Tested:
    """Test a posterior against its data. The `others` are the fit's findings so far."""
    spec, draws, life = posterior.spec, posterior.arrays(), TypicalLife(posterior, data)
    with np.errstate(all="ignore"):  # a fit that ran away still gets its verdict
        priors = prior_conflict.check_priors(posterior, draws, life)
        try:
            totals = far_off.check_totals(posterior, data, draws, life)
        except InputError as error:
            totals = [Finding.not_judged(far_off.CHECK, "ok", str(error))]
        if any(one.level == "warning" for one in priors):
            totals = [_after(prior_conflict.CHECK, one) for one in totals[:1]]
        earlier = [*priors, *totals, *(one for one in others if one.check in _CAUSES)]
        projection, course = check_projection(posterior, data, draws, life, earlier)
        findings = (*priors, *totals, *projection, *_exits(spec, life))
    return Tested(findings, {} if course is None else {"course": as_group(course, "share")})


def _exits(spec: Spec, life: TypicalLife) -> Iterator[Finding]:
    """A finding on the absorbing states that count as deaths, and do not sound like them."""
    for message in undeclared_exits(spec):
        into = np.flatnonzero(spec.members(likely_exits(spec))[spec.ends[1]]).tolist()
        try:
            shift = life.scaled(dict.fromkeys(into, 0.0))
            yield Finding.weighed("exits", shift.matters, f"{message} Then {shift}.")
        except InputError:
            yield Finding("exits", "warning", message)


def _after(cause: str, finding: Finding) -> Finding:
    """A warning that a misfit elsewhere can explain, and whose own cure would only hide it."""
    if finding.level != "warning" or finding.check not in ("overdispersion", far_off.CHECK):
        return finding
    first = f"Settle the warning on {cause} first, which may explain this."
    return replace(finding, message=f"{first} {finding.message}")
