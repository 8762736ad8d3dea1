"""What a fit is, apart from its model and its draws. docs/saved-fits.md has the stored form."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any

from bayes_mlfi.posterior.verdict import Finding, Verdict
from bayes_mlfi.sampling.settings import Sampling
from bayes_mlfi.tables.data_summary import DataSummary

_PACKAGES = ("bayes-mlfi", "pymc", "pytensor", "nutpie", "numba", "numpy", "pandas", "formulaic")


@dataclass(frozen=True, kw_only=True)
class Record:
    """The data, the settings and the diagnostics. Published estimates have none of them."""

    verdict: Verdict = field(default_factory=lambda: Verdict(()))
    caveats: tuple[str, ...] = ()  # what every result must say, convergence aside
    published: str | None = None  # the source, for a paper's estimates
    likelihood: str | None = None
    data: DataSummary | None = None
    data_hash: str | None = None
    sampling: Sampling | None = None  # None too where the user did the sampling
    versions: Mapping[str, str] = field(default_factory=lambda: {p: version(p) for p in _PACKAGES})
    learned: Mapping[str, Any] = field(default_factory=dict)  # the family's own, as plain data

    def to_attributes(self) -> dict[str, str]:
        """As JSON texts, by their names in a saved fit."""
        rest = {
            "account": self.data and self.data.to_record(),
            "likelihood": self.likelihood,
            "published": self.published,
            "sampling": self.sampling and self.sampling.to_record(),
            "caveats": self.caveats,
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
        """The reverse of `to_attributes`."""
        rest, findings = json.loads(attributes["record"]), json.loads(attributes["verdict"])
        data, sampling = rest.pop("account", None), rest.pop("sampling", None)
        return cls(
            verdict=Verdict(tuple(Finding(**finding) for finding in findings)),
            caveats=tuple(rest.pop("caveats", ())),
            published=rest.pop("published", None),
            likelihood=rest.pop("likelihood", None),
            data=data and DataSummary.from_record(data),
            data_hash=json.loads(attributes["data_hash"]),
            sampling=sampling and Sampling(**sampling),
            versions=json.loads(attributes["versions"]),
            learned=rest,
        )
