"""What an insurer assumes beside the model: lapses, expenses, a margin, its own rates and stresses."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from bayes_mlfi.errors import InputError, finite, nearest
from bayes_mlfi.outputs import PathLike, replacing
from bayes_mlfi.pricing.interest import Interest, discount_of, yearly_rate
from bayes_mlfi.projection.scenario import Scenario, held, read_for
from bayes_mlfi.spec.files import read_toml
from bayes_mlfi.spec.model import ModelSpec
from bayes_mlfi.spec.states import StateSpace, tidy_transition

KINDS = ("mortality", "inception", "recovery")  # the sets of transitions that a stress can name

type Scale = Mapping[str, float | Sequence[float]]


@dataclass(frozen=True)
class Stress:
    """A shock of your own, for `Portfolio.stresses` and the rate card.

    Parameters
    ----------
    name
        Its label in the table.
    scale
        Multipliers of rates, by default none. A key is a transition, or ``"mortality"``,
        ``"inception"`` or ``"recovery"`` for every transition of that kind. A list goes by year
        from the valuation, and its last is held.
    lapse
        Multiplies the lapse rates: assumed ones up to 100%, or the fitted ones. By default 1.
    mass_lapse
        The share of the policies paying premiums that lapse at once; by default 0.
    interest
        Added to the rate of interest at every term, as in -0.01; by default 0.

    Examples
    --------
    >>> slump = Stress("nobody lapses", lapse=0, scale={"recovery": 0.9}, interest=-0.01)
    """

    name: str
    scale: Scale = field(default_factory=dict)
    _: KW_ONLY
    lapse: float = 1.0
    mass_lapse: float = 0.0
    interest: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(f"A stress needs a name, and was given {self.name!r}.")
        if not isinstance(self.scale, Mapping):
            raise InputError("scale should map transitions to multipliers, as in {'H -> D': 1.1}.")
        for key, multipliers in self.scale.items():
            if key not in KINDS and "->" not in key:
                raise InputError(
                    f"The stress {self.name!r} scales {key!r}, which is neither a transition such "
                    f"as 'H -> D' nor a kind of them. {nearest(key, KINDS)}"
                )
            for multiplier in np.ravel(multipliers).tolist() or [math.nan]:
                finite(f"The scale of {key}", multiplier, 0)
        finite("The multiplier of lapses", self.lapse, 0)
        _share("mass_lapse", self.mass_lapse)
        yearly_rate("The shift of interest", self.interest)


@dataclass(frozen=True, kw_only=True)
class Assumptions:
    """The basis of a gross premium. Wherever one is taken, the name of its file will do.

    The gross premium P solves ``P * annuity * (1 - premium_expense - margin) = benefits *
    (1 + claim_expense) + initial_expense``, where the annuity and the benefits allow for lapses.

    Parameters
    ----------
    lapse
        The yearly rate, or one for each policy year with the last held; by default 0. Only those
        who owe a premium lapse, and a lapse pays nothing. It replaces the model's own ``exits``.
    initial_expense
        An amount for each policy, spent at issue; by default 0.
    premium_expense, claim_expense
        Shares of each premium and of each benefit, as in 0.1 for 10%; by default 0.
    margin
        The share of each premium that is meant as profit; by default 0.
    interest
        As in `Projection.price`, whose own argument comes first. With neither it is 0.03.
    scale, tables
        Multipliers of rates and your own tables of them, as in `Scenario`; by default none. A
        list goes by policy year, as selection does. A scenario's multipliers apply on top, and its
        tables come first.
    stresses
        Each `Stress` to show beside the built-in ones; by default none.

    Examples
    --------
    >>> basis = Assumptions(lapse=[0.05, 0.02, 0.007], initial_expense=500, margin=0.05)
    >>> basis.save("basis.toml")
    >>> Assumptions.load("basis.toml") == basis
    True
    """

    lapse: float | Sequence[float] = 0.0
    initial_expense: float = 0.0
    premium_expense: float = 0.0
    claim_expense: float = 0.0
    margin: float = 0.0
    interest: Interest | None = None
    scale: Scale = field(default_factory=dict)
    tables: Mapping[str, PathLike | pd.DataFrame] = field(default_factory=dict)
    stresses: Sequence[Stress] = ()

    def __post_init__(self) -> None:
        rates = np.ravel(np.array(self.lapse, dtype=object)).tolist() or [math.nan]
        object.__setattr__(self, "lapse", tuple(_share("A lapse rate", rate) for rate in rates))
        finite("initial_expense", self.initial_expense, 0)
        for name in ("premium_expense", "claim_expense", "margin"):
            _share(name, getattr(self, name))
        if self.premium_expense + self.margin > 1 - 1e-9:
            raise InputError(
                f"A premium expense of {self.premium_expense:g} and a margin of {self.margin:g} "
                "leave nothing of the premium for benefits. They must add up to less than 1."
            )
        if self.interest is not None:
            discount_of(self.interest)
        Scenario(scale=self.scale, tables={} if isinstance(self.tables, Mapping) else self.tables)
        object.__setattr__(self, "stresses", checked_stresses(self.stresses))

    @classmethod
    def load(cls, path: PathLike) -> "Assumptions":
        """Read a TOML file whose keys are this class's parameters.

        Parameters
        ----------
        path
            The file. The names of its `tables` are relative to its folder.

        Returns
        -------
        Assumptions
            Checked as if they had been typed.
        """
        file = Path(path).expanduser()
        keys = read_toml(file, "a file of assumptions")
        try:
            if not keys:
                raise InputError("It holds no assumptions. Add some, as in lapse = 0.01.")
            _check_keys(keys, cls)
            if isinstance(curve := keys.get("interest"), dict):
                keys["interest"] = {_term(term, rate): rate for term, rate in curve.items()}
            if isinstance(tables := keys.get("tables"), dict):
                keys["tables"] = {
                    name: file.parent / Path(str(table)).expanduser()
                    for name, table in tables.items()
                }
            stresses = keys.pop("stresses", [])
            if not isinstance(stresses, list) or not all(isinstance(one, dict) for one in stresses):
                raise InputError("Start each stress with the line [[stresses]].")
            for one in stresses:
                _check_keys(one, Stress)
            return cls(**keys, stresses=[Stress(**{"name": "", **one}) for one in stresses])
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def save(self, path: PathLike) -> None:
        """Write a TOML file that `load` reads. A failure leaves any old file whole.

        Parameters
        ----------
        path
            The file to write, such as ``"basis.toml"``.
        """
        folder, tables = Path(path).expanduser().parent, {}
        for name, table in self.tables.items():
            if not isinstance(table, str | os.PathLike):
                raise InputError(f"The table for {name} is no file. Save it, and give its name.")
            try:
                relative = os.path.relpath(Path(table).expanduser(), folder)
            except ValueError:  # on Windows, no path leads from one drive to another
                relative = str(Path(table).expanduser().resolve())
            tables[name] = Path(relative).as_posix()
        keys = vars(self) | {"tables": tables, "stresses": [vars(one) for one in self.stresses]}
        with replacing(path) as scratch:
            scratch.write_text(tomli_w.dumps(_plain(keys)), encoding="utf-8")


def assumptions_of(given: Assumptions | PathLike | None) -> Assumptions:
    """The assumptions that an argument stands for. It may be a file's name, or None."""
    if isinstance(given, str | os.PathLike):
        return Assumptions.load(given)
    if not isinstance(given, Assumptions | None):
        raise InputError(
            f"assumptions should be such as Assumptions(lapse=0.01), or a file, and is {given!r}."
        )
    return given or Assumptions()


