"""Tables to stdout, and everything else to stderr."""

import codecs
import io
import sys
import unicodedata
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from bayes_mlfi.errors import RoutineNote

if TYPE_CHECKING:
    import pandas as pd

_printed: set[str] = set()


def allow_any_encoding() -> None:
    """Print what a code page lacks without its accent, or else as an escape that TOML reads."""
    codecs.register_error("nearest", _nearest_letters)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and not stream.encoding.lower().startswith("utf"):
            stream.reconfigure(errors="nearest")


def _nearest_letters(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    letter = error.object[error.start]
    bare = unicodedata.normalize("NFD", letter)[0]
    escape = f"\\u{ord(letter):04x}" if ord(letter) < 2**16 else f"\\U{ord(letter):08x}"
    return bare if bare.isascii() else escape, error.start + 1


def say(message: str, prefix: str = "") -> None:
    """Print a message to stderr, unless it has been printed already."""
    if message not in _printed:
        _printed.add(message)
        print(prefix + message, file=sys.stderr, flush=True)


def show_warning() -> Callable[..., None]:
    """A fresh ``warnings.showwarning``, without the file and line that mean nothing to a user."""
    _printed.clear()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        say(str(message), "note: " if isinstance(message, RoutineNote) else "warning: ")

    return show


def show(
    table: "pd.DataFrame", csv: bool = False, first: Iterable[str] = (), title: str = ""
) -> None:
    """Print a table, and any notes in its ``attrs``. In CSV, the `first` columns lead."""
    if csv:
        from bayes_mlfi.tables import csv_text

        sys.stdout.write(csv_text(table[[*dict.fromkeys([*first, *table.columns])]]))
    else:
        _draw(table, title)
    sys.stdout.flush()
    for note in table.attrs.get("notes", ()):
        say(note, "note: ")


def _draw(table: "pd.DataFrame", title: str) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    from bayes_mlfi.display import as_text

    text = as_text(table)
    drawn = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name in text:
        drawn.add_column(
            str(name), justify="right" if table[name].dtype.kind in "iuf" else "left", no_wrap=True
        )
    for row in text.itertuples(index=False):
        drawn.add_row(*row)
    # As wide as it needs: a narrow terminal may wrap a line, but must not cut a number short.
    console = Console(width=10_000, markup=False, emoji=False, highlight=False)
    if title:
        console.print(title, style="bold")
    console.print(drawn)
