"""The free parameters, sorted into blocks by their kind of prior, as plain arrays.

A term is columns and a prior on their coefficients. A plain effect, a group effect, a smooth, an offset
and a user's own term differ only in which block they fall in. `pymc_model` gives each block its prior.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from bayes_mlfi.errors import InputError, listing
from bayes_mlfi.multistate.predictor.design_matrix import DesignMatrix
from bayes_mlfi.multistate.predictor.formulas import bare, spelled
from bayes_mlfi.multistate.predictor.priors import SHOCK, Distribution, Normal, Prior
from bayes_mlfi.multistate.standard.term import intercept_prior

if TYPE_CHECKING:
    from bayes_mlfi.multistate.predictor.parameters import Predictor

_VAGUE = 5.0  # the sd that stands for an intercept's prior, where that is not normal
_FIXED = 1e-5  # the sd that stands for an offset's coefficient, which is exactly 1


@dataclass(frozen=True)
class Penalised:
    """One transition's coefficients of a group effect or a smooth: normal, with a learnt sd."""

    label: str  # of that sd
    parameters: np.ndarray
    scale: float  # of the sd's half-normal prior


@dataclass(frozen=True)
class Stated:
    """The parameters whose prior is one of PyMC's distributions. Each is `scale` times its draw."""

    distribution: str
    arguments: dict[str, np.ndarray]
    parameters: np.ndarray
    scale: np.ndarray


@dataclass(frozen=True)
class OwnTerm:
    """A term whose prior is a user's function. `parameters` and `scale` are flat, by transition."""

    term: str
    transitions: list[str]
    columns: list[str]
    parameters: np.ndarray
    scale: np.ndarray


@dataclass(frozen=True)
class PriorBlocks:
    """Every parameter's prior. Those in no other block are `normal`, with this `mean` and `sd`.

    For the others, `mean` and `sd` are a rough normal that serves to find the mode.
    """

    mean: np.ndarray
    sd: np.ndarray
    penalised: list[Penalised]
    stated: list[Stated]
    own_terms: list[OwnTerm]
    offsets: np.ndarray

    @classmethod
    def of(cls, predictor: "Predictor") -> "PriorBlocks":
        """Sort a model's parameters, and refuse priors that contradict each other."""
        design, place = predictor.design, predictor.parameter
        priors = _stated_priors(predictor)
        mean, sd = np.zeros(len(priors)), np.ones(len(priors))
        for i, (prior, scale) in enumerate(priors):
            if isinstance(prior, Normal):
                mean[i], sd[i] = prior.mean * scale, prior.sd * scale
            elif i in place[:, 0]:
                sd[i] = _VAGUE

        penalised = []
        for label, s, name in penalties_of(design):
            penalty = design.penalties[name]
            parameters = place[s, [2 + design.columns.index(one) for one in penalty.columns]]
            sharing = list(compress(design.spec.transitions, (place == parameters[0]).any(axis=1)))
            scale, *different = {_scale_of_sd(design, name, one) for one in sharing}
            if different:
                raise _different_priors(sharing, f"sd({name})")
            penalised.append(Penalised(label, parameters, scale))
            mean[parameters], sd[parameters] = 0.0, scale / 2
        rows, columns = np.nonzero(design.used & np.isin(design.columns, design.offsets))
        offsets = np.unique(place[rows, 2 + columns])
        mean[offsets], sd[offsets] = 1.0, _FIXED
        own_terms = [_own_term(predictor, term) for term in design.own_priors]
        taken = np.concatenate(
            [
                offsets,
                *(one.parameters for one in penalised),
                *(one.parameters for one in own_terms),
            ]
        )
        return cls(mean, sd, penalised, _by_distribution(priors, taken), own_terms, offsets)

    @property
    def others(self) -> np.ndarray:
        """The parameters that are not `normal`: penalised, stated, the user's, then the offsets."""
        blocks: tuple[Penalised | Stated | OwnTerm, ...] = (
            *self.penalised,
            *self.stated,
            *self.own_terms,
        )
        return np.concatenate([*(one.parameters for one in blocks), self.offsets])

    @property
    def normal(self) -> np.ndarray:
        """The parameters with independent normal priors."""
        return np.setdiff1d(np.arange(len(self.mean)), self.others)


