"""The work that Algorithm 1 does on a block of points: measure, refine and explore."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from pymoo_fpd.common import Array, chunks
from pymoo_fpd.descent import scaling
from pymoo_fpd.descent.backend import Backend
from pymoo_fpd.descent.box import Box
from pymoo_fpd.descent.directions import solve_directions
from pymoo_fpd.descent.dual import row_norms, slopes_along
from pymoo_fpd.descent.front import Front, Point, covered, normalised, stack
from pymoo_fpd.descent.line_search import Outcome, Rule, armijo_rule, backtrack, exploration_rule
from pymoo_fpd.descent.objective import Evaluating, Objective
from pymoo_fpd.descent.state import SearchTally
from pymoo_fpd.descent.thinning import ends_of
from pymoo_fpd.options import Options

#: With step lengths that adapt, a search makes this many trials in a generation, and goes on in the next.
ROUNDS = 3
#: A point is left alone after this many such failures in a row.
PATIENCE = 6


@dataclass
class Phases:
    """The phases of one iteration, and what they share."""

    objective: Objective
    box: Box
    options: Options
    backend: Backend
    random: np.random.Generator
    units: Array
    sigma: float
    tally: SearchTally

    def measure(self, points: Sequence[Point]) -> Evaluating[None]:
        """Give each point its common descent direction, equation (2), and the value of that QP."""
        yield from self.objective.differentiate(points)
        for point in points:
            if point.jac is None and not self.objective.starved:
                point.failures, point.theta = point.failures + PATIENCE // 2, -np.inf
        points = [point for point in points if point.jac is not None]
        for part in chunks(len(points), 8 * len(self.units) * len(points[0].f) if points else 1):
            self._aim(points[part])

    def _aim(self, points: Sequence[Point]) -> None:
        X, J = stack(points, "x"), stack(points, "jac")
        G, lo, hi = self._scaled(X, J)
        if self.options.rescaled:
            norms = row_norms(scaling.usable_part(G, lo, hi))
            divisor = scaling.curvatures(points, X, G, norms, self.units) if self.options.curvature else norms
            G /= np.where(divisor > 0, divisor, np.maximum(row_norms(G), 1e-300))[:, :, None]
            np.nan_to_num(G, copy=False, posinf=1e100, neginf=-1e100) if not np.isfinite(G.sum()) else None
            stuck = (norms == 0) & (stack(points, "failures") == 0)[:, None]
            scaling.release_stuck(G, lo, hi, stuck)
        d, value, w = solve_directions(G, lo, hi, self.backend)
        d *= self.units
        slopes = slopes_along(J, d)
        if self.options.rescaled:
            other = (np.arange(len(w)), stuck.argmin(axis=1))
            moved = (w * stuck).sum(axis=1)
            w *= ~stuck
            w[other] += moved
            for point, row in zip(points, divisor, strict=True):
                point.curvature = row
        for row, point in enumerate(points):
            point.slopes, point.weights = slopes[row], w[row]
            point.value = point.theta = float(value[row])
            point.direction = d[row].copy()

    def _scaled(self, X: Array, J: Array) -> tuple[Array, Array, Array]:
        """Return the gradients and the bounds on the step, in scaled variables."""
        return J * self.units, (self.box.lower - X) / self.units, (self.box.upper - X) / self.units

    def refine(self, block: Sequence[Point], hat: Front) -> Evaluating[list[Point]]:
        """Steps 7 to 11: return z_p for each x_p. It is x_p itself where no step is made."""
        options = self.options
        moving = [
            p for p in block if p.direction is not None and p.theta < -self.sigma and p.failures < PATIENCE
        ]
        if not moving:
            return list(block)
        D, slopes = stack(moving, "direction"), stack(moving, "slopes")
        lengths = np.linalg.norm(D / self.units, axis=1)
        first = options.alpha0 * np.minimum(1.0, stack(moving, "radius") / lengths)
        # The paper asks every objective for the least slope D(x, v). Objectives in different units cannot
        # share one, so there each is asked for its own.
        slopes = np.minimum(slopes, 0.0) if options.rescaled else slopes.max(axis=1, keepdims=True)
        rule = armijo_rule(stack(moving, "f"), options.gamma * slopes, hat.F)
        outcome = yield from self._search(moving, D, first, rule, ROUNDS if options.curvature else np.inf)
        moved = {}
        for row, (x, z) in enumerate(zip(moving, outcome.points, strict=True)):
            if z is not None:
                moved[x] = z
                z.inherit(x)
                z.life = max(0, x.life - 1)
                if options.curvature:
                    z.origin, z.origin_jac = x.x, x.jac
            elif options.rescaled and not self.objective.exhausted:
                x.failures += 1 if options.curvature else PATIENCE // 2
                x.life = max(0, x.life - 1)
                if options.curvature:
                    scaling.raise_curvature(x, outcome.steps[row], outcome.F[row], lengths[row])
                x.direction = None
        return [moved.get(x, x) for x in block]

    def explore(self, points: Sequence[Point], hat: Front) -> Evaluating[Front]:
        """Steps 13 to 16: search from each z_p along its partial directions, and return the new X-hat."""
        points = self._members(points, hat)
        yield from self.objective.differentiate(points)
        points = [point for point in points if point.jac is not None]
        if self.options.adaptive_exploration:
            return (yield from self._explore_once(points, hat))
        for subset in subsets(hat.F.shape[1], every=not self.options.batch):
            points = self._members(points, hat)
            if not points or self.objective.exhausted:
                break
            G, lo, hi = self._scaled(stack(points, "x"), stack(points, "jac")[:, subset])
            if self.options.rescaled:
                G /= np.maximum(row_norms(scaling.usable_part(G, lo, hi)), 1e-150)[:, :, None]
            d, theta, _ = solve_directions(G, lo, hi, self.backend)
            rows = np.flatnonzero(theta < -self.sigma)
            _, hat = yield from self._spread([points[row] for row in rows], d[rows], hat, np.inf)
        return hat

    def _explore_once(self, points: list[Point], hat: Front) -> Evaluating[Front]:
        """Search one subset for each point, all in one batch, with a step length that the point remembers."""
        if not points:
            return hat
        m = hat.F.shape[1]
        choices = subsets(m, every=False)
        leads = {hat.points[row]: j for j, row in enumerate(ends_of(normalised(hat.F)))}
        draws = self.random.integers(len(choices), size=len(points))
        chosen = [choices[leads.get(p, draw) if m == 2 or draw % 2 else draw] for p, draw in zip(points, draws, strict=True)]
        if len(hat) == 1 or m == 2 and len(hat) == 2 and len(leads) == 1:
            points, chosen = [p for p in points for _ in choices], choices * len(points)
        G, lo, hi = self._scaled(stack(points, "x"), stack(points, "jac"))
        G = scaling.usable_part(G, lo, hi) if m == 2 else G
        reach = stack(points, "reach") * 2 ** self.random.uniform(-0.5, 0.5, len(points))
        norms = row_norms(scaling.usable_part(G, lo, hi))
        G *= np.where(norms > 0, reach[:, None] / norms, 0.0)[:, :, None]
        d = np.zeros_like(lo)
        for size in {len(subset) for subset in chosen}:
            rows = np.array([row for row, subset in enumerate(chosen) if len(subset) == size])
            part = G[rows[:, None], [chosen[row] for row in rows]]
            d[rows] = solve_directions(part, lo[rows], hi[rows], self.backend).d
        lengths = np.linalg.norm(d, axis=1)
        rows = np.flatnonzero(lengths > 1e-6 * reach)
        points = [points[row] for row in rows]
        outcome, hat = yield from self._spread(points, d[rows], hat, ROUNDS)
        if outcome is not None:
            for row, (z, new) in enumerate(zip(points, outcome.points, strict=True)):
                step = outcome.steps[row] / self.options.alpha0
                z.reach = reach[rows[row]] * (0.25 * step if new is None else 4.0 if step == 1 else step)
                if not 1e-9 < z.reach < 1e3 * (1 + np.linalg.norm(z.x / self.units)):
                    z.reach = 1.0
                if new is not None:
                    new.reach = z.reach
        return hat

    def _spread(
        self, points: list[Point], d: Array, hat: Front, rounds: float
    ) -> Evaluating[tuple[Outcome | None, Front]]:
        """Run step 15 along the scaled directions d, and insert what it finds."""
        if not points:
            return None, hat
        first = np.full(len(points), self.options.alpha0)
        outcome = yield from self._search(points, d * self.units, first, exploration_rule(hat.F), rounds)
        for parent, new in zip(points, outcome.points, strict=True):
            if new is not None:
                new.inherit(parent)
        return outcome, hat.inserted([new for new in outcome.points if new is not None])

    def _search(
        self, points: Sequence[Point], D: Array, first: Array, rule: Rule, rounds: float
    ) -> Evaluating[Outcome]:
        X = stack(points, "x")
        outcome = yield from backtrack(self.objective, self.box, X, D, first, self.options.delta, rule, rounds)
        # Searches that the budget broke off would distort the means.
        if not self.objective.exhausted:
            self.tally.searches += len(points)
            self.tally.evaluations += outcome.n_trials
            self.tally.step_sum += float(outcome.steps[[new is not None for new in outcome.points]].sum())
        return outcome

    @staticmethod
    def _members(points: Sequence[Point], hat: Front) -> list[Point]:
        if not points:
            return []
        gone = covered(stack(points, "f"), hat.F, strictly=True)
        return [point for point, out in zip(points, gone.tolist(), strict=True) if not out]


def subsets(m: int, *, every: bool) -> list[tuple[int, ...]]:
    """Return the proper subsets of the objectives by size: every one, or those of size 1 and m - 1."""
    sizes = range(1, m) if every else sorted({1, m - 1})
    return [subset for size in sizes for subset in combinations(range(m), size)]
