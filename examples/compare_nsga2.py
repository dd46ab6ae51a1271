"""Give NSGA-II and front descent two seconds each, and draw their fronts and their progress."""

import matplotlib.pyplot as plt
import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.indicators.hv import HV
from pymoo.optimize import minimize

from pymoo_fpd import NonmonotoneFPD, Recorder


class Concave(Problem):
    """A concave front, f2 = 1 - f1^2, reached where 499 variables meet a random point."""

    def __init__(self):
        super().__init__(n_var=500, n_obj=2, xl=0.0, xu=1.0)
        self.centre = np.random.default_rng(0).uniform(0.15, 0.85, 499)

    def _evaluate(self, X, out, *args, **kwargs):
        g = 1 + 9 * np.mean((X[:, 1:] - self.centre) ** 2, axis=1)
        out["F"] = np.column_stack([X[:, 0], g - X[:, 0] ** 2 / g])


f1, corner = np.linspace(0, 1, 1000), np.array([1.1, 1.1])
true_front = np.column_stack([f1, 1 - f1**2])
whole = HV(ref_point=corner)(true_front)

figure, (fronts, progress) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
for name, algorithm in (("NonmonotoneFPD", NonmonotoneFPD()), ("NSGA-II", NSGA2())):
    recorder = Recorder(ref_point=corner)
    res = minimize(Concave(), algorithm, ("time", 2), seed=1, callback=recorder)
    seconds, shares = np.array([(row["time"], row["hypervolume"] / whole) for row in recorder.rows]).T
    fronts.plot(*res.F.T, ".", label=name)
    progress.semilogx(seconds, shares, label=name)
    print(f"{name}: relative hypervolume {shares[-1]:.3f}")
fronts.plot(*true_front.T, color="0.6", linewidth=1, zorder=0, label="true front")
fronts.set(title="Fronts after 2 s, 500 variables", xlabel="$f_1$", ylabel="$f_2$")
progress.set(title="Convergence", xlabel="seconds", ylabel="relative hypervolume")
fronts.legend()
figure.savefig("compare_nsga2.png", dpi=110)
print("The figure is in compare_nsga2.png.")
