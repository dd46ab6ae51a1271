"""``eager_jacobians``: a refinement's first trial is traced, so that an accepted step costs one evaluation, not two."""

from collections.abc import Sequence

from pymoo_fpd.additions.curvature import BarzilaiBorwein
from pymoo_fpd.method.front import Point
from pymoo_fpd.method.steepest import Plan


class EagerSteps(BarzilaiBorwein):
    """With a good curvature most first trials are accepted, and their Jacobians would be needed next."""

    def plan(self, points: Sequence[Point]) -> Plan:
        return super().plan(points)._replace(derivatives=True)
