"""Gap filling: new points on the lines through neighbouring points of the front.

The Pareto set of a smooth problem is a smooth surface, piece by piece. A point between two of its points is
therefore near it, at the cost of one evaluation and no Jacobian.
"""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from pymoo_fpd.common import Array
from pymoo_fpd.descent.box import Box
from pymoo_fpd.descent.front import Front, Point, normalised, stack
from pymoo_fpd.descent.objective import Evaluating, Objective

#: On a surface, this many lines are followed outwards for each point between neighbours.
OUTWARD_SHARE = 0.7
#: Empty room is looked for this far ahead on each line, as a share of the front's extent.
LOOK_AHEAD = 0.15
#: Neighbours are sought for so many points of a surface, among at most twice as many.
SAMPLE = 100


def fill_gaps(
    objective: Objective, box: Box, front: Front, count: int, random: np.random.Generator
) -> Evaluating[tuple[list[Point], Array]]:
    """Evaluate ``count`` points between neighbours, and some beyond them. Return them and their gaps' widths."""
    N = normalised(front.F)
    a, b = _neighbours(N, random)
    widths = np.linalg.norm(N[a] - N[b], axis=1)
    if not widths.sum() > 0:
        return [], np.empty(0)
    # Evenly spaced marks on the gaps laid end to end: a wide gap gets several points, spread over it.
    edges = np.cumsum(widths**2)
    marks = (np.arange(count) + random.random()) / count * edges[-1]
    gap = np.minimum(np.searchsorted(edges, marks), len(edges) - 1)
    t = 0.85 - 0.7 * (edges[gap] - marks) / np.maximum(widths[gap] ** 2, 1e-300)
    outer, backwards = _outward(N, a, b, int(OUTWARD_SHARE * count) + 1, random)
    beyond = 2.0 ** random.uniform(-2, 2, len(outer))
    gap, t = np.append(gap, outer), np.append(t, np.where(backwards, -beyond, 1 + beyond))
    X = stack(front.points[a[gap]], "x")
    X += t[:, None] * (stack(front.points[b[gap]], "x") - X)
    trials = yield from objective.evaluate(box.clip(X))
    nearer = front.points[np.where(t < 0.5, a[gap], b[gap])]
    return trials.children(nearer), widths[gap[trials.usable]]


def _neighbours(N: Array, random: np.random.Generator) -> tuple[Array, Array]:
    """Return pairs of rows with no other row between them: none in the ball that has them as a diameter."""
    if N.shape[1] == 2:
        order = np.argsort(N[:, 0])
        return order[:-1], order[1:]
    rows = random.permutation(len(N))[: 2 * SAMPLE]
    squares = cdist(N[rows], N[rows], "sqeuclidean")
    some = squares[:SAMPLE]
    a, b = np.nonzero(((some[:, None, :] + squares).min(axis=2) >= some) & (some > 0))
    return rows[a], rows[b]


def _outward(N: Array, a: Array, b: Array, count: int, random: np.random.Generator) -> tuple[Array, Array]:
    """Return the pairs whose line is followed outwards, and for each whether it goes on past ``a`` or ``b``.

    A curve has two ends. On a surface, ``count`` lines are drawn, mostly those that lead into empty room.
    """
    if N.shape[1] == 2:
        return np.array([0, len(a) - 1]), np.array([True, False])
    heading = N[a] - N[b]
    ahead = np.maximum(N[a] + LOOK_AHEAD * heading / np.linalg.norm(heading, axis=1, keepdims=True), 0.0)
    room = KDTree(N).query(ahead)[0] ** 4 + 1e-300
    return random.choice(len(a), size=count, p=room / room.sum()), np.ones(count, dtype=bool)
