"""How far each point is from the true front, which hypervolume hides where long tails set the front's extent."""

import numpy as np

from pymoo_fpd.common import Array, chunks

#: Values are measured from at least this share of the true front's extent below its best, so that a ratio exists.
_LEAST = 1e-12


def excess(F: Array, pf: Array) -> Array:
    """Return for each row of F the greatest factor by which a point of the true front is lower in every objective.

    It is 1 on the front, and a little less between its points. An objective that goes below zero is measured from
    its least value.
    """
    origin = np.minimum(pf.min(axis=0) - _LEAST * np.ptp(pf, axis=0), 0.0)
    true, result = pf - origin, np.empty(len(F))
    for part in chunks(len(F), pf.size):
        result[part] = ((F[part] - origin)[:, None] / true).min(axis=2).max(axis=1)
    return result


def end_gap(F: Array, pf: Array) -> float:
    """Return the most by which F misses an objective's least value, as a share of the true front's extent."""
    return float(((F.min(axis=0) - pf.min(axis=0)) / np.ptp(pf, axis=0)).max())
