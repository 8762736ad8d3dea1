from itertools import pairwise, product

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import bayes_mlfi as mlfi
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.design_matrix import DesignMatrix

STATES = ["H", "A", "B", "Dead"]
RATES = {"H -> A": 4, "A -> H": 3, "A -> B": 5, "B -> A": 2, "H -> Dead": 0.5, "B -> Dead": 2}


@pytest.fixture(scope="session")
def constant():
    """Makes a fit whose rates are constant: for each transition, one rate or one for each draw."""

    def build(rates, **keys):
        states = dict.fromkeys(state for name in rates for state in name.split(" -> "))
        spec = mlfi.Model(states=list(states), transitions=list(rates), **keys)._spec
        basis = DesignMatrix.learn(spec, pd.DataFrame({"age": [50, 100]}))
        draws = {"intercept": np.log(np.column_stack(list(rates.values())))[None]}
        return mlfi.Fit(MultiStatePosterior.of(basis, draws))

    return build


@pytest.fixture(scope="session")
def brisk(constant):
    """Two states of care, and rates so quick that a few months see every kind of history."""
    return constant(RATES, groups={"disabled": ["A", "B"]})


@pytest.fixture(scope="session")
def every_history():
    """Lists each run of states at month-ends under `brisk`, with its chance."""
    generator = np.zeros((4, 4))
    for name, rate in RATES.items():
        generator[*map(STATES.index, name.split(" -> "))] = rate
    step = pd.DataFrame(expm((generator - np.diag(generator.sum(axis=1))) / 12), STATES, STATES)
    step = step.stack().to_dict()

    def histories(start, months):
        runs = [(start, *rest) for rest in product(STATES, repeat=months)]
        chances = [np.prod([step[pair] for pair in pairwise(run)]) for run in runs]
        return [run for run, p in zip(runs, chances, strict=True) if p], np.array(
            [p for p in chances if p]
        )

    return histories
