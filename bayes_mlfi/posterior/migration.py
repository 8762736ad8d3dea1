"""The record of a fit saved in format 1 or 2, restated in format 3.

Those formats kept a fit's facts and its sampler's route only as sentences, and nothing else reads
them back. They are copied here as they were released, so the present wording is free to change.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from typing import Any

from bayes_mlfi.posterior.facts import Facts
from bayes_mlfi.posterior.verdict import Verdict
from bayes_mlfi.sampling.route import Route

_SCALED = "Survey weights were scaled to mean one."
_CAVEATS = {
    "synthetic": "The data are synthetic.",
    "weighted": (
        f"{_SCALED} The result is a pseudo-posterior, whose intervals ignore the survey's design."
    ),
    "doubted": "The fit's verdict has a warning about the data that could bias this result.",
    "adjusted": (
        "The result is a pseudo-posterior, rescaled so that intervals allow for the survey's design."
    ),
}
# How each route's finding began. Format 1's surrogate, its "stand-in", was always the quadratic.
_ROUTES: dict[str, dict[str, Any]] = {
    "NUTS ran on a stand-in": {"method": "weighted", "surrogate": "quadratic"},
    "It was not accurate enough": {"method": "nuts", "surrogate": "quadratic"},
    "NUTS ran on a surrogate": {"method": "weighted"},
    "A surrogate steered": {"method": "steered"},
    "The sampler moved on rounded data": {"method": "delayed acceptance", "surrogate": "rounded"},
    "These data are too few": {"method": "nuts", "surrogate": "quadratic"},
}
_FIGURES: dict[str, tuple[str, Callable[[str], float]]] = {
    "pareto_k": (r"Pareto k is (\S+),", float),
    "efficiency": (r"weights are (\S+)% efficient", lambda text: float(text) / 100),
    "oversampling": (r"It made (\d+) times", int),
    "exact_gradients": (r"That took (\S+) exact", float),
    "acceptance": (r"It accepted (\S+)%", lambda text: float(text) / 100),
}


def to_format_3(stored: Mapping[str, Any], verdict: Verdict) -> dict[str, Any]:
    """The attribute ``record`` of an older fit, with its facts and its route as values."""
    record = dict(stored)
    caveats = record.pop("caveats", ())
    facts = {name: sentence in caveats for name, sentence in _CAVEATS.items()}
    # An adjusted fit's caveat is the same with weights as with clusters alone. Its notes differ.
    facts["weighted"] |= _SCALED in record.get("account", {}).get("notes", ())
    record["facts"] = asdict(Facts(**facts))
    record["remarks"] = [caveat for caveat in caveats if caveat not in _CAVEATS.values()]
    if "sampling" in record:
        record["route"] = _route(verdict).to_record()
    if "design" in record:
        record["scales"] = record.pop("design")
    return record


def with_judged(verdict: Verdict) -> Verdict:
    """An older fit's verdict, with each check that could not be made marked as such."""
    findings = verdict.findings
    return Verdict(
        tuple(replace(f, judged=not f.message.startswith("Not judged")) for f in findings)
    )


def _route(verdict: Verdict) -> Route:
    """The route that the finding on the shortcut describes. Without one, it was plain NUTS."""
    message = next((one.message for one in verdict.findings if one.check == "shortcut"), "")
    fields = next(
        (dict(route) for start, route in _ROUTES.items() if message.startswith(start)), {}
    )
    for name, (pattern, convert) in _FIGURES.items():
        if found := re.search(pattern, message):
            fields[name] = convert(found[1])
    return Route(**fields)
