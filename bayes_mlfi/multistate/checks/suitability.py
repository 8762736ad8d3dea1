"""Does the multi-state model suit the data, and do the data say enough?"""

import numpy as np
import pandas as pd

from bayes_mlfi.errors import listing
from bayes_mlfi.multistate.checks.causes import more_flexible
from bayes_mlfi.multistate.checks.factor_prior import check_factor_prior
from bayes_mlfi.multistate.checks.shocks import check_shocks
from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.factor.process import names_in
from bayes_mlfi.multistate.likelihoods.choice import observation_model
from bayes_mlfi.multistate.nation.terms import SURVEY
from bayes_mlfi.multistate.predictor.design_matrix import DesignMatrix
from bayes_mlfi.multistate.predictor.log_rates import effects_of, levels_of, period_index
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.posterior.counts import chi_square
from bayes_mlfi.posterior.draws import Draws, thinned
from bayes_mlfi.posterior.facts import WEIGHTED
from bayes_mlfi.posterior.verdict import Finding
from bayes_mlfi.tables.data_summary import without_rows

_FEW_EVENTS = 10
_CELLS_AT_ONCE = 5_000
_VAGUE = 0.4  # sd of a log rate: its 95% interval then spans a factor of five


def check_fit(
    dataset: Dataset, totals: pd.DataFrame, predictor: Predictor, draws: Draws
) -> list[Finding]:
    """The findings that suit the data's likelihood."""
    spec = predictor.spec
    doubts = [Finding("data", "warning", without_rows(note)) for note in dataset.summary.warnings]
    if dataset.nation and SURVEY not in dataset.source_names:
        return [*doubts, *check_factor_prior(predictor, draws)]
    findings = observation_model(dataset).findings(predictor, dataset, totals, draws)
    findings += check_factor_prior(predictor, draws)
    findings += check_shocks(dataset, totals, predictor, draws)
    if dataset.scheme.imputes_halfway:
        findings.append(_midpoint_bias(spec, dataset))
    if dataset.facts.weighted:
        findings.append(Finding("weights", "warning", WEIGHTED))
    return [*doubts, *findings]


def check_overdispersion(
    totals: pd.DataFrame, design: DesignMatrix, draws: Draws, inflation: float
) -> Finding:
    """Pearson's chi-square for each transition, over the cells that expect at least one event."""
    spec, ratios, excessive = design.spec, {}, []
    for s, name in enumerate(spec.transitions):
        cells = totals[totals["transition"] == s]
        parameters = 1 + design.used[s].sum() + ("trend" in draws) + len(names_in(draws))
        if design.parts or design.own_priors:
            parameters = effective_parameters(cells, design, draws, s)
        dispersion = draws["dispersion"][:, s] if "dispersion" in draws else None
        if found := chi_square(cells, parameters, dispersion, inflation):
            ratios[name] = found[0]
            if found[1]:
                excessive.append(name)
    if not ratios:
        return Finding.not_judged("overdispersion", "ok", "too few cells expect an event.")
    if not excessive:
        worst = f"the largest chi-square per degree of freedom is {max(ratios.values()):.2f}"
        return Finding("overdispersion", "ok", f"None beyond chance; {worst}.")
    other = "noise 'negative-binomial', or " if spec.noise == "poisson" else ""
    term = next(filter(None, (more_flexible(spec, name, totals) for name in excessive)), None)
    formula = f"a more flexible formula such as {term}" if term else "more covariates"
    cure = f"Unless events are on file twice, fit with {other}{formula}."
    return Finding(
        "overdispersion",
        "warning",
        "The events vary more than the model allows. Chi-square per degree of freedom should be "
        f"near 1, and is {listing(f'{ratios[name]:.1f} for {name}' for name in excessive)}. Intervals "
        f"may be up to {max(ratios[name] for name in excessive) ** 0.5:.1f} times too narrow. {cure}",
    )


