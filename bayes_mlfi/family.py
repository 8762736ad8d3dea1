"""What shared code may ask of a model family. Nothing else about a family is known outside it.

A family is a package with three modules: ``family``, ``reporting`` and ``assessment``. They are
apart so that pricing a saved fit imports neither PyMC nor matplotlib.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from bayes_mlfi.posterior.draws import Draws, Posterior
from bayes_mlfi.projection.chain import DynamicsOf
from bayes_mlfi.projection.profiles import Profiles
from bayes_mlfi.sampling.settings import Sampling

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayes_mlfi.charts.exhibits import Exhibit
    from bayes_mlfi.posterior.replicates import Replicates
    from bayes_mlfi.sampling.nuts import PyMCModel

# The draws as (draw, coordinate), the log density of such points, and its mirror symmetries.
type Joint = tuple[np.ndarray, Callable[[np.ndarray], np.ndarray], Iterable[np.ndarray]]


class Family(Protocol):
    """Reading, fitting, projecting and simulating. Each function takes the family's own types."""

    posterior_type: type[Posterior]
    dynamics: DynamicsOf

    def read(self, spec: Any, sources: Sequence[Any], **options: Any) -> Any:
        """Checked data, with a ``summary``, a ``digest``, ``facts`` and the ``unit`` of a score.

        With the option ``to_fit=False`` they only judge a fit, and need not measure its every term.
        """

    def fit(self, spec: Any, data: Any, sampling: Sampling, **options: Any) -> Posterior:
        """Sample, and check the result."""

    def prior(self, spec: Any, data: Any, draws: int, seed: int, **options: Any) -> Posterior:
        """Draws from the prior, with enough of the data to project from them."""

    def pool(self, posteriors: Sequence[Any]) -> Posterior:
        """One posterior from fits of one model to several imputed data sets."""

    def to_pymc(self, spec: Any, data: Any, **options: Any) -> "PyMCModel":
        """An ordinary model with the same posterior."""

    def from_idata(self, spec: Any, data: Any, idata: Any, **options: Any) -> Posterior:
        """Check PyMC's draws of `to_pymc`."""

    def published(self, spec: Any) -> Posterior:
        """A built-in model's printed estimates."""

    def profiles_from(self, posterior: Any, histories: Any, given: Any, setting: Any) -> Profiles:
        """A profile for each person in some visits or spells, from their last row."""

    def simulate(self, posterior: Any, people: int, seed: int, **options: Any) -> pd.DataFrame:
        """Synthetic data that `read` takes."""

    def goodness_of_fit(self, posterior: Any, prevalence: bool) -> pd.DataFrame:
        """Labels such as ``age`` and ``period``, then ``observed`` and ``expected``."""

    def prevalence(
        self, posterior: Any, data: Any | None, times: Sequence[float] | None
    ) -> pd.DataFrame:
        """Observed against expected shares in each state, at `times` since people's entry."""

    def log_likelihood(self, posterior: Any, data: Any | None) -> xr.DataArray:
        """The log-likelihood (chain, draw, unit): by person if there are people, or else by cell."""

    def draw_prior(self, posterior: Any, draws: int, rng: np.random.Generator) -> xr.Dataset:
        """One chain of draws from the prior, laid out as the ``posterior`` group is."""

    def log_prior(self, posterior: Any) -> xr.DataArray:
        """The log density (chain, draw) of the stated priors, without the factor's own process."""

    def replicates(self, posterior: Any, data: Any | None) -> "Replicates":
        """The data beside replicas of them, from the fit's totals or from its own `data`."""


class Reporting(Protocol):
    """The family's part of the report and of `plots`."""

    def typical_profile(self, posterior: Any) -> dict[str, list[Any]]:
        """A ``year`` if one is needed, and each covariate's usual values, the commonest first."""

    def ratio_units(self, posterior: Any) -> dict[str, tuple[str, float]]:
        """For each term that multiplies a rate: a label, and the change that its ratio is for.

        A term that has a ratio on some transitions only goes by names such as ``age[H -> D]``.
        """

    def drawn_apart(self, posterior: Any) -> set[str]:
        """The terms that the general figures leave out."""

    def factor(self, posterior: Any) -> "Figure":
        """The factor's path and its forecast."""

    def chapters(self, posterior: Any) -> dict[str, list["Exhibit"]]:
        """The family's exhibits, by chapter. Those under a shared chapter's title join that one."""


