"""``escape``: jumps to other basins, and scouts that descend outside the set until they are good enough to join.

The set can collapse onto a stationary corner that dominates everything near it, or settle on a local front.
A point from elsewhere is dominated at first, so it needs some descent steps before it can be judged.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymoo_fpd.additions.rest import AT_REST
from pymoo_fpd.additions.units import Units
from pymoo_fpd.common import TINY, Array
from pymoo_fpd.method.choices import Proposer, Ration
from pymoo_fpd.method.front import Front, Point, no_worse, positions, values
from pymoo_fpd.method.memory import Notes, notes
from pymoo_fpd.method.objective import Evaluating
from pymoo_fpd.method.part import Context
from pymoo_fpd.method.sets import Sets
from pymoo_fpd.method.steepest import GRAVE, Bearings

#: Scouts and jumps in a generation, while no point and while every point is at rest: descent comes first.
_SCOUTS, _JUMPS = (8, 40), (2, 20)
#: The same where Jacobians are rationed. A scout needs them, and a jump does not.
_RATIONED_SCOUTS, _RATIONED_JUMPS = (0, 4), (4, 40)
#: The descent steps that a scout gets: enough to reach the floor of a small basin.
_LIFE = 8
#: Where F is known to be rugged, basins are many and small: there are more jumps, and scouts give up sooner.
_RUGGED_JUMPS, _RUGGED_LIFE = (4, 60), 5
#: After an escape the front is probably a local one again, so escape comes first for this many generations.
_HUNT = 18
#: A jump stops changing variables with this chance after each, so most change one or two.
_STOP = 0.7
#: The shares of changes that pick their variable by a gradient, that are short, and that borrow a value.
_PULL, _SHORT, _DONOR = 0.5, 0.5, 0.2
#: Short changes are up to this many decades shorter, for basins that lie close together.
_SHORT_DECADES = 1.2
#: A gain of this share of the front's extent, on a point at rest, is ten times what descent could have made.
_MARGIN = 0.01


@dataclass
class Party:
    """The scouts, the steps that each has left, and for how many more generations escape comes first."""

    scouts: tuple[Point, ...] = ()
    life: Notes[int] = notes()
    hunt: int = 0


class Escape(Proposer):
    """Jumps from points of X-hat, and makes scouts of the jumps and leads that X-hat dominates."""

    def __init__(self, context: Context, units: Units, ration: Ration, *, rugged: bool) -> None:
        super().__init__(context)
        self.units, self.ration, self.rugged = units, ration, rugged
        self.party, self.bearings = context.memory.state("escape", Party), Bearings.of(context.memory)
        self.moved: dict[Point, Point] = {}

    def guests(self) -> Sequence[Point]:
        return self.party.scouts

    def shelters(self, point: Point) -> bool:
        return self.party.life.get(point, 0) > 0

    def claims_effort(self) -> bool:
        return self.party.hunt > 0

    def propose(self, sets: Sets, hat: Front, leads: list[Point]) -> Evaluating[Front]:
        party, box, bearings = self.party, self.units.box, self.bearings
        effort = 1.0 if party.hunt else float(np.mean(bearings.thetas(sets.front) >= AT_REST))
        ranges = (_RATIONED_SCOUTS, _RATIONED_JUMPS) if self.ration.tight else (_SCOUTS, _JUMPS)
        ranges = (ranges[0], _RUGGED_JUMPS) if self.rugged and self.ration.effort() is None else ranges
        room, count = (round(least + effort * (most - least)) for least, most in ranges)
        # A learnt unit can be far shorter than the box, so every other generation jumps across the box itself.
        spans = np.where(box.closed, box.width, self.units.base) if sets.k % 2 else self.units.base
        allowed = self.ration.effort()
        if allowed is not None:  # The scouts get no Jacobians either, and wait.
            return hat.offered((yield from self._jump(hat, spans, round(allowed * ranges[1][1]))))
        jumps = yield from self._jump(hat, spans, count)
        hat = hat.offered(jumps)
        scouts = [self.moved.get(point, point) for point in party.scouts]
        party.hunt = _HUNT if self._has_escaped([*scouts, *jumps], sets.front) else max(0, party.hunt - 1)
        restless = zip(scouts, bearings.thetas(scouts) < AT_REST, strict=True)
        scouts = [point for point, going in restless if going and bearings.failures.get(point, 0) < GRAVE]
        self._enlist(scouts, jumps[:1] + leads + jumps[1:], hat, room)
        return hat

    def on_start(self, points: Sequence[Point], front: Front) -> None:
        self._enlist([], points[::-1], front, _SCOUTS[0])  # The last points are the random ones.

    def on_refinement(self, tried: Sequence[Point], moved: dict[Point, Point]) -> None:
        life = self.party.life
        for point in life.keys() & tried:
            life[point] = max(0, life[point] - 1)
        life.hand_down(moved.values(), moved)
        self.moved.update(moved)

    def _jump(self, front: Front, spans: Array, count: int) -> Evaluating[list[Point]]:
        """Evaluate copies of random points of the front, with a few variables changed by up to ``spans``."""
        box, random, objective = self.units.box, self.context.random, self.context.objective
        if not (len(box.movable) and count):
            return []
        parents = front.points[random.integers(len(front), size=count)].tolist()
        rows = np.repeat(np.arange(count), random.geometric(_STOP, count))
        columns = box.movable[random.integers(len(box.movable), size=len(rows))]
        # Among hundreds of variables, the few that an objective hangs on are those that move a point along the
        # front. So some changes pick their variable by the size of a gradient.
        for change in np.flatnonzero(random.random(len(rows)) < _PULL):
            jacobian = objective.jacobians.get(parents[rows[change]])
            if jacobian is not None:
                pull = np.cumsum((jacobian[random.integers(len(jacobian))] * spans)[box.movable] ** 2)
                if 0 < pull[-1] < np.inf:
                    columns[change] = box.movable[np.searchsorted(pull, pull[-1] * random.random())]
        X = positions(parents)
        x = X[rows, columns]
        low, high = box.nearest(x - spans[columns], columns), box.nearest(x + spans[columns], columns)
        share = np.where(random.random(len(x)) < _SHORT, 10 ** random.uniform(-_SHORT_DECADES, 0, len(x)), 1.0)
        X[rows, columns] += share * (low + random.random(len(x)) * (high - low) - x)
        # Parts of the front may have found better basins in different variables, so some values are borrowed.
        for change in np.flatnonzero(random.random(len(x)) < _DONOR):
            X[rows[change], columns[change]] = front.points[random.integers(len(front))].x[columns[change]]
        return self.context.children((yield from objective.evaluate(box.nearest(X))), parents)

    def _has_escaped(self, points: Sequence[Point], front: Front) -> bool:
        """Whether one of the points beats a point of the front by far more than descent could have."""
        if not points:
            return False
        F, span = values(points), np.maximum(np.ptp(front.F, axis=0), TINY)
        winners, losers = np.nonzero(no_worse(F, front.F))
        lead = ((front.F[losers] - F[winners]) / span).max(axis=1)
        beaten = front.points[losers]
        measured = np.array([point in self.bearings.direction for point in beaten], dtype=bool)
        return bool(((lead > _MARGIN) & measured & (self.bearings.thetas(beaten) > AT_REST)).any())

    def _enlist(self, scouts: Sequence[Point], candidates: Sequence[Point], front: Front, room: int) -> None:
        """Keep the scouts that are still outside the front, and add candidates as far as there is room."""
        life, inside = self.party.life, set(front.undominated([*scouts, *candidates]))
        life.drop(inside)
        staying = [point for point in scouts if self.shelters(point)][:room]
        joining = [p for p in dict.fromkeys(candidates) if p not in inside and p not in staying][: room - len(staying)]
        life.update(dict.fromkeys(joining, _RUGGED_LIFE if self.rugged else _LIFE))
        self.bearings.theta.drop(joining)  # A parent's theta says nothing about another basin.
        self.party.scouts = (*staying, *joining)
