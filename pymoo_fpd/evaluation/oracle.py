"""F and Jacobians for the iteration: the choice of a source, and the mending of what it gives."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymoo_fpd.common import Array, FPDWarning, chunks
from pymoo_fpd.evaluation.channel import Channel, padded
from pymoo_fpd.evaluation.check import wrong_objectives
from pymoo_fpd.evaluation.differences import BATCH_ROWS, difference_jacobians, interior_probes, measure_precision
from pymoo_fpd.evaluation.individuals import Batch
from pymoo_fpd.evaluation.screen import Screen, ceiling
from pymoo_fpd.method.front import Front, Point, positions, values
from pymoo_fpd.method.memory import Memory, Notes, notes
from pymoo_fpd.method.objective import Evaluating, Trials
from pymoo_fpd.region.box import Box

DIFFERENCES = "finite-difference"
_AUTO = ("problem", "autograd", DIFFERENCES)
#: A source is checked at this many points: the front's ends and its middle.
_PROBES = 3
#: Where a Jacobian is not finite, it is taken this share of the width inside the bounds, and then the second
#: share away from the point, off a singularity inside the box.
_INSIDE, _ASIDE = 1e-10, 1e-7
#: A value that is off by this many times its size when it is taken again is a penalty, and so is its gradient.
_CHANGED = 1e3


@dataclass
class Ledger:
    """What a run has learnt about its Jacobians."""

    #: The source in use, or None before one is chosen.
    source: str | None = None
    n_jac: int = 0
    #: The relative noise in F, once differences have needed it.
    noise: float | None = None
    #: Whether the problem was asked for dF and gave none.
    lacks_dF: bool = False
    #: Whether a source that the user insists on has failed its check.
    refuted: bool = False
    #: Whether a Jacobian on a bound was not finite. From then on, all are taken just inside the bounds.
    singular: bool = False
    #: Whether the last check saw any gradient that was not zero.
    sloping: bool = False
    #: The Jacobians (m, n) that are known, and whether the parts have yet to hear that older ones were void.
    jacobians: Notes[Array] = notes()
    replaced: bool = False

    @classmethod
    def of(cls, memory: Memory) -> "Ledger":
        """Return the run's ledger."""
        return memory.state("ledger", cls)

    def start_afresh(self) -> None:
        """Forget all but the count, so that a source is chosen again."""
        vars(self).update(vars(Ledger(n_jac=self.n_jac, replaced=True)))


