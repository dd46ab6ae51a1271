"""The generations before any point is feasible.

Newton's method on the constraints finds one in a few steps, if there is one nearby. But the violation can have local
minima, or no slope, so a population is bred on it as well, and Newton starts again from its best points.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymoo_fpd.additions.breeding import offspring
from pymoo_fpd.additions.constraints.restoring import Restoring
from pymoo_fpd.common import TINY, USUAL_SIZE, Array
from pymoo_fpd.method.front import Front, Point, positions
from pymoo_fpd.method.iteration import Parts, begin
from pymoo_fpd.method.memory import Notes, notes
from pymoo_fpd.method.objective import Evaluating
from pymoo_fpd.method.sets import Sets

#: Newton's method takes at most this many Jacobians from one start, and stops when so many in a row have each left
#: more than the share of the distance.
_STEPS, _SLOW_STEPS, _SLOW = 40, 3, 0.9
#: The shares of a step that are tried where the whole one does not help.
_SHORTER = (0.4, 0.1, 0.01)
#: The share of its miss by which such a step passes an inequality.
_OVERSHOOT = 0.1
#: A population that has been as slow for this many generations is in a local minimum, and a new one is drawn.
_STALE = 10


@dataclass
class Search:
    """The population in order of merit, and those from which Newton's method has started."""

    population: tuple[Point, ...] = ()
    tried: Notes[bool] = notes()
    #: What each constraint's miss is measured against: its mean size at the start points.
    scale: Array | None = None
    #: The evaluations that Newton's method has taken beyond those of the offspring.
    debt: int = 0
    #: The population's best score when it last improved, and the generations since.
    record: float = np.inf
    stale: int = 0


class Seeker:
    """Stands in for the iteration while the sets hold one point: the least infeasible so far."""

    def __init__(self, parts: Parts, restoring: Restoring) -> None:
        self.parts, self.restoring, self.search = parts, restoring, parts.context.memory.state("seeking", Search)

    def begin(self, points: Sequence[Point]) -> Sets:
        """Return X^0, of the feasible start points if there are any."""
        if feasible := [point for point in points if not point.violation]:
            return begin(self.parts, feasible)
        self.search.scale = np.abs(np.array([point.c for point in points])).mean(axis=0) + TINY
        self.search.population = ()
        self._admit(points)
        return begin(self.parts, [min(points, key=lambda point: point.violation)])

    def iterate(self, sets: Sets) -> Evaluating[Sets]:
        """Return the next sets: the first feasible ones, or else the least infeasible point again."""
        search, oracle = self.search, self.restoring.oracle
        start = next((point for point in search.population if point not in search.tried), None)
        found, cost = list[Point](), 0
        if start is not None and search.debt <= 0:
            found, cost = yield from self._newton(start)
        if all(point.violation for point in found):
            if search.stale < _STALE:
                X = offspring(positions([*found, *search.population]), USUAL_SIZE, oracle.box, oracle.random)
            else:
                X = oracle.box.scattered(USUAL_SIZE, oracle.random)
            found += (yield from oracle.evaluate(X, derivatives=False)).points() if len(X) else []
        if start is not None and search.debt <= 0:
            search.tried.update(dict.fromkeys([start, *found[:1]], True))
        search.debt = max(0, search.debt + cost - USUAL_SIZE)
        if not all(point.violation for point in found):
            search.population = ()
            return replace(self.begin(found), k=sets.k + 1)
        least = min([*sets.front, *found], key=lambda point: point.violation)
        if search.stale >= _STALE and len(found) > 1:
            search.population, search.record, found = (), np.inf, [p for p in found if p not in search.tried]
        self._admit(found)
        return replace(Sets.first(Front.holding([least])), k=sets.k + 1)

    def _admit(self, points: Sequence[Point]) -> None:
        search = self.search
        everyone = [*dict.fromkeys([*search.population, *points])]
        violations = self.restoring.constraints.violations(np.array([point.c for point in everyone]))
        scores = (violations / search.scale).sum(axis=1)
        search.population = tuple(everyone[row] for row in np.argsort(scores, kind="stable")[:USUAL_SIZE])
        if scores.min() < _SLOW * search.record:
            search.record, search.stale = float(scores.min()), 0
        else:
            search.stale += 1

    def _newton(self, point: Point) -> Evaluating[tuple[list[Point], int]]:
        """Return where Newton's method gets from a point, and roughly its evaluations."""
        restoring, cost, slow = self.restoring, 0, 0
        for _ in range(_STEPS):
            yield from restoring.differentiate([point])
            if point not in restoring.jacobians:
                break
            model, cost = restoring.linearised(point), cost + restoring.jacobian_cost + len(_SHORTER)
            new = (yield from restoring.restored([point], derivatives=None))[0]
            d = model.correction(_OVERSHOOT) if new is point else None
            for step in () if d is None else np.outer(_SHORTER, d):
                X = restoring.oracle.box.nearest(point.x + step)[None]
                trials = (yield from restoring.oracle.evaluate(X)).points()
                if trials and model.left(trials[0]) < 1:
                    new = trials[0]
                    break
            slow = (slow + 1) * (model.left(new) > _SLOW)
            stuck, point = new is point, new
            if stuck or slow >= _SLOW_STEPS or not point.violation:
                break
        return [point], cost
