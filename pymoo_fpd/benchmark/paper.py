"""The paper's experiments: its instances, and one run on one of them."""

import importlib
from collections.abc import Callable
from typing import Any

import numpy as np
from pymoo.core.algorithm import Algorithm
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from pymoo.problems import get_problem

from pymoo_fpd import FrontProjectedDescent, NonmonotoneFPD, problems
from pymoo_fpd.benchmark.store import Run, UsageError
from pymoo_fpd.metrics import line_search_means
from pymoo_fpd.problems.base import AnalyticProblem

PROBLEMS = (*(f"UF{k}" for k in range(1, 11)), "JOS1", "MAN", "ZDT1", "ZDT3")
SIZES = (5, 6, 8, 10, 12, 15, 17, 20, 25, 30, 35, 40, 45, 50, 100, 200, 300, 500, 1000, 5000)

#: The supplement's study of M. FPD_NMT has M = 4.
MEMORY_PROBLEMS, MEMORY_SIZES = ("UF1", "UF3", "JOS1", "MAN", "ZDT1", "ZDT3"), (5, 50, 500, 5000)
MEMORIES = {"FPD_NMT-M2": 2, "FPD_NMT": 4, "FPD_NMT-M20": 20}

#: The problems that start from one point, and its value in every variable.
_SINGLE_STARTS = {"JOS1": 50.0, "MAN": -10.0, "ZDT1": 0.5, "ZDT3": 0.5}


def jobs_for(names: list[str], sizes: list[int], extra: dict[str, str]) -> list[dict[str, Any]]:
    """Return the runs to make. ``extra`` gives the ``module:function`` of each of the user's solvers."""
    jobs: list[dict[str, Any]] = []
    for name in names:
        for n in sizes:
            solvers = ["FPD", *(MEMORIES if name in MEMORY_PROBLEMS and n in MEMORY_SIZES else ["FPD_NMT"])]
            jobs += [{"problem": name, "n": n, "solver": solver} for solver in solvers]
            jobs += [{"problem": name, "n": n, "solver": solver, "factory": path} for solver, path in extra.items()]
    return jobs


def factory_at(path: str) -> Callable[[Problem, Population], Algorithm]:
    """Import a user's ``module:function``."""
    module, _, name = path.partition(":")
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise UsageError(
            f"Cannot import the solver {path!r} ({error}). Write NAME=module:function, with the module in the "
            "current folder or installed."
        ) from None


def instance(name: str, n: int) -> tuple[Problem, Population]:
    """Return a problem and its evaluated X^0, which is made before any solver's clock starts."""
    problem = get_problem(name.lower(), n_var=n) if name.startswith("ZDT") else getattr(problems, name)(n)
    sampling = np.full(n, _SINGLE_STARTS[name]) if name in _SINGLE_STARTS else None
    first = FrontProjectedDescent.paper(sampling=sampling, jacobian=_jacobian_of(problem))
    return problem, minimize(problem, first, ("n_gen", 1)).pop


def _jacobian_of(problem: Problem) -> Any:
    # As a function, and not through dF, so that a rejected trial costs no Jacobian.
    return problem.jacobian if isinstance(problem, AnalyticProblem) else "autograd"


def run_job(settings: dict[str, Any], job: dict[str, Any]) -> Run:
    """Run one solver on one instance."""
    problem, start = instance(job["problem"], job["n"])
    options = {"sampling": start, "jacobian": _jacobian_of(problem)}
    if "factory" in job:
        algorithm = factory_at(job["factory"])(problem, start)
    elif job["solver"] == "FPD":
        algorithm = FrontProjectedDescent.paper(**options)
    else:
        algorithm = NonmonotoneFPD.paper(M=MEMORIES[job["solver"]], **options)
    evaluations = settings["evals"] and settings["evals"] + (settings.get("per_variable") or 0) * job["n"]
    budget = ("n_eval", evaluations) if evaluations else ("time", settings["seconds"])
    res = minimize(problem, algorithm, budget, seed=0, copy_algorithm=False)
    F = np.array(res.F, dtype=float, ndmin=2)
    if F.shape[1:] != (problem.n_obj,) or not np.isfinite(F).all():
        raise ValueError("The solver returned no finite front.")
    per_search, step = line_search_means(algorithm)
    values = {"evals_per_search": per_search, "mean_step": step, "n_eval": int(algorithm.evaluator.n_eval)}
    return Run({**values, "n_gen": int(algorithm.n_gen) - 1, "time": res.exec_time}, {"F": F})
