"""Arguments that several commands share, and what they turn into."""

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import bayes_mlfi as mlfi
from bayes_mlfi.errors import InputError, nearest, whole

if TYPE_CHECKING:
    from bayes_mlfi import Fit
    from bayes_mlfi._projection import Projection

type Commands = Any  # argparse's collection of subcommands, whose class is private
type Run = Callable[[argparse.Namespace], int | None]


def command(commands: Commands, name: str, run: Run, csv: bool = True) -> argparse.ArgumentParser:
    """Add a command, described by the docstring of the function that runs it."""
    summary = (run.__doc__ or name).splitlines()[0].replace("%", "%%")
    parser = commands.add_parser(name, help=summary, description=run.__doc__, allow_abbrev=False)
    parser.set_defaults(run=run)
    if csv:
        parser.add_argument("--csv", action="store_true", help="print CSV, with unrounded numbers")
    return parser


def add_source(parser: argparse.ArgumentParser) -> None:
    """Add SOURCE and its --variant."""
    parser.add_argument(
        "source",
        metavar="SOURCE",
        help="a saved fit; a built-in model, for its published estimates; or a model file, for "
        "its [standard] tables",
    )
    parser.add_argument("--variant", help="which of a built-in model's published estimates")


def open_source(args: argparse.Namespace) -> "Fit":
    """The fit that SOURCE names."""
    from bayes_mlfi.spec.files import built_in_names

    if args.source in built_in_names():
        return mlfi.published(args.source, args.variant)
    if not Path(args.source).expanduser().exists():
        raise InputError(
            f"There is no file {args.source}, and no built-in model of that name. "
            f"{nearest(args.source, built_in_names())}"
        )
    if Path(args.source).suffix.lower() == ".toml":
        fit = mlfi.model(args.source).from_standard()
    else:
        fit = mlfi.load(args.source)
    if args.variant not in (None, fit.model.variant):
        raise InputError(
            f"{args.source} is a {fit.model.variant} fit. Leave out --variant, or fit again."
        )
    return fit


def add_sampling(parser: argparse.ArgumentParser) -> None:
    """Add the sampler's options."""
    group = parser.add_argument_group("sampling")
    group.add_argument("--seed", type=int, default=0, help="the same seed gives the same draws (0)")
    group.add_argument("--draws", type=int, help="kept in each chain (1000)")
    group.add_argument("--tune", type=int, help="warm-up steps in each chain (1000)")
    group.add_argument("--chains", type=int, help="(4)")
    group.add_argument("--target-accept", type=float, help="raise it towards 1 if draws diverge")
    group.add_argument(
        "--method",
        choices=["auto", "nuts", "shortcut"],
        help="for panels, and exact histories fitted by stay (auto)",
    )


def sampling_of(args: argparse.Namespace) -> dict[str, Any]:
    """The sampler's options, as arguments of `Model.fit`."""
    return chosen(args, "seed", "draws", "tune", "chains", "target_accept", "method")


def add_profile(parser: argparse.ArgumentParser, table: bool = True) -> None:
    """Add SOURCE, and the options for who is projected and on what assumptions."""
    add_source(parser)
    who = parser.add_argument_group(
        "profile", "A list such as --set female=0,1 gives a result for each value."
    )
    who.add_argument("--age", type=numbers, help="at the start")
    who.add_argument("--year", type=numbers, help="at the start")
    who.add_argument(
        "--state",
        help="at the start (the first); a mix such as H=0.9,M=0.1; or a population's, which is "
        "`observed` in the survey or `stable` under the rates",
    )
    who.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a covariate, its path by age such as smoker=1@50,0@60, or a clock; repeat for each",
    )
    who.add_argument(
        "--duration",
        type=numbers,
        help="years already in the state, where the rates depend on it (0)",
    )
    who.add_argument(
        "--histories", metavar="FILE", help="visits or spells; each person starts at their last row"
    )
    if table:
        who.add_argument("--profiles", metavar="FILE", help="a table with a row for each profile")
        who.add_argument(
            "--over",
            metavar="PEOPLE",
            help="average the other covariates over the fit's `sample`, or over a file of people",
        )
        who.add_argument(
            "--by", type=names, metavar="NAMES", help="split those people into groups, as they are"
        )
    add_setting(parser)


