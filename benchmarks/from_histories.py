"""Projecting 10,000 synthetic people from their own histories, with and without a person effect.

    python benchmarks/from_histories.py [--people 10000] [--models markov person_effect]

The exit status is 1 if a target is missed.
"""

import argparse
import sys
import warnings
from functools import partial

from measure import Scorecard, machine, timed
from panel import LATENT, survey_with

import bayes_mlfi as mlfi

MODELS = ("markov", "person_effect")


def main() -> int:
    """Fit a small panel, and project a large one."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=10_000)
    parser.add_argument("--models", nargs="+", default=MODELS, choices=MODELS)
    arguments, card, truth = parser.parse_args(), Scorecard(), LATENT["person_effect"][1]
    warnings.simplefilter("ignore", mlfi.ModelWarning)
    people = arguments.people
    survey = survey_with(truth, 2, 4 * people)
    last = survey.groupby("id").last().query("state != 'Dead' and age < 100")
    survey = survey[survey["id"].isin(last.index[:people])]

    def job(fit: mlfi.Fit, histories: object, **extent: float) -> None:
        fit.project(histories=histories, **extent).expectancy().summary()

    for name in arguments.models:
        keys = {"variant": "trend", "likelihood": "panel", "person_effect": name != "markov"}
        model = mlfi.model("sherris-wei-3", **keys)
        fit = model.fit(survey_with(truth, 1, 1500), draws=250, progress=False)
        job(fit, survey[survey["id"].isin(last.index[:5])], horizon=5)  # to compile
        for span, extent in (("for 5 years", {"horizon": 5}), ("for life", {"max_age": 110})):
            cost = timed(partial(job, fit, survey, **extent))[1]
            card.add(
                f"{name}, {survey['id'].nunique():,} people, {span} (s)", cost.seconds, most=60
            )
            card.add("  CPU time (s)", cost.cpu_seconds)
            card.add("  peak memory (GB)", cost.gigabytes, most=2)
    print(machine())
    return int(card.missed)


if __name__ == "__main__":
    sys.exit(main())
