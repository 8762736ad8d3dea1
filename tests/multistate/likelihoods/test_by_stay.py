import numpy as np
import pandas as pd
import pytest
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import logsumexp

from bayes_mlfi.families import build_spec
from bayes_mlfi.multistate.data import thinning
from bayes_mlfi.multistate.data.dataset import read_dataset
from bayes_mlfi.multistate.data.stays import count, count_by_person
from bayes_mlfi.multistate.latent.states import CLASSES
from bayes_mlfi.multistate.likelihoods.by_stay.exact import StayLikelihood
from bayes_mlfi.multistate.likelihoods.of_stays import StayModel
from bayes_mlfi.multistate.predictor.parameters import Predictor

BANDS = {"duration": {"states": ["D"], "bands": [0.25, 1, 2]}}
FORMULA = "age + female + bmi + score"


def every(step):
    return {"time": {"origin": 2000, "step": step}}


@pytest.fixture(scope="module")
def stays(plain):
    return plain.spells(150, seed=2, continuous=True)


def prepared(plain, table, **keys):
    spec = build_spec(plain.MODEL | {"formula": FORMULA} | keys)
    data = read_dataset(spec, [table])
    predictor, rng = Predictor.of(spec, data), np.random.default_rng(0)
    effects = rng.normal(0, 0.4, predictor.free[:, 2:].shape) * predictor.free[:, 2:]
    levels = rng.normal(-2, 0.5, (4, len(predictor.shares) if spec.uses_calendar else 1))
    return data, predictor, (effects, levels, rng.normal(0, 0.6, predictor.latent.size))


def by_cells(stays, predictor, effects, levels, own):
    """(person,), from a cell for each person-year, and with a loop over the classes."""
    cells = count(stays, predictor.spec)
    events, exposure = count_by_person(stays, predictor.spec)
    s = cells["transition"].to_numpy()
    logs = predictor.places(cells).log_rates(effects, levels)[np.arange(len(s)), s]
    points, shares = hermegauss(CLASSES if len(own) else 1)
    shifted = [logs + (own[s] * point if len(own) else 0) for point in points]
    each = np.array([events @ one - exposure @ np.exp(one) for one in shifted])
    return logsumexp(each, axis=0, b=shares[:, None] / shares.sum())


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"formula": "bmi"} | every(2),
        {"formula": "1", "person_effect": True},
        every(2) | BANDS,
        every(0.25) | {"person_effect": True} | BANDS,
        every(0.7) | {"formula": "bs(age, df=4) + age:female + bs(bmi, df=3) + year:female"},
        every(1) | {"formula": "age * bmi + score"},
        {"formula": "age + bmi + log(followed)", "clocks": {"followed": "entry"}},
        {"formula": "age * log(duration) + bmi", "duration": {"states": ["D"]}},
    ],
)
@pytest.mark.parametrize("to_the_month", [False, True])
def test_stays_have_the_likelihood_of_their_cells(plain, stays, keys, to_the_month):
    if to_the_month:  # birthdays fall on period ends, and some stays have no length
        born = ((stays["start"] - stays["age"]) * 2).round() / 2
        stays = stays.assign(**(stays[["start", "stop"]] * 12).round() / 12)
        stays = stays.assign(age=stays["start"] - born)
    data, predictor, terms = prepared(plain, stays, **keys)
    exact, expected = (
        StayLikelihood.of(predictor, data.stays),
        by_cells(data.stays, predictor, *terms),
    )
    np.testing.assert_allclose(exact.by_person(*terms), expected, rtol=1e-7, atol=1e-7)
    assert exact.value(*terms) == pytest.approx(expected.sum(), rel=1e-9)


@pytest.mark.parametrize("hrs", [{}, {"equation_6": True}])
def test_weighted_visits_by_the_midpoint_rule_have_it_too(plain, stays, hrs):
    rows = plain.visits(stays, seed=1)
    rows = rows.assign(
        weight=1 + rows["id"] % 3 + (rows["time"] > 2006), wave_year=rows["time"] // 1
    )
    data, predictor, terms = prepared(plain, rows, likelihood="midpoint", hrs=hrs, **every(2))
    found = StayLikelihood.of(predictor, data.stays).by_person(*terms)
    np.testing.assert_allclose(found, by_cells(data.stays, predictor, *terms), rtol=1e-7)


