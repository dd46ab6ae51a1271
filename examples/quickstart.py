"""Find the Pareto front of a plain NumPy problem with 500 variables and objectives in different units."""

import numpy as np
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from pymoo.visualization.scatter import Scatter

from pymoo_fpd import NonmonotoneFPD


class Smoothing(Problem):
    """Fit a curve to noisy measurements: stay close to them, and stay smooth."""

    def __init__(self, measurements):
        super().__init__(n_var=len(measurements), n_obj=2, xl=-300.0, xu=300.0)
        self.measurements = measurements

    def _evaluate(self, X, out, *args, **kwargs):
        misfit = np.mean((X - self.measurements) ** 2, axis=1)
        roughness = 1e-6 * np.sum(np.diff(X, axis=1) ** 2, axis=1)
        out["F"] = np.column_stack([misfit, roughness])


measurements = 100 * np.sin(np.linspace(0, 60, 500)) + np.random.default_rng(0).normal(0, 50, 500)
res = minimize(Smoothing(measurements), NonmonotoneFPD(M=4), seed=1, verbose=True)

print(res.message)
print(f"Jacobians came from {res.algorithm.jacobian_source}. The run took {res.exec_time:.1f} s.")
Scatter(labels=["misfit", "roughness"]).add(res.F).save("quickstart.png")
print("The front is drawn in quickstart.png.")