def penalties_of(design: DesignMatrix) -> Iterator[tuple[str, int, str]]:
    """Each learnt sd's label, its transition and its penalty. A shared term has the first's alone."""
    spec = design.spec
    for name, penalty in design.penalties.items():
        term = spelled(design.terms[penalty.columns[0]])
        groups = [names for shared, names in spec.shared_groups if shared == term]
        later = {s for names in groups for s in sorted(map(spec.transition_index, names))[1:]}
        for s in np.flatnonzero(design.used[:, design.columns.index(penalty.columns[0])]):
            if s not in later:
                yield f"{spec.transitions[s]}: sd({name})", int(s), name


def _scale_of_sd(design: DesignMatrix, name: str, transition: str) -> float:
    """The scale of a learnt sd's half-normal prior on one transition."""
    stated = design.spec.priors.stated(f"sd({name})", transition)
    if isinstance(stated, Distribution) or (stated and stated.mean):
        raise InputError(f"The prior of sd({name}) is half-normal. State only its sd.")
    return stated.sd if stated else design.spec.priors.term_sd.sd * design.penalties[name].unit


def _different_priors(transitions: Iterable[str], shared: str) -> InputError:
    return InputError(
        f"{listing(transitions)} share {shared}, and have different priors for it. Give them the same."
    )


def _stated_priors(predictor: "Predictor") -> list[tuple[Prior, float]]:
    """Each parameter's prior in the model file, and what takes that prior's units to the parameter's."""
    design, spec = predictor.design, predictor.spec
    priors, step = spec.priors, spec.time.step if spec.time else 1.0
    found: dict[int, tuple[Prior, float]] = {}
    for s, transition in enumerate(spec.transitions):
        row = [(intercept_prior(spec, transition), 1.0), (priors.of("trend", transition), step)]
        for k, (column, term) in enumerate(design.terms.items()):
            stated = (
                priors.stated(column, transition)
                or priors.stated(term, transition)
                or priors.stated(bare(term), transition)
                or (SHOCK if design.is_shock[k] else None)
            )
            default = priors.of("effect", transition)
            row.append((stated, 1 / predictor.transform[k, k]) if stated else (default, 1.0))
        for k, prior in enumerate(row):
            i = predictor.parameter[s, k]
            if i >= 0 and found.setdefault(i, prior) != prior:
                names = compress(spec.transitions, (predictor.parameter == i).any(axis=1))
                raise _different_priors(names, ["", "trend", *design.columns][k])
    return [found[i] for i in range(len(found))]


def _by_distribution(priors: list[tuple[Prior, float]], taken: np.ndarray) -> list[Stated]:
    """One block for each distribution, so that each is one vector in PyMC."""
    kinds: dict[tuple[str, ...], list[tuple[int, Distribution, float]]] = {}
    for i, (prior, scale) in enumerate(priors):
        if isinstance(prior, Distribution) and i not in taken:
            kind = (prior.distribution, *sorted(prior.arguments))
            kinds.setdefault(kind, []).append((i, prior, scale))
    return [
        Stated(
            name,
            {key: np.array([prior.arguments[key] for _, prior, _ in entries]) for key in keys},
            np.array([i for i, _, _ in entries]),
            np.array([scale for _, _, scale in entries]),
        )
        for (name, *keys), entries in kinds.items()
    ]


def _own_term(predictor: "Predictor", term: str) -> OwnTerm:
    design = predictor.design
    columns = np.flatnonzero([spelled(one) == term for one in design.terms.values()])
    used = design.used[:, columns]
    rows = np.flatnonzero(used.any(axis=1))
    where = np.ix_(rows, 2 + columns)
    if not predictor.alone[where].all():
        raise InputError(
            f"A function can give {term} its prior only if each transition has its own coefficient "
            "for every column. Leave it out of [shared], and give it the same columns in each formula."
        )
    return OwnTerm(
        term,
        [design.spec.transitions[s] for s in rows],
        [design.columns[k] for k in columns],
        predictor.parameter[where].ravel(),
        np.tile(1 / np.diag(predictor.transform)[columns], len(rows)),
    )
