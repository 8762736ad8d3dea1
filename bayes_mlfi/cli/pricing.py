"""What cover costs: `price`, `reserves`, `cashflows`, `portfolio` and `lives`."""

import argparse
from typing import TYPE_CHECKING, Any

import bayes_mlfi as mlfi
from bayes_mlfi.cli import options
from bayes_mlfi.cli.output import say, show
from bayes_mlfi.cli.projecting import add_views, check_plot, save_plot, show_result
from bayes_mlfi.errors import InputError, probability
from bayes_mlfi.outputs import check_writable

if TYPE_CHECKING:
    from bayes_mlfi import Fit
    from bayes_mlfi.pricing.interest import Interest
    from bayes_mlfi.pricing.products import Product
    from bayes_mlfi.pricing.valuation import Projection


def register(commands: options.Commands) -> None:
    """Add these commands."""
    parser = _command(commands, "price", price)
    parser.add_argument(
        "--level-premium", action="store_true", help="a monthly premium, not a single one"
    )
    parser.add_argument("--plot", metavar="FILE", help="also draw the premiums' distributions")
    _add_premium_terms(parser)
    add_views(parser)

    parser = _command(commands, "reserves", reserves)
    parser.add_argument(
        "--premium",
        type=amount,
        metavar="AMOUNT",
        help="charged each month (none), or `level` for the net one",
    )
    parser.add_argument(
        "--in-state", type=int, default=0, metavar="MONTHS", help="already spent in the state (0)"
    )
    _add_premium_terms(parser)
    add_views(parser)

    parser = _command(commands, "cashflows", cashflows, interest=False)
    parser.add_argument("--monthly", action="store_true", help="by month, not by policy year")
    add_views(parser)

    parser = _command(commands, "portfolio", portfolio, table=False)
    parser.add_argument(
        "--policies", required=True, metavar="N|FILE", help="a number alike, or a table of them"
    )
    parser.add_argument("--level", type=float, default=0.995, help="of the value at risk (0.995)")

    parser = _command(commands, "lives", lives)
    parser.add_argument("--lives", type=int, default=100_000, help="for each profile (100000)")
    parser.add_argument("--out", metavar="FILE", help="also write every life")


def _command(
    commands: options.Commands,
    name: str,
    run: options.Run,
    table: bool = True,
    interest: bool = True,
) -> argparse.ArgumentParser:
    parser = options.command(commands, name, run)
    options.add_profile(parser, table)
    group = parser.add_argument_group(
        "product", "Benefits are monthly, in arrears. Give 0 for one that is not wanted."
    )
    group.add_argument(
        "--ltc", metavar="AMOUNT", help="paid in care (3000), or by state, as in D=2000,MD=3000"
    )
    group.add_argument(
        "--waiting", type=int, default=3, metavar="MONTHS", help="in care before it is paid (3)"
    )
    group.add_argument("--cap", type=int, metavar="MONTHS", help="the most months of care paid")
    group.add_argument(
        "--annuity", type=float, default=1000, metavar="AMOUNT", help="paid while alive (1000)"
    )
    group.add_argument(
        "--deferred", type=int, default=0, metavar="MONTHS", help="before the annuity starts (0)"
    )
    group.add_argument(
        "--lump-sum",
        action="append",
        default=[],
        metavar="AMOUNT",
        help="on death, or on first entry, as in D=50000",
    )
    group.add_argument("--growth", type=float, default=0.0, help="of every benefit, a year (0)")
    if interest:
        group.add_argument(
            "--interest",
            default="0.03",
            metavar="RATE",
            help="a year (0.03), or spot rates by term, as in 1=0.02,30=0.04",
        )
    return parser


def amount(text: str) -> float | str:
    """A number, or ``level``. A usage error shows this function's name."""
    return text if text == "level" else float(text)


def _add_premium_terms(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--waived", metavar="STATES", help="where no monthly premium is due (disabled), or `none`"
    )
    parser.add_argument(
        "--premium-months", type=int, metavar="MONTHS", help="how long it is due (for life)"
    )


def _premium_terms(args: argparse.Namespace) -> dict[str, Any]:
    waived = args.waived and (
        [] if args.waived == "none" else [s.strip() for s in args.waived.split(",")]
    )
    return {"waived": waived, "months": args.premium_months}


