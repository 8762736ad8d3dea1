"""A covariate may have a name that the package uses inside."""

import re
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import bayes_mlfi as mlfi
from bayes_mlfi.families import read_data
from bayes_mlfi.multistate import fitting
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.design_matrix import DesignMatrix
from bayes_mlfi.multistate.predictor.log_rates import labelled
from bayes_mlfi.posterior.draws import arrays_of
from bayes_mlfi.posterior.record import Record

RATES = np.array([0.05, 0.1, 0.2])


@pytest.fixture(scope="module", params=[("band", ["a", "b", "c"]), ("C(band)", [1, 2, 3])])
def banded(request, tmp_path_factory):
    """A saved and reopened fit whose covariate is named `band`, and that covariate's levels."""
    formula, levels = request.param
    counts = pd.DataFrame({"band": levels, "events": RATES * 1e7, "exposure": 1e7})
    model = mlfi.Model(states=["Alive", "Dead"], transitions=["Alive -> Dead"], formula=formula)
    path = tmp_path_factory.mktemp("band") / "fit.nc"
    model.fit(counts.assign(**{"from": "Alive", "to": "Dead"}), draws=200, tune=200).save(path)
    return mlfi.load(path), levels


def test_a_covariate_named_band_is_projected_at_its_own_value(banded):
    fit, levels = banded
    years = fit.project(age=0, band=levels, max_age=120).expectancy().mean().to_numpy()[:, 0]
    assert years == pytest.approx(-np.expm1(-120 * RATES) / RATES, rel=0.002)


def test_an_average_over_people_keeps_each_ones_band(banded):
    fit, levels = banded
    life = fit.project(age=0, over=pd.DataFrame({"band": levels}), max_age=120)
    expected = np.mean(-np.expm1(-120 * RATES) / RATES)
    assert life.expectancy().mean().to_numpy()[0] == pytest.approx(expected, rel=0.002)


def test_simulated_people_die_at_the_rate_of_their_band(banded):
    fit, _ = banded
    rows = fit.simulate(30_000, exact=True)
    people = rows.assign(dead=rows["state"] == "Dead").groupby("id")
    totals = people.agg(band=("band", "first"), dead=("dead", "sum"), years=("time", np.ptp))
    totals = totals.groupby("band").sum()
    assert (totals["dead"] / totals["years"]).to_numpy() == pytest.approx(RATES, rel=0.07)


# A study under any names.

SOURCE = [path.read_text(encoding="utf-8") for path in Path(mlfi.__file__).parent.rglob("*.py")]
WORDS = sorted({word for text in SOURCE for word in re.findall(r'"([A-Za-z_]{1,18})"', text)})
SPELLINGS = (str, str, str, str.title, str.upper, "{} 2".format, "größe {}".format, "年{}".format)
NAMES = st.builds(
    lambda word, spell: spell(word), st.sampled_from(WORDS), st.sampled_from(SPELLINGS)
)
PLAIN = {
    "columns": ["x1", "x2", "x3"],  # a flag, a category and a clock
    "states": ["s1", "s2", "s3"],
    "levels": ["v1", "v2", "v3"],
}
QUICK = {"draws": 50, "tune": 100, "chains": 2, "progress": False}


def distinct_names(count):
    return st.lists(NAMES, min_size=count, max_size=count, unique_by=str.casefold)


@pytest.fixture(scope="module")
def lives():
    """Synthetic exact histories, with a flag, a category's codes and a count of years."""
    rows = mlfi.published("sherris-wei-3", variant="static").simulate(300, exact=True, waves=4)
    years = rows["time"] - rows.groupby("id")["time"].transform("first")
    return rows.assign(
        state=rows["state"].map({"H": 0, "D": 1, "Dead": 2}),
        level=rows["id"] % 3,
        count=(years + 1e-6).astype(int) + 1,
    )


