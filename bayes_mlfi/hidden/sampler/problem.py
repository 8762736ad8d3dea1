"""A model and its data as the arrays that the compiled density takes."""

from typing import NamedTuple

import numpy as np

from bayes_mlfi.hidden.deaths import Deaths
from bayes_mlfi.hidden.rates import positions
from bayes_mlfi.hidden.sampler.density import log_posterior
from bayes_mlfi.hidden.spec import HiddenCareSpec
from bayes_mlfi.hidden.splines import basis
from bayes_mlfi.hidden.survival import Array


class Problem(NamedTuple):
    """The arrays that fix a posterior."""

    basis: Array  # (weight, 2, 4, age): each weight's part in a and in b~, at mid-age
    prior: Array  # (2, term): the mean and sd of each term's logarithm
    cells: Array  # (4, age, cohort): deaths, exposure, cases, people
    layout: Array  # the number of years, then where sigma and the dispersion are in a point, or 0

    @classmethod
    def of(cls, spec: HiddenCareSpec, data: Deaths) -> "Problem":
        """Lay the data out by age and cohort."""
        people, terms = spec.population, spec.terms
        ages = np.arange(*people.ages)
        cells = np.zeros((4, len(ages), people.cohorts[1] - people.cohorts[0] + 1))
        cells[:2, *positions(spec, data.cells)] = data.cells[["deaths", "exposure"]].to_numpy().T
        cells[2:, *positions(spec, data.survey)] = data.survey[["cases", "people"]].to_numpy().T
        prior = np.array(
            [[np.log(p.median) for p in terms.values()], [p.sd for p in terms.values()]]
        )
        places = [list(terms).index(t) if t in terms else 0 for t in ("sigma", "dispersion")]
        layout = np.array([len(people.years), *places])
        return cls(basis(spec.weights, ages + 0.5), prior, cells, layout)

    @property
    def terms(self) -> int:
        """How many of a point's coordinates come before the factor's path."""
        return self.prior.shape[1]

    @property
    def at_sigma(self) -> int:
        """Where log sigma is in a point, or 0 if the factor is not random."""
        return int(self.layout[1])

    def density(self, point: Array) -> tuple[float, Array]:
        """The log posterior density, up to a constant, and its gradient."""
        return log_posterior(point, *self)
