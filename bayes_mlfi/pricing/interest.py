"""Discounting, at a flat rate or along a yield curve."""

from collections.abc import Callable, Mapping

import numpy as np

from bayes_mlfi.errors import InputError, finite

type Interest = float | Mapping[float, float]
type Discount = Callable[[np.ndarray], np.ndarray]  # from years ahead to present values of 1

USUAL_INTEREST = 0.03


def yearly_rate(name: str, rate: float) -> float:
    """Check a rate of interest or growth, which people often give in per cent by mistake."""
    if abs(finite(name, rate)) >= 0.5:
        raise InputError(
            f"{name} is {rate:g}, which means {rate:.0%} a year. For {rate:g}% write {rate / 100:g}."
        )
    return float(rate)


def discount_of(interest: Interest) -> Discount:
    """The discount function of an effective yearly rate, or of spot rates by term in years.

    Spot rates are linear between the terms given, and level outside them.
    """
    curve = dict(interest.items()) if hasattr(interest, "items") else {0.0: interest}
    if not curve:
        raise InputError("The yield curve is empty. Give a spot rate for at least one term.")
    points = [(finite("A term", t, 0), yearly_rate("interest", rate)) for t, rate in curve.items()]
    terms, rates = np.array(sorted(points)).T
    return lambda years: (1 + np.interp(years, terms, rates)) ** -years


def shifted(interest: Interest, shift: float) -> Interest:
    """The interest with `shift` added at every term."""
    if hasattr(interest, "items"):
        return {term: rate + shift for term, rate in interest.items()}
    return interest + shift


def interest_in_words(interest: Interest) -> str:
    """The interest in words, such as ``3% interest`` or a curve's spot rates."""
    if not hasattr(interest, "items"):
        return f"{100 * interest:g}% interest"
    rates = [f"{100 * rate:g}% at year {term:g}" for term, rate in sorted(interest.items())]
    if len(rates) > 6:
        return f"{len(rates)} spot rates, from {rates[0]} to {rates[-1]}"
    return "spot rates of " + " and ".join(filter(None, [", ".join(rates[:-1]), rates[-1]]))
