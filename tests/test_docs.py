"""The README and the tutorial run, the docstrings' examples hold, and the links lead somewhere."""

import doctest
import importlib
import re
import runpy
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import bayes_mlfi as mlfi
from bayes_mlfi.cli import main, parser

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
TUTORIAL = ROOT / "docs" / "tutorial.md"
PAGES = [README, *sorted((ROOT / "docs").rglob("*.md"))]
WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in (ROOT / "bayes_mlfi").rglob("*.py")
    if ">>>" in path.read_text(encoding="utf-8")
)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "console")).replace("\\\n", " ").splitlines()
    return [
        shlex.split(line, comments=True)[1:] for line in lines if line.startswith("bayes-mlfi ")
    ]


def test_the_readmes_python_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("".join(blocks(README, "python")), {})
    assert "life_care_annuity" in capsys.readouterr().out
    assert mlfi.load("fit.nc").diagnose().converged


def test_the_readmes_commands_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert [main(arguments) for arguments in commands(README)] == [0] * 5
    assert "synthetic" in Path("report.html").read_text(encoding="utf-8")


def estimates(text):
    """The mean, lower and upper bound in each printed row that ends with an interval."""
    rows = []
    for table in re.findall(r"^([^\n]*lower +upper\n.*?)^(?:```|Valued)", text, re.M | re.S):
        header, *lines = table.splitlines()
        mean = -4 if "sd" in header.split() else -3
        for cells in (line.replace(",", "").split() for line in lines):
            rows.append([float(cells[at]) for at in (mean, -2, -1)])
    return rows


def test_the_tutorial_runs_and_prints_what_its_page_shows(tmp_path, monkeypatch):
    page = TUTORIAL.read_text(encoding="utf-8")
    fresh = runpy.run_path(str(ROOT / "docs" / "site" / "tutorial.py"))["run"](tmp_path)
    assert len(estimates(page)) == 25
    for (shown, lower, upper), (mean, *_) in zip(estimates(page), estimates(fresh), strict=True):
        # Draws differ between processors. This is about half a posterior sd, and covers rounding.
        assert mean == pytest.approx(shown, abs=(upper - lower) / 8)
    assert fresh.count("The fit converged, and passed") == 2
    pictures = set(re.findall(r"\]\(images/(.*?)\)", page))
    assert pictures == {path.name for path in tmp_path.glob("*.png")}
    monkeypatch.chdir(tmp_path)
    assert [main(arguments) for arguments in commands(TUTORIAL)] == [0] * 3


def test_the_citation_and_the_page_on_upgrading_have_this_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    citation = (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    upgrading = (ROOT / "docs" / "upgrading.md").read_text(encoding="utf-8")
    assert f"\nversion: {project['version']}\n" in citation
    assert re.findall(r"^## (.*)", upgrading, re.MULTILINE)[0] == project["version"]


def test_the_demo_sets_the_truth_beside_both_fits(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path), "--csv"]) == 0
    header, *rows = capsys.readouterr().out.splitlines()
    assert {"truth", "midpoint", "panel"} < set(header.split(","))
    assert any(row.startswith("premium ltc,") for row in rows)
    assert {path.name for path in tmp_path.iterdir()} == {
        "fit.nc",
        "report.html",
        "synthetic-survey.csv",
    }


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_commands_parse_and_its_links_lead_somewhere(page):
    for arguments in commands(page):
        assert "run" in parser().parse_args(arguments)
    for target, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "-d", folder], cwd=ROOT, check=True)
    return folder


@pytest.mark.parametrize("path", ["bayes_mlfi", "bayes_mlfi.plots", "bayes_mlfi.hidden"])
def test_the_reference_has_every_public_name(site, path):
    page = (site / "reference" / f"{path.split('.')[-1]}.html").read_text(encoding="utf-8")
    for name in importlib.import_module(path).__all__:
        assert f'id="{path}.{name}' in page


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebooks_page_shows_its_stored_figures(site, path):
    page = (site / "notebooks" / f"{path.stem}.html").read_text(encoding="utf-8")
    assert page.count("<img ") == path.read_text(encoding="utf-8").count('"image/png": "')


def test_the_site_loads_nothing_from_the_network(site):
    for page in site.rglob("*.html"):
        text = page.read_text(encoding="utf-8")
        assert not re.search(r'<(script|link|img)[^>]*(src|href)="(https?:)?//', text), page.name


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_a_modules_examples_hold(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert doctest.testmod(importlib.import_module(name)).failed == 0
