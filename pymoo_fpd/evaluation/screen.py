"""Which finite values are taken for failed evaluations."""

import numpy as np

from pymoo_fpd.common import Array

#: A penalty is at least this large, and this many times the values around it. A true value that is taken for
#: one only makes a line search step back, and the ceiling rises as the front grows.
LEAST_PENALTY, _JUMP = 1e9, 1e4


def ceiling(magnitude: Array) -> Array:
    """Return the values from which on an objective of this magnitude may be a penalty."""
    return np.maximum(LEAST_PENALTY, _JUMP * magnitude)


class Screen:
    """The paper's answer: none."""

    def rejects(self, F: Array, magnitude: Array) -> Array:
        """Mark the rows of F that are failures, beside a front whose objectives have these sizes (m,)."""
        return np.zeros(len(F), dtype=bool)

    def rejects_at_start(self, F: Array) -> Array:
        """Mark the failures among finite start values, where there is no front to compare with yet."""
        return np.zeros(len(F), dtype=bool)
