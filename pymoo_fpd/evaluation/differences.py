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
    channel: Channel, box: Box, X: Array, F: Array, magnitude: Array, noise: float, sounding: bool
) -> Evaluating[Array]:
    """Return Jacobians (B, m, n) at X, where F is known. NaN marks what could not be had.

    With ``sounding``, an unbounded variable that F hardly responds to gets longer steps: it may be of size 1e9.
    """
    root = np.sqrt(noise)
    H = np.maximum(root * box.sizes(X, float(np.clip(1e3 * root, 1e-3, 1.0))), 4 * np.spacing(np.abs(X)))
    scale = np.maximum(np.abs(F), magnitude)
    J = np.zeros((*F.shape, X.shape[1]))
    rows, columns = np.repeat(np.arange(len(X)), len(box.movable)), np.tile(box.movable, len(X))
    steps = H[rows, columns]
    for attempt in range(5 if sounding else 1):
        quotients = yield from _quotients(channel, box, X, F, scale, rows, columns, steps)
        found = np.isfinite(quotients).all(axis=1) | (attempt == 0)
        J[rows[found], :, columns[found]] = quotients[found]
        faint = ~box.closed[columns] & (np.abs(quotients) * steps[:, None] <= 1e-3 * root * scale[rows]).all(axis=1)
        rows, columns, steps = rows[faint], columns[faint], 1e3 * steps[faint]
        if not len(rows):
            break
    return J


def _quotients(
    channel: Channel, box: Box, X: Array, F: Array, scale: Array, rows: Array, columns: Array, steps: Array
) -> Evaluating[Array]:
    """Return the difference quotients (K, m) of each ``X[row]`` in the variable ``column``.

    One from a failed evaluation, or across a jump as large as F itself (``scale``), is taken again on the other
    side or with a shorter step. The smallest of the tries is kept.
    """
    x, lower, upper = X[rows, columns], box.lower[columns], box.upper[columns]
    above, below = upper - x, x - lower
    steps = np.where((above >= steps) | (above >= below), np.minimum(steps, above), -np.minimum(steps, below))
    result, todo = np.full((len(rows), channel.m), np.nan), np.arange(len(rows))
    for factor in (1.0, -1.0, 0.5, -0.5, 0.25, -0.25):
        end = x + factor * steps
        end = np.clip(np.where((end < lower) | (end > upper), 2 * x - end, end), lower, upper)[todo]
        values = yield from _shifted_values(channel, X, rows[todo], columns[todo], end)
        size = scale[rows[todo]]
        values[(values >= ceiling(size)).any(axis=1)] = np.nan
        change = values - F[rows[todo]]
        quotient, known = change / (end - x[todo])[:, None], result[todo]
        result[todo] = np.where(np.isnan(known) | (np.abs(quotient) < np.abs(known)), quotient, known)
        todo = todo[~(np.abs(change) <= np.where(size > 0, size, np.inf)).all(axis=1)]
        if channel.exhausted or not len(todo):
            result[todo] = np.nan
            break
    return result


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
