"""Under ``NUMBA_DISABLE_JIT=1`` the kernels run as plain Python, and give the compiled results.

Run as a script, this file saves the results of every case.
"""

import math
import os
import subprocess
import sys
import warnings
from math import log

import numpy as np
import pandas as pd
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi.compiled.density import Density
from bayes_mlfi.compiled.interpreted import INTERPRETED, interpreted
from bayes_mlfi.compiled.kernels import kernel
from bayes_mlfi.families import build_spec
from bayes_mlfi.hidden.data.deaths import read_deaths
from bayes_mlfi.hidden.sampler.problem import Problem
from bayes_mlfi.multistate.data.dataset import read_dataset
from bayes_mlfi.multistate.data.intervals import intervals_of
from bayes_mlfi.multistate.likelihoods.by_stay.exact import StayLikelihood
from bayes_mlfi.multistate.likelihoods.panel.exact import PanelLikelihood
from bayes_mlfi.multistate.predictor.parameters import Predictor

ILLNESS = {"states": ["H", "D", "Dead"], "transitions": ["H -> D", "H -> Dead", "D -> Dead"]}
SURVIVAL = {"states": ["H", "Dead"], "transitions": ["H -> Dead"]}


def projection():
    fit = mlfi.published("sherris-wei-3", "static")
    life = fit.project(age=96, female=[0, 1], state="stable")
    return life.expectancy().draws, life.decomposition().draws


def price():
    life = mlfi.published("sherris-wei-3").project(age=96, year=2012, female=1, draws=3)
    value = life.price(mlfi.LongTermCare(3000, waiting=2), interest=0.03)
    return value.draws, value.variance(paths=2)["individual"], life.simulate(6)["lifetime"]


def simulation():
    return [mlfi.published("sherris-wei-3").simulate(5)[["time", "age"]]]


def visits():
    paths = [("H", "H", "D"), ("H", "D", "Dead"), ("H", "H", "Dead"), ("H", "H", "H")]
    rows = [
        (person, visit * (1 + person % 2), state, person % 3)
        for person in range(24)
        for visit, state in enumerate(paths[person % 4])
    ]
    return pd.DataFrame(rows, columns=["id", "time", "state", "x"])


def prepared(table, **keys):
    spec = build_spec(ILLNESS | {"formula": "x"} | keys)
    data = read_dataset(spec, [table])
    predictor, rng = Predictor.of(spec, data), np.random.default_rng(0)
    shapes = (3, 1), (3, 1), predictor.latent.size
    return data, predictor, [rng.normal(-0.5, 0.5, shape) for shape in shapes]


def panel(shared, **keys):
    data, predictor, (effects, levels, own) = prepared(visits(), likelihood="panel", **keys)
    intervals = intervals_of(data.visits, predictor.spec)
    exact = PanelLikelihood.at(
        predictor.latent, intervals, predictor.places(intervals.cells), shared
    )
    # The higher levels need the time halved, and the highest overflow.
    draws = [(effects, levels + higher, own) for higher in (0, 3, 1000)]
    return *exact.gradient(*draws[0]), *exact.gradient(*draws[1]), list(exact.values(draws))


def panel_by_matrix():
    return panel(shared=True)


def panel_in_lanes():
    phases = {"states": ["D"], "phases": 2}  # a third living node, and so the general series
    return *panel(shared=False), *panel(shared=False, person_effect=True, duration=phases)


def stays():
    rows = [
        row
        for person in range(12)
        for row in (
            (person, 0, 1 + person / 7, "H", "D" if person % 4 else "Dead", person % 3),
            (person, 1 + person / 7, 4, "D", "Dead", person % 3),
        )[: 2 if person % 4 else 1]
    ]
    table = pd.DataFrame(rows, columns=["id", "start", "stop", "from", "to", "x"])
    data, predictor, terms = prepared(table, person_effect=True)
    return StayLikelihood.of(predictor, data.stays).gradient(*terms)


