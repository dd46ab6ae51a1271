"""Jacobians by forward differences, with steps that suit the precision of F."""

import numpy as np

from pymoo_fpd.common import Array, chunks
from pymoo_fpd.descent.box import Box
from pymoo_fpd.descent.objective import Evaluating
from pymoo_fpd.evaluation.channel import Channel
from pymoo_fpd.evaluation.penalties import ceiling

#: The most points in one batch of differences. A time limit is overshot by at most one batch.
BATCH_ROWS = 512

_EPS = float(np.finfo(float).eps)


def interior_probes(box: Box, X: Array, random: np.random.Generator) -> tuple[Array, Array]:
    """Return points near X that lie off its kinks and bounds, and a direction of the variables' size at each.

    A step of up to 0.01 along the direction, either way, stays in the box.
    """
    sizes = box.sizes(X, 1e-3)
    inside = np.clip(X, box.lower + 0.04 * sizes, box.upper - 0.04 * sizes)
    signs = random.choice([-1.0, 1.0], X.shape)
    return inside + sizes * random.uniform(-0.02, 0.02, X.shape), sizes * signs * random.uniform(0.5, 1, X.shape)


def measure_precision(channel: Channel, box: Box, x: Array, random: np.random.Generator) -> Evaluating[float]:
    """Return the relative noise in F near x, whether from float32, printed digits or a solver's tolerance.

    It is what a parabola leaves of the values along a very short line. The line grows until F changes on it.
    """
    centre, direction = interior_probes(box, x[None], random)
    t = np.linspace(-1, 1, 8) + random.uniform(-0.1, 0.1, 8)
    noise, waiting = _EPS, np.ones(channel.m, dtype=bool)
    for length in (2e-6, 1e-4, 5e-3):
        F = (yield from channel.values(box.clip(centre + length * t[:, None] * direction))).F
        good = ~np.isnan(F[:, 0])
        if good.any():
            typical = np.sort(np.abs(F[good]), axis=0)[(good.sum() - 1) // 2]
            good &= (np.abs(F) <= 100 * typical + 1e-300).all(axis=1)
        if good.sum() < 5:
            continue
        for j in np.flatnonzero(waiting):
            values = F[good, j]
            if len(np.unique(values)) >= 4:
                change = values - values[0]
                residual = change - np.polyval(np.polyfit(t[good], change, 2), t[good])
                size = max(np.abs(values).max(), np.ptp(values) / length)
                noise, waiting[j] = max(noise, 2 * float(residual.std() / size)), False
            elif np.ptp(values) > 0:
                noise = max(noise, min(1e-4, float(np.ptp(values) / np.abs(values).max())))
        if not waiting.any():
            break
    return min(noise, 1e-3)


def difference_jacobians(
    channel: Channel, box: Box, X: Array, F: Array, magnitude: Array, noise: float
) -> Evaluating[Array]:
    """Return Jacobians (B, m, n) at X, where F is known. NaN marks what could not be had.

    A quotient from a failed evaluation, or across a jump as large as F itself (``magnitude``), is taken again
    on the other side or with a shorter step. The smallest of the tries is kept.
    """
    root = np.sqrt(noise)
    H = np.maximum(root * box.sizes(X, float(np.clip(1e3 * root, 1e-3, 1.0))), 4 * np.spacing(np.abs(X)))
    above, below = box.upper - X, X - box.lower
    H = np.where((above >= H) | (above >= below), np.minimum(H, above), -np.minimum(H, below))
    scale = np.maximum(np.abs(F), magnitude)
    J = np.zeros((*F.shape, X.shape[1]))
    J[:, :, box.movable] = np.nan
    rows, columns = np.repeat(np.arange(len(X)), len(box.movable)), np.tile(box.movable, len(X))
    for factor in (1.0, -1.0, 0.5, -0.5, 0.25, -0.25):
        start = X[rows, columns]
        end = start + factor * H[rows, columns]
        end = np.where((end < box.lower[columns]) | (end > box.upper[columns]), 2 * start - end, end)
        end = np.clip(end, box.lower[columns], box.upper[columns])
        values = yield from _shifted_values(channel, X, rows, columns, end)
        values[(values >= ceiling(scale[rows])).any(axis=1)] = np.nan
        change = values - F[rows]
        quotient, known = change / (end - start)[:, None], J[rows, :, columns]
        J[rows, :, columns] = np.where(np.isnan(known) | (np.abs(quotient) < np.abs(known)), quotient, known)
        again = ~(np.abs(change) <= np.where(scale[rows] > 0, scale[rows], np.inf)).all(axis=1)
        rows, columns = rows[again], columns[again]
        if channel.exhausted:
            J[rows] = np.nan
        if channel.exhausted or not len(rows):
            break
    return J


def _shifted_values(channel: Channel, X: Array, rows: Array, columns: Array, to: Array) -> Evaluating[Array]:
    """Return F at each ``X[row]`` with the variable ``column`` set to its value in ``to``."""
    values = np.full((len(rows), channel.m), np.nan)
    for part in chunks(len(rows), X.shape[1], at_most=BATCH_ROWS):
        shifted = X[rows[part]]
        shifted[np.arange(len(shifted)), columns[part]] = to[part]
        values[part] = (yield from channel.values(shifted)).F
        if channel.exhausted:
            break
    return values
