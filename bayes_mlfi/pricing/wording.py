"""The notes by which a table of money says what it valued, from what start, and where it stops."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from bayes_mlfi.display import readable
from bayes_mlfi.errors import listing
from bayes_mlfi.pricing.benefit import Product
from bayes_mlfi.pricing.contract import Contract
from bayes_mlfi.pricing.interest import interest_in_words
from bayes_mlfi.projection.chain import Profile, Setting
from bayes_mlfi.projection.paths import Path
from bayes_mlfi.projection.scenario import Scenario
from bayes_mlfi.spec.states import StateSpace


class TermsNote(str):
    """A note that says what was valued or assumed, as against one that warns."""


def valued(
    contract: Contract, start: str, setting: Setting, premium: str = "", discounted: bool = True
) -> tuple[str, ...]:
    """The notes on what was valued and assumed. `premium` is any monthly charge, in words."""
    interest = f"at {interest_in_words(contract.interest)}" if discounted else "undiscounted"
    product = in_words(contract.product, contract.space)
    notes = [f"Valued: {product}; {interest}; from {start}; {setting.extent}."]
    terms = [f"{premium}, {premium_terms(contract)}"] if premium else []
    if terms := [*terms, *loadings(contract), *departures(setting)]:
        notes.append(f"Assumed: {'; '.join(terms)}.")
    return tuple(map(TermsNote, notes))


def in_words(product: Product, space: StateSpace) -> str:
    """What a product pays, in words. A benefit of nothing goes unmentioned."""
    phrases = []
    for part in product.parts:
        if part.benefit:
            when = "on each anniversary" if part.increases == "yearly" else "a year"
            growth = f", growing {100 * part.growth:g}% {when}" if part.growth else ""
            phrases.append(part._in_words(space) + growth)
    return ", and ".join(phrases) or "no benefit"


def start_of(profiles: Sequence[Profile], space: StateSpace, states: Sequence[str] = ()) -> str:
    """The start in words, such as ``age 65 or 70, year 2012, state H, female 0 or 1``.

    Any `states` that are given replace those of the profiles.
    """
    parts: dict[str, Sequence[Any]] = {
        "age": [one.age for one in profiles if one.has_age],
        "year": [one.year for one in profiles],
        "state": states or [one.mix or _mix(one.start, space) for one in profiles],
        "duration": [one.duration for one in profiles],
    }
    parts |= {name: [one.covariates[name] for one in profiles] for name in profiles[0].covariates}
    phrases = {name: _choices(name, values) for name, values in parts.items()}
    return ", ".join(f"{name} {text}" for name, text in phrases.items() if text)


def premiums(charged: np.ndarray) -> str:
    """The monthly premiums charged, in words, or nothing if there are none."""
    low, high = (f"{amount:,.2f}".removesuffix(".00") for amount in (charged.min(), charged.max()))
    phrase = f"a premium of {low}" if low == high else f"premiums of {low} to {high}"
    return phrase if charged.any() else ""


def premium_terms(contract: Contract) -> str:
    """When the premium is due, in words."""
    states = listing(np.array(contract.space.states)[contract.paying]) or "no state"
    term = f" for {contract.term:g} months" if np.isfinite(contract.term) else ""
    return f"due monthly in advance while in {states}{term}"


def loadings(contract: Contract) -> list[str]:
    """The lapses, expenses and margin that are not zero."""
    a = contract.assumptions
    fitted = contract.fitted_lapses
    closed = [name for name in contract.exits if name not in fitted]
    rates = [percent(rate) for rate in np.ravel(a.lapse)]
    lapses = f"lapses of {' / '.join(rates)} {'by policy year' if rates[1:] else 'a year'}"
    phrases = {
        lapses: np.any(a.lapse),
        f"the model's lapses, by {listing(fitted)}, while premiums are due": fitted,
        f"no lapses by {listing(closed)}": closed,
        f"an initial expense of {a.initial_expense:,.10g}": a.initial_expense,
        f"expenses of {percent(a.premium_expense)} of premiums": a.premium_expense,
        f"expenses of {percent(a.claim_expense)} of benefits": a.claim_expense,
        f"a margin of {percent(a.margin)}": a.margin,
    }
    return [text for text, size in phrases.items() if size]


def departures(setting: Setting) -> list[str]:
    """How the rates depart from the fitted model's."""
    s: Scenario = setting.scenario
    phrases = [f"{name} from {table.source}" for name, table in s.tables.items()]
    phrases += [f"{name} x {by_year(scale)}" for name, scale in s.scale.items()]
    if setting.basis == "period":
        phrases.append("the period basis")
    if s.trend_until is not None:
        phrases.append(f"no trend after {s.trend_until:g}")
    if s.trend_shift:
        phrases.append(f"the trend shifted by {s.trend_shift:g} years")
    for year, shock in s.shocks.items():
        named = shock if isinstance(shock, Mapping) else {"deaths": shock}
        phrases += [f"{name} x {multiplier:g} in {year}" for name, multiplier in named.items()]
    if not s.new_shocks:
        phrases.append("no new shocks by chance")
    if s.factor is not None:
        phrases.append(f"the factor fixed at {s.factor}")
    return phrases


def by_year(multipliers: float | Sequence[float]) -> str:
    """Multipliers by year as text, such as ``1.35/1.25``."""
    return "/".join(f"{one:g}" for one in np.ravel(multipliers))


def percent(share: float) -> str:
    """A share as a percentage, such as ``0.7%``."""
    return f"{100 * share:.6g}%"


def _mix(shares: np.ndarray, space: StateSpace) -> str:
    mix = {state: share for state, share in zip(space.states, shares, strict=True) if share}
    return " + ".join(state if len(mix) == 1 else f"{mix[state]:.0%} {state}" for state in mix)


def _choices(name: str, values: Iterable[Any]) -> str:
    found = [value for value in dict.fromkeys(values) if value is not None]
    is_text = any(isinstance(value, str | Path) for value in found)
    if len(found) <= 4:
        found = found if is_text else sorted(found)
        return " or ".join(readable(value, name) for value in found)
    if is_text:
        return listing(map(str, found), most=4)
    return f"{readable(min(found), name)} to {readable(max(found), name)}"
