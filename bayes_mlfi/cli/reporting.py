"""The evidence in one file: `report`."""

import argparse

from bayes_mlfi.cli import options
from bayes_mlfi.cli.output import say
from bayes_mlfi.outputs import check_writable


def register(commands: options.Commands) -> None:
    """Add `report`."""
    parser = options.command(commands, "report", report, csv=False)
    options.add_profile(parser)
    parser.add_argument("--out", metavar="FILE", required=True, help="the HTML file to write")
    parser.add_argument("--title", help="at the top of the page")
    parser.add_argument(
        "--data",
        nargs="+",
        default=[],
        help="what was fitted: checked against the fit, and used for its continuous covariates",
    )


def report(args: argparse.Namespace) -> None:
    """Write the verdict, the results and the evidence for them, as one HTML file.

    Whatever part of the profile is left out is chosen from the fit, and the page says which.
    """
    check_writable(args.out, [args.source, args.profiles, args.over, *args.data])
    fit = options.open_source(args)
    fit.report(args.out, *args.data, title=args.title, profile=options.profile_of(args))
    say(f"Wrote {args.out}.")
