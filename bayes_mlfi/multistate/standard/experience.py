"""Actual against expected events: of a model's standards, or of a fit's own rates."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.special import gammaincinv

from bayes_mlfi.errors import InputError, warn
from bayes_mlfi.multistate.data.dataset import reduced
from bayes_mlfi.multistate.data.reduction import Reduction
from bayes_mlfi.multistate.data.stays import Located
from bayes_mlfi.multistate.factor.process import continued
from bayes_mlfi.multistate.names import CLOCKS
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor import bands
from bayes_mlfi.multistate.predictor.covariates import checked_rows
from bayes_mlfi.multistate.predictor.design_matrix import variables_of
from bayes_mlfi.multistate.predictor.log_rates import log_rates_by_block
from bayes_mlfi.multistate.predictor.specials import quoted
from bayes_mlfi.multistate.projecting.extrapolation import held
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.multistate.standard.banding import Bands
from bayes_mlfi.multistate.standard.claims import at_risk
from bayes_mlfi.multistate.standard.coverage import check_cells
from bayes_mlfi.multistate.standard.matching import matched, with_policy_year
from bayes_mlfi.multistate.standard.term import rates_at, tables_of
from bayes_mlfi.posterior.draws import thinned
from bayes_mlfi.posterior.facts import SYNTHETIC
from bayes_mlfi.spec.files import to_tables, validated
from bayes_mlfi.tables.rows import distinct

_SLACK = 0.1  # years past a fit's end, within which data are taken to be its own
_FIRST_YEAR = 1800.0  # of a calendar that only sorts the data into years


def experience(
    spec: Spec,
    posterior: MultiStatePosterior | None,
    sources: Sequence[Any],
    by: Sequence[str],
    amount: str | None,
    window: Mapping[str, float],
) -> pd.DataFrame:
    """``from, to``, the columns `by`, and ``actual, expected, ratio, lower, upper, exposure``."""
    banded = _bands_of(by)
    if posterior is None and not spec.standard:
        raise InputError("The model has no [standard] to expect events by. Add one, or give a fit.")
    if spec.scheme.sums_over_paths or (posterior is not None and spec.has_latent_states):
        raise InputError(
            "An experience study counts events that were seen, at rates that the records decide. For "
            "a panel or a person effect, use the fit's goodness_of_fit or prevalence."
        )
    spec = matched(spec, sources) if posterior is None else spec
    finer = with_policy_year(_telling_apart(spec, banded, amount), sources)
    read = _read(finer, sources, window, is_fitted=posterior is not None)
    for note in read.findings.notes:
        warn(note, routine=note in read.findings.sentences(read.findings.routine))
    cells = _weighted_cells(read, finer, amount, amount in (*spec.variables, *banded))
    if posterior is None:
        cells = _with_standards(spec, cells)
        if cells.empty:
            raise InputError(f"{read.source} has nobody at risk of a transition with a standard.")
    check_cells(spec, cells, multiplied=False)
    cells = at_risk(spec, cells)
    group, table = distinct(_labels(finer, cells, banded))

    def total(values: Any) -> np.ndarray:
        return np.bincount(group, values, len(table))

    if posterior is None:
        rates, doubt = _standard_rates(spec, cells), np.zeros(len(table))
    else:
        rates, doubt = _fitted_rates(posterior, cells, group, total)
    actual, expected = total(cells["events"]), total(cells["exposure"] * rates)
    variance = total(cells["squares"] * rates) + doubt
    ends = np.array(spec.states)[np.array(spec.ends)[:, table.pop("transition")]]
    table = pd.DataFrame({"from": ends[0], "to": ends[1]}).join(table)
    table = table.assign(actual=actual, expected=expected, **_ratios(actual, expected, variance))
    table = table.assign(exposure=total(cells["exposure"]))[(actual > 0) | (expected > 1e-6)]
    notes = (*(posterior.caveats if posterior else ()), *([SYNTHETIC] if read.synthetic else ()))
    if amount is not None:
        notes += (f"By amount: events and exposure are each multiplied by {amount}.",)
    table = table.reset_index(drop=True)
    table.attrs["bands"] = {name: some.named(table[name]) for name, some in banded.items() if some}
    table.attrs["notes"] = tuple(dict.fromkeys(notes))
    return table


def _bands_of(by: Sequence[str]) -> dict[str, Bands | None]:
    """Each column to group by, and its bands if it is written as ``age:5`` or ``age:60/65/80``."""
    found: dict[str, Bands | None] = {}
    for text in by:
        name, colon, numbers = (part.strip() for part in str(text).partition(":"))
        if name in ("actual", "expected", "ratio", "lower", "upper", "squares"):
            raise InputError(f"The table has a {name!r} of its own. Rename that column.")
        if name not in ("from", "to"):  # which it always has
            found[name] = Bands.of(name, numbers) if colon else None
    return found


def _telling_apart(spec: Spec, names: Mapping[str, Bands | None], amount: str | None) -> Spec:
    """The model with more terms, so that reading the data keeps these columns apart."""
    keys, clocks = to_tables(spec), (*CLOCKS, *spec.clocks)
    if {"year", "period"} & set(names) and spec.time is None:
        keys["time"] = {"origin": _FIRST_YEAR}
    new = [name for name in names if name not in spec.variables]
    if bands.ends_of(spec) and bands.TERM in new:
        new.remove(bands.TERM)
    terms = [name if name in clocks else f"C({quoted(name)})" for name in new]
    for name in {bands.TERM, *spec.clocks} & set(names):
        if (some := names[name]) and (some.edges % 1).any():  # so that its steps end with the bands
            terms.append(f"I({' + '.join(f'({name} < {edge:.7f})' for edge in some.edges)})")
    if amount is not None:
        if amount in clocks:
            raise InputError(f"The amount is a column of money, and {amount} is a clock.")
        terms.append(f"I({quoted(amount)})")
    more = "".join(f" + {term}" for term in terms)
    own = {name: text + more for name, text in spec.formulas.items()}
    return validated(Spec, keys | {"formula": spec.formula + more, "formulas": own})


def _read(
    spec: Spec, sources: Sequence[Any], window: Mapping[str, float], is_fitted: bool
) -> Reduction:
    """The data in the model's window, or in another. Against a fit they may go on past its end."""
    keys, until = to_tables(spec), spec.data.until

    def within(**ends: float | None) -> Reduction:
        return reduced(validated(Spec, keys | {"data": keys["data"] | ends}), sources)

    if until is None or "until" in window:
        return within(**window)
    if window.get("since", -np.inf) >= until:
        return within(**window, until=None)
    if is_fitted:
        with suppress(InputError):  # open spells need an end
            read = within(**window, until=None)
            if read.stays is None or read.stays.stop.max() > until + _SLACK:
                warn(
                    f"The fit's data ended at {until:g}, and this study does not. For what came "
                    f"after it alone, give since={until:g} (--since).",
                    routine=True,
                )
                return read
    return within(**window)


