"""Which problems the method can take. Everything else is refused before any evaluation."""

import numpy as np
from pymoo.core.problem import Problem

from pymoo_fpd.common import Array
from pymoo_fpd.descent.box import Box
from pymoo_fpd.options import Options

#: The published rules search 2**m - 2 subsets at a point, and measure exact hypervolumes.
PAPER_MAX_OBJECTIVES = 6


def admit(problem: Problem, options: Options) -> Box:
    """Return the problem's box, or raise an error that says what to do instead."""
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected a pymoo Problem, not {problem!r}. Wrap functions in FunctionalProblem.")
    if problem.n_obj < 2:
        raise ValueError(
            f"Front descent needs two or more objectives, and the problem has n_obj={problem.n_obj}. For a "
            "single objective use scipy.optimize.minimize or one of pymoo.algorithms.soo."
        )
    if problem.has_constraints():
        raise ValueError(
            f"Front descent handles bounds only, and the problem has {problem.n_constr} other constraints. "
            "Wrap it in pymoo's ConstraintsAsPenalty(problem, penalty=...) or ConstraintsAsObjective(problem), "
            "or use NSGA2."
        )
    _require_continuous(problem)
    if problem.n_obj > PAPER_MAX_OBJECTIVES and not options.batch:
        raise ValueError(
            f".paper() and batch=False take at most {PAPER_MAX_OBJECTIVES} objectives, because their cost "
            f"doubles with each one, and the problem has {problem.n_obj}. Use the plain constructor."
        )
    if options.jacobian == "jax":
        try:
            import jax  # noqa: F401
        except ImportError:
            raise ValueError("jacobian='jax' needs JAX: run `pip install jax`, or use jacobian='auto'.") from None
    lower, upper = _bound(problem, "xl", -np.inf), _bound(problem, "xu", np.inf)
    empty = np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))
    if len(empty):
        i = empty[0]
        raise ValueError(
            f"The box is empty: xl[{i}] = {lower[i]} and xu[{i}] = {upper[i]}. Every variable needs xl <= xu; "
            "swap the two, or make them equal and finite to fix the variable."
        )
    return Box(lower, upper)


def _require_continuous(problem: Problem) -> None:
    if getattr(problem, "vars", None) is not None:
        raise TypeError(
            "Front descent needs continuous variables in one array, and the problem declares them through "
            "`vars`. If all are Real, give n_var, xl and xu instead; otherwise use pymoo's MixedVariableGA."
        )
    try:
        continuous = problem.vtype is None or np.issubdtype(problem.vtype, np.floating)
    except TypeError:
        continuous = False
    if not continuous and getattr(problem.vtype, "vtype", None) is not float:
        raise TypeError(
            f"Front descent needs continuous variables, and the problem has vtype={problem.vtype!r}. Use "
            "NSGA2, or set vtype=float if F is smooth between the allowed values."
        )
    if problem.n_var < 1:
        raise ValueError(f"The problem has n_var={problem.n_var}. Pass the number of variables as n_var.")


def _bound(problem: Problem, name: str, missing: float) -> Array:
    given = getattr(problem, name)
    try:
        # None, alone or inside an array, becomes NaN.
        values = np.broadcast_to(np.array(given, dtype=float), problem.n_var)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be None, a number or {problem.n_var} numbers, not {given!r}.") from None
    return np.where(np.isnan(values), missing, values)
