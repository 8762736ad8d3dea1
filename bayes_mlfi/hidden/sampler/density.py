"""The log posterior density and its gradient, compiled as one function.

A point holds the logarithms of the terms, in the spec's order, and then of the factor in each year
after the first where it is random. A *whole* point also has any residual's standard normal z (see
`whitening`). If they are left off they are taken as zero, which gives very nearly the density with
the residual integrated out.
"""

from math import exp, log, log1p, pi, sqrt

import numpy as np

from bayes_mlfi.compiled.kernels import kernel
from bayes_mlfi.hidden.model.survival import Array, Tape, observables, pull_back, survive
from bayes_mlfi.hidden.sampler.whitening import (
    Whitening,
    coefficients_at,
    pull_back_residual,
    with_residual,
)

# The terms that only some models have. `Problem.layout` holds each one's index in a point.
OPTIONAL_TERMS = ("sigma", "dispersion", "residual_scale", "survey_dispersion", "care_home_odds")


@kernel
def _stirling_error(x: float) -> tuple[float, float]:
    """The error of Stirling's formula for log Gamma(x), and its derivative."""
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
def _log_rising(x: float, n: float) -> tuple[float, float]:
    """``log(Gamma(x + n) / Gamma(x))`` without cancellation, and its derivative in x."""
    (after, d_after), (before, d_before) = _stirling_error(x + n), _stirling_error(x)
    step = log1p(n / x)
    value = (x + n - 0.5) * step + n * (log(x) - 1) + (after - before)
    return value, step + n / (2 * x * (x + n)) + (d_after - d_before)


@kernel
def _cases(cases: float, people: float, p: float, size: float) -> tuple[float, float, float]:
    """A survey row's log-likelihood less its constant, and its slopes in `p` and in log `size`.

    `size` is one over the beta-binomial's squared dispersion, or zero for binomial cases.
    """
    others = people - cases
    if size == 0:
        return cases * log(p) + others * log1p(-p), cases / p - others / (1 - p), 0.0
    alpha, beta = size / (1 - p), size / p
    (yes, d_yes), (no, d_no) = _log_rising(alpha, cases), _log_rising(beta, others)
    both, d_both = _log_rising(alpha + beta, people)
    d_alpha, d_beta = alpha * (d_yes - d_both), beta * (d_no - d_both)
    return yes + no - both, d_alpha / (1 - p) - d_beta / p, d_alpha + d_beta


@kernel
def _survey(
    survey: Array, covered: Array, shares: Array, prevalence: Array, size: float, counted: float
) -> tuple[float, Array, float, float]:
    """The log-likelihood of a survey that counts the share `counted` of those in care.

    Also its slopes in the prevalence, in log `size` and in log `counted`.
    """
    p, d_p = np.zeros(survey.shape[1]), np.empty(survey.shape[1])
    for cell in range(len(shares)):
        row, age, c = covered[0, cell], covered[1, cell], covered[2, cell]
        p[row] += counted * shares[cell] * prevalence[age, c]
    total, d_size, d_counted, d_prevalence = 0.0, 0.0, 0.0, np.zeros(prevalence.shape)
    for row in range(len(p)):
        value, d_p[row], slope = _cases(survey[0, row], survey[1, row], p[row], size)
        total, d_size, d_counted = total + value, d_size + slope, d_counted + d_p[row] * p[row]
    for cell in range(len(shares)):
        row, age, c = covered[0, cell], covered[1, cell], covered[2, cell]
        d_prevalence[age, c] += counted * shares[cell] * d_p[row]
    return total, d_prevalence, d_size, d_counted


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
def smooth_rates(
    point: Array, basis: Array, terms: int, cohorts: int, layout: Array
) -> tuple[Array, Array, Array, Tape, Array, Array]:
    """The model at `point`: a, b, the factor, the `Tape`, the smooth death rates and the prevalence."""
    weights, ages, years = basis.shape[0], basis.shape[3], layout[0]
    m, factor = exp(point[weights]), np.ones(years)
    for year in range(1, years):
        factor[year] = exp(point[terms + year - 1] if layout[2] else -m * year)
    a, b = np.zeros((4, ages)), np.zeros((4, ages))
    for weight in range(weights):
        value = exp(point[weight])
        for rate in range(4):
            for age in range(ages):
                a[rate, age] += value * basis[weight, 0, rate, age]
                b[rate, age] += value * basis[weight, 1, rate, age]
    if layout[1]:  # from b~ of equation 12 to b
        for age in range(ages):
            growth = exp(m * age)
            for rate in range(4):
                b[rate, age] *= growth
    tape = survive(a, b, factor, cohorts)
    mortality, prevalence = observables(tape, years)
    return a, b, factor, tape, mortality, prevalence


