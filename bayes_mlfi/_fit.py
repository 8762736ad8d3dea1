"""`Fit`: a posterior, and everything that can be done with one."""

import html
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
import xarray as xr

from bayes_mlfi._projection import Projection, project
from bayes_mlfi.display import marked_up, plain
from bayes_mlfi.errors import InputError, given_only, nearest, warn
from bayes_mlfi.families import (
    any_data,
    family_of,
    for_arviz,
    load_posterior,
    own_data,
    read_data,
    standards_of,
)
from bayes_mlfi.outputs import PathLike
from bayes_mlfi.posterior import storage
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.posterior.pooling import check_poolable
from bayes_mlfi.posterior.verdict import Verdict
from bayes_mlfi.pricing.assumptions import Assumptions
from bayes_mlfi.pricing.benefit import Product
from bayes_mlfi.pricing.contract import Contract
from bayes_mlfi.pricing.interest import Interest
from bayes_mlfi.pricing.portfolio import Portfolio, has_covariate, value_portfolio
from bayes_mlfi.projection.averages import for_populations
from bayes_mlfi.projection.profiles import check_single, given_and_setting, merged
from bayes_mlfi.projection.result import Result
from bayes_mlfi.projection.scenario import Scenario

if TYPE_CHECKING:
    from bayes_mlfi._model import Model


