"""What a fit is, apart from its model and its draws. docs/saved-fits.md has the stored form."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from importlib.metadata import version
from typing import Any

from bayes_mlfi.posterior.facts import Facts
from bayes_mlfi.posterior.migration import to_format_3, with_judged
from bayes_mlfi.posterior.verdict import Finding, Verdict
from bayes_mlfi.sampling.route import Route
from bayes_mlfi.sampling.settings import Sampling
from bayes_mlfi.tables.data_summary import DataSummary

_ROUNDING = 1e-5  # the relative change in a variable that saving the data again may cause
_PACKAGES = ("bayes-mlfi", "pymc", "pytensor", "nutpie", "numba", "numpy", "pandas", "formulaic")


@dataclass(frozen=True, kw_only=True)
class Record:
    """The data, the settings and the diagnostics. Published estimates have none of them."""

    verdict: Verdict = field(default_factory=lambda: Verdict(()))
    facts: Facts = field(default_factory=Facts)
    remarks: tuple[str, ...] = ()  # what every result must say, beyond the facts and convergence
    published: str | None = None  # the source, for a paper's estimates
    likelihood: str | None = None
    data: DataSummary | None = None
    data_hash: str | None = None  # of the outcomes
    marks: Mapping[str, list[float]] = field(default_factory=dict)  # of each variable, and its size
    sampling: Sampling | None = None  # None too for a prior, and where the user did the sampling
    route: Route | None = None  # None wherever `sampling` is
    versions: Mapping[str, str] = field(default_factory=lambda: {p: version(p) for p in _PACKAGES})
    learned: Mapping[str, Any] = field(default_factory=dict)  # the family's own, as plain data

    @property
    def caveats(self) -> tuple[str, ...]:
        """What every result must say, convergence aside."""
        return (*self.facts.caveats, *self.remarks)

    def differing(self, marks: Mapping[str, list[float]]) -> list[str]:
        """The variables that had other values in this fit's data than in those with these `marks`."""
        return [
            name
            for name, (mark, size) in self.marks.items()
            if name in marks and abs(marks[name][0] - mark) > _ROUNDING * size
        ]

    def to_attributes(self) -> dict[str, str]:
        """The record as JSON texts, by their names in a saved fit."""
        rest = {
            "account": self.data and self.data.to_record(),
            "likelihood": self.likelihood,
            "marks": self.marks or None,
            "published": self.published,
            "sampling": self.sampling and self.sampling.to_record(),
            "route": self.route and self.route.to_record(),
            "facts": asdict(self.facts),
            "remarks": self.remarks,
            "caveats": self.caveats,  # for other programs that read the file
        }
        attributes = {
            "seed": self.sampling and self.sampling.seed,
            "versions": self.versions,
            "data_hash": self.data_hash,
            "verdict": [vars(finding) for finding in self.verdict.findings],
            "record": {k: v for k, v in rest.items() if v is not None} | dict(self.learned),
        }
        return {name: json.dumps(value) for name, value in attributes.items()}

    @classmethod
    def from_attributes(cls, attributes: Mapping[Any, str]) -> "Record":
        """The record that a fit of any format stored."""
        rest, findings = json.loads(attributes["record"]), json.loads(attributes["verdict"])
        verdict = Verdict(tuple(Finding(**finding) for finding in findings))
        if int(attributes["bayes_mlfi_format"]) < 3:
            rest, verdict = to_format_3(rest, verdict), with_judged(verdict)
        rest.pop("caveats", None)
        data, sampling, route = (rest.pop(key, None) for key in ("account", "sampling", "route"))
        facts = Facts(**rest.pop("facts"))
        return cls(
            verdict=replace(verdict, of_prior=facts.prior),
            facts=facts,
            remarks=tuple(rest.pop("remarks")),
            published=rest.pop("published", None),
            likelihood=rest.pop("likelihood", None),
            data=data and DataSummary.from_record(data),
            data_hash=json.loads(attributes["data_hash"]),
            marks=rest.pop("marks", {}),
            sampling=sampling and Sampling(**sampling),
            route=route and Route.from_record(route),
            versions=json.loads(attributes["versions"]),
            learned=rest,
        )
