"""Which problems the method can take. Everything else is refused before any evaluation."""

import numpy as np
from pymoo.core.problem import Problem
from pymoo.core.variable import Real

from pymoo_fpd.common import Array
from pymoo_fpd.region.box import Box

#: The largest constrained problem. Hundreds of Jacobians can be alive at once, of 4 MB each at this size.
_MOST_CONSTRAINTS, _MOST_ENTRIES = 2_000, 500_000


def admit(problem: Problem) -> Box:
    """Return the problem's box, or raise an error that says what to do instead."""
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected a pymoo Problem, not {problem!r}. Wrap functions in FunctionalProblem.")
    if problem.n_obj < 2:
        raise ValueError(
            f"Front descent needs two or more objectives, and the problem has n_obj={problem.n_obj}. For a "
            "single objective use scipy.optimize.minimize or one of pymoo.algorithms.soo."
        )
    _require_continuous(problem)
    n, count = problem.n_var, problem.n_constr
    if count > _MOST_CONSTRAINTS or n * count > _MOST_ENTRIES:
        raise ValueError(
            f"The problem has {n:,} variables and {count:,} constraints. Their Jacobians are dense here, so the limit "
            f"is {_MOST_CONSTRAINTS:,} constraints, and {_MOST_ENTRIES:,} for the product of the two numbers. State "
            "limits on single variables as xl and xu, combine the others into fewer, or use a sparse solver."
        )
    lower, upper = _bound("xl", problem.xl, n, -np.inf), _bound("xu", problem.xu, n, np.inf)
    empty = np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))
    if len(empty):
        i = empty[0]
        raise ValueError(
            f"The box is empty: xl[{i}] = {lower[i]} and xu[{i}] = {upper[i]}. Every variable needs xl <= xu; "
            "swap the two, or make them equal and finite to fix the variable."
        )
    return Box(lower, upper)


def _require_continuous(problem: Problem) -> None:
    if _declares_variables(problem):
        raise TypeError(
            "Front descent needs continuous variables in one array, and the problem declares them through "
            "`vars`. If all are Real, give n_var, xl and xu instead; otherwise use pymoo's MixedVariableGA."
        )
    try:
        continuous = problem.vtype is None or np.issubdtype(problem.vtype, np.floating)
    except TypeError:
        continuous = False
    if not continuous and not _is_real(problem.vtype):
        raise TypeError(
            f"Front descent needs continuous variables, and the problem has vtype={problem.vtype!r}. Use "
            "NSGA2, or set vtype=float if F is smooth between the allowed values."
        )
    if problem.n_var < 1:
        raise ValueError(f"The problem has n_var={problem.n_var}. Pass the number of variables as n_var.")


def _declares_variables(problem: Problem) -> bool:
    try:
        return problem.vars is not None
    except AttributeError:  # pymoo sets it only if it is given.
        return False


def _is_real(vtype: object) -> bool:
    return isinstance(vtype, Real) or (isinstance(vtype, type) and issubclass(vtype, Real))


def _bound(name: str, given: object, n: int, missing: float) -> Array:
    try:
        # None, alone or inside an array, becomes NaN.
        values = np.broadcast_to(np.array(given, dtype=float), n)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be None, a number or {n} numbers, not {given!r}.") from None
    return np.where(np.isnan(values), missing, values)
