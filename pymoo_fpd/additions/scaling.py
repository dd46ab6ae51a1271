"""``scaling``: directions, and a theta, that do not depend on units.

Variables are measured in ``Units``, and gradient j of a point is divided by a number lambda_j before it enters
the direction QP. The QP's step is then the Newton step of the models f_j + g_j . d + lambda_j |d|^2 / 2. Here
lambda_j is the gradient's length; ``curvature`` estimates a better one.

The QP's value depends on lambda, so it cannot be the stationarity measure. The measure is theta of the problem
rescaled so that the front has extent one in every objective (R_j) and in the variables (L). With weights w,
c = sum_j w_j R_j / lambda_j and t = L^2 / c, the dual bounds its size by |value| * max(t, t^2) / L^2. A lambda
that is too large by any factor cancels out of that.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pymoo_fpd.additions.units import Units
from pymoo_fpd.common import TINY, Array
from pymoo_fpd.method.dual import row_norms, slopes_along
from pymoo_fpd.method.exploration import Explorer, Subset
from pymoo_fpd.method.front import Point, positions
from pymoo_fpd.method.line_search import Outcome
from pymoo_fpd.method.memory import Notes, notes
from pymoo_fpd.method.part import Context
from pymoo_fpd.method.sets import Sets
from pymoo_fpd.method.steepest import GRAVE, Plan, StepModel

#: The duality gap, relative to |d|^2, that is good enough for a direction built on estimates.
SLACK = 0.05
#: Stands in for a divided gradient that has overflowed. Its square is still a float.
_HUGE = 1e100
#: A front is at least this share of its variables' size long, or a lone point could never be stationary.
_LEAST_EXTENT = 1e-3
#: Variables count as at least this share of their units in size, for solutions at zero.
_LEAST_SIZE = 1e-4
#: An objective spans at least this share of its size, since its last digits are rounding.
_LEAST_SPAN = 1e-7
#: A kink looks like an enormous curvature, which may excuse only this share of the descent made so far.
_KINK_SHARE = 1e-3


@dataclass
class Divisors:
    """For each point: lambda (m,), and the value and the dual weights (m,) of its QP."""

    curvature: Notes[Array] = notes()
    value: Notes[float] = notes()
    weights: Notes[Array] = notes()


def usable_part(G: Array, lo: Array, hi: Array) -> Array:
    """Return the gradients (B, m, n) without the components that push a variable out of the region."""
    if (lo < 0).all() and (hi > 0).all():
        return G
    return G * (((G > 0) & (lo < 0)[:, None]) | ((G < 0) & (hi > 0)[:, None]))


def of_unit_length(G: Array, lo: Array, hi: Array) -> Array:
    """Return the gradients divided by the lengths of their usable parts."""
    norms = row_norms(usable_part(G, lo, hi))
    return G * np.where(norms > 0, 1 / norms, 0.0)[:, :, None]


class ScaledSteps(StepModel):
    """Common descent on divided gradients."""

    def __init__(self, context: Context, units: Units) -> None:
        super().__init__(context)
        self.units, self.divisors = units, context.memory.state("scaling", Divisors)

    def lambdas(self, points: Sequence[Point], G: Array, norms: Array) -> Array:
        """Return what the scaled gradients G, whose usable parts have these lengths, are divided by (B, m)."""
        return norms

    def aim(self, points: Sequence[Point]) -> None:
        G, lo, hi = self.units.scaled(points)
        norms = row_norms(usable_part(G, lo, hi))
        lambdas = self.lambdas(points, G, norms)
        QP = G / np.where(lambdas > 0, lambdas, 1.0)[:, :, None]
        if not np.isfinite(QP.sum()):
            np.nan_to_num(QP, copy=False, posinf=_HUGE, neginf=-_HUGE)
        # After a failed search the point is taken to be what the paper calls it: stationary.
        stuck = (norms == 0) & np.array([point not in self.bearings.failures for point in points])[:, None]
        _release_stuck(QP, lo, hi, stuck)
        d, value, weights = self.context.directions(points, QP, lo, hi, self.units.current, SLACK)
        borrowed = (weights * stuck).sum(axis=1)
        weights *= ~stuck
        weights[np.arange(len(points)), stuck.argmin(axis=1)] += borrowed
        self.note(points, d * self.units.current, slopes_along(G, d), value)
        self.divisors.curvature.update(zip(points, lambdas, strict=True))
        self.divisors.value.update(zip(points, value.tolist(), strict=True))
        self.divisors.weights.update(zip(points, weights, strict=True))

    def conclude(self, sets: Sets, points: Sequence[Point]) -> None:
        aimed = [point for point in points if point in self.bearings.direction and point in self.divisors.value]
        if aimed:
            self.bearings.theta.update(zip(aimed, self._relative_thetas(aimed, sets).tolist(), strict=True))
        self.units.revise(sets.front)

    def plan(self, points: Sequence[Point]) -> Plan:
        # Objectives in different units cannot share a slope, so each is asked for its own.
        slopes = np.array([self.bearings.slopes[point] for point in points])
        return super().plan(points)._replace(slopes=np.minimum(slopes, 0.0))

    def review(self, points: Sequence[Point], plan: Plan, outcome: Outcome) -> None:
        for row, (x, z) in enumerate(zip(points, outcome.points, strict=True)):
            if z is None and not self.context.objective.exhausted:
                self.learn_from_failure(x, plan.D[row], outcome.steps[row], outcome.F[row])
                del self.bearings.direction[x]

    def learn_from_failure(self, point: Point, direction: Array, step: float, trial: Array) -> None:
        """Learn from a failed search, whose last trial at ``step`` times the direction gave these values."""
        self.bearings.fail(point, GRAVE)

    def on_birth(self, children: Sequence[Point], parents: Sequence[Point]) -> None:
        super().on_birth(children, parents)
        self.divisors.curvature.hand_down(children, parents)
        self.divisors.weights.hand_down(children, parents)

    def on_new_source(self) -> None:
        super().on_new_source()
        self.divisors.curvature.clear()

    def _relative_thetas(self, points: Sequence[Point], sets: Sets) -> Array:
        """Return theta of each point in the units that the front sets."""
        front, divisors = sets.front, self.divisors
        # A stiff variable's short unit must not make the front look long.
        units = np.maximum(self.units.current, self.units.base)
        ends = positions(front.points[np.append(front.F.argmin(axis=0), front.F.argmax(axis=0))]) / units
        curvature = np.array([divisors.curvature[point] for point in points])
        weights = np.array([divisors.weights[point] for point in points])
        value = np.array([divisors.value[point] for point in points])
        floor = _LEAST_EXTENT * np.clip(np.abs(ends).max(), min(_LEAST_SIZE, 1 / units.max()), 1.0)
        extent = float(np.linalg.norm(np.ptp(ends, axis=0)))
        span = np.maximum(np.ptp(front.F, axis=0), _LEAST_SPAN * np.abs(front.F).max(axis=0))
        if extent < floor:
            descent = sets.corner - front.F.min(axis=0)
            span = np.maximum(span, np.minimum(curvature * floor**2, _KINK_SHARE * descent))
        length = max(extent, floor)
        c = np.where((weights > 0) & (curvature > 0), weights * span / curvature, 0.0).sum(axis=1)
        t = length**2 / np.maximum(c, TINY)
        return np.where(value < 0, value * np.maximum(t, t * t) / length**2, 0.0)


def _release_stuck(G: Array, lo: Array, hi: Array, stuck: Array) -> None:
    """Let the other objectives descend where some (``stuck``, (B, m)) are already at their least, in place.

    Such a point is stationary however bad the others are. So the variables that a stuck objective depends on
    are held still, and its row of the QP repeats another's.
    """
    for row in np.flatnonzero(stuck.any(axis=1) & ~stuck.all(axis=1)):
        held = G[row, stuck[row]].any(axis=0)
        lo[row, held] = hi[row, held] = 0.0
        G[row, stuck[row]] = G[row, stuck[row].argmin()]


class ScaledExplorer(Explorer):
    """The paper's partial steps, on gradients of length one."""

    def __init__(self, context: Context, subsets: Callable[[int], list[Subset]], units: Units) -> None:
        super().__init__(context, subsets)
        self.units = units

    def partial_directions(self, points: Sequence[Point], subset: Subset) -> tuple[Array, Array]:
        G, lo, hi = self.units.scaled(points)
        G = of_unit_length(G[:, subset], lo, hi)
        d, theta, _ = self.context.directions(points, G, lo, hi, self.units.current, SLACK)
        return d * self.units.current, theta
