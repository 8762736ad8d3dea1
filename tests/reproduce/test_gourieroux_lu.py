import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import bayes_mlfi as mlfi
from bayes_mlfi.hidden.results import lifetimes
from bayes_mlfi.posterior.record import Record
from bayes_mlfi.reproduce import gourieroux_lu
from bayes_mlfi.reproduce.gourieroux_lu import figures, tables

# Each figure of the paper: what it prints, and ours. A bound is listed by both of its ends.
# `in_the_markov_model` checks our `markov` figures; the `frailty` ones are means of 2,000 paths.
AGREE = {
    ("markov", "mean lifetime, inf lives"): (33.36, 32.27),
    ("markov", "mean autonomous lifetime, inf lives"): (31.22, 31.56),
    ("markov", "long-run fall in deaths in care at 100"): (0.50, 0.5038),
    ("markov", "long-run fall in deaths while autonomous at 100"): (0.67, 0.6517),
    ("frailty", "mean autonomous lifetime, inf lives"): ((30.59, 32.08), (30.15, 31.85)),
    ("frailty", "life expectancy at 50 in 2010"): (33, 32.75),
    ("semi-markov", "BIC, less the Markov model's"): (18441, 18441),
    ("frailty", "BIC, less the Markov model's"): (7684, 7684),
}
NARROW, SHORT = "too narrow", "cannot be those"
DIFFER = {
    ("markov", "mean lifetime, 10 lives"): ((33.12, 33.60), (25.21, 39.32), NARROW),
    ("markov", "mean lifetime, 100 lives"): ((33.29, 33.44), (30.04, 34.50), NARROW),
    ("markov", "mean autonomous lifetime, 10 lives"): ((30.98, 31.47), (24.61, 38.52), NARROW),
    ("markov", "mean autonomous lifetime, 100 lives"): ((31.15, 31.30), (29.36, 33.76), NARROW),
    ("markov", "prevalence at the last age, born 1900"): (0.40, 0.2500, SHORT),
    ("markov", "age at 10% prevalence, born 1900"): (82, 89.66, SHORT),
    ("markov", "age at 10% prevalence, born 1920"): (85, 91.48, SHORT),
    ("markov", "age at 10% prevalence, born 1940"): (88, 93.06, SHORT),
    ("frailty", "mean lifetime, 10 lives"): ((31.95, 33.86), (26.12, 39.41), NARROW),
    ("frailty", "mean lifetime, 100 lives"): ((32.03, 33.85), (30.48, 35.03), NARROW),
    ("frailty", "mean lifetime, inf lives"): ((32.18, 33.78), (31.76, 33.63), "where that path"),
    ("frailty", "mean autonomous lifetime, 10 lives"): ((30.45, 32.10), (24.69, 37.43), NARROW),
    ("frailty", "mean autonomous lifetime, 100 lives"): ((30.47, 32.16), (28.89, 33.22), NARROW),
    ("frailty", "ever in care, born 1900"): (0.33, 0.2969, "does not bear"),
    ("frailty", "ever in care, born 1980"): (0.43, 0.4727, "does not bear"),
    ("frailty", "yearly gain in life expectancy, 1900 to 1988"): (0.1, 0.1173, "one digit"),
}


def by_figure(table):
    rows = table["row"].str.replace(", (lower|upper)$", "", regex=True)
    return dict(list(table.groupby(["column", rows])))


@pytest.fixture(scope="module")
def found():
    return by_figure(tables())


def test_every_figure_is_pinned_and_only_the_known_gaps_have_a_cause(found):
    assert found.keys() == AGREE.keys() | DIFFER.keys()
    for name, (printed, ours, *cause) in (AGREE | DIFFER).items():
        cells = found[name]
        assert cells["published"].tolist() == np.ravel(printed).tolist(), name
        np.testing.assert_allclose(cells["computed"], ours, rtol=0.002, err_msg=str(name))
        causes = {own[2] for own in DIFFER.values()} | {"No cause"}
        assert [one for one in causes if cells["note"].str.contains(one).all()] == cause, name


def test_the_figures_that_agree_are_near_the_papers_and_every_interval_is_centred_on_its(found):
    for name, cells in found.items():
        printed, ours = cells["published"].to_numpy(), cells["computed"].to_numpy()
        centred = ours.mean() == pytest.approx(printed.mean(), rel=0.04)
        if len(cells) == 1:
            assert centred == (name in AGREE), name
        else:
            assert centred, name
            assert (np.ptp(ours) == pytest.approx(np.ptp(printed), rel=0.15)) == (name in AGREE)