def checked_stresses(stresses: Stress | Iterable[Stress]) -> tuple[Stress, ...]:
    """One stress or several, as a tuple."""
    found = tuple(stresses) if isinstance(stresses, Iterable) else (stresses,)
    if not all(isinstance(one, Stress) for one in found):
        raise InputError("Each stress should be such as Stress('cure', {'recovery': 1.5}).")
    return found


def scaled(scenario: Scenario, scales: Iterable[Scale], space: StateSpace) -> Scenario:
    """The `scenario`, with more multipliers on top of its own."""
    found: dict[str, Any] = {}
    for scale in (scenario.scale, *scales):
        for key, multipliers in scale.items():
            name = space.transitions[space.transition_index(key)]
            years = max(np.size(multipliers), np.size(earlier := found.get(name, 1.0)))
            found[name] = (held(earlier, years) * held(multipliers, years)).tolist()
    return replace(scenario, scale=found)


def under(scenario: Scenario, assumptions: Assumptions, space: ModelSpec) -> Scenario:
    """The `scenario`, with the rates that the `assumptions` give."""
    if not assumptions.scale and not assumptions.tables:
        return scenario
    both = [*assumptions.tables.items(), *scenario.tables.items()]
    tables = {tidy_transition(name): table for name, table in both}
    return read_for(space, replace(scaled(scenario, [assumptions.scale], space), tables=tables))


def _share(name: str, value: Any) -> float:
    if not 0 <= finite(name, value) <= 1:
        hint = f" For {value:g}% write {value / 100:g}." if 1 < value <= 100 else ""
        raise InputError(f"{name} must lie between 0 and 1, and is {value:g}.{hint}")
    return float(value)


def _term(text: str, rate: object) -> float:
    if isinstance(rate, dict):  # TOML splits a bare key at its point
        raise InputError('Under [interest], put a term with a fraction in quotes: "0.5" = 0.02.')
    try:
        return float(text)
    except ValueError:
        raise InputError(
            f"Under [interest], {text!r} should be a term in years, as in 10 = 0.03."
        ) from None


def _check_keys(keys: Iterable[str], kind: type) -> None:
    known = [one.name for one in fields(kind)]
    for key in keys:
        if key not in known:
            raise InputError(f"Unknown key {key!r}. {nearest(key, known)}")


def _plain(value: Any) -> Any:
    """A value in the types that TOML holds, without its empty keys."""
    if hasattr(value, "items"):
        items = ((str(key), _plain(one)) for key, one in value.items())
        return {key: one for key, one in items if one not in (None, {}, [])}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(one) for one in value]
    return value.item() if isinstance(value, np.generic) else value
