"""A hidden-care model as plain data. With no key given, it is that of Gouriéroux and Lu."""

from collections.abc import Callable
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PositiveFloat, WrapSerializer, WrapValidator, model_validator

from bayes_mlfi.errors import InputError, nearest, warn
from bayes_mlfi.hidden.model.splines import Weight, weights
from bayes_mlfi.spec.base import Table, with_defaults
from bayes_mlfi.spec.files import merge
from bayes_mlfi.spec.model import ModelSpec
from bayes_mlfi.spec.shocks import USUAL_CHANCE, described

STATES = ("Autonomous", "LTC", "Dead")
TRANSITIONS = ("Autonomous -> LTC", "Autonomous -> Dead", "LTC -> Dead")
ALL = "all"
# It was also `hidden-care`'s in 0.1.0, so programs take later years for the future.
PAPERS_LAST_YEAR = 2009
_EARLIER_DEFAULTS = {  # those of `hidden-care` that have changed since 0.1.0
    "find_shocks": False,
    "shock_fade": 0.0,
    "population": {"cohorts": [1900, 1958], "last_year": PAPERS_LAST_YEAR},
    "residual": {"trend": 0.005},
}
_SHOCK_KEYS = {"shocks", "find_shocks", "shock_sd", "shock_fade", "shock_chance"}


def _unless_all(value: Any, handler: Callable[[Any], Any]) -> Any:
    return ALL if isinstance(value, str) and value.strip().lower() == ALL else handler(value)


# The word "all" stands until the data are read. Code past that point sees only the numbers.
_READ_ALL, _WRITE_ALL = WrapValidator(_unless_all), WrapSerializer(_unless_all)

type Age = Annotated[int, Field(ge=0, le=130)]
type Year = Annotated[int, Field(ge=1500, le=2500)]
type Ages = Annotated[tuple[Age, ...], Field(max_length=12)]
type Size = Annotated[float, Field(ge=0, le=1)]


class Population(Table):
    """The ``[population]`` table: who is followed, from which birthday to which, and until when."""

    sex: Literal["male", "female", "total"] = "male"
    ages: tuple[Age, Age] = (50, 110)
    cohorts: Annotated[tuple[Year, Year], _READ_ALL, _WRITE_ALL] = (1900, 1958)
    last_year: Annotated[Year, _READ_ALL, _WRITE_ALL] = PAPERS_LAST_YEAR

    @model_validator(mode="after")
    def _check_window(self) -> Self:
        if any(pair != ALL and pair[0] >= pair[1] for pair in (self.ages, self.cohorts)):
            raise InputError("In [population], ages and cohorts each read [first, last], rising.")
        if self.is_stated and self.cohorts[1] + self.ages[0] > self.last_year:
            raise InputError(
                f"The cohort of {self.cohorts[1]} is not yet {self.ages[0]} in last_year, "
                f"{self.last_year}. In [population], end the cohorts by "
                f"{self.last_year - self.ages[0]}, or raise last_year."
            )
        return self

    @property
    def is_stated(self) -> bool:
        """Whether the cohorts and the last year are both numbers, and not left to the data."""
        return ALL not in (self.cohorts, self.last_year)

    def __str__(self) -> str:
        born = "all cohorts" if self.cohorts == ALL else "born {} to {}".format(*self.cohorts)
        last = "the data's last year" if self.last_year == ALL else self.last_year
        return f"{self.sex}, {born}, from age {self.ages[0]} to {self.ages[1]}, up to {last}"

    @property
    def years(self) -> range:
        """The calendar years in which some cohort is followed. The factor is 1 in the first."""
        last = min(self.last_year, self.cohorts[1] + self.ages[1] - 1)
        return range(self.cohorts[0] + self.ages[0], last + 1)

    @property
    def cells(self) -> list[tuple[int, int]]:
        """Each year and age last birthday at which some cohort is followed."""
        first, last = self.cohorts
        return [
            (y, age) for y in self.years for age in range(*self.ages) if first <= y - age <= last
        ]


class Knots(Table):
    """The ``[knots]`` table: the ages at which a rate's slope changes.

    Nobody enters care before the first of `onset`.
    """

    onset: Ages = (60, 70)
    autonomous: Ages = (80, 90)


class ResidualSizes(Table):
    """The ``[residual]`` table: the sd of each part of a log death rate that the splines miss.

    `trend` is that of its yearly change. The data learn one scale for all four. Zero leaves a part out.
    """

    age: Size = 0.0
    cohort: Size = 0.0
    year: Size = 0.0
    trend: Size = 0.0


class Survey(Table):
    """The ``[survey]`` table: whom a survey of prevalence counts, how closely, and from what age."""

    counts: Literal["all-care", "care-homes"] = "all-care"
    noise: Literal["binomial", "beta-binomial"] = "binomial"
    youngest: Age = 0


