"""The log-likelihood of all the data under each draw, with every constant that sampling drops."""

from collections.abc import Callable
from itertools import batched

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from bayes_mlfi.compiled import in_threads
from bayes_mlfi.data.dataset import Dataset
from bayes_mlfi.data.deaths import Deaths
from bayes_mlfi.inference.design import Design
from bayes_mlfi.inference.hidden import rates
from bayes_mlfi.inference.rates import Draws
from bayes_mlfi.posterior.pointwise import by_cell, panel_terms
from bayes_mlfi.spec.hidden import HiddenCareSpec

_BLOCK = 4_000_000  # scores held at once


def of_transitions(design: Design, dataset: Dataset, draws: Draws) -> np.ndarray:
    """(draw,). For histories it is their own density, which no choice of cells alters."""
    if dataset.likelihood == "panel":
        return _of_panel(design, dataset, draws)
    cells = dataset.cells
    total = _in_blocks(lambda some: by_cell(design, some, cells).sum(axis=1), draws, len(cells))
    if dataset.likelihood == "counts":
        return total
    events, exposure = cells["events"].to_numpy(), cells["exposure"].to_numpy()
    return total - (xlogy(events, exposure) - gammaln(events + 1)).sum()


def of_deaths(spec: HiddenCareSpec, data: Deaths, draws: Draws) -> np.ndarray:
    """(draw,): of the deaths, and of any survey of prevalence."""
    deaths, exposure = data.cells[["deaths", "exposure"]].to_numpy(float).T
    cases, people = data.survey[["cases", "people"]].to_numpy(float).T
    ways = gammaln(people + 1) - gammaln(cases + 1) - gammaln(people - cases + 1)

    def total(some: Draws) -> np.ndarray:
        expected = rates.cell_rates(spec, some, data.cells)[0] * exposure
        value = rates.log_likelihood(some, expected, deaths).sum(axis=1)
        if len(cases):
            share = rates.cell_rates(spec, some, data.survey)[1]
            value += (ways + xlogy(cases, share) + xlog1py(people - cases, -share)).sum(axis=1)
        return value

    return _in_blocks(total, draws, len(deaths))


def _of_panel(design: Design, dataset: Dataset, draws: Draws) -> np.ndarray:
    assert dataset.visits is not None
    exact, terms = panel_terms(design, draws, dataset.visits)
    return np.fromiter(in_threads(lambda pair: exact.value(*pair), terms), float)


def _in_blocks(total: Callable[[Draws], np.ndarray], draws: Draws, cells: int) -> np.ndarray:
    size = len(next(iter(draws.values())))
    blocks = map(list, batched(range(size), max(_BLOCK // cells, 1)))
    return np.concatenate([total({k: v[rows] for k, v in draws.items()}) for rows in blocks])
