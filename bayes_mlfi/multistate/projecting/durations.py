"""How the rates change as a stay goes on, whether by ``duration.bands`` or by terms in a formula.

Either way a stay passes through *bands*, in each of which the log rates differ by some columns from
those of a row at `first_band`. A term's bands are the steps of its clock, up to the longest stay in
the data. Past that, its rates are held.
"""

from functools import cached_property

import numpy as np
import pandas as pd

from bayes_mlfi.multistate.predictor import bands, clocks
from bayes_mlfi.multistate.predictor.design_matrix import DesignMatrix
from bayes_mlfi.multistate.standard.term import duration_steps
from bayes_mlfi.tables.rows import distinct


class Durations:
    """A fit's bands of duration. A model without any has one, which changes nothing.

    Attributes
    ----------
    ends
        The years at which each band but the last ends.
    columns
        The places of the design matrix's columns that move with duration.
    is_held
        Whether the formulas would move the rates on in the last band.
    """

    def __init__(self, design: DesignMatrix) -> None:
        spec, self._design = design.spec, design
        self.columns = np.flatnonzero([bands.TERM in names for names in design.variables])
        self.ends, self.is_held = bands.ends_of(spec), False
        self._known = {"band": np.arange(len(self.ends) + 1)}
        self._unknown = np.arange(-len(self.ends), 0)
        if bands.TERM in spec.variables:
            steps = design.steps(bands.TERM)
            kept = np.arange(steps.index(design.seen[bands.TERM]["high"]) + 1)
            self.is_held = not clocks.is_only_compared(spec, bands.TERM)
            if not self.is_held:  # a standard knows durations that the data did not reach
                kept = np.arange(max([kept[-1], *steps.index(duration_steps(spec))]) + 1)
                sides = np.sign(steps.value(kept)[:, None] - [*clocks.thresholds(spec, bands.TERM)])
                kept = kept[np.r_[True, np.diff(sides, axis=0).any(axis=1)]]
            self.ends = tuple(steps.start(kept[1:]).tolist())
            self._known, self._unknown = {bands.TERM: steps.value(kept)}, np.array([bands.UNKNOWN])

    @cached_property
    def partners(self) -> list[str]:
        """The rows' columns that share a term with duration."""
        names = {name for k in self.columns for name in self._design.variables[k]} - {bands.TERM}
        return sorted({"period" if name == "year" else name for name in names})

    def shifts(self, rows: pd.DataFrame, unknown: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Each row's kind, and what each band adds to the `columns` of each: (kind, band, column).

        With `unknown`, the bands of stays not seen to begin come last, so that band ``~b`` is at
        ``~b``. Where the data had none, they add nothing.
        """
        ((name, values),) = self._known.items()
        if not len(self.columns):
            return np.zeros(len(rows), dtype=int), np.zeros((1, len(values), 0))
        if unknown:
            fitted = self._unknown if self._design.unknown_durations else values[[0]]
            values = np.r_[values, np.resize(fitted, len(self._unknown))]
        kind, _ = distinct(rows[self.partners])
        examples = rows.take(np.unique(kind, return_index=True)[1])
        every = examples.take(np.arange(len(examples)).repeat(len(values)))
        every = every.assign(**{name: np.tile(values, len(examples))})
        base, moved = (self._design.matrix(one)[:, self.columns] for one in (examples, every))
        return kind, moved.reshape(len(examples), len(values), -1) - base[:, None]
