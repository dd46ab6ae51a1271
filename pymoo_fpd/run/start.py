"""The start points, and X^0 from them."""

import warnings
from typing import Any

import numpy as np
from pymoo.core.individual import Individual
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.core.sampling import Sampling

from pymoo_fpd.common import Array, FPDWarning, chunks
from pymoo_fpd.descent.box import Box
from pymoo_fpd.descent.escape import Party
from pymoo_fpd.descent.front import Front, Point, stack
from pymoo_fpd.descent.objective import Evaluating, Trials
from pymoo_fpd.descent.state import SearchTally, State
from pymoo_fpd.descent.thinning import thinned
from pymoo_fpd.evaluation.budget import allowance
from pymoo_fpd.evaluation.oracle import Oracle
from pymoo_fpd.evaluation.penalties import penalised
from pymoo_fpd.iteration.enrich import first_party
from pymoo_fpd.options import Options
from pymoo_fpd.run.admission import admit

_DIAGONAL, _HYPERCUBE = 11, 29
#: The paper's start is an n x n array.
_DIAGONAL_MAX_VARIABLES = 20_000


def given_points(sampling: Any, box: Box, m: int) -> list[Point]:
    """Return copies of the caller's points, inside the box and without repeats. F is NaN where unknown."""
    n = len(box.lower)
    sampling = [sampling] if isinstance(sampling, Individual) else sampling
    sized = isinstance(sampling, Population | list | tuple)
    individuals = list(sampling) if sized and all(isinstance(i, Individual) for i in sampling) else []
    try:
        X = np.array([i.X for i in individuals] if individuals else sampling, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        raise (ValueError if sized else TypeError)(
            f"sampling must be a pymoo Sampling, a Population, or points with {n} numbers each, such as res.X."
        ) from None
    X = X.T if n == 1 and X.shape[0] == 1 else X
    if X.ndim != 2 or X.shape[1] != n or not len(X):
        raise ValueError(f"sampling has shape {X.shape}. Give one point as ({n},), or several as (N, {n}).")
    if not np.isfinite(X).all():
        raise ValueError("sampling holds NaN, None or inf. Remove those points.")
    inside = box.clip(X)
    moved = (inside != X).any(axis=1)
    if moved.any():
        message = f"{moved.sum()} of {len(X)} start points lay outside the box, and were moved onto it."
        warnings.warn(message, FPDWarning, stacklevel=2)
    points: dict[bytes, Point] = {}
    for row, x in enumerate(inside):
        point = Point(x.copy(), np.full(m, np.nan))
        known = individuals[row] if individuals and not moved[row] else None
        # Values that come with constraints are from another problem, such as the one inside a wrapper.
        known = None if known is None or any(c is not None and np.size(c) for c in (known.G, known.H)) else known
        if known is not None and np.shape(known.F) == (m,) and np.isfinite(np.asarray(known.F, float)).all():
            point.f = np.array(known.F, dtype=float)
            point.extras = {key: value for key, value in known.data.items() if key not in ("n_gen", "n_iter")}
            if np.shape(known.dF) == (m, n) and np.isfinite(known.dF).all():
                point.jac = np.array(known.dF, dtype=float)
        if x.tobytes() not in points or not np.isnan(point.f[0]):
            points[x.tobytes()] = point
    return list(points.values())


def check_start(problem: Problem, box: Box, options: Options) -> None:
    """Raise now for a start that could not be used later."""
    if options.sampling is None:
        if not options.spread_start and problem.n_var > _DIAGONAL_MAX_VARIABLES:
            raise ValueError(
                f"The paper starts from n points, which is too many for n = {problem.n_var}. Pass sampling=..."
            )
    elif not isinstance(options.sampling, Sampling):
        _given_quietly(options.sampling, box, problem.n_obj)


def _given_quietly(sampling: Any, box: Box, m: int) -> list[Point]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FPDWarning)
        return given_points(sampling, box, m)


def draw(algorithm: Any) -> list[dict[str, Any]]:
    """Return the start points that an algorithm's options ask for, in a form that a checkpoint can hold."""
    problem, options, random = algorithm.problem, algorithm._options, algorithm.random_state
    box, budget = admit(problem, options), allowance(algorithm)
    sampling, (low, high) = options.sampling, box.finite_part()
    if isinstance(sampling, Sampling):
        if not box.closed.all():
            problem = Problem(n_var=problem.n_var, n_obj=problem.n_obj, xl=low, xu=high)
        sampling = sampling.do(problem, options.pop_size or 100, random_state=random)
    elif sampling is None and options.spread_start:
        sampling = spread_points(box, random)[: int(max(1, min(budget, _DIAGONAL + _HYPERCUBE)))]
    elif sampling is None:
        margin = np.minimum(1e-3, (high - low) / 4)
        sampling = box.clip(np.linspace(low + margin, high - margin, len(low)))
    points = given_points(sampling, box, problem.n_obj)
    return [{"x": p.x, "f": p.f, "extras": p.extras, "jac": p.jac} for p in points]


