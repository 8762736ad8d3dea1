"""`help()` is enough to use every public name. tests/test_docs.py runs the examples."""

import inspect
import re
from pathlib import Path

import pytest

import bayes_mlfi as mlfi
from bayes_mlfi.hidden.spec import HiddenCareSpec
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.posterior.verdict import Verdict
from bayes_mlfi.projection.health_table import HealthTable
from bayes_mlfi.tables.data_summary import DataSummary

SITE = (Path(__file__).parents[1] / "mkdocs.yml").read_text(encoding="utf-8")
INTERNAL = re.compile("|".join(re.findall(r'- "!(.+)"', SITE)))  # what the reference leaves out
# Users are given these and never call them, so their constructors' parameters need no help.
RETURNED = {
    "Calibration",
    "Cohorts",
    "DataSummary",
    "Fit",
    "HealthTable",
    "Portfolio",
    "Projection",
    "Result",
    "Verdict",
}
PUBLIC = {"DataSummary": DataSummary, "HealthTable": HealthTable, "Verdict": Verdict} | {
    f"{module.__name__.partition('.')[2]}.{name}".lstrip("."): getattr(module, name)
    for module in (mlfi, mlfi.plots, mlfi.hidden, mlfi.hidden.plots)
    for name in module.__all__
    if callable(getattr(module, name))
}
CALLABLES = PUBLIC | {
    f"{path}.{name}": member
    for path, owner in PUBLIC.items()
    if inspect.isclass(owner)
    for name, member in inspect.getmembers(owner, inspect.isroutine)
    if not INTERNAL.search(name) and getattr(member, "__module__", "").startswith("bayes_mlfi")
}


def section(thing, title):
    _, *parts = re.split(r"\n\n(\w+)\n-{4,}\n", inspect.cleandoc(thing.__doc__ or ""))
    return dict(zip(parts[::2], parts[1::2], strict=True)).get(title, "")


def described(thing):
    entries = re.findall(r"^(\S.*)\n    \S", section(thing, "Parameters"), re.MULTILINE)
    return {name.lstrip("*") for entry in entries for name in entry.split(", ")}


def parameters(thing):
    if thing is mlfi.Model:
        return {*Spec.model_fields, *HiddenCareSpec.model_fields, "extends"}
    if thing is mlfi.hidden.ARG:  # PyMC passes the arguments on to dist
        return parameters(thing.dist) - {"kwargs"} | {"name"}
    if thing.__name__ in RETURNED or thing in (mlfi.InputError, mlfi.ModelWarning):
        return set()
    return set(inspect.signature(thing).parameters) - {"self"}


@pytest.mark.parametrize("name", CALLABLES)
def test_a_docstring_describes_every_parameter_and_no_other(name):
    assert described(CALLABLES[name]) == parameters(CALLABLES[name])


@pytest.mark.parametrize("name", [n for n, one in CALLABLES.items() if not inspect.isclass(one)])
def test_a_docstring_says_what_comes_back(name):
    returns = inspect.signature(CALLABLES[name]).return_annotation is not None
    assert bool(section(CALLABLES[name], "Returns")) == returns


@pytest.mark.parametrize("name", PUBLIC)
def test_a_function_or_class_has_an_example(name):
    assert ">>> " in section(PUBLIC[name], "Examples")


@pytest.mark.parametrize("name", sorted(CALLABLES.keys() - PUBLIC.keys()))
def test_a_method_is_called_in_its_own_example_or_in_that_of_its_class(name):
    owner, _, method = name.rpartition(".")
    examples = section(CALLABLES[name], "Examples") + section(PUBLIC[owner], "Examples")
    assert f".{method}(" in examples
