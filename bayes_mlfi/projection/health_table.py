"""The table that a paper prints: total, healthy and unhealthy years, and the healthy share."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mlfi.display import marked_up, plain, readable
from bayes_mlfi.errors import InputError, listing
from bayes_mlfi.projection.result import Result
from bayes_mlfi.spec.states import StateSpace
from bayes_mlfi.tables import csv_text

HEADINGS = {
    "total": "Total years",
    "healthy": "Healthy years",
    "unhealthy": "Unhealthy years",
    "healthy_share": "Healthy share, %",
}
_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    # LaTeX reads accented letters as they are, and stops at these.
    "≥": r"$\geq$",
    "≤": r"$\leq$",
    "≠": r"$\neq$",
    "≈": r"$\approx$",
    "\N{MINUS SIGN}": "$-$",
}


def healthy_states(space: StateSpace, healthy: str | Sequence[str] | None) -> np.ndarray:
    """Flags, (state,), for the states that count as healthy.

    By default they are the living states that are not ``disabled``, or else the first.
    """
    alive = space.members(space.living)
    if alive.sum() < 2:
        raise InputError("This model has one living state, so all its years are alike.")
    if healthy is not None:
        chosen = space.members(healthy)
    elif "disabled" in space.groups:
        chosen = alive & ~space.members("disabled")
    else:
        chosen = space.members(space.living[0])
    if not chosen.any() or (chosen & ~alive).any() or (chosen == alive).all():
        raise InputError(
            f"healthy (--healthy) should name some of the living states, {listing(space.living)}, "
            "and not all."
        )
    return chosen


def health_rows(years: np.ndarray, alive: np.ndarray, healthy: np.ndarray) -> np.ndarray:
    """The figures of `HEADINGS`, (quantity, draw), from the `years` (state, draw) in each state."""
    total, good = alive @ years, healthy @ years
    return np.array([total, good, total - good, good / total])


@dataclass(frozen=True, repr=False)
class HealthTable:
    """Health expectancies by age and group, from `Projection.health_table`. It shows as a table.

    Attributes
    ----------
    result
        The draws, by ``quantity``: ``total``, ``healthy``, ``unhealthy`` and ``healthy_share``.
        Subtract parts of it for a gap with its interval.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> fit = mlfi.published("sherris-wei-3", variant="static")
    >>> table = fit.project(age=[65, 75], state="stable", female=[0, 1]).health_table()
    >>> table.to_markdown().splitlines()[0]
    '| age | female | Total years | Healthy years | Unhealthy years | Healthy share, % |'
    >>> table.summary().shape
    (4, 14)
    >>> table.rounded()["Total years"].tolist()
    ['16.0', '18.7', '9.7', '11.6']
    >>> csv, latex = table.to_csv(), table.to_latex()
    """

    result: Result
    _unbounded: tuple[str, ...] = ()  # the quantities whose error is not known

    def summary(self) -> pd.DataFrame:
        """The figures unrounded, with a row for each profile.

        Returns
        -------
        pandas.DataFrame
            The labels; then the mean of each quantity, and its ``_lower`` and ``_upper`` bounds of
            the central 95%, which are empty where the error is not known. The share is from 0 to 1.
        """
        long, count = self.result.summary(), len(HEADINGS)
        table = long.iloc[::count, :-4].drop(columns="quantity").reset_index(drop=True)
        short = {f"start_{name}": name for name in ("age", "year", "state") if name not in table}
        table = table.rename(columns=short | {name: f"start_{name}" for name in HEADINGS})
        for place, name in enumerate(HEADINGS):
            for column, suffix in (("mean", ""), ("lower", "_lower"), ("upper", "_upper")):
                table[name + suffix] = long[column].to_numpy()[place::count]
        for name in self._unbounded:
            table[[f"{name}_lower", f"{name}_upper"]] = np.nan
        table.attrs["notes"] = self.result.notes
        return table

    def rounded(self) -> pd.DataFrame:
        """The figures as a paper prints them, such as ``17.1 (16.8, 17.4)``.

        Returns
        -------
        pandas.DataFrame
            Text, with the share in percent. A result with no spread has no interval.
        """
        figures = self.summary()
        labels = figures.columns[: -3 * len(HEADINGS)]
        table = pd.DataFrame({n: [readable(v, "age") for v in figures[n]] for n in labels})
        for name, heading in HEADINGS.items():
            rows = figures[[name, f"{name}_lower", f"{name}_upper"]].to_numpy()
            table[heading] = [
                f"{mean:.1f} ({low:.1f}, {high:.1f})" if high - low > 1e-9 else f"{mean:.1f}"
                for mean, low, high in rows * (100 if name == "healthy_share" else 1)
            ]
        table.attrs["notes"] = self.result.notes
        return table

    def to_csv(self) -> str:
        """`summary` as CSV.

        Returns
        -------
        str
            Without the notes, which are in ``result.notes``.
        """
        return csv_text(self.summary())

    def to_markdown(self) -> str:
        """`rounded` as Markdown.

        Returns
        -------
        str
            A table, and the notes under it.
        """

        def escaped(text: str) -> str:
            return re.sub(r"([\\|*_<\[])", r"\\\1", " ".join(text.split()))

        table = self.rounded()
        rule = [":--"] * (table.shape[1] - len(HEADINGS)) + ["--:"] * len(HEADINGS)
        rows = [map(escaped, table.columns), rule, *(map(escaped, r) for r in table.to_numpy())]
        lines = [f"| {' | '.join(row)} |" for row in rows]
        return "\n".join([*lines, "", escaped(" ".join(self.result.notes)), ""])

    def to_latex(self) -> str:
        """`rounded` as LaTeX.

        Returns
        -------
        str
            A ``table`` with the notes as its caption. It needs the package ``booktabs``.
        """

        def line(*cells: str) -> str:
            return " & ".join(cell.translate(str.maketrans(_LATEX)) for cell in cells)

        table = self.rounded()
        columns = "l" * (table.shape[1] - len(HEADINGS)) + "r" * len(HEADINGS)
        lines = [
            r"\begin{table}",
            r"\centering",
            rf"\caption{{{line(' '.join(self.result.notes))}}}",
            rf"\begin{{tabular}}{{{columns}}}",
            r"\toprule",
            rf"{line(*table.columns)} \\",
            r"\midrule",
            *(rf"{line(*row)} \\" for row in table.to_numpy()),
            r"\bottomrule",
            r"\end{tabular}",
            r"\end{table}",
        ]
        return "\n".join([*lines, ""])

    def __repr__(self) -> str:
        return plain(self.rounded(), self.result.notes)

    def _repr_html_(self) -> str:
        return marked_up(self.rounded(), self.result.notes)
