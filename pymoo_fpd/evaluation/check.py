"""The test of a Jacobian source against directional differences."""

import numpy as np

from pymoo_fpd.common import Array
from pymoo_fpd.descent.box import Box
from pymoo_fpd.descent.dual import row_norms, slopes_along
from pymoo_fpd.descent.objective import Evaluating
from pymoo_fpd.evaluation.channel import Channel

_TOLERANCE = 2e-3


def wrong_objectives(channel: Channel, box: Box, X: Array, V: Array, J: Array) -> Evaluating[list[int]]:
    """Return the objectives whose gradients in J (B, m, n) disagree with differences at X along V.

    Rounding, noise, kinks and failed evaluations all spoil a difference, and a false alarm would throw away
    a good source. So a gradient is wrong only if no step length confirms it, and two step lengths agree with
    each other far better than with it.
    """
    claimed, size = slopes_along(J, V), row_norms(J * V[:, None, :])
    doubted = np.isfinite(claimed)
    seen: list[Array] = []
    levels: list[Array] = []
    for step in (1e-5, 1e-4, 1e-6, 1e-3, 1e-2):
        F = (yield from channel.values(box.clip(np.concatenate([X + step * V, X - step * V])))).F
        slope = (F[: len(X)] - F[len(X) :]) / (2 * step)
        seen.append(slope)
        levels.append(np.abs(F[: len(X)]))
        # No change at all confirms a zero gradient only at the longest step: F may be rounded.
        telling = (slope != 0) | (step == 1e-2)
        doubted &= ~(telling & (np.abs(slope - claimed) <= _TOLERANCE * np.maximum(size, np.abs(claimed))))
        if not doubted.any() or channel.exhausted:
            return []
    refuted, level = np.zeros_like(doubted), np.fmin.reduce(levels)
    for i, first in enumerate(seen):
        for second in seen[:i]:
            refuted |= (np.abs(first - second) < 0.05 * np.abs(first - claimed)) & (first != 0)
    refuted |= (np.array(seen) == 0).all(axis=0) & (size > 1e-3 * level)
    # Where F has saturated, its changes are below its last digits, and differences say nothing.
    refuted &= np.fmax(size, np.fmin.reduce(np.abs(seen[-2:]))) > 1e-9 * level
    return np.flatnonzero((doubted & refuted).any(axis=0)).tolist()