class Fit:
    """Posterior draws with their model, from `Model.fit`, `Model.from_idata`, `load` or `pool`.

    `published` gives a paper's estimates in the same form, and `Model.prior` draws from the prior.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> fit = mlfi.published("sherris-wei-5", variant="static")
    >>> years = fit.project(age=65, state="H", female=0).expectancy()
    >>> round(float(years.sel(quantity="life_expectancy").mean()), 2)
    17.14
    >>> fit.portfolio(1000, mlfi.Annuity(1000), age=65, female=0).policies
    1000
    >>> fit.simulate(50, waves=3)["id"].nunique()
    50

    With a fit of your own, here to a synthetic study with weights:

    >>> study = fit.simulate(1000, exact=True).eval("weight = 1 + female")
    >>> model = fit.model.replace(likelihood="exact")
    >>> refit = model.fit(study, draws=200, tune=200, chains=2, progress=False)
    >>> refit.summary()["term"].unique().tolist()
    ['intercept', 'age', 'female']
    >>> refit.hazard_ratios().columns.tolist()
    ['effect', 'transition', 'ratio', 'lower', 'upper']
    >>> refit.design_effects().columns.tolist()[-3:]
    ['sd', 'unadjusted_sd', 'design_effect']
    >>> refit.goodness_of_fit(by="female").columns.tolist()
    ['from', 'to', 'female', 'exposure', 'observed', 'expected']
    >>> refit.prevalence(study, times=[2, 10])["time"].unique().tolist()
    [2.0, 10.0]
    >>> frailer = refit.dropout(study, ratio=2)
    >>> refit.log_likelihood(study).dims
    ('chain', 'draw', 'person')
    >>> refit.to_arviz(study)["posterior_predictive"]["events"].dims
    ('chain', 'draw', 'total')
    >>> verdict = refit.diagnose()
    >>> refit.save("fit.nc")
    >>> refit.report("report.html", study)
    """

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior
        self._family = family_of(posterior.spec)

    def __reduce__(self) -> tuple[type, tuple]:
        return Fit, (self._posterior,)  # a module cannot be pickled for another process

    @property
    def idata(self) -> xr.DataTree:
        """The draws, the sampler's statistics and the data's totals, as ArviZ and PyMC take them."""
        return self._posterior.for_pymc

    @property
    def model(self) -> "Model":
        """The model that was fitted."""
        from bayes_mlfi._model import model_of

        return model_of(self._posterior.spec)

    def summary(self) -> pd.DataFrame:
        """The coefficients, on the papers' scale. Published estimates show their printed standard errors.

        Returns
        -------
        pandas.DataFrame
            ``term, transition, period, mean, sd, lower, upper, ess_bulk, r_hat``. The bounds hold
            the central 95%. Under a standard, its ``multiplier`` and ``credibility`` come first.
        """
        self._warn_unless_converged()
        return self._posterior.full_summary()

    def rate_table(
        self,
        *,
        ages: Iterable[int] | None = None,
        years: Iterable[int] | None = None,
        covariates: Mapping[str, Any] | None = None,
        **values: Any,
    ) -> pd.DataFrame:
        """The mean rates as a table, which a `Scenario` or a model's ``standard`` can take.

        Parameters
        ----------
        ages, years
            By default from the data's first, to age 120 and to 80 years past the data. Any factor
            is held at its last fitted value.
        covariates, **values
            A value or a list for any covariate. By default each has all its values in the data,
            unless it is continuous.

        Returns
        -------
        pandas.DataFrame
            ``from, to``, the clocks and covariates, and the yearly ``rate``. A column is blank for
            a transition that does not depend on it.

        Examples
        --------
        >>> import bayes_mlfi as mlfi
        >>> fit = mlfi.published("sherris-wei-3", variant="static")
        >>> fit.rate_table(ages=[65], female=1).columns.tolist()
        ['from', 'to', 'age', 'female', 'rate']
        """
        self._warn_unless_converged()
        given = merged(covariates or {}, values)
        table = standards_of(self._posterior.spec).rate_table(self._posterior, ages, years, given)
        table.attrs["notes"] = self._posterior.caveats
        if days := self._posterior.spec.hidden_claims[1]:
            table.attrs["notes"] += (
                f"These rates are of claims that outlast {days:g} days. A model that uses them "
                f"needs elimination_days = {days:g} under [data].",
            )
        return table

    def hazard_ratios(self) -> pd.DataFrame:
        """What each covariate, the trend and the factor multiply each rate by.

        A curve, such as a spline or ``poly(age, 2)``, has no one ratio. A projection's ``rates``
        show it.

        Returns
        -------
        pandas.DataFrame
            ``effect, transition, ratio, lower, upper``. The effect names the change that its ratio
            is for, and the bounds hold the central 95%.
        """
        from bayes_mlfi.report.terms import Terms

        self._warn_unless_converged()
        table = Terms(self._posterior).ratios.reset_index(drop=True)
        if table.empty:
            raise InputError("No term of this model has a hazard ratio. Project its rates instead.")
        table.attrs["notes"] = self._posterior.caveats
        return table

    def design_effects(self) -> pd.DataFrame:
        """How much the survey's weights, clusters and strata widened each interval.

        Returns
        -------
        pandas.DataFrame
            ``term, transition, period, sd, unadjusted_sd, design_effect``. The last is the variance
            over that of the same fit with ``adjust = false``.
        """
        self._warn_unless_converged()
        return self._posterior.design_effects()

    def prevalence(self, *data: Any, times: Sequence[float] | None = None) -> pd.DataFrame:
        """The ``observed`` against the ``expected`` share in each state, by time since entry.

        Parameters
        ----------
        *data
            Visits or spells: those that were fitted, a part of them, or new ones.
        times
            Years since each person's first row; by default about ten, over the follow-up.

        Returns
        -------
        pandas.DataFrame
            ``time, state, followed, observed, expected, lower, upper``. ``followed`` counts those
            who are alive and still in the study. The bounds are those of the expected share.
        """
        self._posterior.needs_data("observed prevalence")
        self._warn_unless_converged()
        return self._family.prevalence(*any_data(self._posterior, data), times)

    def diagnose(self, *data: Any, full: bool = False) -> Verdict:
        """The checks of the data, of convergence and of fit, each with what to do about it.

        Parameters
        ----------
        *data
            The fit's data, for a full diagnosis that is finer than its saved totals allow.
        full
            Whether to add the report's checks of predictions, priors and energy, which take some
            seconds. By default they are made only if `data` are given.

        Returns
        -------
        Verdict
            With ``converged``, ``headline`` and ``findings``.
        """
        if not full and not data:
            return self._posterior.verdict
        from bayes_mlfi.report.findings import full_verdict

        return full_verdict(self._posterior, data)

    def goodness_of_fit(
        self, by: str | Sequence[str] = (), *, prevalence: bool = False, data: Any = None
    ) -> pd.DataFrame:
        """``observed`` against ``expected`` events, or under ``panel`` pairs of states at visits.

        Parameters
        ----------
        by
            What to break the table down by, such as ``"age"`` or ``"period"``; by default nothing.
        prevalence
            For ``panel``: if true, give each state's share of those alive at the next visit
            instead.
        data
            What was fitted, a part of it, or new data; by default the fit's own totals. With data,
            `by` can name any of their columns, and one of many numbers is cut into fifths.

        Returns
        -------
        pandas.DataFrame
            The states and the labels in `by`, any ``exposure`` in years, ``observed`` and
            ``expected``.
        """
        self._posterior.needs_data("goodness of fit")
        self._warn_unless_converged()
        by, posterior = [by] if isinstance(by, str) else list(by), self._posterior
        for name in {"from", "to", "exposure", "observed", "expected"}.intersection(by):
            raise InputError(
                f"The table has a column {name!r} of its own, so it cannot go by that name. If your "
                "data have such a column, rename it."
            )
        if data is not None:
            posterior = posterior.totalled(lambda spec: read_data(spec, [data], to_fit=False), by)
        table = self._family.goodness_of_fit(posterior, prevalence)
        sums = [name for name in ("exposure", "observed", "expected") if name in table]
        ends = [name for name in ("from", "to", "state") if name in table]
        if table.attrs.get("by_source"):
            ends.insert(0, "source")
        labels = [name for name in table if name not in (*sums, *ends)]
        for name in set(by) - set(labels):
            more = " For any other column, give the data (--data)." if data is None else ""
            raise InputError(f"The fit has no totals by {name!r}. {nearest(name, labels)}{more}")
        if prevalence:
            ends = ["state"]
        groups = table.groupby([*ends, *by] or (lambda _: 0), observed=True, dropna=False)
        table = groups[sums].sum(min_count=1)  # a panel beside a nation has no exposure
        if prevalence:
            table /= table.groupby(by).transform("sum") if by else table.sum()
        table = table.reset_index(drop=not (ends or by))
        table.attrs["notes"] = posterior.caveats
        return table

    def dropout(
        self, *data: Any, ratio: float | Mapping[str, float], until: float | None = None
    ) -> "Fit":
        """The fit as it would be, had those who dropped out been followed, and been frailer.

        Parameters
        ----------
        *data
            The visits or spells that were fitted.
        ratio
            What multiplies a leaver's rate of death, and of each move to a state with more deaths;
            or a ratio for each of some transitions, as in ``{"Ill -> Dead": 2}``.
        until
            The study's end, in years; by default the latest time in the data. Whoever is last seen
            alive before it has dropped out.

        Returns
        -------
        Fit
            To project and price beside this one. Its results say what was assumed.
        """
        self._posterior.needs_data("drop-out")
        self._warn_unless_converged()
        if not data:
            raise InputError("A saved fit holds no person's rows. Give the data too (--data).")
        read = own_data(self._posterior, data)
        return Fit(self._posterior.with_frailer_leavers(read, ratio, until))

    def log_likelihood(self, *data: Any) -> xr.DataArray:
        """Each unit's log-likelihood under each draw. It is large, so a fit does not keep it.

        Parameters
        ----------
        *data
            What was fitted, a part of it, or new data. If they have people, a unit is a person. By
            default a unit is a cell of the fit's own totals.

        Returns
        -------
        xarray.DataArray
            By chain, draw and unit. `to_arviz` includes it, for ArviZ's ``loo``.
        """
        self._posterior.needs_data("likelihood")
        self._posterior.needs_one_data_set("pointwise likelihood")
        posterior, read = any_data(self._posterior, data)
        for remark in posterior.record.remarks[len(self._posterior.record.remarks) :]:
            warn(remark, routine=True)
        values = self._family.log_likelihood(posterior, read)
        return values.rename("records")

    def to_arviz(self, *data: Any) -> xr.DataTree:
        """All that ArviZ needs for predictive plots, prior against posterior, and ``loo``.

        Parameters
        ----------
        *data
            What was fitted. As in `log_likelihood`, it makes each person a unit, and a fit needs it
            if it has a panel, a person effect or people's continuous covariates.

        Returns
        -------
        xarray.DataTree
            ``posterior``, ``sample_stats``, ``prior`` and ``log_likelihood``, which a pooled fit
            lacks. ``posterior_predictive`` and ``observed_data`` have ``events``, or under ``panel``
            ``pairs``, as totals by ``series``, ``age`` and ``period``.
        """
        self._warn_unless_converged()
        return for_arviz(self._posterior, data)

    def project(
        self,
        age: Any = None,
        year: Any = None,
        state: Any = None,
        *,
        duration: Any = None,
        profiles: PathLike | pd.DataFrame | None = None,
        histories: PathLike | pd.DataFrame | None = None,
        over: PathLike | pd.DataFrame | None = None,
        by: str | Sequence[str] | None = None,
        covariates: Mapping[str, Any] | None = None,
        max_age: float | None = None,
        horizon: float | None = None,
        basis: Literal["cohort", "period"] = "cohort",
        scenario: Scenario | None = None,
        draws: int | None = None,
        seed: int = 0,
        **values: Any,
    ) -> Projection:
        """Follow people forward, month by month. A list for any part of a profile gives several.

        Parameters
        ----------
        age, year
            The age in years and the calendar year at the start. A model that ignores time needs no
            year.
        state
            A living state, by default the first; or a mapping from states to their shares. For a
            population, ``"observed"`` is the survey's own mix at that age, and ``"stable"`` is the
            mix that the starting year's rates lead to from birth.
        duration
            Years already in the starting state, where the rates depend on it; by default none.
        profiles
            A DataFrame or file with a row for each profile, and any of the above and the covariates
            as columns.
        histories
            Visits or spells, of people in the fit or not. Each person is a profile, who starts at
            their last row, with the true state, phase and person effect that their history implies.
        over
            People whose covariates to average over, where they are not given: ``"sample"``, for the
            fit's own if those are categories; or a DataFrame or file, such as the data or a standard
            population. Its rows may have a ``count``, and each ``id`` counts once.
        by
            Columns of those people, by default the sample's, that split them into groups as they
            are. For groups that are alike in all else, give the covariate a list instead.
        covariates, **values
            The covariates, as in ``female=1``. The mapping is for names that are taken, or are not
            Python names. A path by age, as in ``smoker={50: 1, 60: 0}``, changes one on the way.
            Each of the model's ``[clocks]`` is given here too, if it has already run.
        max_age, horizon
            The age at which the projection stops, by default 100; or the years after which it does,
            for restricted means and risks. With a horizon, a model that has no age needs none.
        basis
            ``"cohort"``, the default, lets rates move with time. ``"period"`` freezes them at the
            start.
        scenario
            Departures from the fitted model; by default none.
        draws, seed
            How many draws to use, by default all; and the seed of the factor's future, by default
            0.

        Returns
        -------
        Projection
            Ask it for expectancies, occupancy, prices or reserves.

        Examples
        --------
        >>> import bayes_mlfi as mlfi
        >>> fit = mlfi.published("sherris-wei-5", variant="static")
        >>> lives = fit.project(age=[65, 75], state="H", female=[0, 1])
        >>> lives.survival().draws.dims
        ('start_age', 'female', 'month', 'draw')
        """
        averaging: dict[str, Any] = given_only(
            over=over, by=by, horizon=horizon, histories=histories
        )
        # A covariate with one of these names keeps its keyword.
        for name in set(averaging) & set(self._posterior.spec.covariates):
            values[name] = averaging.pop(name)
        if (histories := averaging.pop("histories", None)) is not None:
            averaging["people"] = partial(self._family.profiles_from, self._posterior, histories)
        return project(
            self._posterior,
            self._family.dynamics,
            age=age,
            year=year,
            state=state,
            duration=duration,
            profiles=profiles,
            covariates=merged(covariates or {}, values),
            max_age=max_age,
            basis=basis,
            scenario=scenario,
            draws=draws,
            seed=seed,
            **averaging,
        )

    def portfolio(
        self,
        policies: int | PathLike | pd.DataFrame,
        product: Product,
        interest: Interest | None = None,
        *,
        premium: float | None = None,
        waived: str | Sequence[str] | None = None,
        months: int | None = None,
        assumptions: Assumptions | PathLike | None = None,
        by: str | Sequence[str] | None = None,
        histories: PathLike | pd.DataFrame | None = None,
        covariates: Mapping[str, Any] | None = None,
        max_age: float | None = None,
        horizon: float | None = None,
        basis: Literal["cohort", "period"] = "cohort",
        scenario: Scenario | None = None,
        draws: int | None = None,
        seed: int = 0,
        **profile: Any,
    ) -> Portfolio:
        """The distribution of the present value of many policies, valued on one date.

        Parameters
        ----------
        policies
            A number of policies alike, or a table of profiles. A ``count`` column repeats a row,
            and a column named as a part of the product (``ltc``, ``annuity``) gives its benefit.
            A book in force may also have ``in_state``, ``months_paid``, ``policy_year`` and
            ``premium``, and a row its own ``waiting``, ``cap``, ``pool`` and ``growth``.
        product
            What each policy pays: `LongTermCare`, `Annuity`, `LumpSum` or a sum of them.
        interest
            An effective yearly rate, or a mapping from terms in years to spot rates. By default it
            is that of the `assumptions`, or else 0.03.
        premium
            The monthly premium of every policy, where the table has none; by default none.
        waived, months, assumptions
            As in `Projection.level_premium`. The months count from each policy's issue.
        by
            Columns of the table to sum by on the way, so that ``values(by)`` needs no second pass.
        histories
            The policyholders' visits or spells, as in `project`. They give each policy's profile by
            its ``id``, and it is valued at that person's last row.
        covariates, max_age, horizon, basis, scenario, seed
            As in `project`, with the same defaults.
        draws
            How many draws to use; by default at most 1,000.
        **profile
            What the policies share, such as ``age=65, female=1``, as in `project`.

        Returns
        -------
        Portfolio
            Its ``summary()`` has the mean, sd, value at risk and expected shortfall. It also gives
            each policy's ``values()``, the ``cash_flows()`` and the ``stresses()``.
        """
        spec = self._posterior.spec
        if "horizon" in spec.covariates and horizon is not None:
            covariates, horizon = merged(covariates or {}, {"horizon": horizon}), None
        if "histories" in spec.covariates and histories is not None:
            covariates, histories = merged(covariates or {}, {"histories": histories}), None
        terms: dict[str, Any] = given_only(
            premium=premium, waived=waived, months=months, assumptions=assumptions, by=by
        )
        # A covariate with one of these names keeps its keyword.
        keywords = terms.keys() & {*spec.covariates} - {*(covariates or {})}
        if "premium" in keywords and has_covariate(policies, spec, "premium"):
            keywords.remove("premium")
        profile |= {name: terms.pop(name) for name in keywords}
        premium, by = terms.pop("premium", None), terms.pop("by", None)
        contract = Contract.of(spec, product, interest, **terms)
        shared = {"max_age": max_age, "horizon": horizon, "basis": basis, "draws": draws}
        given, setting = given_and_setting(
            spec, covariates, scenario, seed=seed, **shared, **profile
        )
        dynamics = for_populations(self._family.dynamics)
        people = None
        if histories is not None:
            people = self._family.profiles_from(self._posterior, histories, given, setting)
        return value_portfolio(
            self._posterior, dynamics, policies, contract, given, setting, premium, by, people
        )

    def headcount(
        self,
        people: PathLike | pd.DataFrame,
        until: int,
        *,
        year: int | None = None,
        youngest: int | None = None,
        state: Any = None,
        follow: bool = True,
        cost: float | Mapping[str, float] | None = None,
        growth: float = 0.0,
        covariates: Mapping[str, Any] | None = None,
        max_age: float = 110,
        basis: Literal["cohort", "period"] = "cohort",
        scenario: Scenario | None = None,
        draws: int | None = None,
        seed: int = 0,
    ) -> Result:
        """The people in each state on each 1 January, and what they cost.

        Parameters
        ----------
        people
            A table of ``year, age, people``, with ``sex`` if the model has it. Its later years, such
            as an official projection's, bring in new cohorts and set the totals.
        until, year
            The last year; and the first, which by default is the table's first.
        youngest
            The first age that is counted; by default the first that the model is for.
        state
            Where each cohort starts, as in `project`. By default it is ``"observed"`` in a fit to
            a nation's data, and otherwise ``"stable"``.
        follow
            Whether the table's later years set the totals, as they do by default. If not, they give
            only the new cohorts, and the model's deaths decide the rest.
        cost, growth
            A year's cost for each person in ``disabled``, or a mapping of costs by state; and its
            yearly growth, by default 0.
        covariates, max_age, basis, scenario, seed
            As in `project`. The covariates hold for everyone, and `max_age` is 110 by default.
        draws
            How many draws to use; by default at most 1,000.

        Returns
        -------
        Result
            By ``year`` and ``state``, which has each living state and group, and any ``cost``. The
            draws are of expected numbers, and its ``variance()`` adds the luck of single lives.

        Examples
        --------
        >>> import pandas as pd
        >>> import bayes_mlfi as mlfi
        >>> people = pd.DataFrame({"year": 2010, "sex": ["f", "m"], "age": 65, "people": 1000})
        >>> fit = mlfi.published("sherris-wei-3", variant="static")
        >>> fit.headcount(people, 2030, state="H", cost=30_000).draws["state"].values.tolist()
        ['H', 'D', 'healthy', 'disabled', 'cost']
        """
        from bayes_mlfi.projection.headcount import headcount

        given, setting = given_and_setting(
            self._posterior.spec,
            covariates,
            scenario,
            age=youngest,
            year=year,
            state=state,
            max_age=max_age,
            basis=basis,
            draws=draws,
            seed=seed,
        )
        check_single(given, "A head count takes one value for everyone.")
        terms: dict[str, Any] = {"follow": follow, "cost": cost, "growth": growth}
        return headcount(
            self._posterior, self._family.dynamics, people, until, given, setting, **terms
        )

    def simulate(self, people: int, *, seed: int = 0, **design: Any) -> pd.DataFrame:
        """Synthetic data from one draw, in a layout that `Model.fit` reads.

        Parameters
        ----------
        people
            How many people; for hidden care, how many in each cohort at the first age.
        seed
            The same seed, by default 0, gives the same data.
        **design
            For a survey: ``waves`` (9), two years apart; the share who ``dropout`` (0.04) at each;
            and ``exact=True`` for every change at its true time as well as the interviews.
            ``days=True`` dates it to the day, not the month; ``jitter`` is the years by which an
            interview can miss its wave's date (5/12); and ``missed`` is the share of waves skipped
            (0). ``own_values=True`` gives each person their own value of a fitted continuous
            covariate, not one of 200. ``binary`` and ``continuous`` add covariates, each with its
            effect on the log rates: one number, a list by transition, or a mapping, as in
            ``continuous={"bmi": {"H -> D": 0.2}}``.

        Returns
        -------
        pandas.DataFrame
            Visits, or for hidden care ``year, age, deaths, exposure``, marked as ``synthetic``.
        """
        self._warn_unless_converged()
        return self._family.simulate(self._posterior, people, seed, **design)

    def report(
        self,
        path: PathLike,
        *data: Any,
        title: str | None = None,
        profile: Mapping[str, Any] | None = None,
        product: Product | None = None,
        interest: Interest | None = None,
        assumptions: Assumptions | PathLike | None = None,
        insurance: bool = True,
        extra: Sequence[tuple[str, str, Any]] = (),
    ) -> None:
        """Write the diagnostics report, as one HTML file that opens offline.

        Parameters
        ----------
        path
            The file to write.
        *data
            The fit's data, for checks finer than its saved totals allow.
        title
            The page's heading; by default it is taken from the model.
        profile
            Arguments of `project`. Whatever is left out is chosen from the fit, and the page says so.
        product
            What to price; by default care cover and an annuity.
        interest
            An effective yearly rate, or a mapping from terms in years to spot rates. By default it
            is that of the `assumptions`, or else 0.03.
        assumptions
            `Assumptions` or their file, for gross premiums; by default none.
        insurance
            Whether to price anything, as it does by default. A clinical study may have no use for it.
        extra
            Exhibits of your own, each a title, a sentence, and a DataFrame or a figure; by default
            none.
        """
        from bayes_mlfi.report.page import write_report

        self._posterior.needs_fit("report")
        write_report(
            self._posterior,
            path,
            *data,
            title=title,
            profile=profile,
            product=product,
            interest=interest,
            extra=extra,
            assumptions=assumptions,
            insurance=insurance,
        )

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, which holds no person's rows. A failure leaves any old file whole.

        Small totals are not suppressed, so a rare combination of categories can show one person's
        survey weight. Check the data provider's rules before passing the file on.

        Parameters
        ----------
        path
            The file to write, such as ``"fit.nc"``. `load` opens it.
        """
        storage.save(self._posterior, path)

    def _warn_unless_converged(self) -> None:
        for caveat in self._posterior.verdict.caveats:
            warn(caveat)

    @property
    def _heading(self) -> str:
        spec = self._posterior.spec
        return f"{spec.name} ({spec.variant}): {self._posterior.origin}"

    def __repr__(self) -> str:
        table = plain(self._posterior.full_summary(), self._posterior.caveats)
        return f"{self._heading}\n{self.diagnose()!r}\n\n{table}"

    def _repr_html_(self) -> str:
        table = marked_up(self._posterior.full_summary(), self._posterior.caveats)
        return f"<p>{html.escape(self._heading)}</p>{self.diagnose()._repr_html_()}{table}"


def load(path: PathLike) -> Fit:
    """Open a fit that `Fit.save` wrote, with this release or any earlier one.

    Parameters
    ----------
    path
        The netCDF file.

    Returns
    -------
    Fit
        As it was saved, with its model and its verdict.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> mlfi.published("sherris-wei-3", variant="static").save("published.nc")
    >>> mlfi.load("published.nc").model.variant
    'static'
    """
    return Fit(load_posterior(path))


def pool(fits: Iterable[Fit]) -> Fit:
    """One fit from fits of the same model to several imputations of missing covariates.

    Its draws are all of theirs, so its intervals include the doubt about the missing values.

    Parameters
    ----------
    fits
        Two or more fits, of the same outcomes, with the same numbers of chains and of draws.

    Returns
    -------
    Fit
        Its chains are judged within each imputation, and every result says that it is pooled.

    Examples
    --------
    >>> import numpy as np
    >>> import bayes_mlfi as mlfi
    >>> study = mlfi.published("sherris-wei-3", variant="static").simulate(400, exact=True)
    >>> model = mlfi.model("sherris-wei-3", variant="static", likelihood="exact")
    >>> guesses = [np.where(study["id"] <= 20, sex, study["female"]) for sex in (0, 1)]
    >>> quickly = {"draws": 100, "tune": 100, "chains": 2, "progress": False}
    >>> pooled = mlfi.pool(model.fit(study.assign(female=one), **quickly) for one in guesses)
    >>> pooled.idata["posterior"].sizes["chain"]
    4
    """
    if not isinstance(fits, Iterable) or isinstance(fits, str | Mapping):
        raise InputError("pool takes a list of fits, one for each imputed data set.")
    posteriors = [posterior_of(fit) for fit in fits]
    check_poolable(posteriors)
    pooled = Fit(family_of(posteriors[0].spec).pool(posteriors))
    pooled._warn_unless_converged()
    return pooled


def posterior_of(fit: Fit) -> Posterior:
    """The posterior inside a fit, for the package's functions that take a `Fit`."""
    if not isinstance(fit, Fit):
        raise InputError(
            f"This draws a fit, or answers from one, and was given a {type(fit).__name__}. Pass it "
            "the result of model.fit or mlfi.load."
        )
    return fit._posterior
