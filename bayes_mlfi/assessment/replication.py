"""One replication of a calibration study: where a known truth falls among the posterior's draws."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from bayes_mlfi.errors import InputError
from bayes_mlfi.families import family_of
from bayes_mlfi.family import Experiment
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.pricing.benefit import Product
from bayes_mlfi.pricing.interest import Interest, discount_of
from bayes_mlfi.pricing.parts import part_names, rewards_of
from bayes_mlfi.progress import shown
from bayes_mlfi.projection.chain import Profile, Setting
from bayes_mlfi.projection.equations import totals
from bayes_mlfi.projection.exits import Closing, exit_moves
from bayes_mlfi.projection.projector import blocks
from bayes_mlfi.projection.rewards import time_in
from bayes_mlfi.sampling.settings import Sampling

# The draws that a truth is ranked among, thinned so that they are nearly independent. They give 200
# possible ranks, of which 50% and 95% are whole numbers.
RANKED = 199
LOG_LIKELIHOOD = "log_likelihood"


@dataclass(frozen=True)
class Study:
    """Everything that a replication needs. It is sent to other processes."""

    experiment: Experiment
    sampling: Sampling
    profile: Profile
    setting: Setting
    product: Product
    interest: Interest


@dataclass(frozen=True)
class Replication:
    """One replication's outcome.

    For each quantity it has the `truth`, that truth's `rank` from 0 to 1, and the `width` of the
    posterior's central 50%.
    """

    converged: bool
    truth: Mapping[str, float]
    rank: Mapping[str, float]
    width: Mapping[str, float]


@shown(False)
def replicate(study: Study, number: int) -> Replication | str:
    """Draw a truth, simulate, fit and rank; or give the reason why that broke down.

    The outcome depends only on the study and the replication's `number`.
    """
    rng = np.random.default_rng([study.sampling.seed, number])
    experiment, sampling = study.experiment, replace(study.sampling, seed=int(rng.integers(2**62)))
    truth = experiment.draw(rng)
    try:
        data = experiment.simulate(truth, rng)
        posterior = experiment.fit(data, sampling)
    except (InputError, RuntimeError, ValueError) as error:  # the prior's tails hold absurd rates
        return str(error).partition("\n")[0] or type(error).__name__

    true, drawn = quantities(study, truth, 1, rng), quantities(study, posterior, RANKED, rng)
    if true.keys() == drawn.keys():
        # A sampler that ignored the data would pass on every other quantity.
        true[LOG_LIKELIHOOD] = experiment.log_likelihood(data, truth.arrays())
        drawn[LOG_LIKELIHOOD] = experiment.log_likelihood(data, posterior.arrays(RANKED))
    names = [name for name in drawn if name in true]
    if lost := [name for name in names if np.isnan(np.r_[true[name], drawn[name]]).any()]:
        return f"{lost[0]} is not a number."
    return Replication(
        converged=posterior.verdict.converged,
        truth={name: float(true[name][0]) for name in names},
        rank={name: rank_of(true[name][0], drawn[name], rng) for name in names},
        width={name: float(np.ptp(np.quantile(drawn[name], [0.25, 0.75]))) for name in names},
    )


def rank_of(truth: float, draws: np.ndarray, rng: np.random.Generator) -> float:
    """A truth's rank among the draws, from 0 to 1, with ties broken at random.

    It is exactly uniform if the truth is distributed as one more draw.
    """
    below, tied = (draws < truth).sum(), (draws == truth).sum()
    return float((below + rng.random() * (tied + 1)) / (len(draws) + 1))


def quantities(
    study: Study, posterior: Posterior, draws: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """The terms, the life expectancy and the premiums, each as (draw,)."""
    spec = posterior.spec
    setting = replace(study.setting, draws=draws, seed=int(rng.integers(2**62)))
    dynamics = Closing(family_of(spec).dynamics, exit_moves(spec))(
        posterior, setting, [study.profile]
    )
    paid = rewards_of(study.product, spec, discount_of(study.interest))
    rewards = (time_in(spec.members(spec.living)), *paid)
    values = np.hstack([totals(dynamics.chain(0, block), rewards) for block in blocks(draws)])
    names = ["life_expectancy", *(f"premium[{name}]" for name in part_names(study.product))]
    return study.experiment.ranked(posterior, draws) | dict(zip(names, values, strict=True))
