"""The start points: the forms that they may be given in, and the search for some with usable values."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from pymoo.core.individual import Individual
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.core.sampling import Sampling

from pymoo_fpd.common import USUAL_SIZE, Array, FPDWarning, chunks, warn
from pymoo_fpd.evaluation.individuals import STANDING, jacobian_of
from pymoo_fpd.evaluation.layout import Layout, outputs
from pymoo_fpd.evaluation.oracle import Oracle
from pymoo_fpd.method.choices import Start
from pymoo_fpd.method.front import Front, Point, positions, values
from pymoo_fpd.method.objective import Evaluating
from pymoo_fpd.region.box import Box, latin_hypercube

#: If no start point is valid, so many of them are moved towards the middle, to these shares of their distance.
_MOVED, _INWARDS = 20, (0.5, 0.1, 0.0)
#: Then come so many random rounds of so many points, of which the last number lie on the diagonal.
_RANDOM_ROUNDS, _GUESSES, _DIAGONAL_GUESSES = 7, 40, 10
#: Every other round keeps to this middle share of the box. An open side widens by the second factor in each.
_MIDDLE, _WIDENING = 0.1, 4.0
#: A warm start's value is this problem's if it agrees to this share of the front's, as float32 would.
_SAME_VALUE = 1e-4
#: A constraint that is met exactly has no size, so it may differ by this much more.
_SAME_CONSTRAINT = 1e-7
#: A repair that moves a point by less than this share has left it as it was.
_REPAIRED = 1e-12
#: A failed evaluation proves nothing, so a warm start's point is doubted only after this many tries.
_TRIES = 3


class StartPoint(NamedTuple):
    """A point to start from, with what is known of it. ``f`` holds all its outputs: NaN until evaluated."""

    x: Array
    f: Array
    extras: dict[str, Any] | None = None
    jac: Array | None = None

    @property
    def known(self) -> bool:
        """Whether the point came with its values."""
        return not np.isnan(self.f[0])

    def unknown(self) -> "StartPoint":
        """Return the point without its values."""
        return StartPoint(self.x, np.full_like(self.f, np.nan))


def given_points(sampling: Any, box: Box, layout: Layout) -> list[StartPoint]:
    """Return copies of the caller's points, inside the box and without repeats."""
    n = box.n_var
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
    inside = box.nearest(X)
    moved = (inside != X).any(axis=1)
    if moved.any():
        message = f"{moved.sum()} of {len(X)} start points lay outside the box, and were moved onto it."
        warn(message)
    points: dict[bytes, StartPoint] = {}
    for row, x in enumerate(inside):
        point = _start_point(x.copy(), individuals[row] if individuals and not moved[row] else None, layout)
        if x.tobytes() not in points or point.known:
            points[x.tobytes()] = point
    return list(points.values())


def _start_point(x: Array, given: Individual | None, layout: Layout) -> StartPoint:
    unknown = StartPoint(x, np.full(layout.total, np.nan))
    if given is None:
        return unknown
    parts = {name: np.empty(0) if given.get(name) is None else np.asarray(given.get(name), float) for name in "FGH"}
    # Values with other constraints are from another problem, such as the one inside a wrapper.
    if {name: part.shape for name, part in parts.items() if part.size} != {k: (v,) for k, v in layout.sizes.items()}:
        return unknown
    v, J = layout.screened(np.concatenate([parts[name] for name in layout.sizes])[None])[0], jacobian_of(given, layout)
    extras = {key: value for key, value in given.data.items() if key not in STANDING}
    return (
        unknown
        if np.isnan(v[0])
        else StartPoint(x, v, extras, J.copy() if J is not None and np.isfinite(J).all() else None)
    )


def check_start(sampling: Any, default: Start, box: Box, layout: Layout) -> None:
    """Raise now for a start that could not be used later."""
    if sampling is None and box.n_var > default.MOST_VARIABLES:
        raise ValueError(f"The paper starts from n points, which is too many for n = {box.n_var}. Pass sampling=...")
    _given_quietly(sampling, box, layout)


def _given_quietly(sampling: Any, box: Box, layout: Layout) -> list[StartPoint]:
    if sampling is None or isinstance(sampling, Sampling):
        return []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FPDWarning)
        return given_points(sampling, box, layout)


