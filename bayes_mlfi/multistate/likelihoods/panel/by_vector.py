"""The panel likelihood for any model and any dates, by carrying each episode's vector of probabilities.

This module has the data and the entry point. The work is done in `in_lanes` and `series`.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mlfi.compiled.kernels import kernel
from bayes_mlfi.compiled.lanes import WIDTH
from bayes_mlfi.multistate.data.intervals import ANY, Intervals
from bayes_mlfi.multistate.latent.kernels import chances_at, pull_back_chances
from bayes_mlfi.multistate.latent.parameters import Chances, LatentParameters
from bayes_mlfi.multistate.likelihoods.panel.blocks import Blocks, blocks_of
from bayes_mlfi.multistate.likelihoods.panel.graph import PanelGraph, graph_of
from bayes_mlfi.multistate.likelihoods.panel.in_lanes import run
from bayes_mlfi.multistate.likelihoods.panel.series import SeriesTerms
from bayes_mlfi.multistate.predictor.parameters import Places
from bayes_mlfi.multistate.spec import Spec


class Vectors(NamedTuple):
    """The data of `evaluate`, as arrays that a kernel can read."""

    graph: PanelGraph
    blocks: Blocks
    offsets: np.ndarray  # (class, move, parameter)
    latent: np.ndarray  # (class x node,): the latent state that each is
    starts: Chances
    answers: Chances

    def split(self, parts: int) -> list["Vectors"]:
        """Split the data into about this many equal parts, whose log-likelihoods add."""
        blocks = self.blocks
        edges = np.unique(
            np.searchsorted(blocks.first, np.linspace(0, blocks.first[-1], parts + 1))
        )
        return [
            self._replace(
                blocks=blocks._replace(
                    first=blocks.first[low : high + 1],
                    begin=blocks.begin[low:high],
                    weight=blocks.weight[low * WIDTH : high * WIDTH],
                    needed=blocks.needed[low:high],
                )
            )
            for low, high in pairwise(edges)
        ]


def vectors_of(
    latent: LatentParameters, intervals: Intervals, places: Places
) -> tuple[Vectors, np.ndarray]:
    """The data of `evaluate`, and each episode's place in what it gives."""
    answer, records = pd.factorize(np.r_[ANY, intervals.record])
    blocks, place = blocks_of(intervals, answer[1:], _needed(latent.spec, intervals), places)
    sets = intervals.entries[len(intervals.timed) :].tolist()
    graph, offsets, nodes = graph_of(latent, intervals.timed, sets)
    starts = latent.first(intervals.starts["recorded"], intervals.starts["age"] + 0.5)
    return Vectors(graph, blocks, offsets, nodes, starts, latent.answers(records)), place


def _needed(spec: Spec, intervals: Intervals) -> np.ndarray:
    """Whether each episode's likelihood depends on each transition's rate: (episode, transition).

    It does if the transition leaves a state on some path between the episode's ends.
    """
    source = spec.ends[0]
    if spec.errors:  # a record may be wrong, so it rules out no path
        return np.ones((len(intervals.begin), len(source)), dtype=bool)
    reach = spec.reach
    last, states = intervals.first[1:, None] - 1, np.arange(len(reach))
    entered, record = intervals.entered[last], intervals.record[last]
    ends = np.where(entered >= 0, intervals.entries[entered], record) >> states & 1 > 0
    between = reach[intervals.starts["recorded"].to_numpy()[intervals.begin]] & (ends @ reach.T)
    return between[:, source]


@kernel
def evaluate(
    effects: np.ndarray, levels: np.ndarray, own: np.ndarray, data: Vectors, with_gradient: bool
) -> tuple:
    """The log-likelihood, each episode's, and the gradient in each of the first three arguments."""
    offsets, nodes = data.offsets, data.latent[: len(data.graph.leaving) - 1]
    multipliers = np.ones(offsets.shape[:2])
    for c, m, p in np.ndindex(offsets.shape):
        if offsets[c, m, p]:
            multipliers[c, m] *= math.exp(offsets[c, m, p] * own[p])
    starts, answers = (
        chances_at(data.starts, own, data.latent),
        chances_at(data.answers, own, nodes),
    )
    terms = SeriesTerms(effects, levels, multipliers, starts, answers)
    each, slopes = run(terms, data.graph, data.blocks, with_gradient, len(data.answers.group) > 1)
    value, of_own = 0.0, np.zeros(len(own))
    for place in range(len(each)):
        if data.blocks.weight[place]:
            value += data.blocks.weight[place] * each[place]
    if with_gradient:
        for c, m, p in np.ndindex(offsets.shape):
            of_own[p] += offsets[c, m, p] * slopes.multipliers[c, m]
        pull_back_chances(data.starts, own, data.latent, slopes.starts, of_own)
        pull_back_chances(data.answers, own, nodes, slopes.answers, of_own)
    return -np.inf if math.isnan(value) else value, each, slopes.effects, slopes.levels, of_own
