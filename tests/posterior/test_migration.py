"""The sentences here are those that the releases of formats 1 and 2 wrote."""

import json
from pathlib import Path

import pytest

from bayes_mlfi.families import load_posterior
from bayes_mlfi.posterior import storage
from bayes_mlfi.posterior.facts import Facts
from bayes_mlfi.posterior.record import Record
from bayes_mlfi.sampling.route import Route

STORED = Path(__file__).parents[1] / "stored"
SYNTHETIC = "The data are synthetic."
SCALED = "Survey weights were scaled to mean one."
WEIGHTED = (
    "Survey weights were scaled to mean one. The result is a pseudo-posterior, whose intervals "
    "ignore the survey's design."
)
DOUBTED = "The fit's verdict has a warning about the data that could bias this result."
ADJUSTED = (
    "The result is a pseudo-posterior, rescaled so that intervals allow for the survey's design."
)
CORRECTED = "and the exact likelihood corrected its draws."
JUDGED = "and the exact likelihood accepted or refused each move."


def old_record(caveats=(), notes=(), shortcut=None, sampled=True):
    record = {"caveats": caveats, "account": {"facts": {}, "table": {}, "notes": notes}}
    findings = [{"check": "ESS", "level": "ok", "message": "Every term has 900 effective draws."}]
    if shortcut:
        findings.append({"check": "shortcut", "level": "ok", "message": shortcut})
    if sampled:
        record["sampling"] = {"seed": 0}
    stored = {"record": record, "verdict": findings, "data_hash": "", "versions": {}}
    attributes = {name: json.dumps(value) for name, value in stored.items()}
    return Record.from_attributes(attributes | {"bayes_mlfi_format": 2})


@pytest.mark.parametrize(
    ("caveats", "notes", "facts"),
    [
        ((), (), Facts()),
        ((SYNTHETIC, "Added in PyMC: x."), (), Facts(synthetic=True)),
        ((WEIGHTED,), (WEIGHTED,), Facts(weighted=True)),
        ((WEIGHTED, DOUBTED), (SCALED,), Facts(weighted=True, doubted=True)),
        ((DOUBTED, ADJUSTED), (SCALED,), Facts(weighted=True, doubted=True, adjusted=True)),
        ((ADJUSTED,), (), Facts(adjusted=True)),
    ],
)
def test_old_caveats_become_facts_that_give_the_same_caveats(caveats, notes, facts):
    record = old_record(caveats, notes)
    assert record.facts == facts
    assert record.caveats == caveats


@pytest.mark.parametrize(
    ("shortcut", "route"),
    [
        (None, Route("nuts")),
        (
            f"NUTS ran on a stand-in, {CORRECTED} Pareto k is -0.12, and the weights are 97% efficient.",
            Route("weighted", "quadratic", pareto_k=-0.12, efficiency=0.97),
        ),
        (
            "It was not accurate enough here (Pareto k is inf, and the weights are 0% efficient), so "
            "plain NUTS was run instead.",
            Route("nuts", "quadratic", pareto_k=float("inf"), efficiency=0),
        ),
        (
            f"NUTS ran on a surrogate, {CORRECTED} Pareto k is 0.55, and the weights are 25% "
            "efficient. It made 3 times as many draws as were kept.",
            Route("weighted", pareto_k=0.55, efficiency=0.25, oversampling=3),
        ),
        (
            f"A surrogate steered the sampler, {JUDGED} That took 11.2 exact gradients a draw.",
            Route("steered", exact_gradients=11.2),
        ),
        (
            f"The sampler moved on rounded data, {JUDGED} It accepted 80%.",
            Route("delayed acceptance", "rounded", acceptance=0.8),
        ),
        (
            "These data are too few for a surrogate to help, so plain NUTS was run.",
            Route("nuts", "quadratic"),
        ),
    ],
)
def test_an_old_finding_on_the_shortcut_becomes_a_route(shortcut, route):
    assert old_record(shortcut=shortcut).route == route


def test_draws_that_were_sampled_elsewhere_have_no_route():
    assert old_record(sampled=False).route is None


@pytest.mark.parametrize(
    ("name", "facts"),
    [
        ("format-1-multi-state.nc", Facts(synthetic=True)),
        ("format-1-hidden-care.nc", Facts(synthetic=True)),
        ("format-2-multi-state.nc", Facts(synthetic=True, weighted=True, adjusted=True)),
    ],
)
def test_a_released_fit_gets_its_facts_and_keeps_them_when_saved_again(name, facts, tmp_path):
    opened = load_posterior(STORED / name)
    stored = json.loads(opened.idata.attrs["record"])
    storage.save(opened, tmp_path / name)
    for posterior in (opened, load_posterior(tmp_path / name)):
        record = posterior.record
        assert (record.facts, record.route) == (facts, Route("nuts"))
        assert list(record.caveats) == stored["caveats"]
        assert record.learned.get("scales") == stored.get("design")
