"""How a fit's draws were made."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Literal


@dataclass(frozen=True)
class Route:
    """The sampler's route, and the figures that say how well it went.

    A figure is None where the method has none, or where an older fit did not keep it.
    """

    method: Literal["nuts", "weighted", "steered", "delayed acceptance"] = "nuts"
    surrogate: Literal["quadratic", "rounded"] | None = None  # under nuts, one that was given up
    pareto_k: float | None = None
    efficiency: float | None = None  # the effective share of the weighted draws
    oversampling: int = 1  # the draws that were weighted, over those kept
    exact_gradients: float | None = None  # for each steered draw
    acceptance: float | None = None  # the share of moves that passed the exact test

    @property
    def sentence(self) -> str | None:
        """What the verdict says of the shortcut, or None if it was never tried."""
        if self.method == "weighted":
            sentence = (
                "NUTS ran on a surrogate, and the exact likelihood corrected its draws. Pareto k is "
                f"{self.pareto_k:.2f}, and the weights are {self.efficiency:.0%} efficient."
            )
            if self.oversampling > 1:
                sentence += f" It made {self.oversampling} times as many draws as were kept."
            return sentence
        if self.method == "steered":
            return (
                "A surrogate steered the sampler, and the exact likelihood accepted or refused each "
                f"move. That took {self.exact_gradients:.1f} exact gradients a draw."
            )
        if self.method == "delayed acceptance":
            return (
                "The sampler moved on rounded data, and the exact likelihood accepted or refused each "
                f"move. It accepted {self.acceptance:.0%}."
            )
        if self.surrogate is not None:
            return "These data are too few for a surrogate to help, so plain NUTS was run."
        return None

    def to_record(self) -> dict[str, Any]:
        """The route as plain data, for a saved fit."""
        return {name: value for name, value in asdict(self).items() if value is not None}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Route":
        """The route that `to_record` stored."""
        return cls(**record)
