"""Other names for the standard columns: those of R's mstate and Epi, and of a plain table of deaths."""

from collections.abc import Sequence

from bayes_mlfi.multistate.data.layouts.layout import header_among
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.tables.header import folded
from bayes_mlfi.tables.sheet import Sheet

# These are read only where they are needed, and a covariate of the same name keeps it.
ON_DEMAND = ("birth", "length", "obstype")
# These mean nothing else, so they hold even where a formula has the column too, as it may `Tstart`.
_SYNONYMS = {
    "id": ("lex.id",),
    "start": ("Tstart",),
    "stop": ("Tstop",),
    "from": ("lex.Cst",),
    "to": ("lex.Xst",),
}
_EXPOSURE = ("person_years", "pyears", "pyrs")
_BIRTH = ("birth", "born", "birth_date", "date_of_birth", "dob", "birth_year", "year_of_birth")
_LENGTH = ("lex.dur", "length")
KNOWN = (*(name for names in _SYNONYMS.values() for name in names), *_EXPOSURE, "lex.dur", "deaths")


def renames(headers: Sequence[str], spec: Spec) -> dict[str, str]:
    """The header of each standard column that the table has under another name."""
    present, found = folded(headers), {}
    taken = folded(
        [*spec.covariates, *spec.clocks, *spec.columns.values(), *spec.survey.columns.values()]
    )
    free = [header for header in headers if header.casefold() not in taken]

    def has(name: str) -> bool:
        return name in present or name in spec.columns or name in found

    def look(name: str, spellings: Sequence[str]) -> None:
        if name not in (*spec.covariates, *spec.clocks) and (
            header := header_among(free, spellings)
        ):
            found[name] = header

    for name, spellings in _SYNONYMS.items():
        if not has(name) and (header := header_among(headers, spellings)):
            found[name] = header
    if "lex.dur" in present and not has("start"):
        look("start", ["per"])
    # Histories often have their person-years and deaths worked out too, and are no counts for that.
    has_stays = has("start") or has("stop") or "lex.dur" in present
    is_history = has("id") and (has_stays or (has("time") and has("state")))
    if not is_history and not has("exposure"):
        look("exposure", _EXPOSURE)
    if not is_history and has("exposure") and not has("events"):
        look("events", ["deaths"])
    if has("from") and not has("stop") and not has("exposure"):
        look("length", _LENGTH)
    if "age" in spec.variables and not has("age"):
        look("birth", _BIRTH)
    if has("state") and "obstype" in present - taken:  # only so spelled: `obs_type` may be anything
        found["obstype"] = "obstype"
    return found


def has_own(sheet: Sheet, name: str, spec: Spec) -> bool:
    """Whether a sheet has one of `ON_DEMAND` in its own meaning, and not as a covariate."""
    return name in sheet and name not in (*spec.covariates, *spec.clocks)
