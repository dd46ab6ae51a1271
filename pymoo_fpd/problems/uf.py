"""UF1 to UF10, the bound-constrained problems of the CEC 2009 competition (Zhang and others).

With m objectives, the first m - 1 variables p give the position, and f_k = b_k(p) + T(y_j for j in J_k). The
y_j = x_j - centre_j(p) are the distances from the Pareto set, and J_k holds the j >= m that leave k modulo m.
"""

from typing import Any

import numpy as np
from numpy import cos, pi, sin

from pymoo_fpd.common import Array
from pymoo_fpd.problems.base import AnalyticProblem


class _UF(AnalyticProblem):
    """UF1's parts. Each has its derivative beside it, and the other problems replace some."""

    _objectives, _bounds = 2, (-1.0, 1.0)

    def __init__(self, n_var: int = 30, **kwargs: Any) -> None:
        m = self._objectives
        super().__init__(n_var, 2 * m - 1, n_obj=m, xl=self._bounds[0], xu=self._bounds[1], **kwargs)
        self.xl[: m - 1], self.xu[: m - 1] = 0.0, 1.0
        self._j = np.arange(m, n_var + 1)
        self._phase = self._j * pi / n_var
        self._groups = [slice((k + 1) % m, None, m) for k in range(m)]

    def _base(self, p: Array) -> list[Array]:
        """Return b_k, each (B,)."""
        return [p[:, 0], 1 - np.sqrt(p[:, 0])]

    def _base_slopes(self, p: Array) -> list[list[Any]]:
        """Return the derivative of each b_k in each position variable."""
        return [[1.0], [-0.5 / np.sqrt(p[:, 0])]]

    def _centre(self, p: Array) -> Array:
        return sin(6 * pi * p + self._phase)

    def _centre_slopes(self, p: Array) -> list[Array]:
        return [6 * pi * cos(6 * pi * p + self._phase)]

    def _distance(self, y: Array, j: Array) -> Array:
        """Return T times half the size of the group, (B,)."""
        return np.sum(y**2, axis=1)

    def _distance_slopes(self, y: Array, j: Array) -> Array:
        return 2 * y

    def _split(self, X: Array) -> tuple[Array, Array]:
        p = X[:, : self.n_obj - 1]
        return p, X[:, self.n_obj - 1 :] - self._centre(p)

    def _values(self, X: Array) -> Array:
        p, y = self._split(X)
        terms = [2 * self._distance(y[:, g], self._j[g]) / len(self._j[g]) for g in self._groups]
        return np.column_stack([b + term for b, term in zip(self._base(p), terms, strict=True)])

    def _jacobian(self, X: Array) -> Array:
        p, y = self._split(X)
        J, centre_slopes = np.zeros((len(X), self.n_obj, self.n_var)), self._centre_slopes(p)
        for k, (group, base_slopes) in enumerate(zip(self._groups, self._base_slopes(p), strict=True)):
            slopes = 2 * self._distance_slopes(y[:, group], self._j[group]) / len(self._j[group])
            J[:, k, self._j[group] - 1] = slopes
            for i, base_slope in enumerate(base_slopes):
                J[:, k, i] = base_slope - np.sum(slopes * centre_slopes[i][:, group], axis=1)
        return J

    def _optimal_positions(self, count: int) -> Array:
        return np.linspace(0, 1, count)[:, None] ** 2

    def _calc_pareto_front(self, n_pareto_points: int = 1000) -> Array:
        return np.unique(np.column_stack(self._base(self._optimal_positions(n_pareto_points))).round(14), axis=0)


class UF1(_UF):
    """A convex front, whose Pareto set is a sine wave in every variable."""


class UF2(_UF):
    """A convex front, whose Pareto set is a modulated spiral."""

    def _waves(self, p: Array) -> tuple[Array, Array, Array]:
        # cos for the odd j is sin a quarter turn on.
        slow, fast = 6 * pi * p + self._phase + (self._j % 2) * pi / 2, 24 * pi * p + 4 * self._phase
        return slow, fast, 0.3 * p**2 * cos(fast) + 0.6 * p

    def _centre(self, p: Array) -> Array:
        slow, _, size = self._waves(p)
        return size * sin(slow)

    def _centre_slopes(self, p: Array) -> list[Array]:
        slow, fast, size = self._waves(p)
        growth = 0.6 * p * cos(fast) - 7.2 * pi * p**2 * sin(fast) + 0.6
        return [growth * sin(slow) + 6 * pi * size * cos(slow)]


class _Rippled(_UF):
    """The distance of UF3 and UF6, with a product of cosines."""

    def _distance(self, y: Array, j: Array) -> Array:
        return 4 * np.sum(y**2, axis=1) - 2 * np.prod(cos(20 * pi * y / np.sqrt(j)), axis=1) + 2

    def _distance_slopes(self, y: Array, j: Array) -> Array:
        angle = 20 * pi * y / np.sqrt(j)
        # No float is a zero of cos, so tan stands in safely for the product without one factor.
        return 8 * y + 40 * pi / np.sqrt(j) * np.tan(angle) * np.prod(cos(angle), axis=1, keepdims=True)


class UF3(_Rippled):
    """A convex front behind many local ones."""

    _bounds = (0.0, 1.0)

    def _powers(self) -> Array:
        return 0.5 * (1 + 3 * (self._j - 2) / (self.n_var - 2))

    def _centre(self, p: Array) -> Array:
        return p ** self._powers()

    def _centre_slopes(self, p: Array) -> list[Array]:
        return [self._powers() * p ** (self._powers() - 1)]


