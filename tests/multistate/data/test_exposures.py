"""The exposure of counts, and the mortality that it implies. The tables are synthetic."""

import numpy as np
import pandas as pd
import pytest

from bayes_mlfi.errors import InputError
from bayes_mlfi.families import build_spec
from bayes_mlfi.multistate.data.dataset import read_dataset
from bayes_mlfi.multistate.predictor.parameters import Predictor

LIFE = {"states": ["Alive", "Dead"], "transitions": ["Alive -> Dead"], "formula": "age"}
CAUSES = LIFE | {"states": ["Alive", "A", "B"], "transitions": ["Alive -> A", "Alive -> B"]}
MERGED = {"codes": {"A": "Dead", "B": "Dead"}}


def by_cause(size=2000.0, years=1):
    """Two causes, each with half of a Gompertz rate that is 0.1 at 85."""
    rng = np.random.default_rng(0)
    cells = pd.DataFrame({"age": np.arange(60, 95).repeat(years), "from": "Alive"})
    cells["exposure"] = size * rng.uniform(0.5, 1.5, len(cells))
    expected = cells["exposure"] * 0.05 * np.exp(0.1 * (cells["age"] - 84.5))
    return pd.concat([cells.assign(to=to, events=rng.poisson(expected)) for to in "AB"])


def read(table, model=LIFE, **data):
    return read_dataset(build_spec(model | {"data": data}), [table.reset_index(drop=True)])


def warned(*args, **data):
    return "\n".join(read(*args, **data).summary.warnings)


def test_causes_that_codes_merge_share_one_exposure():
    table = by_cause(years=3)
    merged = read(table, **MERGED)
    assert merged.cells["exposure"].sum() == pytest.approx(table["exposure"].sum() / 2)
    assert merged.cells["events"].sum() == table["events"].sum()
    assert merged.summary.warnings == ()
    assert float(merged.summary.facts["Mortality"].split()[0]) == pytest.approx(1, abs=0.02)


def test_two_spellings_of_a_state_in_different_cells_keep_their_exposure():
    table = by_cause().query("(to == 'A') == (age < 80)")
    assert read(table, **MERGED).cells["exposure"].sum() == pytest.approx(table["exposure"].sum())


def test_merged_causes_with_different_exposures_are_named():
    table = by_cause().eval("exposure = exposure + (to == 'A')")
    assert "have different exposures" in warned(table, **MERGED)


def test_two_people_who_die_of_merged_causes_each_keep_their_time():
    people = pd.DataFrame(
        {"age": 90, "to": [*"ABA"], "events": [1, 1, 0], "exposure": [0.5, 0.5, 1]}
    )
    for table in (people, people.assign(id=[1, 2, 3]), people.head(2).assign(id=[1, 2])):
        assert read(table, **MERGED).cells["exposure"].sum() == table["exposure"].sum()
    assert "different exposures" not in warned(people.assign(id=[1, 2, 3]), **MERGED)


def test_a_column_of_causes_that_goes_unread_is_named():
    table = by_cause().rename(columns={"to": "cause"})
    assert "35 rows repeat the exposure" in warned(table)
    assert warned(table, exposure="central") == ""


def test_the_same_exposure_in_another_year_is_no_repeat():
    table = by_cause().rename(columns={"to": "cause"})
    years = pd.concat([table.assign(year=year) for year in (2020, 2021, 2022)])
    assert warned(years.query("cause == 'A'")) == ""
    assert "105 rows repeat the exposure" in warned(years)
    assert list(read(years).cells) == ["transition", "age", "events", "exposure"]


def test_cells_without_events_that_are_left_out_are_named():
    table = by_cause(size=20, years=10)
    assert warned(table, CAUSES) == ""
    assert "has 0 events" in warned(table.query("events > 0"), CAUSES)
    assert "differ between its exits" in warned(table.query("to == 'A' or age > 65"), CAUSES)


def test_initial_exposure_is_named_and_converted():
    life = np.random.default_rng(1).exponential(1 / 0.3, 20_000)
    table = pd.DataFrame(
        {"id": range(len(life)), "age": 95, "events": 1 * (life < 1), "exposure": 1}
    )
    model = LIFE | {"formula": "1"}
    assert 'exposure = "initial"' in warned(table, model)
    assert read(table, model).summary.table["rate"].item() < 0.27
    converted = read(table, model, exposure="initial").summary
    assert converted.table["rate"].item() == pytest.approx(0.3, rel=0.04)
    assert converted.warnings == ()
    with pytest.raises(InputError, match="remove that key"):
        read(table.assign(exposure=np.minimum(life, 1)), model, exposure="initial")


def test_an_initial_exposure_loses_half_a_year_for_an_exit_by_any_cause():
    table = pd.DataFrame({"age": 90, "to": ["A", "B"], "events": [10, 30], "exposure": 100})
    assert read(table, CAUSES, exposure="initial").cells["exposure"].tolist() == [80, 80]


