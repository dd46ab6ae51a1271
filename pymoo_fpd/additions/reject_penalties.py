"""``reject_penalties``: a value such as 1e12 marks a failed evaluation, and is no part of the front."""

import numpy as np

from pymoo_fpd.common import Array
from pymoo_fpd.evaluation.screen import LEAST_PENALTY, Screen, ceiling


class PenaltyScreen(Screen):
    """Rejects values that are huge, and far above those around them."""

    def rejects(self, F: Array, magnitude: Array) -> Array:
        return np.asarray((ceiling(magnitude) <= F).any(axis=1))

    def rejects_at_start(self, F: Array) -> Array:
        # The same values at every point are a penalty of any size, if a search can find others.
        result = np.full(len(F), len(F) > 1 and (F[0] == F).all())
        for values in F.T:
            top = values.max()
            below = np.abs(values[values < 0.5 * top])
            if below.size and below.max() > 0:
                result |= (values >= 0.5 * top) & (top >= ceiling(below.max()))
            elif top >= LEAST_PENALTY and (values == top).all() and float(f"{top:.1e}") == top:
                result[:] = True
        return result
