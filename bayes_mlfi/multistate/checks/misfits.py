"""The runs of a breakdown's groups whose events are further from the fit's than chance explains."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri, xlogy

from bayes_mlfi.multistate.checks.breakdowns import Breakdown

type Array = np.ndarray

_FALSE_ALARMS = 0.002  # for each breakdown, shared among its transitions and its runs
_TRIFLE = 0.1
_LAST_PERIODS = 3  # the most that are held against the earlier ones
_STEP = 1.25  # the least factor by which a rate surely steps from one age to the next
_DRIFT = 0.1  # the sd of a period's own log rate that is assumed until the periods show theirs


@dataclass(frozen=True)
class Misfit:
    """One transition's events in the groups that are `inside` a run, against those in the rest."""

    by: Breakdown
    transition: int
    inside: Array  # (group,)
    score: float  # standard normal, if the model is right and the run was chosen beforehand
    pointed_to: float | None = None  # at a break: the events that the other groups' line implies

    def totals(self, inside: bool = True) -> tuple[float, float]:
        """The observed and the expected events of the run, or of the rest."""
        chosen, t = self.inside == inside, self.transition
        return self.by.observed[t, chosen].sum(), self.by.expected[t, chosen].sum()

    def ratio(self, inside: bool = True) -> float:
        """Observed over expected, in the run or in the rest."""
        observed, expected = self.totals(inside)
        return (observed + 0.5) / (expected + 0.5)

    @property
    def least_ratio(self) -> float:
        """The factor by which the run surely differs from the rest, up or down."""
        size = abs(np.log(self.ratio() / self.ratio(False)))
        return float(np.exp(size * (1 - 2 / abs(self.score))))


def deviation(observed: Array, expected: Array) -> Array:
    """Twice the Poisson log-likelihood that is gained by moving the `expected` to the `observed`."""
    expected = np.maximum(expected, 1e-300)
    return np.maximum(2 * (xlogy(observed, observed / expected) - observed + expected), 0)


def misfits(by: Breakdown, sloped: Array) -> Iterator[Misfit]:
    """Each transition's worst run, if it is beyond chance.

    A run is any neighbouring groups, or one level. The test is the likelihood ratio of two rates
    against one, scaled by whatever variance the weights and the noise add. Where the fit is `sloped`
    (transition,) along the breakdown, its slope has taken up part of any misfit, and that is allowed for.
    """
    size = len(by.low)
    first, last = np.triu_indices(size) if by.high is not None else (np.arange(size),) * 2
    sums = np.pad([by.observed, by.expected, by.variance], ((0, 0), (0, 0), (1, 0))).cumsum(axis=2)
    inside = sums[..., last + 1] - sums[..., first]  # (total, transition, run)
    outside = (sums[..., -1:] - inside).clip(0)
    level = sums[0, :, -1:] / np.maximum(sums[1, :, -1:], 1e-300)
    gain = sum(deviation(side[0], level * side[1]) for side in (inside, outside))
    share = inside[1] / np.maximum(sums[1, :, -1:], 1e-300)
    spread = [side[2] / np.maximum(side[1], 1e-300) for side in (inside, outside)]
    scores = np.sqrt(gain / np.maximum((1 - share) * spread[0] + share * spread[1], 0.25))
    if sloped.any():
        # The plain score still counts, since a prior may have held the slope.
        scores[sloped] = np.maximum(scores, _given_a_slope(by, first, last, scores))[sloped]
    scores *= (inside[1] > 1e-6) & (outside[1] > 1e-6)
    bar = -ndtri(_FALSE_ALARMS / len(scores) / len(first))
    for t in np.flatnonzero(scores.max(axis=1) > bar).tolist():
        run, groups = scores[t].argmax(), np.arange(size)
        chosen = (first[run] <= groups) & (groups <= last[run])
        yield Misfit(by, t, _smaller_side(by, t, chosen), scores[t, run])


def _smaller_side(by: Breakdown, transition: int, inside: Array) -> Array:
    """The run; or the rest, if that is smaller and all but a trifle of it lies on one side."""
    shares = by.expected[transition] / by.expected[transition].sum()
    if shares @ inside <= 0.5:
        return inside
    if by.high is None:
        return ~inside if len(inside) == 2 else inside
    before = inside.cumsum() == 0
    lesser, greater = sorted((before, ~inside & ~before), key=lambda side: shares @ side)
    return greater if shares @ lesser <= _TRIFLE * (shares @ greater) else inside


def _given_a_slope(by: Breakdown, first: Array, last: Array, scores: Array) -> Array:
    """The `scores` (transition, run) with a line fitted too.

    They are the score test's, but no more than the likelihood ratio allows, which suits few events.
    """
    assert by.high is not None
    groups, middle = np.arange(len(by.low)), (by.low + by.high) / 2
    weights = by.expected / np.maximum(by.expected.sum(axis=1, keepdims=True), 1e-300)
    line = (middle - (weights @ middle)[:, None])[:, None]  # (transition, 1, group)
    runs = ((first[:, None] <= groups) & (groups <= last[:, None])) * 1.0
    level = runs - (weights @ runs.T)[..., None]
    along = np.einsum("trg,tg->tr", level * line, weights)[..., None]
    sloped = level - line * along / np.maximum(
        (line**2 * weights[:, None]).sum(2)[..., None], 1e-12
    )
    before, after = (np.einsum("trg,tg->tr", one**2, by.variance) + 1e-9 for one in (level, sloped))
    residuals = np.einsum("trg,tg->tr", sloped, by.observed - by.expected)
    return np.minimum(abs(residuals) / np.sqrt(after), scores * np.sqrt(before / after).clip(max=4))


