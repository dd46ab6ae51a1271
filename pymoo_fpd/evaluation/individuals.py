"""Conversions between arrays and pymoo's populations."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pymoo.core.individual import Individual
from pymoo.core.population import Population

from pymoo_fpd.common import Array
from pymoo_fpd.evaluation.tracing import plain
from pymoo_fpd.method.front import Front, Point
from pymoo_fpd.method.memory import Memory, Notes, notes

_BLANK = vars(Individual())


class Batch(NamedTuple):
    """What came back for some points: F (B, m), and for each its dF and its other outputs, or None."""

    F: Array
    jacobians: list[Array | None]
    extras: list[dict[str, Any] | None]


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


@dataclass
class Debuts:
    """The generation in which each point was first shown."""

    generation: Notes[int] = notes()


class Showcase:
    """Shows fronts as populations. A point keeps one Individual, so populations share what they can."""

    def __init__(self, memory: Memory) -> None:
        self._debuts = memory.state("showcase", Debuts).generation
        self._shown: dict[Point, Individual] = {}

    def population(self, front: Front, generation: int, jacobians: Mapping[Point, Array]) -> Population:
        """Return the front, with dF from ``jacobians``. The individuals hold copies, which a user may change."""
        new = [point for point in front if point not in self._shown]
        individuals = _individuals([point.x.copy() for point in new], Individual.default_config())
        for point, individual in zip(new, individuals, strict=True):
            debut = self._debuts.setdefault(point, generation)
            individual.F, individual.CV = point.f.copy(), np.zeros(1)
            individual.data = {"n_gen": debut, "n_iter": debut, **(point.extras or {})}
            individual.evaluated = {"F", "G", "H"}
            if point in jacobians:
                individual.dF = jacobians[point]
            self._shown[point] = individual
        return _population([self._shown[point] for point in front])

    def keep_only(self, points: Iterable[Point]) -> None:
        """Let go of the individuals of all other points."""
        self._shown = {point: self._shown[point] for point in points if point in self._shown}


def read(individuals: Sequence[Individual], X: Array, m: int) -> Batch:
    """Return what evaluated individuals hold. F is NaN in every row that is not wholly finite."""
    values = [np.full(m, np.nan) if individual.F is None else individual.F for individual in individuals]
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
        np.asarray(i.dF, dtype=float) if np.shape(i.dF) == shape and "__F__" not in i.data else None
        for i in individuals
    ]
    return Batch(F, jacobians, [individual.data or None for individual in individuals])
