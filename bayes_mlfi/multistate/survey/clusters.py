"""Each person's cluster and stratum, and the spread of totals that follows from them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, naming
from bayes_mlfi.tables.sheet import Sheet, label

FEW_CLUSTERS = 20  # degrees of freedom


@dataclass(frozen=True)
class Clusters:
    """The first stage of sampling. Clusters are taken as drawn with replacement within strata."""

    cluster: np.ndarray  # (person,)
    stratum: np.ndarray  # (cluster,)
    lonely: tuple[str, ...] = ()  # the strata that have one cluster

    @classmethod
    def of_one_each(cls, people: int) -> "Clusters":
        """People who were drawn one by one."""
        return cls(np.arange(people), np.zeros(people, dtype=int))

    @property
    def freedom(self) -> int:
        """The design's degrees of freedom: clusters less strata."""
        return len(self.stratum) - int(self.stratum.max()) - 1

    def deviations(self, scores: np.ndarray) -> np.ndarray:
        """Each cluster's total of `scores` (person, k) less its stratum's mean, as (cluster, k).

        Their cross-product estimates the covariance of the sum of all the scores.
        The one cluster of a lonely stratum is set against the mean of all, which errs on the wide side.
        """
        totals = summed(scores, self.cluster, len(self.stratum))
        sizes = np.bincount(self.stratum)
        means = summed(totals, self.stratum, len(sizes)) / sizes[:, None]
        means[sizes == 1] = totals.mean(axis=0)
        scale = np.sqrt(sizes / np.maximum(sizes - 1, 1))
        return (totals - means[self.stratum]) * scale[self.stratum, None]

    @property
    def description(self) -> str:
        """The numbers of clusters and strata, in words."""
        count, strata = len(self.stratum), self.stratum.max() + 1
        units = "people" if count == len(self.cluster) else "clusters"
        return f"{count:,} {units} in {strata:,} strata" if strata > 1 else f"{count:,} {units}"

    @property
    def cautions(self) -> list[str]:
        """What weakens the design's intervals."""
        found = []
        if self.lonely:
            found.append(
                f"There is only one cluster in {naming('stratum', 'strata', self.lonely)}, so its "
                "spread is unknown. It is set against the mean of all the clusters, which errs on "
                "the wide side. Merge each such stratum with a similar one."
            )
        if self.freedom < FEW_CLUSTERS:
            found.append(
                f"There are too few clusters for steady intervals: {self.description} leave "
                f"{self.freedom} degrees of freedom, and {FEW_CLUSTERS} are needed. Intervals are "
                "widened as for Student's t, and their width is itself rough."
            )
        return found


def summed(rows: np.ndarray, group: np.ndarray, groups: int) -> np.ndarray:
    """The sum (group, k) of each group's `rows` (row, k)."""
    sums = np.empty((groups, rows.shape[1]))
    for k, column in enumerate(rows.T):
        sums[:, k] = np.bincount(group, column, minlength=groups)
    return sums


def read_clusters(sheet: Sheet, columns: dict[str, str]) -> Clusters | None:
    """The clusters in the `columns` that ``[survey]`` names. One label in two strata is two clusters."""
    if not {"cluster", "stratum"} & set(columns):
        return None
    if "id" not in sheet:
        raise InputError(
            f"{sheet.source} has no people, and [survey]'s clusters and strata are of people. Give "
            "visits or spells, or leave them out."
        )
    person, ids = sheet.people()
    stratum, names = np.zeros(len(ids), dtype=int), ["all"]
    if "stratum" in columns:
        stratum, names = _of_each_person(sheet, person, "stratum", "strata", columns["stratum"])
    cluster_code = np.arange(len(ids))
    if "cluster" in columns:
        cluster_code, _ = _of_each_person(sheet, person, "cluster", "clusters", columns["cluster"])
    keys, cluster = np.unique(stratum * len(ids) + cluster_code, return_inverse=True)
    strata = keys // len(ids)
    lonely = tuple(repr(names[s]) for s in np.flatnonzero(np.bincount(strata) == 1))
    clusters = Clusters(cluster, strata, lonely)
    if clusters.freedom < 1:
        raise InputError(
            f"{sheet.source} has too few clusters: no stratum has more than one cluster, so there "
            "is no spread between them. Check [survey]'s columns, merge strata, or leave them out."
        )
    return clusters


def _of_each_person(
    sheet: Sheet, person: np.ndarray, name: str, plural: str, column: str
) -> tuple[np.ndarray, list[str]]:
    """Each person's code, and the codes' labels. One of a person's rows is enough to give it."""
    raw, found = pd.factorize(sheet.frame[name])
    labels, same = np.unique([label(value).strip() for value in found], return_inverse=True)
    codes = np.r_[same, -1].astype(int)[raw]
    of_person = np.full(person.max() + 1, -1)
    of_person[person[codes >= 0]] = codes[codes >= 0]
    sheet.refuse(of_person[person] < 0, f"the person has no {name} in {column!r}. Fill it in.")
    torn = np.isin(person, person[(codes >= 0) & (codes != of_person[person])])
    sheet.refuse(
        torn,
        f"the person is in two {plural} of {column!r}. Give each the {name} that they were first "
        "sampled in; or, if these are different people, give each their own id.",
    )
    return of_person, labels.tolist()
