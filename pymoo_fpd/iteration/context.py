"""What the phases of one iteration share."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymoo_fpd.common import Array
from pymoo_fpd.descent.backend import Backend
from pymoo_fpd.descent.box import Box
from pymoo_fpd.descent.directions import Directions, solve_directions
from pymoo_fpd.descent.front import Point, stack
from pymoo_fpd.descent.line_search import Outcome, Rule, backtrack
from pymoo_fpd.descent.objective import Evaluating, Objective
from pymoo_fpd.descent.state import SearchTally
from pymoo_fpd.options import Options

#: Where step lengths adapt, a search makes this many trials in a generation, and goes on in the next.
ROUNDS = 3
#: A point is left alone after this many failed refinements.
PATIENCE = 6
#: A point is at rest from this theta on.
AT_REST = -1e-3
#: The duality gap, relative to |d|^2, that is good enough for a direction built on estimated curvatures.
_SLACK = 0.05


@dataclass
class Context:
    """The problem, the options and the scales of iteration k."""

    objective: Objective
    box: Box
    options: Options
    backend: Backend
    random: np.random.Generator
    #: The length that each variable is measured in (n,), and sigma_k.
    units: Array
    sigma: float
    tally: SearchTally

    @property
    def rationed(self) -> bool:
        """Whether Jacobians are so dear that only a few are taken in a generation."""
        return self.options.ration_jacobians and self.objective.jacobian_cost > 1

    def scaled(self, points: Sequence[Point]) -> tuple[Array, Array, Array]:
        """Return the points' gradients (B, m, n) and the bounds on their steps (B, n), in ``units``."""
        X, G = stack(points, "x"), stack(points, "jac")
        G *= self.units
        return G, (self.box.lower - X) / self.units, (self.box.upper - X) / self.units

    def directions(self, G: Array, lo: Array, hi: Array) -> Directions:
        """Solve the direction QPs."""
        return solve_directions(G, lo, hi, self.backend, _SLACK if self.options.rescaled else 0.0)

    def search(self, points: Sequence[Point], D: Array, first: Array, rule: Rule, rounds: float) -> Evaluating[Outcome]:
        """Run and count a line search from each point."""
        X, delta = stack(points, "x"), self.options.delta
        outcome = yield from backtrack(self.objective, self.box, X, D, first, delta, rule, rounds)
        # Searches that the budget broke off would distort the means.
        if not self.objective.exhausted:
            self.tally.searches += len(points)
            self.tally.evaluations += outcome.n_trials
            self.tally.step_sum += float(outcome.steps[[new is not None for new in outcome.points]].sum())
        return outcome
