"""What every table of a model file has in common."""

from pydantic import BaseModel, ConfigDict


class Table(BaseModel):
    """Frozen plain data that refuses unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
