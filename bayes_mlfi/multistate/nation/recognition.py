"""Which of a user's files are a nation's, and which a study's."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import pandas as pd

from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.data.hrs.names import is_hrs, landmarks
from bayes_mlfi.multistate.data.layouts import synonyms
from bayes_mlfi.multistate.data.layouts.recognition import LAYOUTS, likely_headers
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.populations import hmd
from bayes_mlfi.populations.figures import MEASURES, OF_A_STUDY, Content, content_of
from bayes_mlfi.tables import open_table
from bayes_mlfi.tables.header import folded
from bayes_mlfi.tables.sheet import Source

_LARGEST = 20_000_000  # bytes. A nation's tables are far smaller


def national_content(spec: Spec, source: Source) -> Content | None:
    """What a source holds of a nation. Anything but a DataFrame or a small file is a study's."""
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if not path.is_file() or path.stat().st_size > _LARGEST:
            return None
    elif not isinstance(source, pd.DataFrame):
        return None
    survey = for_survey(spec)
    usual = likely_headers(survey)

    def content(headers: Sequence[str]) -> Content | None:
        present = folded(headers)
        renamed = {name for name, header in spec.columns.items() if folded([header]) <= present}
        return content_of(present | (renamed - OF_A_STUDY))

    # First as a study's reader would open it, since a nation's names could choose another sheet.
    with (
        suppress(InputError),
        open_table(source, spec.data, [*usual, *landmarks(spec.hrs)]) as table,
    ):
        if _is_study(survey, table.names):
            return None
        if found := content(table.names):
            return found
    with open_table(source, spec.data, [*usual, *hmd.SEXES, *MEASURES]) as table:
        return content(table.names)


def for_survey(spec: Spec) -> Spec:
    """The model without the renames that only a nation's files can use."""
    theirs = {*MEASURES, "sex"} - set(spec.variables)
    return spec.model_copy(
        update={"columns": {k: v for k, v in spec.columns.items() if k not in theirs}}
    )


def _is_study(spec: Spec, headers: Sequence[str]) -> bool:
    """Whether a table has a column that only a study has, or is in another of a study's layouts."""
    present = folded(headers)
    renames = synonyms.renames(headers, spec) | spec.columns
    # A study's time may be its column 'year', which a nation's files have too.
    own = folded(renames.get(name, name) for name in OF_A_STUDY) - {"year", "age", "deaths"}
    if own & present or is_hrs(present):
        return True
    finds = (layout.find(headers, spec) for layout in LAYOUTS)
    return any(found and folded(filter(None, found.values())) <= present for found in finds)
