"""The command line: arguments in, tables out.

Each module adds its commands with `register`, and imports the library only when one of them runs, so
that ``--help`` answers at once.
"""

import argparse
import gc
import signal
import sys
import warnings
from collections.abc import Sequence

import bayes_mlfi
from bayes_mlfi.cli import (
    assessing,
    data,
    demo,
    demography,
    fitting,
    hidden,
    nation,
    pricing,
    projecting,
    reporting,
    reproducing,
    standards,
)
from bayes_mlfi.cli.output import allow_any_encoding, show_warning
from bayes_mlfi.cli.process import steady_streams, stopping_cleanly
from bayes_mlfi.errors import InputError, MachineError, ModelWarning

_MODULES = (
    demo,
    fitting,
    projecting,
    demography,
    nation,
    pricing,
    standards,
    hidden,
    reporting,
    assessing,
    data,
    reproducing,
)


def parser() -> argparse.ArgumentParser:
    """The parser of every command and option."""
    top = argparse.ArgumentParser(
        prog="bayes-mlfi",
        description="Fit Bayesian multi-state models of health and mortality, and turn them into "
        "life expectancies and premiums. Start with `bayes-mlfi demo`.",
        epilog="Exit 2 means bad input, and exit 3 a saved fit that did not converge, "
        "or a calibration that did not pass.",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="store_true", help="show the version")
    commands = top.add_subparsers(title="commands", metavar="COMMAND")
    for module in _MODULES:
        module.register(commands)
    return top


def program() -> int:
    """Run `main` in a process of its own. Garbage collection slows short commands, so do less."""
    gc.set_threshold(20_000)
    code = main()
    gc.freeze()  # or the collector searches every imported object again at exit
    return code


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and give its exit code."""
    allow_any_encoding()
    top = parser()
    args = top.parse_args(arguments)
    if args.version:
        print(f"bayes-mlfi {bayes_mlfi.__version__}")
        return 0
    if "run" not in args:
        top.print_help()
        return 0
    with steady_streams() as output, warnings.catch_warnings():
        warnings.simplefilter("always", ModelWarning)
        warnings.showwarning = show_warning()
        code = _run(args)
        output.flush()
        if output.lost_output and code in (0, fitting.NOT_CONVERGED):
            return _failed(f"Cannot write to the standard output: {output.failure}.", 1)
        return code


def _run(args: argparse.Namespace) -> int:
    """Run the command, and turn whatever stops it into a message and an exit status."""
    signals: list[int] = []
    try:
        with stopping_cleanly() as signals:
            return args.run(args) or 0
    except (KeyboardInterrupt, Exception) as error:
        if signals or isinstance(error, KeyboardInterrupt):
            print("Interrupted. Earlier files are unchanged.", file=sys.stderr)
            return 128 + (signals[0] if signals else signal.SIGINT)
        if isinstance(error, InputError):
            return _failed(str(error), 1 if isinstance(error, MachineError) else 2)
        if isinstance(error, MemoryError):
            return _failed("Out of memory. Use fewer draws, profiles or cells.", 1)
        if isinstance(error, OSError):
            place = f" ({error.filename})" if error.filename else ""
            return _failed(f"{error.strerror or error}{place}. Earlier files are unchanged.", 1)
        raise


def _failed(message: str, code: int) -> int:
    print(f"error: {message}", file=sys.stderr)
    return code
