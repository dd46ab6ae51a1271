"""The order of work, and when the knots lead.

A first knot descends, and then the ends. Probes and audits add knots wherever the lines between the others go astray,
and the front is filled. All that is done twice: for a sketch, and then as well as "Converged" promises.

Descents that fail, or a knot that another point beats, show that the problem is rough. The knots then leave the
Jacobians to the first-order steps of all points, and try again when those have come to rest.
"""

from collections.abc import Sequence

import numpy as np

from pymoo_fpd.additions.quasi_newton.audits import WAVE, audit, challengers, probe_lines, samples
from pymoo_fpd.additions.quasi_newton.descent import PROMISE, SKETCH, Descent
from pymoo_fpd.additions.quasi_newton.ends import descend_to_ends, look_beyond
from pymoo_fpd.additions.quasi_newton.filling import Filler
from pymoo_fpd.additions.quasi_newton.secants import Secants
from pymoo_fpd.additions.quasi_newton.skeleton import Skeleton
from pymoo_fpd.additions.quasi_newton.stepper import Stepper
from pymoo_fpd.additions.units import Units
from pymoo_fpd.additions.waves import is_wavy
from pymoo_fpd.common import USUAL_SIZE, Array
from pymoo_fpd.geometry import gain_in_volume, normalised
from pymoo_fpd.method.choices import Proposer
from pymoo_fpd.method.dual import dot, row_norms
from pymoo_fpd.method.front import Front, Point, no_worse, values
from pymoo_fpd.method.objective import Evaluating
from pymoo_fpd.method.part import Context
from pymoo_fpd.method.sets import Sets

#: Steps that descents take in one task, and where Jacobians are dear: few enough for callbacks to stay useful.
_ROUNDS, _DEAR_ROUNDS = 20, 4
#: The evaluations that end a generation: few while a sketch changes fast, and then as many as NSGA-II's takes.
_GENERATION = (20, USUAL_SIZE)
#: During long descents the front is filled anew, whenever they have taken this many evaluations for each of its points.
_REFILL = 4
#: The knots give way after this many failures, and one more for each so many knots.
_FAILURES, _KNOTS_A_FAILURE = 3, 4
#: So they do after this many descents for each point of the front, and when so many generations of jumps have not
#: led out of a collapse.
_MOST_DESCENTS, _STUCK = 3, 3
#: They also give way if a knot is beaten by this share of the front's extent, which no error of theirs explains.
_UPSET = 0.02
#: They then wait at least this many generations, and twice as long each time.
_WAIT = 15
#: They wait until the second number of generations have added less than this share of the hypervolume.
_PROGRESS, _QUIET = 1e-3, 8
#: With this many points for each objective, a front says more about their scales than one point's gradients do.
_REAL_FRONT = 10
#: The evaluations after which a look for waves is a small part of the cost.
_BEFORE_WAVES = 75
#: An objective's gradient counts as at least this share of the others', each over its spread at the start points. It
#: may be near its own minimum.
_LEAST_SLOPE = 0.01
#: Where it has none at all, F is tried these distances away, in the variables' units, until it has a value.
_SOUNDINGS = (0.1, 1e-3, 1e-5, 1e-7)
#: A few knots say little about a front of more objectives than this. Such a front gets first-order steps alone.
MOST_OBJECTIVES = 5
#: After this many generations at rest, the run is clearly meant to go on. All points then get their own steps.
_LONG_REST = 30


