"""The expected values are from survfit in Terry Therneau's R package survival 3.5.3."""

import numpy as np
import pandas as pd

import bayes_mlfi as mlfi
from bayes_mlfi.multistate.checks.aalen_johansen import aalen_johansen
from bayes_mlfi.multistate.checks.prevalence import since_entry, starting_shares
from bayes_mlfi.multistate.data.dataset import read_dataset


def test_late_entry_ties_recovery_and_weights_give_rs_estimate():
    spans = {
        "start": [0, 1, 0, 0, 2, 3, 0, 0, 2, 1.5, 2, 4, 0, 0, 3.5, 2.5],
        "stop": [1, 4, 2, 2, 3, 6, 3, 2, 5, 4.5, 4, 7, 5, 1.5, 6, 6.5],
        "state": [0, 1, 0, 0, 1, 0, 1, 1, 0, 0, 0, 1, 0, 0, 0, 1],
        "to": [1, 2, 2, 1, 0, 0, 2, 0, 0, 1, 1, 1, 0, 0, 2, 0],
        "weight": [1, 1, 2, 1, 1, 1, 0.5, 3, 3, 1, 2, 2, 1, 1.5, 1.5, 1],
    }
    at, start = np.array([1, 2, 3.5, 4.5, 6, 7]), np.array([0.7, 0.3, 0])
    theirs = [
        [0.592307692308, 0.407692307692, 0.000000000000],
        [0.508717948718, 0.254358974359, 0.236923076923],
        [0.581391941392, 0.145347985348, 0.273260073260],
        [0.397794486216, 0.256271447850, 0.345934065934],
        [0.159117794486, 0.256271447850, 0.584610757663],
        [0.244541610436, 0.170847631900, 0.584610757663],
    ]
    np.testing.assert_allclose(aalen_johansen(pd.DataFrame(spans), start, at), theirs, atol=1e-11)


def test_mgus2_gives_rs_estimate(real_data):
    """R was given whole months, with each stay of no length made a thousandth of one."""
    spec = mlfi.Model(
        states=["MGUS", "PCM", "Dead"],
        transitions=["MGUS -> PCM", "MGUS -> Dead", "PCM -> Dead"],
        likelihood="exact",
    )._spec
    rows = pd.read_csv(real_data / "mgus2.csv")
    rows["time"] = (12 * rows["time"]).round() / 12
    people, spans = since_entry(read_dataset(spec, [rows]), spec)
    ours = aalen_johansen(spans, starting_shares(people, spec), np.array([1.0, 5, 10, 20]))
    theirs = [
        [0.868413337842, 0.0065089306968, 0.125077731461],
        [0.645529276758, 0.0160070014179, 0.338463721824],
        [0.404460127907, 0.0120483798038, 0.583491492290],
        [0.176158307922, 0.0114975732259, 0.812344118852],
    ]
    np.testing.assert_allclose(ours, theirs, atol=1e-11)
