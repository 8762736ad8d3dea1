"""Running nutpie's sampler on a `Density`, through its private extension module ``nutpie._lib``.

Its public functions take only a PyMC, Stan or Python model, and take seconds to import.
"""

import sys
from collections.abc import Callable, Mapping
from functools import cache
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from bayes_mlfi.compiled.density import Density, copier
from bayes_mlfi.compiled.interpreted import INTERPRETED

_STATISTICS = {  # ArviZ's names, and nutpie's
    "diverging": "diverging",
    "energy": "energy",
    "tree_depth": "depth",
    "reached_max_treedepth": "maxdepth_reached",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "lp": "logp",
}
_REPORT_EVERY = 200  # milliseconds


class RunningChains:
    """Chains of NUTS, which start at once in background threads.

    `start` gives a chain's first point, and `adaptation` is that of the mass matrix. `settings` have
    nutpie's names. `report` is told now and then how many draws the chains have made in all.
    """

    def __init__(
        self,
        density: Density,
        start: Callable[[np.random.Generator], np.ndarray],
        seed: int | None,
        adaptation: Literal["diag", "low_rank"],
        settings: Mapping[str, Any],
        threads: int,
        report: Callable[[int], None],
    ) -> None:
        nutpie, words = _extension(), density.words.ctypes.data
        kinds = {"diag": nutpie.PyNutsSettings.Diag, "low_rank": nutpie.PyNutsSettings.LowRank}
        chosen = kinds[adaptation](seed)
        chosen.update(dict(settings))
        self._size = size = len(start(np.random.default_rng(0)))
        dimensions: dict[str, int] = {}  # nutpie fills it in
        model = nutpie.PyMcModel(
            nutpie.LogpFunc(density.address, words, density),
            nutpie.ExpandFunc(size, size, copier(), words, density),
            nutpie.PyVariable.new_variables(["point"], ["float64"], [(size,)], dimensions, {}),
            size,
            dimensions,
            {},
            lambda chain_seed: start(np.random.default_rng(chain_seed)),
            None,
        )
        self._sampler = nutpie.PySampler.from_pymc(
            chosen,
            1 if INTERPRETED else threads,  # so that a debugger meets one chain at a time
            model,
            nutpie.ProgressType.none(),
            lambda chains: report(sum(chain.finished_draws for chain in chains)),
            _REPORT_EVERY,
            nutpie.PyStorage.arrow(),
        )

    def finish(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Wait for the points, (chain, draw, coordinate), and the statistics, each (chain, draw).

        Both begin with the warm-up. The statistics have ArviZ's names.
        """
        try:
            self._sampler.wait(None)
        except BaseException:  # Ctrl-C too
            self._sampler.abort()
            raise
        draws, stats = self._sampler.take_results().get_arrow_trace()
        points = np.array([pa.array(chain["point"]).flatten().to_numpy() for chain in draws])
        statistics = {
            name: np.array([pa.array(chain[column]).to_numpy(False) for chain in stats])
            for name, column in _STATISTICS.items()
        }
        return points.reshape(len(draws), -1, self._size), statistics


@cache
def _extension() -> Any:
    """``nutpie._lib``, loaded without the package around it, which would import all of ArviZ."""
    name = "nutpie._lib"
    if name not in sys.modules:
        package: Any = find_spec("nutpie")
        found: Any = PathFinder.find_spec(name, package.submodule_search_locations)
        sys.modules[name] = module_from_spec(found)
        found.loader.exec_module(sys.modules[name])
    return sys.modules[name]