class LogNormal(Table):
    """A prior on a positive number: its median, and the sd of its logarithm."""

    median: PositiveFloat
    sd: Annotated[float, Field(gt=0, le=5)] = 1.0

    def __str__(self) -> str:
        return f"LogNormal(log {self.median:.3g}, {self.sd:g})"


class RatePrior(LogNormal):
    """A log-normal prior on a rate. The share `lasting` is expected in spline a, which never falls."""

    lasting: Annotated[float, Field(gt=0, lt=1)] = 0.5


class HiddenCarePriors(Table):
    """The ``[priors]`` table.

    `onset`, `autonomous` and `in_care` give that rate at age 80 in the first cohort, and so the
    medians of its spline's weights. `terms` gives one weight, such as ``w1``, its own prior.
    """

    onset: RatePrior = RatePrior(median=0.04)
    autonomous: RatePrior = RatePrior(median=0.04)
    in_care: RatePrior = RatePrior(median=0.35, sd=0.7)  # stays last years, not weeks or decades
    m: LogNormal = LogNormal(median=0.03, sd=0.7)
    sigma: LogNormal = LogNormal(median=0.03, sd=0.7)
    dispersion: LogNormal = LogNormal(median=0.03)
    residual_scale: LogNormal = LogNormal(median=1.0, sd=0.4)
    survey_dispersion: LogNormal = LogNormal(median=0.1, sd=0.7)
    care_home_odds: LogNormal = LogNormal(median=1.0, sd=0.5)
    terms: dict[str, LogNormal] = {}

    @model_validator(mode="before")
    @classmethod
    def _keep_unstated_defaults(cls, given: Any) -> Any:
        """``onset = {sd = 0.5}`` keeps the default median."""
        if not isinstance(given, dict):
            return given
        return with_defaults({name: one.default for name, one in cls.model_fields.items()}, given)


