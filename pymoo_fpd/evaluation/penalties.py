"""Telling a penalty such as 1e12, which marks a failed evaluation, from a large value."""

import numpy as np

from pymoo_fpd.common import Array

#: A penalty is at least this large, and this many times the values around it. A true value that is taken for
#: one only makes a line search step back, and the ceiling rises as the front grows.
_LEAST, _JUMP = 1e9, 1e4


def ceiling(magnitude: Array) -> Array:
    """Return the values from which on an objective of this magnitude counts as penalised."""
    return np.maximum(_LEAST, _JUMP * magnitude)


def penalised(F: Array) -> Array:
    """Mark the penalties among finite start values, where there is no front to compare with yet."""
    # The same values at every point are a penalty of any size, if a search can find others.
    result = np.full(len(F), len(F) > 1 and (F[0] == F).all())
    for values in F.T:
        top = values.max()
        below = np.abs(values[values < 0.5 * top])
        if below.size and below.max() > 0:
            result |= (values >= 0.5 * top) & (top >= ceiling(below.max()))
        elif top >= _LEAST and (values == top).all() and float(f"{top:.1e}") == top:
            result[:] = True
    return result