def steps_in_age(by: Breakdown, sloped: Array) -> Iterator[Misfit]:
    """The `sloped` transitions whose rate jumps at some age, as no bend in its curve would.

    A slope takes up most of such a step, and what it leaves is too small to show how much it matters.
    The ages past the step are taken for the odd ones, unless those before it are few.
    """
    assert by.high is not None
    middle = (by.low + by.high) / 2
    for t in np.flatnonzero(sloped).tolist():
        seen = by.expected[t] > 1
        if seen.sum() < 6:
            continue
        observed, expected, ages = by.observed[t, seen], by.expected[t, seen], middle[seen]
        # Square roots of counts are nearly normal, and change by half as much as their logs.
        root = expected / np.sqrt(by.variance[t, seen])
        residuals = 2 * (np.sqrt(observed / expected) - 1) * root
        curve = np.linalg.qr(root[:, None] * (ages - ages.mean())[:, None] ** [0, 1, 2])[0]
        columns = np.c_[residuals, root[:, None] * (ages[:, None] >= ages[1:])]
        columns -= curve @ (curve.T @ columns)
        sizes = np.linalg.norm(columns, axis=0)
        scores = abs(columns[:, 0] @ columns[:, 1:]) / sizes[1:]
        cut, score = scores.argmax() + 1, scores.max()
        bar = -ndtri(_FALSE_ALARMS / 2 / len(sloped) / len(scores))
        if score > max(bar, sizes[0] / np.sqrt(2)) and (score - 2) / sizes[cut] > np.log(_STEP):
            inside = middle >= ages[cut]
            inside ^= by.expected[t, inside].sum() > 0.85 * by.expected[t].sum()
            line = log_line(by.observed[t], by.expected[t], middle, seen & ~inside)[0]
            yield Misfit(by, t, inside, score, (by.expected[t] * line)[inside].sum())


def last_periods(by: Breakdown, fitted: Array, least: float) -> Iterator[Misfit]:
    """The transitions whose last periods leave the earlier ones' line, by at `least` some factor.

    A factor or a piece of time follows such a break, and so leaves no residual, and a projection starts
    from it. The `fitted` rates (transition, period) are therefore first divided out.
    """
    for t, base in enumerate(by.expected / fitted):
        seen, found = np.flatnonzero(base > 0), []
        for count in range(1, min(_LAST_PERIODS, max(len(seen) - 2, 1), len(seen) - 1) + 1):
            inside = (np.arange(len(base)) >= seen[-count]) & (base > 0)
            found.append(_against_earlier(Misfit(by, t, inside, 0.0), base, least))
        worst = max(found, key=lambda one: one.score, default=None)
        if worst and worst.score > -ndtri(_FALSE_ALARMS / len(fitted) / 2):
            yield worst


def _against_earlier(run: Misfit, base: Array, least: float) -> Misfit:
    """The run with its score, which allows for chance and for the periods' own scatter."""
    by, t, earlier = run.by, run.transition, ~run.inside & (base > 0)
    observed, seen = by.observed[t], run.totals()[0]
    line, variance, leverage = log_line(observed, base, by.low, earlier)
    implied = base * line
    pointed_to = implied[run.inside].sum()
    size = abs(np.log((seen + 0.5) / (pointed_to + 0.5)))
    if observed[earlier].sum() < 10 or size < np.log(least):
        return run
    spread = by.variance[t].sum() / by.expected[t].sum()
    chance = spread * (1 + pointed_to * variance[run.inside].mean())
    noise = spread / (implied[earlier] + 0.5)
    squares = np.log((observed[earlier] + 0.5) / (implied[earlier] + 0.5)) ** 2 - noise
    scatter = np.average(squares, weights=1 / (noise + _DRIFT**2) ** 2).clip(0) * earlier.sum()
    scatter = (scatter + _DRIFT**2) / max(earlier.sum() - 1, 1) * (1 + leverage[run.inside].mean())
    if (by_chance := deviation(np.array(seen), pointed_to) / chance) == 0:
        return run
    return replace(run, score=(1 / by_chance + scatter / size**2) ** -0.5, pointed_to=pointed_to)


def log_line(observed: Array, base: Array, time: Array, used: Array) -> tuple[Array, Array, Array]:
    """A Poisson regression of the `used` groups on time: each group's multiple of its `base`.

    Also gives the variance of its logarithm, and its leverage were all groups as well measured. A slope
    needs three groups.
    """
    centred = (time - time[used].mean()) / max(np.ptp(time), 1e-9) * (used.sum() > 2)
    columns = np.column_stack([np.ones(len(time)), centred])
    point = np.array([np.log((observed[used].sum() + 0.5) / base[used].sum()), 0.0])
    for _ in range(12):
        mean = (base * np.exp(columns @ point)) * used
        curvature = columns.T @ (columns * mean[:, None]) + np.diag([0.5, 0.25])
        slope = columns.T @ (observed * used - mean) - [0, 0.25 * point[1]]
        point += np.linalg.solve(curvature, slope).clip(-1, 1)
    variance = (columns @ np.linalg.inv(curvature) * columns).sum(axis=1)
    leverage = (columns @ np.linalg.pinv(columns[used].T @ columns[used]) * columns).sum(axis=1)
    return np.exp(columns @ point), variance, leverage
