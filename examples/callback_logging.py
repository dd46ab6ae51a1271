"""Record every generation of a run in a CSV file."""

from pymoo.optimize import minimize
from pymoo.problems import get_problem

from pymoo_fpd import NonmonotoneFPD, Recorder

recorder = Recorder("zdt3_log.csv", ref_point=[1.1, 1.1])
res = minimize(get_problem("zdt3", n_var=200), NonmonotoneFPD(), seed=1, callback=recorder)

for row in recorder.rows[::4]:
    print("generation {n_gen:3}: {front_size:3} points, hypervolume {hypervolume:.4f}".format(**row))
print(res.message)
print(f"All {len(recorder.rows)} generations are in {recorder.path}.")