@pytest.mark.parametrize(("unit", "size"), [("months", 12), ("days", 365.25)])
def test_exposure_in_another_unit_gives_a_mortality_that_is_not_human(unit, size):
    table = by_cause().eval(f"exposure = exposure * {size}")
    assert f'set unit = "{unit}"' in warned(table, CAUSES)
    assert warned(table, CAUSES, unit=unit) == warned(table, CAUSES, check_mortality=False) == ""


def test_the_models_standard_is_the_reference_where_it_has_one():
    table = by_cause().query("to == 'A'").drop(columns="to")
    standard = {"Alive -> Dead": pd.DataFrame({"age": range(60, 96), "rate": 0.5})}
    summary = read(table, LIFE | {"standard": standard}).summary
    assert f"against {table['exposure'].sum() / 2:,.1f})" in summary.facts["Mortality"]
    assert "that of the model's standard, which no population" in summary.warnings[0]


def test_a_lapse_is_no_death():
    facts = read(by_cause(), CAUSES | {"exits": ["B"]}).summary.facts
    assert float(facts["Mortality"].split()[0]) == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("multiple", [0.3, 25])
def test_select_lives_and_patients_get_no_warning(multiple):
    assert warned(by_cause().eval(f"exposure = exposure / {multiple}"), CAUSES) == ""


@pytest.mark.parametrize(
    ("name", "women", "men"), [("female", 1, 0), ("Male", 0, 1), ("sex", "F", "M")]
)
def test_sexes_that_are_coded_the_other_way_round_are_named(name, women, men):
    table = by_cause().eval("exposure = exposure * (0.4 + 0.2 * (to == 'A'))")
    model, is_woman = LIFE | {"formula": f"age + {name}"}, table.pop("to") == "A"
    assert warned(table.assign(**{name: np.where(is_woman, women, men)}), model) == ""
    said = warned(table.assign(**{name: np.where(is_woman, men, women)}), model)
    assert "Women die 1.5 times as fast as men" in said


def test_a_state_that_is_given_everyones_exposure_is_named():
    well = by_cause().query("to == 'A'").assign(to="Dead")
    ill = by_cause(size=400).query("to == 'B'").assign(to="Dead", **{"from": "Ill"})
    model = LIFE | {"states": ["Alive", "Ill", "Dead"], "groups": {"disabled": ["Ill"]}}
    model["transitions"] = ["Alive -> Dead", "Ill -> Dead"]
    assert warned(pd.concat([well, ill.eval("exposure = exposure / 4")]), model) == ""
    everyone = ill["exposure"] / 4 + well["exposure"]
    assert "others' exposure" in warned(pd.concat([well, ill.assign(exposure=everyone)]), model)


def test_exposure_in_thousands_is_named():
    assert "in thousands" in warned(by_cause().eval("exposure = exposure / 1000"), CAUSES)


@pytest.mark.parametrize("centre", [60, 75])
def test_centred_ages_are_named_and_put_back(centre):
    table = by_cause().eval(f"age = age - {centre}")
    if centre == 60:
        assert "If the ages are centred" in warned(table, CAUSES)
    else:
        with pytest.raises(InputError, match="age_centre"):
            read(table, CAUSES)
    cells = read(table, CAUSES, age_centre=centre).cells
    pd.testing.assert_frame_equal(cells, read(by_cause(), CAUSES).cells)


BANDS = pd.DataFrame({"age": ["0", "1-4", "5-64", "65+"], "events": 50, "exposure": 5000})


def test_each_age_has_the_level_of_its_band():
    spec = build_spec(LIFE | {"formula": "C(age)"})
    design = Predictor.of(spec, read_dataset(spec, [BANDS])).design
    matrix = design.matrix(pd.DataFrame({"age": [0, 1, 4, 5, 64, 65, 110]}))
    assert (matrix @ [1, 2, 3]).tolist() == [0, 1, 1, 2, 2, 3, 3]


def test_subtotals_and_unknown_ages_in_an_official_table_are_named():
    extra = pd.DataFrame({"age": ["Y_LT5", "UNK"], "events": [100, 7], "exposure": [1e4, None]})
    said = warned(pd.concat([BANDS, extra]))
    assert "overlap another" in said
    assert "unknown age, which are set aside: 7." in said


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("denmark_diabetes", {"states": ["Well", "Diabetes", "Dead"]}),
        ("mgus2", {"states": ["MGUS", "PCM", "Dead"], "likelihood": "exact"}),
        ("paquid", {"states": ["Well", "Dementia", "Dead"], "likelihood": "panel"}),
        (
            "cav",
            {
                "states": [1, 2, 3, 4],
                "transitions": [
                    f"{i} -> {j}" for i, j in ("12", "14", "21", "23", "24", "32", "34")
                ],
                "likelihood": "panel",
                "columns": {"id": "PTNUM", "time": "years"},
            },
        ),
    ],
)
def test_real_data_get_no_warning(real_data, name, keys):
    well, ill, dead = keys["states"][:3]
    moves = [f"{well} -> {ill}", f"{well} -> {dead}", f"{ill} -> {dead}"]
    spec = build_spec({"transitions": moves, "formula": "age"} | keys)
    assert read_dataset(spec, [real_data / f"{name}.csv"]).summary.warnings == ()
