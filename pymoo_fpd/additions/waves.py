"""A cheap look for many local fronts: F along a few single variables, across their whole range."""

import numpy as np

from pymoo_fpd.additions.units import Units
from pymoo_fpd.common import Array
from pymoo_fpd.method.front import Point
from pymoo_fpd.method.objective import Evaluating
from pymoo_fpd.method.part import Context

#: The variables that are looked along, those in all if one of them is not convex, and the points on each.
_LINES, _MORE_LINES, _POINTS = 2, 5, 11
#: A line is wavy if it turns between convex and concave this often. A quartic with two wells turns twice.
_TURNS = 4
#: A bend below this share of the line's largest change, or below its square of the values, is rounding.
_LEAST_BEND = 1e-6
#: The points are moved by up to this share of their spacing, so that they cannot keep step with the waves.
_JITTER = 0.3


def is_wavy(context: Context, units: Units, point: Point, weights: Array) -> Evaluating[bool]:
    """Whether a weighted sum of the objectives has waves along some variable through the point."""
    columns = context.random.permutation(units.box.movable)
    turns = yield from _most_turns(context, units, point, weights, columns[:_LINES])
    if 0 < turns < _TURNS:
        turns = yield from _most_turns(context, units, point, weights, columns[_LINES:_MORE_LINES])
    return turns >= _TURNS


def _most_turns(context: Context, units: Units, point: Point, weights: Array, columns: Array) -> Evaluating[int]:
    """Return how often the sum turns between convex and concave, along the variable where it does so most."""
    if not len(columns):
        return 0
    box, x, most = units.box, point.x, 0
    low, high = (box.nearest(x + side * units.base)[columns, None] for side in (-1, 1))
    shares = (np.arange(_POINTS) + 0.5 + context.random.uniform(-_JITTER, _JITTER, (len(columns), _POINTS))) / _POINTS
    X = np.tile(x, (shares.size, 1))
    X[np.arange(shares.size), np.repeat(columns, _POINTS)] = (low + shares * (high - low)).ravel()
    F = yield from context.objective.sample(box.nearest(X))
    for t, sums in zip(shares, ((F - point.f) @ weights).reshape(shares.shape), strict=True):
        good = np.isfinite(sums)
        bends = np.diff(np.diff(sums[good]) / np.diff(t[good]))
        rounding = _LEAST_BEND * (np.abs(sums[good]).max(initial=0.0) + _LEAST_BEND * weights @ np.abs(point.f))
        most = max(most, int(np.count_nonzero(np.diff(np.sign(bends[np.abs(bends) > rounding])))))
    return most
