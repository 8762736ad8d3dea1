"""Each person's state, or set of possible states, from their answers about daily living and illness."""

import numpy as np

from bayes_mlfi.errors import InputError, listing
from bayes_mlfi.multistate.data.hrs.answers import Answers
from bayes_mlfi.multistate.data.hrs.names import Plan, stems_of
from bayes_mlfi.multistate.data.hrs.options import Hrs

LIVING = {"H": (0, 0), "M": (0, 1), "D": (1, 0), "MD": (1, 1)}  # (disabled, ill)
DEAD = "Dead"
_OPEN = 2  # the answers do not settle it; 0 is no, and 1 is yes
_CANT_DO, _DONT_DO = 2, 9
_ADL_CODES = (0, 1, _CANT_DO, _DONT_DO)
# (disabled, ill), each 0, 1 or _OPEN: the state, or the set of states.
_NAMES = np.array(
    [
        [
            "|".join(
                name
                for name, (is_disabled, is_ill) in LIVING.items()
                if disabled in (is_disabled, _OPEN) and ill in (is_ill, _OPEN)
            )
            for ill in range(3)
        ]
        for disabled in range(3)
    ],
    dtype=object,
)


def states(answers: Answers, plan: Plan, options: Hrs, responded: np.ndarray) -> np.ndarray:
    """Each person's state in each wave, shape (people, waves), like ``H`` or ``H|D``."""
    held = [wave for wave, any_ in zip(plan.years, responded.any(axis=0), strict=True) if any_]
    _require(answers, held, options)
    disabled = np.column_stack([_disabled(answers, wave, options) for wave in plan.years])
    ill = _ill(answers, plan, options) if options.states != 3 else 0
    return _NAMES[np.where(responded, disabled, _OPEN), ill]


def _require(answers: Answers, waves: list[int], options: Hrs) -> None:
    """Refuse a file that lacks a needed column, which would quietly leave every state open."""
    adls = [f"r{wave}{adl}" for wave in waves for adl in stems_of(options.adls)]
    lacking = [f"{name}a" for name in adls if name not in answers and f"{name}a" not in answers]
    cure = "Add them to the extract, or choose other `waves` or `adls`"
    if not lacking and options.dont_do != "missing":
        lacking = [name for name in adls if name not in answers]
        cure = 'Only they tell who answered "don\'t do". Add them, or leave out `dont_do`'
    if not lacking and options.states != 3:
        illnesses = [f"r{wave}{stem}" for wave in waves for stem in stems_of(options.illnesses)]
        lacking = [name for name in illnesses if name not in answers]
        cure = "Add them to the extract, or choose other `waves`, other `illnesses` or three states"
    if lacking:
        raise InputError(
            f"{answers.source} lacks the columns {listing(map(str.upper, lacking))}. {cure}."
        )


def _disabled(answers: Answers, wave: int, options: Hrs) -> np.ndarray:
    """Whether each person is disabled in this wave: 0, 1 or `_OPEN`."""
    adls = stems_of(options.adls)
    raw = answers.stacked((f"r{wave}{adl}" for adl in adls), _ADL_CODES)
    recoded = answers.stacked((f"r{wave}{adl}a" for adl in adls), _ADL_CODES)
    answer = np.where(np.isnan(recoded), raw, recoded)
    if options.dont_do != "missing":
        answer[(raw == _DONT_DO) | (recoded == _DONT_DO)] = options.dont_do == "difficulty"
    least = np.isin(answer, (1, _CANT_DO)).sum(axis=1)
    most = len(adls) - (answer == 0).sum(axis=1)
    return np.select([least >= options.adl_threshold, most < options.adl_threshold], [1, 0], _OPEN)


def _ill(answers: Answers, plan: Plan, options: Hrs) -> np.ndarray:
    """Whether each person is ill in each wave, shape (people, waves): 0, 1 or `_OPEN`.

    A yes holds from then on. "Never had it" also answers for any earlier wave left blank.
    """
    waves = [*plan.earlier, *plan.years]
    ever = np.array(
        [
            answers.stacked((f"r{wave}{stem}" for wave in waves), (0, 1))
            for stem in stems_of(options.illnesses)
        ]
    )  # (illnesses, people, waves)
    yes = np.logical_or.accumulate(ever == 1, axis=2)
    never = (ever == 0) & ~yes
    never = np.logical_or.accumulate(never[..., ::-1], axis=2)[..., ::-1]
    return np.select([yes.any(axis=0), never.all(axis=0)], [1, 0], _OPEN)[:, len(plan.earlier) :]