def _refuse_premium_terms(args: argparse.Namespace, needed: str) -> None:
    if args.waived or args.premium_months is not None:
        raise InputError(f"--waived and --premium-months describe a monthly premium. Add {needed}.")


def _product(args: argparse.Namespace, fit: "Fit") -> "Product":
    product: Product = mlfi.Annuity(args.annuity, deferred=args.deferred, growth=args.growth)
    if args.ltc in (None, "0") and "disabled" not in fit.model.groups:
        if args.ltc is None:
            say(
                "The model has no `disabled` group, so care is left out. To include it, name its "
                "states, as in --ltc STATE=3000.",
                "note: ",
            )
    else:
        benefit = options.amount_or_amounts(args.ltc or "3000")
        product = (
            mlfi.LongTermCare(benefit, args.waiting, cap=args.cap, growth=args.growth) + product
        )
    for given in map(options.amount_or_amounts, args.lump_sum):
        for state, amount in given.items() if isinstance(given, dict) else [(None, given)]:
            product += mlfi.LumpSum(amount, state, growth=args.growth)
    return product


def _interest(args: argparse.Namespace) -> "Interest":
    given = options.amount_or_amounts(args.interest)
    if not isinstance(given, dict):
        return given
    try:
        return {float(term): rate for term, rate in given.items()}
    except ValueError:
        raise InputError(
            "A yield curve gives terms in years, as in --interest 1=0.02,30=0.04."
        ) from None


def _valued(args: argparse.Namespace, **terms: Any) -> tuple["Projection", "Product", "Interest"]:
    from bayes_mlfi._fit import posterior_of
    from bayes_mlfi.pricing.products import contract_rewards

    fit = options.open_source(args)
    product, interest = _product(args, fit), _interest(args) if "interest" in args else 0.0
    contract_rewards(
        product, posterior_of(fit).spec, interest, **terms
    )  # errors come before warnings
    return fit.project(**options.profile_of(args)), product, interest


def price(args: argparse.Namespace) -> None:
    """Net premiums of care cover, an annuity, and the two together."""
    if not args.level_premium:
        _refuse_premium_terms(args, "--level-premium")
    if args.plot:
        check_plot(args.plot)
    life, product, interest = _valued(args, **_premium_terms(args))
    if args.level_premium:
        result = life.level_premium(product, interest, **_premium_terms(args))
    else:
        result = life.price(product, interest)
    show_result(result, args)
    if args.plot:
        save_plot(mlfi.plots.premiums(result), args.plot)


def reserves(args: argparse.Namespace) -> None:
    """The reserve in each state at each policy anniversary."""
    if args.premium is None:
        _refuse_premium_terms(args, "--premium")
    life, product, interest = _valued(args, **_premium_terms(args))
    terms = _premium_terms(args)
    terms.update(premium=args.premium or 0.0, in_state=args.in_state)
    show_result(life.reserves(product, interest, **terms), args)


def cashflows(args: argparse.Namespace) -> None:
    """Expected benefit payments, undiscounted."""
    life, product, _ = _valued(args)
    show_result(life.cash_flows(product, yearly=not args.monthly), args)


def portfolio(args: argparse.Namespace) -> None:
    """The mean, spread and tail of many policies' present value."""
    probability("level", args.level, 0.995)
    fit = options.open_source(args)
    try:
        policies = float(args.policies)
    except ValueError:
        policies = args.policies
    book = fit.portfolio(policies, _product(args, fit), _interest(args), **options.profile_of(args))
    show(book.summary(args.level), args.csv)


def lives(args: argparse.Namespace) -> None:
    """The distribution of lifetime, time in care and present value, over synthetic lives."""
    from bayes_mlfi.pricing.valuation import describe_lives
    from bayes_mlfi.tables import write_table

    if args.out:
        check_writable(args.out, [args.source, args.profiles])
    life, product, interest = _valued(args)
    table = life.simulate(args.lives, product, interest)
    if args.out:
        write_table(table.assign(synthetic=1), args.out)
    show(describe_lives(table), args.csv)
