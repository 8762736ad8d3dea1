"""Ranking fits of the same data."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi._fit import Fit, load, posterior_of
from bayes_mlfi.assessment.bridge import Integral, bridge
from bayes_mlfi.assessment.entries import entries_of
from bayes_mlfi.assessment.scores import (
    Scores,
    cutoff_for,
    forecast_scores,
    leave_one_out,
)
from bayes_mlfi.errors import InputError, warn, whole
from bayes_mlfi.families import assessment_of
from bayes_mlfi.family import Entry, SampledInClusters
from bayes_mlfi.outputs import PathLike
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.sampling.importance import largest_k

_LARGEST_ERROR = 0.25  # of a log marginal likelihood. Past it, the error is itself underestimated


def compare(
    *fits: Fit | PathLike | Sequence[Fit | PathLike] | Mapping[str, Fit | PathLike],
    data: Any = None,
    forecast: int | None = None,
    bayes_factor: bool = False,
    seed: int = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """Rank fits of the same data by how well they predict, best first.

    Parameters
    ----------
    *fits
        Fits or saved fits' paths; or a mapping from names to them.
    data
        What they were fitted to, as a DataFrame, a path or a list. Histories are then scored by
        person, or by any cluster of the survey. It is needed under ``panel``, and where the fits'
        covariates differ.
    forecast
        Refit each model without this many last periods, and score those. By default the score is
        PSIS-LOO, which flatters a factor: the rest of a period gives away its value.
    bayes_factor
        If true, add marginal likelihoods by bridge sampling. For multi-state fits, add maximised
        likelihoods too, whose ratio is the statistic of Li, Shao and Sherris.
    seed, progress
        The seed of any refits and of the bridge sampling, by default 0; and whether a refit shows
        its progress, as it does by default.

    Returns
    -------
    pandas.DataFrame
        ``model``; ``elpd``, the summed log predictive density, and its ``se``; ``elpd_diff`` from
        the best, and ``se_diff``; for LOO, ``p_loo``, the effective number of parameters; how many
        cells' or people's scores are ``unreliable``; and whether the fit ``converged``. With
        `bayes_factor`, ``log_marginal`` and ``two_log_bf``, twice the log Bayes factor over the
        model with the least evidence, each with its Monte Carlo error; and ``log_maximised`` and
        ``two_log_lr``, twice its gap over the lowest. ``attrs["notes"]`` says what was scored.
        With a nation's data, each source has a column of its own.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> study = mlfi.published("sherris-wei-3", variant="static").simulate(400, exact=True)
    >>> model = mlfi.model("sherris-wei-3", likelihood="exact")
    >>> quick = {"draws": 100, "tune": 100, "chains": 2, "progress": False}
    >>> fits = [model.replace(variant=one).fit(study, **quick) for one in ("static", "trend")]
    >>> sorted(mlfi.compare(*fits)["model"])
    ['static', 'trend']
    """
    seed = whole("seed", seed)
    periods = None if forecast is None else whole("forecast, a number of periods,", forecast, 1)
    entries = entries_of(_named(fits), [] if data is None else [data])
    for entry in entries:
        if entry.posterior.record.sampling is None and (periods or bayes_factor):
            raise InputError(
                f"{entry.name} was sampled outside bayes-mlfi, perhaps with additions. So it "
                "can be neither refitted nor given a Bayes factor. Compare it by LOO."
            )
    cutoff = None if periods is None else cutoff_for(entries, periods)
    evidence = _evidence(entries, seed) if bayes_factor else {}
    design = assessment_of(entries[0].posterior.spec).clusters(entries, cutoff)
    cluster = _left_out_together(design) if cutoff is None else None
    scores = [
        leave_one_out(entry, cluster)
        if cutoff is None
        else forecast_scores(entry, cutoff, seed, progress)
        for entry in entries
    ]
    pointwise = np.array([score.elpd for score in scores])
    by_source = _by_source(entries[0].posterior, pointwise)
    unit = "cells" if entries[0].data.unit == "cell" else "people"
    if by_source or cluster is not None:
        unit = "units of the sources" if by_source else "clusters"

    gaps = pointwise - pointwise[pointwise.sum(axis=1).argmax()]
    if design is None:
        errors = np.sqrt(pointwise.shape[1]) * np.array(
            [pointwise.std(axis=1, ddof=1), gaps.std(axis=1)]
        )
    else:
        errors = np.array([_design_errors(design, one, cluster) for one in (pointwise, gaps)])
    table = pd.DataFrame(
        {
            "model": [entry.name for entry in entries],
            "elpd": pointwise.sum(axis=1),
            "se": errors[0],
            "elpd_diff": gaps.sum(axis=1),
            "se_diff": errors[1],
            **({"p_loo": [score.parameters for score in scores]} if cutoff is None else {}),
            "unreliable": [int(score.unreliable.sum()) for score in scores],
            "converged": [
                entry.posterior.verdict.converged and score.converged
                for entry, score in zip(entries, scores, strict=True)
            ],
            **evidence,
            **by_source,
        }
    )
    cautions = list(_cautions(entries, scores, unit, cutoff, evidence))
    for caution in cautions:
        warn(caution)
    table = table.sort_values("elpd", ascending=False, kind="stable", ignore_index=True)
    table.attrs["notes"] = (*_notes(entries, scores, unit, cutoff), *cautions)
    if design is not None:
        table.attrs["notes"] += ("The standard errors allow for the survey's clusters and strata.",)
    return table


def _left_out_together(design: SampledInClusters | None) -> np.ndarray | None:
    """Each unit's cluster, unless every unit is its own."""
    if design is None or len(np.unique(design.cluster)) == len(design.cluster):
        return None
    return design.cluster


