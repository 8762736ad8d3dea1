"""`Model`: where a user starts."""

import html
from typing import TYPE_CHECKING, Any

from bayes_mlfi._fit import Fit
from bayes_mlfi.errors import InputError, given_only, warn
from bayes_mlfi.families import build_spec, family_of, read_data, read_spec
from bayes_mlfi.outputs import PathLike
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.sampling.settings import Sampling
from bayes_mlfi.spec.files import merge, to_tables, to_toml
from bayes_mlfi.spec.model import ModelSpec
from bayes_mlfi.tables.data_summary import DataSummary

if TYPE_CHECKING:
    from bayes_mlfi.sampling.nuts import PyMCModel


class Model:
    """States, transitions, formulas and priors. It prints its equation and priors.

    Parameters
    ----------
    **keys
        The keys of a model file, with a dict for each table.

    Examples
    --------
    >>> model = Model(
    ...     states=["Well", "Ill", "Dead"],
    ...     transitions=["Well -> Ill", "Well -> Dead", "Ill -> Dead"],
    ...     formula="age + female",
    ...     variant="trend",
    ...     time={"origin": 1996, "step": 1},
    ... )
    >>> model.replace(variant="frailty").variant
    'frailty'
    """

    def __init__(self, **keys: Any) -> None:
        self._spec = build_spec(keys)

    @property
    def states(self) -> tuple[str, ...]:
        """The states' names."""
        return self._spec.states

    @property
    def transitions(self) -> tuple[str, ...]:
        """The transitions, each as ``H -> D``."""
        return self._spec.transitions

    @property
    def groups(self) -> dict[str, tuple[str, ...]]:
        """The named sets of states."""
        return dict(self._spec.groups)

    @property
    def variant(self) -> str:
        """Such as ``trend`` or ``frailty``."""
        return self._spec.variant

    def replace(self, **changes: Any) -> "Model":
        """A copy with some keys changed. Tables are merged key by key."""
        return Model(**merge(to_tables(self._spec), changes))

    def to_toml(self) -> str:
        """The text of a model file for this model."""
        return to_toml(self._spec)

    def check(self, *data: Any, prevalence: Any = None, scheduler: Any = None) -> DataSummary:
        """Read and check data as `fit` would, and say what was read."""
        return read_data(self._spec, data, prevalence=prevalence, scheduler=scheduler).summary

    def fit(
        self,
        *data: Any,
        seed: int = 0,
        draws: int = 1000,
        tune: int = 1000,
        chains: int = 4,
        target_accept: float | None = None,
        method: Any = "auto",
        progress: bool = True,
        prevalence: Any = None,
        scheduler: Any = None,
    ) -> Fit:
        """Sample the posterior by NUTS, and check it. Whatever the checks find is a warning.

        Parameters
        ----------
        *data
            DataFrames or paths, in any of the layouts.
        seed
            The same seed gives the same draws.
        draws, tune, chains
            Draws kept and warm-up steps, for each of so many chains.
        target_accept
            Raise it towards 1 for smaller steps, if draws diverge.
        method
            For the panel likelihood: ``"nuts"``, ``"shortcut"``, or ``"auto"`` to go by the size.
        progress
            Whether to show a progress bar.
        prevalence
            For hidden care: a survey's ``year, age, cases, people``, as a second likelihood.
        scheduler
            For a Dask DataFrame or a folder of Parquet files: the scheduler to reduce them on.
        """
        sampling = Sampling(seed, draws, tune, chains, target_accept, method, progress)
        dataset = read_data(self._spec, data, prevalence=prevalence, scheduler=scheduler)
        for note in dataset.summary.notes:
            warn(note)
        return _announced(family_of(self._spec).fit(self._spec, dataset, sampling), dataset)

    def to_pymc(self, *data: Any, prevalence: Any = None) -> "PyMCModel":
        """An ordinary PyMC model with the same posterior as `fit`, to extend or to check."""
        dataset = read_data(self._spec, data, prevalence=prevalence)
        return family_of(self._spec).to_pymc(self._spec, dataset)

    def from_idata(self, idata: Any, *data: Any, prevalence: Any = None) -> Fit:
        """A `Fit` from PyMC's draws of `to_pymc`, extended or not."""
        dataset = read_data(self._spec, data, prevalence=prevalence)
        posterior = family_of(self._spec).from_idata(self._spec, dataset, idata)
        for note in (*dataset.summary.notes, *posterior.record.caveats):
            warn(note)
        return _announced(posterior, dataset)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._spec == other._spec

    def __repr__(self) -> str:
        return self._spec.describe()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def model(source: PathLike, **changes: Any) -> Model:
    """A built-in model by its name, or a model file by its path.

    Parameters
    ----------
    **changes
        Keys to change, such as ``variant="trend"``. Tables are merged key by key.

    Examples
    --------
    >>> model("sherris-wei-3", variant="trend").states
    ('H', 'D', 'Dead')
    """
    return model_of(read_spec(source, given_only(**changes)))


def published(name: str, variant: str | None = None) -> Fit:
    """A paper's printed estimates, to use as any fit.

    Examples
    --------
    >>> published("sherris-wei-5", variant="trend").summary().loc[0, "mean"].item()
    -4.8565
    """
    spec = build_spec({"extends": name} | given_only(variant=variant))
    return Fit(family_of(spec).published(spec))


def model_of(spec: ModelSpec) -> Model:
    """The `Model` around a checked spec."""
    made = Model.__new__(Model)
    made._spec = spec
    return made


def spec_of(given: Model) -> ModelSpec:
    """What a model holds, for the package's own functions that take one."""
    if not isinstance(given, Model):
        raise InputError(
            f"This takes a Model, and was given a {type(given).__name__}. Use mlfi.model(NAME), or "
            "a fit's .model."
        )
    return given._spec


def _announced(posterior: Posterior, dataset: Any) -> Fit:
    """Warn of whatever the checks found that the data's notes have not said."""
    verdict = posterior.verdict
    for finding in verdict.findings:
        if finding.level != "ok" and finding.message not in dataset.summary.notes:
            warn(f"{finding.check}: {finding.message}")
    if not verdict.converged:
        warn(verdict.headline)
    return Fit(posterior)
