"""The rate card: premiums, stresses, assumptions and the fit's verdict, as a workbook to hand on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, listing
from bayes_mlfi.outputs import PathLike
from bayes_mlfi.populations.rate_tables import SEX_COLUMNS, meaning_of
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.pricing import wording
from bayes_mlfi.pricing.benefit import Product
from bayes_mlfi.pricing.book import Book
from bayes_mlfi.pricing.interest import interest_in_words
from bayes_mlfi.pricing.parts import part_names, row_names
from bayes_mlfi.pricing.products import LumpSum
from bayes_mlfi.pricing.stresses import Shock, shocks_for
from bayes_mlfi.pricing.workbook import Formatted, Page, write_workbook
from bayes_mlfi.projection.chain import draws_for
from bayes_mlfi.projection.result import Result

_MONEY, _WHOLE, _SHARE = "#,##0.00", "#,##0", "0.00%"
_LEVEL = 0.995
_TAIL = "model's 99.5% tail"


@dataclass(frozen=True)
class Priced:
    """One product's premiums, and a book with one policy for each profile, sold at their mean."""

    name: str
    premiums: Result
    book: Book


def check_name(path: PathLike) -> None:
    """Refuse a name that is not a workbook's."""
    if Path(path).suffix.lower() != ".xlsx":
        raise InputError(f"A rate card is a workbook, so end its name with .xlsx, not {path}.")


def named_products(products: Product | Mapping[str, Product]) -> dict[str, Product]:
    """The card's products by name. One product gives each part that is sold alone, then the whole."""
    if isinstance(products, Mapping) and products:
        return {str(name): product for name, product in products.items()}
    if not isinstance(products, Product):
        raise InputError("products should be a product, or such as {'Care': LongTermCare(3000)}.")
    parts = zip(part_names(products), products.parts, strict=True)
    paying: dict[str, Product] = {name: part for name, part in parts if part.benefit}
    if len(paying) == 1:
        return paying
    alone = {n: p for n, p in paying.items() if not (isinstance(p, LumpSum) and p.less_claims)}
    return alone | {row_names(products)[-1]: products}


def write_rate_card(
    path: PathLike, title: str, cards: Sequence[Priced], single: bool
) -> pd.DataFrame:
    """Write the workbook, and give its table of premiums."""
    tables = [card.premiums.summary() for card in cards]
    labels = _labels(tables[0].iloc[:, :-4], cards[0].book)
    rows = pd.concat([labels.assign(product=card.name) for card in cards], ignore_index=True)
    rows = rows[["product", *labels]]
    premiums = rows.join(pd.concat([table.iloc[:, -4:] for table in tables], ignore_index=True))
    notes = tuple(dict.fromkeys(note for card in cards for note in card.premiums.notes))
    cautions = [note for note in notes if not isinstance(note, wording.TermsNote)]

    book = cards[0].book
    kind = "Single" if single else "Monthly"
    kind += f" {'gross' if book.contract.loaded else 'net'} premiums"
    spread = "Lower and upper bound the central 95% of the posterior."
    if not premiums["sd"].any():
        spread = "The model gives one figure for each, so the intervals have no width."
    products = [
        f"{card.name}: {wording.in_words(card.book.contract.product, book.contract.space)}."
        for card in cards
    ]
    lead = [f"{kind}, as posterior means. {spread}\n{_headline(book.posterior)}"]
    start = wording.start_of([one.profile for one in book.policies.cohorts], book.contract.space)
    basis = [interest_in_words(book.contract.interest), *wording.loadings(book.contract)]
    basis += wording.departures(book.setting_after(0))
    products.append(f"From {start}; {book.setting.extent}; at {'; '.join(basis)}.")
    source = _source(book.posterior)
    lead += [*products, *cautions, " ".join(f"{name}: {text}." for name, text in source)]
    shocks = [shocks_for(card.book, ()) for card in cards]
    described = (
        f"{shock.stress.name}: {shock.in_words} ({shock.source})."
        for some, _ in shocks
        for shock in some
    )
    shock_notes = [
        note if all(note in others for _, others in shocks) else f"{card.name}: {note}"
        for card, (_, some) in zip(cards, shocks, strict=True)
        for note in some
    ]
    money = dict.fromkeys(("premium", "sd", "lower", "upper"), _WHOLE if single else _MONEY)
    changes = pd.concat([_changes(card) for card in cards], ignore_index=True)
    changes = changes.rename(columns={name: f"{name} (stress)" for name in rows})
    stressed = [
        "The change in the value of one new policy, sold at the card's premium, on paired draws. A "
        "rise is a loss. The model's tail leaves out the luck of single lives.",
        *dict.fromkeys([*described, *shock_notes]),
    ]
    long = premiums.rename(columns={"mean": "premium", "premium": "premium (covariate)"})
    pages = [
        _grid(title, lead, long, money),
        Page("Premiums", kind, [spread, *cautions], long, money),
        Page("Stresses", "Stresses", stressed, rows.join(changes), dict.fromkeys(changes, _WHOLE)),
        Page("Assumptions", "Assumptions", [], _assumptions(cards, single, source)),
        _verdict(book, cautions),
    ]
    write_workbook(path, pages)
    premiums.attrs = {"notes": notes}
    return premiums


