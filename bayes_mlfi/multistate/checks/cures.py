"""How much each warning on the data matters: what its cure does to a typical life.

The model's mode is found with and without the cure, which takes no sampling. Crude rates would not
do: a cure such as `exact_states` changes the likelihood, and none of the events.
"""

import warnings
from contextlib import suppress
from dataclasses import replace
from functools import cache
from operator import itemgetter

import numpy as np

from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.checks.spare_columns import can_be_read_again
from bayes_mlfi.multistate.checks.typical_life import TypicalLife
from bayes_mlfi.multistate.data.dataset import Dataset, read_dataset
from bayes_mlfi.multistate.data.doubts import Cure
from bayes_mlfi.multistate.data.thinning import guide_cells
from bayes_mlfi.multistate.likelihoods.choice import observation_model
from bayes_mlfi.multistate.nation.recognition import for_survey
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.spec.files import merge, to_tables, validated
from bayes_mlfi.tables.data_summary import UNWEIGHED, without_rows

_NOT_ALL = " The data would still get a warning, so that may not be the whole error."
_MOST_VISITS = 200_000


def sizes(spec: Spec, data: Dataset, life: TypicalLife) -> dict[str, str]:
    """What to add to each of the data's warnings, by its text."""
    if not data.summary.warnings:
        return {}
    aside = ""  # how the model that is weighed differs from the one that was fitted
    if data.nation is not None:
        spec, data = for_survey(spec), replace(data, nation=None, extent=None)
        aside += ", in the survey alone"
    if spec.has_factor:  # it has no useful mode
        spec = spec.model_copy(update={"variant": "trend", "factors": 1})
        aside += ", under a trend with no factor"
    as_read = cache(lambda: life.rates(_at_mode(spec, data)))

    def weighed(cure: Cure) -> tuple[bool, str]:
        """Whether the cure leaves a warning, and a sentence on its size if that can be found."""
        with suppress(InputError, np.linalg.LinAlgError), warnings.catch_warnings(action="ignore"):
            model, cured = _cured(spec, data, cure)
            rates = life.rates(_at_mode(model, cured))
            before = as_read() if aside else life.own_rates
            after = np.where(as_read() > 0, before / as_read(), 1) * rates
            rest = _NOT_ALL if cure.keys and cured.facts.doubted else ""
            return bool(rest), f"{cure.words}{aside}, {life.between(before, after)}.{rest}"
        return True, ""

    def size(warning: str) -> str:
        found = sorted(map(weighed, data.cures.get(warning, ())), key=itemgetter(0))
        return " ".join(sentence for _, sentence in found if sentence) or UNWEIGHED

    return {without_rows(warning): size(warning) for warning in data.summary.warnings}


def _cured(spec: Spec, data: Dataset, cure: Cure) -> tuple[Spec, Dataset]:
    """The model and the data after a cure."""
    if cure.keys:
        if not can_be_read_again(data):
            raise InputError("The data are too large to read again.")
        cured = validated(Spec, merge(to_tables(spec), cure.keys))
        if spec.uses_calendar and cured.data.unit != spec.data.unit:
            raise InputError("The typical life's year would lie far past the data.")
        is_large = data.visits is not None and len(data.visits.time) > _MOST_VISITS
        if is_large and cured.scheme.sums_over_paths and not data.scheme.sums_over_paths:
            raise InputError("The mode of so large a panel would cost more than the fit did.")
        return cured, read_dataset(cured, data.sources, to_fit=False)
    stays, visits, cells = data.stays, data.visits, data.cells
    if cure.stays:
        if stays is None:
            raise InputError("The histories were reduced to counts.")
        stays = cure.stays(stays, spec)
        visits = visits and visits.take(np.isin(visits.person, stays.person))
        cells = guide_cells(stays, spec)
    if cure.table:
        cells = cure.table(cells)
        stays = stays and replace(stays, profiles=cure.table(stays.profiles))
        visits = visits and replace(visits, covariates=cure.table(visits.covariates))
    return spec, replace(data, stays=stays, visits=visits, cells=cells)


def _at_mode(spec: Spec, data: Dataset) -> MultiStatePosterior:
    """A posterior whose one draw is the mode."""
    from bayes_mlfi.multistate.sampler import counts, panel

    predictor = Predictor.of(spec, data)
    if observation_model(data).is_costly(spec, data):
        mode = panel.at_mode(predictor, data)[0].mode
    else:
        mode = counts.approximate(predictor, data.cells, predictor.places(data.cells)).mode
    parameters, own = np.split(mode[None, None], [predictor.size], axis=-1)
    values = predictor.natural(predictor.coefficients(parameters)) | predictor.natural_own(own)
    return MultiStatePosterior.of(predictor, values)
