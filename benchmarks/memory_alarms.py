"""How often the memory check warns on synthetic histories, when it should not and when it should.

    python benchmarks/memory_alarms.py [--surveys 200] [--only panel]

To keep this cheap nothing is sampled. The rates are at the posterior's mode, which at these sizes is
close to the maximum-likelihood estimate. Under the factor the data have a random walk, and the fit's
own path is the true one, on top of the mode's rates.
"""

import argparse
import re
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import plain_histories as plain
from scipy.stats import binomtest
from threadpoolctl import threadpool_limits

from bayes_mlfi.families import build_spec
from bayes_mlfi.multistate.checks.memory.check import check_memory
from bayes_mlfi.multistate.checks.typical_life import TypicalLife
from bayes_mlfi.multistate.data.dataset import read_dataset
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.multistate.sampler.panel import at_mode
from bayes_mlfi.posterior.draws import one_chain
from bayes_mlfi.posterior.verdict import Finding

CALENDAR = {"time": {"origin": plain.ORIGIN, "step": plain.STEP}}
BANDS = {"duration": {"states": ["D"], "bands": plain.ENDS.tolist()}}
PANEL = {"likelihood": "panel"}
LOADINGS, PERSON = np.array([0.05, -0.08, 0.2, 0.03]), {"person_loadings": [0.8, 0.4, -0.6, 0.3]}


@dataclass(frozen=True)
class Case:
    """A truth, and the model that is fitted to it. `share` scales the number of surveys."""

    people: int
    truth: dict[str, Any] = field(default_factory=dict)
    model: dict[str, Any] = field(default_factory=dict)
    share: float = 1.0
    wrong: tuple[float, float] = (0, 0)
    weights: bool = False
    months: bool = False

    def finding(self, seed: int) -> Finding:
        """The memory check's finding on one survey."""
        spec, rng = build_spec(plain.MODEL | self.model), np.random.default_rng([seed, 1])
        walk = rng.standard_normal(7).cumsum()
        shifts = np.outer(LOADINGS, walk) if spec.has_factor else None
        rows = plain.spells(self.people, seed, shifts=shifts, **self.truth)
        if spec.likelihood is not None:
            rows = plain.visits(rows, seed + 10**6, self.wrong)
        if self.weights:
            rows["weight"] = rng.lognormal(0, 0.6, self.people)[rows["id"]]
        if self.months:
            times = (rows[["start", "stop"]] * 12).round() / 12
            rows = rows.assign(age=rows["age"] + times["start"] - rows["start"], **times)
        data = read_dataset(spec, [rows])
        predictor = Predictor.of(spec, data)
        coordinates, _ = at_mode(predictor, data)
        parameters, own = np.split(coordinates.mode[None], [len(predictor.spread)], axis=1)
        draws = predictor.natural(predictor.coefficients(parameters))
        draws |= predictor.latent.natural(own)
        if spec.has_factor:  # the mode is without the factor, and has taken in the walk's drift
            periods, weights = np.arange(len(predictor.shares)) + 1, np.sqrt(predictor.shares)
            walk = walk[: len(periods)]
            walk -= np.polyval(np.polyfit(periods, walk, 1, w=weights), periods)
            draws |= {"loading": LOADINGS[None], "factor": walk[None]}
        life = TypicalLife(MultiStatePosterior.of(predictor, one_chain(draws)), data)
        return check_memory(predictor, data, draws, life)[0]


CONTINUOUS = {"continuous": True}, {"formula": "age + female + bmi + score"}
CASES = {
    "exact, 200 people": Case(200),
    "exact, 2,000": Case(2000),
    "exact, 20,000": Case(20_000, share=0.25),
    "exact, 2,000, the factor": Case(2000, model=CALENDAR),
    "exact, 2,000, continuous covariates and weights": Case(2000, *CONTINUOUS, 0.5, weights=True),
    "exact, 20,000, in months": Case(20_000, share=0.25, months=True),
    "panel, 300": Case(300, model=PANEL, share=0.5),
    "panel, 2,000": Case(2000, model=PANEL, share=0.5),
    "panel, 2,000, the factor": Case(2000, model=PANEL | CALENDAR, share=0.5),
    "panel, 20,000, the factor": Case(20_000, model=PANEL | CALENDAR, share=0.1),
    "midpoint, 2,000": Case(2000, model={"likelihood": "midpoint"}, share=0.5),
    "exact, 2,000, bands, not cured": Case(2000, {"bands": True}, share=0.05),
    "exact, 2,000, bands, cured": Case(2000, {"bands": True}, BANDS, 0.5),
    "exact, 20,000, person effect, not cured": Case(20_000, PERSON, share=0.05),
    "exact, 20,000, person effect, cured": Case(20_000, PERSON, {"person_effect": True}, 0.1),
    "panel, 5,000, wrong answers, not cured": Case(
        5000, model=PANEL, share=0.05, wrong=(0.02, 0.15)
    ),
    "panel, 5,000, wrong answers, cured": Case(
        5000, {}, PANEL | {"misclassified": ["H as D", "D as H"]}, 0.1, (0.02, 0.15)
    ),
}


def main() -> None:
    """Print each case's share of warnings and notes, with its 95% interval."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--surveys", type=int, default=200, help="for the smaller cases")
    parser.add_argument("--only", default="", help="the cases that have this in their name")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for number, (name, case) in enumerate(CASES.items()):
        if arguments.only in name:
            surveys = max(round(arguments.surveys * case.share), 1)
            found = [case.finding(10_000 * number + seed) for seed in range(surveys)]
            warned = sum(one.label != "ok" for one in found)
            chances = re.findall(r"\(p = (.+?)\)", " ".join(one.message for one in found))
            tenth = (warned + sum(float(one) < 0.1 for one in chances)) / surveys
            low, high = binomtest(warned, surveys).proportion_ci()
            line = f"{warned:>4} of {surveys:<5}{low:.1%} to {high:.1%}; p < 0.1 in {tenth:.0%}"
            print(f"{name:<50}{line}", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
