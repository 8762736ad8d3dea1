"""The list of likelihoods, each with the observation scheme that it assumes.

This is the only module that knows a likelihood by its name. The readers of data ask a `Scheme` how
people were observed, and everything after reading asks its `ObservationModel`.
"""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Scheme:
    """How people were observed, as one likelihood assumes it."""

    name: str  # in a model file, on the command line and in a saved fit
    model: str  # its `ObservationModel` in likelihoods/, which is imported on first use
    changes: Literal["dated", "halfway", "unseen"]  # when a change of state is taken to happen
    has_people: bool = True

    @property
    def dates_changes(self) -> bool:
        """Whether every change of state is recorded at the time that it happened."""
        return self.changes == "dated"

    @property
    def imputes_halfway(self) -> bool:
        """Whether a change that a visit finds is put halfway back to the visit before."""
        return self.changes == "halfway"

    @property
    def sums_over_paths(self) -> bool:
        """Whether the likelihood sums over all that could have happened between two visits.

        It can then take a set of states, a wrong answer or an unseen phase. It needs the visits
        themselves, and stays and cells are only a guide.
        """
        return self.changes == "unseen"


SCHEMES = {
    scheme.name: scheme
    for scheme in (
        Scheme("counts", "of_counts.CountModel", changes="dated", has_people=False),
        Scheme("exact", "of_stays.StayModel", changes="dated"),
        Scheme("midpoint", "of_stays.StayModel", changes="halfway"),
        Scheme("panel", "of_panels.PanelModel", changes="unseen"),
        Scheme("nation", "of_nation.NoSurveyModel", changes="dated", has_people=False),
    )
}
# Counts and spells show how they were observed. Visits do not, so a model names one of the choices.
OF_LAYOUT = {"counts": SCHEMES["counts"], "spells": SCHEMES["exact"]}
OF_NATION = SCHEMES["nation"]  # of a nation's data with nothing beside them
CHOICES = tuple(name for name, scheme in SCHEMES.items() if scheme.has_people)
