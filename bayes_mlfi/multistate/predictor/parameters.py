"""The multi-state model on its inner scale, where the priors are set and the sampler works.

A transition's *coefficients* are one row: its log rate at the centre of the data, its trend, and
its effects on standardised columns. Each is one of the free *parameters*, or else zero. None of this
shows in a fit, which is on the papers' scale.
"""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, listing, nearest
from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.factor.process import Factor
from bayes_mlfi.multistate.latent.parameters import LatentParameters
from bayes_mlfi.multistate.nation.terms import NationTerms
from bayes_mlfi.multistate.predictor.bands import unknown_columns
from bayes_mlfi.multistate.predictor.blocks import PriorBlocks
from bayes_mlfi.multistate.predictor.clocks import tabulated
from bayes_mlfi.multistate.predictor.columns import Columns
from bayes_mlfi.multistate.predictor.design_matrix import DesignMatrix, distinct_rows
from bayes_mlfi.multistate.predictor.formulas import bare, parse, spelled
from bayes_mlfi.multistate.predictor.log_rates import effects_of, levels_of, period_index
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.posterior.draws import Draws

type Functions = Mapping[str, Callable[[list[str], list[str]], Any]]  # the user's priors, by term

INTERCEPT, TREND, EFFECTS = 0, 1, slice(2, None)


