"""Turning a row for each person into a row for each visit, with an account of what is left out."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, naming
from bayes_mlfi.multistate.data.hrs import timing
from bayes_mlfi.multistate.data.hrs.answers import Answers
from bayes_mlfi.multistate.data.hrs.exclusions import Exclusions
from bayes_mlfi.multistate.data.hrs.names import WAVE, WAVE_YEAR, Plan, Status
from bayes_mlfi.multistate.data.hrs.options import Hrs
from bayes_mlfi.multistate.data.hrs.states import DEAD, states


@dataclass
class _Sample:
    """The people and interviews that are still in the sample. Each that is dropped is recorded."""

    ids: np.ndarray  # (people,)
    waves: np.ndarray  # (waves,)
    people: np.ndarray  # (people,)
    seen: np.ndarray  # (people, waves)
    exclusions: Exclusions

    def note(self, what: str, why: str, where: np.ndarray) -> None:
        """Record those still in the sample for whom `where` holds: (people,) or (people, waves)."""
        if where.ndim == 1:
            self.exclusions.add(what, why, self.ids[where & self.people])
        else:
            person, wave = np.nonzero(where & self.seen)
            self.exclusions.add(what, why, self.ids[person], self.waves[wave])

    def drop_interviews(self, why: str, where: np.ndarray) -> None:
        self.note("interview", why, where)
        self.seen &= ~where

    def drop_people(self, why: str, where: np.ndarray) -> None:
        self.note("person", why, where)
        self.people &= ~where
        self.drop_interviews(
            "the person was dropped", np.broadcast_to(where[:, None], self.seen.shape)
        )


def histories(answers: Answers, plan: Plan, options: Hrs) -> tuple[pd.DataFrame, Exclusions]:
    """The survey as visits, in order of person and time, indexed by each person's row."""
    waves, years = np.array(list(plan.years)), np.array(list(plan.years.values()), dtype=float)
    status = answers.stacked((f"r{wave}iwstat" for wave in waves), list(Status))
    responded = status == Status.RESPONDED
    exclusions = Exclusions(
        answers.source,
        f"{len(status):,} people, with {responded.sum():,} interviews in waves {waves[0]} to "
        f"{waves[-1]} ({years[0]:g} to {years[-1]:g})",
    )
    ids = _ids(answers, options.id.casefold())
    sample = _Sample(ids, waves, np.ones(len(ids), dtype=bool), responded.copy(), exclusions)

    sample.drop_people("not interviewed in these waves", ~responded.any(axis=1))
    sex = answers.numbers("ragender", (1, 2))
    sample.drop_people("no sex", np.isnan(sex))
    birth = _births(answers, sample)
    time = _interview_times(answers, sample, birth)
    death = timing.deaths(answers, status, np.where(sample.seen, time, np.nan), years)
    if options.nonresponse == "alive":
        time = _with_nonresponse(sample, status, time, years, death)
    died = death.counted
    for why, where in death.uncounted.items():
        sample.note("death", why, where)
    if options.ages:
        died = _within_ages(sample, options.ages, time, birth, death, years)
    extras = _covariates(answers, plan, sample)
    if plan.weights:
        extras["weight"] = _weights(answers, plan.weights, plan.stand_ins, sample)
    sample.drop_people("no interview is left", ~sample.seen.any(axis=1))
    sample.drop_people("seen once, with no death to follow", sample.seen.sum(axis=1) + died < 2)
    for why, where in death.filled.items():
        sample.note("filled", why, where & died)

    # A death is one more column after the waves, with the covariates of the last interview.
    person, slot = np.nonzero(np.column_stack([sample.seen, died & sample.people]))
    dead = slot == len(waves)
    asked = np.where(dead, np.roll(slot, 1), slot)
    wave = np.where(dead, death.wave[person], slot)
    when = np.where(dead, death.time[person], time[person, asked])
    visits = {
        "id": ids[person],
        "time": when,
        "age": np.round((when - birth[person]) * 1e9) / 1e9,  # so that a birthday is exact
        "state": np.where(dead, DEAD, states(answers, plan, options, responded)[person, asked]),
        "female": (sex[person] == 2).astype(np.int64),
        **{name: values[person, asked] for name, values in extras.items()},
        WAVE: waves[wave],
        WAVE_YEAR: years[wave],
    }
    if "synthetic" in answers:
        visits["synthetic"] = answers.numbers("synthetic")[person]
    return pd.DataFrame(visits, answers.table.index[person]).astype({"state": "str"}), exclusions


def _ids(answers: Answers, name: str) -> np.ndarray:
    column = answers.table[name]
    for wrong, cause in (
        (column.isna(), "is missing. Fill it in, or remove the row"),
        (column.duplicated(keep=False), "is repeated. Keep one row for each person"),
    ):
        if wrong.any():
            rows = naming("row", "rows", column.index[wrong])
            first = "" if column[wrong].isna().any() else f" {column[wrong].iloc[0]}"
            raise InputError(f"{answers.source}, {rows}: {name.upper()}{first} {cause}.")
    if column.dtype.kind == "f" and (column % 1 == 0).all():
        return column.to_numpy(np.int64)
    return column.to_numpy()


