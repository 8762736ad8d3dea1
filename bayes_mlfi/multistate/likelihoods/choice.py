"""From some data, or from a saved fit's scheme, to the observation model."""

from functools import cache
from importlib import import_module

from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.likelihoods.protocol import ObservationModel
from bayes_mlfi.multistate.schemes import OF_LAYOUT, Scheme


def observation_model(data: Dataset) -> ObservationModel:
    """The model of these data. Histories that were reduced to cells, as by Dask, are counts."""
    reduced = data.stays is None and data.scheme.has_people
    return model_of_scheme(OF_LAYOUT["counts"] if reduced else data.scheme)


@cache
def model_of_scheme(scheme: Scheme) -> ObservationModel:
    """The model that a scheme names. It is imported here, so pricing a saved fit loads none."""
    module, _, name = scheme.model.rpartition(".")
    return getattr(import_module(f"{__package__}.{module}"), name)()
