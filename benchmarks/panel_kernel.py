"""The panel likelihood's gradient on one core, under each of its two kernels.

    python benchmarks/panel_kernel.py

The surveys are synthetic. The share of the core's peak counts the additions and multiplications that
the kernel's formulas need, against a loop of nothing but fused multiply-adds.
"""

import argparse
import sys
from collections.abc import Callable
from functools import partial

import numpy as np
from measure import Scorecard, timed

import bayes_mlfi as mlfi

FORMULA = "age + female + smoker + degree + bmi + income"


def quickest(work: Callable[[], object]) -> float:
    """The least time that a call takes, in seconds, so without its compiling."""
    return min(timed(work)[1].seconds for _ in range(12))


def near_the_truth(added: int, name: str = "sherris-wei-3") -> dict[str, np.ndarray]:
    """One draw: the published estimates, with an effect for each `added` covariate."""
    draws = {
        k: v.to_numpy()[0] for k, v in mlfi.published(name, "trend").idata["posterior"].items()
    }
    effects = np.pad(draws["effect"].reshape(-1, 2), ((0, 0), (0, added)), constant_values=0.1)
    return draws | {"effect": effects.reshape(1, -1)}


def peak() -> float:
    """The core's peak rate, in floating-point operations a second."""
    from bayes_mlfi.compiled.kernels import kernel
    from bayes_mlfi.compiled.lanes import WIDTH, filled, largest

    @kernel
    def spin(x: float, turns: int) -> float:
        a, b, c = filled(x), filled(2 * x), filled(3 * x)  # apart, so that none waits for the last
        for _ in range(turns):
            a, b, c = a * x + x, b * x + x, c * x + x
        return largest(a + b + c)

    return 3 * 2 * WIDTH * 10**7 / quickest(lambda: spin(0.4, 10**7))


def main() -> int:
    """Measure in one run."""
    from bayes_mlfi.families import read_spec
    from bayes_mlfi.multistate.data.dataset import read_dataset
    from bayes_mlfi.multistate.data.intervals import intervals_of
    from bayes_mlfi.multistate.likelihoods.panel.exact import PanelLikelihood
    from bayes_mlfi.multistate.predictor.parameters import Predictor

    def gradients(name: str, survey: object, added: int) -> tuple[list[float], int]:
        spec = read_spec(
            name,
            {"likelihood": "panel"} | {"formula": FORMULA} if added else {"likelihood": "panel"},
        )
        data = read_dataset(spec, [survey])
        predictor, steps = Predictor.of(spec, data), intervals_of(data.visits, spec)
        terms = [one[0] for one in predictor.terms(near_the_truth(added, name), data.periods)]
        places = predictor.places(steps.cells)
        each = (PanelLikelihood.at(predictor.latent, steps, places, s) for s in (False, True, None))
        return [quickest(partial(one.gradient, *terms, ())) for one in each], len(steps.cell)

    card = Scorecard()
    for days in (True, False):
        survey = mlfi.published("sherris-wei-5").simulate(20_000, days=days)
        (lanes, shared, chosen), steps = gradients("sherris-wei-5", survey, 0)
        card.add(
            f"five states, in {'days' if days else 'months'}: in lanes (ns a step)",
            1e9 * lanes / steps,
        )
        card.add("  by shared matrices", 1e9 * shared / steps)
        card.add("  the kernel that `fit` takes, over the quicker", chosen / min(lanes, shared))
    more = {"binary": {"smoker": 0.3, "degree": -0.2}, "continuous": {"bmi": 0.15, "income": -0.1}}
    survey = mlfi.published("sherris-wei-3").simulate(20_000, days=True, **more)
    (lanes, _, _), steps = gradients("sherris-wei-3", survey, 4)
    card.add("three states, five covariates: in lanes (ms)", 1e3 * lanes)
    # A step has 4 log rates of 6 columns, there and back; 6 exps of 28 operations; and the two nodes'
    # series of about 10 terms, summed twice in 55 operations and reversed in 70.
    operations = 2 * 2 * 4 * 6 + 6 * 28 + 2 * 55 + 70
    card.add("  share of the core's peak (%)", 100 * steps * operations / lanes / peak())
    return int(card.missed)


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    sys.exit(main())
