"""What the rest of the package may ask of a likelihood.

An `ObservationModel` is all that differs between counts, stays and panels once the data are read.
An `ExactLikelihood` is the compiled function that one of them builds for the sampler.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.posterior.draws import Draws
from bayes_mlfi.posterior.verdict import Finding

if TYPE_CHECKING:
    from bayes_mlfi.multistate.posterior import MultiStatePosterior
    from bayes_mlfi.posterior.replicates import Replicates


class Smooth(Protocol):
    """A log-likelihood or its surrogate, of the effects, the levels and its own parameters."""

    def value(self, effects: np.ndarray, levels: np.ndarray, own: np.ndarray, /) -> float:
        """The log-likelihood."""

    def gradient(self, *terms: np.ndarray, on_every_core: bool = False) -> tuple[Any, ...]:
        """The value, and the gradient in each of the three terms."""


class ExactLikelihood(Smooth, Protocol):
    """The log-likelihood of people's histories, with a kernel that compiled code can call."""

    @property
    def data(self) -> Any:
        """The arrays that `evaluate` takes."""

    @property
    def evaluate(self) -> Callable[..., Any]:
        """A kernel ``(effects, levels, own, data, with_gradient) -> (value, parts, *gradients)``."""

    def values(self, draws: Sequence[Sequence[np.ndarray]]) -> Iterator[float]:
        """The log-likelihood at each draw's three terms, computed on every core."""


class ObservationModel(Protocol):
    """How one kind of data is fitted, checked and scored. It holds no data of its own."""

    # Fitting

    potential: str  # what `of_people` is called in a PyMC model

    def is_costly(self, spec: Spec, data: Dataset) -> bool:
        """Whether the sampler must use `of_people`, since ``data.cells`` are not enough."""

    def of_people(self, predictor: Predictor, data: Dataset) -> tuple[ExactLikelihood, int]:
        """The compiled likelihood of the histories, and how many independent parts it has."""

    def cells(self, spec: Spec, data: Dataset) -> pd.DataFrame | None:
        """Events and exposure that give the whole likelihood, however many; or None if none do."""

    # Checking a new fit

    def expected(self, predictor: Predictor, data: Dataset, draws: Draws) -> pd.DataFrame:
        """The cells, with the posterior mean of their ``expected`` events."""

    def findings(
        self, predictor: Predictor, data: Dataset, totals: pd.DataFrame, draws: Draws
    ) -> list[Finding]:
        """The checks that suit this kind of data. `totals` are the cells that the fit keeps."""

    def groups(self, predictor: Predictor, data: Dataset, draws: Draws) -> dict[str, xr.Dataset]:
        """Whatever else the fit must keep, to be checked later without its data."""

    # Scoring

    def pointwise(self, predictor: Predictor, data: Dataset, draws: Draws) -> np.ndarray:
        """The log-likelihood (draw, unit) of each of ``data.people_at_risk``, or else each cell."""

    def total(self, predictor: Predictor, data: Dataset, draws: Draws) -> np.ndarray:
        """The log-likelihood (draw,) of all the data, with every constant that sampling drops."""

    def split(self, spec: Spec, data: Dataset, cutoff: float) -> tuple[Dataset, Dataset]:
        """What was known by the calendar time `cutoff`, and what a forecast is scored on."""

    def predictive(
        self, predictor: Predictor, past: Dataset, future: Dataset, draws: Draws
    ) -> np.ndarray:
        """The log-likelihood (draw, unit) of the `future` that `split` gave, given its `past`."""

    # Reading a saved fit, which has no data

    totals_in_words: str | None  # how to read the data's summary, if not as events and exposure

    def replicates(self, posterior: "MultiStatePosterior", data: Dataset | None) -> "Replicates":
        """The data beside replicas of them, from what the fit kept or from its `data` if given."""

    def goodness_of_fit(self, posterior: "MultiStatePosterior", prevalence: bool) -> pd.DataFrame:
        """The table of `Fit.goodness_of_fit`: labels, then ``observed`` and ``expected``."""
