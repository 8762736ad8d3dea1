"""Monthly chains of the hidden-care model, with a care node for each year of age at entry."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.special import exprel

from bayes_mlfi.errors import InputError
from bayes_mlfi.hidden.posterior import HiddenCarePosterior
from bayes_mlfi.hidden.results.future import Future, splines
from bayes_mlfi.hidden.spec import PAPERS_LAST_YEAR, HiddenCareSpec
from bayes_mlfi.posterior.draws import Draws
from bayes_mlfi.projection.adjustments import Adjustments
from bayes_mlfi.projection.chain import Chain, Graph, Profile, Setting, draws_for
from bayes_mlfi.projection.scenario import Scenario
from bayes_mlfi.spec.calendar import TOLERANCE, Time

AUTONOMOUS, CARE, DEAD = range(3)  # the states, and the first three nodes


class HiddenCareDynamics:
    """The `Dynamics` of the hidden-care family."""

    def __init__(
        self, posterior: HiddenCarePosterior, setting: Setting, profiles: Sequence[Profile]
    ) -> None:
        self._spec, self._profiles = posterior.spec, profiles
        for profile in profiles:
            _check(self._spec, profile)
        self._segments = [_segments(self._spec, setting, profile) for profile in profiles]
        self.draws = draws_for(posterior, setting)
        people = self._spec.population
        self._adjustments = Adjustments(
            self._spec, setting, profiles, Time(origin=people.years[0]), {"sex": people.sex}
        )
        self.warnings = [*self._adjustments.warnings, *_cautions(self._spec, profiles)]
        until = setting.scenario.trend_until
        if until is not None and self._spec.has_factor and until < people.years[-1]:
            self.warnings.append(
                f"The years up to {people.years[-1]} are fitted, so the trend stops there, and not "
                f"in {until:g}. To stop it sooner, fit again without the later years."
            )
        draws = posterior.arrays(self.draws)
        years = max(year.max() for _, _, year in self._segments) + 1
        future = _future(self._spec, draws, years, setting)
        self._factor = future.factor.T
        self._extra = None if self._spec.is_smooth else _extra_deaths(future, self._segments)
        ages = np.arange(self._spec.population.ages[0], setting.max_age + 1) + 0.5
        self._a, self._b = (np.ascontiguousarray(one.T) for one in splines(self._spec, draws, ages))

    def chain(self, profile: int, draws: slice) -> Chain:
        """One profile's chain."""
        segment, _, _ = self._segments[profile]
        onset, death, care, joins = self._rates(profile, draws)
        joins, joined_earlier = np.split(joins, [len(care)])
        graph, rows = _graph(care.shape[1]), np.arange(len(care))
        leave, joined = (onset + death) / 12, care[rows, joins] / 12
        entering = onset / 12 * np.exp(-np.minimum(leave, joined)) * exprel(-np.abs(leave - joined))
        probability = np.zeros((len(care), len(graph.source), care.shape[2]))
        _, staying, dying = np.split(probability[:, 3:], 3, axis=1)
        np.exp(care / -12, out=staying)
        np.subtract(1, staying, out=dying)
        probability[:, 0], probability[:, 2] = np.exp(-leave), 1.0
        probability[:, 1] = np.maximum(-np.expm1(-leave) - entering, 0)
        probability[rows, 3 + joins] = entering

        start = np.zeros((len(graph.state), care.shape[2]))
        start[:3] = self._profiles[profile].start[:, None]
        nodes = np.r_[joined_earlier, joins[np.r_[segment, segment[-1]]]]
        entry = np.tile([AUTONOMOUS, CARE, DEAD], (len(nodes), 1))
        entry[:, CARE] = np.flatnonzero(graph.state == CARE)[nodes]
        earlier, entry = np.split(entry, [len(joined_earlier)])
        return Chain(graph, segment, probability, start, entry, earlier)

    def rates(self, profile: int, draws: slice, start: np.ndarray | None = None) -> np.ndarray:
        """The intensities, (month, transition, draw). Death in care is the mean over those in it."""
        onset, death, care, joins = self._rates(profile, draws)
        chain, nodes = self.chain(profile, draws), care.shape[1]
        start = chain.start if start is None else start
        autonomous, in_care = start[AUTONOMOUS], start[chain.graph.state == CARE]
        found = []
        for s in chain.segment:
            total, mean = in_care.sum(axis=0), care[s, joins[s]].copy()
            np.divide((in_care * care[s]).sum(axis=0), total, out=mean, where=total > 0)
            found.append([onset[s], death[s], mean])
            step = chain.probability[s]
            in_care = in_care * step[3 + nodes : 3 + 2 * nodes] + autonomous * step[3 : 3 + nodes]
            autonomous = autonomous * step[0]
        return np.array(found)

    def _rates(self, profile: int, draws: slice) -> tuple[np.ndarray, ...]:
        """The rates out of Autonomous, (segment, draw), and out of care, (segment, node, draw).

        Also the care node that each segment's entrants join, and then those of the months before
        the start, back to the profile's longest stay. Node 0 is for a start in care.
        """
        _, age, year = self._segments[profile]
        person, youngest = self._profiles[profile], self._spec.population.ages[0]
        a, b = self._a[age - youngest, :, draws], self._b[age - youngest, :, draws]
        rates = a + b * self._factor[year, None, draws]
        if self._extra is not None:
            extra, rows = self._extra
            rates[:, 1:3] += extra[rows[profile], None, draws]
        onset, death, care = self._adjustments.apply(profile, rates[:, :3]).swapaxes(0, 1)
        if self._spec.variant == "markov":
            return onset, death, care[:, None], np.zeros_like(age)
        before = np.floor(person.age - np.arange(person.longest_stay, 0, -1) / 12 + TOLERANCE)
        entered = np.r_[np.floor(person.age - (person.duration or 0) + TOLERANCE), age, before]
        entered = np.maximum(entered, self._spec.knots.onset[0])
        later, joins = np.unique(entered[1:], return_inverse=True)
        since = np.maximum(age[:, None] - np.r_[entered[0], later], 0)
        care = rates[:, 2, None] + rates[:, 3, None] * since[..., None]
        return onset, death, self._adjustments.apply(profile, care[:, None], [2])[:, 0], 1 + joins


