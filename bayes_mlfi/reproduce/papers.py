"""The papers that can be reproduced."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayes_mlfi._fit import Fit, load
from bayes_mlfi.errors import InputError, nearest
from bayes_mlfi.outputs import PathLike, make_folder

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The module with each paper's `tables`, and the function that draws its figures.
_PAPERS = {
    "sherris-wei": ("sherris_wei", "figures.sherris_wei_figures"),
    "li-shao-sherris": ("li_shao_sherris", "figures.li_shao_sherris_figures"),
    "gourieroux-lu": ("gourieroux_lu", "gourieroux_lu.figures"),
}


def reproduce_paper(
    paper: str, fits: Sequence[Fit | PathLike] = (), *, out: PathLike | None = None
) -> pd.DataFrame:
    """Recompute a paper's tables, and put each printed figure beside ours.

    Parameters
    ----------
    paper
        ``"sherris-wei"``, ``"li-shao-sherris"`` or ``"gourieroux-lu"``.
    fits
        Fits, or their files; by default none. Each replaces the published estimates of its own
        model and variant, and adds its parameters beside the paper's.
    out
        A folder in which to write the table as CSV, and the paper's figures that need no data. By
        default nothing is written.

    Returns
    -------
    pandas.DataFrame
        ``table, row, column, kind, published, computed, note``. A ``level`` should be within 4%, a
        ``change`` within 4 points, and a ``spread`` (an sd, or a bound's interval) within 15%. Any
        cell further off has a note. ``attrs["notes"]`` has what holds for the whole paper.

    Examples
    --------
    >>> cells = reproduce_paper("sherris-wei")
    >>> cells.loc[0, ["published", "computed"]].astype(float).round(2).tolist()
    [17.02, 17.14]
    """
    if paper not in _PAPERS:
        raise InputError(f"There is no paper {paper!r} to reproduce. {nearest(paper, _PAPERS)}")
    listed: Sequence[Any] = fits if isinstance(fits, list | tuple) else [fits]
    opened = [fit if isinstance(fit, Fit) else load(fit) for fit in listed]
    folder = None if out is None else make_folder(out)
    home, drawing = _PAPERS[paper]
    with _at_the_papers_max_age():
        table = _find(f"{home}.tables")(opened)
        if folder is not None:
            from bayes_mlfi.charts.style import save_figure
            from bayes_mlfi.tables import write_table

            figures: dict[str, Figure] = _find(drawing)(opened)
            write_table(table, folder / f"{paper}.csv")
            for stem, figure in figures.items():
                save_figure(figure, folder / f"{stem}.png")
    return table


def _find(name: str) -> Callable:
    """The function ``module.name`` of this package, imported on demand since drawing loads slowly."""
    module, function = name.split(".")
    return getattr(import_module(f"{__package__}.{module}"), function)


@contextmanager
def _at_the_papers_max_age() -> Iterator[None]:
    """Silence the advice to raise max_age, since the paper chose where to stop."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*still alive at max_age")
        yield
