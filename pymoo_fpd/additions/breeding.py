"""Offspring by NSGA-II's operators, for where gradients give no guidance."""

import numpy as np
from pymoo.operators.crossover.sbx import cross_sbx
from pymoo.operators.mutation.pm import mut_pm

from pymoo_fpd.common import Array
from pymoo_fpd.region.box import Box

#: pymoo's defaults for NSGA-II: the crossover's and the mutation's indices, and the chance that a variable is crossed
#: and that its two values are exchanged.
_CROSSOVER_ETA, _MUTATION_ETA, _CROSSED, _EXCHANGED = 15.0, 20.0, 0.5, 0.5


def offspring(X: Array, count: int, box: Box, random: np.random.Generator) -> Array:
    """Return up to ``count`` new points, from parents X that are in order of merit, the best first."""
    low, high = box.finite_part()
    # An open side lies one length of the population beyond it.
    low = box.nearest(np.where(box.closed, low, np.minimum(low, X.min(axis=0) - np.ptp(X, axis=0))))
    high = box.nearest(np.where(box.closed, high, np.maximum(high, X.max(axis=0) + np.ptp(X, axis=0))))
    pairs = (count + 1) // 2
    parents = X[random.integers(len(X), size=(2, 2, pairs)).min(axis=0)]  # Each wins a tournament of two.
    settings = (np.full((pairs, 1), value) for value in (_CROSSOVER_ETA, _CROSSED, _EXCHANGED))
    children = cross_sbx(parents, low, high, *settings, random_state=random).reshape(-1, box.n_var)[:count]
    eta, chance = np.full(count, _MUTATION_ETA), np.full(count, min(0.5, 1 / box.n_var))
    children = box.nearest(mut_pm(children, low, high, eta, chance, False, random_state=random))
    old = {x.tobytes() for x in X}
    return np.array([*{x.tobytes(): x for x in children if x.tobytes() not in old}.values()]).reshape(-1, box.n_var)
