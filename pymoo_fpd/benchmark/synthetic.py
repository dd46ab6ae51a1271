"""Problems with known fronts, whose solutions lie neither on the box's diagonal nor on its bounds.

All are plain NumPy without ``dF``, as a user would write them. ``seed`` picks the instance.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pymoo.core.problem import Problem
from pymoo.util.ref_dirs import get_reference_directions

from pymoo_fpd.common import Array

_FRONT_POINTS = 2000


class Shifted(Problem):
    """f1 = x_1 and f2 = g (1 - (f1 / g)**power), with g least at a random point.

    A power of 0.5 gives a convex front, and 2 a concave one. ``ripples`` adds local fronts, as in ZDT4.
    """

    def __init__(self, n_var: int, power: float, seed: int = 0, ripples: bool = False) -> None:
        super().__init__(n_var=n_var, n_obj=2, xl=0.0, xu=1.0)
        self.power, self.ripples = power, ripples
        self.centre = np.random.default_rng(seed).uniform(0.15, 0.85, n_var - 1)

    def _evaluate(self, X: Array, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        y = X[:, 1:] - self.centre
        if self.ripples:
            g = 1 + np.sum(100 * y**2 + 10 - 10 * np.cos(40 * np.pi * y), axis=1)
        else:
            g = 1 + 9 * np.mean(y**2, axis=1)
        out["F"] = np.column_stack([X[:, 0], g * (1 - (X[:, 0] / g) ** self.power)])

    def _calc_pareto_front(self) -> Array:
        t = np.linspace(0, 1, _FRONT_POINTS) ** 2
        return np.column_stack([t, 1 - t**self.power])


class Rotated(Problem):
    """Two quadratics with random centres, each with its own rotation and the given condition number.

    The centres are of size ``size``. The box is five times that, or missing if not ``bounded``.
    """

    def __init__(self, n_var: int, condition: float, seed: int = 0, size: float = 1.0, bounded: bool = True) -> None:
        super().__init__(n_var=n_var, n_obj=2, xl=-5 * size if bounded else None, xu=5 * size if bounded else None)
        random = np.random.default_rng(seed)
        self.centres = size * random.uniform(-1, 1, (2, n_var))
        roots = np.geomspace(1, condition, n_var) ** 0.5
        self.factors = [np.linalg.qr(random.normal(size=(n_var, n_var)))[0] * roots for _ in range(2)]

    def _evaluate(self, X: Array, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        pairs = zip(self.centres, self.factors, strict=True)
        out["F"] = np.column_stack([np.mean(((X - centre) @ factor) ** 2, axis=1) for centre, factor in pairs])

    def _calc_pareto_front(self) -> Array:
        return quadratics_front(self.factors, self.centres) / self.n_var


def quadratics_front(factors: Sequence[Array] | Array, centres: Array) -> Array:
    """Return the front of the two objectives ``|(x - centre) @ factor|^2``, without bounds."""
    # In the basis that makes both Hessians diagonal, every weighted sum is minimised by a division.
    U, roots, _ = np.linalg.svd(np.linalg.solve(factors[0], factors[1]))
    b, apart = roots**2, (centres[1] - centres[0]) @ factors[0] @ U
    odds = np.append(0.0, np.geomspace(1e-3 / b.max(), 1e3 / b.min(), _FRONT_POINTS))[:, None]
    kept = np.vstack([1 / (1 + odds * b), np.zeros_like(b)])
    return np.column_stack([(1 - kept) ** 2 @ apart**2, kept**2 @ (b * apart**2)])


class ShiftedSphere(Problem):
    """DTLZ2 with three objectives, or with ``ripples`` DTLZ3, and its optimum moved to a random point."""

    def __init__(self, n_var: int, seed: int = 0, ripples: bool = False) -> None:
        super().__init__(n_var=n_var, n_obj=3, xl=0.0, xu=1.0)
        self.ripples = ripples
        self.centre = np.random.default_rng(seed).uniform(0.15, 0.85, n_var - 2)

    def _evaluate(self, X: Array, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        y, a, b = X[:, 2:] - self.centre, np.pi / 2 * X[:, 0], np.pi / 2 * X[:, 1]
        r = 1 + np.sum(100 * (y**2 + 1 - np.cos(20 * np.pi * y)) if self.ripples else y**2, axis=1)
        out["F"] = np.column_stack([r * np.cos(a) * np.cos(b), r * np.cos(a) * np.sin(b), r * np.sin(a)])

    def _calc_pareto_front(self) -> Array:
        return sphere_front()


def sphere_front() -> Array:
    """Return 1,035 evenly spread points of the positive eighth of the unit sphere."""
    F = get_reference_directions("das-dennis", 3, n_partitions=44)
    return F / np.linalg.norm(F, axis=1, keepdims=True)


class Crashing(Shifted):
    """A convex ``Shifted`` whose second objective is a penalty of 1e12 at a scattered 5% of points."""

    def __init__(self, n_var: int, seed: int = 0) -> None:
        super().__init__(n_var, 0.5, seed)

    def _evaluate(self, X: Array, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        super()._evaluate(X, out)
        crashed = np.sin(1e9 * np.sum(X, axis=1, keepdims=True)) > np.cos(0.05 * np.pi)
        out["F"] = np.where(crashed & np.array([False, True]), 1e12, out["F"])


class Rescaled(Problem):
    """Another problem in other units: variables scaled by 1e-6 to 1e6, and the objectives by the extremes."""

    def __init__(self, inner: Problem, seed: int = 0) -> None:
        self.inner = inner
        self.stretch = 10 ** np.random.default_rng(seed).uniform(-6, 6, inner.n_var)
        self.weights = np.geomspace(1e-6, 1e6, inner.n_obj)[:: -1 if seed % 2 else 1]
        super().__init__(n_var=inner.n_var, n_obj=inner.n_obj, xl=inner.xl * self.stretch, xu=inner.xu * self.stretch)

    def _evaluate(self, X: Array, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        out["F"] = self.inner.do(X / self.stretch, ["F"])["F"] * self.weights

    def _calc_pareto_front(self) -> Array:
        return self.inner.pareto_front() * self.weights
