"""Simulation-based calibration: do a model's intervals hold the truth as often as they say?"""

import hashlib
import json
from collections.abc import Generator, Mapping, Sequence
from concurrent.futures import Executor, as_completed
from contextlib import closing
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi._model import Model, spec_of
from bayes_mlfi.assessment import checkpoint as checkpoints
from bayes_mlfi.assessment.ranks import Calibration
from bayes_mlfi.assessment.replication import RANKED, Replication, Study, replicate
from bayes_mlfi.display import readable
from bayes_mlfi.errors import InputError, listing, whole
from bayes_mlfi.families import assessment_of, family_of, matched, read_data
from bayes_mlfi.family import Experiment
from bayes_mlfi.outputs import PathLike
from bayes_mlfi.pricing.benefit import Product
from bayes_mlfi.pricing.interest import Interest, discount_of
from bayes_mlfi.pricing.parts import rewards_of
from bayes_mlfi.pricing.products import usual_product
from bayes_mlfi.progress import shown, stage
from bayes_mlfi.projection.chain import Setting
from bayes_mlfi.projection.profiles import crossed
from bayes_mlfi.sampling.settings import Sampling
from bayes_mlfi.spec.files import to_tables
from bayes_mlfi.spec.model import ModelSpec

_FEWEST = 10  # replications


def calibrate(
    model: Model,
    *data: Any,
    replications: int = 200,
    truth: Model | None = None,
    profile: Mapping[str, Any] | None = None,
    product: Product | None = None,
    interest: Interest = 0.03,
    max_age: float = 100,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    seed: int = 0,
    draws: int = 500,
    tune: int = 500,
    chains: int = 2,
    target_accept: float | None = None,
    method: Any = "auto",
    progress: bool = True,
    prevalence: Any = None,
) -> Calibration:
    """Draw truths from the prior, simulate data under each, fit, and rank each truth in its draws.

    Parameters
    ----------
    model
        The model to fit.
    *data
        As for `Model.fit`. Only their design is used: the exposure, or who was seen and when.
    replications
        How many truths to draw: at least 10, and by default 200.
    truth
        A model to simulate from instead, with other priors or noise or another variant. It shows
        what fitting `model` does to the intervals when `model` is wrong.
    profile
        Whose premium is ranked, as in ``{"age": 65, "year": 2012, "state": "H", "female": 0}``.
        Whatever is left out is taken from within the data, and the result's notes say so.
    product
        What to price. By default, an annuity of 1,000 a month, and care of 3,000 if there is a
        ``disabled`` group.
    interest, max_age
        The effective yearly rate, by default 0.03; and the age at which the projection stops, by
        default 100.
    executor
        Any `concurrent.futures.Executor`, such as a Dask client's ``get_executor()``. Each process
        compiles the model once. The result does not depend on where it ran.
    checkpoint
        A JSON file that keeps each replication as it ends. Run again to resume, or to add more.
    seed, draws, tune, chains, target_accept, method, progress, prevalence
        As for `Model.fit`, but by default with 2 chains of 500 draws, after 500 warm-up steps.

    Returns
    -------
    Calibration
        With ``passed``, ``summary()`` and ``ranks``.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> visits = mlfi.published("sherris-wei-3", variant="static").simulate(400, exact=True)
    >>> model = mlfi.model("sherris-wei-3", variant="static", likelihood="exact")
    >>> study = mlfi.calibrate(model, visits, replications=10, draws=100, tune=100, progress=False)
    >>> len(study.ranks)
    10
    """
    replications = whole("replications", replications, _FEWEST)
    sampling = Sampling(seed, draws, tune, chains, target_accept, method, progress=False)
    if sampling.chains * sampling.draws < RANKED:
        raise InputError(f"A truth is ranked among {RANKED} draws. Raise draws or chains.")
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            "executor must be a concurrent.futures.Executor. For Dask, pass client.get_executor()."
        )
    spec, source = (matched(one, data) for one in _specs(model, model if truth is None else truth))
    with shown(progress), stage("Preparing the study"):
        experiment = assessment_of(spec).experiment(
            spec, source, lambda strictest: read_data(strictest, data, prevalence=prevalence)
        )
        who = experiment.typical | {"state": spec.living[0]} | dict(profile or {})
        study = _study(experiment, sampling, who, product, interest, max_age)

    identity = _identity(study, spec, source)
    done = {} if checkpoint is None else checkpoints.resume(checkpoint, identity)
    wanted, broken = [number for number in range(replications) if number not in done], {}
    with (
        shown(progress),
        stage("Calibrating", replications, replications - len(wanted)) as bar,
        closing(_run(study, wanted, executor)) as outcomes,
    ):
        for number, outcome in outcomes:
            if isinstance(outcome, str):
                broken[number] = outcome
            else:
                done[number] = outcome
                if checkpoint is not None:
                    checkpoints.save(checkpoint, identity, done)
            bar.advance()
    done = {number: one for number, one in done.items() if number < replications}
    if len(done) < 2:
        raise InputError(f"The replications broke down. The first: {broken[min(broken)]}")

    origin = "the model's own priors" if source == spec else "another model's priors"
    person = ", ".join(f"{name} {readable(value, name)}" for name, value in who.items())
    notes = [
        f"The data are synthetic, with truths from {origin}. {experiment.method}",
        f"Premiums and life expectancy are for {person}, up to age {max_age:g}.",
    ]
    return Calibration(done, broken, notes)