class QuasiNewton(Proposer):
    """Builds a front of up to ``size`` points from knots. It does not take the lead from ``rivals`` that claim it."""

    def __init__(
        self, context: Context, units: Units, size: int | None, rivals: Sequence[Proposer], stepper: type[Stepper]
    ) -> None:
        super().__init__(context)
        self.units, self.size, self.rivals, self.stepper = units, size or USUAL_SIZE, rivals, stepper
        self.skeleton, self.secants = Skeleton.of(context.memory), context.memory.state("secants", Secants)

    def on_start(self, points: Sequence[Point], front: Front) -> None:
        self.skeleton.spread = np.median(values(points), axis=0) - front.F.min(axis=0)

    def on_new_source(self) -> None:
        self.secants.clear()
        self.skeleton.start_over(None)

    def propose(self, sets: Sets, hat: Front, leads: list[Point]) -> Evaluating[Front]:
        skeleton, known = self.skeleton, hat.merged(sets.front)
        if self._is_upset(known):
            skeleton.upsets += 1
            self._give_way()
        skeleton.vouch_for_betters([p for p in known if p not in skeleton.vouched], [*sets.front, *sets.answer])
        if not (skeleton.leading or self._takes_over(sets.answer)):
            return hat
        # Knots are offered again, since an exception may have lost the generation that found them.
        known = known.offered([knot.point for knot in skeleton.knots])
        known = yield from self._work(known, Filler(self.context, skeleton, self.size, sets.answer))
        wavy = yield from self._finds_waves()
        if self._is_defeated():
            skeleton.defeats += 1
            self._give_way()
        elif wavy or (skeleton.stuck > _STUCK and not skeleton.toured):
            lone = not (wavy or skeleton.failures)
            skeleton.upsets += 1
            self._give_way()
            skeleton.lone = lone and len(known) == 1
        elif (skeleton.rest or 0) >= _LONG_REST:
            skeleton.waiting = 0
        return known

    def _is_defeated(self) -> bool:
        skeleton = self.skeleton
        patience = _FAILURES + len(skeleton.knots) // _KNOTS_A_FAILURE
        return skeleton.failures > patience or skeleton.ended > _MOST_DESCENTS * max(self.size, USUAL_SIZE)

    def _finds_waves(self) -> Evaluating[bool]:
        """Look for waves, once: after the sketch, or sooner if that is proving so dear that the look hardly counts."""
        skeleton = self.skeleton
        due = skeleton.level > SKETCH or skeleton.cost >= _BEFORE_WAVES
        # By differences, even the first descent is too dear to wait for.
        known = skeleton.knots or skeleton.descents * (self.context.objective.jacobian_cost > 1)
        if skeleton.sounded or not (due and known):
            return False
        knot = known[len(known) // 2]
        skeleton.wavy = yield from is_wavy(self.context, self.units, knot.point, knot.weights)
        skeleton.sounded = True
        return skeleton.wavy

    def _is_upset(self, front: Front) -> bool:
        """Whether a point that the knots did not make has beaten one that had ended for good."""
        skeleton = self.skeleton
        knots = [knot for knot in skeleton.knots if knot.level == PROMISE and not knot.failed]
        if (skeleton.leading and skeleton.rest is None) or not knots:
            return False
        return any(_are_beaten(knots, front))

    def _give_way(self) -> None:
        self.secants.clear()
        self.skeleton.start_over(_WAIT * 2 ** (self.skeleton.defeats + self.skeleton.upsets - 1))

    def _takes_over(self, answer: Front) -> bool:
        """Count a generation of waiting, and take the lead if the front has stopped improving and is not verified."""
        skeleton = self.skeleton
        skeleton.waiting, skeleton.toured = max(0, (skeleton.waiting or 0) - 1), True
        skeleton.lone &= len(answer) == 1
        if skeleton.rest is not None or skeleton.lone:
            return False
        if skeleton.anchor is None or gain_in_volume(skeleton.anchor, answer.F) > _PROGRESS:
            skeleton.anchor, skeleton.waiting = answer.F, max(skeleton.waiting, _QUIET)
        if not (skeleton.waiting or any(rival.claims_effort() for rival in self.rivals)):
            skeleton.waiting = skeleton.anchor = None
        return skeleton.leading

    def _work(self, hat: Front, filler: Filler) -> Evaluating[Front]:
        """Do tasks until there is a filled front or a finished sketch to show, or they have cost enough."""
        skeleton = self.skeleton
        enough = skeleton.cost + _GENERATION[skeleton.level]
        while True:
            before = skeleton.cost
            hat = yield from self._task(hat, filler)
            going = before < skeleton.cost < enough and not (filler.has_filled or self.context.objective.starved)
            if not going or skeleton.collapsed or self._is_defeated():
                return hat

    def _task(self, hat: Front, filler: Filler) -> Evaluating[Front]:
        """Go on with the first task that is left, and return X-hat with what it found."""
        context, skeleton, objective = self.context, self.skeleton, self.context.objective
        skeleton.wary |= skeleton.collapsed and hat.F.shape[1] > 2
        if not skeleton.descents:
            yield from self._begin_descents(hat)
        if not skeleton.descents and not objective.starved:
            skeleton.stuck += skeleton.collapsed
            filling = filler.is_due(hat)
            if filling:
                hat = hat.offered((yield from filler.fill(hat)))
                if skeleton.level == SKETCH:
                    return hat
            hat = yield from look_beyond(context, self.units, skeleton, hat)
            points = challengers(skeleton, hat, self.size)
            if skeleton.level == PROMISE and not (points or skeleton.complete) and hat.F.shape[1] == 2:
                skeleton.fills = min(skeleton.fills, 1)  # Leftovers are about to go, and fillers take their places.
            skeleton.complete = skeleton.level == PROMISE and not points
            points = points or ([] if filling else samples(skeleton, hat))
            if points or skeleton.descents:
                yield from audit(context, self.units, skeleton, points, hat)
            elif skeleton.level == SKETCH:
                skeleton.level, skeleton.passed, skeleton.fills = PROMISE, 0, 0
                skeleton.found = skeleton.looked = ()
            elif not (filling or objective.starved):
                if (skeleton.wary or skeleton.collapsed) and not skeleton.toured:
                    skeleton.waiting, skeleton.passed = _QUIET, 0
                else:
                    skeleton.rest = 0 if skeleton.rest is None else skeleton.rest + 1
        if skeleton.descents:
            skeleton.rest, skeleton.complete = None, False
            hat = yield from self._descend(hat)
            if len(skeleton.knots) > 1 and skeleton.cost - skeleton.filled_at >= _REFILL * self.size:
                hat = hat.offered((yield from filler.fill(hat, interim=True)))
        return hat

    def _begin_descents(self, hat: Front) -> Evaluating[None]:
        context, skeleton = self.context, self.skeleton
        if not skeleton.knots:
            yield from self._begin_first(hat)
            return
        skeleton.descents = [knot.reopened() for knot in skeleton.knots if knot.level < skeleton.level][:WAVE]
        if not skeleton.descents:
            descend_to_ends(skeleton, hat)
        if not skeleton.descents and hat.F.shape[1] == 2:
            yield from probe_lines(context, skeleton, skeleton.frame(hat), self.size)

    def _begin_first(self, hat: Front) -> Evaluating[None]:
        """Begin in the middle of the front, on a sum that weighs the objectives alike."""
        point, spread = hat.points[np.argmin(normalised(hat.F).max(axis=1))], self.skeleton.spread
        yield from self.context.objective.differentiate([point])
        scale = np.maximum(np.ptp(hat.F, axis=0), np.where(point.f == 0, 1.0, np.abs(point.f)))
        if len(hat) >= _REAL_FRONT * len(scale) and np.ptp(hat.F, axis=0).all():
            scale = np.ptp(hat.F, axis=0)
        elif point in self.context.objective.jacobians:
            norms = row_norms(self.units.scaled([point])[0])[0]
            if spread is not None and (spread > 0).all():
                norms = np.maximum(norms, _LEAST_SLOPE * (norms / spread).max() * spread)
            if not norms.all():
                norms = np.where(norms > 0, norms, (yield from self._changes_near(point)))
            scale = np.where((norms > 0) & (norms < np.inf), norms, scale)
        self.skeleton.begin(point, np.ones(len(scale)), scale).is_first = True

    def _changes_near(self, point: Point) -> Evaluating[Array]:
        """Return how fast F changes over a step in a random direction, for objectives that have no gradient."""
        d = self.context.random.standard_normal(len(point.x))
        d *= self.units.current / np.linalg.norm(d)
        for length in _SOUNDINGS:
            X = self.context.region.nearest(point.x + length * d)[None]
            change = np.abs((yield from self.context.objective.sample(X))[0] - point.f)
            if np.isfinite(change).all():
                break
        return change / length

    def _descend(self, hat: Front) -> Evaluating[Front]:
        skeleton, cost, tally = self.skeleton, self.context.objective.jacobian_cost, self.context.tally
        frame, before = skeleton.frame(hat), tally.searches
        stepper = self.stepper(self.context, self.units, self.secants, frame)
        yield from stepper.advance(skeleton.descents, _DEAR_ROUNDS if cost > 1 else _ROUNDS)
        skeleton.cost += (tally.searches - before + len(skeleton.descents)) * cost
        descents, skeleton.descents = skeleton.descents, [d for d in skeleton.descents if d.level < skeleton.level]
        for descent, beaten in zip(descents, _are_beaten(descents, hat), strict=True):
            if descent.level == skeleton.level:
                skeleton.file(descent, frame, beaten=beaten)
        return hat.inserted([descent.shown for descent in descents])


def _are_beaten(descents: Sequence[Descent], front: Front) -> list[bool]:
    """Mark the descents that a point of the front dominates, by more than an error of theirs explains."""
    K, margin = values(descent.point for descent in descents), _UPSET * np.ptp(front.F, axis=0)
    W = np.array([descent.weights for descent in descents])
    return (no_worse(front.F, K) & ((front.F + margin) @ W.T < dot(K, W))).any(axis=0).tolist()
