"""The package's layers. docs/architecture.md explains them."""

import ast
from pathlib import Path

import pytest

import bayes_mlfi

ROOT = Path(bayes_mlfi.__file__).parent
FOUNDATIONS = ["errors", "limits", "outputs", "compiled", "display"]
ORDER = [
    *FOUNDATIONS,
    *("spec", "data", "inference", "posterior", "projection", "pricing", "families", "report"),
    *(
        "_fit",
        "_model",
        "assessment",
        "hidden",
        "plots",
        "reproduce",
        "demonstration",
        "cli",
        "__main__",
    ),
]
MODULES = sorted(path for path in ROOT.rglob("*.py") if path != ROOT / "__init__.py")


def imports(node):
    """Every module that is imported when the code runs, inside functions too."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        assert not node.level
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imports(child)


def layer_of(path):
    return path.relative_to(ROOT).parts[0].removesuffix(".py")


def imported_by(path):
    return [name.split(".") for name in imports(ast.parse(path.read_text(encoding="utf-8")))]


def test_a_layer_imports_only_those_before_it():
    upward = set()
    for path in MODULES:
        for package, *rest in imported_by(path):
            if package == "bayes_mlfi":
                target = rest[0] if rest and rest[0] in ORDER else "_model"  # the public names
                if ORDER.index(target) > ORDER.index(layer_of(path)):
                    upward.add((path.relative_to(ROOT).as_posix(), target))
    assert upward == {("_fit.py", "_model")}  # a Fit and its Model refer to each other


def test_only_inference_imports_the_sampler():
    samplers = {"pymc", "pytensor", "nutpie"}
    users = {
        layer_of(path) for path in MODULES if any(name[0] in samplers for name in imported_by(path))
    }
    assert users == {"inference"}


@pytest.mark.parametrize("name", bayes_mlfi.__all__)
def test_each_public_name_is_documented(name):
    assert getattr(bayes_mlfi, name).__doc__
    assert f"`{name}" in (ROOT.parent / "docs" / "api.md").read_text(encoding="utf-8")
