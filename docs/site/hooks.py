"""MkDocs hooks: notebooks become pages, and the reference follows each module's ``__all__``.

Links are written as paths in the repository, so that a git host can follow them. Those to and from
a notebook are changed here to the site's paths.
"""

import base64
import html
import json
import re
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"
TERMINAL_CODES = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add a page for each notebook, and a file for each of its figures."""
    for path in sorted(NOTEBOOKS.glob("*.ipynb")):
        for name, content in notebook_files(path).items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Point links at the notebooks' pages, and fill in ``<!-- reference: MODULE -->``."""
    markdown = re.sub(r"(\]\((?:\.\./)*)\.\./(notebooks/[^)]+)\.ipynb", r"\1\2.md", markdown)
    # In a table, a git host needs `a\|b`, but the site would show the backslash.
    markdown = re.sub(r"(?m)^\|.*", lambda row: row[0].replace(r"\|", "|"), markdown)
    return re.sub(
        r"^<!-- reference: (\S+) -->$",
        lambda found: "\n\n".join(reference(found[1], import_module(found[1]))),
        markdown,
        flags=re.MULTILINE,
    )


def reference(path: str, module: ModuleType, level: int = 2) -> Iterator[str]:
    """A mkdocstrings directive for each public name of a module, by its public path."""
    for name in sorted(module.__all__, key=str.lower):
        member = getattr(module, name)
        if isinstance(member, ModuleType):
            yield f"{'#' * level} `{name}`"
            yield from reference(f"{path}.{name}", member, level + 1)
        else:
            yield f"::: {path}.{name}\n    options:\n      heading_level: {level}"


def notebook_files(path: Path) -> dict[str, str | bytes]:
    """A notebook's Markdown and figures by file name, from its stored outputs. Nothing is run."""
    files: dict[str, str | bytes] = {}
    blocks = []
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            source = re.sub(r"(\]\([^):]+)\.ipynb", r"\1.md", source)
            blocks.append(source.replace("](../docs/", "](../"))
        elif cell["cell_type"] == "code":
            blocks.append(f"````python\n{source}\n````")
        for output in cell.get("outputs", ()):
            data = output.get("data") or {"text/plain": output.get("text", "")}
            if "image/png" in data:
                number = len(files) + 1
                name = f"{path.stem}-{number}.png"
                files[name] = base64.b64decode("".join(data["image/png"]))
                blocks.append(f"![Figure {number}, drawn by the code above]({name})")
            else:
                text = html.escape(TERMINAL_CODES.sub("", "".join(data.get("text/plain", ""))))
                shown = "".join(data.get("text/html", f"<pre>{text}</pre>"))
                blocks.append(f'<div class="output">{shown}</div>')
    blocks.append(f"To run this page, open `notebooks/{path.name}` in a clone of the repository.")
    return files | {f"{path.stem}.md": "\n\n".join(blocks)}
