"""The multi-state model's replicas of its own data."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.log_rates import dispersion_of, log_rates_by_block, mean_rates
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.posterior.replicates import (
    DRAWS,
    Replicates,
    draws_to_replicate,
    replicate_counts,
    totals_by,
)

_PERSON_EFFECTS = (
    "Each person's effect is taken as their whole history shows it, so the data sit closer to the "
    "fit than new people's would."
)
_AT_THE_MEAN = (
    "The fit is taken at the posterior mean of the rates, so no range here includes their "
    "uncertainty."
)


def replicate_totals(posterior: MultiStatePosterior, data: Dataset | None) -> Replicates:
    """Replicas of the events in the fit's totals, or in the data's cells if those have more covariates."""
    spec, design, cells, notes = posterior.spec, posterior.design, posterior.totals(), []
    lost = [name for name in spec.covariates if name not in cells]
    if lost and data is not None:
        cells, lost = data.cells, []
    cells = cells[cells["exposure"] > 0].reset_index(drop=True)
    draws, scale = draws_to_replicate(posterior, len(cells)), cells["exposure"].to_numpy()
    if lost or spec.person_effect:  # the stored expectation is exact, and its spread approximate
        cells = cells.assign(**{name: design.seen[name]["mean"] for name in lost})
        scale = cells["expected"].to_numpy() / mean_rates(draws, design, cells)
    if lost:
        notes.append(
            f"The saved fit holds no values of {', '.join(lost)}, so the rates' uncertainty is taken "
            "at the average. Give the data (--data) for the exact ranges."
        )
    blocks = (
        (np.exp(logs) * scale, dispersion_of(some, cells))
        for some, logs in log_rates_by_block(draws, design, cells)
    )
    return replicate_cells(posterior, cells, blocks, notes)


def replicate_cells(
    posterior: MultiStatePosterior,
    cells: pd.DataFrame,
    blocks: Iterable[tuple[np.ndarray, np.ndarray | None]],
    notes: Sequence[str] = (),
) -> Replicates:
    """Replicas of the cells' events. Each block has some draws' means, and any dispersions."""
    spec = posterior.spec
    if spec.person_effect:
        notes = [_PERSON_EFFECTS, *notes]
    series = pd.Categorical.from_codes(cells["transition"], spec.transitions)
    labelled = _in_years(spec, cells).assign(series=series)
    return replicate_counts(labelled, blocks, [*notes, *posterior.caveats])


def replicate_pairs(posterior: MultiStatePosterior, rng: np.random.Generator) -> Replicates:
    """Binomial replicas of how many of those seen in one state are in another at the next visit."""
    cells, states = _in_years(posterior.spec, posterior.table("pairs")), posterior.spec.states
    clocks = [name for name in ("age", "period") if name in cells]
    names = cells["from"].astype(str) + " -> " + cells["to"].astype(str)
    order = [f"{source} -> {target}" for source in states for target in states]
    cells = cells.assign(
        series=pd.Categorical(names, order),
        at_risk=cells.groupby(["from", *clocks], observed=True)["expected"].transform("sum"),
    )
    cells = cells[cells["at_risk"] > 0]
    totals, adder = totals_by(cells, clocks)
    expected = (adder @ cells["expected"].to_numpy())[:, None]
    at_risk = totals["at_risk"].to_numpy()[:, None]
    people = np.maximum(at_risk.round(), 1).astype(int)  # survey weights make fractions
    drawn = rng.binomial(people, np.minimum(expected / at_risk, 1), (len(totals), DRAWS))
    totals["observed"] = totals["observed"].round(6)
    drawn = drawn * (at_risk / people).round(9)
    return Replicates(totals, expected, drawn, (_AT_THE_MEAN, *posterior.caveats), of_pairs=True)


def _in_years(spec: Spec, cells: pd.DataFrame) -> pd.DataFrame:
    if spec.time is None or "period" not in cells:
        return cells.drop(columns="period", errors="ignore")
    return cells.assign(period=spec.time.start(cells["period"]))
