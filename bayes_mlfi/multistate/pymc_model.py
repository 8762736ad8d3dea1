"""The multi-state model in PyMC: its priors, its factors and its rates, written once.

`fit` samples `Definition` under a compiled likelihood, and `to_pymc` adds the reported terms and the
data to the same definition. Prior draws, the log prior and its gradient all come from it.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import rvs_in_graph

from bayes_mlfi.errors import InputError, listing
from bayes_mlfi.multistate.factor.process import SCALE, named
from bayes_mlfi.multistate.predictor import free
from bayes_mlfi.multistate.predictor.blocks import OwnTerm, Stated
from bayes_mlfi.multistate.predictor.log_rates import DIMENSIONS, TERM_SD, coords_of, levels_of
from bayes_mlfi.multistate.predictor.parameters import EFFECTS, INTERCEPT, TREND, Predictor
from bayes_mlfi.multistate.sampler.coordinates import Coordinates
from bayes_mlfi.sampling.transforms import Softplus, given, normal


class Definition:
    """A model's priors, and the terms that its likelihood takes.

    `coordinates` only help a sampler, and may be left out. `terms` has the ``coefficients``
    (transition, coefficient), the ``levels`` (transition, period) and the likelihood's ``own``
    parameters; any ``loadings`` and ``paths``; and the variables that are reported as they are.
    """

    def __init__(self, predictor: Predictor, coordinates: Coordinates | None = None) -> None:
        self.predictor, self.coordinates = predictor, coordinates
        self.terms: dict[str, Any] = {}
        self.added: list[Any] = []  # the variables that the user's functions made
        coords = coords_of(predictor.design, len(predictor.shares))
        with pm.Model(coords=coords, model=None) as model:
            self.model = model
            shifts = self._factors() if predictor.factor else None
            coefficients = self._coefficients(shifts)
        line = {"intercept": coefficients[:, INTERCEPT], "trend": coefficients[:, TREND]}
        levels = levels_of(line, given(predictor.elapsed))
        self.terms["coefficients"] = coefficients
        self.terms["levels"] = levels if shifts is None else levels + shifts

    def reported(self, terms: dict[str, Any]) -> dict[str, Any]:
        """The reported terms on the papers' scale, from `terms` or from draws of them."""
        predictor = self.predictor
        values = predictor.natural(terms["coefficients"]) | predictor.natural_own(terms["own"])
        if predictor.factor:
            values |= named(terms["loadings"], terms["paths"], predictor.factor.count)
        return values | {name: terms[name] for name in (SCALE, TERM_SD) if name in terms}

    def _factors(self) -> Any:
        """What the factors add to each log rate in each period: random walks times loadings."""
        factor = self.predictor.factor
        assert factor is not None
        hints = self.coordinates.factors if self.coordinates else None
        sd = given(factor.loading_sd)
        if factor.scale_sd is not None:
            width = given([factor.scale_sd])[0]
            self.terms[SCALE] = pm.HalfNormal(SCALE, width, default_transform=Softplus())
            sd *= self.terms[SCALE] / width
        periods = len(factor.shares)
        steps = self._steps(
            given(np.zeros((factor.count, periods))), hints.of_steps() if hints else ()
        )
        zeros = given(np.zeros((len(factor.loading_sd), factor.count)))
        scores = self._scores(zeros, sd, hints.of_scores(steps, sd) if hints else ())
        loadings, paths = sd[:, None] * scores, steps @ given(np.triu(np.ones((periods, periods))))
        self.terms |= {"loadings": loadings, "paths": paths.T}
        return loadings @ paths

    def _steps(self, zeros: Any, coordinates: tuple[Any, ...]) -> Any:
        """The factors' standard normal steps (factor, period)."""
        return normal(free.STEPS, zeros, pt.as_tensor(1.0), *coordinates)

    def _scores(self, zeros: Any, sd: Any, coordinates: tuple[Any, ...]) -> Any:
        """The loadings over their `sd`, which are standard normal: (transition, factor)."""
        return normal(free.SCORES, zeros, pt.as_tensor(1.0), *coordinates)

    def _coefficients(self, shifts: Any) -> Any:
        """Every transition's coefficients on the inner scale, each from its block's prior."""
        predictor, blocks = self.predictor, self.predictor.blocks
        parts = [self._penalised()] if blocks.penalised else []
        parts += [self._stated(i, block) for i, block in enumerate(blocks.stated)]
        parts += [self._own_term(block) for block in blocks.own_terms]
        if len(blocks.offsets):
            parts.append(given(np.ones(len(blocks.offsets))))
        places, vector = self._normals(blocks.others, parts, shifts)
        position = np.argsort(places)
        self.terms["own"] = vector[given(position[len(blocks.mean) :])]
        is_free = given(1.0 * predictor.free)
        table = vector[given(position[predictor.parameter].ravel())]
        return table.reshape(is_free.shape) * is_free

    def _normals(self, known: np.ndarray, parts: list[Any], shifts: Any) -> tuple[np.ndarray, Any]:
        """Every parameter's place and value, once those with normal priors join the `known` ones."""
        places = self.predictor.normal
        normals = normal(free.NORMAL, *self._normal_prior(places, known, parts, shifts))
        return np.r_[known, places], pt.concatenate([*parts, normals])

    def _normal_prior(
        self, places: np.ndarray, known: np.ndarray, parts: list[Any], shifts: Any
    ) -> tuple[Any, ...]:
        """The means and sds at some places, and their coordinates given the `parts` that are known."""
        priors = zip(self.predictor.prior(), self.predictor.own_prior(), strict=True)
        mean, sd = (given(np.concatenate(both)[places]) for both in priors)
        if self.coordinates is None:
            return mean, sd
        values = pt.concatenate(parts) if parts else None
        return mean, sd, *self.coordinates.of_normal(places, known, values, shifts)

    def _penalised(self) -> Any:
        """Group effects and smooths: normal about zero, with an sd that the data learn."""
        blocks = self.predictor.blocks.penalised
        sds = self.terms[TERM_SD] = pm.HalfNormal(
            TERM_SD, given([block.scale for block in blocks]), default_transform=Softplus()
        )
        self.model.named_vars_to_dims[TERM_SD] = (DIMENSIONS[TERM_SD],)
        block = np.repeat(np.arange(len(blocks)), [len(one.parameters) for one in blocks])
        sd = sds[given(block)]
        hints = self.coordinates.of_penalised(sd) if self.coordinates else ()
        return normal(free.PENALISED, given(np.zeros(len(block))), sd, *hints)

    def _stated(self, number: int, block: Stated) -> Any:
        """The coefficients to which the model file gives one of PyMC's distributions."""
        arguments = {name: given(values) for name, values in block.arguments.items()}
        variable = getattr(pm, block.distribution)(free.stated(number), **arguments)
        return variable * given(block.scale)

    def _own_term(self, block: OwnTerm) -> Any:
        """The coefficients that a user's function gives, and the variables that it made."""
        if (function := self.predictor.functions.get(block.term)) is None:
            raise InputError(
                f"The prior of {block.term} was a Python function, which a fit does not keep. This "
                "needs that prior, so it cannot be done with such a fit."
            )
        before = set(self.model.named_vars)
        try:
            result = function(list(block.transitions), list(block.columns))
        except ValueError as error:  # such as one name in two terms' priors
            raise InputError(f"The prior of {block.term} failed: {error}") from error
        made = [one for name, one in self.model.named_vars.items() if name not in before]
        values = None if result is None else pt.as_tensor(result).astype("float64")
        if problem := _fault_in(self.model, block, values, made):
            raise InputError(f"The prior of {block.term} {problem}")
        self.added += [one for one in made if one in self.model.unobserved_RVs]
        return pt.flatten(values) * given(block.scale)


