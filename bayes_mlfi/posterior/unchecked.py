"""Keeping a fit's draws whatever happens between the end of sampling and the end of its checks."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace

from bayes_mlfi.errors import warn
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.posterior.record import Record
from bayes_mlfi.posterior.verdict import Finding, Verdict

type Keeper = Callable[[Callable[[], Posterior]], None]

_keeper: ContextVar[Keeper | None] = ContextVar("keeper", default=None)


@contextmanager
def keeping(keeper: Keeper) -> Iterator[None]:
    """When a fit inside has sampled, call `keeper` with a function that gives its unchecked draws."""
    token = _keeper.set(keeper)
    try:
        yield
    finally:
        _keeper.reset(token)


def checked_or_kept[P: Posterior](
    record: Record, checked: Callable[[], P], unchecked: Callable[[Record], P]
) -> P:
    """The `checked` posterior; or if that fails, the `unchecked` one, whose record says why."""
    if keeper := _keeper.get():
        keeper(lambda: unchecked(_marked(record, "the run ended first")))
    try:
        return checked()
    except Exception as error:  # a lack of memory, or a fault of ours: neither is worth the draws
        cause = f"{type(error).__name__}: {error}".rstrip(":. ")
        warn(f"The fit could not be checked ({cause}). Its draws are kept.")
        return unchecked(_marked(record, cause))


def _marked(record: Record, cause: str) -> Record:
    finding = Finding.not_judged("checks", "warning", f"only the chains were checked ({cause}).")
    verdict = Verdict((*record.verdict.findings, finding))
    return replace(record, verdict=verdict, facts=replace(record.facts, unchecked=True))
