"""From what ``[standard]`` names, be it a file, a published model or a fit, to the tables themselves."""

import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from bayes_mlfi.errors import InputError, listing, nearest
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor import formulas
from bayes_mlfi.multistate.predictor.priors import Priors
from bayes_mlfi.multistate.standard.export import rate_table
from bayes_mlfi.multistate.standard.term import table_in
from bayes_mlfi.outputs import PathLike
from bayes_mlfi.populations.rate_tables import SEX_COLUMNS, RateTable, meaning_of
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.posterior.storage import is_saved_fit
from bayes_mlfi.spec.files import built_in_names, merge, validated
from bayes_mlfi.spec.reading import Reading
from bayes_mlfi.spec.states import tidy_transition
from bayes_mlfi.tables.sheet import OLDEST, Sheet
from bayes_mlfi.tables.side_tables import Conventions

type OpenFit = Callable[[PathLike, str | None], Posterior]  # from a path or a name, and a variant

_FILES = ("source", "female", "male")
_OPTIONS = ("variant", "transition", "table")


class _ReadingKeys(BaseModel):
    columns: dict[str, str] = {}
    data: Reading = Reading()


def beside(folder: Path, standard: Any) -> Any:
    """A model file's ``[standard]``, with its files looked for in that file's own `folder`."""

    def placed(source: Any) -> Any:
        if isinstance(source, Mapping):
            return {key: placed(one) if key in _FILES else one for key, one in source.items()}
        if not isinstance(source, str) or _is_table(source) or source in built_in_names():
            return source
        return os.fspath(folder / Path(source).expanduser())

    if not isinstance(standard, Mapping):
        return standard
    return {name: placed(source) for name, source in standard.items()}


def with_tables(keys: Mapping[str, Any], open_fit: OpenFit) -> dict[str, Any]:
    """A model's keys, with each standard's table as text, and with the clocks that those need."""
    if not isinstance(keys["standard"], Mapping):
        raise InputError('[standard] gives transitions their tables, as in "H -> Dead" = "q.csv".')
    own = keys["formulas"].values() if isinstance(keys.get("formulas"), Mapping) else ()
    used = [
        name for text in (keys.get("formula", "1"), *own) for name in formulas.variables(str(text))
    ]
    texts: dict[str, str] = {}
    model = _conventions(keys, used)
    for written, source in keys["standard"].items():
        name = tidy_transition(written)
        if source is None:  # as `replace` removes one
            texts.pop(name, None)
        elif _is_table(source):
            texts[name] = source
        else:
            try:
                table = _opened(name, source, open_fit, model)
                texts[name] = table.to_text(table.dividing(used))
            except InputError as error:
                raise InputError(f"The standard of {name}: {error}") from None
    return _with_clocks(with_stated_prior({**keys, "standard": with_one_sex(texts, used)}, keys))


def with_stated_prior(keys: dict[str, Any], stated: Mapping[str, Any]) -> dict[str, Any]:
    """The keys, in which each standard has as its own a `stated` intercept that looks like the default.

    A checked model spells out its defaults, and so could not tell the two apart.
    """
    priors, usual = stated.get("priors"), Priors().intercept.model_dump()
    if not isinstance(priors, Mapping) or priors.get("intercept") != {"sd": usual["sd"]}:
        return keys
    own = keys["priors"].get("transitions", {})
    if not isinstance(own, Mapping) or not isinstance(keys["standard"], Mapping):
        return keys  # which the model's own check refuses
    names = (tidy_transition(name) for name, one in keys["standard"].items() if one is not None)
    common: dict[str, Any] = {name: {"intercept": {}} for name in names}  # filled in as stated
    own = merge(common, {tidy_transition(name): one for name, one in own.items()})
    return keys | {"priors": {**keys["priors"], "transitions": own}}


def _conventions(keys: Mapping[str, Any], covariates: Iterable[str]) -> Conventions:
    """How a model's keys say to read a table, of which the model's own check comes later."""
    given = validated(_ReadingKeys, keys)
    return Conventions(tuple(covariates), given.columns, given.data)


