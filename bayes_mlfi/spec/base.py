"""What every table of a model file has in common."""

from collections.abc import Mapping
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel, ConfigDict, model_validator


class Table(BaseModel):
    """Frozen plain data that refuses unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _choices_in_any_case(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        return given | {
            key: value.strip().lower()
            for key, value in given.items()
            if isinstance(value, str)
            and key in cls.model_fields
            and value.strip().lower() in _choices(cls.model_fields[key].annotation)
        }


def _choices(annotation: Any) -> list[Any]:
    """The literal values that a field's annotation allows."""
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for option in get_args(annotation) for choice in _choices(option)]


def names_distribution(prior: Any) -> bool:
    """Whether a prior's table names its distribution, as against holding a covariate of that name."""
    return isinstance(prior, Mapping) and isinstance(prior.get("distribution"), str)


def with_defaults(defaults: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """The `given` tables, each with its missing keys filled in from the same table in `defaults`.

    A table that names a distribution neither takes keys nor gives them.
    """
    plain = {k: v.model_dump() if isinstance(v, Table) else v for k, v in defaults.items()}
    return {
        key: plain[key] | value
        if isinstance(plain.get(key), dict)
        and isinstance(value, dict)
        and not (names_distribution(plain[key]) or names_distribution(value))
        else value
        for key, value in given.items()
    }
