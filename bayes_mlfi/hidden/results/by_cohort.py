"""What a hidden-care fit says about each birth cohort, and about one of its members."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from math import inf
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from bayes_mlfi.errors import InputError, probability, warn, whole
from bayes_mlfi.hidden.data.deaths import read_later_survey
from bayes_mlfi.hidden.model.rates import cell_rates
from bayes_mlfi.hidden.posterior import HiddenCarePosterior
from bayes_mlfi.hidden.results import forecast, predictions, prior_influence
from bayes_mlfi.hidden.results.future import Future
from bayes_mlfi.hidden.results.lifetimes import QUANTITIES, Lifetimes, lifetimes, years_to_outlast
from bayes_mlfi.hidden.spec import PAPERS_LAST_YEAR, TRANSITIONS
from bayes_mlfi.limits import enforce
from bayes_mlfi.projection.chain import Setting, draws_for
from bayes_mlfi.projection.result import Result
from bayes_mlfi.tables.sheet import Source

type Born = int | Sequence[int] | None
type Known = Literal["dead", "alive", "autonomous"]

_USUAL_DRAWS = 1000


class Cohorts:
    """A hidden-care model's results by year of birth, from `cohorts`.

    They are in exact years, up to the model's last age. Later cohorts than those fitted may be
    asked for. Each draw continues into a future of its own.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> cohorts = mlfi.hidden.cohorts(mlfi.published("gourieroux-lu", "markov"))
    >>> cohorts.rates([1920, 1950]).draws.dims
    ('cohort', 'quantity', 'age', 'draw')
    >>> float(cohorts.predict(1920, 85, "autonomous").sel(quantity="in:LTC").mean())
    0.0
    >>> cohorts.portfolio(1950, lives=[100]).columns.tolist()
    ['cohort', 'quantity', 'lives', 'mean', 'lower', 'upper']
    >>> cohorts.expectancy([1920, 1950]).draws.dims
    ('cohort', 'quantity', 'draw')
    >>> cohorts.entry(1920, 85, "dead").draws.dims
    ('entry_age', 'draw')
    >>> cohorts.factor(until=2030).draws.dims
    ('year', 'draw')
    >>> cohorts.death_rates(until=2012).draws.dims
    ('year', 'age', 'draw')
    >>> cohorts.forecast(until=2012).columns.tolist()
    ['year', 'age', 'median', 'lower', 'upper']

    With a fit of your own, here to synthetic deaths:

    >>> import pandas as pd
    >>> paper = mlfi.published("gourieroux-lu", "markov")
    >>> model = paper.model.replace(population={"cohorts": [1900, 1910], "last_year": 1980})
    >>> fit = model.fit(paper.simulate(100_000), draws=50, tune=50, chains=2, progress=False)
    >>> fitted = mlfi.hidden.cohorts(fit)
    >>> fitted.mortality(1900)["age"].tolist()[:3]
    [50, 51, 52]
    >>> fitted.movement(1900).columns.tolist()[-2:]
    ['moved', 'width']
    >>> fitted.sensitivity(1900).columns.tolist()[-3:]
    ['change', 'shift', 'ess']
    >>> counts = pd.DataFrame({"year": [1980], "age": "75-79", "cases": 120, "people": 1000})
    >>> fitted.survey(counts)["observed"].tolist()
    [0.12]
    """

    def __init__(
        self, posterior: HiddenCarePosterior, draws: int | None = None, seed: int = 0
    ) -> None:
        self._posterior, self._spec = posterior, posterior.spec
        self._setting = Setting(draws=draws, seed=seed)
        self._draws = posterior.arrays(
            draws or min(draws_for(posterior, self._setting), _USUAL_DRAWS)
        )
        self._ages = np.arange(*self._spec.population.ages)
        for caveat in posterior.verdict.caveats:
            warn(caveat)

    def expectancy(self, born: Born = None) -> Result:
        """At the first age: life expectancy, its years with and without care, and the chance of care.

        Parameters
        ----------
        born
            A year of birth, or a list of them; by default every tenth of the model's cohorts.

        Returns
        -------
        Result
            Years, and a probability, by ``quantity`` and for several years of birth by ``cohort``.
        """
        return self._of_lives(born, Lifetimes.totals, {"quantity": list(QUANTITIES)})

    def rates(self, born: Born = None) -> Result:
        """At each ``age``: the ``mortality`` that is seen, the ``prevalence``, and the hidden rates.

        The rate of ``LTC -> Dead`` is the mean over those in care.

        Parameters
        ----------
        born
            A year of birth, or a list of them; by default every tenth of the model's cohorts.

        Returns
        -------
        Result
            Yearly rates, and a share, by ``quantity`` and ``age``.
        """
        labels = {"quantity": ["mortality", "prevalence", *TRANSITIONS], "age": self._ages}
        return self._of_lives(born, predictions.by_age, labels)

    def predict(self, born: Born, age: int, known: Known) -> Result:
        """What is unseen in one person's life (the paper's section 7).

        Parameters
        ----------
        born
            A year of birth, or a list of them.
        age
            In whole years.
        known
            ``"dead"`` for someone who died aged `age` last birthday; ``"alive"`` for someone alive
            on that birthday in an unknown state; ``"autonomous"`` for someone autonomous on it.

        Returns
        -------
        Result
            ``in:LTC``, the chance of being in care at that moment; over the whole life, the chance
            ``ever_in:LTC``, the mean ``age_at_first:LTC`` and the mean ``years_in:LTC``; and the
            remaining ``life_expectancy`` and ``years_in:Autonomous``.
        """
        at, first = self._position(age, known), self._ages[0]
        labels = {"quantity": list(predictions.PREDICTED)}
        return self._of_lives(
            born, lambda life: predictions.predict(life, at, known, first), labels
        )

    def entry(self, born: Born, age: int, known: Known) -> Result:
        """The chance that the person of `predict` enters care at each ``entry_age``.

        Parameters
        ----------
        born, age, known
            As in `predict`.

        Returns
        -------
        Result
            A probability for each year of age.
        """
        at, labels = self._position(age, known), {"entry_age": self._ages}
        return self._of_lives(born, lambda life: predictions.entry(life, at, known), labels)

    def portfolio(
        self, born: Born = None, lives: Sequence[float] = (10, 100, inf), level: float = 0.9
    ) -> pd.DataFrame:
        """Bounds on the mean remaining lifetime of so many `lives` of the first age (Table 5).

        Given a draw the mean is taken as normal. Infinitely many lives leave the risk that pooling
        cannot remove.

        Parameters
        ----------
        born
            A year of birth, or a list of them; by default every tenth of the model's cohorts.
        lives
            The sizes of the pools; by default 10, 100 and infinitely many.
        level
            The probability between the bounds; by default 0.9.

        Returns
        -------
        pandas.DataFrame
            ``cohort, quantity, lives``, and the ``mean, lower, upper`` in years.
        """
        probability("level", level, 0.9)
        sizes = [
            size if size == inf else whole("lives", size, 1) for size in np.ravel(lives).tolist()
        ]
        labels = {"quantity": list(QUANTITIES[:2]), "moment": ["mean", "variance"]}
        moments = self._of_lives(self._born(born), predictions.lifetime_moments, labels).draws
        rows = [
            (year, quantity, size, mean.mean(), *predictions.bounds(mean, variance / size, level))
            for year, both in zip(self._born(born), moments.to_numpy(), strict=True)
            for quantity, (mean, variance) in zip(QUANTITIES[:2], both, strict=True)
            for size in sizes
        ]
        columns = ["cohort", "quantity", "lives", "mean", "lower", "upper"]
        return self._with_notes(pd.DataFrame(rows, columns=columns))

    def factor(self, until: int | None = None) -> Result:
        """The factor in each ``year``: as fitted, and then forecast up to `until`.

        Parameters
        ----------
        until
            The last calendar year; by default the last that was fitted.

        Returns
        -------
        Result
            By ``year``.
        """
        fitted = self._spec.population.years
        years = np.arange(
            fitted[0], whole("until", fitted[-1] if until is None else until, fitted[0]) + 1
        )
        return self._result(
            lambda path: self._future(len(years), path).factor.T[: len(years)], {"year": years}
        )

    def death_rates(self, until: int | None = None, since: int | None = None) -> Result:
        """The death rates that will be observed, at every ``age`` in each ``year`` after those fitted.

        They have the noise of counting, in a population that grows older from the last one seen.

        Parameters
        ----------
        until
            The last calendar year; by default ten years on.
        since
            The first; by default the year after those fitted. Years that were fitted get the rates
            that the fit gives them, and if `until` is one of those, they start in 2010 by default.

        Returns
        -------
        Result
            Deaths per person-year, by ``year`` and ``age``.
        """
        fitted, years = self._spec.population.years, self._years(since, until)
        made = years[-1] - min(years[0] - 1, fitted[-1])
        enforce(
            "cells", made * len(self._ages) * len(self._draws["m"]), "Ask for fewer years or draws."
        )
        cells = None if self._posterior.is_published else self._posterior.totals()

        def rates(path: int) -> np.ndarray:
            future = self._future(years[-1] + 1 - fitted[0], path)
            return forecast.observed_rates(future, years, cells, self._noise(path))

        return self._result(
            rates, {"year": np.array(years), "age": self._ages}, *self._hindsight(years[0])
        )

    def forecast(self, until: int | None = None, since: int | None = None) -> pd.DataFrame:
        """The median and the 95% interval of each of the `death_rates`.

        Parameters
        ----------
        until, since
            The last and the first calendar year, as in `death_rates`.

        Returns
        -------
        pandas.DataFrame
            ``year, age, median, lower, upper``.
        """
        rates = self.death_rates(until, since).draws
        cells = pd.MultiIndex.from_product(
            [rates["year"].values, self._ages], names=["year", "age"]
        )
        bounds = forecast.intervals(rates.to_numpy().reshape(len(cells), -1).T)
        table = cells.to_frame(index=False).assign(**bounds)
        return self._with_notes(table, *self._hindsight(table["year"].min()))

    def survey(self, prevalence: Source | None = None) -> pd.DataFrame:
        """A survey's shares in care, beside the median and 95% interval of those predicted.

        Parameters
        ----------
        prevalence
            A table or a file, as `Model.fit` takes it, but of any year; by default the fit's own.

        Returns
        -------
        pandas.DataFrame
            ``year, age, cases, people, observed, median, lower, upper``; for bands, ``last_age`` too.
        """
        self._posterior.needs_data("survey to predict")
        data, notes = self._posterior.deaths(), list[str]()
        rows = data.survey
        if prevalence is not None:
            rows, notes = read_later_survey(self._spec, prevalence)
        if rows.empty:
            raise InputError("There are no rows of a survey to predict. Give one (--prevalence).")
        enforce("periods", rows["year"].max() - self._spec.population.years[0], "Check the years.")
        future, noise = self._setting.factor_rng(), self._noise(0)
        shares = forecast.observed_shares(self._spec, self._draws, rows, data.cells, future, noise)
        table = rows.assign(observed=rows["cases"] / rows["people"], **forecast.intervals(shares))
        return self._with_notes(table, *notes)

    def mortality(self, born: Born = None) -> pd.DataFrame:
        """Each cell's observed yearly death rate, and the fitted one with its 95% interval.

        Parameters
        ----------
        born
            A year of birth, or a list of them; by default every cohort.

        Returns
        -------
        pandas.DataFrame
            ``cohort, year, age, deaths, exposure, observed, fitted, lower, upper``.
        """
        if self._posterior.is_published:
            raise InputError("Published estimates come with no deaths. Fit the model to compare.")
        cells = self._posterior.totals()
        if born is not None:
            cohort = cells["year"] - cells["age"]
            if absent := sorted(set(self._born(born)) - set(cohort)):
                raise InputError(
                    f"The data end with those born in {cohort.max()}, before {absent[0]}."
                )
            cells = cells[cohort.isin(self._born(born))].reset_index(drop=True)
        rates = cell_rates(self._spec, self._draws, cells)[0]
        lower, upper = np.quantile(rates, [0.025, 0.975], axis=0)
        table = cells[["year", "age", "events", "exposure"]].rename(columns={"events": "deaths"})
        table.insert(0, "cohort", cells["year"] - cells["age"])
        observed = cells["events"] / cells["exposure"]
        table = table.assign(observed=observed, fitted=rates.mean(axis=0), lower=lower, upper=upper)
        return self._with_notes(table)

    def movement(self, born: Born = None) -> pd.DataFrame:
        """How far the data moved each quantity of `expectancy`.

        Parameters
        ----------
        born
            A year of birth, or a list of them; by default every tenth of the model's cohorts.

        Returns
        -------
        pandas.DataFrame
            The mean and 95% interval under the prior and the posterior; ``moved``, the change of
            mean in prior sds; and ``width``, the share of the prior's interval that is left.
        """
        return self._prior_table(prior_influence.movement, born)

    def sensitivity(self, born: Born = None) -> pd.DataFrame:
        """Each quantity of `expectancy` under six other priors, by reweighting the draws.

        Parameters
        ----------
        born
            A year of birth, or a list of them; by default every tenth of the model's cohorts.

        Returns
        -------
        pandas.DataFrame
            ``change`` is from the fit's mean, and ``shift`` is that in posterior sds. Where ``ess``
            is under 100, too few draws are left to say: fit again with that prior.
        """
        return self._prior_table(prior_influence.sensitivity, born)

    def _prior_table(self, table_of: Callable[..., pd.DataFrame], born: Born) -> pd.DataFrame:
        if self._posterior.is_published:
            raise InputError("Published estimates have no prior. Fit the model to see its part.")
        years, draws = self._born(born), self._posterior.arrays(self._setting.draws)
        tables = [table_of(self._spec, draws, year, self._setting.seed) for year in years]
        return self._with_notes(pd.concat(tables, ignore_index=True))

    def _with_notes(self, table: pd.DataFrame, *notes: str) -> pd.DataFrame:
        table.attrs["notes"] = (*self._posterior.caveats, *notes)
        return table

    def _born(self, born: Born) -> list[int]:
        first, last = self._spec.population.cohorts
        if born is None:
            return list(range(first, last + 1, 10))
        years = [whole("The year of birth", year, first) for year in np.ravel(born).tolist()]
        if not years:
            raise InputError("born is an empty list. Give it at least one year.")
        return years

    def _years(self, since: int | None, until: int | None) -> range:
        fitted = self._spec.population.years
        until = whole("until", fitted[-1] + 10 if until is None else until)
        if since is None and until > fitted[-1]:
            since = fitted[-1] + 1
        elif since is None and until > PAPERS_LAST_YEAR:
            since = max(PAPERS_LAST_YEAR + 1, fitted[0])
        elif since is None:
            raise InputError(
                f"until must be at least {fitted[-1] + 1}, and is {until}. For years that were "
                "fitted, give since (--since) too."
            )
        since = whole("since", since, fitted[0])
        return range(since, whole("until", until, since) + 1)

    def _hindsight(self, first: int) -> list[str]:
        if first > (last := self._spec.population.years[-1]):
            return []
        return [
            f"The years up to {last} were fitted, so their rates are no forecast. To test one, fit "
            "again without the later years."
        ]

    def _position(self, age: int, known: str) -> int:
        if known not in ("dead", "alive", "autonomous"):
            raise InputError(f"known must be 'dead', 'alive' or 'autonomous', and is {known!r}.")
        if whole("age", age, self._ages[0]) > self._ages[-1]:
            raise InputError(f"The model's last age is {self._ages[-1]}, and the age is {age}.")
        return int(age - self._ages[0])

    def _future(self, years: int, path: int) -> Future:
        enforce("periods", years, "Check that the year is a calendar year.")
        rng = replace(self._setting, path=path).factor_rng()
        return Future.of(self._spec, self._draws, years, rng)

    def _noise(self, path: int) -> np.random.Generator:
        return np.random.default_rng([self._setting.seed, 1, path])

    def _of_lives(
        self, born: Born, answer: Callable[[Lifetimes], np.ndarray], labels: dict[str, Any]
    ) -> Result:
        years = self._born(born)

        def each(future: Future) -> Iterator[np.ndarray]:
            for year in years:
                lives = lifetimes(future, year)
                yield np.stack([answer(life) for life in lives], axis=-1)

        longest = years_to_outlast(self._spec, max(years))
        result = self._result(
            lambda path: np.array(list(each(self._future(longest, path)))),
            {"cohort": years} | labels,
        )
        return result if born is None or np.ndim(born) else result.sel(cohort=years[0])

    def _result(
        self, values: Callable[[int], np.ndarray], labels: dict[str, Any], *more: str
    ) -> Result:
        def draws(path: int) -> xr.DataArray:
            return xr.DataArray(values(path), labels, (*labels, "draw"))

        notes, single = (*self._posterior.caveats, *more), self._posterior.size == 1
        chains = self._posterior.chains
        return Result(draws(0), notes, _again=draws, _one_estimate=single, _chains=chains)

    def __repr__(self) -> str:
        return repr(self.expectancy())

    def _repr_html_(self) -> str:
        return self.expectancy()._repr_html_()
