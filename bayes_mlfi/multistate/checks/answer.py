"""The tests of the answer, which know no particular trap. See docs/testing-the-answer.md."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from bayes_mlfi.errors import InputError, listing
from bayes_mlfi.multistate.checks import cures, far_off, prior_conflict
from bayes_mlfi.multistate.checks.losses import check_losses
from bayes_mlfi.multistate.checks.memory.check import check_memory
from bayes_mlfi.multistate.checks.round_trip import check_projection
from bayes_mlfi.multistate.checks.typical_life import TypicalLife
from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.posterior.draws import as_group
from bayes_mlfi.posterior.verdict import Finding
from bayes_mlfi.projection.exits import likely_exits, undeclared_exits

_CAUSES = ("data", "midpoint rule")  # other checks whose warnings can explain a misfit
_FIRST_OF_FIT = ("overdispersion", "identification")  # for cells, and for visits
_SETTLE = "Settle the warning on"  # opens a warning that may be only a symptom


@dataclass(frozen=True)
class Tested:
    """What the tests found, and the groups that a fit keeps of them."""

    findings: tuple[Finding, ...]
    groups: dict[str, xr.Dataset]
    sizes: dict[str, str] = field(default_factory=dict)  # of the data's warnings, by their text

    @property
    def remarks(self) -> tuple[str, ...]:
        """What every result from the fit must say."""
        warned = [one for one in self.findings if one.level == "warning"]
        late = [one.message for one in warned if one.check == far_off.LAST_PERIOD]
        found = [message for message in late if not message.startswith(_SETTLE)]
        if others := dict.fromkeys(one.check for one in warned if one.message not in found):
            found.append(
                f"The fit's verdict has warnings that could move this result: {listing(others)}."
            )
        return tuple(found)

    def among(self, others: Sequence[Finding]) -> tuple[Finding, ...]:
        """These findings among the fit's `others`, each cause before its symptoms."""
        others = [
            replace(one, message=f"{one.message} {self.sizes[one.message]}")
            if one.message in self.sizes
            else one
            for one in others
        ]
        causes = [one.check for one in self.findings if one.level == "warning"]
        at = next((i for i, one in enumerate(others) if one.check in _FIRST_OF_FIT), len(others))
        later = [
            _after(causes[0], one) if causes and one.check == "overdispersion" else one
            for one in others[at:]
        ]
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
        memory = check_memory(posterior.predictor, data, draws, life)
        if any(one.level == "warning" for one in priors):
            totals = [_after(prior_conflict.CHECK, one) for one in totals[:1]]
        elif data.facts.doubted:
            totals, memory = ([_after("data", one) for one in some] for some in (totals, memory))
        causes = [one for one in others if one.check in _CAUSES]
        earlier = [*causes, *totals] if data.facts.doubted else [*totals, *causes]
        earlier = [*priors, *earlier, *memory]
        projection, course = check_projection(posterior, data, draws, life, earlier)
        of_data = (*_mortality(spec, data, life), *check_losses(spec, data, life))
        findings = (*priors, *of_data, *totals, *projection, *memory, *_exits(spec, life))
        sizes = cures.sizes(spec, data, life)
    return Tested(findings, {} if course is None else {"course": as_group(course, "share")}, sizes)


def _mortality(spec: Spec, data: Dataset, life: TypicalLife) -> Iterator[Finding]:
    """The deaths against the reference, with a note if only select lives die so slowly."""
    if data.mortality is None or not data.mortality.expected > 0:
        return
    message = f"It is {data.mortality.description}."
    if not data.mortality.is_select or spec.data.check_mortality is False:
        yield Finding("mortality", "ok", message)
        return
    with suppress(InputError):
        message += f" At the reference's level, {life.deaths_scaled(1 / data.mortality.multiple)}."
    cause = (
        "That is usual for insured lives, and for women in the longest-lived countries. For others, look "
        "for deaths that are missing, exposure that is counted twice, or ages that are too high."
    )
    yield Finding("mortality", "ok", f"{message} {cause}", is_note=True)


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
    if finding.level != "warning":
        return finding
    first = f"{_SETTLE} {cause} first: this may be only a symptom, and no guide to its size."
    return replace(finding, message=f"{first} {finding.message}")
