"""The checks that a report adds to a fit's verdict."""

import pandas as pd
from scipy.stats import binom

from bayes_mlfi.errors import listing
from bayes_mlfi.posterior.replicates import Replicates
from bayes_mlfi.posterior.sensitivity import RELIABLE, SENSITIVE
from bayes_mlfi.posterior.verdict import Finding

_LEAST_BFMI = 0.3
_RARE = 0.01  # the chance of a false alarm, shared among the series and their clocks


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
    return Finding(
        "predictions",
        "warning",
        f"Too many totals fall outside their 95% range: {places}. The predictive checks show "
        "where the model misses. A more flexible one may follow the data better.",
    )


def check_priors(table: pd.DataFrame) -> Finding:
    """Would other priors change a headline result? `table` is from `sensitivities`."""
    results = table[table["is_result"]]
    cure = "Fit again with other priors that you could defend, and compare."
    if (k := table["pareto_k"].max()) > RELIABLE:
        return Finding(
            "prior sensitivity",
            "warning",
            f"The draws cannot stand in for those of other priors (Pareto k is {k:.2f}), which is a "
            f"sign that the priors matter. {cure}",
        )
    shift, stretch = (results.set_index("name")[name].abs() for name in ("shift", "stretch"))
    found = (
        "Priors a quarter wider or a fifth narrower move a headline mean by up to "
        f"{max(shift, default=0):.2f} sd, and change an sd by up to {max(stretch, default=0):.0%}"
    )
    moves = results.set_index("name")["sensitivity"]
    found += f". ArviZ's sensitivity, which should be under {SENSITIVE}, is up to {max(moves, default=0):.3f}"
    if not (moves > SENSITIVE).any():
        return Finding("prior sensitivity", "ok", f"{found}.")
    return Finding("prior sensitivity", "warning", f"{found}; most for {moves.idxmax()}. {cure}")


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
