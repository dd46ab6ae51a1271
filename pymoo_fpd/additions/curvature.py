"""``curvature``: each gradient is divided by its Barzilai-Borwein curvature, so that a unit step is about right."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymoo_fpd.additions.scaling import ScaledSteps
from pymoo_fpd.additions.units import Units
from pymoo_fpd.common import TINY, Array
from pymoo_fpd.method.dual import combine, dot, row_norms, slopes_along
from pymoo_fpd.method.front import Front, Point, positions
from pymoo_fpd.method.memory import Notes, notes
from pymoo_fpd.method.part import Context
from pymoo_fpd.method.steepest import Plan

#: The length of a point's first step, which serves to measure its curvature.
_FIRST_STEP = 0.05
#: An objective with no curvature is given as much as makes its step this many times the last one.
_FLAT = 1e6
#: No step is more than this many times longer than the one before.
_GROWTH = 1e3
#: A search makes this many trials in a generation, and goes on in the next with a better curvature.
_ROUNDS = 3
#: A step is far from an eigenvector if the squared cosine between s and y is below this,
_ASKEW = 0.5
#: and the curvature along it is next to nothing if the cosine is below this.
_LEVEL = 0.03
#: A failed step shrinks by this factor, and by the second if it had no value to hint how far too long it was.
_SHRINK, _BLIND_SHRINK = 0.5, 0.01


@dataclass
class Secants:
    """For each point: the longest step to try, and the x and Jacobian that it was refined from, until used."""

    radius: Notes[float] = notes()
    origin: Notes[Array] = notes()
    origin_jacobian: Notes[Array] = notes()


class BarzilaiBorwein(ScaledSteps):
    """Takes lambda from the step that led to a point, or else from its parent, or else guesses it."""

    def __init__(self, context: Context, units: Units) -> None:
        super().__init__(context, units)
        self.secants = context.memory.state("curvature", Secants)

    def lambdas(self, points: Sequence[Point], G: Array, norms: Array) -> Array:
        secants, units, guess = self.secants, self.units.current, norms / _FIRST_STEP
        result = np.array([self.divisors.curvature.get(p, first) for p, first in zip(points, guess, strict=True)])
        rows = [row for row, point in enumerate(points) if point in secants.origin]
        if rows:
            stepped = [points[row] for row in rows]
            s = (positions(stepped) - np.array([secants.origin.pop(point) for point in stepped])) / units
            before = np.array([secants.origin_jacobian.pop(point) for point in stepped])
            y = (G[rows] - before * units) * (s != 0)[:, None]
            length = np.sqrt(dot(s, s))[:, None]
            along, across = slopes_along(y, s) / length**2, row_norms(y) / length
            # Barzilai and Borwein's two estimates: the larger where s is far from an eigenvector. Where the
            # curvature along s is negative or next to nothing, their geometric mean still has a meaning.
            secant = np.where(along**2 < _ASKEW * across**2, across**2 / along, along)
            secant = np.maximum(np.where(along > _LEVEL * across, secant, across), norms[rows] / (_FLAT * length))
            # A step too short to move the point comes from a curvature that was far too large.
            result[rows] = np.where(np.isfinite(secant), secant, guess[rows])
            weights = np.array([self.divisors.weights[point] for point in stepped])
            self.units.observe(s, combine(weights / np.maximum(result[rows], TINY), y))
            for point, radius in zip(stepped, (_GROWTH * length[:, 0]).tolist(), strict=True):
                secants.radius[point] = radius or np.inf
        return np.where(result > 0, result, guess)

    def plan(self, points: Sequence[Point]) -> Plan:
        plan = super().plan(points)
        radius = np.array([self.secants.radius.get(point, np.inf) for point in points])
        lengths = np.linalg.norm(plan.D / self.units.current, axis=1)
        return plan._replace(first=plan.first * np.fmin(1.0, radius / lengths), rounds=_ROUNDS)

    def learn_from_failure(self, point: Point, direction: Array, step: float, trial: Array) -> None:
        self.bearings.fail(point, 1)
        length = np.sqrt(np.square(direction / self.units.current).sum())
        seen = 2 * (trial - point.f - step * self.bearings.slopes[point]) / (step * length) ** 2
        curvature = self.divisors.curvature
        curvature[point] = np.maximum(curvature.get(point, 0.0), np.where(np.isfinite(seen), seen, 0.0))
        self.secants.radius[point] = float((_BLIND_SHRINK if np.isnan(trial[0]) else _SHRINK) * step * length)

    def on_refinement(self, tried: Sequence[Point], moved: dict[Point, Point]) -> None:
        for x, z in moved.items():
            if x in self.divisors.weights:
                self.secants.origin[z], self.secants.origin_jacobian[z] = x.x, self.context.objective.jacobians[x]

    def on_iteration(self, front: Front, overtaken: Sequence[Point]) -> None:
        super().on_iteration(front, overtaken)
        self.secants.origin.drop(overtaken)
        self.secants.origin_jacobian.drop(overtaken)

    def on_new_source(self) -> None:
        super().on_new_source()
        for table in (self.secants.radius, self.secants.origin, self.secants.origin_jacobian):
            table.clear()
