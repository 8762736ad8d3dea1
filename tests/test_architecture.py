"""The package's layers. docs/architecture.md explains them."""

import ast
import re
from collections import Counter
from pathlib import Path

import pytest

import bayes_mlfi

ROOT = Path(bayes_mlfi.__file__).parent
ORDER = [
    *("errors", "limits", "outputs", "progress", "threads", "compiled", "display"),
    *("spec", "tables", "populations", "sampling", "posterior", "projection", "pricing"),
    *("_projection", "charts", "family"),
    *("multistate", "hidden", "families", "report", "_fit", "_model"),
    *("assessment", "plots", "reproduce", "demonstration", "cli", "__main__"),
]
FAMILIES = {"multistate", "hidden"}
FRONTS = {"hidden/__init__.py", "hidden/plots.py"}  # public, and thin: each takes a Fit
MODULES = {
    path.relative_to(ROOT).as_posix(): ast.parse(path.read_text(encoding="utf-8"))
    for path in sorted(ROOT.rglob("*.py"))
    if path != ROOT / "__init__.py"
}


def layer_of(module):
    return module.split("/")[0].removesuffix(".py")


def imports(tree):
    """Every module that is imported, inside functions and for annotations too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)


EDGES = {
    (module, rest[0] if rest and rest[0] in ORDER else "_model")  # the public names
    for module, tree in MODULES.items()
    for package, *rest in imports(tree)
    if package == "bayes_mlfi"
}


def test_a_layer_imports_only_those_before_it():
    upward = {(a, b) for a, b in EDGES if ORDER.index(b) > ORDER.index(layer_of(a))}
    assert upward == {("_fit.py", "_model"), *((front, "_fit") for front in FRONTS)}


def test_a_family_is_imported_only_by_the_list_of_families_and_by_its_own_uses():
    users = {layer_of(a) for a, b in EDGES if b in FAMILIES and layer_of(a) != b}
    assert users == {"families", "reproduce", "demonstration", "cli"}


def test_shared_code_never_asks_a_familys_name():
    asking = {
        module
        for module, tree in MODULES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and node.attr == "family"
    }
    assert not asking


def tells_likelihoods_apart(node):
    """Whether this compares a likelihood's name, a scheme, or an observation model's type."""
    if isinstance(node, ast.Compare):
        sides = [node.left, *node.comparators]
        if ast.unparse(sides[-1]) == "None":
            return False
    elif isinstance(node, ast.Match):
        sides = [node.subject]
    elif isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance":
        return bool(re.search(r"\b(Count|Stay|Panel)Model\b", ast.unparse(node)))
    else:
        return False
    # "exact" and "counts" are also a way to round ages and a layout, so they are not sought alone.
    pattern = r"\b(likelihood|scheme|scheme\.name)$|'(panel|midpoint)'"
    return any(re.search(pattern, ast.unparse(side)) for side in sides)


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("data.likelihood == 'exact'", True),
        ("name in ('midpoint', 'panel')", True),
        ("spec.scheme.name != other", True),
        ("data.scheme is SCHEMES[name]", True),
        ("isinstance(model, PanelModel)", True),
        ("match likelihood:\n case 'exact': pass", True),
        ("spec.likelihood is None", False),
        ("layout == 'counts'", False),
    ],
)
def test_a_comparison_of_likelihoods_is_recognised(code, expected):
    assert any(map(tells_likelihoods_apart, ast.walk(ast.parse(code)))) == expected


def test_a_likelihood_is_asked_what_it_does_and_never_which_it_is():
    asking = {
        f"{module}:{node.lineno}"
        for module, tree in MODULES.items()
        for node in ast.walk(tree)
        if tells_likelihoods_apart(node)
    }
    assert not asking


def test_only_the_samplers_and_the_plain_models_import_pymc():
    users = {
        module
        for module, tree in MODULES.items()
        if layer_of(module) not in ("compiled", "sampling")
        and any(name[0] in ("pymc", "pytensor", "nutpie") for name in imports(tree))
    }
    assert users <= {
        *("hidden/pymc_model.py", "hidden/model/arg.py", "hidden/model/ops.py"),
        *("multistate/pymc_model.py", "multistate/prior.py", "multistate/to_pymc.py"),
        *("multistate/factor/coordinates.py", "multistate/sampler/coordinates.py"),
        "multistate/likelihoods/panel/op.py",
    }


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name
        for tree in MODULES.values()
        for node in tree.body
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


@pytest.mark.parametrize("name", bayes_mlfi.__all__)
def test_each_public_name_is_documented(name):
    assert getattr(bayes_mlfi, name).__doc__
    assert f"`{name}" in (ROOT.parent / "docs" / "api.md").read_text(encoding="utf-8")
