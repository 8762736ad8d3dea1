"""The evidence in one file: `report`."""

import argparse
from typing import TYPE_CHECKING, Any

from bayes_mlfi.cli import options
from bayes_mlfi.cli.contract import add_contract, terms_of, warn_of_defaults
from bayes_mlfi.cli.output import say
from bayes_mlfi.errors import InputError
from bayes_mlfi.outputs import check_writable

if TYPE_CHECKING:
    from bayes_mlfi import Fit


def register(commands: options.Commands) -> None:
    """Add `report`."""
    parser = options.command(commands, "report", report, csv=False)
    options.add_profile(parser)
    add_contract(parser)
    parser.add_argument("--no-insurance", action="store_true", help="leave out every premium")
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
    check_writable(args.out, [*options.inputs_of(args), *args.data])
    fit = options.open_source(args)
    terms = _terms(args, fit)
    fit.report(args.out, *args.data, title=args.title, profile=options.profile_of(args), **terms)
    say(f"Wrote {args.out}.")


def _terms(args: argparse.Namespace, fit: "Fit") -> dict[str, Any]:
    """What the report is to price. With none of those options, the report chooses."""
    usual = argparse.ArgumentParser()
    add_contract(usual)
    if all(getattr(args, name) == value for name, value in vars(usual.parse_args([])).items()):
        return {"insurance": not args.no_insurance}
    if args.no_insurance:
        raise InputError(
            "--no-insurance leaves out every premium, so give no product or assumptions."
        )
    terms = terms_of(args, fit)
    if terms.keys() & {"waived", "months"}:
        raise InputError(
            "A report gives single premiums, so it takes no --waived or --premium-months. For monthly "
            "ones, use `price`."
        )
    warn_of_defaults(args, terms["product"])
    return terms
