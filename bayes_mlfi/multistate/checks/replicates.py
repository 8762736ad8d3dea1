"""The multi-state model's replicas of its own data."""

from collections.abc import Iterable
from itertools import batched

import numpy as np
import pandas as pd

from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.likelihoods.by_stay.exact import StayLikelihood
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

_OWN_EFFECTS = (
    "Each person's effect is taken as their whole history shows it, so the data sit closer to the "
    "fit than new people's would."
)
_AT_THE_MEAN = (
    "The fit is taken at the posterior mean of the rates, so no range here includes their "
    "uncertainty."
)


def replicates(posterior: MultiStatePosterior, data: Dataset | None) -> Replicates:
    """Of each transition's events; or under `panel`, of pairs of states at consecutive visits."""
    if posterior.record.likelihood == "panel":
        return _pairs(posterior, np.random.default_rng(0))
    spec, design, cells, notes = posterior.spec, posterior.design, posterior.totals(), []
    lost = [name for name in spec.covariates if name not in cells]
    notes += [_OWN_EFFECTS] * spec.person_effect
    if data is not None and data.stays is not None and data.by_stay(spec):
        exact = StayLikelihood.of(posterior.predictor, data.stays, totals=True)
        means = exact.at_draws(exact.expected, draws_to_replicate(posterior, len(data.cells)))
        stacks = ((np.array(some), None) for some in batched(means, 20))
        return _of_counts(posterior, exact.parts.at.cells(), stacks, notes)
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
    return _of_counts(posterior, cells, blocks, notes)


def _of_counts(
    posterior: MultiStatePosterior,
    cells: pd.DataFrame,
    blocks: Iterable[tuple[np.ndarray, np.ndarray | None]],
    notes: list[str],
) -> Replicates:
    spec = posterior.spec
    series = pd.Categorical.from_codes(cells["transition"], spec.transitions)
    labelled = _in_years(spec, cells).assign(series=series)
    return replicate_counts(labelled, blocks, [*notes, *posterior.caveats])


def _pairs(posterior: MultiStatePosterior, rng: np.random.Generator) -> Replicates:
    """Of those seen in one state, the number in another at the next visit is binomial."""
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
