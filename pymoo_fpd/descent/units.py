"""Learning the length that each variable should be measured in, from the steps that points have taken.

A step s changes a point's gradient by y, which is about s if the variable's unit fits. Small misfits are evened
out slowly by a ``stretch``. Where the box says nothing of a variable's size, or far too much, the misfit can
be a factor of 1e12, and the unit itself moves by a decade in a generation.
"""

from typing import NamedTuple

import numpy as np

from pymoo_fpd.common import Array
from pymoo_fpd.descent.box import Box
from pymoo_fpd.descent.dual import dot

#: How fast the stretch is learnt, and its range.
LEARNING_RATE = 0.2
STRETCH_LIMITS = (1e-3, 10.0)


class Evidence(NamedTuple):
    """Sums (n,) over steps: each variable's share of |y|^2, its share of |s|^2, and its y^2 over |s|^2."""

    stiffness: Array
    movement: Array
    response: Array

    @classmethod
    def of(cls, s: Array, y: Array) -> "Evidence":
        """Return the evidence of steps s (B, n), with their changes y (B, n) in the rescaled gradient."""
        lengths, changes = dot(s, s), dot(y, y)
        sound = (lengths > 0) & (changes > 0) & np.isfinite(lengths + changes)
        s, y = s[sound] ** 2, y[sound] ** 2
        return cls(1 / changes[sound] @ y, 1 / lengths[sound] @ s, 1 / lengths[sound] @ y)


def restretched(stretch: Array, evidence: Evidence) -> Array:
    """Shorten the units of the variables whose gradients change most, which evens out the curvatures."""
    steps = evidence.stiffness.sum()
    stretch = stretch * (1 + evidence.stiffness / evidence.stiffness.mean()) ** (-LEARNING_RATE * steps / (steps + 2))
    return np.clip(stretch / np.median(stretch), *STRETCH_LIMITS)


def refitted(units: Array, stretch: Array, evidence: Evidence, box: Box, sizes: Array) -> Array:
    """Return the units with gross misfits reduced. ``sizes`` (n,) is each variable's largest on the front."""
    typical = np.sort(evidence.stiffness[box.movable])[(len(box.movable) - 1) // 2]
    stiff = (evidence.stiffness > 100 * typical) | (stretch < 10 * STRETCH_LIMITS[0])
    stiff &= units > 30 * np.maximum(sizes, np.where(box.closed, 1.0, 1e-15))
    soft = (evidence.response < 1e-6 * evidence.movement) | ((stretch == STRETCH_LIMITS[1]) & (sizes > units))
    soft &= ~box.closed & (units < 1e15)
    # A unit that was shortened follows its variable back up.
    return np.maximum(
        units * np.where(stiff, 0.1, np.where(soft, 10.0, 1.0)), np.minimum(sizes, box.width) * box.closed
    )
