"""Rate tables: `experience` holds data against one, and `rate-table` exports one."""

import argparse

import bayes_mlfi as mlfi
from bayes_mlfi.cli import options
from bayes_mlfi.cli.data import span
from bayes_mlfi.cli.output import say, show
from bayes_mlfi.cli.projecting import check_plot, save_plot
from bayes_mlfi.outputs import check_writable


def register(commands: options.Commands) -> None:
    """Add these commands."""
    parser = options.command(commands, "experience", experience)
    parser.add_argument(
        "basis", metavar="MODEL|FIT", help="a model file with a [standard], or a saved fit"
    )
    parser.add_argument("data", metavar="DATA", nargs="+", help="such as policies and claims")
    parser.add_argument(
        "--by",
        type=options.names,
        default=[],
        metavar="COLUMNS",
        help="such as female,policy_year; age:5 gives bands of five, and age:60/65/80 their starts",
    )
    parser.add_argument("--amount", metavar="COLUMN", help="weigh by it, such as the benefit")
    parser.add_argument(
        "--exposure", action="store_true", help="add the person-years, times any amount"
    )
    parser.add_argument("--since", type=float, metavar="YEAR", help="start the study there")
    parser.add_argument("--until", type=float, metavar="YEAR", help="end the study there")
    parser.add_argument("--plot", metavar="FILE", help="draw the ratios, as PNG, SVG or PDF")

    parser = options.command(commands, "rate-table", rate_table, csv=False)
    options.add_source(parser)
    parser.add_argument("--out", metavar="FILE", help="its suffix picks the format (CSV, printed)")
    parser.add_argument("--ages", type=span, metavar="50-110", help="(the data's first to 120)")
    parser.add_argument("--years", type=span, metavar="2020-2060", help="(80 years past the data)")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUES",
        help="a covariate's values, which a continuous one needs",
    )


def experience(args: argparse.Namespace) -> None:
    """Show actual against expected events, by a model's standard or by a fit's own rates."""
    from bayes_mlfi.posterior.storage import is_saved_fit
    from bayes_mlfi.spec.files import built_in_names

    if args.plot:
        check_plot(args.plot)
    basis: mlfi.Fit | mlfi.Model
    if args.basis in built_in_names():
        basis = mlfi.published(args.basis)
    else:
        basis = mlfi.load(args.basis) if is_saved_fit(args.basis) else mlfi.model(args.basis)
    study = options.chosen(args, "by", "amount", "exposure", "since", "until")
    table = mlfi.experience(basis, *args.data, **study)
    show(table, args.csv)
    if args.plot:
        save_plot(mlfi.plots.experience(table), args.plot)


def rate_table(args: argparse.Namespace) -> None:
    """Export a fit's mean rates as a rate table."""
    from bayes_mlfi.tables import write_table
    from bayes_mlfi.tables.writer import check_format

    if args.out:
        check_format(args.out)
        check_writable(args.out, [args.source])
    spans = {k: range(a, b + 1) for k, (a, b) in options.chosen(args, "ages", "years").items()}
    table = options.open_source(args).rate_table(**spans, covariates=options.covariates_of(args))
    if not args.out:
        show(table, csv=True)
        return
    write_table(table, args.out)
    for note in table.attrs["notes"]:
        say(note, "note: ")
    say(f"Wrote {len(table):,} rates to {args.out}.")