class Standards(Protocol):
    """What the multi-state family does with rate tables."""

    def matched(self, spec: Any, sources: Sequence[Any]) -> Any:
        """The model, with whatever it leaves to the data's headers filled in."""

    def from_standard(self, spec: Any) -> Posterior:
        """A model's standards as they stand."""

    def rate_table(self, posterior: Any, ages: Any, years: Any, covariates: Any) -> pd.DataFrame:
        """A fit's mean rates."""

    def experience(
        self, spec: Any, posterior: Any, sources: Any, by: Any, amount: str | None, window: Any
    ) -> pd.DataFrame:
        """Actual against expected events, by the `posterior`'s rates or else by the standards."""


@dataclass(frozen=True)
class Entry:
    """A fit in a comparison. All entries' `data` have the same people, or the same cells."""

    name: str
    posterior: Any
    data: Any


class SampledInClusters(Protocol):
    """The units that are scored, as a survey drew them."""

    @property
    def cluster(self) -> np.ndarray:
        """Each unit's cluster, (unit,)."""

    def deviations(self, scores: np.ndarray) -> np.ndarray:
        """From `scores` (unit, k), numbers (cluster, k) whose squares add up to each sum's variance."""


class Experiment(Protocol):
    """For calibration: draw a truth from the prior, simulate a user's design under it, and fit."""

    @property
    def tables(self) -> list[pd.DataFrame]:
        """Everything about the data that a replication depends on."""

    @property
    def typical(self) -> dict[str, Any]:
        """A profile within the data."""

    @property
    def method(self) -> str:
        """A sentence on how data are simulated."""

    def draw(self, rng: np.random.Generator) -> Posterior:
        """One set of true parameters, drawn from the prior."""

    def simulate(self, truth: Any, rng: np.random.Generator) -> Any:
        """Synthetic data observed as the user's were."""

    def fit(self, data: Any, sampling: Sampling) -> Posterior:
        """The posterior of some simulated data."""

    def log_likelihood(self, data: Any, draws: Draws) -> np.ndarray:
        """The log-likelihood (draw,) of all the data."""

    def ranked(self, posterior: Any, draws: int) -> dict[str, np.ndarray]:
        """The terms to rank, by name, each as (draw,)."""


class Assessment(Protocol):
    """The family's part of `compare` and `calibrate`."""

    MAY_DIFFER: tuple[str, ...]  # the keys in which a model to simulate from may differ

    def observed(self, posterior: Any) -> str:
        """What the likelihood takes to have been seen."""

    def comparable(self, entries: list[Entry]) -> list[Entry]:
        """The entries on the same units. Those without data get what their fits kept."""

    def pointwise(self, posterior: Any, data: Any) -> np.ndarray:
        """The log-likelihood (draw, unit), under as many draws as memory allows."""

    def clusters(self, entries: Sequence[Entry], cutoff: float | None) -> SampledInClusters | None:
        """The clusters of the units that `pointwise` scores, or `forecast` after a `cutoff`."""

    def maximised(self, entry: Entry) -> float:
        """The largest log-likelihood, with any factor integrated out; or NaN if it is not known."""

    def period_starts(self, entries: Sequence[Entry]) -> np.ndarray:
        """The calendar times at which the data's periods start."""

    def forecast(
        self, entry: Entry, cutoff: float, sampling: Sampling, rng: np.random.Generator
    ) -> tuple[np.ndarray, bool]:
        """Refit before `cutoff`. Gives what follows as `pointwise` does, and whether it converged."""

    def joint_density(self, entry: Entry) -> Joint:
        """The normalised density of parameters and data, in coordinates where it is near normal."""

    def experiment(self, spec: Any, source: Any, read: Callable[[Any], Any]) -> Experiment:
        """Fitting `spec` to data from `source`. `read` gives the user's data for a model."""
