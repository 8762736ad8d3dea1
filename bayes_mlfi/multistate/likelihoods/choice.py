"""Which costly likelihood some histories get, for the samplers and for PyMC alike."""

from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.likelihoods.by_stay.exact import StayLikelihood
from bayes_mlfi.multistate.likelihoods.panel.exact import PanelLikelihood
from bayes_mlfi.multistate.likelihoods.protocol import ExactLikelihood
from bayes_mlfi.multistate.predictor.parameters import Predictor


def likelihood_of_people(predictor: Predictor, dataset: Dataset) -> tuple[ExactLikelihood, int]:
    """That of a panel or of stays, and how many independent parts it has."""
    if dataset.likelihood == "panel" and dataset.visits is not None:
        panel = PanelLikelihood.of(predictor, dataset.visits)
        return panel, len(panel.intervals.begin)
    assert dataset.stays is not None
    stays = StayLikelihood.of(predictor, dataset.stays)
    return stays, len(stays.person)
