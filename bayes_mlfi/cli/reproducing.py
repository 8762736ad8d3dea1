"""The papers' tables beside ours: `reproduce`."""

import argparse
import textwrap
from typing import TYPE_CHECKING

from bayes_mlfi.cli import options
from bayes_mlfi.cli.output import say, show

if TYPE_CHECKING:
    import pandas as pd

_LONGEST_NOTE = 60  # beside its cell; a longer one goes under the table


def register(commands: options.Commands) -> None:
    """Add this command."""
    parser = options.command(commands, "reproduce", reproduce)
    parser.add_argument(
        "paper", metavar="PAPER", help="sherris-wei, li-shao-sherris or gourieroux-lu"
    )
    parser.add_argument(
        "--fit",
        action="append",
        default=[],
        metavar="FILE",
        help="in place of its model and variant's published estimates; repeat for each",
    )
    parser.add_argument("--out", metavar="DIR", help="also write the table and the figures here")


def reproduce(args: argparse.Namespace) -> None:
    """Recompute a paper's tables, and print each published figure beside ours."""
    from bayes_mlfi.reproduce.papers import reproduce_paper

    cells = reproduce_paper(args.paper, args.fit, out=args.out)
    if args.csv:
        show(cells, csv=True)
    else:
        _show_by_table(cells)
    if args.out:
        say(f"Wrote the table and the figures to {args.out}.")


def _show_by_table(cells: "pd.DataFrame") -> None:
    for name, rows in cells.groupby("table", sort=False):
        long = rows["note"][rows["note"].str.len() > _LONGEST_NOTE].unique()
        marks = {note: f"[{number}]" for number, note in enumerate(long, 1)}
        table = rows.drop(columns="table").assign(note=rows["note"].replace(marks))
        table.attrs = {}
        show(table, title=f"Table {name}" if str(name).isdigit() else str(name).capitalize())
        for note, mark in marks.items():
            print(textwrap.fill(f"{mark} {note}", 100, subsequent_indent="    "))
        print(flush=True)
    for note in cells.attrs.get("notes", ()):
        say(note, "note: ")
