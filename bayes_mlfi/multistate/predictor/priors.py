"""Priors as plain data. The defaults are on scales that do not depend on a covariate's units."""

from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, ConfigDict, PositiveFloat, field_validator, model_validator

from bayes_mlfi.errors import InputError, finite, listing, nearest
from bayes_mlfi.multistate.latent.options import Validation
from bayes_mlfi.spec.base import Table, names_distribution, with_defaults
from bayes_mlfi.spec.states import tidy_transition


class Normal(Table):
    """A normal prior."""

    mean: float = 0.0
    sd: PositiveFloat

    def __str__(self) -> str:
        return f"Normal({self.mean:g}, {self.sd:g})"


class HalfNormal(Table):
    """The prior of something positive: the size of a normal with mean zero."""

    sd: PositiveFloat

    def __str__(self) -> str:
        return f"HalfNormal({self.sd:g})"


# PyMC's names, each with the ways to give its arguments. Nothing else in a model file reaches PyMC.
_DISTRIBUTIONS = {
    "AsymmetricLaplace": ["kappa mu b"],
    "Beta": ["alpha beta", "mu sigma"],
    "Cauchy": ["alpha beta"],
    "Exponential": ["lam", "scale"],
    "Gamma": ["alpha beta", "mu sigma"],
    "Gumbel": ["mu beta"],
    "HalfCauchy": ["beta"],
    "HalfNormal": ["sigma"],
    "HalfStudentT": ["nu sigma"],
    "InverseGamma": ["alpha beta", "mu sigma"],
    "Laplace": ["mu b"],
    "Logistic": ["mu s"],
    "LogNormal": ["mu sigma"],
    "Normal": ["mu sigma"],
    "SkewNormal": ["mu sigma alpha"],
    "StudentT": ["nu mu sigma"],
    "Triangular": ["lower c upper"],
    "TruncatedNormal": ["mu sigma lower", "mu sigma upper", "mu sigma lower upper"],
    "Uniform": ["lower upper"],
    "Weibull": ["alpha beta"],
}
_POSITIVE = ("Beta", "Gamma", "InverseGamma")  # their mu is a positive mean, and has no default