@cache
def _graph(care_nodes: int) -> Graph:
    """The chain's graph, with so many nodes for care.

    The edges are staying autonomous, dying while autonomous and staying dead; and then entering,
    staying in and dying in each care node.
    """
    care = np.r_[CARE, 3 : 2 + care_nodes]
    state = np.r_[AUTONOMOUS, CARE, DEAD, np.full(care_nodes - 1, CARE)]
    source = np.r_[AUTONOMOUS, AUTONOMOUS, DEAD, np.full(care_nodes, AUTONOMOUS), care, care]
    target = np.r_[AUTONOMOUS, DEAD, DEAD, care, care, np.full(care_nodes, DEAD)]
    return Graph(state, source, target)


def _check(spec: HiddenCareSpec, profile: Profile) -> None:
    youngest, first_year = spec.population.ages[0], spec.population.years[0]
    for name in profile.covariates:
        raise InputError(
            f"This model has no covariates, so leave out {name!r}. It is of one population "
            f"({spec.population.sex}); fit another for another."
        )
    if profile.year is None:
        raise InputError("This model's rates move with time, so give the starting year.")
    if profile.age < youngest or profile.year < first_year:
        raise InputError(
            f"This model has no rates before age {youngest} or before {first_year}, and the "
            f"projection starts at {profile.age:g} in {profile.year:g}. Start later."
        )
    if (profile.duration or 0) > profile.age:
        raise InputError(
            f"The duration, {profile.duration:g}, is more than the age. Give it in years."
        )


def _segments(spec: HiddenCareSpec, setting: Setting, profile: Profile) -> tuple[np.ndarray, ...]:
    """Each month's segment, and each segment's age last birthday and year, from the model's first."""
    segment, age, period = setting.segments(profile, Time(origin=spec.population.years[0]))
    return segment, age, period - 1


def _extra_deaths(
    future: Future, segments: Sequence[tuple[np.ndarray, ...]]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The residual's extra death rate in the cells visited, (cell, draw); and each profile's cells."""
    met = np.hstack([(age - future.spec.population.ages[0], year) for _, age, year in segments])
    cells, rows = np.unique(met, axis=1, return_inverse=True)
    ends = np.cumsum([len(age) for _, age, _ in segments])
    return future.extra_deaths(*cells).T, np.split(rows, ends[:-1])


def _future(spec: HiddenCareSpec, draws: Draws, years: int, setting: Setting) -> Future:
    """Each draw's future, under the setting's scenario."""
    scenario: Scenario = setting.scenario
    scenario.check_applies(spec.variant, has_trend=True)
    if scenario.trend_shift:
        raise InputError("This model's trend is its factor, which trend_shift cannot move.")
    fitted, until = spec.population.years, scenario.trend_until
    if until is not None and spec.has_factor and until < fitted[-1]:
        if until < PAPERS_LAST_YEAR:
            raise InputError(
                f"The factor is fitted up to {fitted[-1]}, so trend_until cannot be earlier."
            )
        until = fitted[-1]
    decays = np.inf if until is None else until - fitted[0]
    future = Future.of(spec, draws, years, setting.factor_rng(), decays, scenario.new_shocks)
    paths = future.factor
    fixed = scenario.fixed_factor(paths[:, len(fitted) - 1], paths.shape[1] - len(fitted))
    if fixed is not None:
        if (fixed < 0).any():
            raise InputError("This model's factor multiplies rates, so it cannot be negative.")
        paths[:, len(fitted) :] = fixed.T
    return future


def _cautions(spec: HiddenCareSpec, profiles: Sequence[Profile]) -> list[str]:
    (first, last), onset, found = spec.population.cohorts, spec.knots.onset[0], {}
    for profile in profiles:
        born = (profile.year or 0) - profile.age
        if not first - 5 <= born <= last + 30:
            found["cohort"] = (
                f"The projection is of people born in {born:g}, far outside the data's {first} to "
                f"{last}. The result is an extrapolation."
            )
        if profile.mix:
            continue
        if profile.start[CARE] and profile.age - (profile.duration or 0) < onset:
            found["early"] = (
                f"In this model nobody enters care before {onset}, so an earlier entry has the "
                "death rates of one at that age."
            )
        untimed = profile.duration is None and not profile.longest_stay
        if profile.start[CARE] and untimed and spec.variant != "markov":
            found["duration"] = (
                "No duration was given, so the stay in care is taken to have just begun. Give "
                "duration (--duration), the years already spent in it."
            )
    return list(found.values())
