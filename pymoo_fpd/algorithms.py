"""Front Projected Descent and its nonmonotone variant. Step numbers are those of the paper's Algorithm 1."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from pymoo_fpd.common import Array, chunks
from pymoo_fpd.descent.front import Front, Point, crowding_distances, stack
from pymoo_fpd.descent.objective import Evaluating
from pymoo_fpd.descent.reference import least_hypervolume, reference_set
from pymoo_fpd.descent.state import State
from pymoo_fpd.descent.thinning import improved, thinned
from pymoo_fpd.evaluation.oracle import Oracle
from pymoo_fpd.iteration.context import Context
from pymoo_fpd.iteration.enrich import enrich
from pymoo_fpd.iteration.explore import explore
from pymoo_fpd.iteration.measure import measure
from pymoo_fpd.iteration.refine import refine
from pymoo_fpd.options import OPTION_NAMES, PAPER
from pymoo_fpd.run import start
from pymoo_fpd.run.stepping import SteppedAlgorithm

Self = TypeVar("Self", bound="FrontProjectedDescent")

#: The iterations at which the Jacobian source is checked again, near the front that it has led to.
_RECHECKS = (8, 32, 128, 512)


class FrontProjectedDescent(SteppedAlgorithm):
    """Front Projected Descent (FPD): the paper's Algorithm 1, with this project's additions.

    One generation is one set iteration, and ``pop`` is X^k at ``n_gen == k + 1``. ``opt`` and ``res.F`` hold
    the best front so far. ``paper()`` gives the published algorithm alone.

    Args:
        alpha0: The first step of every line search, in (1e-7, 1].
        delta: The factor by which a rejected step shrinks, in (0, 1).
        gamma: The share of the predicted decrease that a step must achieve, in (0, 1).
        sigma: Points with theta >= -sigma are not refined. A number, or a function of k.
        crowding_quantile: Points explore if their crowding distance reaches this quantile; 0 lets all.
        sampling: A pymoo ``Sampling``, a ``Population``, or points (N, n) or (n,) as an array or list.
        pop_size: The most points in the front, or None for no limit.
        jacobian: ``"auto"``, ``"problem"``, ``"autograd"``, ``"jax"``, ``"finite-difference"``, or a
            function from X (B, n) to Jacobians (B, m, n).
        qp_solver: A qpsolvers backend that gets every direction QP.
        **options: pymoo's own options, and a True or False for each addition: ``batch``, ``scaling``,
            ``curvature``, ``learn_scales``, ``adaptive_exploration``, ``gap_filling``, ``escape``,
            ``spread_start``, ``ration_jacobians``, ``reject_penalties`` and ``keep_best``.
    """

    _option_names = tuple(name for name in OPTION_NAMES if name != "M")

    @classmethod
    def paper(cls: type[Self], **options: Any) -> Self:
        """Return the published algorithm: one point at a time, no limit on the front, and no additions.

        It takes the same options as the class, and at most six objectives.
        """
        return cls(**{**PAPER, **options})

    def _initialize(self) -> None:
        """Start the clock, and draw the start points."""
        super()._initialize()
        self._run["start"] = start.draw(self)

    def _next(self) -> Evaluating[None]:
        """Make one generation: X^0 in the first, and X^(k+1) with its stationarity measure in the others."""
        oracle = self._oracle()
        if self._sets is None:
            self._sets = yield from start.first_state(oracle, self._run["start"], self._options)
            del self._run["start"]
            return
        # After a fault, the iteration may be done already and only its measurement missing.
        if self._sets.k < self.n_iter - 1:
            self._sets = yield from self._measured(oracle, self._sets)
            self._sets = yield from self._iterate(self._context(oracle, self._sets), self._sets)
        self._sets = yield from self._measured(oracle, self._sets)

    def _iterate(self, context: Context, state: State) -> Evaluating[State]:
        """Steps 4 to 17."""
        options, front = self._options, state.front
        hat = state.reference  # Step 4.
        queue, explorers = _schedule(context, state)
        queue += state.party.scouts
        scouts: list[Point] = []
        for part in chunks(len(queue), front.F.shape[1] * len(state.units), at_most=1000 if options.batch else 1):
            if context.objective.exhausted:
                hat = hat.inserted(queue[part.start :])
                break
            kept = set(hat.undominated(queue[part]))  # Step 6.
            block = [x for x in queue[part] if x in kept or x.life]
            Z = yield from refine(context, block, hat)  # Steps 7 to 11.
            hat = hat.inserted(Z)  # Step 12.
            sources = [z for x, z in zip(block, Z, strict=True) if x in explorers]
            hat = yield from explore(context, sources, hat)  # Steps 13 to 16.
            scouts += [z for x, z in zip(block, Z, strict=True) if x in state.party.scouts]
        hat, party = yield from enrich(context, state, hat, scouts)

        corner = np.maximum(state.corner, hat.F.max(axis=0))
        window = (*state.window, front)[-options.M :] if options.M else ()
        hat = thinned(hat.filtered(), options.pop_size)
        following, reference = self._next_sets(hat, window, state.reference, corner)  # Step 17.
        best = improved(state.best, hat, options.pop_size) if options.keep_best else following
        return state.followed_by(following, reference, window, corner, best, party, context.tally)

    def _next_sets(self, hat: Front, window: tuple[Front, ...], previous: Front, corner: Array) -> tuple[Front, Front]:
        """Return X^(k+1), and the set that the next iteration's X-hat starts from."""
        return hat, hat

    def _measured(self, oracle: Oracle, state: State) -> Evaluating[State]:
        """Return the state with theta known on X^k, as Assumption 1 needs it."""
        if state.k == 0 and oracle.ledger.source is None:
            oracle.calibrate(state, self._options.learn_scales)
            self._sets = state = yield from start.with_true_values(oracle, state, self._options)
        oracle.calibrate(state, self._options.learn_scales)
        if state.measured:
            return state
        if oracle.ledger.source is None or state.k in _RECHECKS:
            yield from oracle.choose_source(state.front, state.all_points())
        if oracle.ledger.source is None:
            return state
        return (yield from measure(self._context(oracle, state), state))

    def _context(self, oracle: Oracle, state: State) -> Context:
        options, units, tally = self._options, state.units * state.stretch, replace(state.tally)
        return Context(
            oracle, oracle.box, options, self._backend, oracle.random, units, options.sigma_at(state.k), tally
        )


