from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import bayes_mlfi as mlfi
from bayes_mlfi._model import spec_of
from bayes_mlfi.families import build_spec
from bayes_mlfi.multistate.data.dataset import read_dataset
from bayes_mlfi.multistate.likelihoods.of_stays import StayModel
from bayes_mlfi.multistate.predictor.parameters import Predictor

DURATION = {"states": ["D"], "bands": [0.25, 1, 2]}
TINY = {"states": ["H", "D", "Dead"], "transitions": ["H -> D", "D -> H", "D -> Dead"]}


@pytest.fixture(scope="module")
def stays(plain):
    return plain.spells(2500, seed=1, bands=True)


@pytest.fixture(scope="module")
def model(plain):
    return mlfi.Model(
        **plain.MODEL, duration=DURATION, time={"origin": 2000, "step": 2}, variant="static"
    )


@pytest.fixture(scope="module")
def fit(model, stays):
    return model.fit(stays, chains=2, tune=400, progress=False)


def split_by_hand(stays):
    """Each stay in D, cut at its birthdays and at the bands' ends."""
    rows = []
    for stay in stays[stays["from"] == "D"].itertuples():
        length = stay.stop - stay.start
        cuts = {0.25, 1, 2, *(np.arange(20) + 1 - stay.age % 1)}
        for low, high in pairwise([0, *sorted(c for c in cuts if c < length), length]):
            band = sum((low + high) / 2 > end for end in (0.25, 1, 2))
            name = f"unknown{band}" if stay.so_far > 0 and band < 3 else f"band{band}"
            to = stay.to if high == length else "cens"
            rows.append((int(stay.age + (low + high) / 2), stay.female, name, high - low, to))
    return pd.DataFrame(rows, columns=["age", "female", "band", "years", "to"])


@pytest.mark.parametrize("to", ["H", "Dead"])
def test_bands_match_a_poisson_glm_on_split_stays(fit, stays, to):
    rows = split_by_hand(stays).assign(events=lambda rows: 1 * (rows["to"] == to))
    glm = smf.poisson("events ~ band + age + female", rows, exposure=rows["years"]).fit(disp=0)
    names = {
        "age": "age",
        "duration 0.25 to 1": "band[T.band1]",
        "duration 1 to 2": "band[T.band2]",
        "duration over 2": "band[T.band3]",
        "duration unknown": "band[T.unknown0]",
        "duration unknown, over 1": "band[T.unknown2]",
    }
    for ours, theirs in names.items():
        draws = fit.idata["posterior"]["effect"].sel(coefficient=f"D -> {to}: {ours}")
        assert draws.mean() == pytest.approx(glm.params[theirs], abs=0.2 * glm.bse[theirs])
        assert draws.std() == pytest.approx(glm.bse[theirs], rel=0.1)


def cells(rows, columns="id start stop from to", **more):
    spec = build_spec(TINY | {"duration": DURATION} | more)
    data = read_dataset(spec, [pd.DataFrame(rows, columns=columns.split())])
    recovery = data.cells[data.cells["transition"] == 1].groupby("band")
    table = recovery[["events", "exposure"]].sum().round(6)
    return {band: tuple(row) for band, row in table.iterrows()}, " ".join(data.summary.notes)


def test_a_new_row_in_the_same_state_does_not_restart_the_clock():
    rows = [(1, 0, "H"), (1, 1, "D"), (1, 1.5, "D"), (1, 3, "H")]
    found, _ = cells(rows, "id time state", likelihood="exact")
    assert found == {0: (0, 0.25), 1: (0, 0.75), 2: (1, 1)}  # the event ends its band


def test_a_first_stay_is_of_unknown_duration_until_it_must_be_in_the_last_band():
    found, notes = cells([(1, 0, 3, "D", "H")])
    assert found == {-3: (0, 1), -2: (0, 0.75), -1: (0, 0.25), 3: (1, 1)}
    assert "first row, whose duration is unknown: 1." in notes


def test_a_first_stay_can_be_declared_new_but_one_after_a_gap_is_still_unknown():
    rows = [(1, 0, 0.2, "D", "cens"), (1, 5, 5.1, "D", "H")]
    found, notes = cells(rows, duration=DURATION | {"first_stay": "new"})
    assert found == {0: (0, 0.2), -1: (1, 0.1)}
    assert "as duration.first_stay says: 1." in notes
    assert "break in a history, whose duration is unknown: 1." in notes


def test_a_duration_at_the_first_row_starts_the_clock_in_the_datas_unit():
    rows = [(1, 0, 12, "D", "H", 6), (1, 12, 18, "H", "D", None), (1, 18, 21, "D", "Dead", 9)]
    found, notes = cells(rows, "id start stop from to duration", data={"unit": "months"})
    assert found == {0: (0, 0.25), 1: (0, 0.5), 2: (1, 0.5)}
    assert "disagrees with the person's earlier rows, which are used: 1." in notes


