"""``gap_filling``: new points on the lines through neighbouring points of the front.

The Pareto set of a smooth problem is a smooth surface, piece by piece. A point between two of its points is
therefore near it, at the cost of one evaluation and no Jacobian.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from pymoo_fpd.additions.rest import AT_REST
from pymoo_fpd.common import TINY, USUAL_SIZE, Array
from pymoo_fpd.geometry import normalised
from pymoo_fpd.method.choices import Proposer, Ration
from pymoo_fpd.method.front import Front, Point, positions
from pymoo_fpd.method.objective import Evaluating
from pymoo_fpd.method.part import Context
from pymoo_fpd.method.sets import Sets
from pymoo_fpd.method.steepest import Bearings

#: Fillers in a generation as a share of ``pop_size``: half as many at rest, and few while a rival needs the effort.
_FILL, _YIELDING_FILL = 0.5, 0.04
#: At most this many fillers for each point that the front has, since a few points say little about its shape.
_PER_POINT = 4
#: A front is filled up to this many points over the square root of its typical -theta. Points far from
#: stationarity are soon overtaken, and each would cost a Jacobian until then. A few are always tried.
_WORTH_FILLING, _FEW = 12, 4
#: A filler stands within this middle share of its gap, away from the points that are there already.
_MIDDLE = 0.7
#: Across a gap of this share of the front's extent, the Pareto set may bend far away from the line. So many of
#: the fillers there become leads, since descent can take them back to it.
_WIDE, _WIDE_LEADS = 0.07, 3
#: On a surface, this many lines are followed outwards for each point between neighbours: edges are long.
_OUTWARD_SHARE = 0.7
#: Empty room is looked for this far ahead on each line, as a share of the front's extent: just over one spacing.
_LOOK_AHEAD = 0.15
#: A line is drawn with a chance that grows with this power of the room ahead, so that holes get nearly all.
_ROOM_POWER = 4
#: Neighbours are sought for so many points of a surface, among at most twice as many. The cost is cubic.
_SAMPLE = 100


class GapFilling(Proposer):
    """Fills a front of up to ``size`` points, but makes way for ``rivals`` that claim the effort."""

    def __init__(self, context: Context, size: int | None, ration: Ration, rivals: Sequence[Proposer]) -> None:
        super().__init__(context)
        self.size, self.ration, self.rivals = size or USUAL_SIZE, ration, rivals

    def propose(self, sets: Sets, hat: Front, leads: list[Point]) -> Evaluating[Front]:
        if self.ration.effort() is not None:
            return hat
        fillers, widths = yield from fill_gaps(self.context, hat, self._count(sets.front, len(hat)))
        wide = np.flatnonzero(widths > _WIDE * (hat.F.shape[1] - 1) ** 2)
        leads += [fillers[row] for row in self.context.random.permutation(wide)[:_WIDE_LEADS]]
        return hat.offered(fillers)

    def _count(self, front: Front, held: int) -> int:
        """Return how many fillers to try, beside the ``held`` points of X-hat."""
        thetas = Bearings.of(self.context.memory).thetas(front)
        share = _FILL * (1 - float(np.mean(thetas >= AT_REST)) / 2) if held >= self.size else _FILL
        share = _YIELDING_FILL if any(rival.claims_effort() for rival in self.rivals) else share
        count = min(_PER_POINT * held, max(2, round(share * self.size)))
        if self.ration.tight:
            return count
        return int(min(count, max(_FEW, _WORTH_FILLING / np.sqrt(np.median(-thetas) + TINY) - held)))


def fill_gaps(
    context: Context, front: Front, count: int, *, derivatives: bool | None = None
) -> Evaluating[tuple[list[Point], Array]]:
    """Evaluate ``count`` points between neighbours, and some beyond them. Return them and their gaps' widths."""
    random, N = context.random, normalised(front.F)
    a, b = _neighbours(N, random)
    widths = np.linalg.norm(N[a] - N[b], axis=1)
    if not widths.sum() > 0:
        return [], np.empty(0)
    # Evenly spaced marks on the gaps laid end to end: a wide gap gets several points, spread over it.
    edges = np.cumsum(widths**2)
    marks = (np.arange(count) + random.random()) / count * edges[-1]
    gap = np.minimum(np.searchsorted(edges, marks), len(edges) - 1)
    t = (1 + _MIDDLE) / 2 - _MIDDLE * (edges[gap] - marks) / np.maximum(widths[gap] ** 2, TINY)
    outer, backwards = _outward(N, a, b, int(_OUTWARD_SHARE * count) + 1, random)
    beyond = 2.0 ** random.uniform(-2, 2, len(outer))
    gap, t = np.append(gap, outer), np.append(t, np.where(backwards, -beyond, 1 + beyond))
    X = positions(front.points[a[gap]])
    X += t[:, None] * (positions(front.points[b[gap]]) - X)
    trials = yield from context.objective.evaluate(context.region.nearest(X), derivatives=derivatives)
    nearer = front.points[np.where(t < 0.5, a[gap], b[gap])].tolist()
    return context.children(trials, nearer), widths[gap[trials.usable]]


def _neighbours(N: Array, random: np.random.Generator) -> tuple[Array, Array]:
    """Return pairs of rows with no other row between them: none in the ball that has them as a diameter."""
    if N.shape[1] == 2:
        order = np.argsort(N[:, 0])
        return order[:-1], order[1:]
    rows = random.permutation(len(N))[: 2 * _SAMPLE]
    squares = cdist(N[rows], N[rows], "sqeuclidean")
    some = squares[:_SAMPLE]
    a, b = np.nonzero(((some[:, None, :] + squares).min(axis=2) >= some) & (some > 0))
    return rows[a], rows[b]


def _outward(N: Array, a: Array, b: Array, count: int, random: np.random.Generator) -> tuple[Array, Array]:
    """Return the pairs whose line is followed outwards, and for each whether it goes on past ``a`` or ``b``.

    A curve has two ends. On a surface, ``count`` lines are drawn, mostly those that lead into empty room.
    """
    if N.shape[1] == 2:
        return np.array([0, len(a) - 1]), np.array([True, False])
    heading = N[a] - N[b]
    ahead = np.maximum(N[a] + _LOOK_AHEAD * heading / np.linalg.norm(heading, axis=1, keepdims=True), 0.0)
    room = KDTree(N).query(ahead)[0] ** _ROOM_POWER + TINY
    return random.choice(len(a), size=count, p=room / room.sum()), np.ones(count, dtype=bool)
