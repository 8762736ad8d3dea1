"""What a fit takes from its people after sampling: the design's intervals, and the population."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr

from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.predictor.design_matrix import FEW_VALUES
from bayes_mlfi.multistate.predictor.log_rates import DIMENSIONS
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.multistate.survey.clusters import Clusters
from bayes_mlfi.multistate.survey.design_effects import (
    LinearDraws,
    design_covariance,
    power,
    weights_by_person,
)
from bayes_mlfi.multistate.survey.observed_mix import fit_prevalence
from bayes_mlfi.posterior.draws import as_group, flattened
from bayes_mlfi.posterior.facts import ADJUSTED
from bayes_mlfi.posterior.verdict import Finding
from bayes_mlfi.tables.rows import distinct

CHECK = "survey design"
_TOO_FEW = (
    "The draws are too few or too wild to allow for the survey's design, so the result is a "
    "pseudo-posterior whose intervals ignore it. Ask for more draws."
)
_MOST_PEOPLE = 100_000  # without a design, the mix is from so many at most, and stands alone


@dataclass(frozen=True)
class FromPeople:
    """The draws to report, with groups and findings to add to the fit."""

    values: Mapping[str, np.ndarray]  # each (chain, draw, ...): the terms, and the user's variables
    groups: dict[str, xr.Dataset] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()
    adjusted: bool = False  # whether `values` were rescaled to the design

    def revised(self, findings: tuple[Finding, ...]) -> tuple[Finding, ...]:
        """The fit's `findings` with these, which replace any of the same check."""
        replaced = {finding.check for finding in self.findings}
        return (*(finding for finding in findings if finding.check not in replaced), *self.findings)


def from_people(
    predictor: Predictor, data: Dataset, values: Mapping[str, np.ndarray], seed: int
) -> FromPeople:
    """Rescale the draws to the design, and pair each with a draw of the observed mix of states.

    The same people give both the rates and the mix, so their errors go together. `values`
    has the reported terms and any variables of the user's, each as (chain, draw, ...).
    """
    if data.stays is None:
        return FromPeople(values)
    if data.nation is not None:  # whose mix is the one to start from
        return FromPeople(values, sample_of(predictor, data))
    spec, shape = predictor.spec, values["intercept"].shape[:2]
    seen = data.stays.person if data.visits is None else data.visits.person
    clusters = data.clusters if data.wants_adjustment else None
    clusters = clusters or Clusters.of_one_each(max(int(seen.max()) + 1, 2))
    people, groups = len(clusters.cluster), sample_of(predictor, data)
    every = 1 if data.wants_adjustment else -(-people // _MOST_PEOPLE)
    mix = fit_prevalence(predictor.design, data, people, every)
    if mix is None and not data.wants_adjustment:
        return FromPeople(values, groups)

    draws = flattened(values)
    coordinates = LinearDraws(
        predictor, {name: draws[name] for name in draws if name in DIMENSIONS}
    )
    scored = every == 1 and spec.noise == "poisson" and coordinates.are_enough
    weights = weights_by_person(data, people)[::every]
    if every > 1:
        people, clusters = len(weights), Clusters.of_one_each(len(weights))
    scores = coordinates.scores(data, people) if scored else np.empty((people, 0))
    if not np.isfinite(scores).all():  # a fit that ran away, as its verdict will say
        scores, scored = np.empty((people, 0)), False
    k, both = scores.shape[1], scores if mix is None else np.hstack([scores, mix.influence])
    covariance = np.zeros((0, 0))
    if both.size:
        covariance = design_covariance(both, clusters, weights, np.arange(both.shape[1]) < k)
    if mix is not None:
        link = power(covariance[:k, :k], -0.5) @ covariance[:k, k:]
        rest = power(covariance[k:, k:] + mix.from_prior - link.T @ link, 0.5)
        noise = np.random.default_rng([seed, 3]).standard_normal((shape[0] * shape[1], len(rest)))
        logits = mix.mode + noise @ rest + (coordinates.white @ link if scored else 0)
        groups["mix"] = mix.as_group(logits.reshape(*shape, -1), len(spec.living))
    if not data.wants_adjustment:
        return FromPeople(values, groups)
    if not scored:
        return FromPeople(values, groups, (Finding(CHECK, "warning", _TOO_FEW),))

    added = {name: draws[name] for name in draws if name not in DIMENSIONS}
    moved = coordinates.rescaled(covariance[:k, :k]) | coordinates.carried(
        covariance[:k, :k], added
    )
    adjusted = {name: moved[name].reshape(one.shape) for name, one in values.items()}
    findings = [Finding(CHECK, "warning", caution) for caution in clusters.cautions]
    if data.facts.weighted:
        findings.append(Finding("weights", "ok", ADJUSTED))
    findings.append(Finding(CHECK, "ok", _effects(clusters, values, adjusted)))
    return FromPeople(adjusted, groups, tuple(findings), adjusted=True)


def _effects(
    clusters: Clusters, before: Mapping[str, np.ndarray], after: Mapping[str, np.ndarray]
) -> str:
    """A sentence on the range of the coefficients' design effects."""
    names = [name for name in ("intercept", "effect", "trend") if name in before]
    ratios = np.concatenate([after[n].var(axis=(0, 1)) / before[n].var(axis=(0, 1)) for n in names])
    return (
        f"Intervals allow for the sampling of {clusters.description}. The coefficients' design "
        f"effects run from {ratios.min():.2f} to {ratios.max():.2f}."
    )


def sample_of(predictor: Predictor, data: Dataset) -> dict[str, xr.Dataset]:
    """The weighted number of people at their first row, by the covariates that pick nobody out."""
    stays, seen = data.stays, predictor.design.seen
    if stays is None:
        return {}
    rows = stays.profiles
    names = [name for name in rows if "levels" in seen[name] or rows[name].nunique() <= FEW_VALUES]
    if not names:
        return {}
    order = np.lexsort((stays.start, stays.person))
    first = order[np.r_[True, np.diff(stays.person[order]) > 0]]
    code, table = distinct(rows[names].take(stays.profile[first]))
    weight = None if stays.weight is None else stays.weight[first]
    counts = pd.Series(np.bincount(code, weight), name="exposure")  # a name that no covariate has
    return {"sample": as_group(table.join(counts), "kind")}
