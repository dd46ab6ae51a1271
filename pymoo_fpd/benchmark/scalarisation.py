"""The SciPy baseline: warm-started L-BFGS-B over normalised weighted sums."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from pymoo.core.problem import Problem
from pymoo.util.ref_dirs import get_reference_directions
from scipy.optimize import Bounds, minimize

from pymoo_fpd.common import Array
from pymoo_fpd.evaluation.tracing import value_and_jacobian
from pymoo_fpd.region.box import Box

#: The divisions of the weight simplex to try, for two objectives and for three: 100 weights at most.
_DIVISIONS = {2: (4, 6, 8, 11, 14, 19, 24, 29, 39, 49, 69, 99), 3: (6, 9, 12)}


class WeightedSums:
    """Minimises weighted sums of a problem's objectives, with all variables scaled to one width."""

    def __init__(self, problem: Problem, box: Box, starts: Array, with_autograd: bool) -> None:
        self.problem, self.starts, self.with_autograd = problem, starts, with_autograd
        # Equal widths, but of the problem's own size: a first step across the whole box can overflow.
        self.units = box.units(starts) / np.exp(np.log(box.units(starts)).mean())
        # A hair inside the box, where gradients such as ZDT1's are finite.
        self.bounds = Bounds(*(box.inset(np.full(box.n_var, far), 1e-8) / self.units for far in (-np.inf, np.inf)))
        self.n_eval, self._ceiling = 0, np.inf

    def _value_and_gradient(self, u: Array, weights: Array) -> tuple[float, Array]:
        self.n_eval += 1
        X = (u * self.units)[None]
        if self.with_autograd:
            # One backward pass, through the sum, as a user would write it.
            F, J = value_and_jacobian(lambda x: self.problem.do(x, ["F"])["F"] @ weights, X, 1, "autograd")
            value, gradient = F[0, 0], J[0, 0]
        else:
            F, J = self.problem.evaluate(X, return_values_of=["F", "dF"])
            value, gradient = F[0] @ weights, weights @ J[0]
        # L-BFGS-B gives up on an overflow, but steps back from a value that is merely high.
        if not value < self._ceiling:
            return self._ceiling, np.zeros_like(u)
        if self._ceiling == np.inf:
            self._ceiling = value + 10 * (1 + abs(value))
        return value, gradient * self.units

    def _solve(self, x: Array, weights: Array) -> Array:
        self._ceiling = np.inf
        options: dict[str, Any] = {"args": (weights,), "jac": True, "method": "L-BFGS-B", "bounds": self.bounds}
        return minimize(self._value_and_gradient, x / self.units, options={"gtol": 1e-8}, **options).x * self.units

    def _span(self, X: list[Array], otherwise: Array) -> Array:
        span = np.ptp(self.problem.evaluate(np.array(X)), axis=0)
        return np.where(np.isfinite(span) & (span > 1e-9 * otherwise), span, otherwise)

    def front(self, divisions: int, deadline: float) -> Array:
        """Return F at the objectives' own minima, and at a sweep over the weights between them."""
        problem, m = self.problem, self.problem.n_obj
        F = np.nan_to_num(problem.evaluate(self.starts), nan=np.inf, posinf=np.inf)
        self.n_eval = len(F)
        sizes = np.abs(F[np.isfinite(F).all(axis=1)]).min(axis=0)
        sizes = np.where(sizes > 0, sizes, 1.0)
        X = [self._solve(self.starts[F[:, j].argmin()], np.eye(m)[j] / sizes[j]) for j in range(m)]
        span = self._span(X, sizes)
        # The minimum of one objective alone can be far from the front, which would distort the normalisation.
        near = [self._solve(X[j - 1], (np.eye(m)[j] + 0.01) / span) for j in range(m)]
        X, span = X + near, self._span(near, span)
        for weights in get_reference_directions("das-dennis", m, n_partitions=divisions):
            if weights.max() < 1 and time.perf_counter() < deadline:
                X.append(self._solve(X[-1], weights / span))
        F = problem.evaluate(np.array(X))
        return F[np.isfinite(F).all(axis=1)]

    def fewest(self, score: Callable[[Array], float], target: float, seconds: float) -> tuple[Array, float]:
        """Return the front of the fewest weights that reach the target, or of the most, and its time alone."""

        def timed(divisions: int) -> tuple[Array, float]:
            began = time.perf_counter()
            with np.errstate(all="ignore"):
                return self.front(divisions, began + seconds), time.perf_counter() - began

        *fewer, most = _DIVISIONS[self.problem.n_obj]
        F, elapsed = timed(most)
        if score(F) >= target:
            for divisions in (*fewer, most):
                F, elapsed = timed(divisions)
                if score(F) >= target:
                    break
        return F, elapsed
