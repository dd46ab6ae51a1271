"""Procedures 1 and 3 of the paper: the reference set, and the remembered set of least hypervolume."""

from collections.abc import Sequence

import moocore
import numpy as np

from pymoo_fpd.common import Array
from pymoo_fpd.descent.front import Front, covered

#: Above this many objectives, the defaults estimate hypervolumes.
EXACT_OBJECTIVES = 3
_ESTIMATED_OBJECTIVES = 31  # moocore's limit


def reference_set(front: Front, worst: Front, previous: Front) -> Front:
    """Procedure 1, steps 2 and 3: return C^k from X^k, X^l(k) and C^(k-1)."""
    core = worst.merged(previous)
    # Only thinning can leave a point of X^k that the core dominates, and the filter then drops it.
    return core.merged(front.take(~covered(-front.F, -core.F)))


def least_hypervolume(sets: Sequence[Front], corner: Array | None) -> Front:
    """Return the set of least hypervolume. Ties go to the earliest.

    ``corner`` is the paper's reference point. With None the sets are measured in the box that they span, so
    that neither units nor values from long ago can drown the differences.
    """
    values = [front.F for front in sets]
    if corner is not None:
        return sets[int(np.argmin([moocore.hypervolume(F, ref=corner) for F in values]))]
    return sets[int(np.argmin(comparable_volumes(values)))]


def comparable_volumes(fronts: Sequence[Array]) -> list[float]:
    """Return the hypervolumes of several sets of values, in the box that they span together."""
    everything = np.concatenate(fronts)
    low, span = everything.min(axis=0), np.ptp(everything, axis=0)
    # Differences in the seventh digit are not blown up to look like progress.
    span = np.maximum(span, np.maximum(1e-6 * np.abs(low), 1e-300))
    return [hypervolume((F - low) / span, np.full(len(low), 1.1)) for F in fronts]


def hypervolume(F: Array, corner: Array) -> float:
    """Return the hypervolume at a cost polynomial in m: exact to three objectives, and estimated above.

    Beyond the estimator's range it is the largest volume of a single point, which is a lower bound.
    """
    m = F.shape[1]
    if m <= EXACT_OBJECTIVES:
        return float(moocore.hypervolume(F, ref=corner))
    if m <= _ESTIMATED_OBJECTIVES:
        return float(moocore.hv_approx(F, ref=corner, nsamples=1024))
    return float(np.maximum(corner - F, 0.0).prod(axis=1).max())
