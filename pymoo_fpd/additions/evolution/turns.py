"""When evolution starts, and how it shares the evaluations with descent.

A generation belongs to one or the other. The population is kept apart from the front, whose points have descended into
their own dips and would crowd it out. Its feasible points are offered to the front, and its best become scouts.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymoo_fpd.additions.constraints.restoring import Restoring
from pymoo_fpd.additions.evolution.population import children, survivors
from pymoo_fpd.additions.evolution.signs import Signs, find_steps, measure_noise
from pymoo_fpd.additions.quasi_newton.skeleton import Skeleton
from pymoo_fpd.additions.units import Units
from pymoo_fpd.additions.waves import is_wavy
from pymoo_fpd.common import TINY, Array
from pymoo_fpd.evaluation.oracle import Oracle
from pymoo_fpd.geometry import comparable_volumes
from pymoo_fpd.method.choices import Proposer
from pymoo_fpd.method.front import Front, Point, values
from pymoo_fpd.method.memory import Memory, Notes, notes
from pymoo_fpd.method.objective import Evaluating
from pymoo_fpd.method.part import Context
from pymoo_fpd.method.sets import Sets

#: The population has this many points for each objective, up to the second number. A small one moves sooner.
_PER_OBJECTIVE, _LARGEST = 25, 100
#: Its rounds in a generation, and the points that it hands to escape in one of descent.
_ROUNDS, _LEADS = 2, 2
#: Each side gets at least this share of the evaluations, so that it can show when it has more to give.
_LEAST_SHARE = 0.15
#: A side's gain for each evaluation is averaged over about this many of its own.
_MEMORY = 500
#: What the population gains on its own counts this many times, since descent later builds on it.
_PROMISE = 2.0
#: It is at work until so many of its generations have together added less than this share of the volume.
_QUIET, _PROGRESS = 10, 2e-3
#: Without knots, F is examined after this many iterations.
_FIRST_LOOK = 4
#: Descents that fail are a sign too, and so are knots that were beaten this often. Once may be an end that was missed.
_UPSETS = 2


@dataclass
class Island:
    """The population in order of merit, and the accounts of descent and of evolution, in that order."""

    population: tuple[Point, ...] = ()
    started: bool = False
    #: Its points that have been handed to escape.
    handed: Notes[bool] = notes()
    #: Each side's evaluations, and its recent gain in volume for each.
    spent: tuple[int, ...] = (0, 0)
    rates: tuple[float, ...] = (0.0, 0.0)
    #: The evaluations that evolution has had beyond its share.
    debt: float = 0.0
    #: The population's gains in its latest generations.
    gains: tuple[float, ...] = ()
    #: Whose the last generation was, and the evaluations and the answer's values when it began.
    side: int = 0
    n_eval: int = 0
    before: Array | None = None

    @classmethod
    def of(cls, memory: Memory) -> "Island":
        """Return the run's island."""
        return memory.state("evolution", cls)

    @property
    def busy(self) -> bool:
        """Whether the population is still getting better."""
        return self.started and (len(self.gains) < _QUIET or sum(self.gains) > _PROGRESS)

    def best(self) -> list[Point]:
        """Return the population's feasible points that none of it dominates."""
        feasible = [point for point in self.population if not point.violation]
        return list(Front.of(feasible)) if feasible else []


