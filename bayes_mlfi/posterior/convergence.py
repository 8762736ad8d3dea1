"""Did the sampler explore the posterior? The same checks serve every model."""

import numpy as np
import pandas as pd
import xarray as xr

from bayes_mlfi.posterior.external import numeric
from bayes_mlfi.posterior.summary import name_of, summarise
from bayes_mlfi.posterior.verdict import Finding

LARGEST_R_HAT = 1.01
FEWEST_EFFECTIVE = 400


def check_convergence(
    draws: xr.Dataset, sample_stats: xr.Dataset, extra: xr.Dataset | None = None
) -> list[Finding]:
    """R-hat, effective sample size and divergences, over the reported terms and a user's `extra`."""
    table = summarise(draws, tails=True)
    if extra and (numbers := numeric(extra)):
        with np.errstate(invalid="ignore"):  # a user's variable may be infinite
            table = pd.concat(
                [table, summarise(numbers.astype(float), tails=True)], ignore_index=True
            )
    table = table.dropna(subset=["ess_bulk", "r_hat"])
    if table.empty:
        return [Finding("ESS", "failed", "There are too few draws to judge. Ask for more draws.")]
    return [_r_hat(table), _ess(table), _divergences(sample_stats.get("diverging"))]


def chains_agree(draws: xr.Dataset) -> bool:
    """Whether `check_convergence` would find no fault with R-hat."""
    return not (summarise(draws)["r_hat"] > LARGEST_R_HAT).any()


def _r_hat(table: pd.DataFrame) -> Finding:
    worst = table.loc[table["r_hat"].idxmax()]
    if worst.r_hat <= LARGEST_R_HAT:
        return Finding("R-hat", "ok", f"The chains agree; the largest R-hat is {worst.r_hat:.3f}.")
    failed = worst.r_hat > 1.05
    return Finding(
        "R-hat",
        "failed" if failed else "warning",
        f"The chains {'disagree' if failed else 'differ a little'} on {name_of(worst)}: R-hat is "
        f"{worst.r_hat:.3f}, and should be at most {LARGEST_R_HAT}. Raise tune and draws; if it stays "
        "high, simplify the model or tighten priors.",
    )


def _ess(table: pd.DataFrame) -> Finding:
    worst = table.loc[table["ess_bulk"].idxmin()]
    if worst.ess_bulk >= FEWEST_EFFECTIVE:
        rough = table.loc[table["ess_tail"].fillna(np.inf).idxmin()]
        if rough.ess_tail < FEWEST_EFFECTIVE:
            return Finding(
                "ESS",
                "warning",
                f"The tails of {name_of(rough)} have only {rough.ess_tail:,.0f} effective draws, and "
                f"steady ends to its interval need {FEWEST_EFFECTIVE}. Raise draws.",
            )
        return Finding(
            "ESS",
            "ok",
            f"Every term has at least {worst.ess_bulk:,.0f} effective draws, and {rough.ess_tail:,.0f} "
            "in its tails.",
        )
    return Finding(
        "ESS",
        "failed" if worst.ess_bulk < 100 else "warning",
        f"{name_of(worst)} has only {worst.ess_bulk:,.0f} effective draws, and steady intervals "
        f"need {FEWEST_EFFECTIVE}. Raise draws.",
    )


def _divergences(diverging: xr.DataArray | None) -> Finding:
    if diverging is None:
        return Finding.not_judged(
            "divergences", "warning", "the draws came without that statistic."
        )
    count = int(diverging.sum())
    if not count:
        return Finding("divergences", "ok", "There were none.")
    return Finding(
        "divergences",
        "failed" if count > 0.01 * diverging.size else "warning",
        f"{count:,} of {diverging.size:,} draws diverged, so part of the posterior may have been "
        "missed. Raise target_accept towards 0.99, or tighten the priors.",
    )
