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
from pymoo_fpd.descent.thinning import ends_of

SHARE = 0.4
PER_POINT = 3
BEYOND = 0.15


def fill_gaps(
    objective: Objective, box: Box, front: Front, size: int, random: np.random.Generator
) -> Evaluating[list[tuple[Point, float]]]:
    """Evaluate points between neighbours and beyond the ends. Return each with the width of its gap."""
    if len(front) < 2:
        return []
    N = normalised(front.F)
    a, b = _neighbours(N, random)
    widths = np.linalg.norm(N[a] - N[b], axis=1)
    count = max(2, min(int(SHARE * size), PER_POINT * len(front)))
    # Evenly spaced marks on the gaps laid end to end: a wide gap gets several points, spread over it.
    edges = np.cumsum(widths**2)
    marks = (np.arange(count) + random.random()) / count * edges[-1]
    gap = np.minimum(np.searchsorted(edges, marks), len(edges) - 1)
    t = 0.5 + 0.7 * (0.5 - (edges[gap] - marks) / widths[gap] ** 2)
    outer = np.flatnonzero(np.isin(a, ends_of(N)) | np.isin(b, ends_of(N)))
    if N.shape[1] > 2:
        outer = random.integers(len(a), size=int(BEYOND * size) + 1)
    beyond = 2.0 ** random.uniform(-2, 2, len(outer))
    side = N[a[outer]].min(axis=1) < N[b[outer]].min(axis=1)
    if N.shape[1] == 2:
        outer, side = np.array([0, len(a) - 1]), np.array([True, False])
        beyond = 2.0 ** random.uniform(-2, 2, 2)
    gap, t = np.append(gap, outer), np.append(t, np.where(side, -beyond, 1 + beyond))
    first, second = front.points[a[gap]].tolist(), front.points[b[gap]].tolist()
    X = stack(first, "x")
    trials = yield from objective.evaluate(box.clip(X + t[:, None] * (stack(second, "x") - X)))
    found = []
    for row in np.flatnonzero(~np.isnan(trials.F[:, 0])).tolist():
        point, parent = trials.point(row), first[row] if t[row] < 0.5 else second[row]
        point.inherit(parent)
        found.append((point, float(widths[gap[row]])))
    return found


def _neighbours(N: Array, random: np.random.Generator) -> tuple[Array, Array]:
    """Return pairs of rows with no other row between them: none in the ball that has them as a diameter."""
    if N.shape[1] == 2:
        order = np.argsort(N[:, 0])
        return order[:-1], order[1:]
    rows = random.permutation(len(N))[:200]
    squares = cdist(N[rows], N[rows], "sqeuclidean")
    some = squares[:40]
    a, b = np.nonzero(((some[:, None, :] + squares).min(axis=2) >= some) & (some > 0))
    return rows[a], rows[b]
