"""The model file's description of a survey's design."""

from pydantic import field_validator

from bayes_mlfi.spec.reading import ReadingTable


class SurveyDesign(ReadingTable):
    """The ``[survey]`` table: how the people were sampled."""

    weight: bool | str | None = None  # a column's name; by default `weight`, if there is one
    cluster: str | None = None  # the column of each person's primary sampling unit
    stratum: str | None = None
    adjust: bool = True  # whether intervals allow for the weights, clusters and strata

    @field_validator("weight", mode="before")
    @classmethod
    def _a_name_or_a_flag(cls, given: object) -> object:
        if given == "" or not isinstance(given, bool | str | None):
            raise ValueError(f"[survey] weight is a column's name or false, not {given!r}.")
        return given

    @field_validator("cluster", "stratum", mode="before")
    @classmethod
    def _a_name(cls, given: object) -> object:
        if given == "" or not isinstance(given, str | None):
            raise ValueError(f"[survey] cluster and stratum are columns' names, not {given!r}.")
        return given

    @property
    def columns(self) -> dict[str, str]:
        """The columns that the data must have: our name for each, and the user's."""
        named = {"weight": "weight" if self.weight is True else self.weight}
        named |= {"cluster": self.cluster, "stratum": self.stratum}
        return {role: column for role, column in named.items() if column}
