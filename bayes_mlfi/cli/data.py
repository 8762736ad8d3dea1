"""The options that say how data are read, and `simulate`, which writes some."""

import argparse
import re
from typing import TYPE_CHECKING, Any

import bayes_mlfi as mlfi
from bayes_mlfi.cli.options import Commands, add_source, chosen, command, numbers, open_source, pair
from bayes_mlfi.cli.output import say
from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate import schemes
from bayes_mlfi.outputs import check_writable

if TYPE_CHECKING:
    from bayes_mlfi import Model


def add_model_and_data(parser: argparse.ArgumentParser) -> None:
    """Add MODEL and DATA, and the options that change how they are read."""
    parser.add_argument("model", metavar="MODEL", help="a model file, or a built-in model's name")
    parser.add_argument(
        "data",
        metavar="DATA",
        nargs="+",
        help="one table, several alike, or a folder of Parquet files",
    )
    parser.add_argument("--variant", help="such as static, trend or frailty")
    parser.add_argument("--likelihood", choices=schemes.CHOICES, help="for visits")
    parser.add_argument("--noise", choices=["poisson", "negative-binomial"])
    parser.add_argument(
        "--prevalence", metavar="FILE", help="a prevalence, which may also be among the DATA"
    )
    files = parser.add_argument_group("reading", "Or under the model's [data].")
    files.add_argument(
        "--unit", choices=["years", "months", "weeks", "days"], help="of time (years)"
    )
    files.add_argument("--dates", choices=["day-first", "month-first"], help="for 03/04/2005")
    files.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="for 1,234: . or ,")
    files.add_argument("--encoding", help="of a text file, such as cp1251")
    files.add_argument("--sheet", help="of a workbook")
    files.add_argument(
        "--blank-state", choices=["alive", "skip"], help="what a visit with no state means"
    )
    files.add_argument("--since", type=float, metavar="YEAR", help="start follow-up there")
    files.add_argument("--until", type=float, metavar="YEAR", help="end follow-up there")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="of Dask, for Parquet files")
    survey = parser.add_argument_group("RAND HRS", "These and more can go under the model's [hrs].")
    survey.add_argument("--waves", type=span, metavar="4-12", help="the first and last (4 on)")
    survey.add_argument("--ages", type=span, metavar="50-100", help="to keep interviews at (all)")
    survey.add_argument(
        "--adl-threshold", type=int, metavar="N", help="difficulties to be disabled (2)"
    )
    survey.add_argument("--weights", action="store_true", default=None, help="use RwWTCRNH")
    survey.add_argument(
        "--equation-6", action="store_true", default=None, help="hold rates between interviews"
    )


def span(text: str) -> tuple[int, int]:
    """Parse a first and a last value, such as ``4-12``."""
    first, last = re.split(r"[-,:]", text)
    return int(first), int(last)


def model_of(args: argparse.Namespace) -> "Model":
    """The model, with the options laid over it."""
    tables = {
        "data": chosen(
            args, "unit", "dates", "decimal", "encoding", "sheet", "blank_state", "since", "until"
        ),
        "hrs": chosen(args, "waves", "ages", "adl_threshold", "weights", "equation_6"),
    }
    changes = {name: table for name, table in tables.items() if table}
    return mlfi.model(args.model, **changes, **chosen(args, "variant", "likelihood", "noise"))


def reading_of(args: argparse.Namespace) -> dict[str, Any]:
    """The options --prevalence and --scheduler, as arguments of `Model.check` and `Model.fit`."""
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
    parser.add_argument(
        "--layout", choices=["visits", "hrs"], default="visits", help="hrs is RAND's (visits)"
    )
    real = parser.add_argument_group("like a real survey")
    real.add_argument("--days", action="store_true", default=None, help="date it to the day")
    real.add_argument(
        "--jitter",
        type=float,
        metavar="YEARS",
        help="of an interview from its wave, at most (5/12)",
    )
    real.add_argument("--missed", type=float, help="the share of waves that people skip (0)")
    real.add_argument(
        "--own-values",
        action="store_true",
        default=None,
        help="of a fitted continuous covariate, for each person",
    )
    for kind, values in (("binary", "0 or 1"), ("continuous", "standard normal")):
        real.add_argument(
            f"--{kind}",
            action="append",
            metavar="NAME=EFFECT",
            help=f"add a covariate that is {values}, with one effect or a list by transition",
        )


def _effects(texts: list[str]) -> dict[str, Any]:
    """Parse covariates' effects, such as ``bmi=0.2`` or ``bmi=0.2,0,0.1,0.1``."""
    found = {}
    for name, effect in (pair(text, "bmi=0.2") for text in texts):
        if name in found:
            raise InputError(f"The covariate {name} is added twice. Give it once.")
        try:
            found[name] = numbers(effect)
        except ValueError:
            raise InputError(
                f"The effect of {name} should be numbers, and is {effect!r}."
            ) from None
    return found


def simulate(args: argparse.Namespace) -> None:
    """Write synthetic data from a fit or from published estimates."""
    from bayes_mlfi.multistate.data.hrs.writer import to_hrs
    from bayes_mlfi.tables import write_table
    from bayes_mlfi.tables.writer import check_format

    if args.layout == "hrs" and args.exact:
        raise InputError(
            "The HRS layout holds interviews, and not every change. Leave out --exact."
        )
    check_format(args.out)
    check_writable(args.out, [args.source])
    survey = chosen(args, "waves", "dropout", "exact", "days", "jitter", "missed", "own_values")
    survey |= {
        kind: _effects(texts) for kind, texts in chosen(args, "binary", "continuous").items()
    }
    table = open_source(args).simulate(args.people, seed=args.seed, **survey)
    if args.layout == "hrs":
        table = to_hrs(table)
    write_table(table, args.out)
    say(f"Wrote {len(table):,} rows of synthetic data to {args.out}.")