def in_the_markov_model(born, steps=20):
    """(time, 2): the shares autonomous and in care, from Table 1's formulas by matrix exponentials."""
    summary = mlfi.published("gourieroux-lu", "markov").summary()
    table = dict(zip(summary["term"], summary["mean"], strict=True))
    f, shares = np.exp(-table["m"] * (born - 1900)), [np.array([1.0, 0.0])]
    w = {i: table[f"w{i}"] + f * table[f"w{i + 6}"] for i in range(1, 7)}
    for x in np.arange(50, 110) + 0.5:
        onset = w[1] * np.clip(x - 60, 0, 10) + w[2] * max(x - 70, 0)
        death = w[3] + w[4] * min(x - 50, 30) + w[5] * np.clip(x - 80, 0, 10)
        death += w[6] * max(x - 90, 0)
        care = table["w13"] + f * table["w15"] + (table["w14"] + f * table["w16"]) * (x - 50)
        step = expm(np.array([[-onset - death, onset], [0, -care]]) / steps)
        for _ in range(steps):
            shares.append(shares[-1] @ step)
    return np.array(shares)


def test_the_markov_figures_follow_from_the_papers_formulas(found):
    def ours(row):
        return found["markov", row]["computed"].to_numpy()

    shares, time = in_the_markov_model(1960), np.linspace(0, 60, 1201)
    for name, alive in ("lifetime", shares.sum(axis=1)), ("autonomous lifetime", shares[:, 0]):
        mean = np.trapezoid(alive, time)
        sd = np.sqrt(2 * np.trapezoid(time * alive, time) - mean**2)
        assert ours(f"mean {name}, inf lives") == pytest.approx(mean, abs=0.001)
        for lives in 10, 100:
            bounds = mean + 1.6449 * sd / lives**0.5 * np.array([-1, 1])
            assert ours(f"mean {name}, {lives} lives") == pytest.approx(bounds, abs=0.005)
    for born in 1940, 1920, 1900:
        shares = in_the_markov_model(born, steps=1)
        prevalence = shares[:, 1] / shares.sum(axis=1)
        age = np.interp(0.1, prevalence, np.arange(50, 111))
        assert ours(f"age at 10% prevalence, born {born}") == pytest.approx(age)
    assert ours("prevalence at the last age, born 1900") == pytest.approx(prevalence[59])


def test_a_gap_that_nobody_examined_is_given_no_excuse(monkeypatch):
    def with_rates_too_high(spec, draws):
        return tuple(1.6 * part for part in splines(spec, draws))

    splines = lifetimes.yearly_splines
    monkeypatch.setattr(lifetimes, "yearly_splines", with_rates_too_high)
    broken = by_figure(tables())
    for row in "mean lifetime, inf lives", "prevalence at the last age, born 1900":
        (note,) = broken["markov", row]["note"]
        assert "No cause" in note
        assert SHORT not in note


def test_a_fit_adds_its_own_table_and_one_of_another_model_is_refused():
    markov = mlfi.published("gourieroux-lu", "markov")
    own = tables([markov]).query("table == '2'").set_index("row")
    assert own.loc["m", "published"] == 0.036432
    assert len(own) == 17
    posterior = markov._posterior
    other = type(posterior)(markov.model.replace(drift="own")._spec, posterior.idata)
    for fits, message in (
        ([markov, markov], "at most one"),
        ([mlfi.published("sherris-wei-3")], "multi-state"),
        ([mlfi.Fit(other)], "not of the paper's model"),
    ):
        with pytest.raises(mlfi.InputError, match=message):
            figures(fits)


def test_with_fits_the_model_with_more_evidence_has_the_lower_criterion(monkeypatch):
    def as_if_fitted(variant):
        paper = mlfi.published("gourieroux-lu", variant)._posterior
        groups = {"posterior": paper.reported}
        return mlfi.Fit(type(paper).build(paper.spec, groups, Record()))

    scores = {"model": ["frailty", "markov"], "log_marginal": [-90, -100], "se_marginal": [3, 4]}
    monkeypatch.setattr(gourieroux_lu, "compare", lambda *_, **__: pd.DataFrame(scores))
    sources = gourieroux_lu._sources([*map(as_if_fitted, scores["model"])])
    unfitted, frailty = gourieroux_lu._comparison(sources)
    assert (frailty.computed, unfitted.agrees) == (-20, True)
    assert "error of 10." in frailty.note


def test_every_figure_from_5_to_15_is_drawn():
    drawn = figures()
    assert {int(n) for stem in drawn for n in stem.split("-") if n.isdigit()} == set(range(5, 16))
    panels = drawn["figure-06-markov-mortality-by-cohort"].axes
    assert len(panels) == 9
    born, rates = panels[3].lines[0].get_data()
    by_age = mlfi.hidden.cohorts(mlfi.published("gourieroux-lu", "markov")).rates([born[5]]).mean()
    assert panels[3].get_title("left") == "Age 70"
    assert rates[5] == pytest.approx(by_age.sel(quantity="mortality", age=70).item())
