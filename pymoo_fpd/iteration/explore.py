"""Phase 2, steps 13 to 16 of Algorithm 1: partial descent steps that add nondominated points."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from pymoo_fpd.common import Array
from pymoo_fpd.descent.dual import row_norms
from pymoo_fpd.descent.front import Front, Point, normalised, stack
from pymoo_fpd.descent.line_search import Outcome, exploration_rule
from pymoo_fpd.descent.objective import Evaluating
from pymoo_fpd.descent.scaling import usable_part
from pymoo_fpd.descent.thinning import ends_of
from pymoo_fpd.iteration.context import ROUNDS, Context

#: A step that is accepted at once grows by this factor, and one that fails shrinks by it.
_GROWTH = 4.0


def explore(context: Context, points: Sequence[Point], hat: Front) -> Evaluating[Front]:
    """Search from each z_p that is in X-hat, and return the new X-hat."""
    points = hat.undominated(points)
    if not points:
        return hat
    yield from context.objective.differentiate(points)
    points = [point for point in points if point.jac is not None]
    if points and context.options.adaptive_exploration:
        return (yield from _explore_adaptively(context, points, hat))
    for subset in subsets(hat.F.shape[1], every=not context.options.batch):
        points = hat.undominated(points)
        if not points or context.objective.exhausted:
            break
        G, lo, hi = context.scaled(points)
        G = G[:, subset]
        d, theta, _ = context.directions(_of_unit_length(G, lo, hi) if context.options.rescaled else G, lo, hi)
        rows = np.flatnonzero(theta < -context.sigma)
        if len(rows):
            _, hat = yield from _spread(context, [points[row] for row in rows], d[rows], hat, np.inf)
    return hat


def subsets(m: int, *, every: bool) -> list[tuple[int, ...]]:
    """Return the proper subsets of the objectives by size: every one, or those of size 1 and m - 1."""
    sizes = range(1, m) if every else sorted({1, m - 1})
    return [subset for size in sizes for subset in combinations(range(m), size)]


def _of_unit_length(G: Array, lo: Array, hi: Array) -> Array:
    norms = row_norms(usable_part(G, lo, hi))
    return G * np.where(norms > 0, 1 / norms, 0.0)[:, :, None]


def _spread(
    context: Context, points: list[Point], d: Array, hat: Front, rounds: float
) -> Evaluating[tuple[Outcome, Front]]:
    """Run step 15 along the scaled directions d, and insert what it finds."""
    first = np.full(len(points), context.options.alpha0)
    outcome = yield from context.search(points, d * context.units, first, exploration_rule(hat.F), rounds)
    for parent, new in zip(points, outcome.points, strict=True):
        if new is not None:
            new.inherit(parent)
    return outcome, hat.inserted([new for new in outcome.points if new is not None])


def _explore_adaptively(context: Context, points: list[Point], hat: Front) -> Evaluating[Front]:
    """Search one subset for each point, all in one batch, with a step length that the point remembers."""
    points, chosen = _assign_subsets(points, hat, context.random)
    G, lo, hi = context.scaled(points)
    # The jitter keeps a search from being repeated.
    reach = stack(points, "reach") * 2 ** context.random.uniform(-0.5, 0.5, len(points))
    G, d = _of_unit_length(G, lo, hi) * reach[:, None, None], np.zeros_like(lo)
    for size in sorted({len(subset) for subset in chosen}):
        rows = np.array([row for row, subset in enumerate(chosen) if len(subset) == size])
        d[rows] = context.directions(G[rows[:, None], [chosen[row] for row in rows]], lo[rows], hi[rows]).d
    rows = np.flatnonzero(np.linalg.norm(d, axis=1) > 1e-6 * reach)
    if not len(rows):
        return hat
    outcome, hat = yield from _spread(context, [points[row] for row in rows], d[rows], hat, ROUNDS)
    for row, new, step in zip(rows, outcome.points, outcome.steps / context.options.alpha0, strict=True):
        length = reach[row] * (step / _GROWTH if new is None else _GROWTH if step == 1 else step)
        points[row].reach = length = float(length) if 1e-15 < length < 1e9 else 1.0
        if new is not None:
            new.reach = length
    return hat


def _assign_subsets(
    points: list[Point], hat: Front, random: np.random.Generator
) -> tuple[list[Point], list[tuple[int, ...]]]:
    """Return the searches to make. The best point in an objective mostly pushes that objective further."""
    m = hat.F.shape[1]
    choices = subsets(m, every=False)
    if len(hat) == 1:
        return points[:1] * len(choices), choices
    leads = {hat.points[row]: j for j, row in enumerate(ends_of(normalised(hat.F)))}
    draws, loyal = random.integers(len(choices), size=len(points)), random.random(len(points)) * m < 2
    return points, [choices[leads.get(p, d) if keep else d] for p, d, keep in zip(points, draws, loyal, strict=True)]
