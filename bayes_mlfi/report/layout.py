"""Rendering a report's page, with its figures and tables, as one HTML file."""

import base64
import io
import re
import warnings
from typing import Any

import jinja2
import matplotlib as mpl
import pandas as pd
from matplotlib.figure import Figure

from bayes_mlfi.charts.style import arrowed, styled
from bayes_mlfi.display import readable

_LARGEST_SVG = 400_000  # bytes. A figure with more in it is smaller as a bitmap
_NUMBER = re.compile(r"([-+]?\d[\d,.]*(e[-+]?\d+)?%?( \(.* to .*\))?)?")
_NOT_XML = re.compile(rb"[\x00-\x08\x0b\x0c\x0e-\x1f]")


def render(**page: Any) -> str:
    """Fill in the template. Every value is escaped, so names and titles stay text."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bayes_mlfi.report", "template"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"image": _image, "columns": _columns, "arrowed": arrowed}
    environment.tests["figure"] = lambda content: isinstance(content, Figure)
    return environment.get_template("page.html").render(page)


@styled
def _image(figure: Figure) -> str:
    """A figure as a data URI. As an image, an SVG cannot run a script or clash with another's ids."""
    kind, image = "svg+xml", io.BytesIO()
    # The browser sets the type, so it finds glyphs that matplotlib's font lacks.
    with mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": ""}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(image, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Type")))
    content = _NOT_XML.sub(b"", image.getvalue())
    if len(content) > _LARGEST_SVG:
        kind, image = "png", io.BytesIO()
        figure.savefig(image, format="png", metadata={"Software": None})
        content = image.getvalue()
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def _columns(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Each column that is not empty: its ``name``, its ``cells``, and whether they are ``numbers``."""
    if table.index.dtype.kind not in "iu" or table.index.name is not None:
        table = table.reset_index(names=[n or "" for n in table.index.names], allow_duplicates=True)
    columns = []
    for name, values in table.items():
        cells = [arrowed(readable(value, name)) for value in values]
        numbers = name not in ("from", "to") and all(_NUMBER.fullmatch(cell) for cell in cells)
        if any(cells) or not cells:
            columns.append({"name": str(name), "cells": cells, "numbers": numbers})
    return columns
