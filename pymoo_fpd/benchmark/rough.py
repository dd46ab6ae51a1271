"""Problems with many local fronts, steps or noise. Most are a smooth problem, roughened, and have its front.

Ripples never lower an objective, so that front is a bound, which no solver can reach everywhere.
"""

from collections.abc import Callable
from typing import Any

import moocore
import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.optimize import minimize

from pymoo_fpd.benchmark.synthetic import quadratics_front
from pymoo_fpd.common import Array


def rastrigin(Z: Array) -> Array:
    """Return a bowl with a regular grid of dips."""
    return np.sum(Z**2 + 10 - 10 * np.cos(2 * np.pi * Z), axis=1)


def creased(Z: Array) -> Array:
    """Return a bowl with kinked dips at two scales."""
    return np.sum(Z**2 + 4 * np.abs(np.sin(1.3 * Z)) + np.abs(np.sin(9 * Z)), axis=1)


def griewank(Z: Array) -> Array:
    """Return a bowl whose ripples couple neighbouring variables."""
    return np.sum(Z**2, axis=1) + 15 * np.sum(1 - np.cos(3 * Z[:, 1:]) * np.cos(2 * Z[:, :-1]), axis=1)


def terraced(Z: Array) -> Array:
    """Return a bowl of flat terraces along the rotated axes."""
    return np.sum(np.round(Z) ** 2, axis=1)


class Landscape(Problem):
    """One shape for each of two objectives, around its own centre and along its own axes. It cannot be traced."""

    def __init__(self, shape: Callable[[Array], Array], n_var: int, seed: int = 0) -> None:
        super().__init__(n_var=n_var, n_obj=2, xl=-5.0, xu=5.0)
        random = np.random.default_rng(seed)
        self.shape, self.centres = shape, random.uniform(-4, 4, (2, n_var))
        self.axes = [np.linalg.qr(random.normal(size=(n_var, n_var)))[0] * np.geomspace(1, 3, n_var) for _ in range(2)]

    def _evaluate(self, X: Array, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        pairs = zip(self.centres, self.axes, strict=True)
        out["F"] = np.column_stack([self.shape((np.asarray(X, dtype=float) - c) @ axes) for c, axes in pairs])

    def _calc_pareto_front(self) -> Array:
        return quadratics_front(self.axes, self.centres)


class Roughened(Problem):
    """A problem whose variables come in ``levels`` steps, and whose objectives are rounded or noisy.

    ``rounding`` and ``noise`` are shares of the front's extent. Only every other variable has steps, and only the first
    objective is rounded. Noise cannot be traced through.
    """

    def __init__(self, inner: Problem, seed: int = 0, levels: int = 0, rounding: float = 0, noise: float = 0) -> None:
        super().__init__(inner.n_var, inner.n_obj, inner.n_ieq_constr, inner.n_eq_constr, inner.xl, inner.xu)
        self.inner, self.levels, self.rounding, self.noise = inner, levels, rounding, noise
        self.extent, self.random = np.ptp(inner.pareto_front(), axis=0), np.random.default_rng(seed)

    def true_values(self, X: Array) -> Array:
        """Return F without its noise."""
        return self._outputs(X)["F"]

    def _outputs(self, X: Array) -> dict[str, Any]:
        if self.levels:
            step = (self.xu - self.xl) / self.levels
            X = np.where(np.arange(self.n_var) % 2, self.xl + step * np.round((X - self.xl) / step), X)
        out = self.inner.do(X, ["F", "G", "H"])
        if self.rounding:
            step = self.rounding * self.extent[0]
            out["F"] = np.column_stack([step * np.round(out["F"][:, 0] / step), out["F"][:, 1:]])
        return out

    def _evaluate(self, X: Array, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        out.update(self._outputs(np.asarray(X, dtype=float) if self.noise else X))
        if self.noise:
            out["F"] = out["F"] + self.noise * self.extent * self.random.normal(size=out["F"].shape)

    def _calc_pareto_front(self) -> Array:
        return self.inner.pareto_front()


class Vessel(Problem):
    """A pressure vessel's cost against its violation (RE23 of Tanabe and Ishibuchi), with plates in 1/16 inch."""

    def __init__(self) -> None:
        super().__init__(n_var=4, n_obj=2, xl=np.array([1, 1, 10, 10.0]), xu=np.array([100, 100, 200, 240.0]))

    def _evaluate(self, X: Array, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        shell, head, radius, length = np.asarray(X, dtype=float).T
        shell, head = np.round(shell) / 16, np.round(head) / 16
        cost = shell * (0.6224 * radius * length + shell * (3.1661 * length + 19.84 * radius))
        volume = np.pi * radius**2 * (length + 4 / 3 * radius)
        lacks = np.array([0.0193 * radius - shell, 0.00954 * radius - head, 1_296_000 - volume])
        out["F"] = np.column_stack([cost + 1.7781 * head * radius**2, np.maximum(lacks, 0).sum(axis=0)])

    def _calc_pareto_front(self) -> Array:
        sizes = np.meshgrid(np.arange(1, 17), np.arange(1, 9), np.linspace(10, 52, 169), np.linspace(10, 240, 47))
        return moocore.filter_dominated(self.evaluate(np.reshape(sizes, (4, -1)).T))


class Forest(Problem):
    """A random forest that has learnt another problem from samples. It needs scikit-learn."""

    def __init__(self, inner: Problem) -> None:
        from sklearn.ensemble import RandomForestRegressor

        super().__init__(n_var=inner.n_var, n_obj=inner.n_obj, xl=inner.xl, xu=inner.xu)
        X = np.random.default_rng(0).uniform(inner.xl, inner.xu, (2000, inner.n_var))
        self.model = RandomForestRegressor(20, random_state=0).fit(X, inner.evaluate(X))

    def _evaluate(self, X: Array, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        out["F"] = self.model.predict(X)

    def _calc_pareto_front(self) -> Array:
        """Return the best of three long runs of NSGA-II."""
        runs = [minimize(self, NSGA2(pop_size=300), ("n_gen", 100), seed=seed).F for seed in range(3)]
        return moocore.filter_dominated(np.vstack(runs))