def effective_parameters(
    cells: pd.DataFrame, design: DesignMatrix, draws: Draws, transition: int
) -> int:
    """The degrees of freedom that one transition's fit takes from the cells that expect an event.

    A coefficient that a prior shrinks takes less than one. The total is the sum of the cells'
    leverages, each its information times the posterior variance of its log rate.
    """
    cells, draws = cells[cells["expected"] >= 1], thinned(draws)
    if cells.empty:
        return 0
    lost = {name: design.seen[name]["mean"] for name in design.spec.covariates if name not in cells}
    period, expected = period_index(cells), cells["expected"].to_numpy()
    extra = (draws["dispersion"][:, transition] ** 2).mean() if "dispersion" in draws else 0.0
    effects = effects_of(draws, design)[:, transition]
    levels = levels_of(draws, np.arange(period.max() + 1) + 1)[:, transition]
    columns, variances = design.at(cells.assign(**lost)), []
    for some in np.array_split(np.arange(len(cells)), -(-len(cells) // _CELLS_AT_ONCE)):
        variances.append((columns.take(some).times(effects) + levels[:, period[some]]).var(axis=0))
    return round(np.concatenate(variances) @ (expected / (1 + extra * expected)))


def check_events(spec: Spec, totals: pd.DataFrame) -> Finding:
    """Whether every transition has enough events to outweigh its prior."""
    events = np.bincount(totals["transition"], totals["events"], minlength=len(spec.transitions))
    scarce = {
        n: f"{n} ({e:.0f})"
        for n, e in zip(spec.transitions, events, strict=True)
        if e < _FEW_EVENTS
    }
    few = [text for name, text in scarce.items() if name not in spec.standard]
    if scarce and not few:
        return Finding(
            "events",
            "ok",
            f"There are few for {listing(scarce.values())}, where a standard stands in.",
        )
    if not few:
        return Finding("events", "ok", f"Every transition has at least {events.min():,.0f}.")
    return Finding(
        "events",
        "warning",
        f"There are few or no events for {listing(few)}, so the prior largely decides such a rate. "
        "Check that the data record such moves. If they do, state a prior that you believe, give it "
        "the formula '1', or remove the transition.",
    )


def check_identification(predictor: Predictor, draws: Draws) -> Finding:
    """Whether each transition's typical rate is known well, where its events are not seen."""
    typical = predictor.terms(draws, len(predictor.shares))[1] @ predictor.shares
    spec, spreads = predictor.spec, typical.std(axis=0)
    vague = [
        f"{name} (to a factor of {np.exp(1.96 * sd):.1f} either way)"
        for name, sd in zip(spec.transitions, spreads, strict=True)
        if sd > _VAGUE
    ]
    if not vague:
        within = f"{np.expm1(1.96 * spreads.max()):.0%}"
        return Finding("identification", "ok", f"Each typical rate is known to within {within}.")
    return Finding(
        "identification",
        "warning",
        f"The visits barely identify {listing(vague)}: there are few events, or other paths explain "
        "them as well. The prior matters here. State one that you believe, or remove the transition.",
    )


def _midpoint_bias(spec: Spec, dataset: Dataset) -> Finding:
    """Whether many who enter a state would leave it before the next visit, and so be missed."""
    gap, table = dataset.gap or 0.0, dataset.summary.table
    entered = set(table["to"][table["events"] > 0]) - set(np.array(spec.states)[spec.timed])
    exits = gap * table[table["from"].isin(entered)].groupby("from")["rate"].sum()
    missed = (1 + np.expm1(-exits) / exits).dropna()
    if missed.empty or missed.max() < 0.05:
        return Finding("midpoint rule", "ok", f"Visits {gap:.2g} years apart miss few stays.")
    return Finding(
        "midpoint rule",
        "warning",
        f"Visits are typically {gap:.2g} years apart, and at least {missed.max():.0%} of those who enter "
        f"{missed.idxmax()} would leave it before the next. The rule misses such stays, which biases "
        "rates of onset and recovery low. Fit with the 'panel' likelihood.",
    )
