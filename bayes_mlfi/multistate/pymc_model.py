"""The multi-state model in PyMC: its priors, its factors and its rates, written once.

`fit` samples `Definition` under a compiled likelihood, and `to_pymc` adds the reported terms and the
data to the same definition. Prior draws, the log prior and its gradient all come from it.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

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
        with pm.Model(
            coords=coords_of(predictor.design, len(predictor.shares)), model=None
        ) as model:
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
        periods, one = len(factor.shares), pt.as_tensor(1.0)
        steps = normal(
            free.STEPS,
            given(np.zeros((factor.count, periods))),
            one,
            *(hints.of_steps() if hints else ()),
        )
        scores = normal(
            free.SCORES,
            given(np.zeros((len(factor.loading_sd), factor.count))),
            one,
            *(hints.of_scores(steps, sd) if hints else ()),
        )
        loadings, paths = sd[:, None] * scores, steps @ given(np.triu(np.ones((periods, periods))))
        self.terms |= {"loadings": loadings, "paths": paths.T}
        return loadings @ paths

    def _coefficients(self, shifts: Any) -> Any:
        """Every transition's coefficients on the inner scale, each from its block's prior."""
        predictor, blocks = self.predictor, self.predictor.blocks
        parts = [self._penalised()] if blocks.penalised else []
        parts += [self._stated(i, block) for i, block in enumerate(blocks.stated)]
        parts += [self._own_term(block) for block in blocks.own_terms]
        if len(blocks.offsets):
            parts.append(given(np.ones(len(blocks.offsets))))
        others = pt.concatenate(parts) if parts else None

        mean, sd = map(np.concatenate, zip(predictor.prior(), predictor.own_prior(), strict=True))
        places = np.setdiff1d(np.arange(len(mean)), blocks.others)
        hints = self.coordinates.of_normal(shifts, others) if self.coordinates else ()
        normals = normal(free.NORMAL, given(mean[places]), given(sd[places]), *hints)
        vector = normals if others is None else pt.concatenate([normals, others])
        position = np.argsort(np.r_[places, blocks.others])
        self.terms["own"] = vector[given(position[len(blocks.mean) :])]
        is_free = given(1.0 * predictor.free)
        table = vector[given(position[predictor.parameter].ravel())]
        return table.reshape(is_free.shape) * is_free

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
        before, wanted = set(self.model.named_vars), (len(block.transitions), len(block.columns))
        result = function(list(block.transitions), list(block.columns))
        values = None if result is None else pt.as_tensor(result).astype("float64")
        if (shape := () if values is None else shape_of(values)) != wanted:
            raise InputError(
                f"The prior of {block.term} must return its coefficients as (transition, column), "
                f"which is {wanted} here, and gave {'None' if values is None else shape}. The "
                f"columns are {listing(block.columns)}."
            )
        made = [one for name, one in self.model.named_vars.items() if name not in before]
        for one in made:
            if one.name in DIMENSIONS or one.name.startswith(free.PREFIX):
                raise InputError(
                    f"The prior of {block.term} makes a variable named {one.name!r}, which the model "
                    "uses itself. Give it another name."
                )
            if one in self.model.free_RVs and not one.dtype.startswith("float"):
                raise InputError(
                    f"The prior of {block.term} makes {one.name!r}, which is discrete. NUTS needs "
                    "continuous variables, so sum it out, as pm.Mixture does."
                )
        self.added += [one for one in made if one in self.model.unobserved_RVs]
        return pt.flatten(values) * given(block.scale)


def shape_of(variable: Any) -> tuple[int, ...]:
    """A model variable's shape, found without compiling."""
    if None not in variable.type.shape:
        return variable.type.shape
    return pm.draw(variable, mode="FAST_COMPILE", random_seed=0).shape


def likelihood_arguments(terms: dict[str, Any]) -> Any:
    """The effects, the levels and the likelihood's own parameters, laid end to end."""
    effects = terms["coefficients"][:, EFFECTS]
    return pt.concatenate([pt.flatten(effects), pt.flatten(terms["levels"]), terms["own"]])
