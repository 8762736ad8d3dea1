"""The outcome of a calibration study: ranks, their coverage, and a test of their uniformity."""

import html
from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_mlfi.assessment.replication import LOG_LIKELIHOOD, Replication
from bayes_mlfi.display import marked_up, plain
from bayes_mlfi.errors import listing

FALSE_ALARMS = 0.01  # the largest chance that a sound model fails, over all quantities together


class Calibration:
    """Where each truth fell among its draws, from `calibrate`. It shows as a verdict and a table.

    Attributes
    ----------
    ranks
        A row for each replication and a column for each quantity, from 0 to 1. They are uniform if
        the intervals are right.
    notes
        What was simulated, and which replications did not converge or broke down.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> visits = mlfi.published("sherris-wei-3", variant="static").simulate(400, exact=True)
    >>> model = mlfi.model("sherris-wei-3", variant="static", likelihood="exact")
    >>> study = mlfi.calibrate(model, visits, replications=10, draws=100, tune=100, progress=False)
    >>> bool(study.summary()["coverage_95"].between(0, 1).all())
    True
    """

    def __init__(
        self, done: Mapping[int, Replication], broken: Mapping[int, str], notes: Iterable[str]
    ) -> None:
        numbers = pd.Index(sorted(done), name="replication")
        self.ranks, self._truths, self._widths = (
            pd.DataFrame([getattr(done[number], part) for number in numbers], numbers)
            for part in ("rank", "truth", "width")
        )
        self.notes, self._broken = tuple(notes), len(broken)
        if unmixed := [number for number in numbers if not done[number].converged]:
            self.notes += (
                f"{len(unmixed):,} of {len(done):,} fits did not converge (replications "
                f"{listing(unmixed)}). They are ranked with the rest. Raise draws and tune.",
            )
        if broken:
            self.notes += (
                f"{len(broken):,} replications broke down and have no ranks ({listing(sorted(broken))}). "
                f"The first: {broken[min(broken)]} Priors that allow absurd rates can cause this.",
            )

    @property
    def passed(self) -> bool:
        """Whether every replication ran, and no quantity's ranks are detectably uneven."""
        return not self._uneven and not self._broken

    @property
    def headline(self) -> str:
        """The verdict in a sentence."""
        size = f"{len(self.ranks):,} replications"
        if self._uneven:
            return f"Not calibrated: in {size}, the ranks are uneven for {listing(self._uneven)}."
        found = f"in {size}, the ranks of all {self.ranks.shape[1]} quantities pass as uniform"
        if self._broken:
            return f"Inconclusive: {found}, but {self._broken:,} more broke down."
        return f"No miscalibration found: {found}."

    def summary(self) -> pd.DataFrame:
        """A row for each ``quantity``.

        Returns
        -------
        pandas.DataFrame
            ``coverage_50`` and ``coverage_95``, the shares of truths in those central intervals;
            ``mean_rank``, below 0.5 if estimates run high; ``width``, the posterior's typical
            interquartile range over the prior's; the ``p_value`` of the test of uniformity; and
            whether it ``passed``, allowing for the number of quantities.
        """
        distance = (self.ranks - 0.5).abs()
        prior_width = self._truths.quantile(0.75) - self._truths.quantile(0.25)
        columns = {
            "coverage_50": (distance <= 0.25).mean(),
            "coverage_95": (distance <= 0.475).mean(),
            "mean_rank": self.ranks.mean(),
            "width": (self._widths.median() / prior_width).drop(LOG_LIKELIHOOD, errors="ignore"),
            "p_value": self._p_values,
            "passed": ~self._p_values.index.isin(self._uneven),
        }
        table = pd.DataFrame(columns, self.ranks.columns.rename("quantity")).reset_index()
        table.attrs["notes"] = self.notes
        return table

    @cached_property
    def _p_values(self) -> pd.Series:
        from arviz_stats.base import array_stats

        found = array_stats.uniformity_test(self.ranks.to_numpy().T, method="pot_c")[0]
        return pd.Series(np.asarray(found, dtype=float), self.ranks.columns)

    @property
    def _uneven(self) -> list[str]:
        """The quantities whose ranks fail the test of uniformity, with Bonferroni's correction."""
        p_values = self._p_values.sort_values()
        return list(p_values.index[~(p_values >= FALSE_ALARMS / len(p_values))])

    def __repr__(self) -> str:
        return f"{self.headline}\n\n{plain(self.summary(), self.notes)}"

    def _repr_html_(self) -> str:
        return f"<p><b>{html.escape(self.headline)}</b></p>{marked_up(self.summary(), self.notes)}"
