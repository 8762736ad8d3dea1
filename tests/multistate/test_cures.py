"""The right cure for memory, on synthetic surveys that share no code with the package."""

import runpy
from pathlib import Path

import pytest

import bayes_mlfi as mlfi


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "cure"),
    [
        ("duration", {"duration": {"states": ["D"], "phases": 2}}),
        ("answers", {"misclassified": ["H as D", "D as H"]}),
    ],
)
def test_the_right_cure_values_a_new_claim_that_a_markov_fit_misses(name, cure):
    script = Path(__file__).parents[2] / "benchmarks" / "plain_lives.py"
    truth = runpy.run_path(str(script))["TRUTHS"][name]
    survey, (value, _) = truth.survey(15_000, seed=1), truth.new_claim(female=0)
    for keys, right in (({}, False), (cure, True)):
        model = mlfi.model("sherris-wei-3", variant="static", likelihood="panel", **keys)
        fit = model.fit(survey, progress=False)
        price = fit.project(80, state="D", female=0).price(mlfi.LongTermCare(3000, 3))
        claim, verdict = price.summary().iloc[0], fit.diagnose()
        memory = next(one.level for one in verdict.findings if one.check == "memory")
        assert verdict.converged
        assert (claim["lower"] < value < claim["upper"]) == right
        assert memory == ("ok" if right else "warning")
