"""`demo`: from a synthetic survey to a report, with no input."""

import argparse
import textwrap
import warnings

from bayes_mlfi.cli import options
from bayes_mlfi.cli.fitting import NOT_CONVERGED
from bayes_mlfi.cli.output import say, show
from bayes_mlfi.outputs import make_folder


def register(commands: options.Commands) -> None:
    """Add this command."""
    parser = options.command(commands, "demo", demo)
    parser.add_argument(
        "--out", metavar="DIR", default="bayes-mlfi-demo", help="for its files (bayes-mlfi-demo)"
    )
    parser.add_argument("--people", type=int, default=35_000, help="in the survey (35000)")
    parser.add_argument("--seed", type=int, default=1, help="(1)")


def demo(args: argparse.Namespace) -> int:
    """Simulate a survey, fit it, price care and an annuity, and write a report."""
    from bayes_mlfi.demonstration import READING, TITLE, demonstrate

    folder = make_folder(args.out)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "People with a single visit")  # as the survey is meant to
        fit, table = demonstrate(folder, args.people, args.seed, say)
    say(f"\n{fit.diagnose()}\n")
    show(table, args.csv, title=TITLE)
    say(f"\n{textwrap.fill(READING, 100)}\n\nOpen {folder / 'report.html'} for the report.")
    return 0 if fit.diagnose().converged else NOT_CONVERGED
