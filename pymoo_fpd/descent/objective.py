"""What the mathematics needs of F.

Evaluations may happen outside the process, between ``ask`` and ``tell``. So everything that evaluates is a
generator, called with ``yield from``, and what it yields is the evaluation layer's business.
"""

from collections.abc import Generator, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np

from pymoo_fpd.common import Array
from pymoo_fpd.descent.front import Point

T = TypeVar("T")

#: A computation that evaluates on its way to a result of type T.
Evaluating: TypeAlias = Generator[Any, Any, T]


class Trials(NamedTuple):
    """Evaluated points. A row of F is NaN where the evaluation failed, or the budget did not reach."""

    X: Array
    F: Array
    jacobians: Sequence[Array | None]
    extras: Sequence[dict[str, Any] | None]

    @property
    def usable(self) -> Array:
        """The rows that have values."""
        return np.flatnonzero(~np.isnan(self.F[:, 0]))

    def children(self, parents: Sequence[Point] | Array) -> list[Point]:
        """Return the usable trials as points, each starting from what is known at its parent."""
        points = []
        for row in self.usable.tolist():
            points.append(self.point(row))
            points[-1].inherit(parents[row])
        return points

    def point(self, row: int) -> Point:
        """Return one trial as a point that does not keep the batch's arrays alive."""
        return Point(self.X[row].copy(), self.F[row].copy(), self.extras[row], jac=self.jacobians[row])


class Objective(Protocol):
    """F and its Jacobian, under a budget."""

    @property
    def exhausted(self) -> bool:
        """Whether the budget has cut this generation short."""

    @property
    def starved(self) -> bool:
        """Whether the budget is to blame for a missing Jacobian."""

    @property
    def jacobian_cost(self) -> int:
        """The evaluations that one Jacobian takes."""

    def evaluate(self, X: Array) -> Evaluating[Trials]:
        """Evaluate points of the box."""

    def differentiate(self, points: Sequence[Point]) -> Evaluating[None]:
        """Give every point a finite ``jac``, or None where there is none to be had."""
