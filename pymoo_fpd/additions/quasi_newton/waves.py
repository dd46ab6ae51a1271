"""A cheap look for many local fronts: F along a few single variables, across their whole range."""

import numpy as np

from pymoo_fpd.additions.quasi_newton.descent import Descent
from pymoo_fpd.additions.units import Units
from pymoo_fpd.method.objective import Evaluating
from pymoo_fpd.method.part import Context

#: The variables that are looked along, and the points on each.
_LINES, _POINTS = 2, 11
#: A line is wavy if it turns between convex and concave this often. A quartic with two wells turns twice.
_TURNS = 4
#: A bend below this share of the line's largest is rounding.
_LEAST_BEND = 1e-6
#: The points are moved by up to this share of their spacing, so that they cannot keep step with the waves.
_JITTER = 0.3


def is_wavy(context: Context, units: Units, knot: Descent) -> Evaluating[bool]:
    """Whether the knot's weighted sum has waves along some variable."""
    box, random, x = units.box, context.random, knot.point.x
    columns = random.permutation(box.movable)[:_LINES]
    if not len(columns):
        return False
    low, high = (box.nearest(x + side * units.base)[columns, None] for side in (-1, 1))
    shares = (np.arange(_POINTS) + 0.5 + random.uniform(-_JITTER, _JITTER, (len(columns), _POINTS))) / _POINTS
    X = np.tile(x, (shares.size, 1))
    X[np.arange(shares.size), np.repeat(columns, _POINTS)] = (low + shares * (high - low)).ravel()
    F = (yield from context.objective.evaluate(box.nearest(X), derivatives=False)).F
    for t, sums in zip(shares, ((F - knot.point.f) @ knot.weights).reshape(shares.shape), strict=True):
        good = np.isfinite(sums)
        bends = np.diff(np.diff(sums[good]) / np.diff(t[good]))
        size = np.abs(bends).max(initial=0.0) + np.abs(sums[good]).max(initial=0.0)
        if np.count_nonzero(np.diff(np.sign(bends[np.abs(bends) > _LEAST_BEND * size]))) >= _TURNS:
            return True
    return False