class NonmonotoneFPD(FrontProjectedDescent):
    """Nonmonotone Front Projected Descent (FPD_NMT): Algorithm 1 with Procedures 1 to 3.

    Steps are judged against a reference set that lags behind the front, so they can be longer.

    Args:
        M: How many earlier sets are remembered. 0 gives the monotone method.
        **options: Those of ``FrontProjectedDescent``.
    """

    _option_names = OPTION_NAMES

    def __init__(self, M: int = 4, **options: Any) -> None:
        super().__init__(M=M, **options)

    def _next_sets(self, hat: Front, window: tuple[Front, ...], previous: Front, corner: Array) -> tuple[Front, Front]:
        """Procedure 3, and then Procedure 1 with the same worst set (Assumption 2).

        Procedure 2 needs no code here: it is ``refine``'s rule, once X-hat starts from C^k and not from X^k.
        """
        size = self._options.pop_size
        worst = least_hypervolume([*window, hat], None if self._options.batch else corner)
        following = thinned(hat.merged(worst), size)
        return following, thinned(reference_set(following, worst, previous), size)


def _schedule(context: Context, state: State) -> tuple[list[Point], set[Point]]:
    """Return X^k in the order of work, and the points that the crowding heuristic lets explore.

    The least stationary point comes first (Assumption 1), and the others by falling crowding distance. The
    front is in lexicographic order, which settles ties.
    """
    front = state.front
    distance = crowding_distances(front.F)
    finite = distance[np.isfinite(distance)]
    threshold = (
        np.quantile(finite, context.options.crowding_quantile) if len(finite) and not state.party.hunt else np.inf
    )
    explorers = set(front.points[distance >= threshold])
    if context.rationed:
        explorers = {point for point in explorers if point.jac is not None}
    first = np.argmin(stack(front.points, "theta"))
    others = np.argsort(-distance, kind="stable")
    return front.points[np.append(first, others[others != first])].tolist(), explorers