def _specs(model: Model, truth: Model) -> tuple[ModelSpec, ModelSpec]:
    """The specs to fit and to simulate from, checked to differ only where the family allows."""
    spec, source = spec_of(model), spec_of(truth)
    free = assessment_of(spec).MAY_DIFFER
    fitted, simulated = (one.model_dump(exclude={*free, "name", "title"}) for one in (spec, source))
    if differing := [key for key in fitted | simulated if fitted.get(key) != simulated.get(key)]:
        raise InputError(
            f"The model to simulate from may differ only in {listing(free)}, and differs in "
            f"{listing(differing)}. Make it with model.replace(...)."
        )
    return spec, source


def _study(
    experiment: Experiment,
    sampling: Sampling,
    who: Mapping[str, Any],
    product: Product | None,
    interest: Interest,
    max_age: float,
) -> Study:
    """The study, tried on one truth so that a bad profile or product is refused before any fit."""
    example = experiment.draw(np.random.default_rng(sampling.seed))
    spec, setting = example.spec, Setting(max_age, draws=1)
    profiles = crossed(spec, who, setting)
    if profiles.dims:
        raise InputError("Calibration ranks one profile's premium. Give each part a single value.")
    family_of(spec).dynamics(example, setting, profiles.each)
    product = usual_product(spec) if product is None else product
    rewards_of(product, spec, discount_of(interest))
    return Study(experiment, sampling, profiles.each[0], setting, product, interest)


def _identity(study: Study, spec: ModelSpec, source: ModelSpec) -> dict[str, str]:
    """A hash of each thing that the replications depend on, under the name that a user knows."""
    rows = (pd.util.hash_pandas_object(one, index=False) for one in study.experiment.tables)
    parts = {
        "model": to_tables(spec),
        "model to simulate from": None if source == spec else to_tables(source),
        "data": [hashlib.sha256(hashes.to_numpy().tobytes()).hexdigest() for hashes in rows],
        "seed or sampling": study.sampling.to_record(),
        "profile": [vars(study.profile), float(study.setting.max_age)],
        "product or interest": [study.product, study.interest],
        "version of bayes-mlfi": version("bayes-mlfi"),
    }
    return {
        name: hashlib.sha256(json.dumps(part, default=repr, sort_keys=True).encode()).hexdigest()
        for name, part in parts.items()
    }


def _run(
    study: Study, numbers: Sequence[int], executor: Executor | None
) -> Generator[tuple[int, Replication | str]]:
    """Each replication as it ends. Closing this cancels those that have not started."""
    if executor is None:
        yield from ((number, replicate(study, number)) for number in numbers)
        return
    futures = {executor.submit(replicate, study, number): number for number in numbers}
    try:
        yield from ((futures[future], future.result()) for future in as_completed(futures))
    finally:
        for future in futures:
            future.cancel()
