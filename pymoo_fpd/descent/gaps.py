"""Gap filling: new points on the lines through neighbouring points of the front.

The Pareto set of a smooth problem is a smooth surface, piece by piece. A point between two of its points is
therefore near it, at the cost of one evaluation and no Jacobian.
"""

import numpy as np
from scipy.spatial.distance import cdist

from pymoo_fpd.common import Array
from pymoo_fpd.descent.box import Box
from pymoo_fpd.descent.front import Front, Point, normalised, stack
from pymoo_fpd.descent.objective import Evaluating, Objective


def fill_gaps(
    objective: Objective, box: Box, front: Front, count: int, random: np.random.Generator
) -> Evaluating[tuple[list[Point], Array]]:
    """Evaluate ``count`` points between neighbours, and a few beyond them. Return them and their gaps' widths."""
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
    # Lines are followed outwards too: past the two ends of a curve, or towards the rim of a surface.
    outer = np.array([0, len(a) - 1]) if N.shape[1] == 2 else random.integers(len(a), size=count // 3 + 1)
    backwards = np.array([True, False]) if N.shape[1] == 2 else N[a[outer]].min(axis=1) < N[b[outer]].min(axis=1)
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
    rows = random.permutation(len(N))[:200]
    squares = cdist(N[rows], N[rows], "sqeuclidean")
    some = squares[:30]
    a, b = np.nonzero(((some[:, None, :] + squares).min(axis=2) >= some) & (some > 0))
    return rows[a], rows[b]
