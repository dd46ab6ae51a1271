"""The runs of the ``compare`` command, by case and solver."""

from collections import defaultdict
from typing import Any

import numpy as np

from pymoo_fpd.benchmark.cases import Case
from pymoo_fpd.benchmark.store import Run

FAILED = {"hypervolume": 0.0, "igd_plus": np.inf, "time": np.inf, "n_eval": np.inf, "n_jac": np.inf, "run_time": 0.0}
#: The values that a run may lack: it found no point, is not one of ours, or was stored without them.
OPTIONAL = ("excess", "excess_90", "end_gap", "run_evals", "overrun", "success", "feasible")


class Results:
    """The runs by case and solver. A failed run counts as one that found nothing."""

    def __init__(self, jobs: list[dict[str, Any]], runs: list[Run], known: dict[str, Case]) -> None:
        self.known = known
        self.runs: dict[tuple[str, str], list[Run]] = defaultdict(list)
        for job, run in zip(jobs, runs, strict=True):
            self.runs[job["case"], job["solver"]].append(run)
        self.cases = list(dict.fromkeys(job["case"] for job in jobs))
        self.solvers = list(dict.fromkeys(job["solver"] for job in jobs))

    def values(self, case: str, solver: str, name: str) -> list[float]:
        return [(run.values or FAILED).get(name, np.nan) for run in self.runs[case, solver]]

    def median(self, case: str, solver: str, name: str) -> float:
        return float(np.median(self.values(case, solver, name)))

    def quality_at(self, case: str, solver: str, seconds: float) -> float:
        """Return the median relative hypervolume after some time. A run that ended sooner keeps its last."""
        curves = [run.arrays.get("curve", np.zeros((1, 4))) for run in self.runs[case, solver]]
        return float(np.median([np.append(0.0, curve[curve[:, 0] <= seconds, 3])[-1] for curve in curves]))

    def slowness(self, case: str, solver: str) -> str:
        """Return a solver's time to the target over the first solver's, or a lower bound on that."""
        ours, theirs = (self.median(case, name, "time") for name in (self.solvers[0], solver))
        if np.isinf(ours) or (np.isinf(theirs) and solver != "nsga2"):
            return "-"
        return (
            f">{self.median(case, solver, 'run_time') / ours:.0f}"
            if np.isinf(theirs)
            else f"{theirs / ours:.3g}".replace("e+0", "e")
        )