def _labels(labels: pd.DataFrame, book: Book) -> pd.DataFrame:
    """The profiles' labels, with the age first, and a column such as `female` as the sex."""
    ages = [cohort.profile.age for cohort in book.policies.cohorts]
    labels = labels.drop(columns=["start_age", "profile"], errors="ignore")
    labels = labels.rename(columns={"start_year": "year", "start_state": "state"})
    for name in (name for name in SEX_COLUMNS if name in labels and "sex" not in labels):
        sexes = [meaning_of(name, value) for value in labels[name]]
        if set(sexes) <= {"female", "male"}:
            labels = labels.assign(**{name: sexes}).rename(columns={name: "sex"})
    return pd.concat([pd.DataFrame({"age": ages}), labels], axis="columns")


def _grid(title: str, lead: list[str], premiums: pd.DataFrame, money: dict[str, str]) -> Page:
    """The first sheet: a row for each product and age, with the sexes side by side."""
    labels, figures = premiums.iloc[:, :-4], premiums[["premium", "lower", "upper"]]
    if "sex" not in labels or "id" in labels or labels.duplicated().any():
        return Page(
            "Rate card", title, lead, labels.join(figures), money, [""] * (labels.shape[1] + 3)
        )
    down = labels.drop(columns="sex")
    row = down.groupby(list(down), sort=False, dropna=False).ngroup()
    blocks, heads = [down.set_axis(row).groupby(level=0).head(1)], [""] * down.shape[1]
    for sex, block in figures.set_axis(row).groupby(labels["sex"].to_numpy(), sort=False):
        blocks.append(block)
        heads += [str(sex)] * 3
    return Page("Rate card", title, lead, pd.concat(blocks, axis="columns"), money, heads)


def _changes(card: Priced) -> pd.DataFrame:
    """For each profile, the mean change in value under each shock, and the model's own tail."""
    book, groups = card.book, np.arange(len(card.book.policies.counts))
    base = book.valued(f"Valuing {card.name}", groups)

    def change(shock: Shock) -> np.ndarray:
        found = shock.applied(book).valued(f"Stressing {card.name}, {shock.stress.name}")
        return found.parts[:, 3] - base.parts[:, 3]

    changes = {shock.stress.name: change(shock) for shock in shocks_for(book, ())[0]}
    tail = np.quantile(base.groups, _LEVEL, axis=1, method="inverted_cdf") - base.parts[:, 3]
    return pd.DataFrame(changes | {_TAIL: tail})


def _headline(posterior: Posterior) -> str:
    if posterior.is_published and posterior.spec.standard_sources:
        return "These are the standard tables as they stand: nothing was fitted."
    return posterior.verdict.headline


