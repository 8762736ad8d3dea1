"""A warning on the data that carries its cures, so that a fit can say what each would do to the answer."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

if TYPE_CHECKING:
    from bayes_mlfi.multistate.data.stays import Stays
    from bayes_mlfi.multistate.spec import Spec


@dataclass(frozen=True)
class Cure:
    """A change to the model's keys, or to what was read, that is right if a suspected cause is."""

    words: str  # that open a sentence, as in "Without the copies"
    keys: Mapping[str, Any] = field(default_factory=dict)  # under which to read the data again
    stays: "Callable[[Stays, Spec], Stays] | None" = None  # whoever loses all loses visits too
    table: Callable[[pd.DataFrame], pd.DataFrame] | None = None  # of cells, or people's covariates

    @classmethod
    def of_keys(cls, table: str | None = None, **keys: Any) -> Self:
        """Setting some keys, in one `table` of the model or at its top."""
        return cls(f"With {as_written(**keys)}", {table: keys} if table else keys)


class Doubt(str):
    """A warning's text, with the `cures` for its likeliest causes in order."""

    cures: tuple[Cure, ...]

    def __new__(cls, text: str, *cures: Cure | None) -> Self:
        doubt = super().__new__(cls, text)
        doubt.cures = tuple(filter(None, cures))
        return doubt


def as_written(**keys: Any) -> str:
    """Some keys with their values, as a model file has them."""
    stated = (f"{key} = {json.dumps(one, ensure_ascii=False)}" for key, one in keys.items())
    return " and ".join(one.removesuffix(".0") for one in stated)


def cures_of(warning: str) -> tuple[Cure, ...]:
    """A warning's cures. A plain sentence has none."""
    return warning.cures if isinstance(warning, Doubt) else ()
