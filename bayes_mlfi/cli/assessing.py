"""Judging fits and models: `compare` and `calibrate`."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import bayes_mlfi as mlfi
from bayes_mlfi.cli import options
from bayes_mlfi.cli.data import add_model_and_data, model_of
from bayes_mlfi.cli.output import say, show
from bayes_mlfi.cli.projecting import check_plot, save_plot
from bayes_mlfi.errors import InputError, whole
from bayes_mlfi.outputs import check_writable

if TYPE_CHECKING:
    from concurrent.futures import Executor

NOT_CALIBRATED = 3


def register(commands: options.Commands) -> None:
    """Add these commands."""
    parser = options.command(commands, "compare", compare)
    parser.add_argument("fits", metavar="FIT", nargs="+", help="saved fits of the same data")
    parser.add_argument(
        "--data", nargs="+", help="what they were fitted to, to score by person or cluster"
    )
    parser.add_argument(
        "--forecast",
        type=int,
        metavar="N",
        help="refit without the last N periods, and score those",
    )
    parser.add_argument(
        "--bayes-factor",
        action="store_true",
        help="add twice the log Bayes factor, and the ratio of maximised likelihoods",
    )
    parser.add_argument("--seed", type=int, default=0, help="(0)")

    parser = options.command(commands, "calibrate", calibrate)
    add_model_and_data(parser)
    parser.add_argument("--replications", type=int, help="(200)")
    parser.add_argument("--truth", metavar="MODEL", help="simulate from this model instead")
    parser.add_argument(
        "--checkpoint", metavar="FILE", help="keep progress here, and resume from it"
    )
    parser.add_argument("--plot", metavar="FILE", help="draw the ranks, as PNG, SVG or PDF")
    parser.add_argument("--workers", type=int, help="processes to run the fits in")
    whose = parser.add_argument_group("premium", "What is left out is taken from within the data.")
    whose.add_argument(
        "--profile",
        metavar="NAME=VALUE",
        nargs="+",
        help="such as age=65 year=2012 state=H female=0",
    )
    whose.add_argument("--interest", type=float, help="(0.03)")
    whose.add_argument("--max-age", type=float, help="(100)")
    each = parser.add_argument_group("sampling, in each replication")
    for name, default in {"seed": 0, "draws": 500, "tune": 500, "chains": 2}.items():
        each.add_argument(f"--{name}", type=int, help=f"({default})")
    each.add_argument("--target-accept", type=float, help="raise it towards 1 if draws diverge")
    each.add_argument(
        "--method",
        choices=["auto", "nuts", "shortcut"],
        help="for panels, and exact histories fitted by stay (auto)",
    )


def compare(args: argparse.Namespace) -> None:
    """Rank fits of the same data by PSIS-LOO or by a forecast, best first."""
    chosen = options.chosen(args, "data", "forecast", "bayes_factor", "seed")
    show(mlfi.compare(*args.fits, **chosen), args.csv)


def calibrate(args: argparse.Namespace) -> int:
    """Check a model's intervals against truths simulated on the design of your data.

    It exits with 3 unless the study passes.
    """
    if getattr(args, "scheduler", None) is not None:
        raise InputError(
            "calibrate reads its design whole. Leave out --scheduler, and use --workers."
        )
    if args.plot is not None:
        check_plot(args.plot)
        check_writable(args.plot, [args.checkpoint])
    model, truth = model_of(args), None
    if args.truth is not None:
        truth = mlfi.model(args.truth, **options.chosen(args, "likelihood"))
    chosen = options.chosen(args, "replications", "checkpoint", "interest", "max_age", "prevalence")
    chosen |= options.sampling_of(args) | {"profile": _profile(args.profile or [])}
    with _pool(args.workers) as executor:
        study = mlfi.calibrate(model, *args.data, truth=truth, executor=executor, **chosen)
    show(study.summary(), args.csv)
    say(study.headline)
    if args.plot is not None:
        save_plot(mlfi.plots.calibration_ranks(study), args.plot)
    return 0 if study.passed else NOT_CALIBRATED


def _profile(pairs: list[str]) -> dict[str, float | str]:
    """Parse --profile. States and covariates stay text, for the model to interpret."""
    profile: dict[str, float | str] = {}
    for text in pairs:
        name, value = options.pair(text, "age=65")
        numeric = name in ("age", "year", "duration")
        profile |= options.amounts(text) if numeric else {name: value}
    return profile


@contextmanager
def _pool(workers: int | None) -> Iterator["Executor | None"]:
    if workers is None:
        yield None
        return
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import get_context

    # A forked process would inherit the locks of threads that it does not have.
    with ProcessPoolExecutor(whole("--workers", workers, 1), get_context("spawn")) as pool:
        yield pool