def _design_errors(
    design: SampledInClusters, scores: np.ndarray, cluster: np.ndarray | None
) -> np.ndarray:
    """The standard error of each row's sum of `scores`, which are by unit or else by `cluster`."""
    if cluster is not None:  # each cluster's score is put on its first unit
        by_unit = np.zeros((len(scores), len(cluster)))
        by_unit[:, np.unique(cluster, return_index=True)[1]] = scores
        scores = by_unit
    return np.linalg.norm(design.deviations(scores.T), axis=0)


def _by_source(posterior: Posterior, pointwise: np.ndarray) -> dict[str, np.ndarray]:
    """Each source's part of the score, where the data have several."""
    sources = posterior.sources_of_units(pointwise.shape[1])
    return {
        f"elpd: {name}": pointwise[:, sources == name].sum(axis=1)
        for name in dict.fromkeys(sources)
    }


def _named(fits: Sequence[Any]) -> dict[str, Posterior]:
    """The posteriors by name: a file's name or a variant, with more added to tell them apart."""
    given: list[tuple[list[str], Fit]] = []
    for group in fits:
        if isinstance(group, Mapping):
            given += [([str(name)], _opened(one)[1]) for name, one in group.items()]
        else:
            given += map(_opened, group if isinstance(group, list | tuple) else [group])
    if len(given) < 2:
        raise InputError(f"A comparison needs at least two fits, and has {len(given)}.")
    for detail in range(3):
        names = [choices[min(detail, len(choices) - 1)] for choices, _ in given]
        if len(set(names)) == len(names):
            return {name: posterior_of(fit) for name, (_, fit) in zip(names, given, strict=True)}
    twice = next(name for name in names if names.count(name) > 1)
    raise InputError(
        f"Two of the fits would both be called {twice!r}. Give each once, or name them, as in "
        "compare({'linear': one, 'spline': other})."
    )


def _opened(source: Any) -> tuple[list[str], Fit]:
    """The names that a fit could go by, shortest first, and the fit, loaded if it is a path."""
    if isinstance(source, str | os.PathLike):
        return [Path(source).name, str(source)], load(source)
    if not isinstance(source, Fit):
        raise InputError(
            f"A {type(source).__name__} is not a fit or a saved fit's path. Pass data as data=..."
        )
    return posterior_of(source).spec.nicknames, source


