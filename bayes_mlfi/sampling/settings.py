"""How to sample."""

from dataclasses import dataclass, replace
from typing import Any, Literal

from bayes_mlfi.errors import InputError, probability, whole
from bayes_mlfi.limits import enforce


@dataclass(frozen=True)
class Sampling:
    """The sampler's settings. `Model.fit` explains each; None leaves the choice to the model."""

    seed: int = 0
    draws: int = 1000
    tune: int = 1000
    chains: int = 4
    target_accept: float | None = None
    method: Literal["auto", "nuts", "shortcut"] = "auto"
    progress: bool = True

    def __post_init__(self) -> None:
        for name, least in (("seed", 0), ("draws", 10), ("tune", 10), ("chains", 1)):
            object.__setattr__(self, name, whole(name, getattr(self, name), least))
        if self.seed >= 2**63:
            raise InputError("The seed must be below 2**63.")
        enforce("chains", self.chains, "Four is usual.")
        enforce("draws", self.chains * max(self.draws, self.tune), "That counts every chain.")
        if self.target_accept is not None:
            probability("target_accept", self.target_accept, 0.9)
        if self.method not in ("auto", "nuts", "shortcut"):
            raise InputError(
                f"method must be 'auto', 'nuts' or 'shortcut', and is {self.method!r}."
            )

    def refuse_shortcut(self) -> None:
        """Raise if the shortcut was asked for. Call it where the likelihood has none."""
        if self.method == "shortcut":
            raise InputError(
                "The shortcut is for the panel likelihood, or histories fitted by stay. Leave out method."
            )

    def warmed_in(self, steps: int) -> "Sampling":
        """These settings with a short warm-up, for a sampler that starts near the posterior.

        It has so many `steps`, and more in proportion if `tune` was raised.
        """
        return replace(self, tune=min(self.tune, max(steps, steps * self.tune // Sampling.tune)))

    def to_record(self) -> dict[str, Any]:
        """What is needed to repeat the run."""
        return {name: value for name, value in vars(self).items() if name != "progress"}
