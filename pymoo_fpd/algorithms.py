"""Front Projected Descent and its nonmonotone variant. Step numbers are those of the paper's Algorithm 1."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from pymoo.core.population import Population
from pymoo.core.problem import Problem

from pymoo_fpd import start
from pymoo_fpd.admission import admit
from pymoo_fpd.common import chunks
from pymoo_fpd.descent import escape, gaps
from pymoo_fpd.descent.front import Front, Point, covered, crowding_distances, stack, normalised
from pymoo_fpd.descent.objective import Evaluating
from pymoo_fpd.descent.reference import least_hypervolume, reference_set
from pymoo_fpd.descent.scaling import relative_thetas
from pymoo_fpd.descent.state import SearchTally, State
from pymoo_fpd.descent.thinning import thinned, ends_of
from pymoo_fpd.evaluation.budget import allowance
from pymoo_fpd.evaluation.individuals import population_of
from pymoo_fpd.evaluation.oracle import Oracle
from pymoo_fpd.evaluation.views import can_evaluate
from pymoo_fpd.options import OPTION_NAMES, PAPER, PYMOO_OPTIONS, Options, refuse_unknown
from pymoo_fpd.output import FPDOutput
from pymoo_fpd.phases import PATIENCE, Phases
from pymoo_fpd.stepping import SteppedAlgorithm
from pymoo_fpd.termination import STATIONARY, StationaryFrontTermination

RATION = 30
FD_RATION = 6
Self = TypeVar("Self", bound="FrontProjectedDescent")


class FrontProjectedDescent(SteppedAlgorithm):
    _own_options = tuple(name for name in OPTION_NAMES if name != "M")

    def __init__(self, **options: Any) -> None:
        refuse_unknown(options, self._own_options + PYMOO_OPTIONS, type(self).__name__)
        own = {name: options.pop(name) for name in self._own_options if name in options}
        super().__init__(Options(**own), **{"output": FPDOutput(), **options})

    @classmethod
    def paper(cls: type[Self], **options: Any) -> Self:
        return cls(**{**PAPER, **options})

    def setup(self: Self, problem: Problem, verbose: bool | None = None, progress: bool = False, **kwargs: Any) -> Self:
        start.check_start(problem, admit(problem, self.options), self.options)
        if kwargs.get("termination", self.termination) is None:
            kwargs["termination"] = StationaryFrontTermination()
        self._forget_run()
        return super().setup(problem, verbose=self.verbose if verbose is None else verbose, progress=progress, **kwargs)

    def _next(self) -> Evaluating[None]:
        if self._sets is None:
            yield from self._first_set()
            return
        if self._sets.k == self.n_iter - 2:
            yield from self._measure(self._sets)
            self._sets = yield from self._iterate(self._sets)
        yield from self._measure(self._sets)

    def _first_set(self):
        options = self.options
        oracle = self._oracle(None)
        points = start.draw_start(self.problem, oracle.box, options, self._channel.recorded(lambda: allowance(self)), self.random_state)
        points = yield from start.evaluate_start(oracle, points, options.reject_penalties)
        front = thinned(Front.of(points), options.pop_size)
        units = oracle.box.units(stack(front.points.tolist(), "x")) if options.scaling else np.ones(self.problem.n_var)
        scouts = escape.enlist([], points[::-1], front, escape.SCOUTS) if options.escape else []
        self._sets = State(0, front, front, (), front.F.max(axis=0), front, tuple(scouts), units, SearchTally())

    def _oracle(self, sets):
        magnitude = np.zeros(self.problem.n_obj) if sets is None else np.abs(sets.front.F).max(axis=0)
        return Oracle(
            self._channel, admit(self.problem, self.options), self._ledger, self.random_state, self.options.jacobian,
            lambda: can_evaluate(self.problem) and not self._run["outside"], magnitude, self.options.reject_penalties and sets is not None,
        )

    def _phases(self, sets):
        oracle = self._oracle(sets)
        return Phases(oracle, oracle.box, self.options, self._backend, self.random_state, sets.units, self.options.sigma_at(sets.k), replace(sets.tally))

    def _measure(self, sets):
        if self._run.get("measured") == sets.k:
            return
        phases = self._phases(sets)
        oracle = phases.objective
        if self._ledger.source is None:
            yield from oracle.choose_source(sets.front)
        if self._ledger.source is None:
            return
        todo = [p for p in sets.front if p.direction is None and (p.jac is not None or p.failures < PATIENCE)]
        scouts = list(sets.scouts)
        if oracle.jacobian_cost > 1 and self.options.ration_jacobians:
            scouts = scouts[:2]
        if self.options.ration_jacobians:
            ends = set(sets.front.points[ends_of(normalised(sets.front.F))])
            todo.sort(key=lambda p: (p not in ends, p.theta))
            todo = todo[: RATION if oracle.jacobian_cost == 1 else FD_RATION]
        yield from phases.measure(todo + [p for p in scouts if p.direction is None])
        aimed = [p for p in (*sets.front, *sets.scouts) if p.direction is not None]
        if aimed and self.options.rescaled:
            for point, theta in zip(aimed, relative_thetas(aimed, sets.front, sets.units).tolist()):
                point.theta = theta
        self._run["measured"] = sets.k

    def _iterate(self, sets):
        options, phases, front = self.options, self._phases(sets), sets.front
        oracle, random = phases.objective, self.random_state
        hat = sets.reference
        distance = crowding_distances(front.F)
        finite = distance[np.isfinite(distance)]
        threshold = np.quantile(finite, options.crowding_quantile) if len(finite) else np.inf
        explorers = {p for p in front.points[distance >= threshold]}
        first = int(np.argmin(stack(front.points, "theta")))
        rest = np.argsort(-distance, kind="stable")
        queue = [*front.points[[first, *rest[rest != first]]], *sets.scouts]
        scouts = []
        for part in chunks(len(queue), front.F.shape[1] * len(sets.units), at_most=1000 if options.batch else 1):
            if oracle.exhausted:
                hat = hat.inserted(queue[part.start:])
                break
            block = queue[part]
            beaten = covered(stack(block, "f"), hat.F, strictly=True)
            block = [p for p, out in zip(block, beaten.tolist()) if p.life or not out]
            Z = yield from phases.refine(block, hat)
            hat = hat.inserted(Z)
            scouts += [z for z in Z if z.life and z.theta < -phases.sigma and z.failures < 3]
            hat = yield from phases.explore([z for x, z in zip(block, Z) if x in explorers], hat)
        candidates = []
        size = options.pop_size or 100
        if options.gap_filling:
            hat = hat.filtered()
            filled = yield from gaps.fill_gaps(oracle, phases.box, hat.merged(front) if GAPMERGE else hat, size, random)
            hat = hat.inserted([p for p, _ in filled])
            wide = [p for p, width in filled if width > escape.WIDE * (1 if hat.F.shape[1] == 2 else 4)]
            candidates += [wide[i] for i in random.permutation(len(wide))[:escape.WIDES]]
        if options.escape:
            jumped = yield from escape.jump(oracle, phases.box, hat, sets.units, escape.JUMPS, random)
            hat = hat.inserted(jumped)
            candidates = jumped[:escape.KEEP] + candidates
            scouts = escape.enlist(scouts, candidates, hat, escape.SCOUTS if oracle.jacobian_cost == 1 else 2)
        hat = hat.filtered()
        corner = np.maximum(sets.corner, hat.F.max(axis=0))
        window = (*sets.window, front)[-options.M :] if options.M else ()
        small = thinned(hat, options.pop_size)
        following, reference = self._close(small, window, sets.reference, None if options.batch else corner)
        best = thinned(small.merged(sets.best), options.pop_size) if options.keep_best else following
        for p in front.points[covered(front.F, following.F, strictly=True) & covered(front.F, best.F, strictly=True)]:
            p.forget_derivatives()
        return State(sets.k + 1, following, reference, window, corner, best, tuple(scouts), sets.units, phases.tally)

    def _close(self, hat, window, reference, corner):
        return hat, hat

    @property
    def Theta(self):
        thetas = [p.theta for p in self._sets.front if p.direction is not None or p.failures]
        return min(thetas, default=np.nan)

    def is_stationary(self, tol=STATIONARY):
        return all(p.direction is not None for p in self._sets.front) and self.Theta >= -max(tol, self.options.sigma_at(self._sets.k))

    @property
    def n_jac(self):
        return self._ledger.n_jac

GAPMERGE = False

class NonmonotoneFPD(FrontProjectedDescent):
    _own_options = OPTION_NAMES

    def __init__(self, M: int = 4, **options: Any) -> None:
        super().__init__(M=M, **options)

    def _close(self, hat, window, reference, corner):
        worst = least_hypervolume([*window, hat], corner)
        following = thinned(hat.merged(worst), self.options.pop_size)
        return following, thinned(reference_set(following, worst, reference), self.options.pop_size)
