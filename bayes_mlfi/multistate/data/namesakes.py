"""Covariates whose headers are also the headers of a layout's own columns."""

from dataclasses import replace

from bayes_mlfi.multistate.data.layouts.recognition import STANDARD, Selection, layout_of
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.tables.header import folded
from bayes_mlfi.tables.sheet import Sheet


def one_meaning_each(sheet: Sheet, columns: Selection, spec: Spec) -> Sheet:
    """The sheet without any optional column of ours whose header is a covariate's, as ``Weight`` is.

    Where the layout needs that column it has both meanings, and a warning says so.
    """
    renames, doubts = columns.renames, list(sheet.doubts)
    for name in spec.covariates:
        ours = name.casefold()
        if ours == name or ours not in sheet or {name, ours} & renames.keys():
            continue
        if sum(header.casefold() == ours for header in sheet.headers) > 1:
            continue
        if ours in ("weight", "status", "synthetic"):
            sheet = replace(sheet, frame=sheet.frame.drop(columns=ours))
        elif columns.layout is None and ours in (*STANDARD[layout_of(sheet)], "duration"):
            doubts.append(
                f"The formula's {name!r} is read from the column {ours!r}, which has a meaning of its "
                "own. As a covariate it keeps its starting value in a projection. If that is meant, "
                f'give it a name under [columns], as in {ours}_value = "{name}".'
            )
    if "period" in spec.variables and "period" in folded(sheet.headers):
        doubts.append(
            "The formula's `period` is counted from the model's [time], so the column of that name "
            'went unused. To use it, give it another name under [columns], as in stage = "period".'
        )
    return replace(sheet, doubts=tuple(doubts))
