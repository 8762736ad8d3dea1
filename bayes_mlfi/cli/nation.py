"""A whole population: `sullivan` and `headcount`."""

import argparse

import bayes_mlfi as mlfi
from bayes_mlfi.cli import options
from bayes_mlfi.cli.demography import add_table_views, check_table_views, show_health_table
from bayes_mlfi.cli.output import show
from bayes_mlfi.cli.projecting import check_plot, save_plot
from bayes_mlfi.errors import InputError


def register(commands: options.Commands) -> None:
    """Add these commands."""
    parser = options.command(commands, "sullivan", sullivan)
    parser.add_argument(
        "data", nargs="+", metavar="FILE", help="deaths or a life table, and prevalence"
    )
    parser.add_argument("--age", type=options.numbers, default=65, help="one or several (65)")
    parser.add_argument("--year", type=options.numbers, help="one or several (all that both have)")
    for flag, example, text in (
        ("--where", "COLUMN=VALUE", "keep these rows of a file that has several measures"),
        ("--column", "NAME=HEADER", "a column's header in the files, if it is not ours"),
    ):
        parser.add_argument(flag, action="append", default=[], metavar=example, help=text)
    parser.add_argument(
        "--decimal", choices=[".", ","], help="the decimal mark, where it is ambiguous"
    )
    parser.add_argument("--encoding", help="of a text file, such as cp1252")
    add_table_views(parser)

    parser = options.command(commands, "headcount", headcount)
    options.add_source(parser)
    who = parser.add_argument_group("population")
    who.add_argument("--people", required=True, metavar="FILE", help="year, sex, age and people")
    who.add_argument("--until", required=True, type=int, metavar="YEAR", help="the last year")
    who.add_argument("--year", type=int, help="the first year (the file's first)")
    who.add_argument("--youngest", type=int, metavar="AGE", help="the first age that is counted")
    who.add_argument(
        "--state", help="where each cohort starts: observed, stable, a state, or H=0.9,D=0.1"
    )
    who.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="a covariate")
    who.add_argument(
        "--entrants-only",
        action="store_true",
        help="take only new cohorts from the file's later years, and not its totals",
    )
    parser.add_argument(
        "--cost",
        type=str,
        metavar="AMOUNT",
        help="a year, for each person in `disabled`; or by state, as in D=20000",
    )
    parser.add_argument(
        "--growth", type=float, default=0.0, help="of the cost, a year, as in 0.02 (0)"
    )
    options.add_setting(parser, max_age=110, horizon=False)
    parser.add_argument("--variance", action="store_true", help="split the variance by its source")
    parser.add_argument("--plot", metavar="FILE", help="also draw the fan chart")


def sullivan(args: argparse.Namespace) -> None:
    """Healthy life expectancy by Sullivan's method, from deaths and prevalence and no model."""
    check_table_views(args)
    table = mlfi.sullivan(
        *args.data,
        age=args.age,
        year=args.year,
        where=dict(options.pair(text, "measure=severe") for text in args.where),
        columns=dict(options.pair(text, "deaths=Deces") for text in args.column),
        reading=options.chosen(args, "decimal", "encoding"),
    )
    show_health_table(table, args)


def headcount(args: argparse.Namespace) -> None:
    """People in each state on each 1 January, and their cost."""
    if args.plot:
        check_plot(args.plot)
    if args.growth and args.cost is None:
        raise InputError("--growth is of a cost. Give --cost too.")
    counts = options.open_source(args).headcount(
        args.people,
        args.until,
        youngest=args.youngest,
        follow=not args.entrants_only,
        cost=None if args.cost is None else options.amount_or_amounts(args.cost),
        growth=args.growth,
        **options.profile_of(args),
    )
    show(counts.variance() if args.variance else counts.summary(), args.csv)
    if args.plot:
        save_plot(mlfi.plots.headcount(counts), args.plot)