def sampled(
    sampling: Sampling, problem: Problem, box: Box, size: int | None, random: np.random.Generator
) -> Population:
    """Return what a pymoo sampling draws. It needs finite bounds, so it may be shown a part of the box."""
    if not box.closed.all():
        low, high = box.finite_part()
        problem = Problem(n_var=problem.n_var, n_obj=problem.n_obj, xl=low, xu=high)
    return sampling.do(problem, size or USUAL_SIZE, random_state=random)


def evaluated(oracle: Oracle, drawn: list[StartPoint]) -> Evaluating[list[Point]]:
    """Return the start points with usable values. If there are none, search the box for some."""
    designs = oracle.channel.repairing.designs(np.array([point.x for point in drawn]))
    drawn = [p if np.allclose(p.x, x, _REPAIRED, 0) else p.unknown() for p, x in zip(drawn, designs, strict=True)]
    if oracle.channel.repairing.repair is not None:
        drawn = [point._replace(jac=None) for point in drawn]
    found = [oracle.adopt(oracle.layout.point(p.x, p.f, p.extras), p.jac) for p in drawn if p.known]
    unknown = [point.x for point in drawn if not point.known]
    for part in chunks(len(unknown), oracle.layout.total * oracle.box.n_var):
        found += (yield from oracle.evaluate(oracle.box.nearest(np.array(unknown[part])), forced=not found)).points()
    X, rounds = np.array([point.x for point in drawn[:_MOVED]]), len(_INWARDS) + _RANDOM_ROUNDS
    for attempt in range(rounds + 1):
        rejected = oracle.screen.rejects_at_start(values(found)) if found else np.empty(0)
        if not all(rejected):
            oracle.ledger.n_penalties += int(np.sum(rejected))
            return [point for point, out in zip(found, rejected, strict=True) if not out]
        if attempt == rounds or oracle.exhausted:
            break
        found += (yield from oracle.evaluate(_guesses(oracle.box, X, attempt, oracle.random))).points()
    if found:
        return found  # Nothing is smaller, so these are the problem's true values.
    names = oracle.layout.sizes
    raise ValueError(
        f"{' or '.join(names)} is not finite at any start point, nor at any point tried towards the middle of the box "
        f"or at random. Pass a point with finite values as sampling=..., and check that the problem sets "
        f"{' and '.join(f'out[{name!r}]' for name in names)}."
    )


def _guesses(box: Box, X: Array, attempt: int, random: np.random.Generator) -> Array:
    """Return points between X and the middle at first, and then at random in boxes of several sizes around it."""
    low, high = box.finite_part()
    middle = (low + high) / 2
    if attempt < len(_INWARDS):
        return box.nearest(np.unique(middle + _INWARDS[attempt] * (X - middle), axis=0))
    spread = np.where(box.closed, 1.0 if attempt % 2 else _MIDDLE, _WIDENING ** (attempt - len(_INWARDS)))
    shares = latin_hypercube(_GUESSES, box.n_var, random)
    shares[:_DIAGONAL_GUESSES] = random.random((_DIAGONAL_GUESSES, 1))
    return box.nearest(middle + (shares - 0.5) * spread * (high - low))


def disproved(oracle: Oracle, front: Front, sampling: Any) -> Evaluating[list[StartPoint]]:
    """Return a warm start's points without their values, if those turn out not to be this problem's.

    Three points are tested, each one rounding error away, since known values are not to be evaluated again.
    """
    points = _given_quietly(sampling, oracle.box, oracle.layout)
    if not any(point.known for point in points):
        return []
    X = positions(front)
    inside = ~oracle.box.on_boundary(X) & (X != 0)
    rows = np.flatnonzero(inside.any(axis=1))
    rows = np.unique(rows[[0, len(rows) // 2, -1]]) if len(rows) else np.zeros(1, dtype=int)
    told = outputs(front)
    tolerance = _SAME_VALUE * np.abs(told).max(axis=0)
    tolerance[oracle.layout.m :] += _SAME_CONSTRAINT
    for _ in range(_TRIES):
        trials = yield from oracle.evaluate(np.where(inside[rows], np.nextafter(X[rows], np.inf), X[rows]))
        again = zip(trials.usable, outputs(trials.points()), strict=True)
        rows = np.delete(rows, [i for i, v in again if (np.abs(v - told[rows[i]]) <= tolerance).all()])
        if oracle.exhausted or not len(rows):
            return []
    warn(
        "The start points came with values that this problem does not give, so they are evaluated again. "
        "If they are from another problem, pass res.X instead of res.pop."
    )
    oracle.magnitude = np.full_like(oracle.magnitude, np.inf)
    return [point.unknown() for point in points]
