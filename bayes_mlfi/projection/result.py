"""A projected quantity, draw by draw."""

import operator
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import xarray as xr

from bayes_mlfi.display import marked_up, plain
from bayes_mlfi.errors import InputError, probability, warn, whole
from bayes_mlfi.projection import deferred
from bayes_mlfi.projection.deferred import Values, whole_of
from bayes_mlfi.projection.totals import variances_of

_ARITHMETIC: dict[np.ufunc, Callable[[Any, Any], Any]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
}
_COMPARISONS = (np.greater, np.greater_equal, np.less, np.less_equal)


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """Draws of some quantities, which show as a summary table.

    Results subtract, add, multiply and divide draw by draw, so a contrast between profiles, or
    between scenarios with the same seed, has its proper interval. Combining draws that
    are not paired, from other seeds or other fits, gives a warning.

    NumPy's elementwise functions, such as ``np.log`` and ``np.maximum``, work draw by draw too, and
    give a `Result`. Its other functions, such as ``np.quantile``, see the values of `draws`. In a
    list or an array a result stays whole, so ``np.mean([a, b])`` is a `Result`.

    Attributes
    ----------
    notes
        What a reader must know, such as that the fit did not converge.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> life = mlfi.published("sherris-wei-5", variant="static").project(age=65, female=[0, 1])
    >>> years = life.expectancy().sel(quantity="life_expectancy")
    >>> round(float((years.sel(female=1) - years.sel(female=0)).mean()), 2)
    2.69
    >>> years.summary().columns.tolist()
    ['female', 'mean', 'sd', 'lower', 'upper']
    >>> import numpy as np
    >>> np.maximum(years, 18).summary(interval=0.9)["mean"].round(1).tolist()
    [18.0, 19.8]
    >>> years.to_arviz("years")["posterior"]["years"].dims
    ('chain', 'draw', 'female')
    >>> years.variance().columns.tolist()
    ['female', 'parameter', 'future_factor', 'individual', 'total']
    """

    _values: Values
    notes: tuple[str, ...]
    # The same parameter draws under other futures of the factor, and the variance between lives.
    _again: Callable[[int], Values] = field(kw_only=True)
    _between_lives: Callable[[], Values] | None = field(default=None, kw_only=True)
    _one_estimate: bool = field(default=False, kw_only=True)
    # Each entry as a `Total` along a life, where it is one, so that a sum keeps its covariances.
    _totals: Callable[[], xr.DataArray] | None = field(default=None, kw_only=True)
    # What the draws vary with: the seeds of the factor's future, and the fits.
    _seeds: frozenset[int] = field(default=frozenset(), kw_only=True)
    _fits: frozenset[int] = field(default=frozenset(), kw_only=True)
    _combined: bool = field(default=False, kw_only=True)
    _chains: int = field(default=1, kw_only=True)  # of the fit, whose draws are taken in order

    @property
    def draws(self) -> xr.DataArray:
        """A labelled array whose last dimension is ``draw``.

        A result of over 320 MB works them out only when they are asked for here. Until then its
        `summary`, `mean`, `variance` and `sel` take a block at a time.
        """
        return whole_of(self._values)

    def __reduce__(self) -> tuple[Callable, tuple[bytes]]:
        return _restored, (cloudpickle.dumps(vars(self)),)  # pickle alone refuses the closures

    def __copy__(self) -> "Result":
        return replace(self)

    def mean(self) -> xr.DataArray:
        """The posterior mean.

        Returns
        -------
        xarray.DataArray
            With every dimension of `draws` but ``draw``.
        """
        if isinstance(self._values, xr.DataArray):
            return self._values.mean("draw")
        frame = labels_of(self)
        return frame.copy(data=deferred.reduced(self._values, _mean).reshape(frame.shape))

    def summary(self, interval: float = 0.95) -> pd.DataFrame:
        """The draws as a table, with a row for each combination of labels.

        Parameters
        ----------
        interval
            The share of the draws between the bounds; by default 0.95.

        Returns
        -------
        pandas.DataFrame
            The labels, then ``mean``, ``sd``, and ``lower`` and ``upper`` of the central interval.
        """
        tail = (1 - probability("interval", interval, 0.9)) / 2
        levels = np.round([tail, 1 - tail], 15)
        mean, sd, lower, upper = deferred.reduced(self._values, lambda rows: _figures(rows, levels))
        return self._table(mean=mean, sd=sd, lower=lower, upper=upper)

    def to_arviz(self, name: str = "result") -> xr.DataTree:
        """The draws as ArviZ takes them, for its summaries, intervals and plots.

        Parameters
        ----------
        name
            What to call the variable; by default ``"result"``.

        Returns
        -------
        xarray.DataTree
            Its ``posterior`` group has the variable by chain, draw and the result's labels. The
            chains are the fit's, or there is one if the draws do not divide evenly among them. A
            covariate named ``chain`` is labelled ``chain_``.
        """
        labels = self.draws.isel(draw=0, drop=True)
        if "chain" in (taken := {*labels.coords, *labels.dims}):
            free = "chain_"
            while free in taken:
                free += "_"
            labels = labels.rename({"chain": free})
        if name in ("chain", "draw", *labels.coords, *labels.dims):
            raise InputError(f"The result has a label called {name!r}. Choose another name.")
        chains = 1 if self.draws.sizes["draw"] % self._chains else self._chains
        values = np.moveaxis(self.draws.to_numpy(), -1, 0).reshape(chains, -1, *labels.shape)
        coords = {"chain": np.arange(chains), "draw": np.arange(values.shape[1]), **labels.coords}
        posterior = xr.Dataset({name: (("chain", "draw", *labels.dims), values)}, coords)
        tree = xr.DataTree.from_dict({"posterior": posterior})
        tree.attrs["notes"] = " ".join(self.notes)
        return tree

    def variance(self, paths: int = 8) -> pd.DataFrame:
        """Split the variance by its source.

        Parameters
        ----------
        paths
            Futures of the factor to run for each draw, by default 8, to tell its part from the
            parameters'.

        Returns
        -------
        pandas.DataFrame
            ``parameter`` (the coefficients and the factor so far), ``future_factor``,
            ``individual`` (one life's luck) and their ``total``. ``individual`` is empty for what
            no single life has, such as a ratio of expectations or a contrast of two people.
        """
        paths = whole("paths", paths, 2)
        parts = [self._systematic(span, paths) for span in deferred.spans(self._values)]
        parameter, future = np.concatenate(parts, axis=1)
        individual = np.full_like(future, np.nan)
        if self._between_lives is not None:
            means = deferred.reduced(self._between_lives(), lambda rows: rows.mean(axis=-1))
            individual = np.maximum(means, 0)
        total = parameter + future + np.nan_to_num(individual)
        table = self._table(
            parameter=parameter, future_factor=future, individual=individual, total=total
        )
        if self._combined and np.isnan(individual).any():
            table.attrs["notes"] += (
                "Where `individual` is empty, `total` leaves out the luck of single lives.",
            )
        return table

    def _systematic(self, span: slice, paths: int) -> np.ndarray:
        """The variance of some entries from the parameters, and from the factor's future: (2, entry)."""
        first = deferred.rows_of(self._again(0), span)
        sums, squares = np.zeros_like(first), np.zeros(len(first))
        for path in range(1, paths):  # as differences, so that what does not vary has no variance
            change = deferred.rows_of(self._again(path), span) - first
            sums += change
            squares += np.einsum("ed,ed->e", change, change)
        squares -= np.einsum("ed,ed->e", sums, sums) / paths
        future = np.maximum(squares, 0) / (paths - 1) / first.shape[1]
        if self._one_estimate or first.shape[1] == 1:
            return np.array([np.zeros_like(future), future])
        means = first - first[:, :1] + sums / paths
        return np.array([np.maximum(means.var(axis=-1, ddof=1) - future / paths, 0), future])

    def sel(self, labels: dict[str, Any] | None = None, **more: Any) -> "Result":
        """Part of the result, by its labels, as in ``sel(female=1, quantity="years_in:D")``.

        Parameters
        ----------
        labels, **more
            A label or a list for each dimension. The mapping is for names such as ``"from"``, which
            cannot be keywords.

        Returns
        -------
        Result
            Without the dimensions that were given one label.
        """
        chosen = (labels or {}) | more

        def pick(values: Values) -> Values:
            return deferred.selected(values, chosen)

        try:
            draws = pick(self._values)
        except (KeyError, ValueError):
            frame = labels_of(self)
            known = {dim: frame[dim].to_numpy().tolist()[:30] for dim in frame.dims}
            raise InputError(f"The result has no {chosen}. Its labels are {known}.") from None
        between, totals = self._between_lives, self._totals
        return replace(
            self,
            _values=draws,
            _again=lambda path: pick(self._again(path)),
            _between_lives=between and (lambda: pick(between())),
            _totals=totals and (lambda: totals().sel(chosen, drop=True)),
        )

    def _combine(self, other: "Result | float", how: Callable[[Any, Any], Any]) -> "Result":
        if not isinstance(other, Result):
            if not isinstance(other, Real):
                return NotImplemented
            between, slope = self._between_lives, how(1.0, other) - how(0.0, other)
            totals = self._totals
            return replace(
                self,
                _values=deferred.mapped(self._values, lambda x: how(x, other)),
                _again=lambda path: deferred.mapped(self._again(path), lambda x: how(x, other)),
                _between_lives=between
                and (lambda: deferred.mapped(between(), lambda x: x * slope**2)),
                _totals=totals and (lambda: totals() * slope),
            )
        if len({self.draws.sizes["draw"], other.draws.sizes["draw"]} - {1}) > 1:
            raise InputError("The results have different numbers of draws. Project with the same.")

        def both(a: xr.DataArray, b: xr.DataArray) -> xr.DataArray:
            if a.sizes["draw"] != b.sizes["draw"]:
                a, b = (x.isel(draw=0) if x.sizes["draw"] == 1 else x for x in (a, b))
            with xr.set_options(arithmetic_join="exact"):
                try:
                    return how(a, b).transpose(..., "draw")
                except ValueError:
                    raise InputError("The results' labels differ. Use sel to match them.") from None

        draws, unpaired = both(self.draws, other.draws), self._unpaired(other)
        left, right, summed = self._totals, other._totals, None
        if left and right and how in (operator.add, operator.sub):
            summed = lambda: both(left(), right())  # noqa: E731
        for caution in unpaired:
            warn(caution)
        return Result(
            draws,
            tuple(dict.fromkeys([*self.notes, *other.notes, *unpaired])),
            _again=lambda path: both(whole_of(self._again(path)), whole_of(other._again(path))),
            _one_estimate=self._one_estimate and other._one_estimate,
            _between_lives=summed and (lambda: variances_of(summed())),
            _totals=summed,
            _seeds=self._seeds | other._seeds,
            _fits=self._fits | other._fits,
            _combined=True,
            _chains=max(self._chains, other._chains),
        )

    def _mapped(self, function: Callable[[xr.DataArray], xr.DataArray]) -> "Result":
        """A function of each draw. It need not be linear, so no single life has its value."""
        return replace(
            self,
            _values=function(self.draws),
            _again=lambda path: function(whole_of(self._again(path))),
            _between_lives=None,
            _totals=None,
            _combined=True,
        )

    def __array_function__(
        self, function: Callable, types: Any, args: Sequence[Any], kwargs: dict[str, Any]
    ) -> Any:
        return function(*_as_arrays(args), **{k: _as_arrays(v) for k, v in kwargs.items()})

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        # An array's operators take a result as one object, and == asks if it is the same one.
        with_array = ufunc in _ARITHMETIC and any(map(np.ndim, map(_boxed, inputs)))
        if method == "__call__" and (with_array or ufunc in (np.equal, np.not_equal)):
            return ufunc(*map(_boxed, inputs), **options)
        if method != "__call__" or options or ufunc.nout != 1 or ufunc.nin > 2 or ufunc.signature:
            raise InputError(
                f"A result takes NumPy's elementwise functions with no options, and this use of "
                f"np.{ufunc.__name__} is not one. Apply it to the result's .draws."
            )
        operands = [_operand(one) for one in inputs]

        def apply(*values: Any) -> xr.DataArray:
            found = ufunc(*values).astype(float)  # so that a comparison's mean is a probability
            if ufunc in _COMPARISONS:
                return found.where(~(np.isnan(values[0]) | np.isnan(values[1])))
            return found

        if all(isinstance(one, Result) for one in operands) and len(operands) == 2:
            return operands[0]._combine(operands[1], _ARITHMETIC.get(ufunc, apply))
        if ufunc in _ARITHMETIC and (operands[0] is self or ufunc is not np.divide):
            return _ARITHMETIC[ufunc](*operands)  # it is linear, so the variances carry over
        return self._mapped(lambda draws: apply(*(draws if x is self else x for x in operands)))

    def _unpaired(self, other: "Result") -> list[str]:
        if self._fits and other._fits and self._fits != other._fits:
            return [
                "The results are from different fits, so their draws are not paired. The interval "
                "takes the fits as independent, and is too wide for a contrast on the same data."
            ]
        if self._seeds and other._seeds and self._seeds != other._seeds:
            seeds = " and ".join(map(str, sorted(self._seeds | other._seeds)))
            return [
                f"The results have different seeds, {seeds}, so their futures of the factor are "
                "not paired and the interval is wrong. Project both with the same seed."
            ]
        return []

    def __add__(self, other: "Result | float") -> "Result":
        return self._combine(other, operator.add)

    def __sub__(self, other: "Result | float") -> "Result":
        return self._combine(other, operator.sub)

    def __mul__(self, other: "Result | float") -> "Result":
        return self._combine(other, operator.mul)

    def __truediv__(self, other: "Result | float") -> "Result":
        return self._combine(other, operator.truediv)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: float) -> "Result":
        return self * -1 + other

    def _table(self, **columns: np.ndarray) -> pd.DataFrame:
        frame = labels_of(self)
        of_profiles = [name for name in frame.coords if frame[name].dims == ("profile",)]
        first = ["profile", *of_profiles] if "profile" in frame.dims else []
        labels = dict.fromkeys([*first, *frame.dims, *frame.coords])
        spread_out = (frame[name].broadcast_like(frame).transpose(*frame.dims) for name in labels)
        table = {label.name: label.to_numpy().ravel() for label in spread_out}
        result = pd.DataFrame(table | {name: np.ravel(values) for name, values in columns.items()})
        result.attrs["notes"] = self.notes
        return result

    def __repr__(self) -> str:
        return plain(self.summary(), self.notes)

    def _repr_html_(self) -> str:
        return marked_up(self.summary(), self.notes)