class Evolution(Proposer):
    """Watches for roughness in the generations of descent, and makes its own in between."""

    def __init__(self, context: Context, oracle: Oracle, units: Units, skeleton: Skeleton | None) -> None:
        super().__init__(context)
        self.oracle, self.units, self.skeleton = oracle, units, skeleton
        self.island, self.signs = Island.of(context.memory), Signs.of(context.memory)
        self.size = min(_PER_OBJECTIVE * oracle.layout.m, _LARGEST)

    def on_start(self, points: Sequence[Point], front: Front) -> None:
        self.island.population = tuple(points) if len(points) <= self.size else survivors(points, self.size)

    def propose(self, sets: Sets, hat: Front, leads: list[Point]) -> Evaluating[Front]:
        signs, skeleton, objective = self.signs, self.skeleton, self.context.objective
        troubled = sets.k >= _FIRST_LOOK if skeleton is None else skeleton.rugged
        if not signs.looked and (troubled or (skeleton and (skeleton.sounded or skeleton.collapsed))):
            knots = [knot.point for knot in skeleton.knots] if skeleton else []
            if known := [p for p in dict.fromkeys([*knots, *hat, *sets.front]) if p in objective.jacobians]:
                stepped, stairs = yield from find_steps(self.context, self.units, known)
                signs.stepped, signs.stairs, signs.looked = tuple(stepped), tuple(stairs), not objective.exhausted
        if not signs.repeated and (troubled or (skeleton and skeleton.failures)):
            signs.noise = yield from measure_noise(self.oracle, hat)
            signs.repeated = not objective.exhausted
        if troubled and not (signs.sounded or signs.misleading or (skeleton and skeleton.sounded)):
            weights = 1 / np.maximum(np.ptp(hat.F, axis=0), np.abs(hat.F).max(axis=0) / len(hat) + TINY)
            signs.waves = yield from is_wavy(self.context, self.units, hat.points[len(hat) // 2], weights)
            signs.sounded = not objective.exhausted
        if self.island.started and (best := [p for p in self.island.best() if p not in self.island.handed]):
            leads += [best[row] for row in self.context.random.permutation(len(best))[:_LEADS]]
            self.island.handed.update(dict.fromkeys(leads, True))
        return hat

    def takes_turn(self, sets: Sets) -> bool:
        """Settle the accounts of the last generation, and say whether the next is evolution's."""
        island, channel = self.island, self.oracle.channel
        signs, skeleton = self.signs, self.skeleton
        signs.waves |= bool(skeleton and skeleton.wavy)
        beaten = bool(skeleton and (skeleton.defeats or skeleton.upsets >= _UPSETS))
        island.started |= signs.misleading or signs.waves or beaten
        if not island.started:
            return False
        n_eval = channel.recorded("evaluations", lambda: channel.host.evaluator.n_eval)
        if island.before is not None and (cost := n_eval - island.n_eval) > 0:
            gain = self._gain(island.before, sets.answer.F, *(point.f[None] for point in island.best()))
            # Selection by crowding makes a population's volume rise and fall, so its gains are taken together.
            own = _PROMISE * float(np.mean(island.gains)) if island.side and island.gains else 0.0
            gain = max(gain, own, 0.0)
            spent, rates, side = list(island.spent), list(island.rates), island.side
            spent[side] += cost
            rates[side] += (gain / cost - rates[side]) * min(1.0, cost / min(_MEMORY, spent[side]))
            share = np.clip((rates[1] + TINY) / (sum(rates) + 2 * TINY), _LEAST_SHARE, 1 - _LEAST_SHARE)
            island.spent, island.rates = tuple(spent), tuple(rates)
            island.debt += cost * float(side - share)
        elif island.before is not None:
            island.debt = min(island.debt, 0.0) if island.side == 0 else 1.0  # A side with nothing to do passes.
        island.side, island.n_eval, island.before = int(island.debt <= 0), n_eval, sets.answer.F
        return bool(island.side)

    @staticmethod
    def _gain(old: Array, new: Array, *others: Array) -> float:
        before, after = comparable_volumes([old, new, np.vstack([new, *others])])[:2]
        return after - before

    def generation(self, sets: Sets, close: Callable[[Sets, Front], Sets]) -> Evaluating[Sets]:
        """Breed, and return the sets that ``close`` makes of X-hat."""
        island, box, random = self.island, self.oracle.box, self.context.random
        before, found = island.best(), list[Point]()
        for _ in range(_ROUNDS):
            if lacking := self.size - len(island.population):
                X = box.scattered(max(lacking, self.size // 2), random)
            else:
                X = children(island.population, box, random)
            points = (yield from self.oracle.evaluate(X, derivatives=False)).points()
            if self.oracle.layout.constraints.n_eq and isinstance(self.context.objective, Restoring):
                points = yield from self.context.objective.restored(points, derivatives=self.oracle.jacobian_cost == 1)
            island.population, found = survivors([*island.population, *points], self.size), found + points
        gain = 0.0
        if before and (after := island.best()):
            gain = self._gain(values(before), values(after), sets.answer.F)
        island.gains = (*island.gains, gain)[-_QUIET:]
        hat = sets.front.offered([point for point in found if not point.violation])
        # New points wait for their Jacobians until descent has had its turn.
        return replace(close(sets, hat), measured=True)
