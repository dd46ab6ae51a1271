"""One backtracking loop for a batch of points, and the rules that it judges trials by."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymoo_fpd.common import Array
from pymoo_fpd.descent.box import Box
from pymoo_fpd.descent.front import Point, covered, no_worse
from pymoo_fpd.descent.objective import Evaluating, Objective

#: A search fails when its next step would be this short.
LEAST_STEP = 1e-7

#: Marks the acceptable trials, from the searches' numbers (B,), their steps (B,) and their values (B, m).
Rule = Callable[[Array, Array, Array], Array]


class Outcome(NamedTuple):
    """Each search's new point or None, its last step and the values there, and all the trials counted."""

    points: list[Point | None]
    steps: Array
    F: Array
    n_trials: int


def armijo_rule(F: Array, decrease: Array, reference: Array) -> Rule:
    """Procedure 2: decrease enough on some c of the reference values with F(x) <= F(c), or else on x itself.

    ``decrease`` (B, m) is the change asked of a unit step. If x is among the reference values, it is the
    only such c, and this is the monotone rule.
    """
    above = no_worse(F, reference)

    def accept(rows: Array, steps: Array, trial: Array) -> Array:
        needed = trial - steps[:, None] * decrease[rows]
        return (needed <= F[rows]).all(axis=1) | (no_worse(needed, reference) & above[rows]).any(axis=1)

    return accept


def exploration_rule(reference: Array) -> Rule:
    """Step 15 of Algorithm 1: beat each of the reference values in at least one objective."""
    return lambda rows, steps, trial: ~covered(trial, reference)


def backtrack(
    objective: Objective, box: Box, X: Array, D: Array, first: Array, delta: float, rule: Rule, rounds: float
) -> Evaluating[Outcome]:
    """Try the steps ``first * delta**h`` along D from X, with one batch of evaluations for each h."""
    points: list[Point | None] = [None] * len(X)
    steps, rows, h, n_trials = first.copy(), np.arange(len(X)), 0, 0
    last: Array | None = None
    while True:
        steps[rows] = first[rows] * delta**h
        trials = yield from objective.evaluate(box.clip(X + steps[rows, None] * D))
        n_trials += len(rows)
        last = trials.F.copy() if last is None else last
        last[rows] = trials.F
        accepted = rule(rows, steps[rows], trials.F) & ~np.isnan(trials.F[:, 0])
        for row in np.flatnonzero(accepted).tolist():
            points[rows[row]] = trials.point(row)
        h += 1
        going = ~accepted & (first[rows] * delta**h > LEAST_STEP)
        if h >= rounds or objective.exhausted or not going.any():
            return Outcome(points, steps, last, n_trials)
        rows, X, D = rows[going], X[going], D[going]