def _evidence(entries: Sequence[Entry], seed: int) -> dict[str, np.ndarray]:
    """The table's columns of log marginal likelihoods and Bayes factors, with their errors."""
    found = [_log_marginal(entry, np.random.default_rng(seed)) for entry in entries]
    log, error = np.array([(one.log, one.error) for one in found]).T
    least = log.argmin()
    highest = np.array([assessment_of(one.posterior.spec).maximised(one) for one in entries])
    ratios = {}
    if not np.isnan(highest).all():
        ratios = {"log_maximised": highest, "two_log_lr": 2 * (highest - np.nanmin(highest))}
    return {
        "log_marginal": log,
        "se_marginal": error,
        "two_log_bf": 2 * (log - log[least]),
        "se_bf": 2 * np.hypot(error, error[least]) * (np.arange(len(log)) != least),
        **ratios,
    }


def _log_marginal(entry: Entry, rng: np.random.Generator) -> Integral:
    """The log density of the data, with every parameter and the factor's path integrated out."""
    points, density, mirrors = assessment_of(entry.posterior.spec).joint_density(entry)
    size = points.shape[1]
    if len(points) < (needed := max(10 * size, 200)):
        raise InputError(
            f"{entry.name} has {len(points):,} draws, and a Bayes factor for its {size} parameters "
            f"needs at least {needed:,}. Fit it again with more draws."
        )
    chains = entry.posterior.idata["posterior"].sizes["chain"]
    return bridge(points.reshape(chains, -1, size), density, rng, mirrors)


def _notes(
    entries: Sequence[Entry], scores: Sequence[Scores], unit: str, cutoff: float | None
) -> Iterator[str]:
    """Sentences on what was scored, and how."""
    first, units = entries[0], f"{len(scores[0].elpd):,} {unit}"
    if cutoff is not None:
        yield (
            f"Each model was refitted to the data before {cutoff:g}, and scored on {units} after it. "
            "The standard errors leave out the luck that a whole period shares."
        )
    else:
        yield f"The score is PSIS-LOO over {units}."
        if any(entry.posterior.spec.has_factor for entry in entries):
            yield (
                f"Leaving out one {first.data.unit} flatters a factor, whose value the rest of the period "
                "gives away. To judge projections, score a forecast (--forecast)."
            )
    for entry, score in zip(entries, scores, strict=True):
        if score.draws < entry.posterior.size:
            yield f"To save memory, {entry.name} was scored on {score.draws:,} evenly spread draws."
    yield from first.data.facts.caveats


def _cautions(
    entries: Sequence[Entry],
    scores: Sequence[Scores],
    unit: str,
    cutoff: float | None,
    evidence: Mapping[str, np.ndarray],
) -> Iterator[str]:
    """A warning for each fit whose row may mislead."""
    for i, (entry, score) in enumerate(zip(entries, scores, strict=True)):
        if not entry.posterior.verdict.converged:
            yield f"{entry.name} did not converge, so do not rely on its row. Its verdict says why."
        if not score.converged:
            yield (
                f"The refit of {entry.name} did not converge, so do not rely on its row. Fit it with "
                "more draws and tune, which the refit then takes too."
            )
        share = f"{score.unreliable.sum():,} of {len(score.elpd):,} {unit}"
        if score.unreliable.any() and cutoff is None:
            yield (
                f"{entry.name}: Pareto k is over {largest_k(score.draws):.2f} for {share}, which sway "
                "the fit too much to be left out by reweighting. Its elpd is probably too high. "
                "Look for outliers, or score a forecast, which needs no reweighting."
            )
        elif score.unreliable.any():
            yield (
                f"{entry.name}: {share} fell so far from the forecast that a few draws decide their "
                "scores. Its elpd is probably too low. Fit more draws."
            )
        if "two_log_lr" in evidence and np.isnan(evidence["two_log_lr"][i]):
            yield (
                f"{entry.name} has no two_log_lr: a prior is part of its model, as for a group effect "
                "or a smooth, or else its likelihood has no maximum that could be found."
            )
        if evidence and not evidence["se_marginal"][i] <= _LARGEST_ERROR:
            yield (
                f"{entry.name}: the posterior is too far from normal for a steady marginal likelihood, "
                "and the true error may be larger than shown. Fit more draws."
            )