def _source(posterior: Posterior) -> list[tuple[str, str]]:
    """What tells this card's fit, its data and its program from any other."""
    spec, record = posterior.spec, posterior.record
    rows = [("Fit", f"{spec.name} ({spec.variant}), {posterior.origin}")]
    if record.data and "Source" in record.data.facts:
        facts, window = record.data.facts, {"from": spec.data.since, "until": spec.data.until}
        parts = [facts["Source"], *([f"claims: {facts['Claims']}"] if "Claims" in facts else [])]
        parts += [f"{word} {year:g}" for word, year in window.items() if year]
        rows.append(("Its data", "; ".join(parts)))
    if days := spec.hidden_claims[1]:
        rows.append(("Elimination period", f"{days:g} days"))
    multipliers = {}
    if spec.standard_sources and not posterior.is_published:
        for one in posterior.full_summary().query("term == 'multiplier'").itertuples():
            multipliers[one.transition] = (
                f", times {one.mean:.3g} ({one.lower:.3g} to {one.upper:.3g})"
            )
    for name, source in spec.standard_sources.items():
        rows.append((f"Standard of {name}", source + multipliers.get(name, "")))
    if record.data_hash:
        rows.append(("Hash of its data", record.data_hash))
    if not posterior.is_published and (fitted_by := record.versions.get("bayes-mlfi")):
        rows.append(("Fitted by", f"bayes-mlfi {fitted_by}"))
    return [*rows, ("Priced by", f"bayes-mlfi {version('bayes-mlfi')}")]


def _assumptions(
    cards: Sequence[Priced], single: bool, source: Sequence[tuple[str, str]]
) -> pd.DataFrame:
    book = cards[0].book
    contract, setting, a = book.contract, book.setting_after(0), book.contract.assumptions
    rows: list[tuple[str, Any]] = [
        (f"Product: {card.name}", wording.in_words(card.book.contract.product, contract.space))
        for card in cards
    ]
    rows += [
        ("Benefits", "monthly, in arrears"),
        ("Premium", "single, at issue" if single else wording.premium_terms(contract)),
        ("Start", wording.start_of([c.profile for c in book.policies.cohorts], contract.space)),
        ("Cover stops at age", setting.max_age)
        if setting.horizon is None
        else ("Cover lasts", setting.extent),
    ]
    if hasattr(contract.interest, "items"):
        curve = sorted(contract.interest.items())
        rows += [(f"Spot rate, {term:g} years", Formatted(rate, _SHARE)) for term, rate in curve]
    else:
        rows.append(("Interest, a year", Formatted(contract.interest, _SHARE)))
    lapses, moving = np.ravel(a.lapse).tolist(), book.posterior.spec.uses_calendar
    own_rates = f"the model's own, {'moving' if moving else 'which do not move'} with time"
    if contract.fitted_lapses:
        lapses = []
        rows.append(("Lapse rates", f"the model's, by {listing(contract.fitted_lapses)}"))
    for year, rate in enumerate(lapses, 1):
        onwards = " on" if year == len(lapses) else ""
        rows.append((f"Lapse rate, policy year {year}{onwards}", Formatted(rate, _SHARE)))
    rows += [
        ("Initial expense, a policy", Formatted(a.initial_expense, _MONEY)),
        ("Premium expense", Formatted(a.premium_expense, _SHARE)),
        ("Claim expense", Formatted(a.claim_expense, _SHARE)),
        ("Margin, of each premium", Formatted(a.margin, _SHARE)),
        ("Rates", "; ".join(wording.departures(setting)) or own_rates),
        ("Draws", Formatted(draws_for(book.posterior, setting), _WHOLE)),
        ("Seed", setting.seed),
        *source,
    ]
    return pd.DataFrame(rows, columns=["assumption", "value"], dtype=object)


def _verdict(book: Book, cautions: Sequence[str]) -> Page:
    posterior = book.posterior
    origin = posterior.origin
    if not posterior.is_published and not posterior.record.facts.prior:
        origin = f"fitted, with {origin}"
    lead = [f"{_headline(posterior)}\n{posterior.spec.name} ({posterior.spec.variant}): {origin}."]
    rows = [
        (one.check, "note" if one.is_note else str(one.level), one.message)
        for one in posterior.verdict.findings
    ]
    rows += [("this card", "note", caution) for caution in cautions]
    table = pd.DataFrame(rows, columns=["check", "level", "message"])
    return Page("Verdict", "The fit's verdict", lead, table)
