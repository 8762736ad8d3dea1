"""Facts about a fit's data that change what its results mean, and the caveat that each calls for."""

from dataclasses import dataclass

SYNTHETIC = "The data are synthetic."
SCALED = "Survey weights were scaled to mean one."
WEIGHTED = f"{SCALED} The result is a pseudo-posterior, whose intervals ignore the survey's design."
DOUBTED = "The fit's verdict has a warning about the data that could bias this result."
ADJUSTED = (
    "The result is a pseudo-posterior, rescaled so that intervals allow for the survey's design."
)
UNCHECKED = (
    "The fit's checks did not finish, so it has not been held against its data, and its intervals "
    "allow for no survey's design. Fit it again before relying on it."
)
PRIOR = "These are draws from the prior. The data set its scales, and their outcomes were not used."


@dataclass(frozen=True, kw_only=True)
class Facts:
    """What is true of some data, or of a fit to them. Code asks these, and never their sentences."""

    synthetic: bool = False
    weighted: bool = False  # by a survey's weights
    doubted: bool = False  # there are signs that the data as a whole are misread
    adjusted: bool = False  # the draws were rescaled to a survey's design, so only a fit has it
    prior: bool = False  # the draws are from the prior, so nothing was fitted
    unchecked: bool = False  # the draws were kept although their checks did not finish
    imputations: int = 1  # how many fits were pooled. Each one's chains follow the last one's

    @property
    def is_pseudo_posterior(self) -> bool:
        """Whether the draws are not those of a probability model of the data."""
        return self.weighted or self.adjusted

    @property
    def caveats(self) -> tuple[str, ...]:
        """What every result must say because of these facts."""
        applies = {
            PRIOR: self.prior,
            f"Pooled from fits of {self.imputations} imputed data sets.": self.imputations > 1,
            UNCHECKED: self.unchecked,
            SYNTHETIC: self.synthetic,
            WEIGHTED: self.weighted and not self.adjusted,
            DOUBTED: self.doubted,
            ADJUSTED: self.adjusted,
        }
        return tuple(caveat for caveat in applies if applies[caveat])
