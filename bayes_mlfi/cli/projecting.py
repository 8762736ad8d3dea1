"""What becomes of people: `expectancy` and `project`."""

import argparse
from typing import TYPE_CHECKING

import bayes_mlfi as mlfi
from bayes_mlfi.cli import options
from bayes_mlfi.cli.output import say, show
from bayes_mlfi.errors import InputError
from bayes_mlfi.outputs import check_writable

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from bayes_mlfi.projection.result import Result

_TABLES = (
    *("occupancy", "survival", "prevalence", "rates", "probabilities", "life-table"),
    *("continuance", "true-states"),
)


def register(commands: options.Commands) -> None:
    """Add these commands."""
    parser = options.command(commands, "expectancy", expectancy)
    options.add_profile(parser)
    add_views(parser)

    parser = options.command(commands, "project", project)
    options.add_profile(parser)
    parser.add_argument("--table", choices=_TABLES, default="occupancy", help="(occupancy)")
    parser.add_argument(
        "--every", type=int, metavar="MONTHS", help="between rows (12, or 1 with --csv)"
    )
    parser.add_argument("--months", type=int, help="that --table probabilities spans (12)")
    parser.add_argument(
        "--within",
        metavar="GROUP",
        help="whose stay --table continuance follows (the start's state)",
    )
    parser.add_argument(
        "--plot", metavar="FILE", help="also draw the occupancy or survival, with bands"
    )
    add_views(parser)


def add_views(parser: argparse.ArgumentParser) -> None:
    """Add --wide, --variance and --contrast, the other views of a result."""
    view = parser.add_mutually_exclusive_group()
    view.add_argument("--wide", action="store_true", help="means only, side by side in columns")
    view.add_argument("--variance", action="store_true", help="split the variance by its source")
    parser.add_argument("--contrast", action="store_true", help="show each profile less the first")


def show_result(result: "Result", args: argparse.Namespace) -> None:
    """Print a result's summary, or the view of it that was asked for."""
    from bayes_mlfi.projection.result import labels_of

    result_dims = ("quantity", "product", "month", "year", "state", "transition", "from", "to")
    frame = labels_of(result)
    labels = [str(dim) for dim in frame.dims]
    first = {dim: frame[dim][0].item() for dim in labels if dim not in result_dims}
    if args.contrast:
        if all(frame.sizes[dim] == 1 for dim in first):
            raise InputError("--contrast needs several profiles, such as --set female=0,1.")
        result = result - result.sel(first)
    table = result.variance() if args.variance else result.summary()
    if args.contrast:
        table = table[(table[list(first)] != list(first.values())).any(axis="columns")]
    if "age" in table and (args.max_age or not args.horizon):  # an older profile ends sooner
        table = table[table["age"] < (args.max_age or 100) + 0.99 / 12]
    if args.wide and labels[-1] != "month":
        show(_side_by_side(table, labels[-1]), args.csv)
    else:  # the figures keep their places in CSV, however many labels the profiles add
        show(table, args.csv, [*(dim for dim in labels if dim in result_dims), *table.columns[-4:]])


def _side_by_side(table: "pd.DataFrame", label: str) -> "pd.DataFrame":
    """A column of means for each value of `label`, which changes fastest down the `table`."""
    names = table[label].unique()
    wide = table.iloc[:: len(names), :-4].drop(columns=label)
    for place, name in enumerate(names):
        means = table["mean"].to_numpy()[place :: len(names)]
        wide.insert(wide.shape[1], f"{name} ({label})" if name in wide else name, means)
    return wide


def check_plot(path: str) -> None:
    """Refuse a figure's path before any work is done."""
    from bayes_mlfi.charts.style import image_format

    image_format(path)
    check_writable(path)


def save_plot(figure: "Figure", path: str) -> None:
    """Write a figure, in the format that the suffix names."""
    from bayes_mlfi.charts.style import save_figure

    save_figure(figure, path)
    say(f"Drew {path}.")


def expectancy(args: argparse.Namespace) -> None:
    """Life expectancy, years in each state, and the chance and age of first entry."""
    show_result(options.project(args).expectancy(), args)


def project(args: argparse.Namespace) -> None:
    """Occupancy, survival, prevalence, rates, probabilities or a life table, over time."""
    from bayes_mlfi.projection.result import labels_of

    every = args.every if args.every is not None else 1 if args.csv else 12
    if every < 1:
        raise InputError(f"--every must be at least 1, and is {every}.")
    if args.plot:
        if args.table not in ("occupancy", "survival"):
            raise InputError("--plot draws --table occupancy or --table survival.")
        check_plot(args.plot)
    if args.months is not None and args.table != "probabilities":
        raise InputError("--months is for --table probabilities. For other rows, use --every.")
    if args.within is not None and args.table != "continuance":
        raise InputError("--within is for --table continuance.")
    life = options.project(args)
    if args.table == "true-states":
        show(life.true_states(), args.csv)
        return
    result = getattr(life, args.table.replace("-", "_"))(**options.chosen(args, "months", "within"))
    months = labels_of(result)["month"].to_numpy()
    show_result(result.sel(month=months[months % every == 0]), args)
    if args.plot:
        save_plot(getattr(mlfi.plots, args.table)(life), args.plot)
