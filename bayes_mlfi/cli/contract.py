"""The options that say what is valued: the product, its premium's terms and the assumptions."""

import argparse
from typing import TYPE_CHECKING, Any

import bayes_mlfi as mlfi
from bayes_mlfi.cli import options
from bayes_mlfi.cli.output import say
from bayes_mlfi.errors import InputError, given_only, warn

if TYPE_CHECKING:
    from bayes_mlfi import Assumptions, Fit, Stress
    from bayes_mlfi.pricing.benefit import Product
    from bayes_mlfi.pricing.interest import Interest

_LOADINGS = {
    "--initial-expense": ("AMOUNT", "for each policy, at issue (0)"),
    "--premium-expense": ("SHARE", "of each premium, as in 0.1 (0)"),
    "--claim-expense": ("SHARE", "of each benefit (0)"),
    "--margin": ("SHARE", "of each premium, for profit (0)"),
}


def add_contract(parser: argparse.ArgumentParser) -> None:
    """Add the options for the product, and for the assumptions on which it is valued."""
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
    group.add_argument("--pool", type=float, metavar="AMOUNT", help="the most money paid for care")
    group.add_argument(
        "--utilisation", type=float, metavar="SHARE", help="of the care benefit that is drawn (1)"
    )
    group.add_argument(
        "--ends", action="store_true", help="end the policy when its cap or pool is used up"
    )
    group.add_argument("--annuity", type=float, metavar="AMOUNT", help="paid while alive (1000)")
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
    group.add_argument(
        "--less-claims", action="store_true", help="take the care paid off a lump sum on death"
    )
    group.add_argument("--growth", type=float, default=0.0, help="of every benefit, a year (0)")
    group.add_argument(
        "--increases",
        choices=["monthly", "yearly"],
        default="monthly",
        help="when the growth is added (monthly)",
    )
    group.add_argument(
        "--waived", metavar="STATES", help="where no monthly premium is due (disabled), or `none`"
    )
    group.add_argument(
        "--premium-months", type=int, metavar="MONTHS", help="how long it is due (for life)"
    )

    group = parser.add_argument_group("assumptions", "An option comes before the file's value.")
    group.add_argument("--assumptions", metavar="FILE", help="any of these, kept in TOML")
    group.add_argument(
        "--interest",
        metavar="RATE",
        help="a year (0.03), or spot rates by term, as in 1=0.02,30=0.04",
    )
    group.add_argument(
        "--lapse",
        type=options.numbers,
        metavar="RATES",
        help="yearly, by policy year with the last held, as in 0.05,0.02,0.007 (0)",
    )
    for flag, (metavar, meaning) in _LOADINGS.items():
        group.add_argument(flag, type=float, metavar=metavar, help=meaning)


def add_stresses(parser: argparse.ArgumentParser) -> None:
    """Add --stress."""
    parser.add_argument(
        "--stress",
        action="append",
        default=[],
        metavar="'NAME: SHOCKS'",
        help="one of your own, as in 'dementia: inception=1.5,D -> Dead=0.9,lapse=0.5'",
    )


def terms_of(args: argparse.Namespace, fit: "Fit") -> dict[str, Any]:
    """The checked arguments of a projection's pricing methods, from the options that were given."""
    from bayes_mlfi._fit import posterior_of
    from bayes_mlfi.pricing.contract import Contract

    waived = args.waived and (
        [] if args.waived == "none" else [name.strip() for name in args.waived.split(",")]
    )
    terms = given_only(
        product=_product(args, fit),
        interest=_interest(args),
        waived=waived if args.waived else None,
        months=args.premium_months,
        assumptions=_assumptions(args),
    )
    Contract.of(posterior_of(fit).spec, **terms)  # errors come before warnings
    return terms


def warn_of_defaults(args: argparse.Namespace, product: "Product") -> None:
    """Warn of a benefit that is valued only by default, and of terms for one that pays nothing."""
    paid = {part.kind for part in product.parts if part.benefit}
    named = args.ltc not in (None, "0") or args.annuity or args.lump_sum
    for kind, default in (("ltc", "Care of 3,000"), ("annuity", "An annuity of 1,000")):
        if named and kind in paid and getattr(args, kind) is None:
            warn(
                f"{default} a month is valued too, by default, beside the benefit that you gave. "
                f"To leave it out, add --{kind} 0."
            )
    terms = dict.fromkeys(("cap", "pool", "utilisation", "ends"), "ltc") | {"deferred": "annuity"}
    for flag, kind in terms.items():
        if getattr(args, flag) and kind not in paid:
            warn(
                f"--{flag} has no effect, since it is a term of --{kind}, which pays nothing here."
            )


def _product(args: argparse.Namespace, fit: "Fit") -> "Product":
    annuity = 1000 if args.annuity is None else args.annuity
    growth = options.chosen(args, "growth", "increases")
    product: Product = mlfi.Annuity(annuity, deferred=args.deferred, **growth)
    if args.ltc in (None, "0") and "disabled" not in fit.model.groups:
        if args.ltc is None:
            say(
                "The model has no `disabled` group, so care is left out. To include it, name its "
                "states, as in --ltc STATE=3000.",
                "note: ",
            )
    else:
        benefit = options.amount_or_amounts(args.ltc or "3000")
        terms = options.chosen(args, "cap", "pool", "utilisation", "ends")
        product = mlfi.LongTermCare(benefit, args.waiting, **terms, **growth) + product
    for given in map(options.amount_or_amounts, args.lump_sum):
        for state, amount in given.items() if isinstance(given, dict) else [(None, given)]:
            less_claims = args.less_claims and state is None
            product += mlfi.LumpSum(amount, state, less_claims=less_claims, **growth)
    if args.less_claims and not any(getattr(one, "less_claims", False) for one in product.parts):
        raise InputError("--less-claims needs a lump sum on death, as in --lump-sum 100000.")
    return product


def _interest(args: argparse.Namespace) -> "Interest | None":
    given = None if args.interest is None else options.amount_or_amounts(args.interest)
    if not isinstance(given, dict):
        return given
    try:
        return {float(term): rate for term, rate in given.items()}
    except ValueError:
        raise InputError(
            "A yield curve gives terms in years, as in --interest 1=0.02,30=0.04."
        ) from None


def _assumptions(args: argparse.Namespace) -> "Assumptions | None":
    from dataclasses import replace  # here, as it would add a tenth to the time of --help

    given = options.chosen(args, "lapse", *(flag[2:].replace("-", "_") for flag in _LOADINGS))
    stresses = [_stress(text) for text in getattr(args, "stress", ())]
    if not (given or stresses or args.assumptions):
        return None
    from_file = mlfi.Assumptions.load(args.assumptions) if args.assumptions else mlfi.Assumptions()
    return replace(from_file, **given, stresses=[*from_file.stresses, *stresses])


def _stress(text: str) -> "Stress":
    """A stress from ``NAME: SHOCKS``, or from the shocks alone, which then name it."""
    name, _, shocks = text.rpartition(":")
    scale = options.scales([shocks])
    others = {key: scale.pop(key) for key in ("lapse", "mass_lapse", "interest") if key in scale}
    return mlfi.Stress((name or shocks).strip(), scale, **others)
