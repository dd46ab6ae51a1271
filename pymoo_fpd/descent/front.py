"""Points, and sets of mutually nondominated points."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import moocore
import numpy as np

from pymoo_fpd.common import Array, chunks


@dataclass(slots=True, eq=False)
class Point:
    """An evaluated point, with what has been worked out at it. The sets that hold a point share it."""

    x: Array
    f: Array
    #: The problem's other outputs, and the pymoo Individual that shows the point. Both are only passed on.
    extras: dict[str, Any] | None = None
    individual: Any = None
    #: The Jacobian (m, n).
    jac: Array | None = None
    #: The common descent direction, J times it, and the value and dual weights of its QP.
    direction: Array | None = None
    slopes: Array | None = None
    value: float = np.nan
    weights: Array | None = None
    #: The stationarity measure theta. Until the point has a direction, a guess from its parents.
    theta: float = -np.inf
    #: What each gradient is divided by (m,), and the longest step to try.
    curvature: Array | None = None
    radius: float = np.inf
    #: The point that this one was refined from, and its Jacobian, until the curvature is taken from them.
    origin: Array | None = None
    origin_jac: Array | None = None
    #: The length of the next exploration step, in scaled variables.
    reach: float = 0.1
    #: Refinements in a row that have failed here, and descent steps left outside the set.
    failures: int = 0
    life: int = 0
    #: The generations that the point, and those that it was refined from, have spent in X^k.
    age: int = 0

    def inherit(self, parent: "Point") -> None:
        """Start from what is known at a point nearby."""
        self.theta, self.reach = parent.theta, parent.reach
        self.curvature, self.weights = parent.curvature, parent.weights

    def forget_derivatives(self) -> None:
        """Drop the Jacobian and all that follows from it."""
        self.jac = self.direction = self.origin = self.origin_jac = None

    def start_afresh(self) -> None:
        """Drop all that came from a source of Jacobians that has been replaced."""
        self.forget_derivatives()
        self.failures, self.curvature, self.radius, self.individual = 0, None, np.inf, None


def stack(points: Iterable[Point], name: str) -> Array:
    """Return one attribute of all the points as an array."""
    return np.array([getattr(point, name) for point in points])


def no_worse(A: Array, B: Array) -> Array:
    """Return the matrix of ``A[i] <= B[k]`` in every objective."""
    result = A[:, :1] <= B[:, 0]
    for j in range(1, A.shape[1]):
        result &= A[:, j : j + 1] <= B[:, j]
    return result


def covered(F: Array, by: Array, *, strictly: bool = False) -> Array:
    """Mark each row of F that a row of ``by`` is no worse than, or with ``strictly`` dominates."""
    result = np.empty(len(F), dtype=bool)
    for part in chunks(len(F), len(by)):
        pairs = no_worse(-F[part], -by)
        if strictly:
            pairs &= ~no_worse(F[part], by)
        result[part] = pairs.any(axis=1)
    return result


def crowding_distances(F: Array) -> Array:
    """Return NSGA-II's crowding distance of each row of F: infinite at the ends of every objective."""
    distance = np.zeros(len(F))
    for values in F.T:
        order = np.argsort(values, kind="stable")
        ranked = values[order]
        if ranked[-1] > ranked[0]:
            distance[order[1:-1]] += (ranked[2:] - ranked[:-2]) / (ranked[-1] - ranked[0])
        distance[order[[0, -1]]] = np.inf
    return distance


def normalised(F: Array) -> Array:
    """Return F with every objective moved and scaled to span [0, 1]."""
    shifted = F - F.min(axis=0)
    span = shifted.max(axis=0)
    return shifted / np.where(span > 0, span, 1.0)


class Front:
    """An immutable set of points, none of which dominates or equals another. ``F`` holds their values."""

    __slots__ = ("F", "points")

    def __init__(self, points: Array, F: Array) -> None:
        self.points, self.F = points, F

    @classmethod
    def holding(cls, points: Sequence[Point]) -> "Front":
        """Wrap points as they are, with no filtering."""
        return cls(np.fromiter(points, dtype=object, count=len(points)), stack(points, "f"))

    @classmethod
    def of(cls, points: Sequence[Point]) -> "Front":
        """Return the nondominated ones of the points. Of equal ones the first stays."""
        return cls.holding(points).filtered()

    def __len__(self) -> int:
        return len(self.points)

    def __iter__(self) -> Iterator[Point]:
        return iter(self.points)

    def take(self, index: Array) -> "Front":
        """Return the points that an index array or a mask selects."""
        return Front(self.points[index], self.F[index])

    def undominated(self, points: Sequence[Point]) -> list[Point]:
        """Return those of the points that no point of this set dominates."""
        beaten = covered(stack(points, "f"), self.F, strictly=True).tolist() if points else []
        return [point for point, out in zip(points, beaten, strict=True) if not out]

    def joined(self, other: "Front") -> "Front":
        """Return this set's points and then the other's, with no filtering."""
        return Front(np.concatenate([self.points, other.points]), np.concatenate([self.F, other.F]))

    def filtered(self) -> "Front":
        """Return the nondominated points in lexicographic order of F. Of equal ones the first stays."""
        order = np.lexsort(self.F.T[::-1])
        F = self.F[order]
        distinct = np.append(True, (F[1:] != F[:-1]).any(axis=1))
        return self.take(order[distinct][moocore.is_nondominated(F[distinct])])

    def merged(self, other: "Front") -> "Front":
        """Return the nondominated points of both sets. Of equal ones this set's stays."""
        return self.joined(other).filtered()

    def offered(self, points: Sequence[Point]) -> "Front":
        """Like ``inserted``, but a point that only equals one of the set stays out."""
        return self.merged(Front.holding(points)) if points else self

    def inserted(self, points: Sequence[Point]) -> "Front":
        """Add the points that nothing dominates, and remove every point that one of them is no worse than."""
        if len(points) != 1:
            return Front.holding(points).merged(self) if points else self
        new = Front.holding(points)
        beaten = no_worse(new.F, self.F)[0]
        if not beaten.any():
            return self if covered(new.F, self.F)[0] else self.joined(new)
        return self.take(~beaten).joined(new)
