"""The multi-state family's part of `compare` and `calibrate`. `Assessment` says what each gives."""

from bayes_mlfi.multistate.assessment.calibration import MultiStateExperiment
from bayes_mlfi.multistate.assessment.evidence import joint_density as joint_density
from bayes_mlfi.multistate.assessment.forecasting import forecast as forecast
from bayes_mlfi.multistate.assessment.forecasting import period_starts as period_starts
from bayes_mlfi.multistate.assessment.maximum import maximised as maximised
from bayes_mlfi.multistate.assessment.scoring import clusters as clusters
from bayes_mlfi.multistate.assessment.scoring import comparable as comparable
from bayes_mlfi.multistate.assessment.scoring import observed as observed
from bayes_mlfi.multistate.assessment.scoring import pointwise as pointwise

MAY_DIFFER = ("priors", "noise", "variant", "factors")
experiment = MultiStateExperiment.of
