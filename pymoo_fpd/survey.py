"""What the termination and the verdict know of a run."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymoo_fpd.common import Array
from pymoo_fpd.method.front import Front
from pymoo_fpd.method.steepest import Bearings


def least_theta(front: Front, bearings: Bearings) -> float:
    """Return the least theta over the points that have been measured or have failed, or NaN without any."""
    tried = (point for point in front if point in bearings.direction or point in bearings.failures)
    return min((bearings.theta.get(point, -np.inf) for point in tried), default=np.nan)


@dataclass(frozen=True)
class Survey:
    """The state of a run after a generation."""

    #: X^k, and the values by which the run's progress is judged.
    front: Front
    F: Array
    #: For each point of X^k: its theta, whether that has been measured, and whether something failed there.
    thetas: Array
    measured: Array
    failed: Array
    sigma: float

    def is_stationary(self, tol: float) -> bool:
        """Whether every point has been measured, and has theta >= -max(tol, sigma_k)."""
        return bool(self.measured.all() and self.thetas.min() >= -max(tol, self.sigma))


class Surveyed:
    """An algorithm that can be surveyed."""

    problem: Any
    opt: Any
    pop_size: int | None

    def survey(self) -> Survey:
        """Return the state of the run. This serves the package's own termination, and is not public."""
        raise NotImplementedError
