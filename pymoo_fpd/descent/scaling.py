"""Directions that do not depend on units, with Barzilai-Borwein lengths.

Variables are measured in ``units`` (box widths), and gradient j of a point is divided by a curvature
lambda_j of that point before it enters the direction QP. The QP's step is then the Newton step of the models
f_j + g_j . d + lambda_j |d|^2 / 2, so a unit step is about the right length.

The QP's value depends on lambda, which is only an estimate, so it cannot be the stationarity measure. The
measure is theta of the problem rescaled so that the front has extent one in every objective (R_j) and in the
variables (L). With weights w, c = sum_j w_j R_j / lambda_j and t = L^2 / c, the dual bounds its size by
|value| * max(t, t^2) / L^2. A lambda that is too large by any factor cancels out of that.
"""

from collections.abc import Sequence

import numpy as np

from pymoo_fpd.common import Array
from pymoo_fpd.descent.dual import combine, dot, row_norms, slopes_along
from pymoo_fpd.descent.front import Front, Point, stack
from pymoo_fpd.descent.units import Evidence

#: The length of a point's first step, which serves to measure its curvature.
FIRST_STEP = 0.05
#: An objective with no curvature is given as much as makes its step this many times the last one.
FLAT = 1e6
#: No step is more than this many times longer than the one before.
GROWTH = 1e3


def usable_part(G: Array, lo: Array, hi: Array) -> Array:
    """Return the gradients (B, m, n) without the components that push a variable through its bound."""
    if (lo < 0).all() and (hi > 0).all():
        return G
    return G * (((G > 0) & (lo < 0)[:, None]) | ((G < 0) & (hi > 0)[:, None]))


def curvatures(points: Sequence[Point], G: Array, norms: Array, units: Array) -> tuple[Array, Evidence | None]:
    """Return lambda (B, m): from the step that led to each point, or else inherited, or else a first guess.

    Also return what those steps say about the variables' units.
    """
    guess = norms / FIRST_STEP
    result = np.array([first if p.curvature is None else p.curvature for p, first in zip(points, guess, strict=True)])
    rows = [row for row, point in enumerate(points) if point.origin is not None]
    evidence = None
    if rows:
        stepped = [points[row] for row in rows]
        s = (stack(stepped, "x") - stack(stepped, "origin")) / units
        y = (G[rows] - stack(stepped, "origin_jac") * units) * (s != 0)[:, None]
        length = np.sqrt(dot(s, s))[:, None]
        along, across = slopes_along(y, s) / length**2, row_norms(y) / length
        # Barzilai and Borwein's two estimates: the larger where s is far from an eigenvector. Where the
        # curvature along s is negative or next to nothing, their geometric mean still has a meaning.
        secant = np.where(along**2 < 0.5 * across**2, across**2 / along, along)
        secant = np.maximum(np.where(along > 0.03 * across, secant, across), norms[rows] / (FLAT * length))
        # A step too short to move the point comes from a curvature that was far too large.
        result[rows] = np.where(np.isfinite(secant), secant, guess[rows])
        evidence = Evidence.of(s, combine(stack(stepped, "weights") / np.maximum(result[rows], 1e-300), y))
        for point, radius in zip(stepped, (GROWTH * length[:, 0]).tolist(), strict=True):
            point.radius, point.origin, point.origin_jac = radius or np.inf, None, None
    return np.where(result > 0, result, guess), evidence


def raise_curvature(point: Point, step: float, trial: Array, length: float) -> None:
    """Learn from a rejected trial at ``step`` times the direction, whose own scaled length is ``length``."""
    assert point.curvature is not None and point.slopes is not None
    seen = 2 * (trial - point.f - step * point.slopes) / (step * length) ** 2
    point.curvature = np.maximum(point.curvature, np.where(np.isfinite(seen), seen, 0.0))
    # A trial without a value gives no hint of how far too long the step was.
    point.radius = float((0.01 if np.isnan(trial[0]) else 0.5) * step * length)


def release_stuck(G: Array, lo: Array, hi: Array, stuck: Array) -> None:
    """Let the other objectives descend where some (``stuck``, (B, m)) are already at their least, in place.

    Such a point is stationary however bad the others are. So the variables that a stuck objective depends on
    are held still, and its row of the QP repeats another's.
    """
    for row in np.flatnonzero(stuck.any(axis=1) & ~stuck.all(axis=1)):
        held = G[row, stuck[row]].any(axis=0)
        lo[row, held] = hi[row, held] = 0.0
        G[row, stuck[row]] = G[row, stuck[row].argmin()]


def relative_thetas(points: Sequence[Point], front: Front, worst: Array, units: Array) -> Array:
    """Return theta of each point in the units that the front sets. ``worst`` is the largest F so far."""
    ends = stack(front.points[np.append(front.F.argmin(axis=0), front.F.argmax(axis=0))].tolist(), "x") / units
    curvature = stack(points, "curvature")
    # The floors matter when the objectives do not conflict, and the front shrinks to a point.
    floor = 1e-3 * np.clip(np.abs(ends).max(), min(1e-4, 1 / units.max()), 1.0)
    extent = float(np.linalg.norm(np.ptp(ends, axis=0)))
    span = np.maximum(np.ptp(front.F, axis=0), 1e-7 * np.abs(front.F).max(axis=0))
    if extent < floor:
        # A kink looks like an enormous curvature, so the descent made so far caps what that may excuse.
        span = np.maximum(span, np.minimum(curvature * floor**2, 1e-3 * (worst - front.F.min(axis=0))))
    length = max(extent, floor)
    weights = stack(points, "weights")
    c = np.where((weights > 0) & (curvature > 0), weights * span / curvature, 0.0).sum(axis=1)
    t = length**2 / np.maximum(c, 1e-300)
    value = stack(points, "value")
    return np.where(value < 0, value * np.maximum(t, t * t) / length**2, 0.0)
