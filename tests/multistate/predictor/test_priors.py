"""Stated priors: how they are laid over each other, and which are refused."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi._model import spec_of
from bayes_mlfi.families import build_spec
from bayes_mlfi.multistate.data.dataset import read_dataset
from bayes_mlfi.multistate.predictor.parameters import Predictor

GRAPH = {"states": list("ABC"), "transitions": ["A -> B", "A -> C"]}
STUDENT = {"distribution": "StudentT", "nu": 4, "mu": -2, "sigma": 1}
COUNTS = pd.DataFrame(
    {"from": "A", "to": to, "age": 70, "g": g, "a.b": x, "a b": x, "events": 3, "exposure": 50.0}
    for to in "BC"
    for g in "pqr"
    for x in (0.0, 1.5, 4.0)
)


def predictor_of(formula, functions=None, **more):
    spec = build_spec(GRAPH | {"formula": formula} | more)
    return Predictor.of(spec, read_dataset(spec, [COUNTS]), functions)


def test_a_distribution_replaces_and_is_replaced_whole():
    model = mlfi.Model(**GRAPH).replace(priors={"intercept": STUDENT})
    for prior, expected in [
        ({"sd": 1}, "Normal(-3, 1)"),
        ({"distribution": "Laplace", "mu": 1, "b": 2}, "Laplace(mu=1, b=2)"),
    ]:
        for priors in ({"intercept": prior}, {"transitions": {"A -> B": {"intercept": prior}}}):
            found = spec_of(model.replace(priors=priors)).priors.of("intercept", "A -> B")
            assert str(found) == expected


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("Laplace", {"mu": 0, "b": 1, "sd": 2}, "was given mu, b, sd"),
        ("Laplace", {"b": 1}, "must state mu"),
        ("Gamma", {"mu": 0, "sigma": 1}, "mu must be positive"),
        ("InverseGamma", {"mu": -1, "sigma": 1}, "mu must be positive"),
        ("Beta", {"mu": 1, "sigma": 0.1}, "mu must be below 1"),
        ("Beta", {"mu": 0.5, "sigma": 0.5}, "sigma must be below 0.5"),
        ("Triangular", {"lower": 0, "c": 2, "upper": 1}, "c must be between"),
    ],
)
def test_an_impossible_distribution_is_refused(name, arguments, message):
    with pytest.raises(mlfi.InputError, match=message):
        mlfi.Model(**GRAPH, priors={"intercept": {"distribution": name} | arguments})


def test_a_shared_sd_has_one_prior():
    shared, prior = {"(1 | g)": [GRAPH["transitions"]]}, {"sd(g)": {"sd": 0.2}}
    with pytest.raises(mlfi.InputError, match=r"share sd\(g\), and have different priors"):
        predictor_of("(1 | g)", shared=shared, priors={"transitions": {"A -> C": prior}})
    blocks = predictor_of("(1 | g)", shared=shared, priors={"terms": prior}).blocks
    assert [one.scale for one in blocks.penalised] == [0.2]


def test_a_column_takes_no_prior_beside_its_terms_function():
    with pytest.raises(mlfi.InputError, match="g has a function"):
        predictor_of("g", {"g": lambda *_: None}, priors={"terms": {"g[q]": {"sd": 1}}})


@pytest.mark.parametrize(("formula", "term"), [("a.b*g", "a.b:g"), ("`a b`*g", "a b:g")])
def test_a_prior_and_a_saved_fit_may_name_a_term_without_quotes(formula, term):
    predictor = predictor_of(formula, priors={"terms": {term: {"sd": 0.01}}})
    design = predictor.design
    encoding = design.encodings[formula]
    saved = encoding | {"terms": [one.replace("`", "") for one in encoding["terms"]]}
    reopened = replace(predictor, design=replace(design, encodings={formula: saved}))
    for one in (predictor, reopened):
        sds = one.coefficients(one.prior()[1])[:, 2:] * np.diag(one.transform)
        np.testing.assert_allclose(sds[:, -2:], 0.01)
        assert one.design.variables[-1] == set(term.split(":"))
