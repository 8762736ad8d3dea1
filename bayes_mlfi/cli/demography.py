"""What papers print: `table`, `decompose`, `sojourn`, `ratios`, `prevalence` and `design-effects`."""

import argparse
import sys
from typing import TYPE_CHECKING

import bayes_mlfi as mlfi
from bayes_mlfi.cli import options
from bayes_mlfi.cli.output import say, show
from bayes_mlfi.cli.projecting import add_views, check_plot, save_plot, show_result
from bayes_mlfi.errors import InputError

if TYPE_CHECKING:
    from bayes_mlfi.projection.health_table import HealthTable


def register(commands: options.Commands) -> None:
    """Add these commands."""
    parser = options.command(commands, "table", table)
    options.add_profile(parser)
    parser.add_argument(
        "--healthy", metavar="STATES", help="the states or groups that count (all but `disabled`)"
    )
    add_table_views(parser)

    parser = options.command(commands, "decompose", decompose)
    options.add_profile(parser)
    parser.add_argument(
        "--split", choices=["transition", "age", "both"], default="transition", help="(transition)"
    )
    parser.add_argument("--band", type=int, default=5, metavar="YEARS", help="of age (5)")
    parser.add_argument("--quantity", help="only this one, such as years_in:H")
    parser.add_argument("--plot", metavar="FILE", help="also draw it, by transition and by age")

    parser = options.command(commands, "sojourn", sojourn)
    options.add_profile(parser)
    parser.add_argument("--next", action="store_true", help="the chance of each next state instead")
    add_views(parser)

    options.add_source(options.command(commands, "ratios", ratios))
    options.add_source(options.command(commands, "design-effects", design_effects))

    parser = options.command(commands, "prevalence", prevalence)
    options.add_source(parser)
    parser.add_argument(
        "--data", nargs="+", default=[], help="visits or spells: those fitted, or others"
    )
    parser.add_argument("--times", type=options.numbers, help="years since entry, such as 1,2,5")


def table(args: argparse.Namespace) -> None:
    """Total, healthy and unhealthy years and the healthy share, as a paper prints them.

    For a population by age and sex: --age 65,75,85 --state observed --by female.
    """
    check_table_views(args)
    healthy = args.healthy and options.names(args.healthy)
    show_health_table(options.project(args).health_table(healthy), args)


def add_table_views(parser: argparse.ArgumentParser) -> None:
    """Add a health table's --format and --plot."""
    parser.add_argument("--format", choices=["csv", "markdown", "latex"], help="to print it in")
    parser.add_argument("--plot", metavar="FILE", help="also draw it by age")


def check_table_views(args: argparse.Namespace) -> None:
    """Refuse views that cannot be given, before any work is done."""
    if args.csv and args.format not in (None, "csv"):
        raise InputError(f"Give --csv or --format {args.format}, not both.")
    if args.plot:
        check_plot(args.plot)


def show_health_table(found: "HealthTable", args: argparse.Namespace) -> None:
    """Print a health table in the format that was asked for, and draw it if that was."""
    figure = args.plot and mlfi.plots.expectancies(found)
    if args.format in ("markdown", "latex"):
        sys.stdout.write(found.to_latex() if args.format == "latex" else found.to_markdown())
    elif args.csv or args.format:
        show(found.summary(), csv=True)
    else:
        show(found.rounded())
    if figure:
        save_plot(figure, args.plot)


def decompose(args: argparse.Namespace) -> None:
    """Split the gap between two profiles' expectancies by transition, age and starting mix.

    Give one thing two values, such as --set female=0,1 or --year 2000,2010, or use --by female.
    """
    if args.plot:
        check_plot(args.plot)
    life = options.project(args)
    parts = life.decomposition(args.split, band=args.band)
    if args.quantity:
        parts = parts.sel(quantity=[args.quantity])
    show(parts.summary(), args.csv)
    labels = [dim for dim in ("part", "age_band") if dim in parts.draws.dims]
    whole = parts.draws.sum(labels).mean("draw").to_series()
    say(", ".join(f"{name} {gap:.3f}" for name, gap in whole.items()) + ".", "The whole gap: ")
    if args.plot:
        both = life.decomposition("both", band=args.band)
        save_plot(mlfi.plots.decomposition(both, args.quantity), args.plot)


def sojourn(args: argparse.Namespace) -> None:
    """The mean length of a stay in each state, or the chance of each next state."""
    if args.state is not None or args.duration is not None:
        raise InputError("sojourn follows a new stay in each state. Give no --state or --duration.")
    life = options.project(args)
    show_result(life.next_state() if args.next else life.sojourn(), args)


def ratios(args: argparse.Namespace) -> None:
    """Show the hazard ratios, with their 95% intervals."""
    show(options.open_source(args).hazard_ratios(), args.csv)


def design_effects(args: argparse.Namespace) -> None:
    """Show how much a survey's weights, clusters and strata widened each interval."""
    show(options.open_source(args).design_effects(), args.csv)


def prevalence(args: argparse.Namespace) -> None:
    """Show the observed against the expected share in each state, by time since entry."""
    show(options.open_source(args).prevalence(*args.data, times=args.times), args.csv)