def add_setting(parser: argparse.ArgumentParser, max_age: int = 100, horizon: bool = True) -> None:
    """Add the options for how far a projection runs, and on what assumptions."""
    how = parser.add_argument_group("projection")
    how.add_argument("--max-age", type=float, help=f"where it stops ({max_age})")
    if horizon:
        how.add_argument(
            "--horizon",
            type=float,
            metavar="YEARS",
            help="stop after so long, for restricted means",
        )
    how.add_argument("--draws", type=int, help="how many to use")
    how.add_argument("--seed", type=int, default=0, help="of the factor's future (0)")
    how.add_argument(
        "--basis", choices=["cohort", "period"], default="cohort", help="period freezes the rates"
    )
    how.add_argument(
        "--trend-until", type=float, metavar="YEAR", help="stop the trend after this year"
    )
    how.add_argument(
        "--factor",
        action="append",
        default=[],
        metavar="VALUES",
        help="fix the factor's future: a value each period, or `last`; for one of several, factor_2=1,2",
    )
    how.add_argument(
        "--scale",
        action="append",
        default=[],
        metavar="'A -> B=1.1'",
        help="multiply a transition's rate; 1.35/1.25 goes by year, with the last held",
    )
    how.add_argument(
        "--shock",
        action="append",
        default=[],
        metavar="YEAR=1.15",
        help="multiply that year's death rates; or the rates named, as in '2030: A -> B=1.2'",
    )
    how.add_argument(
        "--no-new-shocks", action="store_true", help="leave out the shocks that come by chance"
    )
    how.add_argument(
        "--rates",
        action="append",
        default=[],
        metavar="'A -> B=FILE'",
        help="take a transition's rates from your table of age, sex and qx or rate",
    )


def profile_of(args: argparse.Namespace) -> dict[str, Any]:
    """The options of `add_profile`, as arguments of `Fit.project` and `Fit.portfolio`."""
    state: Any = args.state
    if state is not None:
        state = amounts(state) if "=" in state else _one_or_list(state.split(","))
    covariates = covariates_of(args)
    factor = _factor_paths(args.factor)
    tables = dict(pair(text, "'H -> Dead=mortality.csv'") for text in args.rates)
    if len(tables) < len(args.rates):
        raise InputError("--rates names a transition twice. Give each once.")
    return chosen(
        args,
        "age",
        "year",
        "duration",
        "profiles",
        "histories",
        "over",
        "by",
        "max_age",
        "horizon",
        "draws",
        "seed",
        "basis",
    ) | {
        "state": state,
        "covariates": covariates,
        "scenario": mlfi.Scenario(
            args.trend_until,
            factor,
            scales(args.scale),
            tables=tables,
            shocks=_shocks(args.shock),
            new_shocks=not args.no_new_shocks,
        ),
    }


def covariates_of(args: argparse.Namespace) -> dict[str, Any]:
    """What ``--set`` says: each covariate's value, or its list of them."""
    covariates = {}
    for name, value in (pair(text, "female=0") for text in args.set):
        if name in covariates:
            raise InputError(f"--set gives {name} twice. For both, write --set {name}=0,1.")
        covariates[name] = _covariate(value)
    return covariates


def _covariate(text: str) -> Any:
    """What ``--set`` gives a name: a value, a list, or a path such as ``1@50,0@60``."""
    steps = [re.fullmatch(r"(.+)@\s*(\d+\.?\d*)\s*", part) for part in text.split(",")]
    if all(steps):
        return {float(step[2]): _number_or_text(step[1]) for step in steps if step}
    return _one_or_list([_number_or_text(part) for part in text.split(",")])


