"""How a model's covariates say which sex someone is, which is all that a nation's tables say of them."""

from collections.abc import Mapping, Sequence
from typing import Any

from bayes_mlfi.errors import InputError, listing
from bayes_mlfi.populations.sheets import SPELLINGS

NAMES = ("female", "male", "sex", "gender")
_TRUTHS = {"true": True, "1": True, "false": False, "0": False}


def sex_codes(levels: Mapping[str, Sequence[Any] | None]) -> dict[str, dict[str, Any]]:
    """Each sex's values of the covariates that name it, or nothing if none does.

    `levels` has every covariate, with its levels if it is a category.
    """
    names = [name for name in levels if name.casefold() in NAMES]
    if not names:
        return {}
    codes = {sex: {name: _code(name, levels[name], sex) for name in names} for sex in NAMES[:2]}
    codes = {sex: code for sex, code in codes.items() if None not in code.values()}
    if not codes:
        raise InputError(
            f"The covariate {listing(names)} does not say which value is which sex, so it cannot be "
            "matched to a population. Give it the values female and male, or use `female` as 0 or 1."
        )
    return codes


def _code(name: str, levels: Sequence[Any] | None, sex: str) -> Any:
    is_flag, is_that = name.casefold() in NAMES[:2], name.casefold() == sex
    if levels is None:
        return int(is_that) if is_flag else None
    for level in levels:
        word = str(level).casefold()
        if SPELLINGS.get(word) == sex or (is_flag and _TRUTHS.get(word) == is_that):
            return level
    return None
