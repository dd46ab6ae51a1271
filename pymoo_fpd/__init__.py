"""Front Projected Descent for pymoo: gradient-based Pareto fronts, under bounds and constraints."""

from pymoo_fpd.algorithms import FrontProjectedDescent, NonmonotoneFPD
from pymoo_fpd.callbacks import Recorder
from pymoo_fpd.common import FPDWarning
from pymoo_fpd.method.directions import steepest_directions
from pymoo_fpd.termination import StationaryFrontTermination

__all__ = [
    "FPDWarning",
    "FrontProjectedDescent",
    "NonmonotoneFPD",
    "Recorder",
    "StationaryFrontTermination",
    "steepest_directions",
]
