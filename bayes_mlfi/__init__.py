"""Bayesian multi-state models of health and mortality, from records to premiums."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

# Each name is imported when it is first used, so that the command line starts at once.
_HOMES = {
    "Annuity": "pricing.products",
    "Assumptions": "pricing.assumptions",
    "Benefit": "pricing.benefit",
    "Calibration": "assessment.ranks",
    "Fit": "_fit",
    "InputError": "errors",
    "LongTermCare": "pricing.products",
    "LumpSum": "pricing.products",
    "Model": "_model",
    "ModelWarning": "errors",
    "Portfolio": "pricing.portfolio",
    "Projection": "_projection",
    "Result": "projection.result",
    "Scenario": "projection.scenario",
    "Stress": "pricing.assumptions",
    "calibrate": "assessment.calibration",
    "compare": "assessment.comparison",
    "experience": "assessment.experience",
    "load": "_fit",
    "model": "_model",
    "pool": "_fit",
    "published": "_model",
    "read_hrs": "multistate.data.hrs.reader",
    "read_rate_table": "populations.rate_tables",
    "reproduce_paper": "reproduce.papers",
    "sullivan": "projection.sullivan",
    "to_hrs": "multistate.data.hrs.writer",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from bayes_mlfi._fit import Fit as Fit
    from bayes_mlfi._fit import load as load
    from bayes_mlfi._fit import pool as pool
    from bayes_mlfi._model import Model as Model
    from bayes_mlfi._model import model as model
    from bayes_mlfi._model import published as published
    from bayes_mlfi._projection import Projection as Projection
    from bayes_mlfi.assessment.calibration import calibrate as calibrate
    from bayes_mlfi.assessment.comparison import compare as compare
    from bayes_mlfi.assessment.experience import experience as experience
    from bayes_mlfi.assessment.ranks import Calibration as Calibration
    from bayes_mlfi.errors import InputError as InputError
    from bayes_mlfi.errors import ModelWarning as ModelWarning
    from bayes_mlfi.multistate.data.hrs.reader import read_hrs as read_hrs
    from bayes_mlfi.multistate.data.hrs.writer import to_hrs as to_hrs
    from bayes_mlfi.populations.rate_tables import read_rate_table as read_rate_table
    from bayes_mlfi.pricing.assumptions import Assumptions as Assumptions
    from bayes_mlfi.pricing.assumptions import Stress as Stress
    from bayes_mlfi.pricing.benefit import Benefit as Benefit
    from bayes_mlfi.pricing.portfolio import Portfolio as Portfolio
    from bayes_mlfi.pricing.products import Annuity as Annuity
    from bayes_mlfi.pricing.products import LongTermCare as LongTermCare
    from bayes_mlfi.pricing.products import LumpSum as LumpSum
    from bayes_mlfi.projection.result import Result as Result
    from bayes_mlfi.projection.scenario import Scenario as Scenario
    from bayes_mlfi.projection.sullivan import sullivan as sullivan
    from bayes_mlfi.reproduce.papers import reproduce_paper as reproduce_paper


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("bayes-mlfi")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in ("hidden", "plots"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
