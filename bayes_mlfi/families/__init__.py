"""The model families. Each module joins the stages for one, behind the same functions."""

from collections.abc import Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any, Protocol, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayes_mlfi.inference.settings import Sampling
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.projection.chain import Dynamics, Profile, Setting
from bayes_mlfi.spec.files import AnySpec

if TYPE_CHECKING:
    from bayes_mlfi.inference.nuts import PyMCModel


class Family(Protocol):
    """Importing a family must not import PyMC: pricing a saved fit goes through here."""

    def read(self, spec: Any, sources: Sequence[Any], **options: Any) -> Any:
        """Checked data, whose ``account`` says what was read and whose ``digest`` is its hash."""

    def fit(self, spec: Any, data: Any, sampling: Sampling) -> Posterior:
        """Sample, and check the result."""

    def to_pymc(self, spec: Any, data: Any) -> "PyMCModel":
        """An ordinary model with the same posterior."""

    def published(self, spec: Any) -> Posterior:
        """A built-in model's printed estimates."""

    def dynamics(
        self, posterior: Posterior, setting: Setting, profiles: Sequence[Profile]
    ) -> Dynamics:
        """The profiles' futures."""

    def simulate(
        self, posterior: Posterior, people: int, seed: int, **options: Any
    ) -> pd.DataFrame:
        """Synthetic data that `read` takes."""

    def goodness_of_fit(self, posterior: Posterior) -> pd.DataFrame:
        """Labels such as ``age`` and ``period``, then ``observed`` and ``expected``."""

    def log_likelihood(self, posterior: Posterior, data: Any | None) -> xr.DataArray:
        """(chain, draw, unit): by person if the data have people, and otherwise by cell."""

    def draw_prior(self, posterior: Posterior, draws: int, rng: np.random.Generator) -> xr.Dataset:
        """Like the ``posterior`` group, as one chain from the prior."""

    def log_prior(self, posterior: Posterior) -> xr.DataArray:
        """(chain, draw): the log density of the stated priors, without the factor's own process."""


def family_of(spec: AnySpec) -> Family:
    """The module for a model."""
    name = {"mlfi": "multistate", "hidden-care": "hidden"}[spec.family]
    return cast(Family, import_module(f"{__name__}.{name}"))
