"""From a model and data to a fit: `models`, `check`, `prior`, `fit`, `pool`, `summary` and `diagnose`."""

import argparse
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import bayes_mlfi as mlfi
from bayes_mlfi.cli import options
from bayes_mlfi.cli.data import add_model_and_data, model_of, reading_of
from bayes_mlfi.cli.output import say, show
from bayes_mlfi.errors import InputError
from bayes_mlfi.outputs import check_writable

if TYPE_CHECKING:
    from bayes_mlfi import Fit

NOT_CONVERGED = 3
WORTH_KEEPING = 30.0  # seconds of work, past which the draws are saved before their checks too


def register(commands: options.Commands) -> None:
    """Add these commands."""
    parser = options.command(commands, "models", models)
    parser.add_argument("name", metavar="NAME", nargs="?", help="a built-in model, or a model file")
    parser.add_argument("--variant")
    parser.add_argument("--toml", action="store_true", help="print it as a model file to edit")

    add_model_and_data(options.command(commands, "check", check))

    parser = options.command(commands, "prior", prior)
    add_model_and_data(parser)
    parser.add_argument("--out", metavar="FILE", required=True, help="such as prior.nc")
    parser.add_argument("--draws", type=int, help="(1000)")
    parser.add_argument("--seed", type=int, default=0, help="(0)")

    parser = options.command(commands, "fit", fit)
    add_model_and_data(parser)
    parser.add_argument(
        "--out", metavar="FILE", required=True, help="where to save the fit, such as fit.nc"
    )
    options.add_sampling(parser)

    parser = options.command(commands, "pool", pool)
    parser.add_argument("fits", metavar="FIT", nargs="+", help="a saved fit for each imputation")
    parser.add_argument("--out", metavar="FILE", required=True, help="such as pooled.nc")

    options.add_source(options.command(commands, "summary", summary))

    parser = options.command(commands, "diagnose", diagnose)
    options.add_source(parser)
    parser.add_argument(
        "--full",
        action="store_true",
        help="add the report's checks of predictions, priors and energy",
    )
    parser.add_argument(
        "--by", metavar="NAMES", help="show observed against expected by these, such as age,period"
    )
    parser.add_argument(
        "--prevalence", action="store_true", help="for a panel fit: shares in each state instead"
    )
    parser.add_argument(
        "--data", nargs="+", help="show observed against expected in these: those fitted, or others"
    )

    parser = options.command(commands, "dropout", dropout)
    options.add_source(parser)
    parser.add_argument("--data", nargs="+", required=True, help="what was fitted")
    parser.add_argument(
        "--ratio", type=float, required=True, help="of the leavers' rates to the others', such as 2"
    )
    parser.add_argument("--until", type=float, help="the study's end (the data's latest time)")
    parser.add_argument("--out", metavar="FILE", required=True, help="such as frailer.nc")


def models(args: argparse.Namespace) -> None:
    """List the built-in models, or show one's equation and priors."""
    import pandas as pd

    from bayes_mlfi.families import read_spec
    from bayes_mlfi.spec.files import built_in_names

    if args.name is None:
        titles = [(name, read_spec(name).title) for name in built_in_names()]
        show(pd.DataFrame(titles, columns=["model", "title"]), args.csv)
    else:
        model = mlfi.model(args.name, variant=args.variant)
        print(model.to_toml() if args.toml else model)


def check(args: argparse.Namespace) -> None:
    """Show what is read from the data: people, transitions, person-years and crude rates."""
    read = model_of(args).check(*args.data, **reading_of(args))
    if args.csv:
        say(read.heading)
    else:
        print(read.heading, end="\n\n")
    show(read.table, args.csv)
    for note in read.notes:
        say(note, "warning: " if note in read.warnings else "note: ")


def prior(args: argparse.Namespace) -> None:
    """Save draws from a model's prior, to project and price like a fit."""
    check_writable(args.out, [args.model, *args.data, args.prevalence])
    drawing = options.chosen(args, "draws", "seed")
    drawn = model_of(args).prior(*args.data, **reading_of(args), **drawing)
    drawn.save(args.out)
    show(drawn.summary(), args.csv)
    say(f"The draws are saved as {args.out}.")


