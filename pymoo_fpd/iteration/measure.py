"""Jacobians, common descent directions and theta for the points of X^k: equation (2) of the paper."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymoo_fpd.common import Array, chunks
from pymoo_fpd.descent import scaling
from pymoo_fpd.descent.dual import row_norms, slopes_along
from pymoo_fpd.descent.front import Front, Point, normalised, stack
from pymoo_fpd.descent.objective import Evaluating
from pymoo_fpd.descent.state import State
from pymoo_fpd.descent.thinning import ends_of
from pymoo_fpd.descent.units import Evidence, refitted, restretched
from pymoo_fpd.iteration.context import AT_REST, PATIENCE, Context

#: New finite-difference Jacobians in a generation, for each objective.
RATION = 3


def measure(context: Context, state: State) -> Evaluating[State]:
    """Give directions to the points that lack one, and return the state marked as measured."""
    options, objective = context.options, context.objective
    points = _waiting(state.front)
    if context.rationed:
        points = _most_needed(points, state.front, options.pop_size)
    points += _waiting(state.party.scouts[: 1 if context.rationed and not state.k else None])
    yield from objective.differentiate(points)
    for point in points:
        if point.jac is None and not objective.starved:
            point.failures, point.theta = point.failures + PATIENCE // 2, -np.inf
    points = [point for point in points if point.jac is not None]
    evidence = []
    for part in chunks(len(points), 16 * state.front.F.shape[1] * len(context.units)):
        if options.rescaled:
            evidence.append(_aim_rescaled(context, points[part]))
        else:
            _aim(context, points[part], *context.scaled(points[part]))
    aimed = [point for point in (*state.front, *state.party.scouts) if point.direction is not None]
    if aimed and options.rescaled:
        # A stiff variable's short unit must not make the front look long.
        units = np.maximum(context.units, state.units)
        for point, theta in zip(aimed, scaling.relative_thetas(aimed, state.front, state.corner, units), strict=True):
            point.theta = float(theta)
    state = replace(state, measured=not objective.starved)
    return _with_learnt_scales(context, state, list(filter(None, evidence))) if options.learn_scales else state


def _with_learnt_scales(context: Context, state: State, parts: list[Evidence]) -> State:
    evidence = Evidence(*np.sum(parts, axis=0)) if parts else None
    if evidence is None or not evidence.stiffness.any():
        return state
    sizes = np.abs(stack(state.front.points[:: 1 + len(state.front) // 8], "x")).max(axis=0)
    units = refitted(state.units, state.stretch, evidence, context.box, sizes)
    return replace(state, units=units, stretch=restretched(state.stretch, evidence))


def _waiting(points: Front | Sequence[Point]) -> list[Point]:
    return [p for p in points if p.direction is None and (p.jac is not None or p.failures < PATIENCE)]


def _most_needed(points: list[Point], front: Front, size: int | None) -> list[Point]:
    """Choose the ends, and then the points that seem least stationary. Gap filling spreads their progress."""
    ends = set(front.points[ends_of(normalised(front.F))])
    dear = sorted((p for p in points if p.jac is None), key=lambda p: (p not in ends, p.theta))
    # When the front is full and seems at rest, all that remains is to confirm it, so that goes faster.
    confirming = len(front) == size and stack(front, "theta").min() >= AT_REST
    return [p for p in points if p.jac is not None] + dear[: RATION * front.F.shape[1] * (4 if confirming else 1)]


def _aim(context: Context, points: Sequence[Point], G: Array, lo: Array, hi: Array, QP: Array | None = None) -> Array:
    """Solve the QPs, of G unless ``QP`` stands in, and store the answers. Return the points' shared weights."""
    d, values, weights = context.directions(G if QP is None else QP, lo, hi)
    slopes = slopes_along(G, d)
    for row, point in enumerate(points):
        point.slopes, point.weights = slopes[row], weights[row]
        point.value = point.theta = float(values[row])
        point.direction = d[row] * context.units
    return weights


def _aim_rescaled(context: Context, points: Sequence[Point]) -> Evidence | None:
    """Aim with gradients divided by curvatures. Return what the points' last steps say about the units."""
    G, lo, hi = context.scaled(points)
    norms = row_norms(scaling.usable_part(G, lo, hi))
    curvature, evidence = norms, None
    if context.options.curvature:
        curvature, evidence = scaling.curvatures(points, G, norms, context.units)
    for point, row in zip(points, curvature, strict=True):
        point.curvature = row
    QP = G / np.where(curvature > 0, curvature, 1.0)[:, :, None]
    if not np.isfinite(QP.sum()):
        np.nan_to_num(QP, copy=False, posinf=1e100, neginf=-1e100)
    # After a failed search the point is taken to be what the paper calls it: stationary.
    stuck = (norms == 0) & (stack(points, "failures") == 0)[:, None]
    scaling.release_stuck(QP, lo, hi, stuck)
    weights = _aim(context, points, G, lo, hi, QP)
    borrowed = (weights * stuck).sum(axis=1)
    weights *= ~stuck
    weights[np.arange(len(points)), stuck.argmin(axis=1)] += borrowed
    return evidence
