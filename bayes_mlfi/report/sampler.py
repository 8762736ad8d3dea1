"""How the sampler fared: R-hat and effective sample size, energy, and ranks."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.stats import rankdata

from bayes_mlfi.charts.style import (
    COLOURS,
    GREY,
    INK,
    footnote,
    heading,
    label_edges,
    legend,
    panels,
    styled,
)
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.report.terms import Terms

_BINS = 20
_MOST_CHAINS = 8


@styled
def convergence(terms: Terms) -> Figure:
    """Every term's R-hat against its effective sample size, with the verdict's limits."""
    table = terms.table.dropna(subset=["ess_bulk", "r_hat"])
    figure, (ax,) = panels(height=2.6)
    poor = (table["r_hat"] > 1.01) | (table["ess_bulk"] < 400)
    key = {}
    for label, rows, colour, marker in (
        ("A term", table[~poor], COLOURS[0], "o"),
        ("A term past a limit", table[poor], COLOURS[1], "D"),
    ):
        if len(rows):
            (key[label],) = ax.plot(
                rows["ess_bulk"], rows["r_hat"], marker, color=colour, alpha=0.6
            )
    ax.axvline(400, color=GREY, linestyle="--", linewidth=0.9)
    key["Limits"] = ax.axhline(1.01, color=GREY, linestyle="--", linewidth=0.9)
    ax.set_xscale("log")
    ax.margins(y=0.15)
    label_edges([ax], "Effective sample size (bulk)", "R-hat")
    legend(figure, key)
    return footnote(figure, terms.posterior.caveats)


@styled
def energy(posterior: Posterior) -> Figure:
    """The spread of the energy, against the spread of its changes from draw to draw."""
    values = posterior.idata["sample_stats"]["energy"].to_numpy()
    levels, changes = values - values.mean(axis=1, keepdims=True), np.diff(values, axis=1)
    edges = np.histogram_bin_edges(np.r_[levels.ravel(), changes.ravel()], 50)
    figure, (ax,) = panels(height=2.2)
    key = {
        label: ax.stairs(
            np.histogram(sample, edges, density=True)[0], edges, fill=True, color=colour, alpha=0.4
        )
        for label, sample, colour in (
            ("Energy, about its chain's mean", levels, COLOURS[0]),
            ("Change between draws", changes, COLOURS[1]),
        )
    }
    ax.set(xlabel="Energy", yticks=[])
    ax.spines["left"].set_visible(False)
    legend(figure, key)
    return footnote(figure, posterior.caveats)


@styled
def ranks(terms: Terms) -> Figure:
    """Each chain's histogram of ranks among all draws, for the terms with the largest R-hat."""
    names = terms.table["r_hat"].sort_values(ascending=False, kind="stable").index[:6]
    chains = terms.posterior.idata["posterior"].sizes["chain"]
    shown = min(chains, _MOST_CHAINS)
    figure, axes = panels(len(names), height=0.7 + 0.25 * shown, sharey=True)
    for ax, name in zip(axes, names, strict=True):
        draws = terms.draws[name]
        together = draws.reshape(terms.posterior.record.facts.imputations, -1)
        places = (rankdata(together, axis=1).reshape(draws.shape) - 0.5) / together.shape[1]
        counts = np.array([np.histogram(of_chain, _BINS, (0, 1))[0] for of_chain in places])
        scale = 0.9 / max(counts.max(), 1.6 * counts.mean())
        for chain in range(shown):
            tops, edges = chain + scale * counts[chain], np.linspace(0, 1, _BINS + 1)
            ax.stairs(tops, edges, baseline=chain, fill=True, color=COLOURS[chain], alpha=0.55)
        ax.hlines(np.arange(shown) + scale * counts.mean(), 0, 1, INK, linewidth=0.6)
        ax.set(xticks=[], xlim=(0, 1))
        ax.grid(False)
        heading(ax, name)
    axes[0].set_yticks(np.arange(shown) + 0.3, [str(chain + 1) for chain in range(shown)])
    label_edges(axes, "Rank, low to high", "Chain")
    cut = [f"Only the first {shown} of {chains} chains are drawn."] if shown < chains else []
    return footnote(figure, [*cut, *terms.posterior.caveats])


def chain_table(posterior: Posterior) -> pd.DataFrame:
    """A row for each chain, with those of the sampler's statistics that the fit has."""
    stats = {name: v.to_numpy() for name, v in posterior.idata["sample_stats"].data_vars.items()}
    chains, draws = (posterior.idata["posterior"].sizes[name] for name in ("chain", "draw"))
    table = pd.DataFrame({"chain": np.arange(chains) + 1, "draws": draws})
    for name, column, reduce in (
        ("diverging", "divergences", np.sum),
        ("reached_max_treedepth", "at the depth limit", np.sum),
        ("step_size", "step size", np.mean),
        ("n_steps", "steps a draw", np.mean),
    ):
        if name in stats:
            table[column] = reduce(stats[name], axis=1)
    if "energy" in stats:
        changes = np.diff(stats["energy"], axis=1)
        with np.errstate(invalid="ignore"):  # a chain that never moved
            table["BFMI"] = (changes**2).mean(axis=1) / stats["energy"].var(axis=1, ddof=1)
    return table
