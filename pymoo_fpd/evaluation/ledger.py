"""The part of a run's memory that belongs to its evaluations."""

from dataclasses import dataclass

import numpy as np

from pymoo_fpd.common import Array
from pymoo_fpd.method.front import Point
from pymoo_fpd.method.memory import Memory, Notes, notes

DIFFERENCES = "finite-difference"


@dataclass
class Ledger:
    """What a run has learnt about its Jacobians."""

    #: The source in use, or None before one is chosen.
    source: str | None = None
    n_jac: int = 0
    #: The relative noise in F, once differences have needed it.
    noise: float | None = None
    #: Whether the problem was asked for its derivatives, and left some out.
    lacks_dF: bool = False
    #: Whether the user's function was set aside, for leaving out the constraints.
    partial_function: bool = False
    #: Whether a source that the user insists on has failed its check.
    refuted: bool = False
    #: Whether a Jacobian on a bound was not finite. From then on, all are taken just inside the bounds.
    singular: bool = False
    #: Whether the last check saw any gradient that was not zero.
    sloping: bool = False
    #: The Jacobians (m, n) that are known, and whether the parts have yet to hear that older ones were void.
    jacobians: Notes[Array] = notes()
    replaced: bool = False
    #: The constraints' Jacobians (count, n) at the same points.
    normals: Notes[Array] = notes()

    @classmethod
    def of(cls, memory: Memory) -> "Ledger":
        """Return the run's ledger."""
        return memory.state("ledger", cls)

    def start_afresh(self) -> None:
        """Forget all but the count, so that a source is chosen again."""
        vars(self).update(vars(Ledger(n_jac=self.n_jac, replaced=True)))

    def note(self, point: Point, J: Array) -> None:
        """Store the Jacobian of all a point's outputs."""
        m = len(point.f)
        self.jacobians[point] = J[:m]
        if len(J) > m:
            self.normals[point] = J[m:]

    def whole(self, point: Point) -> Array | None:
        """Return the Jacobian of all a point's outputs, if it is known."""
        J = self.jacobians.get(point)
        return J if J is None or point.c is None else np.vstack([J, self.normals[point]])
