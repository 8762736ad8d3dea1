import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi._fit import posterior_of
from bayes_mlfi.multistate.survey.clusters import Clusters

plain = SimpleNamespace(
    **runpy.run_path(str(Path(__file__).parents[3] / "benchmarks" / "clustered_surveys.py"))
)
DESIGN = {"cluster": "psu", "stratum": "region"}


def model(**keys):
    return mlfi.Model(**plain.MODEL | {"likelihood": "exact", "survey": DESIGN} | keys)


def fitted(data, **keys):
    return model(**keys).fit(data, draws=1000, tune=300, progress=False)


@pytest.fixture(scope="module")
def histories():
    return plain.survey(0, strata=10, clusters=10, size=100, correlation=0.9)[0]


@pytest.fixture(scope="module")
def fit(histories):
    return fitted(histories)


def robust_sds(histories, cluster, stratum):
    """A weighted Poisson GLM on years of age, with the textbook sandwich. (term, transition)."""
    following = histories.groupby("id")[["age", "state"]].shift(-1)
    stays = histories.assign(end=following["age"], to=following["state"]).dropna()
    rows = stays.merge(pd.DataFrame({"year": np.arange(55, 97)}), how="cross")
    rows["years"] = np.minimum(rows["end"], rows["year"] + 1) - np.maximum(
        rows["age"], rows["year"]
    )
    rows = rows[rows["years"] > 0]
    found = []
    for name in plain.MODEL["transitions"]:
        source, target = name.split(" -> ")
        x = np.column_stack([np.ones(len(rows)), rows["year"], rows["female"]])
        weight = (rows["weight"] * (rows["state"] == source)).to_numpy()
        events = ((rows["to"] == target) & (rows["end"] <= rows["year"] + 1)).to_numpy()
        beta = np.array([-3.0, 0, 0])
        for _ in range(25):
            mean = np.exp(x @ beta) * rows["years"].to_numpy()
            inverse = np.linalg.inv(x.T * (weight * mean) @ x)
            beta += inverse @ x.T @ (weight * (events - mean))
        scores = pd.DataFrame(x * (weight * (events - mean))[:, None], index=rows.index)
        totals = scores.groupby([rows[stratum], rows[cluster]]).sum()
        meat = sum(len(own) * own.cov().to_numpy() for _, own in totals.groupby(level=0))
        found.append(np.sqrt(np.diag(inverse @ meat @ inverse)))
    return np.array(found).T


def test_adjusted_sds_are_those_of_a_cluster_robust_glm(fit, histories):
    effects = fit.design_effects()
    expected = robust_sds(histories, "psu", "region").ravel()
    assert effects["sd"].to_numpy() == pytest.approx(expected, rel=0.15)
    assert (effects["unadjusted_sd"] / expected).min() < 0.7
    assert "100 clusters in 10 strata" in repr(fit.diagnose())


def test_weights_alone_get_the_sandwich_of_people(histories):
    uneven = histories.assign(weight=histories["weight"] * (1 + 9 * (histories["id"] % 4 == 0)))
    effects = fitted(uneven, survey={}).design_effects()
    expected = robust_sds(uneven, "id", "synthetic").ravel()
    assert effects["sd"].to_numpy() == pytest.approx(expected, rel=0.15)
    assert effects["design_effect"].min() > 1.5


def test_adjust_false_gives_the_samplers_own_draws_and_says_so(fit, histories):
    old = fitted(histories, survey=DESIGN | {"adjust": False})
    assert old.summary()["sd"].tolist() == fit.design_effects()["unadjusted_sd"].tolist()
    assert old.summary()["mean"].to_numpy() == pytest.approx(fit.summary()["mean"].to_numpy())
    assert "ignore the survey's design" in repr(old)
    assert "ignore the survey's design" not in repr(fit)
    with pytest.raises(mlfi.InputError, match="not adjusted"):
        old.design_effects()


