"""The checks that a report or a full diagnosis adds to a fit's verdict."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
from scipy.stats import binom

from bayes_mlfi.errors import listing
from bayes_mlfi.families import replicates_of
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.posterior.replicates import Replicates
from bayes_mlfi.posterior.sensitivity import FEWEST_DRAWS, RELIABLE, SENSITIVE
from bayes_mlfi.posterior.verdict import LAST_CHECK, Finding, Verdict
from bayes_mlfi.report.quantities import draws_by_name
from bayes_mlfi.report.results import Results
from bayes_mlfi.report.sampler import chain_table
from bayes_mlfi.report.terms import Terms
from bayes_mlfi.report.uncertainty import sensitivities

_LEAST_BFMI = 0.3
_RARE = 0.01  # the chance of a false alarm, shared among the series and their clocks


def full_verdict(posterior: Posterior, data: Sequence[Any]) -> Verdict:
    """The verdict that a report with no options would give."""
    if posterior.is_published and not data:
        return posterior.verdict
    replicates = replicates_of(posterior, data)
    moves = prior_moves(posterior, Results(posterior, {}, None, 0.03), Terms(posterior))
    found = further_checks(replicates, chain_table(posterior), moves)
    return Verdict((*posterior.verdict.findings, *found))


def prior_moves(posterior: Posterior, results: Results, terms: Terms) -> pd.DataFrame | None:
    """How other priors would move the results, if there are enough different draws to tell."""
    draws = min(posterior.size, results.draws)
    if draws < FEWEST_DRAWS or not results.varies:
        return None
    return sensitivities(terms, draws_by_name(results.headline))


def further_checks(
    replicates: Replicates, chains: pd.DataFrame, moves: pd.DataFrame | None
) -> list[Finding]:
    """The checks of energy, predictions and priors, which are too slow to make with every fit."""
    found = [check_energy(chains["BFMI"])] if "BFMI" in chains else []
    few = f"reweighting needs {FEWEST_DRAWS} different draws. Ask for more."
    priors = (
        Finding.not_judged(LAST_CHECK, "warning", few) if moves is None else check_priors(moves)
    )
    return [*found, check_predictions(replicates), priors]


def check_predictions(replicates: Replicates) -> Finding:
    """Does any series fall outside its 95% ranges more often than chance explains?"""
    views = {f" by {clock}": replicates.along(clock) for clock in replicates.clocks}
    outside = pd.concat(
        pd.Series(view.outside, view.cells["series"].astype(str) + by)
        for by, view in (views or {"": replicates.summed()}).items()
    )
    counts = outside.groupby(level=0, sort=False).agg(["sum", "size"])
    poor = counts[binom.sf(counts["sum"] - 1, counts["size"], 0.05) < _RARE / len(counts)]
    if poor.empty:
        found = f"{outside.sum():,} of {len(outside):,} totals fall outside their 95% range"
        return Finding("predictions", "ok", f"{found}, which chance explains.")
    places = listing((f"{n} of {size} for {name}" for name, n, size in poor.itertuples()), most=4)
    by_age = any(name.endswith(" by age") for name in poor.index)
    example = ", such as one with s(age)," if by_age and replicates.of_pairs else ""
    return Finding(
        "predictions",
        "warning",
        f"Too many totals fall outside their 95% range: {places}. The predictive checks show "
        f"where the model misses. A more flexible one{example} may follow the data better.",
    )


def check_priors(table: pd.DataFrame) -> Finding:
    """Would other priors change a headline result? `table` is from `sensitivities`."""
    results = table[table["is_result"]]
    cure = "Fit again with other priors that you could defend, and compare."
    if (k := table["pareto_k"].max()) > RELIABLE:
        return Finding(
            LAST_CHECK,
            "warning",
            f"The draws cannot stand in for those of other priors (Pareto k is {k:.2f}), which is a "
            f"sign that the priors matter. {cure}",
        )
    shift, stretch = (results.set_index("name")[name].abs() for name in ("shift", "stretch"))
    found = (
        "Priors a quarter wider or a fifth narrower move a headline mean by up to "
        f"{max(shift, default=0):.2f} sd, and change an sd by up to {max(stretch, default=0):.1%}"
    )
    moves = results.set_index("name")["sensitivity"]
    found += f". ArviZ's sensitivity, which should be under {SENSITIVE}, is up to {max(moves, default=0):.3f}"
    if not (moves > SENSITIVE).any():
        return Finding(LAST_CHECK, "ok", f"{found}.")
    return Finding(LAST_CHECK, "warning", f"{found}; most for {moves.idxmax()}. {cure}")


def check_energy(bfmi: pd.Series) -> Finding:
    """Can the sampler's changes of energy reach the posterior's tails?"""
    least = bfmi.fillna(0).min()
    if least >= _LEAST_BFMI:
        return Finding("energy", "ok", f"Every chain's BFMI is at least {least:.2f}.")
    return Finding(
        "energy",
        "warning",
        f"A chain's BFMI is {least:.2f}, under {_LEAST_BFMI}, so it may have missed the tails. Raise "
        "tune and draws, or tighten the priors.",
    )