class HiddenCareSpec(ModelSpec):
    """Everything that a hidden-care model file says. See docs/hidden-care.md."""

    family: Literal["hidden-care"] = "hidden-care"
    states: tuple[str, ...] = STATES
    transitions: tuple[str, ...] = TRANSITIONS
    groups: dict[str, tuple[str, ...]] = {"disabled": ("LTC",)}
    variant: Literal["markov", "semi-markov", "frailty"] = "frailty"
    noise: Literal["poisson", "negative-binomial"] = "negative-binomial"
    drift: Literal["shared", "own"] = "shared"  # shared: m also shapes b by age
    in_care: Literal["free", "excess"] = "free"  # excess: added to the autonomous death rate
    find_shocks: bool = False  # whether the years that stand out join `shocks` when data are read
    shock_sd: Annotated[float, Field(gt=0, le=2)] = 0.15  # of a shock's log size
    shock_fade: Annotated[float, Field(ge=0, le=0.9)] = 0.0  # the share left a year later
    population: Population = Population()
    knots: Knots = Knots()
    residual: ResidualSizes = ResidualSizes()
    survey: Survey = Survey()
    priors: HiddenCarePriors = HiddenCarePriors()

    @model_validator(mode="after")
    def _check_parts_agree(self) -> Self:
        if (self.states, self.transitions) != (STATES, TRANSITIONS):
            raise InputError(
                f"A hidden-care model always has the states {', '.join(STATES)}. Leave out "
                "`states` and `transitions`."
            )
        first, last = self.population.ages
        if not self.knots.onset:
            raise InputError("knots.onset needs at least the age at which care can first start.")
        for name, knots, least in (
            ("onset", self.knots.onset, first),
            ("autonomous", self.knots.autonomous, first + 1),
        ):
            if any(low >= high for low, high in pairwise((least - 1, *knots, last))):
                raise InputError(
                    f"knots.{name} is {list(knots)}. With ages from {first} to {last}, its knots "
                    f"must rise from {least} to at most {last - 1}. Set it under [knots]."
                )
        names = [weight.name for weight in self.weights]
        for name in self.priors.terms:
            if name not in names:
                raise InputError(f"Unknown weight {name!r} in priors.terms. {nearest(name, names)}")
        return self

    @property
    def has_residual(self) -> bool:
        """Whether what the smooth surface misses is modelled. Shocks are one part of that."""
        return self.residual != ResidualSizes() or bool(self.shocks)

    @property
    def chance_of_shock(self) -> float:
        if self.find_shocks and self.shock_chance is None:
            return USUAL_CHANCE
        return super().chance_of_shock

    @property
    def is_smooth(self) -> bool:
        """Whether the splines and the factor give the death rates alone, in the past and the future."""
        return not (self.has_residual or self.chance_of_shock)

    @property
    def has_factor(self) -> bool:
        """Whether a draw's future is random, as it is under frailty or with a residual."""
        return self.variant == "frailty" or not self.is_smooth

    @property
    def weights(self) -> list[Weight]:
        """The splines' weights, in the order of the paper's tables."""
        knots, markov, excess = self.knots, self.variant == "markov", self.in_care == "excess"
        return weights(self.population.ages, knots.onset, knots.autonomous, markov, excess)

    @property
    def terms(self) -> dict[str, LogNormal]:
        """Each scalar parameter and its prior: the weights, m, and then those of the noise."""
        terms = {}
        for weight in self.weights:
            rate = getattr(self.priors, weight.rate)
            share = rate.lasting if weight.part == "a" else 1 - rate.lasting
            default = LogNormal(median=rate.median * weight.typical * 2 * share, sd=rate.sd)
            terms[weight.name] = self.priors.terms.get(weight.name, default)
        terms["m"] = self.priors.m
        if self.variant == "frailty":
            terms["sigma"] = self.priors.sigma
        if self.noise == "negative-binomial":
            terms["dispersion"] = self.priors.dispersion
        if self.has_residual:
            terms["residual_scale"] = self.priors.residual_scale
        return terms

    def terms_for(self, surveyed: bool) -> dict[str, LogNormal]:
        """The `terms`, followed by the survey's parameters if the data are `surveyed`."""
        terms = self.terms
        if surveyed and self.survey.noise == "beta-binomial":
            terms["survey_dispersion"] = self.priors.survey_dispersion
        if surveyed and self.survey.counts == "care-homes":
            terms["care_home_odds"] = self.priors.care_home_odds
        return terms

    def describe(self) -> str:
        """The model's equations and priors."""
        people = self.population
        start = people.years[0] if people.is_stated else "first year"
        step = "factor[year] = exp(-m) * factor[year - 1]"
        if self.variant == "frailty":
            step = "factor[year] ~ ARG(factor[year - 1], m, sigma)"
        meanings = {weight.name: weight.meaning for weight in self.weights} | {
            "m": "the factor's yearly rate of decay",
            "sigma": "the factor's volatility",
            "dispersion": "the cells' extra coefficient of variation",
            "residual_scale": "what the sizes in [residual] are multiplied by",
            "survey_dispersion": "with a survey: the extra sd of a row's log odds",
            "care_home_odds": "with a survey: the odds that someone in care is in a home",
        }
        growth = f" * exp(m * (age - {people.ages[0]}))" if self.drift == "shared" else ""
        sizes = [*self.residual, ("shock", self.shock_sd if self.shocks else 0)]
        parts = " + ".join(f"{part} (sd {size:g})" for part, size in sizes if size)
        fades = self.shock_fade > 0 and (self.find_shocks or bool(self.shocks))
        additions = {
            "Death in care is the autonomous rate plus its own.": self.in_care == "excess",
            f"log(death rate / smooth rate) = residual_scale * ({parts})": self.has_residual,
            "A year that stands out is taken for a shock.": self.find_shocks,
            f"Of a shock, {self.shock_fade:.0%} is expected to be left a year later.": fades,
        }
        terms = self.terms_for(surveyed=True)
        width = max(10, *map(len, terms))
        return "\n".join(
            [
                *self.describe_graph(self.variant, self.noise),
                f"Population:   {people}",
                "",
                f"rate = a(age) + b(age){growth} * factor[year]",
                f"{step},  factor[{start}] = 1",
                "Each transition has its own linear splines a and b. Only deaths are seen.",
                *(line for line, applies in additions.items() if applies),
                *described(self.shocks, self.chance_of_shock),
                "",
                "Priors",
                *(f"  {t:<{width}} ~ {p!s:<28} {meanings[t]}" for t, p in terms.items()),
            ]
        )


def with_earlier_defaults(tables: dict[str, Any], place: str) -> dict[str, Any]:
    """A model file's keys, over the defaults of 0.1.0 if it extends `hidden-care` and states its years.

    A file with a key on shocks, or with "all", was written since, and is left alone.
    """
    people = tables.get("population")
    if tables.get("extends") != "hidden-care" or not isinstance(people, dict):
        return tables
    stated = [people[key] for key in ("cohorts", "last_year") if key in people]
    if not stated or any(isinstance(one, str) for one in stated) or _SHOCK_KEYS & tables.keys():
        return tables
    warn(
        f"{place}it states its years, so it keeps the defaults that hidden-care had in 0.1.0, and "
        "takes no bad year for a shock. For today's defaults, add find_shocks = true."
    )
    return merge(_EARLIER_DEFAULTS, tables)
