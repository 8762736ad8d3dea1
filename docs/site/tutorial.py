"""Run the tutorial, and put its printed output and its pictures into the docs.

    uv run python docs/site/tutorial.py

A `text` block straight after a `python` block is that block's output. The page's `toml` block is the
model file.
"""

import contextlib
import io
import re
import shutil
import tempfile
from pathlib import Path

PAGE = Path(__file__).resolve().parents[1] / "tutorial.md"
STEP = re.compile(r"```python\n(.*?)```(?:\n\n```text\n.*?```)?", re.DOTALL)


def run(folder: Path) -> str:
    """Run the page's code in `folder`, and return the page with the output of this run."""
    page = PAGE.read_text(encoding="utf-8")
    (model,) = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)
    (folder / "mgus.toml").write_text(model, encoding="utf-8")
    names: dict[str, object] = {}

    def with_output(step: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(step[1], names)
        block = f"```python\n{step[1]}```"
        if printed.getvalue():
            block += f"\n\n```text\n{printed.getvalue()}```"
        return block

    with contextlib.chdir(folder):
        return STEP.sub(with_output, page)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        PAGE.write_text(run(Path(scratch)), encoding="utf-8")
        for picture in Path(scratch).glob("*.png"):
            shutil.copy(picture, PAGE.parent / "images")
