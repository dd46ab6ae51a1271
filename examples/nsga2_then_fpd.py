"""Among many local fronts, let NSGA-II find the basin, and front descent finish the job."""

from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.optimize import minimize

from pymoo_fpd import NonmonotoneFPD
from pymoo_fpd.metrics import RelativeHypervolume
from pymoo_fpd.problems import UF6

problem = UF6(n_var=30)
quality = RelativeHypervolume(problem.pareto_front())

coarse = minimize(problem, NSGA2(pop_size=100), ("n_eval", 10_000), seed=1)
print(f"NSGA-II, 10,000 evaluations:     relative hypervolume {quality(coarse.F):.3f}")

fine = minimize(problem, NonmonotoneFPD(sampling=coarse.pop), ("n_eval", 5_000), seed=1)
print(f"then front descent, 5,000 more:  relative hypervolume {quality(fine.F):.3f}")
