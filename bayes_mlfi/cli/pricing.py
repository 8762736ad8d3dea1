"""What cover costs and earns: `price`, `reserves`, `cashflows`, `profit`, `rate-card`, `portfolio`,
`stress` and `lives`."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

import bayes_mlfi as mlfi
from bayes_mlfi.cli import contract, options
from bayes_mlfi.cli.output import say, show
from bayes_mlfi.cli.projecting import add_views, check_plot, save_plot, show_result
from bayes_mlfi.errors import InputError, probability
from bayes_mlfi.outputs import check_writable

if TYPE_CHECKING:
    from bayes_mlfi import Portfolio, Projection


def register(commands: options.Commands) -> None:
    """Add these commands."""
    parser = _command(commands, "price", price)
    parser.add_argument(
        "--level-premium", action="store_true", help="a monthly premium, not a single one"
    )
    parser.add_argument("--plot", metavar="FILE", help="also draw the premiums' distributions")
    add_views(parser)

    parser = _command(commands, "reserves", reserves)
    _add_premium(parser)
    parser.add_argument(
        "--in-state", type=int, default=0, metavar="MONTHS", help="already spent in the state (0)"
    )
    parser.add_argument(
        "--split", action="store_true", help="a row each for benefits, expenses and premiums"
    )
    add_views(parser)

    parser = _command(commands, "cashflows", cashflows)
    _add_premium(parser)
    parser.add_argument("--monthly", action="store_true", help="by month, not by policy year")
    add_views(parser)

    parser = _command(commands, "profit", profit)
    _add_premium(parser)
    parser.add_argument(
        "--chance-of-loss", type=float, metavar="P", help="find the premium that gives it"
    )
    parser.add_argument("--policies", type=float, default=1, metavar="N", help="sold alike (1)")
    add_views(parser)

    parser = _command(commands, "rate-card", rate_card)
    parser.add_argument("--out", required=True, metavar="FILE", help="the workbook, as .xlsx")
    parser.add_argument("--single", action="store_true", help="single premiums, not monthly ones")
    parser.add_argument("--title", default="Rate card", help="of its first sheet")
    contract.add_stresses(parser)

    parser = _book_command(commands, "portfolio", portfolio)
    parser.add_argument(
        "--by",
        type=options.names,
        metavar="COLUMNS",
        help="sum the values by these, as in `state,region` or `id`",
    )
    parser.add_argument("--out", metavar="FILE", help="also write each policy's value")
    parser.add_argument("--cash-flows", metavar="FILE", help="also write the payments by year")

    parser = _book_command(commands, "stress", stress)
    contract.add_stresses(parser)
    parser.add_argument("--own-only", action="store_true", help="without Solvency II's shocks")

    parser = _command(commands, "lives", lives)
    parser.add_argument("--premium", type=float, metavar="AMOUNT", help="charged each month (none)")
    parser.add_argument("--lives", type=int, default=100_000, help="for each profile (100000)")
    parser.add_argument("--out", metavar="FILE", help="also write every life")


def _command(
    commands: options.Commands, name: str, run: options.Run, table: bool = True
) -> argparse.ArgumentParser:
    """Add a command that values a contract for a profile."""
    parser = options.command(commands, name, run)
    options.add_profile(parser, table)
    contract.add_contract(parser)
    return parser


def _book_command(
    commands: options.Commands, name: str, run: options.Run
) -> argparse.ArgumentParser:
    """Add a command that values a book of policies."""
    parser = _command(commands, name, run, table=False)
    parser.add_argument(
        "--policies", required=True, metavar="N|FILE", help="a number alike, or a table of them"
    )
    parser.add_argument(
        "--premium", type=float, metavar="AMOUNT", help="each month, if the table has none (none)"
    )
    parser.add_argument("--level", type=float, default=0.995, help="of the value at risk (0.995)")
    return parser


def _add_premium(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--premium",
        type=amount,
        metavar="AMOUNT",
        help="charged each month (none), or `level` for the one that pays for the cover",
    )


def amount(text: str) -> float | str:
    """Parse a number, or ``level``. A usage error shows this function's name."""
    return text if text == "level" else float(text)


def _needs_a_premium(args: argparse.Namespace, cure: str) -> None:
    """Refuse the terms of a monthly premium, where none is charged."""
    if args.waived or args.premium_months is not None:
        raise InputError(f"--waived and --premium-months describe a monthly premium. {cure}.")


def _monthly_only(args: argparse.Namespace, cure: str) -> None:
    """Refuse --lapse, where the premium is single."""
    if args.lapse is not None:
        raise InputError(f"A policy with a single premium does not lapse. {cure}")


def _projected(args: argparse.Namespace) -> tuple["Projection", dict[str, Any]]:
    """The projection, and the arguments that say what to value on it."""
    if "premium" in args and args.premium is None and args.lapse is None and args.run is not profit:
        _needs_a_premium(args, "Add --premium")
    fit = options.open_source(args)
    terms = contract.terms_of(args, fit)
    life = fit.project(**options.profile_of(args))
    contract.warn_of_defaults(args, terms["product"])
    return life, terms


