"""`cohorts` and `predict`, the hidden-care family's own commands."""

import argparse
from typing import TYPE_CHECKING

import bayes_mlfi as mlfi
from bayes_mlfi.cli.options import Commands, add_source, chosen, command, numbers, open_source
from bayes_mlfi.cli.output import show
from bayes_mlfi.cli.projecting import check_plot, save_plot
from bayes_mlfi.errors import InputError

if TYPE_CHECKING:
    from bayes_mlfi._fit import Fit
    from bayes_mlfi.hidden.results.by_cohort import Cohorts

# Each table, and the options that apply to it.
_TABLES = {
    "expectancy": ("born",),
    "rates": ("born",),
    "mortality": ("born",),
    "forecast": ("until", "since", "plot"),
    "survey": ("prevalence", "plot"),
    "factor": ("until",),
    "portfolio": ("born", "lives"),
    "movement": ("born",),
    "sensitivity": ("born",),
}


def register(commands: Commands) -> None:
    """Add `cohorts` and `predict`."""
    parser = command(commands, "cohorts", cohorts)
    _add_shared(parser, required=False)
    parser.add_argument("--show", choices=list(_TABLES), default="expectancy", help="(expectancy)")
    parser.add_argument("--until", type=int, help="for forecast or factor: the last year")
    parser.add_argument("--since", type=int, help="for forecast: the first year, fitted or not")
    parser.add_argument("--prevalence", metavar="FILE", help="for survey: a later one, to predict")
    parser.add_argument("--plot", metavar="FILE", help="for forecast or survey: also draw it")
    parser.add_argument("--lives", type=numbers, help="for portfolio: its sizes (10,100,inf)")

    parser = command(commands, "predict", predict)
    _add_shared(parser, required=True)
    parser.add_argument("--age", type=int, required=True, help="at death, or now")
    parser.add_argument(
        "--known", choices=["dead", "alive", "autonomous"], required=True, help="at that age"
    )
    parser.add_argument("--entry", action="store_true", help="show the chance of each age at entry")


def cohorts(args: argparse.Namespace) -> None:
    """Hidden care: results by year of birth, forecasts, and how much they owe to the prior."""
    given = chosen(args, "born", "until", "since", "lives", "prevalence", "plot")
    if stray := given.keys() - _TABLES[args.show]:
        raise InputError(f"--{stray.pop()} does not apply to --show {args.show}. Leave it out.")
    if given.pop("plot", None):
        check_plot(args.plot)
    fit = open_source(args)
    answer = getattr(_cohorts(fit, args), args.show)(**given)
    show(answer.summary() if hasattr(answer, "draws") else answer, args.csv)
    if args.plot and args.show == "forecast":
        save_plot(mlfi.hidden.plots.mortality_forecast(fit, int(answer["year"].max())), args.plot)
    elif args.plot:
        save_plot(mlfi.hidden.plots.survey_fit(fit, args.prevalence), args.plot)


def predict(args: argparse.Namespace) -> None:
    """Hidden care: the unseen care of someone who has died, is alive, or is autonomous."""
    results = _cohorts(open_source(args), args)
    question = results.entry if args.entry else results.predict
    show(question(args.born, args.age, args.known).summary(), args.csv)


def _add_shared(parser: argparse.ArgumentParser, required: bool) -> None:
    add_source(parser)
    parser.add_argument("--born", type=numbers, required=required, help="a year, or 1920,1950")
    parser.add_argument("--draws", type=int, help="how many to use (1000)")
    parser.add_argument("--seed", type=int, default=0, help="of the factor's future (0)")


def _cohorts(fit: "Fit", args: argparse.Namespace) -> "Cohorts":
    return mlfi.hidden.cohorts(fit, draws=args.draws, seed=args.seed)
