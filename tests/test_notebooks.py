import ast
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
ON_REAL_DATA = [
    one for one in NOTEBOOKS if "BAYES_MLFI_TEST_DATA" in one.read_text(encoding="utf-8")
]
LONG = [*ON_REAL_DATA, *(one for one in NOTEBOOKS if "extending" in one.name)]
SMALL = {
    "DRAWS": 100,
    "COHORTS": [1925, 1930],
    "FIRST_YEAR": 2012,
    "MODEL": "sherris-wei-3",
    "PEOPLE": 3000,
    "PAPERS": ["li-shao-sherris"],
}
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(path):
    return [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]


@pytest.fixture(autouse=True)
def _skipped_without_its_data(request):
    if request.node.callspec.params["path"] in ON_REAL_DATA and "runs" in request.node.name:
        request.getfixturevalue("real_data")


@pytest.mark.parametrize(
    "path",
    [pytest.param(one, marks=[pytest.mark.slow] if one in LONG else []) for one in NOTEBOOKS],
    ids=lambda path: path.stem,
)
def test_a_notebook_runs_at_a_small_size(path, tmp_path, monkeypatch):
    """In this process, which has the models compiled already."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {}
    for cell in code_cells(path):
        tree = ast.parse(cell.source)
        last = tree.body.pop().value if isinstance(tree.body[-1], ast.Expr) else ast.Constant(None)
        exec(compile(tree, path.name, "exec"), names)
        shown = eval(ast.unparse(last), names)
        if "parameters" in cell.metadata.get("tags", ()):
            names |= SMALL
        had_result = any(output.output_type == "execute_result" for output in cell.outputs)
        assert (shown is not None) == had_result
        assert getattr(shown, "_repr_html_", shown.__repr__)() != ""


@each_notebook
def test_a_notebook_opens_with_a_question_and_keeps_its_outputs(path):
    assert nbformat.read(path, 4).cells[0].source.splitlines()[0].endswith("?")
    cells = code_cells(path)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert "error" not in {output.output_type for cell in cells for output in cell.outputs}


@pytest.mark.slow
@each_notebook
def test_a_notebook_runs_in_full_in_jupyter(path, tmp_path):
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, timeout=1800, resources={"metadata": {"path": tmp_path}}).execute()
    assert any(
        "image/png" in o.get("data", {}) or "text/html" in o.get("data", {})
        for c in notebook.cells
        for o in c.get("outputs", ())
    )
