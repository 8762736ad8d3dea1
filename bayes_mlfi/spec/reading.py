"""The model file's options for reading data."""

from typing import Literal

from bayes_mlfi.spec.base import Table


class Reading(Table):
    """The ``[data]`` table: what a file cannot say about itself."""

    unit: Literal["years", "months", "weeks", "days"] | None = None
    dates: Literal["day-first", "month-first"] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None