class Distribution(Table):
    """One of PyMC's distributions, by its own name and those of its arguments."""

    model_config = ConfigDict(extra="allow")

    distribution: str

    @model_validator(mode="before")
    @classmethod
    def _known(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        arguments = dict(given)
        name = str(arguments.pop("distribution", ""))
        if name not in _DISTRIBUTIONS:
            raise InputError(f"There is no distribution {name!r}. {nearest(name, _DISTRIBUTIONS)}")
        ways = [set(way.split()) for way in _DISTRIBUTIONS[name]]
        if set(arguments) not in ways and name not in _POSITIVE:
            arguments = {"mu": 0.0} | arguments
        if set(arguments) not in ways:
            wanted = "; or ".join(listing(way.split()) for way in _DISTRIBUTIONS[name])
            stated = listing([key for key in given if key != "distribution"] or ["nothing"])
            raise InputError(f"{name} takes {wanted}, and was given {stated}.")
        numbers = {key: finite(f"{name}'s {key}", value) for key, value in arguments.items()}
        for key, value in numbers.items():
            is_location = key in ("mu", "lower", "upper", "c") or (
                key == "alpha" and name in ("Cauchy", "SkewNormal")
            )
            if value <= 0 and (name in _POSITIVE or not is_location):
                raise InputError(f"{name}'s {key} must be positive, and is {value:g}.")
        if numbers.get("lower", -np.inf) >= numbers.get("upper", np.inf):
            raise InputError(f"{name}'s lower must be below its upper.")
        if name == "Triangular" and not numbers["lower"] <= numbers["c"] <= numbers["upper"]:
            raise InputError("Triangular's c must be between its lower and its upper.")
        if name == "Beta" and "mu" in numbers:
            mu = numbers["mu"]
            if mu >= 1:
                raise InputError(f"Beta's mu must be below 1, and is {mu:g}.")
            if numbers["sigma"] >= (most := np.sqrt(mu * (1 - mu))):
                raise InputError(f"With mu = {mu:g}, Beta's sigma must be below {most:g}.")
        return {"distribution": name} | numbers

    @property
    def arguments(self) -> dict[str, float]:
        """The arguments, by PyMC's names."""
        return dict(self.model_extra or {})

    def __str__(self) -> str:
        return f"{self.distribution}({', '.join(f'{k}={v:g}' for k, v in self.arguments.items())})"


def _as_prior(given: Any) -> "Normal | Distribution":
    """A table with a ``distribution`` as that, and any other as a normal's mean and sd."""
    if isinstance(given, Normal | Distribution):
        return given
    if not isinstance(given, dict) or "distribution" not in given:
        return Normal.model_validate(given)
    prior = Distribution.model_validate(given)
    if prior.distribution == "Normal":
        return Normal(mean=prior.arguments["mu"], sd=prior.arguments["sigma"])
    return prior


Prior = Annotated[Normal | Distribution, BeforeValidator(_as_prior)]

_LOADING, _SCALE = Normal(sd=0.1), HalfNormal(sd=0.1)
SHOCK = Normal(sd=0.5)  # of a shock's log hazard ratio, unless `terms` has one for ``shocks``
_MEANINGS = {
    "intercept": "log yearly rate, at the centre of the data",
    "effect": "per standard deviation of a covariate; a 0/1 covariate counts as two",
    "trend": "per year",
    "loading": "per square root of a year",
    "log_dispersion": "log of the cells' extra coefficient of variation",
    "phase_effect": "on a log rate, in a later phase against the first",
    "phase_rate": "log yearly rate of moving on to the next phase",
    "log_odds_of_error": "against a right answer",
    "first_state": "log odds of an unseen state or phase at a first visit, and per ten years of age",
    "person_loading": "per sd of the person effect",
}


class Priors(Table):
    """The ``[priors]`` table.

    `terms` gives a covariate a prior in its own units. `transitions` gives one transition its own
    ``intercept``, ``trend``, ``loading`` or covariate priors. The loadings share a scale that the
    data learn, unless any of them has a prior stated: then `loading_scale` is None.
    """

    intercept: Prior = Normal(mean=-3.0, sd=2.5)
    effect: Prior = Normal(sd=1.0)
    trend: Prior = Normal(sd=0.05)
    term_sd: HalfNormal = HalfNormal(sd=1.0)
    loading: Normal | None = None
    loading_scale: HalfNormal | None = _SCALE
    log_dispersion: Normal = Normal(mean=-2.3, sd=1.0)
    phase_effect: Normal = Normal(sd=1.5)
    phase_rate: Normal = Normal(sd=1.0)
    log_odds_of_error: Normal = Normal(mean=-2.5, sd=1.0)
    first_state: Normal = Normal(sd=1.5)
    person_loading: Normal = Normal(sd=0.7)
    misclassification: dict[str, Validation] = {}
    terms: dict[str, Prior] = {}
    transitions: dict[str, dict[str, Prior]] = {}

    @model_validator(mode="before")
    @classmethod
    def _keep_unstated_defaults(cls, given: Any) -> Any:
        """Fill in what a prior leaves unstated.

        ``intercept = {sd = 1}`` keeps the default mean, or for one transition the common one.
        """
        if not isinstance(given, dict):
            return given
        defaults = {kind: cls.model_fields[kind].default for kind in _MEANINGS}
        defaults |= {"loading": _LOADING, "loading_scale": _SCALE}
        given = with_defaults(defaults, _one_prior_for_loadings(given))
        _check_intercept(given)
        if isinstance(given.get("transitions"), dict):
            common = defaults | {
                kind: given[kind]
                for kind in _MEANINGS
                if kind in given
                and not (isinstance(given[kind], Distribution) or names_distribution(given[kind]))
            }
            for stated in given["transitions"].values():
                _check_intercept(stated)
            given["transitions"] = {
                name: with_defaults(common, stated) if isinstance(stated, dict) else stated
                for name, stated in given["transitions"].items()
            }
        return given

    @field_validator("transitions")
    @classmethod
    def _tidy(cls, given: dict[str, dict[str, Prior]]) -> dict[str, dict[str, Prior]]:
        return {tidy_transition(name): priors for name, priors in given.items()}

    @model_validator(mode="after")
    def _loadings_are_symmetric(self) -> "Priors":
        for name, priors in self.transitions.items():
            for kind in set(priors) & set(_MEANINGS) - {"intercept", "effect", "trend"}:
                if isinstance(priors[kind], Distribution):
                    raise InputError(f"The prior of {kind} for {name} is normal. State its sd.")
        if self.loading and any(self.of("loading", name).mean for name in ["", *self.transitions]):
            raise InputError(
                "A loading's prior needs mean 0, since the factor's sign is arbitrary."
            )
        if any(self.of("person_loading", name).mean for name in ["", *self.transitions]):
            raise InputError("person_loading's prior needs mean 0, since its sign is arbitrary.")
        return self

    def of(self, kind: str, transition: str) -> Any:
        """The prior of one transition's intercept, trend, loading or log dispersion."""
        return self.transitions.get(transition, {}).get(kind, getattr(self, kind))

    def validated(self, error: str) -> tuple[float, float]:
        """The mean and sd of an error's log odds, from the validation studies of its true state."""
        true = error.partition(" as ")[0]
        others = [
            one
            for name, one in self.misclassification.items()
            if name != error and name.startswith(f"{true} as ")
        ]
        return self.misclassification[error].log_odds(sum(one.wrong / one.of for one in others))

    def stated(self, term: str, transition: str) -> Prior | None:
        """The prior that the user gave a covariate in its own units, if any."""
        return self.transitions.get(transition, {}).get(term, self.terms.get(term))

    @property
    def named_terms(self) -> set[str]:
        """Every covariate that has a prior of its own."""
        named = {term for priors in self.transitions.values() for term in priors}
        return (named - set(_MEANINGS)) | set(self.terms)

    def describe(
        self, kinds: list[str], learns_sds: bool = False, shocks: bool = False
    ) -> list[str]:
        """A line for each prior in use."""
        rows = [(kind, getattr(self, kind), _MEANINGS[kind]) for kind in kinds]
        if "loading" in kinds and self.loading_scale:
            at = kinds.index("loading")
            rows[at : at + 1] = [
                ("loading", "Normal(0, scale)", _MEANINGS["loading"]),
                ("loading_scale", self.loading_scale, "that scale, which all the loadings share"),
            ]
        if learns_sds:
            rows.append(("term_sd", self.term_sd, "the sd of a group's effects, or of a smooth's"))
        if shocks and "shocks" not in self.terms:
            rows.append(("shocks", SHOCK, "on a log rate, in each shock"))
        rows += [(term, prior, "per unit") for term, prior in self.terms.items()]
        for error, study in self.misclassification.items():
            mean, sd = (round(one, 2) for one in self.validated(error))
            odds = Normal(mean=mean, sd=max(sd, 0.01))
            rows.append((error, odds, f"log odds, from {study.wrong:g} wrong of {study.of:g}"))
        for transition, priors in self.transitions.items():
            for term, prior in priors.items():
                rows.append((f"{term}[{transition}]", prior, _MEANINGS.get(term, "per unit")))
        width = max(len(name) for name, _, _ in rows)
        return [f"  {name:<{width}} ~ {prior!s:<18} {meaning}" for name, prior, meaning in rows]


def _check_intercept(table: Any) -> None:
    """Refuse to centre an intercept on 0 by default, since that is a rate of one a year."""
    prior = table.get("intercept") if isinstance(table, dict) else None
    if isinstance(prior, dict) and names_distribution(prior) and "mu" not in prior:
        name = prior["distribution"]
        if name in _DISTRIBUTIONS and all("mu" in way.split() for way in _DISTRIBUTIONS[name]):
            raise InputError(
                f"An intercept's {name} prior must state mu, such as mu = -3 for a log yearly rate."
            )


def _one_prior_for_loadings(given: dict[str, Any]) -> dict[str, Any]:
    """The table with either `loading` or `loading_scale` in force, and never both.

    A prior for one transition's loading counts as `loading`.
    """
    given = {k: v for k, v in given.items() if v is not None or not k.startswith("loading")}
    tables = given["transitions"].values() if isinstance(given.get("transitions"), dict) else ()
    if "loading" not in given and not any("loading" in t for t in tables if isinstance(t, dict)):
        return given
    # A model's own keys spell out the default scale, and `replace` lays changes over those.
    if given.get("loading_scale", _SCALE) not in (_SCALE, _SCALE.model_dump()):
        raise InputError(
            "The priors state both loading_scale and loading. Keep loading_scale for a scale that "
            "the data learn, or loading for a fixed one."
        )
    return {"loading": _LOADING} | given | {"loading_scale": None}