def _weighted_cells(read: Reduction, spec: Spec, amount: str | None, is_kept: bool) -> pd.DataFrame:
    """The cells by any `amount`, with ``squares``: the exposure by the square of each weight."""

    def amounts(rows: pd.DataFrame) -> np.ndarray:
        if amount is None:
            return np.ones(len(rows))
        if rows[amount].dtype.kind != "f" or (rows[amount] < 0).any():
            raise InputError(
                f"{read.source}: the amount {amount!r} should be 0 or more in each row."
            )
        return rows[amount].to_numpy()

    if read.stays is None:
        cells, weights = read.cells, amounts(read.cells)
        cells = cells.assign(events=cells["events"] * weights, exposure=cells["exposure"] * weights)
        return cells.assign(squares=cells["exposure"] * weights)
    at = Located.of(read.stays, spec, without=[amount] if amount and not is_kept else [])
    weights = at.stays.weights * amounts(at.stays.profiles)[at.stays.profile]
    cells = replace(at, stays=replace(at.stays, weight=weights)).cells()
    if (weights == 1).all():
        return cells.assign(squares=cells["exposure"])
    return cells.assign(
        squares=replace(at, stays=replace(at.stays, weight=weights**2)).cells()["exposure"]
    )


def _labels(spec: Spec, cells: pd.DataFrame, banded: dict[str, Bands | None]) -> pd.DataFrame:
    """Each cell's transition, and its value or its band's first in each of the columns."""
    labels = cells[["transition"]].copy()
    for name, some in banded.items():
        if name == bands.TERM and bands.ends_of(spec):
            values = bands.named(spec, cells)[name]
        elif name == bands.TERM:  # blank where it is not known or not counted
            values, some = cells[name].where(cells[name] >= 0), some or Bands(name, (1.0,))
        elif name == "year" and name not in cells and spec.time is not None:
            values = pd.Series(spec.time.start(cells["period"]))
        else:
            values = cells.get(name, pd.Series(dtype="str"))
        if some is not None:
            values = some.firsts(values)
        is_whole = values.dtype.kind == "f" and not values.hasnans and not (values % 1).any()
        labels[name] = values.astype(int) if is_whole else values
    return labels


