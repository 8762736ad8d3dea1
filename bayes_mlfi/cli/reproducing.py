"""The papers' tables beside ours: `reproduce`."""

import argparse

from bayes_mlfi.cli import options
from bayes_mlfi.cli.output import say, show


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
    from bayes_mlfi.reproduce import papers

    show(papers.reproduce(args.paper, args.fit, out=args.out), args.csv)
    if args.out:
        say(f"Wrote the table and the figures to {args.out}.")