def by_rate_table(model, people, folder):
    """Made-up rates with no clock, which a table lacks: as they are, in a scenario and as a standard."""
    flag, category = people
    rows = people.assign(age=[97, 98, 99]).astype({category: pd.CategoricalDtype(people[category])})
    keys = {"states": model.states, "transitions": model.transitions[:2]}

    def made_up(intercept, effect, **more):
        spec = mlfi.Model(**keys, formula=f"age + `{flag}` + `{category}`", **more)._spec
        design = DesignMatrix.learn(spec, rows)
        columns = np.array(design.columns)[np.nonzero(design.used)[1]]
        draws = {"intercept": np.full((1, 1, 2), intercept), "effect": effect(columns)[None, None]}
        return mlfi.Fit(MultiStatePosterior.of(design, draws, Record(published="made up")))

    fit = made_up(-3.0, lambda columns: np.arange(len(columns)) / 300)
    fit.rate_table(ages=range(97, 100)).to_csv(folder / "rates.csv", index=False)
    tables = dict.fromkeys(keys["transitions"], folder / "rates.csv")
    standard = made_up(
        0.0, lambda names: 1.0 * np.char.startswith(names, "standard("), standard=tables
    )
    own, *others = (
        one.project(97, profiles=people, scenario=scenario).survival().mean().to_numpy()
        for one, scenario in ((fit, None), (fit, mlfi.Scenario(tables=tables)), (standard, None))
    )
    np.testing.assert_allclose(others, [own, own], rtol=1e-9)
    return pd.DataFrame(own)


def answers(lives, folder, columns, states, levels):
    """Every number from `check` to a book, a rate card and a reload, under these names."""
    (flag, category, clock), (well, ill, dead) = columns, states
    model = mlfi.Model(
        states=states,
        transitions=[
            f"{well} -> {ill}",
            f"{well} -> {dead}",
            f"{ill} -> {well}",
            f"{ill} -> {dead}",
        ],
        groups={"disabled": [ill]},
        formula=f"age + `{flag}` + `{category}` + `{clock}`",
        clocks={clock: "anniversaries"},
        likelihood="exact",
    )
    parts = [lives[["id", "time", "age"]], lives["state"].map(dict(enumerate(states)))]
    parts += [lives["female"].rename(flag), lives["count"].rename(clock)]
    parts += [pd.Series(pd.Categorical.from_codes(lives["level"], levels), name=category)]
    data = pd.concat(parts, axis=1)
    tables = [model.check(data).table]
    model.fit(data, **QUICK).save(folder / "fit.nc")
    fit = mlfi.load(folder / "fit.nc")
    people = pd.DataFrame({flag: [0, 1, 1], category: levels})
    people.to_csv(folder / "people.csv", index=False)
    people.assign(age=[90, 93, 96], state=[well, ill, well]).to_csv(
        folder / "book.csv", index=False
    )
    cover = mlfi.LongTermCare(3000, waiting=3) + mlfi.Annuity(1000)
    one = {flag: 1, category: levels[2]}
    crossed = fit.project(
        [90, 95], covariates={flag: [0, 1], category: levels[1:], clock: 3}, draws=4
    )
    nation = pd.DataFrame({"year": 2020, "age": range(95, 100), "people": 100})
    book = fit.portfolio(folder / "book.csv", cover, draws=4)
    tables += [
        fit.summary(),
        fit.hazard_ratios(),
        fit.goodness_of_fit(by=[flag, category]).iloc[:, -3:].apply(np.sort),  # rows go by name
        crossed.expectancy().summary(),
        crossed.reserves(cover, premium="level").summary(),
        crossed.price(cover).variance(paths=2),
        fit.project(profiles=folder / "book.csv", draws=4).price(cover).summary(),
        fit.project(95, over=folder / "people.csv", draws=4).expectancy().summary(),
        fit.project(95, over="sample", by=[], covariates={flag: 1}, draws=4).expectancy().summary(),
        book.summary()[["mean", "sd"]],  # the tail is simulated, in the order of the names
        book.values(),
        crossed.rate_card(folder / "card.xlsx", {"both": cover}),
        by_rate_table(model, people, folder),
        mlfi.experience(fit, data, by=[flag, category]).iloc[:, -5:].apply(np.sort),
        fit.headcount(nation, 2022, state=well, covariates=one, max_age=100, draws=4).summary(),
        fit.project(histories=data[:12], horizon=2, draws=4).expectancy().summary(),
        model.check(fit.simulate(100, exact=True)).table,
    ]
    return [table.select_dtypes("number").to_numpy(float, na_value=np.nan) for table in tables]


