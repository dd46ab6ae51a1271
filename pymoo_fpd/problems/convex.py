"""JOS1 (Jin, Olhofer and Sendhoff, 2001) and MAN (Lapucci, Mansueto and Schoen), as the paper uses them."""

from typing import Any

import numpy as np
from scipy.special import wrightomega

from pymoo_fpd.common import Array
from pymoo_fpd.problems.base import AnalyticProblem


class JOS1(AnalyticProblem):
    """``mean(x**2)`` and ``mean((x - 2)**2)`` on [0, 100]^n."""

    def __init__(self, n_var: int = 50, **kwargs: Any) -> None:
        super().__init__(n_var, 1, n_obj=2, xl=0.0, xu=100.0, **kwargs)

    def _values(self, X: Array) -> Array:
        return np.column_stack([np.mean(X**2, axis=1), np.mean((X - 2) ** 2, axis=1)])

    def _jacobian(self, X: Array) -> Array:
        return np.stack([X, X - 2], axis=1) * (2 / self.n_var)

    def _calc_pareto_front(self, n_pareto_points: int = 500) -> Array:
        t = np.linspace(0, 2, n_pareto_points)
        return np.column_stack([t**2, (t - 2) ** 2])


class MAN(AnalyticProblem):
    """``sum((x_i - i)**2) / n**2`` and ``sum(exp(-x_i) + x_i)`` on [-1e4, 1e4]^n."""

    def __init__(self, n_var: int = 50, **kwargs: Any) -> None:
        super().__init__(n_var, 1, n_obj=2, xl=-1e4, xu=1e4, **kwargs)
        self._index = np.arange(1.0, n_var + 1)

    def _values(self, X: Array) -> Array:
        first = np.sum((X - self._index) ** 2, axis=1) / self.n_var**2
        return np.column_stack([first, np.sum(np.exp(-X) + X, axis=1)])

    def _jacobian(self, X: Array) -> Array:
        return np.stack([2 * (X - self._index) / self.n_var**2, 1 - np.exp(-X)], axis=1)

    def _calc_pareto_front(self, n_pareto_points: int = 500) -> Array:
        # 1 - exp(-x) = t (i - x) is solved by x = i - s + omega(log(s) + s - i), with s = 1 / t.
        i, share = self._index, np.linspace(0, 1, n_pareto_points)[1:-1]
        inner = [i - s + wrightomega(np.log(s) + s - i) for s in self.n_var * share / (1 - share**4)]
        return np.vstack([self._values(np.minimum(x, self.xu)[None]) for x in (i, *inner, 0 * i)])
