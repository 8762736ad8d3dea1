"""Whether a fit can be trusted, in plain words."""

import html
import textwrap
from dataclasses import dataclass
from typing import Literal

NOT_CONVERGED = "The fit did not converge, so do not rely on this result. Its verdict says why."
LAST_CHECK = "prior sensitivity"  # made with the others that wait for a report or a full diagnosis


@dataclass(frozen=True)
class Finding:
    """One check. Unless it is ``ok``, the message says what to do."""

    check: str
    level: Literal["ok", "warning", "failed"]
    message: str
    judged: bool = True  # False where the check could not be made
    # ``ok``, but a misfit too small to matter, or a sign that may be harmless
    is_note: bool = False

    @classmethod
    def weighed(cls, check: str, matters: bool, message: str) -> "Finding":
        """A misfit: a warning if it `matters` to the answer, and otherwise a note."""
        return cls(check, "warning" if matters else "ok", message, is_note=not matters)

    @property
    def label(self) -> str:
        """The word that it is shown with: its level, or ``note``."""
        return "note" if self.is_note else self.level

    @classmethod
    def not_judged(cls, check: str, level: Literal["ok", "warning"], reason: str) -> "Finding":
        """A check that could not be made, with the reason."""
        return cls(check, level, f"Not judged: {reason}", judged=False)


@dataclass(frozen=True, repr=False)
class Verdict:
    """The findings of a fit's checks, from `Fit.diagnose`. ``print`` it, or let a notebook show it.

    Attributes
    ----------
    findings
        Each has a ``check``, a ``level`` (``ok``, ``warning`` or ``failed``) and a ``message``.
        A misfit that is too small to move the answer, or a sign that may well be harmless, is
        ``ok`` with ``is_note`` true.
    of_prior
        Whether the draws are from `Model.prior`, and so have no findings.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> mlfi.published("sherris-wei-3", variant="static").diagnose().headline
    'These are published estimates: nothing was sampled, so nothing is checked.'
    """

    findings: tuple[Finding, ...]
    of_prior: bool = False

    @property
    def converged(self) -> bool:
        """Whether no check failed. There may still be warnings. A prior is no fit, so it has not."""
        return not self.of_prior and all(finding.level != "failed" for finding in self.findings)

    @property
    def headline(self) -> str:
        """The verdict in a sentence."""
        if self.of_prior:
            return "These are draws from the prior: nothing was fitted, so nothing is checked."
        if not self.findings:
            return "These are published estimates: nothing was sampled, so nothing is checked."
        if not self.converged:
            return "The fit did not converge. Do not rely on its results."
        warned = dict.fromkeys(f.check for f in self.findings if f.level == "warning")
        if not warned and any(finding.check == LAST_CHECK for finding in self.findings):
            return "The fit converged, and passed every check."
        if not warned:
            return (
                "The fit converged, and passed the checks made so far. For those of predictions and "
                "priors, use diagnose --full."
            )
        return f"The fit converged, with warnings on: {', '.join(warned)}."

    @property
    def caveats(self) -> tuple[str, ...]:
        """What every result from the fit must say."""
        return () if self.converged or self.of_prior else (NOT_CONVERGED,)

    def __repr__(self) -> str:
        lines = [
            textwrap.fill(
                f"{f.label:<8} {f.check}: {f.message}",
                width=100,
                initial_indent="  ",
                subsequent_indent=" " * 11,
                break_on_hyphens=False,
            )
            for f in self.findings
        ]
        return "\n".join([self.headline, *lines])

    def _repr_html_(self) -> str:
        items = "".join(
            f"<li><b>{html.escape(f.check)}</b> ({f.label}): {html.escape(f.message)}</li>"
            for f in self.findings
        )
        return f"<p><b>{html.escape(self.headline)}</b></p><ul>{items}</ul>"