def test_copies_of_people_in_their_cluster_tell_nothing_new_under_the_factor(histories):
    """Four copies of each person give a design effect of four, on what the data decide."""
    once = histories[histories["id"] % 3 == 0].drop(columns="weight")
    copies = pd.concat(once.assign(psu=once["id"], id=4 * once["id"] + k) for k in range(4))
    shared = {"female": [["H -> Dead", "D -> Dead"]]}
    keys = {"time": {"origin": 0, "step": 2}, "shared": shared, "survey": {"cluster": "psu"}}
    fit = fitted(copies, **keys)
    effects = fit.design_effects().set_index(["term", "transition"])["design_effect"].sort_index()
    assert effects[["age", "female"]].to_numpy() == pytest.approx(4, rel=0.25)
    draws = fit.idata["posterior"]["effect"]
    one, other = (draws.sel(coefficient=f"{name}: female") for name in shared["female"][0])
    assert one.to_numpy() == pytest.approx(other.to_numpy())

    def levels(posterior):
        terms = posterior.predictor.terms(posterior.arrays(), 4)[1]
        return terms @ posterior.predictor.shares

    after, before = posterior_of(fit), posterior_of(fit).unadjusted
    assert levels(after).var(axis=0) / levels(before).var(axis=0) == pytest.approx(4, rel=0.25)


def test_the_observed_mix_is_the_populations_despite_the_weights(fit, histories, tmp_path):
    fit.save(tmp_path / "fit.nc")
    life = mlfi.load(tmp_path / "fit.nc").project(age=[65, 85], state="observed", female=1)
    disabled = life.occupancy().sel(month=0, state="D").summary()
    born = plain.cohort(1, [1, 0, 0])[[12 * 65, 12 * 85]]
    truth = born[:, 1] / born[:, :2].sum(axis=1)
    assert (abs(disabled["mean"] - truth) < 3 * disabled["sd"]).all()
    women = histories[histories["female"] == 1]
    ends = women.groupby("id")["age"].shift(-1)
    for age, ours in zip((65, 85), disabled["mean"], strict=True):
        years = women["weight"] * (
            ends.clip(age - 4, age + 4) - women["age"].clip(age - 4, age + 4)
        )
        assert ours == pytest.approx(years[women["state"] == "D"].sum() / years.sum(), rel=0.15)
    assert max(max(group.sizes.values(), default=0) for group in fit.idata.subtree) <= 1000


def test_the_spread_of_totals_is_within_strata():
    clusters = Clusters(cluster=np.array([0, 0, 1, 2, 3, 4]), stratum=np.array([0, 0, 1, 1, 1]))
    deviations = clusters.deviations(np.array([[1.0], [2], [7], [10], [20], [60]]))
    assert (deviations**2).sum() == pytest.approx((3 - 7) ** 2 + 3 * np.var([10, 20, 60], ddof=1))
    assert clusters.freedom == 3


def test_a_person_in_two_clusters_is_named(histories):
    moved = histories.copy()
    moved.loc[0, "psu"] = 99
    with pytest.raises(
        mlfi.InputError, match=rf"person {moved['id'][0]}\).* two clusters of 'psu'"
    ):
        model().check(moved)
    with pytest.raises(mlfi.InputError, match="has no stratum in 'region'"):
        model().check(histories.assign(region=histories["region"].where(histories["id"] > 50)))


def test_a_lonely_stratum_and_too_few_clusters_are_named(histories):
    few = histories[(histories["psu"] < 2) & ((histories["region"] != 3) | (histories["psu"] < 1))]
    verdict = " ".join(one.message for one in fitted(few).diagnose().findings if one.level != "ok")
    assert "one cluster in stratum '3'" in verdict
    assert "19 clusters in 10 strata leave 9 degrees of freedom" in verdict
    with pytest.raises(mlfi.InputError, match="too few clusters"):
        model().check(histories.assign(psu=1))


