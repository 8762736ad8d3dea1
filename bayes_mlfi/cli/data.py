"""The options that say how data are read, and `simulate`, which writes some."""

import argparse
from typing import TYPE_CHECKING, Any

import bayes_mlfi as mlfi
from bayes_mlfi.cli.options import Commands, add_source, chosen, command, open_source
from bayes_mlfi.cli.output import say
from bayes_mlfi.outputs import check_writable

if TYPE_CHECKING:
    from bayes_mlfi import Model


def add_model_and_data(parser: argparse.ArgumentParser) -> None:
    """MODEL and DATA, and what changes how they are read."""
    parser.add_argument("model", metavar="MODEL", help="a model file, or a built-in model's name")
    parser.add_argument("data", metavar="DATA", nargs="+", help="one table, or several alike")
    parser.add_argument("--variant", help="such as static, trend or frailty")
    parser.add_argument("--likelihood", choices=["exact", "midpoint", "panel"], help="for visits")
    parser.add_argument("--noise", choices=["poisson", "negative-binomial"])
    parser.add_argument(
        "--prevalence", metavar="FILE", help="survey counts, for the hidden-care model"
    )


def model_of(args: argparse.Namespace) -> "Model":
    """The model, with the options laid over it."""
    return mlfi.model(args.model, **chosen(args, "variant", "likelihood", "noise"))


def reading_of(args: argparse.Namespace) -> dict[str, Any]:
    """As arguments of `Model.check` and `Model.fit`."""
    return chosen(args, "prevalence", "scheduler")


def register(commands: Commands) -> None:
    """Add `simulate`."""
    parser = command(commands, "simulate", simulate, csv=False)
    add_source(parser)
    parser.add_argument("--people", type=int, required=True)
    parser.add_argument("--out", metavar="FILE", required=True, help="its suffix picks the format")
    parser.add_argument("--seed", type=int, default=0, help="(0)")
    parser.add_argument("--waves", type=int, help="of interviews, two years apart (9)")
    parser.add_argument("--dropout", type=float, help="the share who leave at each wave (0.04)")
    parser.add_argument(
        "--exact", action="store_true", default=None, help="add every change, at its true time"
    )


def simulate(args: argparse.Namespace) -> None:
    """Write synthetic data from a fit or from published estimates."""
    from bayes_mlfi.data.files import write_table

    check_writable(args.out)
    table = open_source(args).simulate(
        args.people, seed=args.seed, **chosen(args, "waves", "dropout", "exact")
    )
    write_table(table, args.out)
    say(f"Wrote {len(table):,} rows of synthetic data to {args.out}.")
