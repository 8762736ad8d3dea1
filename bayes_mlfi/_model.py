"""`Model`: where a user starts."""

import html
from typing import TYPE_CHECKING, Any

from bayes_mlfi._fit import Fit
from bayes_mlfi.errors import InputError, given_only, warn, whole
from bayes_mlfi.families import (
    build_spec,
    changed,
    family_of,
    matched,
    read_data,
    read_spec,
    standards_of,
)
from bayes_mlfi.limits import enforce
from bayes_mlfi.outputs import PathLike
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.progress import shown, stage
from bayes_mlfi.sampling.settings import Sampling
from bayes_mlfi.spec.files import to_tables, to_toml
from bayes_mlfi.spec.model import ModelSpec
from bayes_mlfi.tables.data_summary import UNWEIGHED, DataSummary, without_rows

if TYPE_CHECKING:
    from bayes_mlfi.sampling.nuts import PyMCModel


class Model:
    """States, transitions, formulas and priors. It prints its equation and priors.

    Its `**keys` are those of a model file (docs/model-file.md), with a dict for each table.

    Parameters
    ----------
    states, transitions
        Lists of names, and of moves written as ``"Well -> Ill"``. Both are required. A state that
        no transition leaves is absorbing.
    formula
        The covariates of every transition, such as ``"age + female"``; by default ``"1"``, for
        none.
    formulas
        A formula for some transitions in place of `formula`, as in ``{"Well -> Ill": "age"}``.
    shared
        For a term or ``trend``, groups of transitions that have one coefficient, as in ``{"female":
        [["Well -> Dead", "Ill -> Dead"]]}``; by default none.
    standard
        For some transitions, a rate table or its file, a built-in model's name, or a fit, as in
        ``{"Well -> Ill": "incidence.csv"}``. The rate is then the table's times what the formula
        gives. By default there is none.
    variant
        ``"static"``, ``"trend"`` or ``"frailty"``; by default frailty with `time`, and else static.
        Hidden care has ``"markov"``, ``"semi-markov"`` and its default, ``"frailty"``.
    factors
        Under frailty, how many random walks move the rates; by default 1.
    noise
        ``"poisson"``, the default, or ``"negative-binomial"``, which is hidden care's default.
    likelihood
        ``"exact"``, ``"midpoint"`` or ``"panel"``. There is no default, and visits need one.
    exact_states
        The states whose entry is seen at its exact time; by default the absorbing ones.
    time
        ``origin``, the calendar year in which period 1 starts, and ``step``, its years (1).
    shocks, shock_chance
        Years with a level of their own, which no forecast carries on, as in ``[2020, 2021]``; by
        default none. With them, each year of a forecast has this chance of another (0.03).
    groups
        Named sets of states. Care is paid in ``disabled``, as in ``{"disabled": ["Ill"]}``.
    exits
        Absorbing states that are not deaths, as in ``["Lapsed"]``; by default none.
    priors
        Normal priors on the log rate: ``intercept`` (mean -3, sd 2.5), ``effect`` (sd 1 per sd of a
        covariate), ``trend`` (sd 0.05 per year), and ``log_dispersion`` (mean -2.3, sd 1), as in
        ``{"trend": {"sd": 0.02}}``. The loadings share a ``loading_scale``, which is half-normal
        (sd 0.1 per square root of a year), unless you state a fixed prior for ``loading``.
    clocks
        Names that advance with time, for formulas to use. Each is ``"anniversaries"``, a column of
        1, 2, 3; ``"years"``, a column of years; or ``"entry"``, the years since a person's first row.
    duration
        For rates that depend on the time spent in a state: its ``states``, and ``bands`` of years,
        a number of unseen ``phases``, or neither if a formula has ``duration``. A set such as
        ``"Home|Facility"`` has one clock. By default rates do not depend on it.
    misclassified, first_state
        Wrong answers, as in ``["Well as Ill"]``, by default none; and whether a person's first
        state is then ``"estimated"``, the default, or ``"known"``.
    person_effect
        Whether each person has an unseen effect on every rate; by default not.
    survey
        The columns of the ``weight``, ``cluster`` and ``stratum``, and whether to ``adjust``
        intervals for them. By default a column named ``weight`` is used; ``False`` ignores it.
    columns, data, hrs
        How to read your files (docs/data.md) and the HRS (the options of `read_hrs`).
    extends
        A built-in model to start from. Tables are merged key by key.
    name, title
        For display.
    family
        ``"mlfi"``, the default, or ``"hidden-care"`` for care inferred from deaths alone.
    population
        Which of a nation's data are fitted: the ``ages``, ``years`` and ``sex``, and the transitions
        that have their ``own_level`` in a survey (docs/nation.md). Hidden care takes ``cohorts``.
    knots
        For hidden care: the ages at which the rates bend. docs/hidden-care.md has these and its priors.
    find_shocks, shock_sd, shock_fade
        For hidden care: whether years that stand out are taken for shocks (false), the sd of a
        shock's log size (0.15), and the share of one that is left a year later (0).
    drift, in_care, residual
        For hidden care: whether the factor's drift is its ``"own"``, whether death in care is an
        ``"excess"``, and the sizes of what the splines miss. By default they are as in the paper.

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
    >>> "Well -> Ill" in model.to_toml()
    True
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
        """The model's variant, such as ``trend`` or ``frailty``."""
        return self._spec.variant

    def replace(self, **changes: Any) -> "Model":
        """A copy with some keys changed. Tables are merged key by key.

        Parameters
        ----------
        **changes
            Keys of `Model`, such as ``variant="trend"``.

        Returns
        -------
        Model
            The copy. This model is left as it is.
        """
        return Model(**changed(to_tables(self._spec), changes))

    def to_toml(self) -> str:
        """This model as a model file.

        Returns
        -------
        str
            The TOML text. `model` opens a file that holds it.
        """
        return to_toml(self._spec)

    def check(self, *data: Any, prevalence: Any = None, scheduler: Any = None) -> DataSummary:
        """Read and check data as `fit` would, and say what was read.

        Parameters
        ----------
        *data, prevalence, scheduler
            As in `fit`.

        Returns
        -------
        DataSummary
            Its ``facts``, a ``table`` of events and exposure, and ``notes`` on what was set aside.

        Examples
        --------
        >>> import bayes_mlfi as mlfi
        >>> study = mlfi.published("sherris-wei-3", variant="static").simulate(400, exact=True)
        >>> model = mlfi.model("sherris-wei-3", variant="static", likelihood="exact")
        >>> model.check(study).facts["People"]
        '400'
        """
        spec = matched(self._spec, data)
        return read_data(spec, data, prevalence=prevalence, scheduler=scheduler).summary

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
        priors: Any = None,
    ) -> Fit:
        """Sample the posterior by NUTS, and check it. Whatever the checks find is a warning.

        Parameters
        ----------
        *data
            DataFrames or paths, in any of the layouts of docs/data.md. Ages and times are in years.
        seed
            The same seed, by default 0, gives the same draws.
        draws, tune, chains
            Draws kept (1,000) and warm-up steps (1,000), for each of so many chains (4).
        target_accept
            Raise it towards 1 for smaller steps, if draws diverge. By default it is 0.9; 0.82 where
            a surrogate steers; and for hidden care from 0.85 to 0.99, by the model.
        method
            For the panel likelihood, and exact histories fitted by stay (with a person effect or a
            continuous covariate): ``"nuts"``, ``"shortcut"``, or by default ``"auto"``: the
            shortcut, unless the data are too few for it to help.
        progress
            Whether to show each long stage with the time left, as it does by default.
        prevalence
            A table of prevalence, such as ``year, age, cases, people``. It may be among the `data`
            instead.
        scheduler
            For a Dask DataFrame or a folder of Parquet files: the scheduler to reduce them on, if
            not the usual one.
        priors
            Your own prior for a term, as ``{term: function}``. ``function(transitions, columns)`` is
            called inside the PyMC model with two lists of labels, and returns the term's
            coefficients (transition, column) in their own units. docs/extending.md has an example.

        Returns
        -------
        Fit
            The draws, whether or not they converged. `Fit.diagnose` says which.

        Examples
        --------
        >>> import bayes_mlfi as mlfi
        >>> study = mlfi.published("sherris-wei-3", variant="static").simulate(400, exact=True)
        >>> model = mlfi.model("sherris-wei-3", variant="static", likelihood="exact")
        >>> fit = model.fit(study, draws=100, tune=100, chains=2, progress=False)
        >>> fit.goodness_of_fit().columns.tolist()
        ['from', 'to', 'exposure', 'observed', 'expected']
        """
        sampling = Sampling(seed, draws, tune, chains, target_accept, method, progress)
        with shown(progress), stage("Fitting"):
            with stage("Reading the data"):
                spec = matched(self._spec, data)
                dataset = read_data(spec, data, prevalence=prevalence, scheduler=scheduler)
            for note in dataset.summary.notes:
                warn(note, routine=note not in (*dataset.summary.warnings, *dataset.facts.caveats))
            posterior = family_of(spec).fit(spec, dataset, sampling, **self._own(priors))
        return _fit_with_warnings(posterior, dataset)

    def prior(
        self,
        *data: Any,
        draws: int = 1000,
        seed: int = 0,
        prevalence: Any = None,
        scheduler: Any = None,
        priors: Any = None,
    ) -> Fit:
        """Draws from the prior, to see what expectancies and premiums it implies.

        Parameters
        ----------
        *data
            What you would fit. It gives the priors their scales, and its outcomes are not used.
        draws, seed
            How many independent draws (1,000), and their seed (0).
        prevalence, scheduler, priors
            As in `fit`.

        Returns
        -------
        Fit
            It projects, prices, simulates and saves, and every result says that it is the prior.

        Examples
        --------
        >>> import bayes_mlfi as mlfi
        >>> study = mlfi.published("sherris-wei-3", variant="static").simulate(400, exact=True)
        >>> model = mlfi.model("sherris-wei-3", variant="static", likelihood="exact")
        >>> model.prior(study, draws=100).project(age=65, female=1).expectancy().notes[0][:31]
        'These are draws from the prior.'
        """
        draws, seed = whole("draws", draws, 2), whole("seed", seed)
        enforce("draws", draws, "A few thousand show a prior well.")
        spec = matched(self._spec, data)
        dataset = read_data(spec, data, prevalence=prevalence, scheduler=scheduler)
        for note in dataset.summary.warnings:
            warn(note)
        family = family_of(spec)
        return Fit(family.prior(spec, dataset, draws, seed, **self._own(priors)))

    def to_pymc(self, *data: Any, prevalence: Any = None, priors: Any = None) -> "PyMCModel":
        """The PyMC model that `fit` samples, to extend, to intervene on or to predict from.

        Parameters
        ----------
        *data, prevalence, priors
            As in `fit`.

        Returns
        -------
        pymc.Model
            Add to it, sample it, and give the draws to `from_idata`, as in docs/extending.md.

        Examples
        --------
        >>> import bayes_mlfi as mlfi
        >>> study = mlfi.published("sherris-wei-3", variant="static").simulate(400, exact=True)
        >>> model = mlfi.model("sherris-wei-3", variant="static", likelihood="exact")
        >>> model.to_pymc(study)["events"].owner.op.name
        'poisson'
        """
        spec = matched(self._spec, data)
        dataset = read_data(spec, data, prevalence=prevalence)
        return family_of(spec).to_pymc(spec, dataset, **self._own(priors))

    def from_idata(self, idata: Any, *data: Any, prevalence: Any = None, priors: Any = None) -> Fit:
        """A `Fit` from PyMC's draws of `to_pymc`, extended or not.

        Variables that you added are kept in ``fit.idata["extra"]``. Their chains are judged with
        the rest, and they are rescaled with the rest to a survey's design. They are not carried into
        projections, prices or checks of fit, and every result says so.

        Parameters
        ----------
        idata
            What ``pm.sample`` gave. Draws that lack a needed variable are refused by its name.
        *data, prevalence, priors
            The same that `to_pymc` was given.

        Returns
        -------
        Fit
            To diagnose, project, price and save. docs/extending.md has an example.

        Examples
        --------
        >>> import pymc as pm
        >>> import bayes_mlfi as mlfi
        >>> study = mlfi.published("sherris-wei-3", variant="static").simulate(400, exact=True)
        >>> model = mlfi.model("sherris-wei-3", variant="static", likelihood="exact")
        >>> with model.to_pymc(study) as extended:
        ...     _ = pm.Deterministic("largest", extended["effect"].max())
        ...     idata = pm.sample(200, tune=200, cores=1, nuts_sampler="pymc", progressbar=False)
        >>> list(model.from_idata(idata, study).idata["extra"].data_vars)
        ['largest']
        """
        spec = matched(self._spec, data)
        dataset = read_data(spec, data, prevalence=prevalence)
        posterior = family_of(spec).from_idata(spec, dataset, idata, **self._own(priors))
        for note in (*dataset.summary.notes, *posterior.record.caveats):
            warn(note)
        return _fit_with_warnings(posterior, dataset)

    def from_standard(self) -> Fit:
        """The model's ``standard`` tables as they stand, to project and price with no data.

        Returns
        -------
        Fit
            With one draw, as published estimates have. Every transition needs a table. The formulas
            and the variant are left out.

        Examples
        --------
        >>> import pandas as pd
        >>> table = pd.DataFrame({"age": range(60, 100), "qx": 0.1})
        >>> moves = {"Alive -> Dead": table}
        >>> model = Model(states=["Alive", "Dead"], transitions=list(moves), standard=moves)
        >>> round(float(model.from_standard().project(65).survival().sel(month=24).mean()), 2)
        0.81
        """
        return Fit(standards_of(self._spec).from_standard(self._spec))

    def _own(self, priors: Any) -> dict[str, Any]:
        """The user's prior functions as an option for the family, which must have formulas."""
        if priors is None:
            return {}
        if not self._spec.reads_histories:
            raise InputError("priors is for a formula's terms, and hidden care has none.")
        return {"priors": priors}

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
    source
        ``"sherris-wei-3"``, ``"sherris-wei-5"``, ``"li-shao-sherris"``, ``"gourieroux-lu"``,
        ``"hidden-care"``, or a TOML file.
    **changes
        Keys of `Model` to change, such as ``variant="trend"``. Tables are merged key by key.

    Returns
    -------
    Model
        Ready to fit.

    Examples
    --------
    >>> model("sherris-wei-3", variant="trend").states
    ('H', 'D', 'Dead')
    """
    return model_of(read_spec(source, given_only(**changes)))


def published(name: str, variant: str | None = None) -> Fit:
    """A paper's printed estimates, to use as any fit.

    Parameters
    ----------
    name
        ``"sherris-wei-3"``, ``"sherris-wei-5"``, ``"li-shao-sherris"`` or ``"gourieroux-lu"``.
    variant
        ``"static"``, ``"trend"`` or by default ``"frailty"``. In place of the first two,
        ``gourieroux-lu`` has ``"markov"`` and ``"semi-markov"``.

    Returns
    -------
    Fit
        With one draw, so its results show no uncertainty in the parameters.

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
    """The spec inside a model, for the package's functions that take a `Model`."""
    if not isinstance(given, Model):
        raise InputError(
            f"This takes a Model, and was given a {type(given).__name__}. Use mlfi.model(NAME), or "
            "a fit's .model."
        )
    return given._spec


def _fit_with_warnings(posterior: Posterior, dataset: Any) -> Fit:
    """The `Fit`, after a warning for each finding, less what the data's notes have already given."""
    verdict, noted = posterior.verdict, [*map(without_rows, dataset.summary.notes)]
    for finding in verdict.findings:
        said = max(filter(finding.message.startswith, noted), key=len, default="")
        news = finding.message.removeprefix(said).strip()
        if finding.level != "ok" and news not in ("", UNWEIGHED):
            if said and len(dataset.summary.warnings) > 1:  # say which of them the news is of
                news = f"{said.partition('. ')[0].removesuffix('.')}. {news}"
            warn(f"{finding.check}: {news}")
    if not verdict.converged:
        warn(verdict.headline)
    return Fit(posterior)
