"""The autoregressive gamma process as a PyMC distribution."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.tensor.random.op import RandomVariable

from bayes_mlfi.hidden.model.factor import arg_step


class _ArgVariable(RandomVariable):
    name = "arg"
    signature = "(),(),(),(n)->(n)"  # the last argument only gives the path's length
    dtype = "floatX"
    _print_name = ("ARG", "\\operatorname{ARG}")

    @classmethod
    def rng_fn(
        cls, rng: np.random.Generator, m: Any, sigma: Any, start: Any, steps: Any, size: Any
    ) -> np.ndarray:
        if size is None:
            size = np.broadcast_shapes(m.shape, sigma.shape, start.shape, steps.shape[:-1])
        path = [np.broadcast_to(start, size)]
        for _ in range(steps.shape[-1]):
            path.append(arg_step(rng, path[-1], m, sigma))
        return np.stack(path[1:], axis=-1)


class ARG(pm.distributions.Continuous):
    """A path of the CIR process ``dF = -m F dt + sigma sqrt(F) dW``, seen once a year.

    Both its draws and its density are exact. A path can reach zero, and then stays there. The
    density has that atom, but NUTS moves in logarithms and so keeps to positive paths.

    Parameters
    ----------
    name
        The variable's name in a PyMC model.
    m
        The yearly rate of decay.
    sigma
        The volatility, per square root of a year.
    steps
        The number of years after the start.
    start
        The value before the first step, by default 1. It is not part of the path.

    Examples
    --------
    >>> pm.draw(ARG.dist(m=0.03, sigma=0.02, steps=59), random_seed=1).shape
    (59,)
    """

    rv_op = _ArgVariable()

    @classmethod
    def dist(cls, m: Any, sigma: Any, steps: Any, start: Any = 1.0, **kwargs: Any) -> Any:
        """The distribution outside a model.

        Parameters
        ----------
        m, sigma, steps, start
            As in `ARG`.
        **kwargs
            For PyMC, such as ``size``.

        Returns
        -------
        TensorVariable
            A random path, for ``pm.draw`` or ``pm.logp``.
        """
        parameters = [pt.as_tensor(one).astype("float64") for one in (m, sigma, start)]
        return super().dist([*parameters, pt.arange(1, steps + 1)], **kwargs)

    def support_point(rv: Any, size: Any, m: Any, sigma: Any, start: Any, steps: Any) -> Any:
        """The expected path."""
        mean = start[..., None] * pt.exp(-m[..., None] * steps) * pt.ones_like(sigma)[..., None]
        return mean if rv_size_is_none(size) else pt.full((*size, steps.shape[-1]), mean)

    def logp(value: Any, m: Any, sigma: Any, start: Any, steps: Any) -> Any:
        """The path's log density. Each step is a Poisson mixture of gammas: a Bessel function."""
        first = start[..., None] * pt.ones_like(value[..., :1])
        before = pt.concatenate([first, value[..., :-1] * pt.ones_like(first)], axis=-1)
        scale = (sigma**2 * -pt.expm1(-m) / (2 * m))[..., None]
        rate = pt.exp(-m)[..., None] * before / scale
        inside = (value > 0) & (before > 0)
        x, y = (pt.sqrt(pt.where(inside, one, 1.0)) for one in (rate, value / scale))
        positive = pt.log(x / y / scale * pt.ive(1, 2 * x * y)) - (y - x) ** 2
        each = pt.where(inside, positive, pt.where(pt.eq(value, 0), -rate, -np.inf))
        return check_parameters(
            each.sum(axis=-1), m > 0, sigma > 0, start >= 0, msg="m > 0, sigma > 0, start >= 0"
        )


class _LogPath(transforms.Transform):
    """The log transform of a whole path. PyMC refuses its usual one for a vector distribution."""

    name, ndim_supp = "log", 1

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.log(value)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return pt.exp(value)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return value.sum(axis=-1)


@transforms._default_transform.register(_ArgVariable)
def _in_logarithms(op: Any, rv: Any) -> Any:
    return _LogPath()
