"""The report's chapter on time in a state, wrong answers and the person effect."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayes_mlfi.charts.exhibits import Exhibit
from bayes_mlfi.charts.style import band, first_few, footnote, heading, label_edges, panels, styled
from bayes_mlfi.display import readable
from bayes_mlfi.multistate.latent.parameters import LatentParameters
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.bands import ends_of
from bayes_mlfi.multistate.projecting.dynamics import MultiStateDynamics
from bayes_mlfi.projection.chain import Profile, Setting

TITLE = "Time in a state, and what is unseen"
_YEARS, _DRAWS, _AGE = 5, 1000, 65
_NINTH_DECILE = 1.2815516  # of a standard normal


def exhibits(posterior: MultiStatePosterior, usual: Mapping[str, Any]) -> Iterator[Exhibit]:
    """The chapter's exhibits that the model calls for.

    `usual` has a value of each covariate, and any ``year``.
    """
    spec, draws = posterior.spec, posterior.arrays()
    if states := _states_shown(posterior):
        who = "".join(f", with {name} = {readable(value, name)}" for name, value in usual.items())
        reading = (
            "The yearly rate of each way out, among those who are still in the state so long after "
            f"entering it. Age is held at the state's average in the data{who}. Bands hold the central "
            "95%. A Markov model would have level lines."
        )
        if spec.person_effect:
            reading += " Rates drift partly because those with the highest leave first."
        yield Exhibit(
            "Rates against time in the state", reading, by_duration(posterior, states, usual)
        )
    if spec.misclassified:
        studies = spec.priors.misclassification
        rows = [
            {"truly": spec.states[true], "recorded as": spec.states[recorded]}
            | {"chance": _interval(chance, "{:.1%}")}
            | {"validation study": f"{study.wrong:g} of {study.of:g}" if study else "none"}
            for (name, (true, recorded)), chance in zip(
                spec.errors.items(), draws["misclassification"].T, strict=True
            )
            for study in [studies.get(name)]
        ]
        yield Exhibit(
            "Wrong answers",
            "The chance of each wrong record at a visit, with its central 95%. Every rate, expectancy "
            "and premium in this report is of the true states.",
            pd.DataFrame(rows),
        )
    if spec.person_effect:
        rows = [
            {"transition": name, "loading": _interval(loading, "{:.2f}")}
            | {"ninth decile over first": _interval(np.exp(2 * _NINTH_DECILE * loading), "{:#.3g}")}
            for name, loading in zip(spec.transitions, draws["person_loading"].T, strict=True)
        ]
        yield Exhibit(
            "The person effect",
            "Each person's own standard normal, times a loading, adds to each log rate. The last column "
            "compares the rates of two people with the same covariates. Only the loadings' signs against "
            "each other mean anything, so the largest is shown positive even where it may be zero.",
            pd.DataFrame(rows),
        )


def ratio_units(posterior: MultiStatePosterior) -> dict[str, tuple[str, float]]:
    """Labels for the hazard ratios of later phases, and of the person effect."""
    labels = LatentParameters.of(posterior.design).labels.get("phase_of_transition", [])
    phases = (label.split(": ", 1)[1] for label in labels)
    units = {phase: (f"{phase}, against 1", 1.0) for phase in phases}
    return units | {"person_loading": ("person, per sd", 1.0)}


@styled
def by_duration(
    posterior: MultiStatePosterior, states: list[int], usual: Mapping[str, Any]
) -> Figure:
    """Rates against time in the state, with a panel for each transition out of these states."""
    spec, covariates = posterior.spec, {k: v for k, v in usual.items() if k != "year"}
    months = 12 * math.ceil(max([_YEARS, *(end + 1 for end in ends_of(spec))]))
    curves = {}
    for state in states:
        age, start = _usual_age(posterior, state), np.eye(len(spec.states))[state]
        profile = Profile(age, usual.get("year"), start, covariates=covariates)
        setting = Setting(max_age=age + 1 / 12, draws=min(posterior.size, _DRAWS))
        rates = MultiStateDynamics(posterior, setting, [profile]).during_a_stay(0, months + 1)
        aged = f", at {age}" if "age" in spec.variables else ""
        for t in np.flatnonzero(spec.ends[0] == state):
            curves[spec.transitions[t] + aged] = rates[:, t]
    names, cut = first_few(curves, "transitions")
    figure, axes = panels(len(names), sharex=True)
    # A month has one blend of bands throughout, so those are drawn as steps.
    repeats = 2 if ends_of(spec) else 1
    month = np.arange(months + 1).repeat(repeats)
    for ax, name in zip(axes, names, strict=True):
        band(ax, month[repeats - 1 :] / 12, curves[name][month[: len(month) + 1 - repeats]])
        heading(ax, name)
        ax.set_ylim(bottom=0)
        ax.margins(x=0)
    label_edges(axes, "Years in the state", "Yearly rate")
    return footnote(figure, [*cut, *posterior.caveats])


def _states_shown(posterior: MultiStatePosterior) -> list[int]:
    """The states with a duration, or under a person effect alone, the living ones after the first."""
    spec = posterior.spec
    if spec.duration:
        return [spec.index(name) for name in spec.duration.members]
    if spec.person_effect:
        return [spec.index(name) for name in spec.living[1:]]
    return []


def _usual_age(posterior: MultiStatePosterior, state: int) -> int:
    """The mean age of the exposure in a state, or failing that, of the data."""
    totals = posterior.totals()
    in_state = totals[posterior.spec.ends[0][totals["transition"]] == state]
    if "age" not in in_state or not in_state["exposure"].sum():
        return int(posterior.design.seen.get("age", {}).get("mean", _AGE))
    return int(np.average(in_state["age"], weights=in_state["exposure"]))


def _interval(draws: np.ndarray, form: str) -> str:
    middle, low, high = map(form.format, np.quantile(draws, [0.5, 0.025, 0.975]))
    return f"{middle} ({low} to {high})"
