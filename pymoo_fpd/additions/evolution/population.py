"""One round of the population: NSGA-II's selection and operators, and blends of neighbours.

The mean of a few good points lies nearer to the trend of F than any of them, since their ripples and noise cancel.
Means alone would pull the population together, so each is also scattered, and pushed away from the population's centre.
"""

from collections.abc import Sequence

import numpy as np
from pymoo.util.nds.non_dominated_sorting import NonDominatedSorting
from scipy.spatial.distance import cdist

from pymoo_fpd.additions.breeding import offspring
from pymoo_fpd.common import Array
from pymoo_fpd.geometry import normalised
from pymoo_fpd.method.front import Point, crowding_distances, positions, values
from pymoo_fpd.region.box import Box

#: The share of the offspring that are blends.
_BLENDS = 0.3
#: A blend is of so many parents, the better ones more often, from the second number of neighbours along the front.
_PARENTS, _NEIGHBOURS = 5, 15
#: It is scattered by this share of its parents' spread, and moved outwards by up to twice its way from the centre.
_SCATTER, _PUSH = 0.8, 2.0


def survivors(points: Sequence[Point], size: int) -> tuple[Point, ...]:
    """Return the best points in order of merit: feasible ones by rank and crowding, and the others by violation."""
    feasible = [point for point in points if not point.violation]
    ranked: list[Point] = []
    if feasible:
        F = values(feasible)
        for rows in NonDominatedSorting().do(F, n_stop_if_ranked=size):
            ranked += [feasible[row] for row in rows[np.argsort(-crowding_distances(F[rows]), kind="stable")]]
    return (*ranked, *sorted((p for p in points if p.violation), key=lambda point: point.violation))[:size]


def children(population: Sequence[Point], box: Box, random: np.random.Generator) -> Array:
    """Return about as many new points as a population in order of merit has."""
    X, count = positions(population), round(_BLENDS * len(population))
    along = normalised(values(population))
    along -= along.mean(axis=1, keepdims=True)
    winners = random.integers(len(X), size=(2, count)).min(axis=0)
    near = np.sort(np.argsort(cdist(along[winners], along), axis=1)[:, :_NEIGHBOURS], axis=1)
    draws = np.argsort(random.random(near.shape) * np.arange(1, near.shape[1] + 1), axis=1)[:, :_PARENTS]
    parents = X[np.take_along_axis(near, draws, axis=1)]
    means = parents.mean(axis=1)
    blends = means + _SCATTER * parents.std(axis=1) * random.standard_normal(means.shape)
    blends += _PUSH * random.random((2, count, 1)).prod(axis=0) * (means - X.mean(axis=0))
    return np.vstack([offspring(X, len(X) - count, box, random), box.nearest(blends)])
