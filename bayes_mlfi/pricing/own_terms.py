"""The amounts and terms that a table gives each policy, in place of the product's.

Payments are proportional to their amounts, so policies that differ only in those share a
computation. Any other term makes another product. So does a pool, or a death benefit less claims,
that is another multiple of the monthly benefit.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, warn
from bayes_mlfi.pricing.benefit import Bundle, Product
from bayes_mlfi.pricing.parts import part_names
from bayes_mlfi.pricing.products import LONGEST_WAIT, LongTermCare, LumpSum
from bayes_mlfi.tables.rows import distinct
from bayes_mlfi.tables.sheet import Sheet

TERMS = ("waiting", "cap", "pool", "growth")


@dataclass(frozen=True)
class OwnTerms:
    """The distinct products in a table, and what each row holds."""

    products: tuple[Product, ...]
    place: np.ndarray  # (row,): which product
    sizes: np.ndarray  # (row, part): multiples of that product's benefits, at issue

    def of_part(self, part: int, term: str, otherwise: float = 0) -> np.ndarray:
        """One term of one part, such as its ``cap``, for each row. None becomes `otherwise`."""
        values = [getattr(product.parts[part], term) or otherwise for product in self.products]
        return np.array(values)[self.place]


def read_terms(sheet: Sheet, columns: Collection[str], product: Product) -> OwnTerms:
    """Read and check those `columns` that the sheet has. A blank term is the product's."""
    parts, sizes = product.parts, _sizes(sheet, columns, product)
    changes: dict[tuple[int, str], np.ndarray] = {}  # by part and term
    for name, values in _given(sheet, columns).items():
        chosen = [k for k, one in enumerate(parts) if name == "growth" or _is_cover(one)]
        if name != "growth" and len(chosen) != 1:
            raise InputError(
                f"{sheet.source}: the column {name!r} is a term of the care cover, and the product "
                f"has {len(chosen) or 'none'}. If it means something else, rename it."
            )
        for k in chosen:
            usual = getattr(parts[k], name)
            changes[k, name] = np.where(
                np.isnan(values), np.nan if usual is None else usual, values
            )
    _tie(sheet, product, sizes, changes)
    table = pd.DataFrame(
        dict(enumerate(map(_rounded, changes.values()))), pd.RangeIndex(len(sheet))
    )
    place, rows = distinct(table)
    products = [_changed(product, dict(zip(changes, row, strict=True))) for row in rows.to_numpy()]
    return OwnTerms(tuple(products), place, sizes)


def _is_cover(part: Any) -> bool:
    return isinstance(part, LongTermCare) and bool(part.benefit)


def _sizes(sheet: Sheet, columns: Collection[str], product: Product) -> np.ndarray:
    sizes = np.ones((len(sheet), len(product.parts)))
    for k, (name, part) in enumerate(zip(part_names(product), product.parts, strict=True)):
        if name in columns and name in sheet:
            if isinstance(part.benefit, Mapping) or not part.benefit:
                raise InputError(
                    f"{sheet.source}: the column {name!r} replaces that benefit, so the product "
                    "must give it as one amount above 0."
                )
            sizes[:, k] = sheet.amounts(name) / part.benefit
    return sizes


def _given(sheet: Sheet, columns: Collection[str]) -> dict[str, np.ndarray]:
    """The columns of `TERMS`, with NaN for a blank."""
    found = {}
    for name in (name for name in TERMS if name in columns and name in sheet):
        column = sheet.frame[name].dropna().astype(object)
        if len(column) and pd.to_numeric(column, errors="coerce").isna().all():
            warn(f"{sheet.source}: {name!r} holds no numbers, so it is not a term of the policies.")
            continue
        found[name] = values = sheet.numbers(name, needed=False)
        if name == "growth":
            sheet.refuse(np.abs(values) >= 0.5, "'growth' is 50% or more. For 3% write 0.03.")
            continue
        sheet.refuse(values < 0, f"{name!r} is negative. Correct it.")
        if name != "pool":
            sheet.refuse(values % 1 > 0, f"{name!r} should be a whole number of months.")
        if name != "waiting":
            sheet.refuse(values == 0, f"{name!r} is 0. For the product's own, leave it blank.")
        elif (long := np.flatnonzero(values > LONGEST_WAIT)).size:
            warn(
                f"{sheet.source}, {sheet.place(long)}: 'waiting' is in months, and is over "
                f"{LONGEST_WAIT}. If it is in days, divide it by 30."
            )
    return found


def _tie(
    sheet: Sheet, product: Product, sizes: np.ndarray, changes: dict[tuple[int, str], np.ndarray]
) -> None:
    """Give one size to the parts whose amounts bear on each other, and move the rest to `changes`."""
    parts = product.parts
    netted = [k for k, one in enumerate(parts) if isinstance(one, LumpSum) and one.less_claims]
    covers = {
        k: one
        for k, one in enumerate(parts)
        if isinstance(one, LongTermCare)
        and (netted or one.ends or one.pool or (k, "pool") in changes)
    }
    if not covers:
        return
    first = sizes[:, min(covers)]
    size = np.where(first > 0, first, 1.0)
    for k, cover in covers.items():
        pool = changes.get((k, "pool"), np.full(len(sheet), cover.pool or np.nan))
        if not isinstance(cover.benefit, Mapping):
            sheet.refuse(
                pool < cover.benefit * sizes[:, k] / 100,
                "the pool is under 1% of a month's benefit. It is an amount of money. If the column "
                "means something else, rename it.",
            )
        changes[k, "pool"] = pool / size
    for k in (*covers, *netted):
        changes[k, "benefit"], sizes[:, k] = sizes[:, k] / size, size


def _rounded(values: np.ndarray) -> np.ndarray:
    """To twelve digits, so that ratios which differ only by rounding are one."""
    found, place = np.unique(values, return_inverse=True)
    return np.array([float(f"{value:.12g}") for value in found])[place]


def _changed(product: Product, changes: Mapping[tuple[int, str], float]) -> Product:
    """The product with these terms. A ``benefit`` is a multiple of its own."""
    parts = list(product.parts)
    for (k, name), value in changes.items():
        term: Any = None if np.isnan(value) else float(value)
        if name == "benefit":
            own = parts[k].benefit
            term = {s: term * x for s, x in own.items()} if isinstance(own, Mapping) else term * own
        elif name in ("waiting", "cap") and term is not None:
            term = int(term)
        parts[k] = parts[k]._with(**{name: term})
    return Bundle(tuple(parts)) if changes else product
