"""A nation's data as a fit uses them: each source's rows, and the cells that the rows are of."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from bayes_mlfi.errors import InputError
from bayes_mlfi.populations.figures import LABELS, Figures
from bayes_mlfi.populations.sheets import by_single_ages

DEATHS = "deaths"  # that source's name
NEARLY_ALL = 100  # the age from which the few who are left may be taken together
_BAND = 5  # years of age
SEX = "nation_sex"  # the cells' own column, beside any covariate that says the same


def refuse_nation(nation: "Nation | None", what: str) -> None:
    """Stop where `what` cannot be done with a nation's data."""
    if nation is not None:
        raise InputError(
            f"With a nation's data there is no {what}. See the limits in docs/nation.md."
        )


@dataclass(frozen=True)
class Nation:
    """`rows` are those of `Figures`, by ``source``, with the ``states`` of a prevalence as ``A|B``.

    `cells` has every `SEX`, ``age`` and ``year`` of the model's range, in that order, with its
    ``exposure``, and any ``period`` and covariate. Without counts, the exposure is a life table's.
    """

    rows: pd.DataFrame
    cells: pd.DataFrame

    @cached_property
    def states(self) -> dict[str, list[str]]:
        """Each source, with the states whose prevalence it gives. The deaths have none."""
        firsts = self.rows.drop_duplicates("source")
        pairs = zip(firsts["source"], firsts["states"], strict=True)
        return {str(name): str(held).split("|") if held else [] for name, held in pairs}

    @property
    def sexes(self) -> list[str]:
        """The sexes that the model tells apart, or the one that it is of."""
        return list(map(str, self.cells[SEX].unique()))

    @property
    def ages(self) -> range:
        """The cells' ages last birthday."""
        return range(int(self.cells["age"].min()), int(self.cells["age"].max()) + 1)

    @property
    def years(self) -> range:
        """The cells' calendar years."""
        return range(int(self.cells["year"].min()), int(self.cells["year"].max()) + 1)

    @property
    def is_share(self) -> np.ndarray:
        """Whether each row is of prevalence, and not of deaths."""
        return (self.rows["states"] != "").to_numpy()

    @cached_property
    def exposure(self) -> csr_array:
        """Each row's person-years in each cell: (row, cell). A row of both sexes covers both."""
        each = by_single_ages(
            self.rows[LABELS].assign(row=np.arange(len(self.rows))), self.ages[-1]
        )
        cells = self.cells[[SEX, "age", "year", "exposure"]].assign(cell=np.arange(len(self.cells)))
        pairs = each.merge(cells, on=["age", "year"])
        pairs = pairs[
            (pairs["sex"] == "total") | (pairs["sex"].astype(str) == pairs[SEX].astype(str))
        ]
        entries = pairs["exposure"].to_numpy(), (pairs["row"].to_numpy(), pairs["cell"].to_numpy())
        return csr_array(entries, (len(self.rows), len(cells)))

    @cached_property
    def sizes(self) -> np.ndarray:
        """Each row's person-years or people. Where a source gives none, they are its cells' exposure."""
        return np.where(self.rows["size"].isna(), self.exposure.sum(axis=1), self.rows["size"])

    @cached_property
    def pool(self) -> np.ndarray:
        """Which of the `pooled` rows each row is in."""
        keys = self.rows[["source", "year", "sex"]].assign(band=self.rows["age"] // _BAND)
        return keys.groupby(list(keys), sort=False).ngroup().to_numpy()

    @cached_property
    def pooling(self) -> csr_array:
        """Each row's share of its pool: (pooled row, row)."""
        shares = self.sizes / np.bincount(self.pool, self.sizes)[self.pool]
        return csr_array((shares, (self.pool, np.arange(len(shares)))))

    @cached_property
    def pooled(self) -> pd.DataFrame:
        """The rows that are fitted: ``source, year, sex, band, value, size``, in fives of age."""
        firsts = self.rows.groupby(self.pool)[["source", "year", "sex", "age"]].first()
        return firsts.assign(
            band=firsts.pop("age") // _BAND,
            value=self.pooling @ self.rows["value"].to_numpy(),
            size=np.bincount(self.pool, self.rows["size"]),
        )

    @cached_property
    def averaging(self) -> csr_array:
        """Each cell's share of each row: (row, cell)."""
        return csr_array(self.exposure / self.exposure.sum(axis=1)[:, None])

    def figures(self, source: str) -> Figures:
        """One source, as it was read."""
        rows = self.rows[self.rows["source"] == source].astype({"sex": object})
        return Figures(source, rows[[*LABELS, "value", "size"]], not self.states[source])
