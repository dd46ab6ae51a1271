"""What is left for the other parts while the knots lead: of the Jacobians, the effort, and the places in the front."""

from dataclasses import replace

import numpy as np

from pymoo_fpd.additions.quasi_newton.skeleton import Skeleton
from pymoo_fpd.common import Array
from pymoo_fpd.geometry import normalised
from pymoo_fpd.method.choices import Ration, Selection
from pymoo_fpd.method.front import Front, Point
from pymoo_fpd.method.part import Context
from pymoo_fpd.method.sets import Sets
from pymoo_fpd.survey import Stationarity

#: The share of its effort that escape keeps beside a verified front. Over the default termination's wait, that
#: costs less than filling the front once.
_AT_REST = 0.1
#: A stray is behind another point by this share of the front, and ahead of it by less than the second share of that.
#: No one would make that trade, unless a descent has shown that the front really goes on so.
_FAR, _NEGLIGIBLE = 0.02, 1e-3
#: After this many defeats or upsets, the knots are not expected to verify the front, and the run may stall.
_DEFEATS, _UPSETS = 2, 4


class KnotsFirst(Ration):
    """Measures no point of X^k while the knots lead, and otherwise leaves the choice to another ration."""

    def __init__(self, context: Context, otherwise: Ration) -> None:
        super().__init__(context)
        self.otherwise, self.skeleton = otherwise, Skeleton.of(context.memory)

    @property
    def tight(self) -> bool:
        return self.otherwise.tight

    def effort(self) -> float | None:
        skeleton = self.skeleton
        if not skeleton.leading:
            return self.otherwise.effort()
        return 1.0 if skeleton.collapsed else 0.0 if skeleton.rest is None else _AT_REST

    def to_measure(self, waiting: list[Point], guests: list[Point], sets: Sets) -> list[Point]:
        if self.skeleton.leading:
            return []
        return self.otherwise.to_measure(waiting, guests, sets)

    def to_explore(self, points: set[Point]) -> set[Point]:
        return set() if self.skeleton.leading else self.otherwise.to_explore(points)


class VouchedFirst(Selection):
    """Drops the points that nothing vouches for, once they are dispensable, and then asks another selection.

    They are left from the way down. One that is a little off would otherwise stay for ever, since no neighbour
    dominates it. A front without a ``size`` keeps them, as the paper's lemmas need, and only its answer does not.
    """

    def __init__(self, context: Context, otherwise: Selection, size: int | None) -> None:
        super().__init__(context)
        self.otherwise, self.size, self.skeleton = otherwise, size, Skeleton.of(context.memory)

    def eligible(self, front: Front) -> Front:
        front = self._without_leftovers(front)
        return front if self.size is None else self._without_strays(front)

    def essential(self, front: Front) -> Array:
        ends = {rung.point for rung in self.skeleton.rungs}
        return np.array([point in ends for point in front])

    def kept(self, front: Front) -> Front:
        return self.otherwise.kept(front if self.size is None else self._without_leftovers(front))

    def _without_leftovers(self, front: Front) -> Front:
        skeleton, curve = self.skeleton, front.F.shape[1] == 2
        # Where first-order steps have extended a surface, no filler may be there to take their points' place.
        if not (skeleton.leading and skeleton.complete and (curve or not skeleton.toured)):
            return front
        staying = np.array([point in skeleton.vouched for point in front]) | (curve and skeleton.at_breaks(front.F))
        return front.take(staying) if staying.any() else front

    def _without_strays(self, front: Front) -> Front:
        """Drop the points that are far behind another for a negligible gain, unless they are true ends."""
        exempt = {*self.skeleton.vouched, *(descent.shown for descent in self.skeleton.descents)}
        rows, N = np.flatnonzero([point not in exempt for point in front]), normalised(front.F)
        behind, ahead = np.zeros((2, len(rows), len(N)))
        for column in N.T:
            difference = column[rows, None] - column
            behind, ahead = np.maximum(behind, difference), np.maximum(ahead, -difference)
        strays = rows[((behind > _FAR) & (ahead <= _NEGLIGIBLE * behind)).any(axis=1)]
        return front.take(np.delete(np.arange(len(N)), strays)) if 0 < len(strays) < len(N) else front


def by_knots(skeleton: Skeleton, first_order: Stationarity) -> Stationarity:
    """Return how stationary the front is. The knots speak for it, and nothing is verified without them."""
    if skeleton.lone:
        return first_order
    verified = skeleton.rest is not None
    busy = not verified and skeleton.defeats < _DEFEATS and skeleton.upsets < _UPSETS
    if not (verified or skeleton.leading):
        return replace(first_order, verified=False, busy=busy)
    broken_off = (rung for rung in skeleton.rungs if rung.failed and rung.level == skeleton.level)
    descents = {d.number: d for d in (*broken_off, *skeleton.knots, *skeleton.descents) if d.trail}.values()
    thetas, failed = np.array([d.theta for d in descents]), np.array([d.failed for d in descents], dtype=bool)
    known = Stationarity(
        thetas, np.ones(len(thetas), dtype=bool), failed, verified and not failed.any(), busy, skeleton.leading
    )
    # After a long rest every point takes its own steps, which can meet a tighter tolerance.
    return first_order if known.verified and first_order.holds(-known.Theta) else known