def test_a_column_of_lengths_is_not_taken_for_time_already_spent():
    with pytest.raises(mlfi.InputError, match="each stay's length"):
        cells([(1, 0, 2, "D", "H", 2), (2, 1, 4, "D", "H", 3)], "id start stop from to duration")


def test_counts_need_a_duration_and_an_empty_one_is_unknown():
    rows = [("D", "H", 5, 10, 0), ("D", "H", 3, 20, 1), ("D", "H", 1, 9, None)]
    found, notes = cells([*rows, ("H", "D", 1, 9, None)], "from to events exposure duration")
    assert found == {-1: (1, 9), 0: (5, 10), 2: (3, 20)}
    assert "('duration unknown'): 1." in notes
    with pytest.raises(mlfi.InputError, match="duration"):
        cells([row[:4] for row in rows], "from to events exposure")


def test_goodness_of_fit_goes_by_duration_and_survives_saving(fit, stays, tmp_path):
    fit.save(tmp_path / "fit.nc")
    table = (
        mlfi.load(tmp_path / "fit.nc")
        .goodness_of_fit("duration")
        .set_index(["from", "to", "duration"])
    )
    early = stays.query("`from` == 'D' and to == 'H' and so_far == 0 and stop - start < 0.25")
    assert table.loc[("D", "H", "0 to 0.25"), "observed"] == len(early)
    assert table.loc[("H", "D", "any"), "observed"] == (stays["to"] == "D").sum()
    assert (abs(table["observed"] - table["expected"]) < 0.3 * table["expected"] ** 0.5).all()


@pytest.fixture(scope="module")
def markov(model, stays):
    return model.replace(duration=None).fit(stays, chains=2, tune=300, draws=300, progress=False)


def test_memory_warns_before_the_bands_and_not_after(markov, fit):
    before, after = (
        [f for f in one.diagnose().findings if f.check == "memory"] for one in (markov, fit)
    )
    assert [finding.level for finding in before + after] == ["warning", "ok"]
    assert '[duration] with states = ["D"] and bands' in before[0].message


def test_bands_are_compared_by_person_and_never_on_other_cells(markov, fit, stays):
    fits = {"markov": markov, "bands": fit}
    table = mlfi.compare(fits, data=stays)
    assert table["model"].tolist() == ["bands", "markov"]
    assert table["elpd_diff"][1] < -5 * table["se_diff"][1]
    with pytest.raises(mlfi.InputError, match="different cells"):
        mlfi.compare(fits)


def test_a_stay_keeps_its_duration_across_a_forecasts_cutoff():
    spec = build_spec(TINY | {"duration": DURATION, "time": {"origin": 2000}})
    rows = [(1, 2000, 2000.5, "H", "D"), (1, 2000.5, 2002, "D", "H")]
    data = read_dataset(spec, [pd.DataFrame(rows, columns=["id", "start", "stop", "from", "to"])])
    future = StayModel().split(spec, data, 2001.0)[1].cells.query("transition == 1")
    assert future[["band", "events", "exposure"]].to_numpy().tolist() == [[1, 0, 0.5], [2, 1, 0.5]]


def test_transitions_can_share_their_bands(model, stays):
    shared = model.replace(shared={"duration": [["D -> H", "D -> Dead"]]})
    predictor = Predictor.of(spec_of(shared), read_dataset(spec_of(shared), [stays]))
    assert len(predictor.prior()[0]) == 4 * 3 + 6


def test_two_states_share_their_bands_though_only_one_has_stays_of_unknown_length(
    model, stays, prior_of
):
    deaths = ["H -> Dead", "D -> Dead"]
    both = model.replace(duration={"states": ["H", "D"]}, shared={"duration": [deaths]})
    dated = stays.assign(duration=np.where(stays["from"] == "H", 0, np.nan))
    predictor = Predictor.of(spec_of(both), read_dataset(spec_of(both), [dated]))
    assert len(predictor.prior()[0]) == 4 * 3 + (4 - 1) * 3 + 2 * 3
    (effects,) = prior_of(predictor, 1)["effect"]
    effect = dict(zip(predictor.design.labels, effects, strict=True))
    assert effect["H -> Dead: duration 1 to 2"] == effect["D -> Dead: duration 1 to 2"]
    assert effect["D -> H: duration unknown"] != effect["D -> Dead: duration unknown"]


def test_a_covariate_cannot_be_called_band():
    with pytest.raises(mlfi.InputError, match="cannot use 'band'"):
        mlfi.Model(**TINY, formula="band", duration=DURATION)
