"""Escape: scouts that descend outside the set, and join it if they become good enough.

The set can collapse onto a stationary corner that dominates everything near it, or settle on a local front.
A point from elsewhere is dominated at first, so it needs some descent steps before it can be judged.
"""

import numpy as np

from pymoo_fpd.common import Array
from pymoo_fpd.descent.box import Box
from pymoo_fpd.descent.front import Front, Point, covered, stack
from pymoo_fpd.descent.objective import Evaluating, Objective

LIFE = 8
SCOUTS = 10
JUMPS = 10
WIDE = 0.05
KEEP = 1


def jump(
    objective: Objective, box: Box, front: Front, units: Array, count: int, random: np.random.Generator
) -> Evaluating[list[Point]]:
    """Evaluate copies of random points of the front with a few variables changed."""
    if not len(box.movable) or count == 0:
        return []
    parents = front.points[random.integers(len(front), size=count)].tolist()
    X = stack(parents, "x")
    for x, parent in zip(X, parents, strict=True):
        chosen = box.movable[random.integers(len(box.movable), size=random.geometric(0.6))]
        if parent.jac is not None and random.random() < 0.5:
            # The variables that an objective hangs on are the ones that move a point along the front.
            pull = np.abs(parent.jac[random.integers(len(parent.f))] * units)[box.movable]
            pull = np.cumsum((pull / pull.max()) ** 2)
            if np.isfinite(pull[-1]):
                chosen = box.movable[np.searchsorted(pull, pull[-1] * random.random(len(chosen)))]
        low = np.maximum(box.lower[chosen], x[chosen] - units[chosen])
        high = np.minimum(box.upper[chosen], x[chosen] + units[chosen])
        shrink = 1.0 if random.random() < 0.5 else 10 ** random.uniform(-1.5, 0)
        x[chosen] += shrink * (random.uniform(low, high) - x[chosen])
    trials = yield from objective.evaluate(box.clip(X))
    found = []
    for row in np.flatnonzero(~np.isnan(trials.F[:, 0])).tolist():
        found.append(trials.point(row))
        found[-1].inherit(parents[row])
    return found


def enlist(scouts: list[Point], candidates: list[Point], front: Front, room: int) -> list[Point]:
    """Return the scouts that are still on their way, and then as many candidates as there is room for."""
    for point in candidates:
        point.life = LIFE
    points = [point for point in scouts + candidates if point.life > 0]
    if not points:
        return []
    outside = covered(stack(points, "f"), front.F, strictly=True)
    for point, out in zip(points, outside.tolist(), strict=True):
        point.life *= out
    return [point for point in points if point.life > 0][:room]
WIDES = 3
