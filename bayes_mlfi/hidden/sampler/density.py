"""The log posterior density and its gradient, compiled as one function.

A point holds the logarithms of: the splines' weights, m, then sigma and the dispersion where the
model has them, then the factor in each year after the first where it is random.
"""

from math import exp, log, log1p, pi, sqrt

import numpy as np

from bayes_mlfi.compiled import kernel
from bayes_mlfi.hidden.survival import Array, observables, pull_back, survive


@kernel
def _stirling_error(x: float) -> tuple[float, float]:
    """What log Gamma(x) has beyond Stirling's formula, and its derivative."""
    value = slope = 0.0
    while x < 12:
        step = log1p(1 / x)
        value += (x + 0.5) * step - 1
        slope += step - (x + 0.5) / (x * (x + 1))
        x += 1
    r = 1 / x
    r2 = r * r
    value += r * (1 / 12 - r2 * (1 / 360 - r2 * (1 / 1260 - r2 / 1680)))
    slope -= r2 * (1 / 12 - r2 * (1 / 120 - r2 * (1 / 252 - r2 / 240)))
    return value, slope


@kernel
def _deaths(cells: Array, mortality: Array, size: float) -> tuple[float, Array, float]:
    """The deaths' log-likelihood less its constant, with its slopes in the rates and in `size`.

    `size` is the negative binomial's, or zero for Poisson deaths. Its gamma functions are cancelled
    by hand: in floating point their difference is noise at large sizes, which looks like a mode.
    """
    total, d_mortality, d_size = 0.0, np.zeros(mortality.shape), 0.0
    base, d_base = _stirling_error(size) if size > 0 else (0.0, 0.0)
    for age in range(mortality.shape[0]):
        for c in range(mortality.shape[1]):
            deaths, exposure = cells[0, age, c], cells[1, age, c]
            if exposure == 0:
                continue
            mean = exposure * mortality[age, c]
            total += deaths * log(mean / max(deaths, 1))
            if size == 0:
                total += deaths - mean
                d_mortality[age, c] = (deaths - mean) / mortality[age, c]
                continue
            both, excess = deaths + size, (deaths - mean) / (size + mean)
            log_ratio, (error, d_error) = log1p(excess), _stirling_error(both)
            total += both * log_ratio - log(both / size) / 2 + (error - base)
            d_mortality[age, c] = size * excess / mortality[age, c]
            d_size += (log_ratio - excess) + deaths / (2 * size * both) + (d_error - d_base)
    return total, d_mortality, d_size


@kernel
def _survey(cells: Array, prevalence: Array) -> tuple[float, Array]:
    """The survey's binomial log-likelihood less its constant, and its slope in the prevalence."""
    total, d_prevalence = 0.0, np.zeros(prevalence.shape)
    for age in range(prevalence.shape[0]):
        for c in range(prevalence.shape[1]):
            cases, people, p = cells[2, age, c], cells[3, age, c], prevalence[age, c]
            if people > 0:
                total += cases * log(p) + (people - cases) * log(1 - p)
                d_prevalence[age, c] = cases / p - (people - cases) / (1 - p)
    return total, d_prevalence


@kernel
def _log_scaled_bessel(z: float) -> tuple[float, float]:
    """``log(I1(z) exp(-z))``, and its derivative times z."""
    term, total, moment, k = 1.0, 1.0, 0.0, 0
    while abs(term) > 1e-17 * total:
        k += 1
        if z < 30:  # the power series
            term *= z * z / (4 * k * (k + 1))
        else:  # Hankel's expansion, whose terms fall below rounding before they grow
            term *= ((2 * k - 1) ** 2 - 4) / (8 * k * z)
        total, moment = total + term, moment + k * term
    if z < 30:
        return log(total * z / 2) - z, 1 + 2 * moment / total - z
    return log(total) - 0.5 * log(2 * pi * z), -0.5 - moment / total


@kernel
def path_density(factor: Array, m: float, sigma: float) -> tuple[float, Array, float, float]:
    """The ARG log density of the logarithms of ``factor[1:]``, (year,).

    Also its slopes in log `factor`, log `m` and log `sigma`.
    """
    rho = exp(-m)
    scale = sigma**2 * -np.expm1(-m) / (2 * m)
    total, d_path, d_rho, d_scale = 0.0, np.zeros(len(factor)), 0.0, 0.0
    for year in range(1, len(factor)):
        x, y = sqrt(rho * factor[year - 1] / scale), sqrt(factor[year] / scale)
        bessel, d_bessel = _log_scaled_bessel(2 * x * y)
        total += log(x * y) - (y - x) ** 2 + bessel
        d_x, d_y = (1 + d_bessel) / 2 + x * (y - x), (1 + d_bessel) / 2 - y * (y - x)
        d_path[year - 1] += d_x
        d_path[year] += d_y
        d_rho += d_x
        d_scale -= d_x + d_y
    return total, d_path, d_scale * (m / np.expm1(m) - 1) - m * d_rho, 2 * d_scale


@kernel
def log_posterior(
    point: Array, basis: Array, prior: Array, cells: Array, layout: Array
) -> tuple[float, Array]:
    """The log density at `point`, up to a constant, and its gradient. `Problem` has the shapes."""
    weights, ages, terms = basis.shape[0], basis.shape[3], prior.shape[1]
    years, at_sigma, at_dispersion = layout[0], layout[1], layout[2]
    total, gradient, value = 0.0, np.zeros(len(point)), np.exp(point)
    for term in range(terms):
        score = (point[term] - prior[0, term]) / prior[1, term]
        total -= score**2 / 2
        gradient[term] = -score / prior[1, term]

    m = value[weights]
    factor = np.ones(years)
    for year in range(1, years):
        factor[year] = value[terms + year - 1] if at_sigma else exp(-m * year)
    growth = np.exp(m * np.arange(ages))  # from b~ of equation 12 to b
    a, b = np.zeros((4, ages)), np.zeros((4, ages))
    for weight in range(weights):
        for rate in range(4):
            for age in range(ages):
                a[rate, age] += value[weight] * basis[weight, 0, rate, age]
                b[rate, age] += value[weight] * basis[weight, 1, rate, age] * growth[age]

    tape = survive(a, b, factor, cells.shape[2])
    mortality, prevalence = observables(tape, years)
    size = exp(-2 * point[at_dispersion]) if at_dispersion else 0.0
    of_deaths, d_mortality, d_size = _deaths(cells, mortality, size)
    of_survey, d_prevalence = _survey(cells, prevalence)
    total += of_deaths + of_survey
    d_a, d_b, d_factor = pull_back(a, b, factor, tape, d_mortality, d_prevalence)

    gradient[at_dispersion] -= 2 * size * d_size
    for rate in range(4):
        for age in range(ages):
            gradient[weights] += m * age * d_b[rate, age] * b[rate, age]
    for weight in range(weights):
        slope = 0.0
        for rate in range(4):
            for age in range(ages):
                slope += d_a[rate, age] * basis[weight, 0, rate, age]
                slope += d_b[rate, age] * basis[weight, 1, rate, age] * growth[age]
        gradient[weight] += slope * value[weight]
    if at_sigma:
        of_path, d_path, d_m, d_sigma = path_density(factor, m, value[at_sigma])
        total += of_path
        gradient[weights] += d_m
        gradient[at_sigma] += d_sigma
        for year in range(1, years):
            gradient[terms + year - 1] = d_path[year] + d_factor[year] * factor[year]
    else:
        for year in range(1, years):
            gradient[weights] -= m * year * d_factor[year] * factor[year]
    return total, gradient