@pytest.fixture(scope="module")
def holds(lives, tmp_path_factory):
    """Asserts that some names give the plain ones' answers, or are refused by name."""
    folder, sampled = tmp_path_factory.mktemp("names"), []

    def remembering(predictor, *arguments, sample=fitting._sample):
        sampled.append(sample(predictor, *arguments))
        return sampled[-1]

    def repeating(predictor, *_):  # the sampler sees no names, and would take most of the time
        draws, *rest = sampled[0]
        return labelled(predictor.design, arrays_of(draws)), *rest

    with mock.patch.object(fitting, "_sample", remembering):
        expected = answers(lives, folder, **PLAIN)

    def check(**names):
        try:
            with mock.patch.object(fitting, "_sample", repeating):
                found = answers(lives, folder, **PLAIN | names)
        except mlfi.InputError as error:
            refusal = str(error)
        else:
            for table, (ours, plain) in enumerate(zip(found, expected, strict=True)):
                np.testing.assert_allclose(ours, plain, rtol=1e-9, err_msg=f"table {table}")
            return None
        given = {name.casefold() for some in names.values() for name in some}
        assert any(name in refusal.casefold() for name in given), refusal
        return refusal

    return check


RENAMED = {
    "columns": distinct_names(3),
    "states": distinct_names(3),
    "levels": distinct_names(3),
}


@settings(max_examples=3, phases=[Phase.generate])
@given(**RENAMED)
def test_any_names_give_the_same_answers_or_are_refused(holds, columns, states, levels):
    holds(columns=columns, states=states, levels=levels)


@pytest.mark.slow
@settings(max_examples=200)
@given(**RENAMED)
def test_many_more_names_do_too(holds, columns, states, levels):
    holds(columns=columns, states=states, levels=levels)


@pytest.mark.parametrize(
    "names",
    [
        {"columns": ["Weight", "body mass", "count"], "states": ["TRUE", "FALSE", "cens"]},
        {"columns": ["count", "premium", "Status"], "states": ["stable", "observed", "total"]},
        {"columns": ["annuity", "start_year", "synthetic"], "levels": ["new", "None", "mean"]},
    ],
)
def test_names_that_we_also_use_are_accepted(holds, names):
    assert holds(**names) is None


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        ({"columns": ["Intercept", "x", "y"]}, "what formulas call the constant"),
        ({"states": ["a", "b", "NA"]}, "means an empty cell"),
        ({"states": ["1", "01", "c"]}, "read the same"),
        ({"states": ["TRUE", "b", "1"]}, "read the same"),
    ],
)
def test_a_name_that_cannot_be_kept_apart_is_refused_with_its_cause(holds, names, cause):
    assert cause in holds(**names)


ONE_RATE = {"states": ["Alive", "Dead"], "transitions": ["Alive -> Dead"]}


def gompertz(header):
    ages = np.arange(60, 100)
    cells = {header: ages, "events": 1e6 * np.exp(-10 + 0.09 * ages), "exposure": 1e6}
    return pd.DataFrame(cells | {"from": "Alive", "to": "Dead"})


def test_people_grow_older_under_the_header_of_their_ages():
    fit = mlfi.Model(**ONE_RATE, formula="Age").fit(gompertz("Age"), **QUICK)
    rates = np.exp(-10 + 0.09 * np.arange(65, 100))
    years = np.exp(rates - rates.cumsum()) @ (-np.expm1(-rates) / rates)
    assert fit.project(65).expectancy().mean().to_numpy()[0] == pytest.approx(years, rel=0.003)
    with pytest.warns(
        mlfi.ModelWarning, match="Age went unused"
    ):  # as a program once had to give it
        assert fit.project(65, Age=65).expectancy().mean()[0] == pytest.approx(years, rel=0.003)


