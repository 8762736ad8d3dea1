"""A model and its data as the arrays that the compiled density takes."""

from typing import NamedTuple

import numpy as np

from bayes_mlfi.hidden.data.deaths import Deaths
from bayes_mlfi.hidden.data.survey import band_cells
from bayes_mlfi.hidden.model.rates import positions
from bayes_mlfi.hidden.model.residual import Residual
from bayes_mlfi.hidden.model.splines import basis
from bayes_mlfi.hidden.model.survival import Array
from bayes_mlfi.hidden.sampler.density import OPTIONAL_TERMS, log_posterior, smooth_rates
from bayes_mlfi.hidden.sampler.whitening import Whitening, coefficients_at, with_residual
from bayes_mlfi.hidden.spec import HiddenCareSpec


class Problem(NamedTuple):
    """The arrays that fix a posterior."""

    basis: Array  # (weight, 2, 4, age): each weight's part in a and in b~, at mid-age
    prior: Array  # (2, term): the mean and sd of each term's logarithm
    cells: Array  # (2, age, cohort): deaths, exposure
    layout: Array  # the number of years; whether m shapes b; the index of each optional term, or 0
    survey: Array  # (2, row): cases, people
    covered: Array  # (3, cell): the row, age and cohort of each cell that the survey covers
    shares: Array  # (cell,): each covered cell's share of its row
    whitening: Whitening

    @classmethod
    def of(cls, spec: HiddenCareSpec, data: Deaths) -> "Problem":
        """Lay the data out by age and cohort."""
        people, terms = spec.population, spec.terms_for(data.surveyed)
        ages = np.arange(*people.ages)
        cells = np.zeros((2, len(ages), people.cohorts[1] - people.cohorts[0] + 1))
        age, cohort = positions(spec, data.cells)
        cells[:, age, cohort] = deaths, exposure = data.cells[["deaths", "exposure"]].to_numpy().T
        prior = np.array(
            [[np.log(p.median) for p in terms.values()], [p.sd for p in terms.values()]]
        )
        places = [list(terms).index(t) if t in terms else 0 for t in OPTIONAL_TERMS]
        layout = np.array([len(people.years), spec.drift == "shared", *places])
        survey = np.ascontiguousarray(data.survey[["cases", "people"]].to_numpy(float).T)
        bands, shares = band_cells(data.survey, data.cells)
        covered = np.array([shares.tocoo().row, *positions(spec, bands)], int)
        arrays = basis(spec.weights, ages + 0.5), prior, cells, layout, survey, covered, shares.data
        problem = cls(*arrays, Whitening.none())
        if not spec.has_residual:
            return problem
        return problem._whitened(spec, data, (deaths + 0.5) / exposure, prior[0])

    @property
    def terms(self) -> int:
        """How many of a point's coordinates come before the factor's path."""
        return self.prior.shape[1]

    @property
    def at_sigma(self) -> int:
        """Where log sigma is in a point, or 0 if the factor is not random."""
        return self._at("sigma")

    @property
    def residuals(self) -> int:
        """How many of a whole point's coordinates, at its end, are the residual's."""
        return len(self.whitening.information)

    def density(self, point: Array) -> tuple[float, Array]:
        """The log posterior density, up to a constant, and its gradient."""
        return log_posterior(point, *self)

    def whitened_at(self, spec: HiddenCareSpec, data: Deaths, point: Array) -> "Problem":
        """The same posterior, with the residual's regression weighted by the rates at `point`."""
        smooth, coefficients = self._residual(point, np.zeros(self.residuals))
        rates = with_residual(smooth, coefficients, self.whitening).ravel()[self.whitening.place]
        return self._whitened(spec, data, rates, point)

    def innovations(self, point: Array) -> Array:
        """The residual's innovations at a whole `point`."""
        coefficients = self._residual(point, point[-self.residuals :])[1]
        return coefficients @ self.whitening.rotation / np.exp(point[self._at("residual_scale")])

    def _at(self, term: str) -> int:
        return int(self.layout[2 + OPTIONAL_TERMS.index(term)])

    def _residual(self, point: Array, z: Array) -> tuple[Array, Array]:
        smooth = smooth_rates(point, self.basis, self.terms, self.cells.shape[2], self.layout)[4]
        log_scale = point[self._at("residual_scale")]
        return smooth, coefficients_at(smooth, z, log_scale, self.whitening)[0]

    def _whitened(
        self, spec: HiddenCareSpec, data: Deaths, rates: Array, point: Array
    ) -> "Problem":
        """The problem whitened by a step of iteratively reweighted least squares from these `rates`."""
        (age, cohort), residual = positions(spec, data.cells), Residual(spec)
        deaths, exposure = self.cells[:, age, cohort]
        extra = np.exp(2 * point[self._at("dispersion")]) if self._at("dispersion") else 0.0
        expected = rates * exposure
        whitening = Whitening.of(
            age * self.cells.shape[2] + cohort,
            residual.design(age, age + cohort),
            residual.root(),
            np.log(rates) + deaths / expected - 1,
            expected / (1 + extra * expected),
        )
        return self._replace(whitening=whitening)
