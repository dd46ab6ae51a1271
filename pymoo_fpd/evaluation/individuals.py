"""Conversions between arrays and pymoo's populations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from autograd.tracer import getval
from pymoo.core.individual import Individual
from pymoo.core.population import Population

from pymoo_fpd.common import Array
from pymoo_fpd.descent.front import Front
from pymoo_fpd.descent.objective import Trials

_BLANK = vars(Individual())


def _individuals(X: Sequence[Array] | Array, config: dict[str, Any]) -> list[Individual]:
    # Individual() takes longer than a cheap objective does, most of it to build the same config again.
    result = []
    for x in X:
        individual = Individual.__new__(Individual)
        individual.__dict__ = {**_BLANK, "_X": x, "evaluated": set(), "data": {}, "config": config}
        result.append(individual)
    return result


def _population(individuals: Sequence[Individual]) -> Population:
    return np.fromiter(individuals, dtype=object, count=len(individuals)).view(Population)


def unevaluated(X: Array) -> Population:
    """Return a population of copies of the points X."""
    return _population(_individuals(X.copy(), Individual.default_config()))


def population_of(front: Front, generation: int, *, with_dF: bool = False) -> Population:
    """Return the front as a population. A point keeps one Individual, so populations share what they can."""
    new = [point for point in front if point.individual is None]
    for point, individual in zip(new, _individuals([p.x for p in new], Individual.default_config()), strict=True):
        individual.F, individual.CV = point.f, np.zeros(1)
        point.extras = {"n_gen": generation, "n_iter": generation, **(point.extras or {})}
        individual.data = dict(point.extras)
        individual.evaluated = {"F", "G", "H"}
        if with_dF and point.jac is not None:
            individual.dF = point.jac
        point.individual = individual
    return _population([point.individual for point in front])


def plain(value: Any) -> Any:
    """Return the numbers inside an autograd value, or inside an object array of them."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return np.array([getval(item) for item in value.ravel()]).reshape(value.shape)
    return getval(value)


def read(individuals: Sequence[Individual], X: Array, m: int) -> Trials:
    """Return what evaluated individuals hold. F is NaN in every row that is not wholly finite."""
    values = [np.full(m, np.nan) if individual._F is None else individual._F for individual in individuals]
    try:
        F = plain(np.array(values)).astype(float).reshape(len(X), m)
    except (TypeError, ValueError):
        raise ValueError(
            f"Every evaluated point needs F with {m} numbers. Evaluate the population from ask(), for "
            "instance with Evaluator().eval(StaticProblem(problem, F=F), pop); NaN marks a failed point."
        ) from None
    F[~np.isfinite(F).all(axis=1)] = np.nan
    shape = (m, X.shape[1])
    # pymoo's constraint wrappers change F, keep the old one as __F__, and pass the old dF on.
    jacobians = [
        np.asarray(i._dF, dtype=float) if getattr(i._dF, "shape", None) == shape and "__F__" not in i.data else None
        for i in individuals
    ]
    return Trials(X, F, jacobians, [individual.data or None for individual in individuals])
