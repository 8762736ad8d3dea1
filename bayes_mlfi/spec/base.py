"""What every table of a model file has in common."""

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, ConfigDict


class Table(BaseModel):
    """Frozen plain data that refuses unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def with_defaults(defaults: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """`given`, with what each of its tables leaves out taken from that table in `defaults`."""
    plain = {k: v.model_dump() if isinstance(v, Table) else v for k, v in defaults.items()}
    return {
        key: plain[key] | value
        if isinstance(plain.get(key), dict) and isinstance(value, dict)
        else value
        for key, value in given.items()
    }
