"""The verdict on a nation's data: each source's fit, their agreement, and what rests on the priors."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

from bayes_mlfi._projection import project
from bayes_mlfi.errors import InputError, ModelWarning, listing
from bayes_mlfi.multistate.likelihoods.choice import model_of_scheme
from bayes_mlfi.multistate.nation.data import NEARLY_ALL, SEX, Nation
from bayes_mlfi.multistate.nation.terms import OWN_LEVEL
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor import free
from bayes_mlfi.multistate.projecting.dynamics import MultiStateDynamics
from bayes_mlfi.populations.life_tables import years_lived
from bayes_mlfi.populations.sheets import by_single_ages
from bayes_mlfi.posterior.verdict import Finding
from bayes_mlfi.pricing.products import LongTermCare
from bayes_mlfi.tables.sheet import OLDEST

AGE = 65
AGREEMENT, PRIOR = "sources", "rests on the prior"
# Misses that matter: years of life expectancy, a share of the prevalence, and a share of a survey's rate.
_YEARS, _PREVALENCE, _RATE = 0.2, 0.1, 0.05
_FALSE_ALARM = 0.002
_MOSTLY, _LOOSE = 0.5, 0.02  # a share of a variance, and an sd over its mean that is worth a word
_DYNAMICS: Any = MultiStateDynamics
_DRAWS = 1000
_OF_FLOWS = ("the chance of ever", "a care premium")  # results that totals alone can never decide
_NET_FLOWS = (
    "Totals show only the net flow into each state, and the deaths of all together. Whatever more the fit "
    "seems to know comes from the shapes of its formulas and standards. "
)
_CURE = "Give the rates more freedom, as with s(age, by=female) + female, or widen the priors."


def check_nation(posterior: MultiStatePosterior) -> list[Finding]:
    """The findings that a nation's data add."""
    nation = posterior.nation
    assert nation is not None
    found = [
        _check_prevalence(nation, name) if states else _check_deaths(nation, name)
        for name, states in nation.states.items()
    ]
    if posterior.has_survey:
        found.append(_check_agreement(posterior))
    return [*found, _check_priors(posterior)]


def reference_age(nation: Nation) -> int:
    """The age at which results are quoted."""
    return AGE if AGE in nation.ages else nation.ages[0]


def _by_sex(nation: Nation, source: str) -> Iterator[tuple[str, pd.DataFrame]]:
    rows = nation.rows.assign(exposure=nation.exposure.sum(axis=1))
    rows = rows[rows["source"] == source]
    older = rows["last_age"] >= reference_age(nation)
    for sex, some in (rows[older] if older.any() else rows).groupby("sex", observed=True):
        yield "" if sex == "total" else f" for {sex}s", some


def _check_deaths(nation: Nation, source: str) -> Finding:
    """Life expectancy under the fitted death rates against the observed, on average over the years.

    Where the deaths stop short of the oldest ages, it is the years lived until they do.
    """
    age, gaps, texts = reference_age(nation), [], []
    end = int(nation.rows["last_age"][nation.rows["source"] == source].max()) + 1
    ages = slice(end - age if age < end < NEARLY_ALL else None)
    for who, rows in _by_sex(nation, source):
        each, years = by_single_ages(rows, OLDEST), []
        for name in ("value", "expected"):
            table = each.pivot(index="age", columns="year", values=name)
            rates = (
                table.where(table > 0).ffill().reindex(range(age, OLDEST), method="ffill").bfill()
            )
            years.append(years_lived(rates.dropna(axis=1).to_numpy())[ages].sum(axis=0).mean())
        chance = 3 * years[0] / 2 / np.sqrt((rows["value"] * rows["size"]).sum(skipna=False))
        gaps.append(abs(years[1] - years[0]) > np.fmax(_YEARS, chance))
        texts.append(f"{years[1]:.2f} years against {years[0]:.2f}{who}")
    span = f"from {age} to {end}" if ages.stop else f"at {age}"
    text = (
        f"Over the years, the fit's life expectancy {span} against the data's is {listing(texts)}."
    )
    return _finding(source, text, _CURE if any(gaps) else "")


def _finding(source: str, text: str, cure: str) -> Finding:
    return Finding(f"nation's {source}", "warning" if cure else "ok", f"{text} {cure}".strip())


def _check_prevalence(nation: Nation, source: str) -> Finding:
    """The fitted share against the observed, over all years and the older ages."""
    gaps, texts = [], []
    for who, rows in _by_sex(nation, source):
        weight = rows["exposure"] / rows["exposure"].sum()
        seen, fitted = weight @ rows["value"], weight @ rows["expected"]
        error = np.sqrt(
            (weight**2 * rows["expected"] * (1 - rows["expected"]) / rows["size"]).sum()
        )
        gaps.append(abs(fitted - seen) > max(_PREVALENCE * seen, 3 * error))
        texts.append(f"{fitted:.2%} against {seen:.2%}{who}")
    text = f"Over the years, from age {rows['age'].min()}, the fit's against the data's is {listing(texts)}."
    cure = f"Check that every source means the same by these states. {_CURE}"
    return _finding(source, text, cure if any(gaps) else "")