class UF4(_UF):
    """A concave front, with a kink along the Pareto set and flat ground far from it."""

    _bounds = (-2.0, 2.0)

    def _base(self, p: Array) -> list[Array]:
        return [p[:, 0], 1 - p[:, 0] ** 2]

    def _base_slopes(self, p: Array) -> list[list[Any]]:
        return [[1.0], [-2 * p[:, 0]]]

    def _distance(self, y: Array, j: Array) -> Array:
        return np.sum(np.abs(y) / (1 + np.exp(2 * np.abs(y))), axis=1)

    def _distance_slopes(self, y: Array, j: Array) -> Array:
        share = 1 / (1 + np.exp(2 * np.abs(y)))
        return np.sign(y) * share - 2 * y * share * (1 - share)


class UF5(_UF):
    """A front of 21 single points, behind many local ones."""

    def _base(self, p: Array) -> list[Array]:
        r = 0.15 * np.abs(sin(20 * pi * p[:, 0]))
        return [p[:, 0] + r, 1 - p[:, 0] + r]

    def _base_slopes(self, p: Array) -> list[list[Any]]:
        r = 3 * pi * np.sign(sin(20 * pi * p[:, 0])) * cos(20 * pi * p[:, 0])
        return [[1 + r], [r - 1]]

    def _distance(self, y: Array, j: Array) -> Array:
        return np.sum(2 * y**2 - cos(4 * pi * y) + 1, axis=1)

    def _distance_slopes(self, y: Array, j: Array) -> Array:
        return 4 * y + 4 * pi * sin(4 * pi * y)

    def _optimal_positions(self, count: int) -> Array:
        return np.linspace(0, 1, 21)[:, None]


class UF6(_Rippled):
    """A front of one point and two segments, behind many local ones."""

    def _base(self, p: Array) -> list[Array]:
        r = np.maximum(0.0, 0.7 * sin(4 * pi * p[:, 0]))
        return [p[:, 0] + r, 1 - p[:, 0] + r]

    def _base_slopes(self, p: Array) -> list[list[Any]]:
        r = 2.8 * pi * cos(4 * pi * p[:, 0]) * (sin(4 * pi * p[:, 0]) > 0)
        return [[1 + r], [r - 1]]

    def _optimal_positions(self, count: int) -> Array:
        segment = np.linspace(0.25, 0.5, count // 2)
        return np.concatenate([[0.0], segment, segment + 0.5])[:, None]


class UF7(_UF):
    """A straight front, most of which comes from a sliver of the box."""

    def _base(self, p: Array) -> list[Array]:
        return [p[:, 0] ** 0.2, 1 - p[:, 0] ** 0.2]

    def _base_slopes(self, p: Array) -> list[list[Any]]:
        return [[0.2 * p[:, 0] ** -0.8], [-0.2 * p[:, 0] ** -0.8]]

    def _optimal_positions(self, count: int) -> Array:
        return np.linspace(0, 1, count)[:, None] ** 5


class UF8(_UF):
    """Three objectives, with an eighth of the unit sphere as the front."""

    _objectives, _bounds = 3, (-2.0, 2.0)

    def _base(self, p: Array) -> list[Array]:
        a, b = pi / 2 * p[:, 0], pi / 2 * p[:, 1]
        return [cos(a) * cos(b), cos(a) * sin(b), sin(a)]

    def _base_slopes(self, p: Array) -> list[list[Any]]:
        a, b = pi / 2 * p[:, 0], pi / 2 * p[:, 1]
        rows = [[-sin(a) * cos(b), -cos(a) * sin(b)], [-sin(a) * sin(b), cos(a) * cos(b)], [cos(a), 0 * a]]
        return [[pi / 2 * slope for slope in row] for row in rows]

    def _centre(self, p: Array) -> Array:
        return 2 * p[:, 1:] * sin(2 * pi * p[:, :1] + self._phase)

    def _centre_slopes(self, p: Array) -> list[Array]:
        angle = 2 * pi * p[:, :1] + self._phase
        return [4 * pi * p[:, 1:] * cos(angle), 2 * sin(angle)]

    def _optimal_positions(self, count: int) -> Array:
        side = np.linspace(0, 1, 2 * max(1, round(count**0.5 / 2)))
        return np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)

    def _calc_pareto_front(self, n_pareto_points: int = 10_000) -> Array:
        return super()._calc_pareto_front(n_pareto_points)


class UF9(UF8):
    """Three objectives, with two flat triangles as the front."""

    def _base(self, p: Array) -> list[Array]:
        a, b = p[:, 0], p[:, 1]
        r = np.maximum(0.0, 1.1 * (1 - 4 * (2 * a - 1) ** 2))
        return [(r + 2 * a) * b / 2, (r - 2 * a + 2) * b / 2, 1 - b]

    def _base_slopes(self, p: Array) -> list[list[Any]]:
        a, b = p[:, 0], p[:, 1]
        r = np.maximum(0.0, 1.1 * (1 - 4 * (2 * a - 1) ** 2))
        slope = -17.6 * (2 * a - 1) * (r > 0)
        return [[(slope + 2) * b / 2, r / 2 + a], [(slope - 2) * b / 2, r / 2 - a + 1], [0.0, -1.0]]

    def _optimal_positions(self, count: int) -> Array:
        p = super()._optimal_positions(count)
        side = np.unique(p[:, 0])
        quarter = np.linspace(0, 0.25, len(side) // 2)
        p[:, 0] = np.append(quarter, quarter + 0.75)[np.searchsorted(side, p[:, 0])]
        return p


class UF10(UF8):
    """UF8's front, behind many local ones."""

    def _distance(self, y: Array, j: Array) -> Array:
        return np.sum(4 * y**2 - cos(8 * pi * y) + 1, axis=1)

    def _distance_slopes(self, y: Array, j: Array) -> Array:
        return 8 * y + 8 * pi * sin(8 * pi * y)