def with_one_sex(texts: Mapping[str, str], names: Iterable[str]) -> dict[str, str]:
    """The tables with sex under one name: the first such among the `names`, or else their own."""
    own = [name for text in texts.values() for name in table_in(text).others]
    sexes = [name.casefold() for name in (*names, *own) if name.casefold() in SEX_COLUMNS]
    return {name: _with_sex_as(text, sexes) for name, text in texts.items()}


def _with_sex_as(text: str, sexes: list[str]) -> str:
    table = table_in(text)
    given = next((name for name in table.others if name in SEX_COLUMNS), None)
    if given is None or given == sexes[0]:
        return text
    frame, wanted = table.to_frame(), sexes[0]
    meanings = frame.pop(given).map(lambda value: meaning_of(given, value))
    if not meanings.isin(["female", "male"]).all():
        return text
    frame.insert(0, wanted, (meanings == wanted) * 1 if wanted in ("female", "male") else meanings)
    return f"{text.partition('\n')[0]}\n{frame.to_csv(index=False, lineterminator='\n')}"


def _is_table(source: Any) -> bool:
    return isinstance(source, str) and "\n" in source


def _opened(transition: str, source: Any, open_fit: OpenFit, model: Conventions) -> RateTable:
    """One transition's table."""
    options = dict(source) if isinstance(source, Mapping) else {"source": source}
    for key in options.keys() - {*_FILES, *_OPTIONS}:
        raise InputError(f"Unknown key {key!r}. {nearest(key, [*_FILES, *_OPTIONS])}")
    theirs = tidy_transition(str(options.pop("transition", transition)))
    variant, number = options.pop("variant", None), options.pop("table", None)
    if not options or ("source" in options and len(options) > 1):
        raise InputError("Give either its `source`, or a table for `female` and one for `male`.")
    source = options.get("source", options)
    if isinstance(source, str) and source in built_in_names():
        variant = variant or "static"
        return _of_fit(open_fit(source, variant), theirs, f"{source} ({variant})")
    if variant is not None:
        raise InputError("`variant` chooses among a built-in model's estimates. Leave it out.")
    if isinstance(source, str | os.PathLike) and is_saved_fit(source):
        return _of_fit(open_fit(source, None), theirs, os.fspath(source))
    if isinstance(posterior := getattr(source, "_posterior", None), Posterior):
        return _of_fit(posterior, theirs, f"{posterior.spec.name} ({posterior.spec.variant})")
    return RateTable(source, number, "month" not in model.covariates, model).of(theirs, strict=True)


def _of_fit(posterior: Posterior, transition: str, name: str) -> RateTable:
    """A fit's mean rates at every age that it has any for."""
    if not isinstance(posterior, MultiStatePosterior):
        raise InputError(f"{name} is of hidden care, whose rates go by cohort. Give a table.")
    if transition not in posterior.spec.transitions:
        raise InputError(
            f"{name} has no such transition, only {listing(posterior.spec.transitions)}. Name one, "
            f'as in {{ source = "...", transition = "{posterior.spec.transitions[0]}" }}.'
        )
    ages = range(int(posterior.youngest_age), OLDEST + 1)
    rates = rate_table(posterior, ages, transitions=[transition])
    rates = rates.drop(columns=["from", "to"]).rename(columns=str.casefold)
    return RateTable(Sheet(rates, name, tuple(rates.columns)))


def _with_clocks(keys: dict[str, Any]) -> dict[str, Any]:
    """The keys, with whatever makes each table's clocks run."""
    tables = {name: table_in(text) for name, text in keys["standard"].items()}
    clocks = keys.get("clocks", {})
    if any("policy_year" in one.clocks for one in tables.values()) and isinstance(clocks, Mapping):
        keys = keys | {"clocks": {"policy_year": "anniversaries", **clocks}}
    if not keys.get("time") and (
        firsts := [t.years[0] for t in tables.values() if t.years is not None]
    ):
        keys = {"variant": "static"} | keys | {"time": {"origin": float(min(firsts))}}
    return keys