def _check_agreement(posterior: MultiStatePosterior) -> Finding:
    """Whether the survey's moves, and its deaths in all, are as many as the joint fit expects."""
    spec, labels = posterior.spec, posterior.predictor.nation.labels[OWN_LEVEL]
    table = model_of_scheme(posterior.scheme).goodness_of_fit(posterior.as_surveyed, False)
    table = table.astype({"from": str, "to": str})
    table = table.assign(move=table["from"] + " -> " + table["to"])
    table = table[table["move"].isin(spec.transitions)]
    fatal = table[table["to"].isin(spec.deaths)].assign(move="deaths")
    sums = pd.concat([fatal, table]).groupby("move", sort=False)[["observed", "expected"]].sum()
    ratio = sums["observed"] / sums["expected"]
    scores = (sums["observed"] - sums["expected"]) / np.sqrt(sums["expected"])
    off = (scores.abs() > norm.isf(_FALSE_ALARM / len(sums))) & ((ratio - 1).abs() > _RATE)
    learnt = ""
    for name, logs in zip(labels, posterior.arrays().get(OWN_LEVEL, np.empty(0)).T, strict=True):
        low, middle, high = np.exp(np.quantile(logs, [0.025, 0.5, 0.975]))
        learnt += (
            f" Its rates of {name} are {middle:.2f} times the nation's ({low:.2f} to {high:.2f})."
        )
    if not off.any():
        return Finding(
            AGREEMENT, "ok", f"The survey has about as many moves as the fit expects.{learnt}"
        )
    moves = [name for name in ratio.index[off] if name != "deaths"]
    if off.get("deaths", False):
        group = [name for name in spec.transitions if name.split(" -> ")[1] in spec.deaths]
    else:
        group = moves[:1]
    example = ", ".join(f'"{name}"' for name in group)
    return Finding(
        AGREEMENT,
        "warning",
        "The survey and the nation disagree. The survey has "
        f"{listing(f'{ratio[name]:.2f} times the expected {name}' for name in ratio.index[off])}. One "
        "set of rates for both is a compromise that suits neither. Let the survey differ, with "
        f"own_level = [[{example}]] under [population].{learnt}",
    )


def _check_priors(posterior: MultiStatePosterior) -> Finding:
    """Which results the data leave to the priors.

    Where all is normal, the priors' part of a result's variance is the sum over the parameters of its
    squared covariance with each, over that one's prior variance.
    """
    predictor, count = posterior.predictor, min(posterior.size, _DRAWS)
    draws, plain = posterior.arrays(count), predictor.blocks.normal
    values = free.free_values(predictor, draws)[free.NORMAL][:, : len(plain)]
    scaled = (values - values.mean(axis=0)) / predictor.prior()[1][plain]

    def share(result: np.ndarray) -> float:
        return min(
            float((((result - result.mean()) @ scaled / count) ** 2).sum() / result.var()), 1.0
        )

    typical = predictor.terms(draws, len(predictor.shares))[1] @ predictor.shares
    rates = [
        name
        for name, one in zip(posterior.spec.transitions, typical.T, strict=True)
        if share(one) > _MOSTLY
    ]
    try:
        results = {name: one for name, one in _results(posterior, count).items() if one.var() > 0}
    except InputError as error:
        return Finding.not_judged(PRIOR, "warning", f"the fit cannot be projected. {error}")
    resting, settled = [], []
    for name, one in results.items():
        spread = one.std() / abs(one.mean())
        if share(one) > _MOSTLY and spread > _LOOSE:
            resting.append(
                f"{name} (to within {1.96 * spread:.0%}; {share(one):.0%} of that variance is the priors')"
            )
        elif name.startswith(_OF_FLOWS) and not posterior.has_survey:
            resting.append(name)
        else:
            settled.append(name)
    text = f"The data decide {listing(settled)}." if settled else ""
    if not rates and not resting:
        return Finding(PRIOR, "ok", f"No rate's level is mostly the prior's. {text}")
    said = (
        f"The data say little of {listing(rates)}, so the priors decide those levels. "
        if rates
        else ""
    )
    if len(posterior.spec.living) > 1 and not posterior.has_survey:
        said += _NET_FLOWS
    if not resting:
        return Finding(PRIOR, "ok", said + text)
    return Finding(
        PRIOR,
        "warning",
        f"{said}These results depend on what was assumed: {'; '.join(resting)}. {text} Add a survey that "
        "follows people, or try other standards and priors that you could defend.",
    )


def _results(posterior: MultiStatePosterior, draws: int) -> dict[str, np.ndarray]:
    """Draws of the headline results, for the nation's first sex in its last year."""
    nation, spec = posterior.nation, posterior.spec
    assert nation is not None
    age, first = reference_age(nation), spec.living[0]
    covariates = nation.cells.drop_duplicates(SEX)[list(spec.covariates)].iloc[0].to_dict()
    shared = {"age": age, "year": nation.years[-1], "covariates": covariates, "draws": draws}
    shared |= {"basis": "period", "max_age": 110}
    ill = "disabled" if "disabled" in spec.groups else spec.living[-1]
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        years = project(posterior, _DYNAMICS, state="observed", **shared).expectancy()
        found = {f"life expectancy at {age}": years.sel(quantity="life_expectancy")}
        if len(spec.living) > 1:
            well = project(posterior, _DYNAMICS, state=first, **shared)
            found[f"the years in {ill}"] = years.sel(quantity=f"years_in:{ill}")
            found[f"the chance of ever being in {ill}"] = well.expectancy().sel(
                quantity=f"ever_in:{ill}"
            )
            if "disabled" in spec.groups:
                found["a care premium"] = well.level_premium(LongTermCare(1))
    return {name: one.draws.to_numpy().ravel() for name, one in found.items()}
