"""A report's expectancies and premiums, and the words that say what they are of."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mlfi.display import readable
from bayes_mlfi.errors import InputError, ModelWarning
from bayes_mlfi.pricing.interest import Interest
from bayes_mlfi.pricing.products import Annuity, LongTermCare, Product
from bayes_mlfi.pricing.valuation import Projection
from bayes_mlfi.projection.result import Result
from bayes_mlfi.projection.scenario import Scenario
from bayes_mlfi.report.futures import each_profile, product_name
from bayes_mlfi.report.profiles import complete
from bayes_mlfi.report.uncertainty import SOURCES

if TYPE_CHECKING:
    from bayes_mlfi._fit import Fit

MOST_PROFILES = 8
FEWER_DRAWS = 1000  # enough for a band, or for a share of the variance
_PATHS = 4
_KINDS = {
    "life_expectancy": "Life expectancy",
    "years_in": "Years in",
    "share_in": "Share of life in",
    "ever_in": "Chance of ever being in",
    "age_at_first": "Age on first being in",
}


@dataclass(frozen=True)
class Quantity:
    """One quantity, or one premium, for each profile."""

    label: str  # as a `Result` has it
    name: str
    draws: dict[str, np.ndarray]

    def written(self, value: float) -> str:
        """A value as this quantity is read."""
        kind = self.label.partition(":")[0]
        if np.isnan(value):
            return ""
        if kind in ("share_in", "ever_in"):
            return f"{value:.1%}"
        return f"{value:,.2f}" if kind in _KINDS or abs(value) < 100 else f"{value:,.0f}"

    def summary(self, profile: str) -> dict[str, str]:
        """The written ``mean``; and ``sd``, ``lower`` and ``upper``, empty where nothing varies."""
        values = self.draws[profile][np.isfinite(self.draws[profile])]
        found = dict.fromkeys(("mean", "sd", "lower", "upper"), np.nan)
        if len(values):
            found["mean"] = values.mean()
            if np.ptp(values) > 1e-9 * np.abs(values).max():
                found["sd"] = values.std(ddof=1)
                found["lower"], found["upper"] = np.quantile(values, [0.025, 0.975])
        return {name: self.written(value) for name, value in found.items()}


class Results:
    """Projecting and pricing happen at once, so that bad arguments show before anything is drawn."""

    def __init__(
        self, fit: "Fit", profile: Mapping[str, Any], product: Product | None, interest: Interest
    ) -> None:
        self.fit, self.spec, self.interest = fit, fit._posterior.spec, interest
        self.arguments, self._chosen = complete(fit._posterior, profile)
        self.life = fit.project(**self.arguments)
        if (count := len(self.life._profiles.each)) > MOST_PROFILES:
            raise InputError(
                f"A report holds at most {MOST_PROFILES} profiles, and there are {count:,}. Choose "
                "fewer; `expectancy` and `price` take any number."
            )
        self._usual = product is None
        self.product = self._usual_product() if product is None else product
        self.prices = self.life.price(self.product, interest)
        self.premiums = list(_quantities(self.prices, "product"))
        self.expectancies = list(_quantities(self.life.expectancy(), "quantity"))
        self.profiles = list(self.premiums[0].draws)

    @cached_property
    def sketch(self) -> Projection:
        """The same projection from fewer draws."""
        if self.prices.draws.sizes["draw"] <= FEWER_DRAWS:
            return self.life
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ModelWarning)  # they were given the first time
            sketch = self.fit.project(**self.arguments | {"draws": FEWER_DRAWS})
        sketch.notes = self.life.notes
        return sketch

    @property
    def headline(self) -> list[Quantity]:
        """Life expectancy, time in care or else in the second state, and the premiums."""
        focus = ["disabled"] if "disabled" in self.spec.groups else self.spec.living[1:2]
        labels = ["life_expectancy", *(f"{k}:{x}" for x in focus for k in ("years_in", "ever_in"))]
        premiums = self.premiums if len(self.premiums) <= 3 else self.premiums[-1:]
        return [one for one in self.expectancies if one.label in labels] + premiums

    @property
    def headline_draws(self) -> dict[str, np.ndarray]:
        """Each headline result's draws, under its `named` name."""
        return {self.named(one, p): one.draws[p] for one in self.headline for p in self.profiles}

    @property
    def varies(self) -> bool:
        """Whether the results differ from draw to draw."""
        return any(self.headline[0].summary(profile)["sd"] for profile in self.profiles)

    def named(self, quantity: Quantity, profile: str) -> str:
        """``Life expectancy (female = 1)``."""
        return f"{quantity.name} ({profile})" if profile else quantity.name

    def variances(self) -> pd.DataFrame:
        """The headline results' variances, a column for each source, under their `named` names."""
        parts = {}
        for result, dim in (
            (self.sketch.expectancy(), "quantity"),
            (self.sketch.price(self.product, self.interest), "product"),
        ):
            table = result.variance(_PATHS)
            parts |= {label: own[list(SOURCES)] for label, own in table.groupby(dim)}
        return pd.concat(
            parts[one.label].set_axis([self.named(one, profile) for profile in self.profiles])
            for one in self.headline
        )

    def who(self) -> str:
        """Sentences on what the profiles share, and on how they were chosen."""
        each, setting = self.life._profiles.each, self.life._setting
        rows = [
            {"age": p.age, "year": p.year, "state": self._start(p.start), "duration": p.duration}
            | dict(p.covariates)
            for p in each
        ]
        shared = [
            f"{name} = {readable(value, name)}"
            for name, value in rows[0].items()
            if value is not None and all(row[name] == value for row in rows)
        ]
        start = f"Starting from {', '.join(shared)}" if shared else "From each profile's start"
        text = f"{start}, and followed to age {setting.max_age:g} on the {setting.basis} basis."
        if setting.scenario != Scenario():
            text += f" The rates depart from the fit by {setting.scenario!r}."
        if self._chosen:
            text += (
                f" The report chose the {_joined(self._chosen)}, as typical of the model's data."
            )
        return text

    def what(self) -> str:
        """A sentence on what was priced."""
        if isinstance(self.interest, Mapping):
            rates = (f"{100 * rate:g}% at {term:g} years" for term, rate in self.interest.items())
            interest = f"spot rates of {_joined(list(rates))}"
        else:
            interest = f"{100 * self.interest:g}% interest"
        if not self._usual:
            return f"Premiums are single and net, at {interest}, for {self.product!r}."
        care = "care cover of 3,000 a month while disabled, after a wait of 3 months, and for "
        if "disabled" not in self.spec.groups:
            care = ""
        text = f"Premiums are single and net, at {interest}, for {care}an annuity of 1,000 a month."
        return text if care else f"{text} The model has no disabled group, so care is not priced."

    def _usual_product(self) -> Product:
        annuity = Annuity(1000)
        return (
            LongTermCare(3000, waiting=3) + annuity if "disabled" in self.spec.groups else annuity
        )

    def _start(self, shares: np.ndarray) -> str:
        mix = {state: share for state, share in zip(self.spec.states, shares, strict=True) if share}
        return _joined([s if len(mix) == 1 else f"{100 * mix[s]:.3g}% {s}" for s in mix])


def quantity_name(label: str) -> str:
    """A result's ``quantity`` label, in words."""
    kind, _, where = label.partition(":")
    if where == "disabled":
        where = "care"
    return f"{_KINDS[kind]} {where}".strip() if kind in _KINDS else label


def _quantities(result: Result, dim: str) -> Iterator[Quantity]:
    for label in result.draws[dim].to_numpy().tolist():
        each = each_profile(result.draws.sel({dim: label}, drop=True))
        name = quantity_name(label) if dim == "quantity" else product_name(label)
        yield Quantity(label, name, {profile: own.to_numpy() for profile, own in each})


def _joined(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
