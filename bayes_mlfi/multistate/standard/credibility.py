"""What a fit made of its standards: each one's multiplier, and the weight that the data got."""

import numpy as np
import pandas as pd

from bayes_mlfi.multistate.predictor.parameters import INTERCEPT, Predictor
from bayes_mlfi.multistate.predictor.priors import Normal
from bayes_mlfi.multistate.standard.term import intercept_prior, tables_of
from bayes_mlfi.posterior.draws import Draws


def credibility(predictor: Predictor, draws: Draws) -> pd.DataFrame:
    """Rows for a summary: the ``multiplier`` at the centre of the data, and its ``credibility``.

    That is the share of the prior variance of the log multiplier which the data removed. With normal
    errors it is Bühlmann's Z. A prior that is not normal has no such share.
    """
    spec, rows = predictor.spec, []
    logs = predictor.inner(draws)[..., INTERCEPT]
    for s in sorted(tables_of(spec)):
        name, multiplier = spec.transitions[s], np.exp(logs[:, s])
        bounds = np.quantile(multiplier, [0.025, 0.975])
        rows.append(("multiplier", name, multiplier.mean(), multiplier.std(ddof=1), *bounds))
        if isinstance(prior := intercept_prior(spec, name), Normal):
            weight = max(1 - logs[:, s].var(ddof=1) / prior.sd**2, 0.0)
            rows.append(("credibility", name, weight, np.nan, np.nan, np.nan))
    table = pd.DataFrame(rows, columns=["term", "transition", "mean", "sd", "lower", "upper"])
    return table.sort_values("term", ascending=False, kind="stable")