def labels_of(result: Result) -> xr.DataArray:
    """An array with a result's labels and no draws, which costs nothing however large the result."""
    return deferred.frame_of(result._values)


def _restored(fields: bytes) -> Result:
    return Result(**cloudpickle.loads(fields))


def _mean(rows: np.ndarray) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nanmean(rows, axis=-1)  # all are NaN for the age at an entry that never comes


def _figures(rows: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The mean, sd and quantiles at two `levels` of each row's draws: (4, row)."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        bounds, gaps = np.quantile(rows, levels, axis=-1), np.isnan(rows)
        partly = gaps.any(axis=-1) & ~gaps.all(axis=-1)
        if partly.any():
            bounds[:, partly] = np.nanquantile(rows[partly], levels, axis=-1)
        sd = np.nanstd(rows - bounds[0][:, None], axis=-1, ddof=min(rows.shape[-1] - 1, 1))
    return np.array([_mean(rows), sd, *bounds])


def _operand(given: Any) -> Any:
    """A result or a Python number. An array has no labels by which to match it to a result."""
    if isinstance(given, Result):
        return given
    if np.ndim(given) or np.asarray(given).dtype.kind not in "biuf":
        raise InputError(
            f"A result combines with a number or another result, and was given a "
            f"{type(given).__name__}. For anything else, use the result's .draws."
        )
    return float(given)


def _as_arrays(given: Any) -> Any:
    """An argument of a NumPy function, with each result in it replaced by its values."""
    if isinstance(given, list | tuple):
        return type(given)(map(_as_arrays, given))
    return given.draws.to_numpy().copy() if isinstance(given, Result) else given


def _boxed(given: Any) -> Any:
    """A result as an array of one object, which NumPy treats as it does any other."""
    return np.array(given, dtype=object) if isinstance(given, Result) else given
