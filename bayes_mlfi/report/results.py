"""What a report projects and prices, and the sentences that say so."""

import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi._projection import Projection, project
from bayes_mlfi.display import readable
from bayes_mlfi.errors import InputError, ModelWarning
from bayes_mlfi.families import family_of
from bayes_mlfi.outputs import PathLike
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.pricing.assumptions import Assumptions
from bayes_mlfi.pricing.benefit import Product
from bayes_mlfi.pricing.interest import Interest, interest_in_words
from bayes_mlfi.pricing.products import usual_product
from bayes_mlfi.projection.scenario import Scenario
from bayes_mlfi.report.profiles import complete
from bayes_mlfi.report.quantities import Quantity, draws_by_name, quantities_of, variances_by_name

MOST_PROFILES = 8
FEWER_DRAWS = 1000  # enough for a band, or for a share of the variance


class Results:
    """A report's projection, expectancies and premiums.

    They are computed at once, so that a bad argument is refused before anything is drawn.
    """

    def __init__(
        self,
        posterior: Posterior,
        profile: Mapping[str, Any],
        product: Product | None,
        interest: Interest | None,
        assumptions: Assumptions | PathLike | None = None,
        insurance: bool = True,
    ) -> None:
        self.posterior, self.spec = posterior, posterior.spec
        if not insurance and any(one is not None for one in (product, interest, assumptions)):
            raise InputError(
                "A report with no insurance takes no product, interest or assumptions."
            )
        self.arguments, self._chosen = complete(posterior, profile)
        self.life = project(posterior, family_of(self.spec).dynamics, **self.arguments)
        if (count := len(self.life.profiles.each)) > MOST_PROFILES:
            raise InputError(
                f"A report holds at most {MOST_PROFILES} profiles, and there are {count:,}. Choose "
                "fewer; `expectancy` and `price` take any number."
            )
        if not isinstance(product, Product | None):
            raise InputError(f"product should be such as Annuity(1000), and is {product!r}.")
        self.product = usual_product(self.spec) if product is None else product
        self._terms: dict[str, Any] = {"interest": interest, "assumptions": assumptions}
        self.prices = self.life.price(self.product, **self._terms) if insurance else None
        self._groups = set(self.spec.groups) - set(self.spec.states)
        self.premiums = [] if self.prices is None else quantities_of(self.prices)
        years = self.life.expectancy()
        self.draws = years.draws.sizes["draw"]
        self.expectancies = quantities_of(years, self._groups)
        self.profiles = list(self.expectancies[0].draws)

    @cached_property
    def sketch(self) -> Projection:
        """The projection from at most `FEWER_DRAWS` draws, for the plots and the variances."""
        if self.draws <= FEWER_DRAWS:
            return self.life
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ModelWarning)  # they were given the first time
            fewer: dict[str, Any] = {**self.arguments, "draws": FEWER_DRAWS}
            sketch = project(self.posterior, family_of(self.spec).dynamics, **fewer)
        sketch.notes = self.life.notes
        return sketch

    @property
    def headline(self) -> list[Quantity]:
        """Life expectancy, time in care or else in the second state, and the premiums."""
        care = self.spec.groups.get("disabled", self.spec.living[1:2])
        focus = ["disabled"] if len(care) > 1 else care
        labels = ["life_expectancy", *(f"{k}:{x}" for x in focus for k in ("years_in", "ever_in"))]
        premiums = self.premiums if len(self.premiums) <= 3 else self.premiums[-1:]
        return [one for one in self.expectancies if one.label in labels] + premiums

    @property
    def varies(self) -> bool:
        """Whether the results differ from draw to draw."""
        return any(self.headline[0].summary(profile)["sd"] for profile in self.profiles)

    def variances(self) -> pd.DataFrame:
        """The headline results' variances, with a column for each source."""
        both = [self.sketch.expectancy()]
        if self.prices is not None:
            both.append(self.sketch.price(self.product, **self._terms))
        table = pd.concat(variances_by_name(result, self._groups) for result in both)
        return table.loc[list(draws_by_name(self.headline))]

    def who(self) -> str:
        """Sentences on what the profiles share, and on how they were chosen."""
        each, setting = self.life.profiles.each, self.life.setting
        rows = [
            {
                "age": p.age if p.has_age else None,
                "year": p.year,
                "state": p.mix or self._start(p.start),
                "duration": p.duration,
            }
            | dict(p.covariates)
            for p in each
        ]
        shared = [
            f"{name} = {readable(value, is_label=True)}"
            for name, value in rows[0].items()
            if value is not None and all(row[name] == value for row in rows)
        ]
        start = f"Starting from {', '.join(shared)}" if shared else "From each profile's start"
        text = f"{start}, and followed {setting.extent} on the {setting.basis} basis."
        if setting.scenario != Scenario():
            text += f" The rates depart from the fit by {setting.scenario!r}."
        if self._chosen:
            text += f" The report chose the {_joined(self._chosen)}, to suit the fit."
        return text

    def what(self) -> str:
        """A sentence on what was priced."""
        if self.prices is None:
            return ""
        if self._terms["assumptions"] is not None:
            return f"{self.prices.notes[0]} The assumptions change the premiums alone."
        interest = interest_in_words(
            0.03 if self._terms["interest"] is None else self._terms["interest"]
        )
        if self.product != usual_product(self.spec):
            return f"Premiums are single and net, at {interest}, for {self.product!r}."
        care = "care cover of 3,000 a month while disabled, after a wait of 3 months, and for "
        if "disabled" not in self.spec.groups:
            care = ""
        text = f"Premiums are single and net, at {interest}, for {care}an annuity of 1,000 a month."
        return text if care else f"{text} The model has no disabled group, so care is not priced."

    def _start(self, shares: np.ndarray) -> str:
        """The starting state, or the mix of them, in words."""
        mix = {state: share for state, share in zip(self.spec.states, shares, strict=True) if share}
        return _joined([s if len(mix) == 1 else f"{100 * mix[s]:.3g}% {s}" for s in mix])


def _joined(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