def test_a_design_needs_people(small_counts):
    with pytest.raises(mlfi.InputError, match="has no people"):
        model().check(small_counts.assign(psu=1, region=1))
    with pytest.raises(mlfi.InputError, match="likelihood of people"):
        model(noise="negative-binomial")


def test_prevalence_over_time_is_as_expected_under_the_right_model(fit, histories):
    table = fit.prevalence(histories, times=[0, 4, 8]).set_index(["time", "state"])
    weights = histories.groupby("id")["weight"].first()
    last = histories.groupby("id")["state"].last()  # nobody drops out
    shares = weights.groupby(last).sum() / weights.sum()
    assert table["observed"][8].to_dict() == pytest.approx(shares.to_dict())
    assert table["expected"].to_numpy() == pytest.approx(table["observed"].to_numpy(), abs=0.015)
    with pytest.raises(mlfi.InputError, match="Give visits or spells"):
        fit.prevalence()


def test_a_panel_with_wrong_answers_gets_the_design_and_a_mix_of_true_states():
    """Four copies of each person in a cluster, with 8% of the healthy recorded as disabled."""
    once = plain.survey(1, correlation=0)[1].drop(columns="weight")
    slips = (once["state"] == "H") & (np.random.default_rng(0).random(len(once)) < 0.08)
    said = once.assign(state=once["state"].mask(slips, "D"), psu=once["id"])
    copies = pd.concat(said.assign(id=4 * said["id"] + k) for k in range(4))
    keys = {"likelihood": "panel", "misclassified": ["H as D"], "survey": {"cluster": "psu"}}
    fit = model(**keys).fit(copies, draws=400, tune=200, progress=False)
    effects = fit.design_effects().groupby("term")["design_effect"].mean()
    assert effects[["age", "female", "misclassification"]].to_numpy() == pytest.approx(4, rel=0.25)
    start = fit.project(age=75, state="observed", female=1).occupancy().sel(month=0, state="D")
    true = once.query("70 < age < 80 and female == 1 and state != 'Dead'")["state"].eq("D").mean()
    assert float(start.mean()) == pytest.approx(true, abs=0.03)


def test_an_hrs_file_gives_its_strata_and_half_samples():
    wide = mlfi.to_hrs(mlfi.published("sherris-wei-3", variant="static").simulate(200, waves=3))
    wide = wide.assign(RAESTRAT=np.arange(len(wide)) % 25, RAEHSAMP=np.arange(len(wide)) % 2 + 1)
    read = mlfi.model("sherris-wei-3", survey={"cluster": "raehsamp", "stratum": "raestrat"})
    assert read.check(wide).facts["Design"] == "50 clusters in 25 strata"


def test_learnt_sds_and_the_variables_of_a_users_prior_move_with_the_coefficients():
    import pymc as pm

    def common(transitions, columns):
        centre, spread = pm.Normal("centre"), pm.HalfNormal("spread", 0.5)
        return pm.Deterministic("each", centre + spread * pm.Normal("z", shape=(4, 1)))

    study = mlfi.published("sherris-wei-3", variant="static").simulate(600, exact=True)
    study = study.assign(weight=np.where(study["id"] % 10, 1.0, 12.0), region=study["id"] % 3)
    model = mlfi.model(
        "sherris-wei-3", variant="static", likelihood="exact", formula="female + (1 | region)"
    )
    fit = model.fit(study, draws=300, tune=300, chains=2, progress=False, priors={"female": common})
    after, before = fit.idata["posterior"], fit.idata["unadjusted"]
    female = after["effect"].sel(coefficient=[f"{name}: female" for name in model.transitions])
    np.testing.assert_allclose(after["each"][..., 0], female, atol=1e-8)
    assert (fit.design_effects().query("term.str.startswith('each')")["design_effect"] > 2).all()
    for name in ("term_sd", "spread"):
        assert (after[name] > 0).all()
        assert (after[name] != before[name]).all()
