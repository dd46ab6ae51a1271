"""The table that ``verbose=True`` prints."""

from typing import Any

import numpy as np
from pymoo.util.display.column import Column
from pymoo.util.display.multi import MultiObjectiveOutput


class FPDOutput(MultiObjectiveOutput):
    """pymoo's multi-objective table, with Theta, the Jacobian count and the mean step."""

    def initialize(self, algorithm: Any) -> None:
        super().initialize(algorithm)
        self.columns += [Column("Theta", width=10), Column("n_jac", width=8), Column("mean_step", width=10)]

    def update(self, algorithm: Any) -> None:
        with np.errstate(all="ignore"):
            super().update(algorithm)
        values = (algorithm.Theta, algorithm.n_jac, algorithm.mean_step)
        for column, value, form in zip(self.columns[-3:], values, (".2e", "d", ".4f"), strict=True):
            column.set(None if np.isnan(value) else format(value, form))