def fit(args: argparse.Namespace) -> int:
    """Fit a model, save it, and give a verdict on it."""
    check_writable(args.out, [args.model, *args.data, args.prevalence])
    with _draws_kept_beside(args.out):
        fitted = model_of(args).fit(*args.data, **reading_of(args), **options.sampling_of(args))
        misplaced = _save_or_rescue(fitted, args.out)
    if misplaced:
        raise misplaced
    return _show_saved(fitted, args)


def pool(args: argparse.Namespace) -> int:
    """Pool fits of several imputed data sets into one fit, and save it."""
    check_writable(args.out, args.fits)
    pooled = mlfi.pool([mlfi.load(path) for path in args.fits])
    pooled.save(args.out)
    for finding in pooled.diagnose().findings:
        if finding.level != "ok":
            say(f"{finding.check}: {finding.message}", "warning: ")
    return _show_saved(pooled, args)


def _show_saved(fitted: "Fit", args: argparse.Namespace) -> int:
    """Show a new fit's summary and its verdict, and give the exit status."""
    verdict = fitted.diagnose()
    show(fitted.summary(), args.csv)
    # The findings that need attention were given as warnings.
    for finding in verdict.findings:
        if finding.level == "ok":
            say(f"{finding.check}: {finding.message}", f"{finding.label}: ")
    say(f"{verdict.headline} It is saved as {args.out}.")
    return 0 if verdict.converged else NOT_CONVERGED


@contextmanager
def _draws_kept_beside(path: str) -> Iterator[None]:
    """Save a long run's draws before they are checked, and remove them once the fit is saved.

    A process that is killed, as for want of memory, has no later chance.
    """
    from bayes_mlfi.posterior.unchecked import keeping

    began, target = time.monotonic(), Path(path).expanduser()
    spare = target.with_name(f"{target.stem}.unchecked-{os.urandom(2).hex()}.nc")

    def keep(unchecked: Callable[[], Any]) -> None:
        if time.monotonic() - began >= WORTH_KEEPING:
            with suppress(Exception):  # a spare copy must never cost the fit itself
                mlfi.Fit(unchecked()).save(spare)

    try:
        with keeping(keep):
            yield
    except BaseException:
        if spare.exists():
            say(f"The draws are kept as {spare}, without their checks.")
        raise
    spare.unlink(missing_ok=True)


def _save_or_rescue(fitted: "Fit", path: str) -> InputError | None:
    """Save a fit at `path`, or failing that anywhere. Gives an error to raise if it is elsewhere.

    The disk may have filled, or the folder gone, since the path was checked.
    """
    try:
        fitted.save(path)
    except InputError as error:
        for folder in (tempfile.gettempdir(), os.curdir, "~"):
            spare = Path(folder).expanduser() / f"rescued-fit-{os.urandom(4).hex()}.nc"
            with suppress(InputError):
                fitted.save(spare)
                return type(error)(f"{error} The fit is not lost: it is saved as {spare}.")
        raise
    return None


def dropout(args: argparse.Namespace) -> None:
    """Save the fit as it would be were those who dropped out frailer, to project and price."""
    check_writable(args.out, [args.source, *args.data])
    frailer = options.open_source(args).dropout(*args.data, ratio=args.ratio, until=args.until)
    frailer.save(args.out)
    show(frailer.summary(), args.csv)
    say(f"It is saved as {args.out}.")


def summary(args: argparse.Namespace) -> None:
    """Show each coefficient, with its 95% interval and its diagnostics."""
    show(options.open_source(args).summary(), args.csv)


def diagnose(args: argparse.Namespace) -> None:
    """Show a fit's verdict, or its observed against expected events."""
    import pandas as pd

    wants_table = args.by is not None or args.prevalence or args.data
    if args.full and wants_table:
        raise InputError(
            "--full adds to the verdict, which --by, --prevalence and --data replace. Give one."
        )
    fitted = options.open_source(args)
    if wants_table:
        by = [name.strip() for name in (args.by or "").split(",") if name.strip()]
        show(fitted.goodness_of_fit(by, prevalence=args.prevalence, data=args.data), args.csv)
    elif args.csv:
        findings = [vars(finding) for finding in fitted.diagnose(full=args.full).findings]
        show(pd.DataFrame(findings, columns=["check", "level", "message"]), csv=True)
    else:
        print(fitted.diagnose(full=args.full))