@pytest.mark.parametrize(
    ("keys", "formula"),
    [
        (
            {"formula": "bs(AGE, df=4) + C(g, levels=['AGE'])"},
            "bs(age, df=4) + C(g, levels=['AGE'])",
        ),
        ({"formula": "`Age now` + Aged", "columns": {"age": "age now"}}, "age + Aged"),
        ({"formula": "Year", "time": {"origin": 2000}}, "year"),
        ({"formula": "Year"}, "Year"),
        ({"formula": "C(Tenure)", "clocks": {"tenure": "anniversaries"}}, "C(tenure)"),
        ({"formula": "Age + age"}, "Age + age"),
        ({"formula": "Age", "columns": {"Age": "at entry"}}, "Age"),
        ({"formula": "Age", "columns": {"age": "attained"}}, "Age"),
        ({"formula": "Age", "data": {"age": "at-entry"}}, "Age"),
    ],
)
def test_a_word_is_a_clock_only_where_it_would_be_read_from_the_clocks_column(keys, formula):
    assert mlfi.Model(**ONE_RATE, **keys)._spec.formula == formula


def test_a_prior_on_the_header_of_the_ages_goes_with_it():
    spelled, plain = (
        mlfi.Model(**ONE_RATE, formula=name, priors={"terms": {name: {"sd": 0.3}}})
        for name in ("Age", "age")
    )
    assert spelled == plain


def test_states_named_true_and_false_are_read_from_a_file(tmp_path):
    (tmp_path / "rows.csv").write_text("id,time,state\n1,0,TRUE\n1,2,FALSE\n2,0,TRUE\n2,3,TRUE\n")
    model = mlfi.Model(states=["TRUE", "FALSE"], transitions=["TRUE -> FALSE"], likelihood="exact")
    assert model.check(tmp_path / "rows.csv").table["rate"].tolist() == [0.2]


@pytest.mark.parametrize(
    ("keys", "columns", "warning"),
    [
        ({"formula": "dose"}, {"dose": ["10", "20", "30"]}, "'dose' is stored as text"),
        ({"formula": "smokes"}, {"smokes": ["don't know", "no", "yes"]}, "is the reference level"),
        ({"formula": "Exposure"}, {}, "has a meaning of its own"),
        (
            {"formula": "period", "time": {"origin": 2000}},
            {"period": 7, "year": 2001},
            "went unused",
        ),
    ],
)
def test_a_column_that_may_not_mean_what_it_seems_is_named(keys, columns, warning):
    counts = gompertz("age")[:3].assign(exposure=[1e6, 2e6, 3e6], **columns)
    assert warning in " ".join(mlfi.Model(**ONE_RATE, **keys).check(counts).warnings)


@pytest.mark.parametrize(
    ("keys", "values"),
    [
        ({"formula": "C(x)"}, ["10", "20", "30"]),
        ({"formula": "x", "data": {"types": {"x": "number"}}}, ["10", "20", "30"]),
        ({"formula": "C(x, levels=['no', 'yes', \"don't know\"])"}, ["don't know", "no", "yes"]),
    ],
)
def test_the_advice_on_such_a_column_cures_it(keys, values):
    read = mlfi.Model(**ONE_RATE, **keys).check(gompertz("age")[:3].assign(x=values))
    assert not [one for one in read.warnings if "'x'" in one]


def test_a_code_is_the_same_data_as_a_number_and_as_a_group():
    counts = gompertz("age")[:6].assign(x=[1, 2, 3] * 2)
    number, group, moved = (
        read_data(mlfi.Model(**ONE_RATE, formula=formula)._spec, [rows]).marks
        for formula, rows in (
            ("age + C(x)", counts),
            ("age + (1 | x)", counts),
            ("age + (1 | x)", counts.assign(x=[3, 2, 1] * 2)),
        )
    )
    assert [Record(marks=number).differing(one) for one in (group, moved)] == [[], ["x"]]


@pytest.mark.parametrize("name", ["rate", "Qx", "Year"])
def test_a_rate_table_refuses_a_covariate_that_it_would_read_back_as_its_own(name):
    design = DesignMatrix.learn(
        mlfi.Model(**ONE_RATE, formula=name)._spec, pd.DataFrame({name: [0, 1]})
    )
    draws = dict.fromkeys(["intercept", "effect"], np.zeros((1, 1, 1)))
    with pytest.raises(mlfi.InputError, match=f"covariate '{name}'"):
        mlfi.Fit(MultiStatePosterior.of(design, draws)).rate_table()