@kernel
def log_posterior(
    point: Array,
    basis: Array,
    prior: Array,
    cells: Array,
    layout: Array,
    survey: Array,
    covered: Array,
    shares: Array,
    whitening: Whitening,
) -> tuple[float, Array]:
    """The log density at `point`, up to a constant, and its gradient. `Problem` has the shapes."""
    weights, ages, terms = basis.shape[0], basis.shape[3], prior.shape[1]
    years, at_sigma, at_dispersion = layout[0], layout[2], layout[3]
    at_scale, at_survey, at_odds = layout[4], layout[5], layout[6]
    total, gradient, m = 0.0, np.zeros(len(point)), exp(point[weights])
    for term in range(terms):
        score = (point[term] - prior[0, term]) / prior[1, term]
        total -= score**2 / 2
        gradient[term] = -score / prior[1, term]

    a, b, factor, tape, smooth, prevalence = smooth_rates(
        point, basis, terms, cells.shape[2], layout
    )
    size = exp(-2 * point[at_dispersion]) if at_dispersion else 0.0
    if at_scale:
        start, z = terms + (years - 1 if at_sigma else 0), np.zeros(len(whitening.information))
        for i in range(start, len(point)):
            z[i - start] = point[i]
        coefficients, mean = coefficients_at(smooth, z, point[at_scale], whitening)
        mortality = with_residual(smooth, coefficients, whitening)
        of_deaths, d_smooth, d_size = _deaths(cells, mortality, size)
        of_residual, d_z, d_scale = pull_back_residual(
            d_smooth, mortality, smooth, coefficients, mean, point[at_scale], whitening
        )
        total += of_residual
        gradient[at_scale] += d_scale
        for i in range(start, len(point)):
            gradient[i] = d_z[i - start]
    else:
        of_deaths, d_smooth, d_size = _deaths(cells, smooth, size)
    gradient[at_dispersion] -= 2 * size * d_size

    size = exp(-2 * point[at_survey]) if at_survey else 0.0
    counted = 1 / (1 + exp(-point[at_odds])) if at_odds else 1.0
    of_survey, d_prevalence, d_size, d_counted = _survey(
        survey, covered, shares, prevalence, size, counted
    )
    total += of_deaths + of_survey
    gradient[at_survey] -= 2 * d_size
    gradient[at_odds] += (1 - counted) * d_counted

    d_a, d_b, d_factor = pull_back(a, b, factor, tape, d_smooth, d_prevalence)
    if layout[1]:
        for age in range(ages):
            growth = exp(m * age)
            for rate in range(4):
                gradient[weights] += m * age * d_b[rate, age] * b[rate, age]
                d_b[rate, age] *= growth
    for weight in range(weights):
        slope = 0.0
        for rate in range(4):
            for age in range(ages):
                slope += d_a[rate, age] * basis[weight, 0, rate, age]
                slope += d_b[rate, age] * basis[weight, 1, rate, age]
        gradient[weight] += slope * exp(point[weight])
    if at_sigma:
        of_path, d_path, d_m, d_sigma = path_density(factor, m, exp(point[at_sigma]))
        total += of_path
        gradient[weights] += d_m
        gradient[at_sigma] += d_sigma
        for year in range(1, years):
            gradient[terms + year - 1] = d_path[year] + d_factor[year] * factor[year]
    else:
        for year in range(1, years):
            gradient[weights] -= m * year * d_factor[year] * factor[year]
    return total, gradient