def _book(args: argparse.Namespace, by: list[str] | None = None) -> "Portfolio":
    probability("level", args.level, 0.995)
    fit = options.open_source(args)
    try:
        policies = float(args.policies)
    except ValueError:
        policies = args.policies
    terms, profile = contract.terms_of(args, fit), options.profile_of(args)
    profile.update(premium=args.premium, by=by)
    book = fit.portfolio(policies, **terms, **profile)
    contract.warn_of_defaults(args, terms["product"])
    return book


def price(args: argparse.Namespace) -> None:
    """Premiums, net or gross, of care cover, an annuity, and the two together."""
    if not args.level_premium:
        _needs_a_premium(args, "Add --level-premium")
        _monthly_only(args, "Add --level-premium.")
    if args.plot:
        check_plot(args.plot)
    life, terms = _projected(args)
    result = life.level_premium(**terms) if args.level_premium else life.price(**terms)
    show_result(result, args)
    if args.plot:
        save_plot(mlfi.plots.premiums(result), args.plot)


def reserves(args: argparse.Namespace) -> None:
    """The reserve in each state at each policy anniversary."""
    from bayes_mlfi.projection.result import labels_of

    life, terms = _projected(args)
    parts = life.reserves(premium=args.premium or 0.0, in_state=args.in_state, split=True, **terms)
    part = str(labels_of(parts).dims[-1])
    result = parts if args.split else parts.sel({part: "reserve"})
    if args.split or args.wide or args.variance or args.contrast or "assumptions" not in terms:
        show_result(result, args)
        return
    table = result.summary()
    first = ["month", "state", *table.columns[-4:]]
    for name in ("benefits", "expenses", "premiums"):
        table[name] = parts.sel({part: name}).mean().to_numpy().ravel()
    show(table.dropna(subset="mean"), args.csv, first)  # an older profile ends sooner


def cashflows(args: argparse.Namespace) -> None:
    """Expected benefits, and any expenses and premiums, undiscounted."""
    if args.interest is not None and args.premium != "level":
        raise InputError("Cash flows are not discounted. --interest serves only --premium level.")
    life, terms = _projected(args)
    show_result(life.cash_flows(yearly=not args.monthly, premium=args.premium, **terms), args)


def profit(args: argparse.Namespace) -> None:
    """The loss ratio, the profit and the chance of a loss; or the premium for a given chance."""
    life, terms = _projected(args)
    asked = options.chosen(args, "premium", "chance_of_loss", "policies")
    show_result(life.profit(**asked, **terms), args)


def rate_card(args: argparse.Namespace) -> None:
    """Write a workbook of premiums by age, sex and product, with the assumptions and stresses."""
    if args.single:
        _needs_a_premium(args, "Leave them out, or --single")
        _monthly_only(args, "Leave out --single or --lapse.")
    check_writable(args.out, options.inputs_of(args))
    life, terms = _projected(args)
    product = terms.pop("product")
    show(life.rate_card(args.out, product, single=args.single, title=args.title, **terms), args.csv)
    say(f"Wrote {args.out}.")


def portfolio(args: argparse.Namespace) -> None:
    """The mean, spread and tail of many policies' present value, new or in force."""
    from bayes_mlfi.tables.writer import check_format, write_table

    if args.out:
        check_format(args.out)
        check_writable(args.out, options.inputs_of(args))
    if args.cash_flows:
        check_format(args.cash_flows)
        check_writable(args.cash_flows, options.inputs_of(args))
        if args.out and Path(args.out).resolve() == Path(args.cash_flows).resolve():
            raise InputError("--out and --cash-flows name the same file. Give each its own.")
    book = _book(args, args.by)
    if args.out:
        write_table(book.values(), args.out)
        say(f"Wrote each policy's value to {args.out}.")
    if args.cash_flows:
        write_table(book.cash_flows(), args.cash_flows)
        say(f"Wrote the cash flows to {args.cash_flows}.")
    if args.by:
        show(book.values(args.by), args.csv)
    if not (args.by and args.csv):
        show(book.summary(args.level), args.csv)


def stress(args: argparse.Namespace) -> None:
    """A book's change in value under Solvency II's shocks and your own, beside the model's tail."""
    show(_book(args).stresses(standard=not args.own_only, level=args.level), args.csv)


def lives(args: argparse.Namespace) -> None:
    """The distribution of lifetime, time in care and present value, over synthetic lives."""
    from bayes_mlfi.pricing.simulation import describe_lives
    from bayes_mlfi.tables.writer import check_format, write_table

    if args.out:
        check_format(args.out)
        check_writable(args.out, options.inputs_of(args))
    life, terms = _projected(args)
    table = life.simulate(args.lives, premium=args.premium or 0.0, **terms)
    if args.out:
        write_table(table.assign(synthetic=1), args.out)
    show(describe_lives(table), args.csv)
