"""The hidden-care model as one would write it by hand in PyMC, for users to extend."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_mlfi.hidden.arg import ARG
from bayes_mlfi.hidden.deaths import Deaths
from bayes_mlfi.hidden.ops import Observables
from bayes_mlfi.hidden.rates import positions
from bayes_mlfi.hidden.spec import HiddenCareSpec
from bayes_mlfi.hidden.splines import basis
from bayes_mlfi.sampling.distributions import negative_binomial_logp, poisson_logp


def pymc_model(spec: HiddenCareSpec, data: Deaths) -> pm.Model:
    """The model, with the reported terms under the names that a fit gives them."""
    people = spec.population
    ages, years = np.arange(*people.ages), people.years
    with pm.Model(coords={"period": years[1:], "cell": np.arange(len(data.cells))}) as model:
        terms = {name: pm.LogNormal(name, np.log(p.median), p.sd) for name, p in spec.terms.items()}
        factor = pt.exp(-terms["m"] * np.arange(1, len(years)))
        if spec.has_factor:
            factor = ARG("factor", terms["m"], terms["sigma"], steps=len(years) - 1, dims="period")
        weights = pt.stack([terms[weight.name] for weight in spec.weights])
        parts = pt.tensordot(weights, basis(spec.weights, ages + 0.5), axes=1)
        mortality, prevalence = Observables()(
            parts[0],
            parts[1] * pt.exp(terms["m"] * (ages - ages[0])),
            pt.concatenate([[1.0], factor]),
            np.int64(people.cohorts[1] - people.cohorts[0] + 1),
        )
        exposure = pm.Data("exposure", data.cells["exposure"].to_numpy(), dims="cell")
        mean = exposure * mortality[positions(spec, data.cells)]
        seen = {"observed": data.cells["deaths"].to_numpy(), "dims": "cell"}
        if spec.noise == "poisson":
            pm.CustomDist("events", mean, logp=poisson_logp, random=_draw_poisson, **seen)
        else:
            size = terms["dispersion"] ** -2
            pm.CustomDist(
                "events", mean, size, logp=negative_binomial_logp, random=_draw_dispersed, **seen
            )
        if len(data.survey):
            model.add_coord("surveyed", np.arange(len(data.survey)))
            people_asked, cases = (data.survey[name].to_numpy() for name in ("people", "cases"))
            share = prevalence[positions(spec, data.survey)]
            seen = {"observed": cases, "dims": "surveyed"}
            pm.CustomDist(
                "cases", people_asked, share, logp=_binomial, random=_draw_binomial, **seen
            )
    return model


def _binomial(cases: Any, people: Any, share: Any) -> Any:
    ways = pt.gammaln(people + 1) - pt.gammaln(cases + 1) - pt.gammaln(people - cases + 1)
    return ways + cases * pt.log(share) + (people - cases) * pt.log1p(-share)


def _draw_poisson(mean: Any, rng: Any, size: Any) -> np.ndarray:
    return rng.poisson(mean, size).astype(float)


def _draw_dispersed(mean: Any, shape: Any, rng: Any, size: Any) -> np.ndarray:
    return rng.poisson(rng.gamma(shape, mean / shape, size)).astype(float)


def _draw_binomial(people: Any, share: Any, rng: Any, size: Any) -> np.ndarray:
    return rng.binomial(np.rint(people).astype(int), share, size).astype(float)