def spread_points(box: Box, random: np.random.Generator) -> Array:
    """Return the default start: points on the diagonal, from the middle outwards, and a Latin hypercube."""
    low, high = box.finite_part()
    diagonal = np.linspace(0.02, 0.98, _DIAGONAL)
    diagonal = diagonal[np.argsort(np.abs(diagonal - 0.5), kind="stable"), None] * np.ones(len(low))
    return box.clip(low + np.vstack([diagonal, _hypercube(_HYPERCUBE, len(low), random)]) * (high - low))


def _hypercube(count: int, n: int, random: np.random.Generator) -> Array:
    strata = random.permuted(np.tile(np.arange(count), (n, 1)), axis=1).T
    return (strata + random.random((count, n))) / count


def first_state(oracle: Oracle, drawn: list[dict[str, Any]], options: Options) -> Evaluating[State]:
    """Evaluate what ``draw`` returned, and make X^0 of the nondominated points."""
    points = yield from _evaluate(oracle, [Point(**fields) for fields in drawn], options.reject_penalties)
    front, ones = thinned(Front.of(points), options.pop_size), np.ones(len(oracle.box.lower))
    units = oracle.box.units(stack(front, "x")) if options.scaling else ones
    party = first_party(points, front) if options.escape else Party()
    return State(0, front, front, (), front.F.max(axis=0), front, party, units, ones, SearchTally())


def _evaluate(oracle: Oracle, points: list[Point], reject_penalties: bool) -> Evaluating[list[Point]]:
    """Return the start points with usable values. If there are none, search the box for some."""
    found = [point for point in points if not np.isnan(point.f[0])]
    unknown = [point for point in points if np.isnan(point.f[0])]
    box, n = oracle.box, len(oracle.box.lower)
    for part in chunks(len(unknown), oracle.channel.m * n):
        found += _finite((yield from oracle.evaluate(stack(unknown[part], "x"), forced=not found)))
    low, high = box.finite_part()
    middle, X = (low + high) / 2, stack(points[:20], "x")
    # Towards the middle first, then at random in boxes of several sizes around it.
    for attempt in range(11):
        F = stack(found, "f")
        sound = ~penalised(F) if found and reject_penalties else np.ones(len(found), dtype=bool)
        if sound.any():
            return [point for point, keep in zip(found, sound, strict=True) if keep]
        if attempt == 10 or oracle.exhausted:
            break
        if attempt < 3:
            guesses = np.unique(middle + (0.5, 0.1, 0.0)[attempt] * (X - middle), axis=0)
        else:
            spread = np.where(box.closed, 1.0 if attempt % 2 else 0.1, 4.0 ** (attempt - 3))
            guesses = middle + (_hypercube(40, n, oracle.random) - 0.5) * spread * (high - low)
            guesses[:10] = middle + (oracle.random.random((10, 1)) - 0.5) * spread * (high - low)
        found += _finite((yield from oracle.evaluate(box.clip(guesses))))
    if found:
        return found  # Nothing is smaller, so these are the problem's true values.
    raise ValueError(
        "F is not finite at any start point, nor at any point tried towards the middle of the box or at "
        "random. Pass a point where F is finite as sampling=..., and check that the problem sets out['F']."
    )


def _finite(trials: Trials) -> list[Point]:
    return [trials.point(row) for row in trials.usable]


def with_true_values(oracle: Oracle, state: State, options: Options) -> Evaluating[State]:
    """Return the first state, made again if a warm start's values turn out not to be this problem's.

    Three points are tested, each one rounding error away, since known values are not to be evaluated again.
    """
    box = oracle.box
    if options.sampling is None or isinstance(options.sampling, Sampling):
        return state
    points = _given_quietly(options.sampling, box, oracle.channel.m)
    if np.isnan(stack(points, "f")).all():
        return state
    X = stack(state.front, "x")
    inside = (box.lower < X) & (box.upper > X) & (X != 0)
    rows = np.flatnonzero(inside.any(axis=1))
    rows = np.unique(rows[[0, len(rows) // 2, -1]]) if len(rows) else np.zeros(1, dtype=int)
    # A failed evaluation proves nothing, so a point is doubted only after three tries.
    for _ in range(3):
        F = (yield from oracle.evaluate(np.where(inside[rows], np.nextafter(X[rows], np.inf), X[rows]))).F
        rows = rows[~(np.abs(F - state.front.F[rows]) <= 1e-4 * oracle.magnitude).all(axis=1)]
        if oracle.exhausted or not len(rows):
            return state
    warnings.warn(
        "The start points came with values of F that this problem does not give, so they are evaluated again. "
        "If they are from another problem, pass res.X instead of res.pop.",
        FPDWarning,
        stacklevel=2,
    )
    oracle.magnitude = np.full_like(oracle.magnitude, np.inf)
    drawn = [{"x": point.x, "f": np.full_like(point.f, np.nan)} for point in points]
    return (yield from first_state(oracle, drawn, options))
