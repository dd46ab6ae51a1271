"""The bound on the front: drop the points that add least to it, and keep its ends."""

import heapq

import moocore
import numpy as np
from scipy.spatial.distance import cdist

from pymoo_fpd.common import Array, chunks
from pymoo_fpd.descent.front import Front, covered, normalised, stack
from pymoo_fpd.descent.reference import EXACT_OBJECTIVES, comparable_volumes

#: A point's contribution counts this much more for each generation that it has spent in the front. Without
#: that margin, newcomers and old points trade places for ever, and the front never comes to rest.
SENIORITY = 0.025


def ends_of(N: Array) -> Array:
    """Return, for each objective, the row of normalised values that is best in it; near ties go by sum."""
    return (N + 1e-6 * N.sum(axis=1, keepdims=True)).argmin(axis=0)


def thinned(front: Front, size: int | None) -> Front:
    """Return at most ``size`` points of a front that is in lexicographic order."""
    if size is None or len(front) <= size:
        return front
    N = normalised(front.F)
    worth = 1 + SENIORITY * stack(front, "age")
    if N.shape[1] == 2 and size > 1:
        return front.take(_thin_curve(N, worth, size))
    return front.take(_thin_surface(N, worth, size))


def improved(best: Front, offer: Front, size: int | None) -> Front:
    """Return the best front after an offer of new points.

    Greedy thinning can lose hypervolume. When it would, only the points that dominate old ones get in.
    """
    union = offer.merged(best)
    result = thinned(union, size)
    if result is not union:
        old, new = comparable_volumes([best.F, result.F])
        if new < old:
            return thinned(union.take(covered(-union.F, -best.F)), size)
    return result


def _thin_curve(N: Array, worth: Array, size: int) -> Array:
    """Remove the point of least hypervolume contribution, one at a time. Only its neighbours' change."""
    count = len(N)
    x, y, weight = N[:, 0].tolist(), N[:, 1].tolist(), worth.tolist()
    before, after = list(range(-1, count - 1)), list(range(1, count + 1))
    areas = np.diff(N[1:, 0]) * -np.diff(N[:-1, 1]) * worth[1:-1]
    heap = list(zip(areas.tolist(), range(1, count - 1), strict=True))
    heapq.heapify(heap)
    keep = np.ones(count, dtype=bool)
    while count > size:
        listed, i = heapq.heappop(heap)
        area = (x[after[i]] - x[i]) * (y[before[i]] - y[i]) * weight[i]
        if area > listed:
            heapq.heappush(heap, (area, i))
        else:
            keep[i], after[before[i]], before[after[i]] = False, after[i], before[i]
            count -= 1
    return keep


def _thin_surface(N: Array, worth: Array, size: int) -> Array:
    """Remove points of least contribution in rounds, never two near neighbours in one round."""
    rows = np.arange(len(N))
    worth[ends_of(N)[:size]] = np.inf
    while len(rows) > size:
        score = (_contributions(N[rows]) + 1e-300) * worth[rows]
        weakest = np.argsort(score, kind="stable")[: min((len(rows) - size + 1) // 2, 500)]
        distances = cdist(N[rows[weakest]], N[rows], "sqeuclidean")
        near = min(3, len(rows) - 1)
        close = distances[:, weakest] <= np.partition(distances, near, axis=1)[:, near, None]
        rows = np.delete(rows, weakest[~np.tril(close, -1).any(axis=1)])
    return rows


def _contributions(N: Array) -> Array:
    """Return hypervolume contributions or, with many objectives, the distance to being dominated."""
    if N.shape[1] <= EXACT_OBJECTIVES:
        return moocore.hv_contributions(N, ref=np.full(N.shape[1], 1.1))
    result = np.empty(len(N))
    for part in chunks(len(N), N.size):
        lead = np.maximum(N[None] - N[part, None], 0.0)
        result[part] = np.partition(np.einsum("ikj,ikj->ik", lead, lead), 1, axis=1)[:, 1]
    return result
