"""Escape: scouts that descend outside the set, and join it if they become good enough.

The set can collapse onto a stationary corner that dominates everything near it, or settle on a local front.
A point from elsewhere is dominated at first, so it needs some descent steps before it can be judged.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymoo_fpd.common import Array
from pymoo_fpd.descent.box import Box
from pymoo_fpd.descent.front import Front, Point, no_worse, stack
from pymoo_fpd.descent.objective import Evaluating, Objective

#: The descent steps that a scout gets.
LIFE = 8
#: The shares of changes that pick their variable by a gradient, that are short, and that borrow a value.
PULL, SMALL, DONOR = 0.5, 0.5, 0.2
#: A gain of this share of the front's extent, on a point at rest, counts as an escape.
MARGIN = 0.01


class Party(NamedTuple):
    """The scouts, and for how many more generations escape comes before filling the front."""

    scouts: tuple[Point, ...] = ()
    hunt: int = 0


def jump(
    objective: Objective, box: Box, front: Front, units: Array, count: int, random: np.random.Generator
) -> Evaluating[list[Point]]:
    """Evaluate copies of random points of the front, with a few variables changed."""
    if not len(box.movable):
        return []
    parents = front.points[random.integers(len(front), size=count)].tolist()
    rows = np.repeat(np.arange(count), random.geometric(0.7, count))
    columns = box.movable[random.integers(len(box.movable), size=len(rows))]
    # Among hundreds of variables, the few that an objective hangs on are those that move a point along the
    # front. So some changes pick their variable by the size of a gradient.
    for change in np.flatnonzero(random.random(len(rows)) < PULL):
        jacobian = parents[rows[change]].jac
        if jacobian is not None:
            pull = np.cumsum((jacobian[random.integers(len(jacobian))] * units)[box.movable] ** 2)
            if 0 < pull[-1] < np.inf:
                columns[change] = box.movable[np.searchsorted(pull, pull[-1] * random.random())]
    X = stack(parents, "x")
    x = X[rows, columns]
    low = np.maximum(box.lower[columns], x - units[columns])
    high = np.minimum(box.upper[columns], x + units[columns])
    share = np.where(random.random(len(x)) < SMALL, 10 ** random.uniform(-1.2, 0, len(x)), 1.0)
    X[rows, columns] += share * (low + random.random(len(x)) * (high - low) - x)
    # Parts of the front may have found better basins in different variables, so some values are borrowed.
    for change in np.flatnonzero(random.random(len(x)) < DONOR):
        X[rows[change], columns[change]] = front.points[random.integers(len(front))].x[columns[change]]
    trials = yield from objective.evaluate(box.clip(X))
    return trials.children(parents)


def has_escaped(points: Sequence[Point], front: Front) -> bool:
    """Whether one of the points beats a point of the front by far more than descent could have."""
    if not points:
        return False
    F, span = stack(points, "f"), np.maximum(np.ptp(front.F, axis=0), 1e-300)
    winners, losers = np.nonzero(no_worse(F, front.F))
    lead = ((front.F[losers] - F[winners]) / span).max(axis=1)
    theta = np.array([-np.inf if p.direction is None else p.theta for p in front.points[losers]])
    return bool(((lead > MARGIN) & (theta > -0.1 * MARGIN)).any())


def enlisted(scouts: Sequence[Point], candidates: Sequence[Point], front: Front, room: int) -> tuple[Point, ...]:
    """Return the scouts that are still outside the front, then candidates, as far as there is room."""
    inside = set(front.undominated([*scouts, *candidates]))
    for point in inside:
        point.life = 0
    staying = [point for point in scouts if point.life > 0][:room]
    joining = [point for point in candidates if point not in inside][: room - len(staying)]
    for point in joining:
        point.life, point.theta = LIFE, -np.inf
    return (*staying, *joining)
