"""Phase 1, steps 7 to 11 of Algorithm 1: a common descent step, judged by Procedure 2."""

from collections.abc import Sequence

import numpy as np

from pymoo_fpd.descent.front import Front, Point, stack
from pymoo_fpd.descent.line_search import armijo_rule
from pymoo_fpd.descent.objective import Evaluating
from pymoo_fpd.descent.scaling import raise_curvature
from pymoo_fpd.iteration.context import PATIENCE, ROUNDS, Context


def refine(context: Context, block: Sequence[Point], hat: Front) -> Evaluating[list[Point]]:
    """Return z_p for each x_p. It is x_p itself where no step is made."""
    options = context.options
    moving = [p for p in block if p.direction is not None and p.theta < -context.sigma and p.failures < PATIENCE]
    if not moving:
        return list(block)
    D, slopes = stack(moving, "direction"), stack(moving, "slopes")
    lengths = np.linalg.norm(D / context.units, axis=1)
    first = options.alpha0 * np.fmin(1.0, stack(moving, "radius") / lengths)
    # The paper asks every objective for the one slope D(x, v). Objectives in different units cannot share a
    # slope, so with rescaling each is asked for its own.
    slopes = np.minimum(slopes, 0.0) if options.rescaled else slopes.max(axis=1, keepdims=True)
    rule = armijo_rule(stack(moving, "f"), options.gamma * slopes, hat.F)
    outcome = yield from context.search(moving, D, first, rule, ROUNDS if options.curvature else np.inf)
    moved = {}
    for row, (x, z) in enumerate(zip(moving, outcome.points, strict=True)):
        x.life = max(0, x.life - 1)
        if z is not None:
            moved[x] = z
            z.inherit(x)
            z.life, z.age = x.life, x.age
            if options.curvature:
                z.origin, z.origin_jac = x.x, x.jac
        elif options.rescaled and not context.objective.exhausted:
            x.failures += 1 if options.curvature else PATIENCE // 2
            if options.curvature:
                raise_curvature(x, outcome.steps[row], outcome.F[row], lengths[row])
            x.direction = None
    return [moved.get(x, x) for x in block]