def test_under_a_person_effect_a_weight_counts_its_stays_given_those_before(plain, stays):
    later = stays.groupby("id").cumcount() > 0
    data, predictor, terms = prepared(plain, stays.assign(weight=1 + 2 * later), person_effect=True)
    whole, firsts = (
        by_cells(read_dataset(predictor.spec, [rows]).stays, predictor, *terms)
        for rows in (stays, stays[~later])
    )
    expected = (firsts + 3 * (whole - firsts)) / (1 + 2 * later).mean()
    np.testing.assert_allclose(StayLikelihood.of(predictor, data.stays).by_person(*terms), expected)


@pytest.mark.parametrize("person_effect", [False, True])
def test_the_gradient_is_the_values_slope(plain, stays, person_effect):
    weighted = stays.assign(weight=1 + stays.index % 3)
    data, predictor, terms = prepared(
        plain, weighted, person_effect=person_effect, **every(2), **BANDS
    )
    exact = StayLikelihood.of(predictor, data.stays)
    for term, slope in zip(terms, exact.gradient(*terms)[1:], strict=True):
        for at in np.ndindex(term.shape):
            term[at] += 1e-5
            above = exact.value(*terms)
            term[at] -= 2e-5
            assert (above - exact.value(*terms)) / 2e-5 == pytest.approx(slope[at], abs=1e-4)
            term[at] += 1e-5


@pytest.mark.parametrize("scale", [30, 3000])
def test_wild_rates_are_never_likely(plain, stays, scale):
    data, predictor, terms = prepared(plain, stays, person_effect=True, **every(2))
    exact = StayLikelihood.of(predictor, data.stays)
    for signs in np.random.default_rng(1).normal(size=(20, 3)):
        wild = (scale * sign * term for sign, term in zip(signs, terms, strict=True))
        assert exact.value(*wild) < exact.value(*terms)


def test_the_work_does_not_grow_with_the_length_of_the_stays(plain):
    rng, sizes = np.random.default_rng(3), []
    people = pd.DataFrame({"id": range(20_000), "from": "H", "to": "cens", "start": 2000.0})
    people = people.assign(age=rng.uniform(50, 60, 20_000), bmi=rng.normal(27, 4, 20_000))
    for years in (10, 40):
        table = people.assign(stop=2000 + years)
        data, predictor, _ = prepared(plain, table, formula="age + bmi", **every(2))
        laid = StayLikelihood.of(predictor, data.stays).data
        sizes.append([len(laid.spans.episode) + len(laid.lines.place), len(data.cells)])
    assert (np.array(sizes[1]) < 1.1 * np.array(sizes[0])).all()


def test_a_sample_of_the_cells_keeps_their_totals_and_ranges(plain, monkeypatch):
    table = plain.spells(3000, seed=4, continuous=True)
    monkeypatch.setattr(thinning, "_SAMPLE", 5000)
    data, predictor, _ = prepared(
        plain, table.assign(weight=1 + table["id"] % 2), **every(2), **BANDS
    )
    whole, keys = (
        StayModel().cells(predictor.spec, data),
        ["transition", "age", "period", "band", "female"],
    )
    assert len(data.cells) < len(whole) / 3
    ours, theirs = (
        cells.groupby(keys)[["events", "exposure"]].sum() for cells in (data.cells, whole)
    )
    pd.testing.assert_frame_equal(ours, theirs)
    assert data.cells["bmi"].agg(["min", "max"]).equals(whole["bmi"].agg(["min", "max"]))
    ours, theirs = (
        np.average(cells["bmi"], weights=cells["exposure"]) for cells in (data.cells, whole)
    )
    assert ours == pytest.approx(theirs, abs=0.2)  # a twentieth of its sd
