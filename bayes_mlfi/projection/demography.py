"""A projection with the questions that a demographer asks of it."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from bayes_mlfi.display import readable
from bayes_mlfi.errors import InputError, ModelWarning, listing, whole
from bayes_mlfi.projection.chain import Dynamics, Profile
from bayes_mlfi.projection.decomposition import STARTING_MIX, LifeTable, split_gap
from bayes_mlfi.projection.deferred import whole_of
from bayes_mlfi.projection.entries import moves_out
from bayes_mlfi.projection.exits import with_closed
from bayes_mlfi.projection.health_table import HEADINGS, HealthTable, health_rows, healthy_states
from bayes_mlfi.projection.profiles import Profiles
from bayes_mlfi.projection.projector import Projector, of_chain
from bayes_mlfi.projection.result import Result
from bayes_mlfi.projection.sojourns import mean_stay, next_states, one_stay
from bayes_mlfi.spec.calendar import TOLERANCE

_STARTS = {
    "observed": "the data's own mix of states",
    "stable": "the mix of states that the rates imply",
}


class Demography(Projector):
    """Health expectancies as they are published, gaps explained, and single stays."""

    def health_table(self, healthy: str | Sequence[str] | None = None) -> HealthTable:
        """Total, healthy and unhealthy years and the healthy share, as a paper prints them.

        Parameters
        ----------
        healthy
            The states or groups that count as healthy. By default they are the living states outside
            the group ``disabled``, or the first state if the model has no such group.

        Returns
        -------
        HealthTable
            A row for each profile, with ``to_csv()``, ``to_markdown()`` and ``to_latex()``.
        """
        spec, quantities = self._posterior.spec, self._quantities
        chosen = healthy_states(spec, healthy)

        def answer(dynamics: Dynamics, profile: int, draws: slice) -> np.ndarray:
            years = quantities.years(self._course(dynamics, profile, draws))
            return health_rows(years, quantities.alive, chosen)

        result = self._for_life()._result(answer, {"quantity": list(HEADINGS)})
        caption = f"Years {self.setting.extent}, on the {self.setting.basis} basis"
        has_age = self.profiles.each[0].has_age
        for name, word in (("age", "from age"), ("year", "in")):
            values = {getattr(profile, name) for profile in self.profiles.each}
            if len(values) == 1 and None not in values and (name != "age" or has_age):
                caption += f", {word} {values.pop():g}"
        if len(starts := {self._start(profile) for profile in self.profiles.each}) == 1:
            caption += f", starting from {starts.pop()}"
        caption += f". Healthy is {listing(np.array(spec.states)[chosen])}."
        if result.draws.sizes["draw"] > 1:
            caption += " Intervals hold the central 95%."
        return HealthTable(replace(result, notes=(caption, *result.notes)))

    def decomposition(
        self, by: Literal["transition", "age", "both"] = "transition", *, band: int = 5
    ) -> Result:
        """The second profile's expectancies less the first's, split into parts that sum to the gap.

        The projection must have two profiles of one age, such as ``female=[0, 1]``,
        ``year=[2000, 2010]`` or ``by="female"``.

        Parameters
        ----------
        by
            ``"transition"``, the default, gives a ``part`` for each and one for the ``starting
            mix``. ``"age"`` gives one for each ``age_band`` in which the rates differ, with the
            starting mix in the first. ``"both"`` crosses them.
        band
            The years in a band of age; by default 5.

        Returns
        -------
        Result
            Years, by ``quantity`` (``life_expectancy`` and ``years_in:X``) and by those parts.
        """
        spec, quantities, each = self._posterior.spec, self._quantities, self.profiles.each
        if by not in ("transition", "age", "both"):
            raise InputError(f"by must be 'transition', 'age' or 'both', and is {by!r}.")
        if len(each) != 2 or each[0].age != each[1].age:
            found = "two of different ages" if len(each) == 2 else len(each)
            raise InputError(
                f"A gap is between two profiles of one age, and the projection has {found}. Give "
                "one thing two values, such as female=[0, 1] (--set female=0,1)."
            )
        ages = each[0].age + self._months()[:-1] / 12
        bands = np.floor(ages / whole("band", band, 1) + TOLERANCE)
        firsts = np.unique(bands, return_index=True)[1]
        edges = [*ages[firsts], min(ages[-1] + 1 / 12, self.setting.max_age)]
        sets = 1.0 * np.vstack([quantities.alive, quantities.sets])

        def answer(dynamics: Dynamics, _: int, draws: slice) -> np.ndarray:
            one, other = (
                LifeTable.of(dynamics.chain(i, draws), dynamics.rates(i, draws), sets)
                for i in range(2)
            )
            by_month, mix = split_gap(one, other, *spec.ends)
            parts = np.pad(np.add.reduceat(by_month, firsts), ((0, 0), (0, 1), (0, 0), (0, 0)))
            parts[0, -1] = mix
            parts = parts.transpose(2, 1, 0, 3)
            return parts if by == "both" else parts.sum(axis=2 if by == "transition" else 1)

        labels = {"quantity": quantities.expectancy_names[: len(sets)]}
        if by != "age":
            labels["part"] = [*spec.transitions, STARTING_MIX]
        if by != "transition":
            labels["age_band"] = [
                f"{edges[i]:.4g} to {edges[i + 1]:.4g}" for i in range(len(firsts))
            ]
        gap = self._for_life()._result(answer, labels, rows=Profiles(each[:1], (), {}))
        first, second = self._names()
        return replace(gap, notes=(f"The gap is {second}, less {first}.", *gap.notes))

    def sojourn(self) -> Result:
        """The mean length of a stay in each living ``state``, for someone who enters it at the start.

        The rates move on during the stay, and those at ``max_age`` hold after it.

        Returns
        -------
        Result
            Years, by ``state``.
        """
        spec = self._posterior.spec
        return self._of_stays("state", lambda s: (partial(mean_stay, state=s), [spec.states[s]]))

    def next_state(self) -> Result:
        """The chance that a stay ends by each ``transition``, for the stays of `sojourn`.

        Returns
        -------
        Result
            Probabilities by ``transition``. Those out of one state add up to 1.
        """
        names, (source, target) = (
            np.array(self._posterior.spec.transitions),
            self._posterior.spec.ends,
        )
        return self._of_stays(
            "transition",
            lambda s: (
                partial(next_states, state=s, targets=target[source == s]),
                names[source == s].tolist(),
            ),
        )

    def continuance(self, within: str | None = None) -> Result:
        """A continuance table of the stay that the projection starts in. Later stays are not mixed in.

        Parameters
        ----------
        within
            A state or group, among whose states a move does not end the stay. By default it is the
            starting state alone.

        Returns
        -------
        Result
            By ``month`` and ``quantity``: ``lasting``, the chance that the stay goes on so long; and
            for each transition that ends it, its yearly rate in the month that follows, if any.

        Examples
        --------
        >>> import bayes_mlfi as mlfi
        >>> claim = mlfi.published("sherris-wei-3", variant="static").project(80, state="D", female=1)
        >>> claim.continuance().draws["quantity"].values.tolist()
        ['lasting', 'D -> H', 'D -> Dead']
        """
        spec, starts = self._posterior.spec, np.array([one.start for one in self.profiles.each])
        inside = (starts > 0).any(axis=0) if within is None else spec.members(within)
        if within is None and inside.sum() > 1:
            raise InputError(
                "The projection starts in several states. Name the state or group whose stay to follow."
            )
        if not (starts @ inside).all():
            raise InputError(
                f"Not every profile starts in {within}. Project only the people who do."
            )
        ending, source = moves_out(spec, inside), spec.ends[0]
        places = [*map(spec.transitions.index, ending)]
        elsewhere = np.array(spec.transitions)[~inside[source]].tolist()

        def answer(dynamics: Dynamics, profile: int, draws: slice) -> np.ndarray:
            there = self._quantities.occupancy(dynamics.chain(profile, draws)) * inside[:, None]
            lasting = there.sum(axis=1, keepdims=True)
            following = np.pad(
                dynamics.rates(profile, draws), [(0, 1), (0, 0), (0, 0)], constant_values=np.nan
            )
            with np.errstate(invalid="ignore"):  # once nobody is left, there are no rates
                rates = (following * there[:, source])[:, places] / lasting
                return np.concatenate([lasting / lasting[0], rates], axis=1)

        # A population's mix needs the ways in.
        before = self.setting.before or self.setting.scenario
        stay = self._varied(
            self.profiles, replace(with_closed(self.setting, elsewhere), before=before)
        )
        result = stay._result(answer, {"month": self._months(), "quantity": ["lasting", *ending]})
        return replace(result, notes=tuple(n for n in result.notes if n not in self._cut_short))

    def true_states(self) -> pd.DataFrame:
        """The chance of each true state at each past visit, in a projection from a panel's ``histories``.

        Returns
        -------
        pandas.DataFrame
            ``id``, ``time``, the state ``recorded``, each true ``state`` and its ``chance``. That is
            given the person's whole history, and is a mean over the draws. The dead are included.

        Examples
        --------
        >>> import bayes_mlfi as mlfi, pandas as pd
        >>> fit = mlfi.published("sherris-wei-3", variant="static")
        >>> visits = pd.DataFrame({"id": 1, "time": [2000, 2002], "state": ["H", "H|D"]})
        >>> person = fit.project(histories=visits.assign(age=[80, 82], female=1))
        >>> person.true_states()["chance"].round(1).tolist()
        [1.0, 0.0, 0.0, 0.9, 0.1, 0.0]
        """
        if self.profiles.histories is None:
            raise InputError(
                "True states need people's visits. Project with histories= (--histories)."
            )
        table = self.profiles.histories.true_states(self._posterior, self.setting)
        table.attrs["notes"] = (*self._posterior.caveats, *self.profiles.histories.notes)
        return table

    def _of_stays(self, dim: str, ask: Callable[[int], tuple[Callable, list[str]]]) -> Result:
        """A result about one stay in each living state, joined along `dim`.

        `ask` gives, for a state, a function of its stay's occupancy and that answer's labels.
        """
        spec, occupancy = self._posterior.spec, self._quantities.occupancy

        def of_state(state: str) -> Result:
            with warnings.catch_warnings(action="ignore", category=ModelWarning):
                stay = self._varied(*one_stay(spec, state, self.profiles, self.setting))
            answer, labels = ask(spec.index(state))
            return stay._result(of_chain(lambda chain: answer(occupancy(chain))), {dim: labels})

        each = [of_state(state) for state in spec.living]
        return replace(
            each[0],
            _values=xr.concat([one.draws for one in each], dim),
            notes=tuple(note for note in self.notes if note not in self._cut_short),
            _again=lambda path: xr.concat([whole_of(one._again(path)) for one in each], dim),
        )

    def _start(self, profile: Profile) -> str:
        if profile.mix:
            return _STARTS[profile.mix]
        shares = zip(self._posterior.spec.states, profile.start, strict=True)
        return listing(s if p == 1 else f"{100 * p:.3g}% {s}" for s, p in shares if p)

    def _names(self) -> list[str]:
        """A name for each of two profiles, from the values in which they differ."""
        labels = {
            name.removeprefix("start_"): values[1] if isinstance(values, tuple) else values
            for name, values in self.profiles.coords.items()
        }
        differ = {n: v for n, v in labels.items() if len(v) == 2 and v[0] != v[1]}
        return [listing(f"{n} = {readable(v[i], n)}" for n, v in differ.items()) for i in range(2)]