def _births(answers: Answers, sample: _Sample) -> np.ndarray:
    """Each person's time of birth, in calendar years. Those with no year of birth are dropped."""
    year = answers.numbers("rabyear", timing.YEARS)
    month = answers.numbers("rabmonth", timing.MONTHS)
    sample.drop_people("no year of birth", np.isnan(year))
    sample.note("filled", "no month of birth: put in July", np.isnan(month))
    return timing.month_start(year, month)


def _interview_times(answers: Answers, sample: _Sample, birth: np.ndarray) -> np.ndarray:
    """Each interview's time, shape (people, waves). Those with no date, or a wrong one, are dropped."""
    dates = [
        timing.interview_month(answers, wave, held)
        for wave, held in zip(sample.waves, sample.seen.any(axis=0), strict=True)
    ]
    year, month = np.stack(dates, axis=-1)
    time = timing.month_start(year, month)
    sample.drop_interviews("no date", np.isnan(year))
    sample.drop_interviews("dated before birth", time < birth[:, None])
    sample.drop_interviews("dated after death", time > timing.latest_death(answers)[:, None])
    sample.drop_interviews(
        "dated no later than the one before", time <= _latest_before(time, sample.seen)
    )
    sample.note("filled", "no month of interview: put in July", np.isnan(month))
    return time


def _latest_before(time: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The latest of each person's times in the earlier waves."""
    latest = np.fmax.accumulate(np.where(seen, time, np.nan), axis=1)
    return np.column_stack([np.full(len(time), np.nan), latest[:, :-1]])


def _with_nonresponse(
    sample: _Sample,
    status: np.ndarray,
    time: np.ndarray,
    years: np.ndarray,
    death: timing.DeathDates,
) -> np.ndarray:
    """Add a visit in the middle of each wave at which someone was known only to be alive."""
    middle = years + timing.MID_YEAR
    after = -_latest_before(-time[:, ::-1], sample.seen[:, ::-1])[:, ::-1]
    end = np.fmin(after, np.where(death.counted, death.time, np.inf)[:, None])
    alive = (status == Status.ALIVE) & (middle > _latest_before(time, sample.seen)) & (middle < end)
    sample.seen |= alive
    sample.note("filled", "alive but did not respond: a visit in July, with the state open", alive)
    return np.where(alive, middle, time)


def _within_ages(
    sample: _Sample,
    ages: tuple[float, float],
    time: np.ndarray,
    birth: np.ndarray,
    death: timing.DeathDates,
    years: np.ndarray,
) -> np.ndarray:
    """Drop interviews at other ages, and return the deaths that still count."""
    age = np.floor(time - birth[:, None] + 1e-9)
    why = f"outside the ages {ages[0]:g} to {ages[1]:g}"
    sample.drop_interviews(why, (age < ages[0]) | (age > ages[1]))
    # Had the person lived, that wave's interview would have been dropped. So the death is too.
    due = np.fmax(years[death.wave] + timing.MID_YEAR, death.time)
    past = np.floor(due - birth + 1e-9) > ages[1]
    sample.note("death", f"reported at a wave past age {ages[1]:g}", death.counted & past)
    return death.counted & ~past


def _covariates(answers: Answers, plan: Plan, sample: _Sample) -> dict[str, np.ndarray]:
    """Each covariate by person and wave. An answer holds until the next one."""
    found = {}
    for name, columns in plan.covariates.items():
        if any(map(answers.is_text, set(columns))):
            given = answers.table.reindex(columns=columns).astype(object)
        else:
            given = pd.DataFrame(answers.stacked(columns))
        carried = given.ffill(axis="columns")
        sample.drop_interviews(f"no {name}", carried.isna().to_numpy())
        sample.note("filled", f"no {name}: taken from the wave before", given.isna().to_numpy())
        found[name] = carried.to_numpy()
    return found


def _weights(
    answers: Answers, columns: list[str], stand_ins: list[str] | None, sample: _Sample
) -> np.ndarray:
    """Weights by person and wave. A zero stays, since its interview ends the interval before."""
    given = answers.stacked(columns)
    if stand_ins:
        lacking, others = ~(given > 0).any(axis=0), answers.stacked(stand_ins)
        taken = lacking & ~np.isnan(others)
        sample.note(
            "filled",
            "the wave has no RwWTCRNH: RwWTRESP is used, which is 0 in a nursing home",
            taken,
        )
        given = np.where(taken, others, given)
    if sample.seen[:, 0].any() and np.isnan(given[:, 0]).all():
        raise InputError(
            f"{answers.source} has no weights for wave {sample.waves[0]} ({columns[0].upper()}), so all "
            "of its interviews would be lost. Add them to the extract, or choose later `waves`."
        )
    carried = pd.DataFrame(np.where(sample.seen, given, np.nan)).ffill(axis="columns").to_numpy()
    sample.drop_interviews("no weight", np.isnan(carried))
    sample.note("filled", "no weight: taken from the interview before", np.isnan(given))
    sample.drop_people(
        "a weight of zero throughout",
        sample.seen.any(axis=1) & ~((carried != 0) & sample.seen).any(axis=1),
    )
    return carried