def _with_standards(spec: Spec, cells: pd.DataFrame) -> pd.DataFrame:
    """The cells that a standard has anything to say of."""
    kept = np.zeros(len(cells), dtype=bool)
    for s, table in tables_of(spec).items():
        own = (cells["transition"] == s).to_numpy()
        if "duration" in table.clocks and (unknown := own & (cells["duration"] < 0)).any():
            warn(
                f"{cells['events'][unknown].sum():,.0f} of {spec.transitions[s]} ended stays of "
                "unknown duration. Those stays are left out, since the standard is by duration."
            )
            own = own & ~unknown
        kept |= own
    return cells[kept].reset_index(drop=True)


def _standard_rates(spec: Spec, cells: pd.DataFrame) -> np.ndarray:
    rates = np.zeros(len(cells))
    for s, rows in cells.groupby("transition").indices.items():
        rates[rows] = rates_at(spec, s, variables_of(spec, cells.take(rows)))
    return rates


def _fitted_rates(
    posterior: MultiStatePosterior,
    cells: pd.DataFrame,
    group: np.ndarray,
    total: Callable[[Any], np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's mean rate, and the variance that the fit itself adds to each group's events."""
    spec, design = posterior.spec, posterior.design
    if spec.covariates:
        known = checked_rows(design, cells[list(spec.covariates)], {})
        cells = cells.assign(**dict(known.items()))
    rows = held(design, cells if spec.uses_calendar else cells.assign(period=1))
    draws = continued(thinned(posterior.arrays()), rows["period"].max(), np.random.default_rng(0))
    exposure = csr_array((cells["exposure"], (np.arange(len(cells)), group)))
    rates, expected = np.zeros(len(cells)), []
    for _, logs in log_rates_by_block(draws, design, rows):
        rates += np.exp(logs, out=logs).sum(axis=0) / len(draws["intercept"])
        expected.append(logs @ exposure)
    variance = np.vstack(expected).var(axis=0)
    if "dispersion" in draws:
        extra = (draws["dispersion"] ** 2).mean(axis=0)[cells["transition"]]
        variance += total(extra * (cells["exposure"] * rates) ** 2)
    return rates, variance


def _ratios(
    actual: np.ndarray, expected: np.ndarray, variance: np.ndarray
) -> dict[str, np.ndarray]:
    """The ratio and its 95% interval: Garwood's exact one, for a Poisson count in some unit.

    The unit is the one that gives the events this `variance`. By count against a table, it is 1.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        unit = np.where(expected > 0, variance / expected, 1.0)
        count = actual / unit
        lower = np.where(count > 0, gammaincinv(count, 0.025), 0.0)
        bounds = {"ratio": count, "lower": lower, "upper": gammaincinv(count + 1, 0.975)}
        return {name: values * unit / expected for name, values in bounds.items()}
