"""Shocks to a book: those of the Solvency II standard formula, and the user's own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_mlfi.errors import InputError, listing
from bayes_mlfi.pricing.assumptions import KINDS, Stress, scaled
from bayes_mlfi.pricing.book import Book
from bayes_mlfi.pricing.contract import Contract
from bayes_mlfi.pricing.interest import shifted
from bayes_mlfi.pricing.parts import claim_changes
from bayes_mlfi.pricing.wording import by_year, percent

SOURCE = (
    "The Solvency II shocks are those of Commission Delegated Regulation (EU) 2015/35, in the "
    "articles named: of its life module, and of that for health insurance run like life (SLT). "
    "Here they multiply intensities, and are not combined into a capital requirement."
)
HORIZON = (
    "The horizons differ. A Solvency II shock stands for what could be learnt within one year, at "
    "99.5%, applied at once and for good. The model's tail covers the whole run-off of the "
    "policies, from every fitted rate together, and holds assumed lapses, expenses and interest as "
    "known."
)


@dataclass(frozen=True)
class Shock:
    """A stress, with where it comes from."""

    stress: Stress
    source: str = "your own"
    most_fall: float = 1.0  # the most by which a lapse rate can fall

    @property
    def in_words(self) -> str:
        """The shock in words, such as ``inception x 1.35/1.25, recovery x 0.8``."""
        stress = self.stress
        phrases = [f"{name} x {by_year(scale)}" for name, scale in stress.scale.items()]
        if stress.lapse != 1:
            limit = f" (by at most {100 * self.most_fall:g} points)" if self.most_fall < 1 else ""
            phrases.append(f"lapses x {stress.lapse:g}{limit}")
        if stress.mass_lapse:
            phrases.append(f"{percent(stress.mass_lapse)} lapse at once")
        if stress.interest:
            phrases.append(f"interest {100 * stress.interest:+g} points")
        return ", ".join(phrases) or "none"

    def applied(self, book: Book) -> Book:
        """The book under the shock, on the same draws and from the same mix of states."""
        stress, contract = self.stress, book.contract
        kinds = transitions_by_kind(contract)
        scales = [{t: by} for key, by in stress.scale.items() for t in kinds.get(key, [key])]
        scales.append(dict.fromkeys(contract.fitted_lapses, stress.lapse))
        scenario = scaled(book.setting.scenario, scales, contract.space)
        rates = np.ravel(contract.assumptions.lapse)
        rates = np.clip(rates * stress.lapse, rates - self.most_fall, 1)
        contract = replace(
            contract,
            assumptions=replace(contract.assumptions, lapse=rates.tolist()),
            interest=shifted(contract.interest, stress.interest),
        )
        setting = replace(book.setting, scenario=scenario, before=book.setting.scenario)
        return replace(book, contract=contract, setting=setting, mass_lapse=stress.mass_lapse)


def _articles(life: int, health: int) -> str:
    return f"Solvency II, Article {life} (life) and {health} (health)"


SOLVENCY_II = (
    Shock(Stress("mortality", {"mortality": 1.15}), _articles(137, 152)),
    Shock(Stress("longevity", {"mortality": 0.8}), _articles(138, 153)),
    Shock(Stress("disability", {"inception": [1.35, 1.25], "recovery": 0.8}), _articles(139, 156)),
    Shock(Stress("lapse up", lapse=1.5), _articles(142, 159)),
    Shock(Stress("lapse down", lapse=0.5), _articles(142, 159), most_fall=0.2),
    Shock(Stress("mass lapse", mass_lapse=0.4), _articles(142, 159)),
)


def transitions_by_kind(contract: Contract) -> dict[str, list[str]]:
    """The transitions of each of the `KINDS`.

    A move into the ``disabled`` group is inception, and one out of it recovery. Of the other moves
    between living states, those that start or worsen a claim under the product are inception, and
    those that end or ease one are recovery.
    """
    space, (source, target) = contract.space, contract.space.ends
    lives, changes = space.members(space.living)[target], claim_changes(contract.product, space)
    care = space.members(space.groups.get("disabled", ()))
    crosses = care[source] != care[target]
    inception = lives & np.where(crosses, care[target], (changes > 0).any(axis=0))
    recovery = lives & ~inception & (crosses | (changes < 0).any(axis=0))
    chosen = (space.members(space.deaths)[target], inception, recovery)
    names = np.array(space.transitions)
    return {kind: names[mask].tolist() for kind, mask in zip(KINDS, chosen, strict=True)}


def shocks_for(
    book: Book, extra: Sequence[Stress], standard: bool = True
) -> tuple[list[Shock], list[str]]:
    """The built-in shocks that can touch the book, then the user's; and notes on them."""
    contract, kinds = book.contract, transitions_by_kind(book.contract)
    lapsing = contract.lapses or book.policies.sizes[:, -1].any()
    shocks, idle = [], []
    if standard:
        for shock in SOLVENCY_II:
            scale = {kind: one for kind, one in shock.stress.scale.items() if kinds[kind]}
            if (
                scale
                or (shock.stress.lapse != 1 and contract.lapses)
                or (shock.stress.mass_lapse and lapsing)
            ):
                shocks.append(replace(shock, stress=replace(shock.stress, scale=scale)))
                if contract.fitted_lapses:  # an intensity has no percentage points to fall by
                    shocks[-1] = replace(shocks[-1], most_fall=1.0)
            else:
                idle.append(shock.stress.name)
    for stress in (*contract.assumptions.stresses, *extra):
        if stress.name in [shock.stress.name for shock in shocks]:
            raise InputError(f"Two stresses are named {stress.name!r}. Give each its own name.")
        if lacking := [key for key in stress.scale if not kinds.get(key, True)]:
            raise InputError(
                f"The stress {stress.name!r} scales {lacking[0]}, and the model has none."
            )
        shocks.append(Shock(stress))
        shocks[-1].applied(book)  # so that a mistake shows before any long work
    named = dict.fromkeys(key for shock in shocks for key in shock.stress.scale if key in kinds)
    notes = []
    if named:
        notes.append(" ".join(f"{kind.capitalize()} is {listing(kinds[kind])}." for kind in named))
    if standard:
        notes.append(SOURCE)
    notes.append(HORIZON)
    if idle:
        notes.append(f"Left out, with nothing to act on: {listing(idle)}.")
    return shocks, notes