def _shocks(texts: list[str]) -> dict[Any, Any]:
    """What ``--shock`` says, as `Scenario` takes it."""
    shocks: dict[Any, Any] = {}
    for text in texts:
        year, named, rates = text.partition(":")
        if not named:
            year, rates = pair(text, "2030=1.15")
        shocks[whole("The year of a shock", _number(year))] = (
            scales([rates]) if named else _number(rates)
        )
    if len(shocks) < len(texts):
        raise InputError("--shock names a year twice. Give each once.")
    return shocks


def _factor_paths(texts: list[str]) -> Any:
    """What ``--factor`` says, as `Scenario` takes it."""

    def path(text: str) -> Any:
        return text if text == "last" else [_number(one) for one in text.split(",")]

    if not any("=" in text for text in texts):
        return path(texts[-1]) if texts else None
    paths = dict(pair(text, "factor_2=1,2") for text in texts)
    if len(paths) < len(texts):
        raise InputError("--factor names a factor twice. Give each once.")
    return {name: path(text) for name, text in paths.items()}


def inputs_of(args: argparse.Namespace) -> list[str]:
    """The files that SOURCE, the profile and the contract name, which no output may replace."""
    named = chosen(args, "source", "profiles", "histories", "over", "policies", "assumptions")
    tables = mlfi.Assumptions.load(args.assumptions).tables if "assumptions" in named else {}
    rates = (text.partition("=")[2].strip() for text in args.rates)
    return [*named.values(), *map(str, tables.values()), *rates]


def project(args: argparse.Namespace) -> "Projection":
    """The projection that SOURCE and the profile describe."""
    return open_source(args).project(**profile_of(args))


def chosen(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The values of the named options, without those that were not given."""
    return {name: getattr(args, name) for name in names if getattr(args, name, None) is not None}


def numbers(text: str) -> float | list[float]:
    """Parse one number or a list: ``65``, or ``65,70``."""
    return _one_or_list([float(part) for part in text.split(",")])


def names(text: str) -> list[str]:
    """Parse a list of names, such as ``female,region``."""
    return [name.strip() for name in text.split(",")]


def amounts(text: str) -> dict[str, float]:
    """Parse amounts by name, such as ``D=2000,MD=3000``."""
    pairs = [pair(part, "D=2000") for part in text.split(",")]
    if len(dict(pairs)) < len(pairs):
        raise InputError(f"{text!r} gives a name twice. Give each once.")
    return {name: _number(value) for name, value in pairs}


def scales(texts: list[str]) -> dict[str, Any]:
    """Parse multipliers such as ``H -> D=1.1`` and ``H -> D=1.35/1.25``, apart or joined by commas."""
    pairs = [pair(part, "'H -> D=1.1'") for text in texts for part in text.split(",")]
    if len(dict(pairs)) < len(pairs):
        raise InputError(f"{','.join(texts)!r} gives a name twice. Give each once.")
    return {name: _one_or_list([_number(v) for v in value.split("/")]) for name, value in pairs}


def amount_or_amounts(text: str) -> float | dict[str, float]:
    """Parse one amount or amounts by name: ``3000``, or ``D=2000,MD=3000``."""
    return amounts(text) if "=" in text else _number(text)


def pair(text: str, example: str) -> tuple[str, str]:
    """Split ``name=value``. An error shows the `example`."""
    name, _, value = (part.strip() for part in text.partition("="))
    if not name or not value:
        raise InputError(f"{text!r} should be a name and a value, as in {example}.")
    return name, value


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{text!r} should be a plain number, such as 3000 or 0.03.") from None


def _number_or_text(text: str) -> Any:
    """A whole number where it reads back the same; the model decides what any other text is."""
    text = text.strip()
    return int(text) if text.isascii() and text.isdigit() and str(int(text)) == text else text


def _one_or_list(values: list[Any]) -> Any:
    return values[0] if len(values) == 1 else values