def hidden_care():
    population = {"cohorts": [1900, 1901], "ages": [50, 95], "last_year": 1995}
    spec = mlfi.model("gourieroux-lu", population=population)._spec
    cells = [(born + age, age, age, 2000.0) for born in (1900, 1901) for age in range(50, 95)]
    deaths = pd.DataFrame(cells, columns=["year", "age", "deaths", "exposure"])
    problem = Problem.of(spec, read_deaths(spec, [deaths]))
    return problem.density(np.r_[problem.prior[0], np.full(problem.layout[0] - 1, -0.01)])


def fitted(table, **keys):
    """A chain so short that differences in rounding have no time to grow."""
    method = "nuts" if keys.get("likelihood") == "panel" else "auto"
    fit = mlfi.Model(**keys).fit(table, draws=10, tune=10, chains=1, method=method, progress=False)
    return list(fit.idata["posterior"].values())


def counts():
    cells = [
        (year, x, 20 + 3 * x + year % 3, 500.0) for year in range(2000, 2004) for x in range(3)
    ]
    table = pd.DataFrame(cells, columns=["year", "x", "events", "exposure"])
    return table.assign(**{"from": "H", "to": "Dead"})


def fit_of_counts():
    return fitted(counts(), **SURVIVAL, formula="x", variant="frailty", time={"origin": 2000})


def fit_of_sparse_counts():
    table = counts().assign(x=np.arange(12) / 12, year=np.arange(2000, 2012))
    return fitted(table, **SURVIVAL, formula="x", variant="trend", time={"origin": 2000})


def fit_of_dispersed_counts():
    return fitted(counts(), **SURVIVAL, formula="x", noise="negative-binomial")


def fit_of_a_panel():
    return fitted(visits(), **ILLNESS, formula="1", likelihood="panel")


CASES = [
    *(projection, price, simulation, panel_by_matrix, panel_in_lanes, stays, hidden_care),
    *(fit_of_counts, fit_of_sparse_counts, fit_of_dispersed_counts, fit_of_a_panel),
]


def numbers_of(case):
    return np.concatenate([np.ravel(part) for part in case()])


@pytest.fixture(scope="module")
def uncompiled(tmp_path_factory):
    path = tmp_path_factory.mktemp("interpreted") / "results.npz"
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    subprocess.run([sys.executable, "-P", __file__, path], env=environment, check=True)
    with np.load(path) as saved:
        return dict(saved)


@pytest.mark.parametrize("case", CASES)
def test_plain_python_gives_the_compiled_results(case, uncompiled, request):
    if request.config.getoption("--other-draws") and case.__name__.startswith("fit"):
        pytest.skip("the other process keeps the usual draws")
    compiled = numbers_of(case)
    assert np.isfinite(compiled).mean() > 0.8
    np.testing.assert_allclose(uncompiled[case.__name__], compiled, rtol=1e-6, atol=1e-9)


def test_arithmetic_gives_infinities_and_not_errors():
    def wild(x):
        return math.exp(1000 * x), log(x - 1), math.sqrt(-x), 1 / math.exp(-1000 * x)

    with warnings.catch_warnings(action="error"):
        for run in interpreted(wild), kernel(wild):
            np.testing.assert_equal(run(1.0), (np.inf, -np.inf, np.nan, np.inf))


def test_an_error_in_a_kernel_stops_the_sampler_with_one_traceback(monkeypatch, capfd):
    from bayes_mlfi.sampling import nuts
    from bayes_mlfi.sampling.settings import Sampling

    monkeypatch.setattr("bayes_mlfi.compiled.density.INTERPRETED", True)
    density = Density.of(lambda point, data: data[5], ())
    with pytest.raises(RuntimeError):
        nuts.sample(density, lambda rng: rng.random(1), Sampling(chains=1))
    assert capfd.readouterr().err.count("IndexError") == 1


if __name__ == "__main__":
    assert INTERPRETED
    warnings.simplefilter("ignore", mlfi.ModelWarning)
    np.savez(sys.argv[1], **{case.__name__: numbers_of(case) for case in CASES})
