"""Models to and from TOML, and the built-in ones."""

import codecs
import tomllib
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import BaseModel, ValidationError

from bayes_mlfi.errors import InputError, nearest, warn
from bayes_mlfi.outputs import PathLike
from bayes_mlfi.spec.base import names_distribution
from bayes_mlfi.spec.model import ModelSpec
from bayes_mlfi.spec.reading import ReadingTable

_PACKAGE = Path(__file__).parents[1]
# A wheel has the models inside the package, and a checkout has them beside it.
_BUILT_IN = _PACKAGE / "models" if (_PACKAGE / "models").is_dir() else _PACKAGE.parent / "models"


def built_in_names() -> list[str]:
    """The names of the built-in models."""
    return sorted(path.stem for path in _BUILT_IN.glob("*.toml"))


def published_tables(name: str) -> dict[str, Any]:
    """A built-in model's ``[published]`` table."""
    return _built_in(name)["published"]


def read_tables(source: PathLike) -> tuple[dict[str, Any], str]:
    """The keys of a built-in model or a model file, and the place that an error should name."""
    path = Path(source).expanduser()
    if str(source) in built_in_names():
        return {"extends": str(source)}, ""
    if not path.is_file():
        raise InputError(
            f"{str(source)!r} is neither a model file nor a built-in model. "
            f"{nearest(source, built_in_names())}"
        )
    return {"name": path.stem} | read_toml(path), f"{path}: "


def extended(given: Mapping[str, Any]) -> dict[str, Any]:
    """A model's keys, laid over those of any built-in model that it ``extends``."""
    tables = dict(given)
    if "extends" not in tables:
        return tables
    base = _built_in(tables.pop("extends"))
    base.pop("published", None)  # they are estimates of that model, not of this one
    return merge(base, tables)


def validated[T: BaseModel](kind: type[T], tables: Mapping[str, Any]) -> T:
    """The keys as a checked `kind`, or an error that explains the first thing wrong with them."""
    try:
        return kind.model_validate(tables)
    except ValidationError as error:
        raise InputError(_explain(error, kind)) from None


def to_tables(spec: ModelSpec) -> dict[str, Any]:
    """A model's keys, defaults included, so that a change of default cannot alter a saved model."""
    return spec.model_dump(mode="json", exclude_none=True)


def to_toml(spec: ModelSpec) -> str:
    """The text of a model file."""
    # Tables that only say how files are read are left out while they are as by default.
    unset = {
        name
        for name, field in type(spec).model_fields.items()
        if isinstance(field.default, ReadingTable) and getattr(spec, name) == field.default
    }
    keys = {k: v for k, v in to_tables(spec).items() if k not in unset and v != {}}
    return tomli_w.dumps(keys, multiline_strings=True)  # a standard's table, row by row


def merge(
    base: Mapping[str, Any], changes: Mapping[str, Any], in_priors: bool = False
) -> dict[str, Any]:
    """The tables of `base` with `changes` laid over them, key by key.

    A prior that names a distribution replaces another whole, and is replaced whole.
    """
    merged = dict(base)
    for key, value in changes.items():
        both = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        if both and not (in_priors and any(map(names_distribution, (base[key], value)))):
            merged[key] = merge(base[key], value, in_priors or key == "priors")
        else:
            merged[key] = value
    return merged


def _built_in(name: object) -> dict[str, Any]:
    if name not in built_in_names():
        raise InputError(f"There is no built-in model {name!r}. {nearest(name, built_in_names())}")
    return {"name": name} | read_toml(_BUILT_IN / f"{name}.toml")


def read_toml(path: Path, what: str = "a model file") -> dict[str, Any]:
    """The keys of a TOML file, however it was saved. An error says `what` it should have been."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    try:
        if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            text = raw.decode("utf-16")
        else:
            text = raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
        if "\0" not in text:
            warn(f"{path} is not UTF-8, so it was read as Windows-1252. Check any accented names.")
    try:
        return tomllib.loads("\n".join(text.splitlines()))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not {what} in TOML: {error}.") from None


def _explain(error: ValidationError, kind: type[BaseModel]) -> str:
    """A sentence on the first thing that pydantic found wrong."""
    # A misspelt key is also a missing one, and the misspelling is the cause.
    first = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
    key = ".".join(str(part) for part in first["loc"])
    if first["type"] == "extra_forbidden":
        *tables, word = first["loc"]
        known = [*_keys_at(kind, tables), *([] if tables else ["extends"])]
        if tables and word in kind.model_fields:
            return f"The key {word!r} is under [{tables[0]}]. Move it above the first table."
        return f"Unknown key {key!r}. {nearest(word, known)}"
    if first["type"] == "missing":
        return f"The key {key!r} is missing."
    if first["type"] == "value_error":
        return str(first["ctx"]["error"])
    return f"{key} is {first['input']!r}. {first['msg'].replace('tuple', 'list')}."


def _keys_at(annotation: Any, path: list[Any]) -> list[str]:
    """The keys that the table at `path` may have."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        fields = annotation.model_fields
        if not path:
            return list(fields)
        return _keys_at(fields[path[0]].annotation, path[1:]) if path[0] in fields else []
    inner = typing.get_args(annotation)
    if typing.get_origin(annotation) is dict:
        return _keys_at(inner[1], path[1:])
    return [key for option in inner for key in _keys_at(option, path)]
