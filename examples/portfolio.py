"""Find the efficient frontier of 30 assets whose shares must sum to one, and draw it beside NSGA-II's."""

import matplotlib.pyplot as plt
import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.optimize import minimize

from pymoo_fpd import NonmonotoneFPD

random = np.random.default_rng(0)
loads = random.normal(0.05, 0.08, (30, 3))
covariance = loads @ loads.T + np.diag(random.uniform(0.05, 0.3, 30) ** 2)
means = 0.3 * np.sqrt(np.diag(covariance)) + random.normal(0, 0.02, 30)


class Portfolio(Problem):
    def __init__(self):
        super().__init__(n_var=30, n_obj=2, n_eq_constr=1, xl=0.0, xu=1.0)

    def _evaluate(self, X, out, *args, **kwargs):
        out["F"] = np.column_stack([np.sum(X @ covariance * X, axis=1), -X @ means])
        out["H"] = np.sum(X, axis=1) - 1


figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
ax.plot(np.sqrt(np.diag(covariance)), means, "x", color="0.6", label="single assets")
for name, algorithm, end in (("NonmonotoneFPD", NonmonotoneFPD(), None), ("NSGA-II", NSGA2(), ("n_eval", 20_000))):
    res = minimize(Portfolio(), algorithm, end, seed=1)
    F = np.empty((0, 2)) if res.F is None else res.F  # It is None when no point is feasible.
    label = f"{name}, {res.algorithm.evaluator.n_eval:,} evaluations"
    ax.plot(np.sqrt(F[:, 0]), -F[:, 1], ".", label=label)
    print(f"{label}: {len(F)} portfolios")
ax.set(xlabel="risk (standard deviation)", ylabel="mean return")
ax.legend()
figure.savefig("portfolio.png", dpi=110)
print("The figure is in portfolio.png.")
