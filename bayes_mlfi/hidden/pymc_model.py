"""The hidden-care model as one would write it by hand in PyMC, for users to extend."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_mlfi.hidden.data.deaths import Deaths
from bayes_mlfi.hidden.data.survey import band_cells
from bayes_mlfi.hidden.model.arg import ARG
from bayes_mlfi.hidden.model.ops import Observables
from bayes_mlfi.hidden.model.rates import positions
from bayes_mlfi.hidden.model.residual import Residual
from bayes_mlfi.hidden.model.splines import basis
from bayes_mlfi.hidden.spec import HiddenCareSpec
from bayes_mlfi.sampling.distributions import negative_binomial_logp, poisson_logp


def pymc_model(spec: HiddenCareSpec, data: Deaths) -> pm.Model:
    """The model, with the reported terms under the names that a fit gives them."""
    people = spec.population
    ages, years = np.arange(*people.ages), people.years
    with pm.Model(coords={"period": years[1:], "cell": np.arange(len(data.cells))}) as model:
        priors = spec.terms_for(data.surveyed)
        terms = {name: pm.LogNormal(name, np.log(p.median), p.sd) for name, p in priors.items()}
        factor = pt.exp(-terms["m"] * np.arange(1, len(years)))
        if spec.variant == "frailty":
            factor = ARG("factor", terms["m"], terms["sigma"], steps=len(years) - 1, dims="period")
        weights = pt.stack([terms[weight.name] for weight in spec.weights])
        parts = pt.tensordot(weights, basis(spec.weights, ages + 0.5), axes=1)
        growth = pt.exp(terms["m"] * (ages - ages[0])) if spec.drift == "shared" else 1.0
        mortality, prevalence = Observables()(
            parts[0],
            parts[1] * growth,
            pt.concatenate([[1.0], factor]),
            np.int64(people.cohorts[1] - people.cohorts[0] + 1),
        )
        exposure = pm.Data("exposure", data.cells["exposure"].to_numpy(), dims="cell")
        mean = exposure * mortality[positions(spec, data.cells)]
        if spec.has_residual:
            mean = mean * pt.exp(terms["residual_scale"] * _residual(spec, data))
        seen = {"observed": data.cells["deaths"].to_numpy(), "dims": "cell"}
        if spec.noise == "poisson":
            pm.CustomDist("events", mean, logp=poisson_logp, random=_draw_poisson, **seen)
        else:
            size = terms["dispersion"] ** -2
            pm.CustomDist(
                "events",
                mean,
                size,
                logp=negative_binomial_logp,
                random=_draw_negative_binomial,
                **seen,
            )
        if data.surveyed:
            model.add_coord("surveyed", np.arange(len(data.survey)))
            _survey(spec, data, terms, prevalence)
    return model


def _residual(spec: HiddenCareSpec, data: Deaths) -> Any:
    """The residual in each cell's log death rate, (cell,), at a scale of 1."""
    residual, (age, cohort) = Residual(spec), positions(spec, data.cells)
    pm.modelcontext(None).add_coord("innovation", np.arange(residual.size))
    innovations = pm.Normal("residual", dims="innovation")
    return pt.dot(residual.design(age, age + cohort) @ residual.root(), innovations)


def _survey(spec: HiddenCareSpec, data: Deaths, terms: dict[str, Any], prevalence: Any) -> None:
    people, cases = (data.survey[name].to_numpy() for name in ("people", "cases"))
    covered, shares = band_cells(data.survey, data.cells)
    share = pt.dot(shares.toarray(), prevalence[positions(spec, covered)])
    if "care_home_odds" in terms:
        share = share / (1 + 1 / terms["care_home_odds"])
    seen = {"observed": cases, "dims": "surveyed"}
    if "survey_dispersion" in terms:
        size = terms["survey_dispersion"] ** -2
        shapes = size / (1 - share), size / share
        pm.CustomDist(
            "cases", people, *shapes, logp=_beta_binomial, random=_draw_beta_binomial, **seen
        )
    else:
        pm.CustomDist("cases", people, share, logp=_binomial, random=_draw_binomial, **seen)


def _log_choose(cases: Any, people: Any) -> Any:
    return pt.gammaln(people + 1) - pt.gammaln(cases + 1) - pt.gammaln(people - cases + 1)


def _binomial(cases: Any, people: Any, share: Any) -> Any:
    return _log_choose(cases, people) + cases * pt.log(share) + (people - cases) * pt.log1p(-share)


def _beta_binomial(cases: Any, people: Any, alpha: Any, beta: Any) -> Any:
    after = pt.special.betaln(cases + alpha, people - cases + beta)
    return _log_choose(cases, people) + after - pt.special.betaln(alpha, beta)


def _draw_poisson(mean: Any, rng: Any, size: Any) -> np.ndarray:
    return rng.poisson(mean, size).astype(float)


def _draw_negative_binomial(mean: Any, shape: Any, rng: Any, size: Any) -> np.ndarray:
    return rng.poisson(rng.gamma(shape, mean / shape, size)).astype(float)


def _draw_binomial(people: Any, share: Any, rng: Any, size: Any) -> np.ndarray:
    return rng.binomial(np.rint(people).astype(int), share, size).astype(float)


def _draw_beta_binomial(people: Any, alpha: Any, beta: Any, rng: Any, size: Any) -> np.ndarray:
    return _draw_binomial(people, rng.beta(alpha, beta, size), rng, size)