def _fault_in(model: pm.Model, block: OwnTerm, values: Any, made: list[Any]) -> str | None:
    """What is wrong with the `values` that a user's function gave, or with the variables it `made`."""
    for one in made:
        if one.name in (*DIMENSIONS, *free.TAKEN) or one.name.startswith(free.PREFIX):
            return f"makes a variable named {one.name!r}, which the model uses itself. Rename it."
        if one in (*model.potentials, *model.observed_RVs) or _is_constrained(model, one):
            return (
                f"has {one.name!r}, which is a potential, an observation or a constraint. Draws from the "
                "prior would ignore it. State it as a distribution, or add it to to_pymc()."
            )
        if one in model.free_RVs and not one.dtype.startswith("float"):
            return (
                f"makes {one.name!r}, which is discrete. NUTS needs continuous variables, so sum it "
                "out, as pm.Mixture does."
            )
    if values is not None and rvs_in_graph(model.replace_rvs_by_values([values])):
        return (
            "uses a variable with no name. Write pm.Normal(name, ...), and not pm.Normal.dist(...)."
        )
    try:
        shape = (
            "None" if values is None else pm.draw(values, mode="FAST_COMPILE", random_seed=0).shape
        )
    except NotImplementedError:
        return (
            "has a distribution that PyMC cannot draw from, such as Flat or ICAR. Use a proper one."
        )
    if shape != (wanted := (len(block.transitions), len(block.columns))):
        return (
            f"must return its coefficients as (transition, column), which is {wanted} here, and gave "
            f"{shape}. The columns are {listing(block.columns)}."
        )
    return None


def _is_constrained(model: pm.Model, variable: Any) -> bool:
    """Whether a variable's transform is an ordering, or is laid over its distribution's own."""
    transforms = pm.distributions.transforms
    constraints = (transforms.Ordered, transforms.ChainedTransform, transforms.SumTo1)
    return isinstance(model.rvs_to_transforms.get(variable), constraints)


def shape_of(variable: Any) -> tuple[int, ...]:
    """A model variable's shape, found without compiling."""
    if None not in variable.type.shape:
        return variable.type.shape
    return pm.draw(variable, mode="FAST_COMPILE", random_seed=0).shape


def likelihood_arguments(terms: dict[str, Any]) -> Any:
    """The effects, the levels and the likelihood's own parameters, laid end to end."""
    effects = terms["coefficients"][:, EFFECTS]
    return pt.concatenate([pt.flatten(effects), pt.flatten(terms["levels"]), terms["own"]])
