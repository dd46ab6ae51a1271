"""Finish a run of NSGA-II by front descent, which starts from its population."""

import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.optimize import minimize

from pymoo_fpd import NonmonotoneFPD
from pymoo_fpd.metrics import RelativeHypervolume


class Ripples(Problem):
    """ZDT4's local fronts around a random point. The best front is f2 = 1 - sqrt(f1)."""

    def __init__(self):
        super().__init__(n_var=10, n_obj=2, xl=0.0, xu=1.0)
        self.centre = np.random.default_rng(0).uniform(0.15, 0.85, 9)

    def _evaluate(self, X, out, *args, **kwargs):
        y = X[:, 1:] - self.centre
        g = 1 + np.sum(100 * y**2 + 10 - 10 * np.cos(40 * np.pi * y), axis=1)
        out["F"] = np.column_stack([X[:, 0], g - np.sqrt(g * X[:, 0])])


problem, f1 = Ripples(), np.linspace(0, 1, 1000)
quality = RelativeHypervolume(np.column_stack([f1, 1 - np.sqrt(f1)]))

coarse = minimize(problem, NSGA2(pop_size=100), ("n_eval", 12_000), seed=1)
print(f"NSGA-II, 12,000 evaluations:     relative hypervolume {quality(coarse.F):.3f}")

fine = minimize(problem, NonmonotoneFPD(sampling=coarse.pop), ("n_eval", 3_000), seed=1)
print(f"then front descent, 3,000 more:  relative hypervolume {quality(fine.F):.3f}")
