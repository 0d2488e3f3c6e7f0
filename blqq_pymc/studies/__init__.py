"""The paper's two studies, the data that the first simulates, and the methods that they compare."""

from blqq_pymc.studies.fitted_method import FittedMethod
from blqq_pymc.studies.methods import METHODS, fit_method
from blqq_pymc.studies.results import StudyResult
from blqq_pymc.studies.simulation import run_simulation
from blqq_pymc.studies.simulator import SimulatedData, simulate
from blqq_pymc.studies.splits import run_splits

__all__ = [
    "METHODS",
    "FittedMethod",
    "SimulatedData",
    "StudyResult",
    "fit_method",
    "run_simulation",
    "run_splits",
    "simulate",
]