@dataclass
class Oracle:
    """A ``method.objective.Objective`` for one generation."""

    channel: Channel
    box: Box
    ledger: Ledger
    random: np.random.Generator
    #: The ``jacobian`` option.
    wanted: str | Callable[[Array], Any]
    #: Whether the problem's code may be called directly, which tracing needs.
    may_trace: Callable[[], bool]
    #: The size of each objective on the front (m,), and what tells failures from values by it.
    magnitude: Array
    screen: Screen
    #: Whether the sizes of unbounded variables are still being found.
    sounding: bool = False

    @property
    def exhausted(self) -> bool:
        return self.channel.exhausted

    @property
    def starved(self) -> bool:
        return self.channel.starved or self.channel.exhausted

    @property
    def jacobian_cost(self) -> int:
        return max(1, len(self.box.movable)) if self.ledger.source == DIFFERENCES else 1

    @property
    def jacobians(self) -> Notes[Array]:
        return self.ledger.jacobians

    def calibrate(self, front: Front) -> None:
        """Take the sizes of the objectives from the front."""
        self.magnitude = np.abs(front.F).max(axis=0)

    def evaluate(self, X: Array, *, derivatives: bool | None = None, forced: bool = False) -> Evaluating[Trials]:
        # dF comes with F, since asking for it later would be a second evaluation.
        ledger = self.ledger
        with_dF = ledger.source == "problem" or (ledger.source is None and self.wanted in ("auto", "problem"))
        with_dF &= derivatives is not False
        batch = self._traced(X) if derivatives and ledger.source in ("autograd", "jax") else None
        if batch is None:
            batch = yield from self.channel.values(X, with_dF=with_dF, forced=forced)
        else:
            with_dF = True
        if with_dF and ledger.source is None and not np.isnan(batch.F).all():
            with_dF = any(J is not None and np.isfinite(J).any() for J in batch.jacobians)
            # pymoo fills a dF that was never set with inf. NaN is a dF that is singular here.
            ledger.lacks_dF = all(J is None or np.isposinf(J).all() for J in batch.jacobians)
        if with_dF:
            ledger.n_jac += sum(J is not None for J in batch.jacobians)
        batch.F[self.screen.rejects(batch.F, self.magnitude)] = np.nan

        def point(row: int) -> Point:
            # Copies, so that the point does not keep the batch's arrays alive.
            jacobian = batch.jacobians[row] if with_dF else None
            return self.adopt(Point(X[row].copy(), batch.F[row].copy(), batch.extras[row]), jacobian)

        return Trials(batch.F, point)

    def _traced(self, X: Array) -> Batch | None:
        """Return values and Jacobians from one trace, or None if the values have to be had on their own."""
        channel, source = self.channel, str(self.ledger.source)
        if channel.afford(len(X)) < len(X) or not channel.recorded("may trace", self.may_trace):
            return None
        answer = channel.traced(X, source)
        if isinstance(answer, str):
            self._give_up(source, answer)
            self.ledger.source = DIFFERENCES
            return None
        F, J, extras = answer
        F, J = np.where(np.isfinite(F).all(axis=1, keepdims=True), F, np.nan), np.where(self.box.width > 0, J, 0.0)
        return Batch(F, [jacobian.copy() for jacobian in J], extras)

    def adopt(self, point: Point, jacobian: Array | None) -> Point:
        """Return the point, after taking note of the Jacobian that came with it."""
        if jacobian is not None:
            self.jacobians[point] = jacobian
        return point

    def forget(self, points: Sequence[Point]) -> None:
        self.jacobians.drop(points)

    def choose_source(self, front: Front) -> Evaluating[None]:
        """Take the first source that passes its check near the front, from the one in use onwards.

        Jacobians from another source are dropped.
        """
        ledger = self.ledger
        sources = _AUTO if self.wanted == "auto" else ("function" if callable(self.wanted) else self.wanted,)
        probed = front.points[np.linspace(0, len(front) - 1, _PROBES).astype(int)]
        X, V = interior_probes(self.box, positions(probed), self.random)
        for source in sources[sources.index(ledger.source or sources[0]) :]:
            if source == DIFFERENCES:
                yield from self._learn_noise(X[1])
            elif not (yield from self._passes(source, X, V)):
                continue
            if not self.exhausted:
                if source != (ledger.source or "problem"):
                    self.jacobians.clear()
                    ledger.replaced = True
                ledger.source = source
            return

    def _passes(self, source: str, X: Array, V: Array) -> Evaluating[bool]:
        answer = yield from self._exact(source, X)
        if self.exhausted:
            return True
        if not isinstance(answer, str):
            F, J = answer
            if source != "function":
                J[~(np.abs(F) < ceiling(self.magnitude)).all(axis=1)] = np.nan
            if not np.isfinite(J).any() and source != self.ledger.source:
                # Code that catches the error of a trace reports a failure where plain numbers give a value.
                plain = (yield from self.channel.values(X)).F
                answer = "it gave no finite numbers" if (plain < ceiling(self.magnitude)).all(axis=1).any() else answer
        if isinstance(answer, str):
            if self.ledger.source == source or self.wanted != "auto":
                self._give_up(source, answer)
            return False
        self.ledger.sloping = bool((np.abs(J) > 0).any())
        wrong = yield from wrong_objectives(self.channel, self.box, X, V, F, J)
        if not wrong:
            return True
        names = ", ".join(f"objective {j} (F[:, {j}])" for j in wrong)
        origin = {"problem": 'The problem\'s out["dF"]', "function": "The jacobian function"}.get(source, source)
        fault = f"{origin} disagrees with finite differences in {names}."
        if self.wanted != "auto":
            if not self.ledger.refuted:
                _warn(f"{fault} It is used as you asked, and the front may be wrong. Try jacobian='auto'.")
            self.ledger.refuted = True
            return True
        if source in ("problem", self.ledger.source):
            _warn(f"{fault} The next source of Jacobians is used instead; see algorithm.jacobian_source.")
        return False

    def _give_up(self, source: str, reason: str) -> None:
        if self.wanted != "auto":
            raise ValueError(
                f"jacobian={source!r} does not work for this problem ({reason}). "
                f"Use jacobian='auto' or jacobian={DIFFERENCES!r}."
            )
        _warn(f"Jacobians from {source!r} have stopped working ({reason}). The next source takes over.")

    def _learn_noise(self, x: Array) -> Evaluating[None]:
        if self.ledger.noise is None:
            noise = yield from measure_precision(self.channel, self.box, x, self.random)
            self.ledger.noise = None if self.exhausted else noise

    def _exact(self, source: str, X: Array) -> Evaluating[tuple[Array, Array] | str]:
        """Return F and Jacobians from an exact source, with NaN for what is missing, or why there are none."""
        channel, (count, n) = self.channel, X.shape
        F, J = np.empty((0, channel.m)), np.empty((0, channel.m, n))
        if source == "problem":
            if self.ledger.lacks_dF:
                return 'it does not set out["dF"]'
            batch = yield from channel.values(X, with_dF=True)
            F = batch.F
            J = np.array([np.full((channel.m, n), np.nan) if dF is None else dF for dF in batch.jacobians])
        elif callable(self.wanted):
            J = channel.called(self.wanted, X) if channel.afford(1) else J
        elif not channel.recorded("may trace", self.may_trace):
            return "it is evaluated outside, between ask and tell"
        elif affordable := channel.afford(count):
            answer = channel.traced(X[:affordable], source)
            if isinstance(answer, str):
                return answer
            F, J = answer[:2]
        channel.exhausted |= len(J) < count
        return padded(F, count), padded(J, count)

    def differentiate(self, points: Sequence[Point]) -> Evaluating[None]:
        known = self.jacobians
        singular = [p for p in points if p in known and not np.isfinite(known[p].sum())]
        missing = [p for p in points if p not in known]
        known.drop(singular)
        for shift in (0.0, _INSIDE, _ASIDE):
            if self.ledger.source != DIFFERENCES and (shift or not self.ledger.singular):
                for part in chunks(len(missing), self.channel.m * self.box.n_var):
                    yield from self._differentiate_exactly(missing[part], shift)
            missing, singular = [p for p in missing if p not in known] + singular, []
        if missing:
            yield from self._differentiate_numerically(missing)

    def _differentiate_exactly(self, points: Sequence[Point], shift: float) -> Evaluating[None]:
        source, box = self.ledger.source, self.box
        if source is None or source == DIFFERENCES or self.exhausted:
            return
        X, known = positions(points), values(points)
        X = box.inset(X, shift) if shift else X
        if shift == _ASIDE:
            X = box.nearest(X + 0.5 * shift * box.sizes(X, 1.0) * self.random.uniform(-1, 1, X.shape))
        answer = yield from self._exact(source, X)
        if isinstance(answer, str):
            self._give_up(source, answer)
            self.ledger.source = DIFFERENCES
            return
        F, J = answer
        J[:, :, box.width == 0] = 0.0
        good = np.isfinite(J).all(axis=(1, 2))
        if not good.all() and source != "problem":
            on_bound = box.on_boundary(X).any(axis=1)
            self.ledger.singular |= bool(
                (on_bound & ~good & (np.isfinite(F).all(axis=1) | (source == "function"))).any()
            )
        if source != "function":
            # An evaluation that failed this time has the gradient of its penalty.
            scale = np.maximum(np.abs(known), self.magnitude)
            good &= (np.abs(F - known) <= _CHANGED * np.where(scale > 0, scale, 1.0)).all(axis=1)
        for row in np.flatnonzero(good).tolist():
            self.jacobians[points[row]] = J[row].copy()
            self.ledger.n_jac += 1

    def _differentiate_numerically(self, points: Sequence[Point]) -> Evaluating[None]:
        channel, cost = self.channel, max(1, len(self.box.movable))
        yield from self._learn_noise(points[0].x)
        for part in chunks(len(points), channel.m * self.box.n_var, at_most=BATCH_ROWS // cost):
            # Half a Jacobian is worth nothing, so none is begun that the budget cannot finish.
            group = points[part][: channel.afford(len(points[part]), cost)]
            if group and self.ledger.noise is not None:
                X, F = positions(group), values(group)
                J = yield from difference_jacobians(
                    channel, self.box, X, F, self.magnitude, self.ledger.noise, self.sounding
                )
                for row in np.flatnonzero(np.isfinite(J).all(axis=(1, 2))).tolist():
                    self.jacobians[group[row]] = J[row].copy()
                    self.ledger.n_jac += 1
            if len(group) < len(points[part]):
                channel.starved = True
                return


def _warn(message: str) -> None:
    warnings.warn(message, FPDWarning, stacklevel=3)