@dataclass(frozen=True)
class Places:
    """Where some cells are: row `profile[cell]` of `columns` has a cell's standardised columns."""

    columns: Columns
    profile: np.ndarray
    period: np.ndarray  # from zero

    @cached_property
    def rows(self) -> np.ndarray:
        """The `columns` as one array (profile, column)."""
        return self.columns.dense()

    def log_rates(self, effects: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The log rates (cell, transition), from `Predictor.terms` at one draw."""
        return self.columns.times(effects).T[self.profile] + levels.T[self.period]


@dataclass(frozen=True)
class Predictor:
    """Scales and priors. They depend on the data's exposure, and never on its events."""

    design: DesignMatrix
    centre: np.ndarray  # (column,)
    transform: np.ndarray  # (column, column): standardised = (columns - centre) @ transform
    shares: np.ndarray  # (period,): of the exposure
    functions: Functions = field(default_factory=dict)  # which a saved fit lacks

    @classmethod
    def of(cls, spec: Spec, data: Dataset, priors: Functions | None = None) -> "Predictor":
        """Learn the scales from the data's cells."""
        cells = data.cells if data.extent is None else data.extent
        functions = _checked_functions(spec, priors or {})
        design = DesignMatrix.learn(spec, cells, tuple(functions))
        if not data.scheme.has_people:
            design = replace(design, tabulated=tabulated(spec, cells))
        if data.age_bands:
            design.seen["age"]["bands"] = data.age_bands
        design = replace(design, sources=data.source_names)
        _check_named_priors(design)
        profile, columns = _profiles(design, cells)
        exposure = cells["exposure"].to_numpy() / cells["exposure"].sum()
        weights = np.bincount(profile, exposure)
        # A group effect is about zero already, and centring would fill its columns.
        # A standard is left as it is, so that the intercept is the log of its multiplier.
        uncentred = design.is_group | np.isin(design.columns, design.standards)
        centre = np.where(uncentred, 0.0, columns.sums(weights))
        transform = np.eye(len(centre))
        transform[np.ix_(*[~design.is_group] * 2)] = _standardiser(design, columns.plain, weights)
        shares = np.bincount(period_index(cells), exposure, minlength=data.periods)
        predictor = cls(design, centre, transform, shares, functions)
        _ = predictor.prior(), predictor.factor  # so that their errors show before any long work
        return predictor

    @property
    def spec(self) -> Spec:
        """The model."""
        return self.design.spec

    @property
    def middle(self) -> float:
        """The period at the centre of the data."""
        return float(self.shares @ np.arange(1, len(self.shares) + 1))

    @property
    def elapsed(self) -> np.ndarray:
        """Each period's distance from the middle one, (period,)."""
        return np.arange(1, len(self.shares) + 1) - self.middle

    @property
    def free(self) -> np.ndarray:
        """Which coefficients (transition, coefficient) the model has. The rest are zero."""
        intercept_and_trend = np.tile(
            [True, self.spec.variant != "static"], (len(self.spec.transitions), 1)
        )
        return np.hstack([intercept_and_trend, _padded(self.design.used)])

    @cached_property
    def parameter(self) -> np.ndarray:
        """The position of the free parameter behind each (transition, coefficient), or -1."""
        place = np.arange(self.free.size).reshape(self.free.shape)
        if not self.spec.shared:
            return np.where(self.free, self.free.cumsum().reshape(place.shape) - 1, -1)
        terms = np.array(["intercept", "trend", *map(spelled, self.design.terms.values())])
        optional = np.isin(["intercept", "trend", *self.design.columns], unknown_columns(self.spec))
        for term, names in self.spec.shared_groups:
            group = np.array([*map(self.spec.transition_index, names)])
            for column in np.flatnonzero(terms == term):
                rows = group[self.free[group, column]]
                if 0 < len(rows) < len(group) and not optional[column]:
                    raise InputError(
                        f"{listing(names)} cannot share {term}, since their formulas give it "
                        "different columns. Give them the same lower-order terms."
                    )
                place[rows, column] = place[rows, column].min(initial=place.size)
        return np.where(self.free, np.searchsorted(np.unique(place[self.free]), place), -1)

    @property
    def size(self) -> int:
        """The number of free parameters."""
        return int(self.parameter.max()) + 1

    @cached_property
    def spread(self) -> np.ndarray:
        """The matrix (parameter, transition x coefficient) that is 1 wherever a parameter is used."""
        return 1.0 * (np.arange(self.size)[:, None] == self.parameter.ravel())

    @property
    def alone(self) -> np.ndarray:
        """Whether each (transition, coefficient) is free and shared with no other."""
        return self.free & (np.bincount(self.parameter[self.free])[self.parameter] == 1)

    def coefficients(self, parameters: Any) -> Any:
        """From (..., parameter) to (..., transition, coefficient), in NumPy or in PyTensor."""
        return parameters[..., self.parameter] * self.free

    def parameters(self, coefficients: np.ndarray) -> np.ndarray:
        """The reverse of `coefficients`."""
        firsts = np.unique(self.parameter, return_index=True)[1][-self.size :]
        return coefficients.reshape(*coefficients.shape[:-2], -1)[..., firsts]

    @property
    def factor(self) -> Factor | None:
        """The factor, if the model has one."""
        return Factor.of(self.spec, self.shares, self.elapsed) if self.spec.has_factor else None

    @cached_property
    def latent(self) -> LatentParameters:
        """The latent states' parameters, of which there may be none."""
        return LatentParameters.of(self.design)

    @cached_property
    def nation(self) -> NationTerms:
        """The parameters that a nation's data add, of which there may be none."""
        return NationTerms(self.spec, self.design.sources)

    @cached_property
    def of_survey(self) -> "Predictor":
        """This predictor without those, on the same scales."""
        return replace(self, design=replace(self.design, sources=())) if self.nation.size else self

    @cached_property
    def blocks(self) -> PriorBlocks:
        """The parameters, sorted by their kind of prior."""
        return PriorBlocks.of(self)

    @cached_property
    def normal(self) -> np.ndarray:
        """The places with normal priors, among the parameters and then the likelihood's own."""
        return np.r_[self.blocks.normal, self.size + np.arange(len(self.own_prior()[0]))]

    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        """Each parameter's prior mean and sd, which are only rough where the prior is not normal."""
        return self.blocks.mean, self.blocks.sd

    def own_prior(self) -> tuple[np.ndarray, np.ndarray]:
        """The same for the likelihood's own: log dispersions or the latent states', then a nation's."""
        mean, sd = self.latent.prior()
        if self._is_dispersed:
            priors = [self.spec.priors.of("log_dispersion", name) for name in self.spec.transitions]
            mean, sd = np.array([p.mean for p in priors]), np.array([p.sd for p in priors])
        added = self.nation.prior()
        return np.r_[mean, added[0]], np.r_[sd, added[1]]

    @property
    def survey_size(self) -> int:
        """How many of those are not a nation's."""
        return len(self.spec.transitions) if self._is_dispersed else self.latent.size

    @property
    def _is_dispersed(self) -> bool:
        return self.spec.noise != "poisson" and self.nation.has_survey

    def natural_own(self, own: Any) -> dict[str, Any]:
        """The reported terms among those, from (..., parameter), in NumPy or in PyTensor."""
        added = self.nation.natural(own[..., self.survey_size :])
        if added:
            own = own[..., : self.survey_size]
        return (
            {"dispersion": np.exp(own)} if self._is_dispersed else self.latent.natural(own)
        ) | added

    def inner_own(self, draws: Draws) -> np.ndarray:
        """The likelihood's own parameters (draw, parameter), from draws of the reported terms."""
        own = np.log(draws["dispersion"]) if self._is_dispersed else self.latent.inner(draws)
        return np.hstack([own, self.nation.inner(draws)])

    def places(self, cells: pd.DataFrame) -> Places:
        """Standardise some cells."""
        profile, raw = _profiles(self.design, cells)
        plain = ~raw.is_group
        standard = (raw.plain - self.centre[plain]) @ self.transform[np.ix_(plain, plain)]
        columns = replace(raw, plain=standard) if len(plain) else Columns.of(_padded(standard))
        return Places(columns, profile, period_index(cells))

    def natural(self, coefficients: Any) -> dict[str, Any]:
        """From (..., transition, coefficient) to the papers' intercept, effect and trend."""
        trend = coefficients[..., TREND]
        values = {"intercept": coefficients[..., INTERCEPT] - trend * self.middle}
        if len(self.centre):
            effects = coefficients[..., EFFECTS] @ self.transform.T
            values["intercept"] = values["intercept"] - effects @ self.centre
            values["effect"] = effects[(..., *self.design.used.nonzero())]
        return values if self.spec.variant == "static" else values | {"trend": trend}

    def inner(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        """The reverse of `natural`, for arrays of (draw, ...)."""
        effects = effects_of(draws, self.design)
        trend = draws.get("trend", np.zeros_like(draws["intercept"]))
        centred = draws["intercept"] + effects @ self.centre + trend * self.middle
        standard = _padded(effects @ np.linalg.inv(self.transform).T)
        return np.concatenate([centred[..., None], trend[..., None], standard], axis=-1)

    def terms(self, draws: Draws, periods: int) -> tuple[np.ndarray, np.ndarray]:
        """The effects (draw, transition, column) and levels that go with `places`."""
        centre = effects_of(draws, self.design) @ self.centre
        levels = levels_of(draws, np.arange(periods) + 1) + centre[..., None]
        return self.inner(draws)[..., EFFECTS], levels

    def fingerprint(self, data: Dataset) -> np.ndarray:
        """Numbers that PyMC can keep with its draws, to show which data they are of.

        They are a hash of the outcomes and the likelihood, and then the columns' means.
        """
        digest = hashlib.sha256(f"{data.digest} {data.likelihood}".encode()).digest()
        profile, columns = _profiles(self.design, data.cells)
        exposure = data.cells["exposure"].to_numpy()
        return np.r_[list(digest), columns.sums(np.bincount(profile, exposure / exposure.sum()))]

    def to_record(self) -> dict[str, list]:
        """The scales as plain data, so that a saved fit still knows its priors."""
        return {name: getattr(self, name).tolist() for name in ("centre", "transform", "shares")}

    @classmethod
    def from_record(cls, design: DesignMatrix, record: Mapping[str, list]) -> "Predictor":
        """The reverse of `to_record`."""
        centre = np.array(record["centre"])
        transform = np.reshape(record["transform"], (len(centre), len(centre)))
        return cls(design, centre, transform, np.array(record["shares"]))


def _checked_functions(spec: Spec, priors: Functions) -> Functions:
    """A user's prior functions, by the standard spelling of their terms."""
    if not isinstance(priors, Mapping) or not all(map(callable, priors.values())):
        raise InputError(
            "priors takes a function for each term, as in priors={'region': function}. A "
            "distribution goes under [priors] in the model."
        )
    formulas = (parse(spec.formula_of(name)) for name in spec.transitions)
    terms = [spelled(str(term)) for formula in formulas for term in formula if str(term) != "1"]
    for name in priors:
        if spelled(name) not in terms:
            raise InputError(f"priors names {name!r}, which is not a term. {nearest(name, terms)}")
        if name in spec.priors.named_terms:
            raise InputError(f"{name} has a prior in the model and a function too. Keep one.")
    return {spelled(name): function for name, function in priors.items()}


def _check_named_priors(design: DesignMatrix) -> None:
    """Refuse a prior on a term that the model lacks, which would be printed and never used."""
    spec = design.spec
    places = [(spec.priors.terms, design.used.any(axis=0), "")]
    for name, stated in spec.priors.transitions.items():
        places.append((stated, design.used[spec.transition_index(name)], f" of {name}"))
    for priors, used, whose in places:
        terms = [name for pair in compress(design.terms.items(), used) for name in pair]
        terms += [bare(term) for term in compress(design.terms.values(), used)]
        columns = list(compress(design.columns, used))
        for column, term in design.terms.items() if design.own_priors else ():
            if spelled(term) in design.own_priors:
                for name in {column, term, bare(term)} & set(priors) & spec.priors.named_terms:
                    raise InputError(
                        f"{name} has a prior in the model, and {term} has a function. Keep one."
                    )
        learnt = {
            f"sd({k})": one.columns
            for k, one in design.penalties.items()
            if one.columns[0] in columns
        }
        fixed = [*design.offsets, *(name for some in learnt.values() for name in some)]
        for name in set(priors) & {*fixed, *(design.terms[column] for column in fixed)}:
            cure = f"State a prior for {listing(learnt)} instead." if learnt else "Leave it out."
            raise InputError(f"The priors name {name!r}, whose coefficients take none. {cure}")
        terms += learnt
        for name in (set(priors) & spec.priors.named_terms) - set(terms):
            raise InputError(
                f"The priors name {name!r}, which is not a term{whose}. {nearest(name, terms)}"
            )


def _profiles(design: DesignMatrix, cells: pd.DataFrame) -> tuple[np.ndarray, Columns]:
    """Each cell's profile, and the profiles' columns: many cells share one."""
    profile, rows = distinct_rows(design.spec, cells)
    return profile, design.at(rows)


def _standardiser(design: DesignMatrix, matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Scale each plain column of a `matrix`, and whiten each spline, whose columns overlap."""
    centred, plain = matrix - weights @ matrix, ~design.is_group
    covariance, used = centred.T @ (centred * weights[:, None]), design.used[:, plain]
    names, terms = (np.array(list(one))[plain] for one in (design.terms, design.terms.values()))
    binary = np.isin(matrix, (0, 1)).all(axis=0)
    spread = np.where(np.ptp(matrix, axis=0) > 0, np.sqrt(np.diag(covariance)), 1.0)
    # A rare category's own sd would make its prior absurdly wide.
    # A learnt sd and an offset's coefficient of 1 are in their columns' own units.
    penalised = [name for penalty in design.penalties.values() for name in penalty.columns]
    unscaled = np.isin(names, [*penalised, *design.offsets])
    transform = np.diag(np.where(unscaled, 1.0, 1 / np.where(binary, 0.5, spread)))
    for term in dict.fromkeys(terms):
        block = np.flatnonzero(terms == term)
        together = (used[:, block] == used[:, block[:1]]).all()
        stated = design.spec.priors.named_terms & {term, bare(str(term)), *names[block]}
        as_given = stated or spelled(term) in design.own_priors or (binary | unscaled)[block].any()
        if len(block) > 1 and together and not as_given:
            square = np.ix_(block, block)
            values, vectors = np.linalg.eigh(covariance[square] / np.outer(spread, spread)[square])
            whitener = vectors / np.sqrt(np.maximum(values, 1e-4)) @ vectors.T
            transform[square] = whitener / spread[block, None]
    return transform


def _padded(columns: np.ndarray) -> np.ndarray:
    """The columns, or one of zeros if there are none, since compiled products need a width."""
    return columns if columns.shape[-1] else np.zeros((*columns.shape[:-1], 1), columns.dtype)
