"""The account of the data: where every person and every person-year went."""

import pandas as pd

from bayes_mlfi.multistate.data import endings
from bayes_mlfi.multistate.data.follow_up import SET_ASIDE
from bayes_mlfi.multistate.data.reduction import Reduction
from bayes_mlfi.multistate.data.reporting_gaps import LAST_ALIVE, MONTHS, as_year
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.tables.sheet import set_name


def of_people(read: Reduction, spec: Spec) -> dict[str, str]:
    """How the histories end, which adds up to all the people, and how many never move."""
    tallies = read.findings.tallies
    if endings.ABSORBED not in tallies:
        return {}
    absorbed, survivors = tallies[endings.ABSORBED], tallies[endings.SURVIVORS].sum()
    parts = {f"in {set_name(mask, spec)}": count for mask, count in absorbed.items()}
    alive = tallies.get(LAST_ALIVE, pd.Series())
    if len(alive):
        # A wave of visits takes a while, so the end is the last gap between two, less a margin.
        width = MONTHS * (1 if spec.scheme.dates_changes else 0.75 * (read.typical_gap or 1))
        late = alive[alive.index > alive.index[-1] - width]
        parts[f"alive at {as_year(late.index[0])} or later"] = late.sum()
        parts["alive earlier"] = survivors - late.sum()
    else:
        parts["alive"] = survivors
    parts["with no time at risk"] = read.people - absorbed.sum() - survivors
    return {
        "Histories end": _listed({k: v for k, v in parts.items() if v}, ",.0f"),
        "Never move": f"{tallies[endings.UNMOVED].sum():,.0f} of those at risk",
    }


def of_years(read: Reduction, spec: Spec) -> dict[str, str]:
    """The person-years that are used, by state, and those that the data hold and the fit does not."""
    by_exit = read.cells.groupby("transition")["exposure"].sum()
    years = by_exit.groupby(spec.ends[0][by_exit.index]).max()  # a state's exits share its years
    facts = {"Person-years": f"{years.sum():,.1f}"}
    if len(spec.living) > 1:
        facts["By state"] = _listed({f"in {spec.states[at]}": y for at, y in years.items()}, ",.1f")
        if read.layout == "visits" and spec.scheme.sums_over_paths:
            facts["By state"] += " (with undated changes put halfway)"
    lost = {
        f"person-years {name.removeprefix(SET_ASIDE)}": tally.sum()
        for name, tally in sorted(read.findings.tallies.items())
        if name.startswith(SET_ASIDE)
    }
    return facts | ({"Set aside": _listed(lost, ",.1f")} if lost else {})


def _listed(amounts: dict[str, float], form: str) -> str:
    return "; ".join(f"{amount:{form}} {what}" for what, amount in amounts.items())
