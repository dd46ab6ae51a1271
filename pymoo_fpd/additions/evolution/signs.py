"""The signs that F is rough, what it takes to see them, and what a user is told."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymoo_fpd.additions.units import Units
from pymoo_fpd.common import Array
from pymoo_fpd.method.front import Front, Point, positions, values
from pymoo_fpd.method.memory import Memory
from pymoo_fpd.method.objective import Evaluating
from pymoo_fpd.method.part import Context

#: A variable is suspect if its slope is exactly zero at this share of the points.
_MOSTLY = 0.7
#: Suspects are moved by about these shares of the way to their far side, and then by the last share of that move.
_MOVES, _NUDGE = (0.3, 0.8), 1e-5
#: So many points are evaluated again. A change below this share of the values is a solver's rounding.
_REPEATS, _LEAST_NOISE = 3, 1e-6
#: The variables that a message names.
_NAMED = 5


@dataclass
class Signs:
    """What has been seen of F."""

    #: Whether steps have been looked for, whether points have been evaluated again, and whether waves have been.
    looked: bool = False
    repeated: bool = False
    sounded: bool = False
    #: The objectives with flat steps, and the variables in which they have them, unless that is most.
    stepped: tuple[int, ...] = ()
    stairs: tuple[int, ...] = ()
    #: How much each objective changes when a point is evaluated again, if any does.
    noise: tuple[float, ...] = ()
    #: Whether F has many local fronts.
    waves: bool = False

    @classmethod
    def of(cls, memory: Memory) -> "Signs":
        """Return the run's signs."""
        return memory.state("signs", cls)

    @property
    def misleading(self) -> bool:
        """Whether a small theta says nothing."""
        return bool(self.stepped or self.noise)

    def notes(self) -> list[str]:
        """Return what was seen and what to do about it, in sentences."""
        if self.noise:
            changes = ", ".join(f"{change:.1g}" for change in self.noise)
            return [
                f"F is noisy: at one and the same point it changes by about ({changes}), so res.F holds lucky values. "
                "Against the noise, fix the objective's random seed, or average several runs of it."
            ]
        if self.stepped:
            names = ", ".join(f"x[{i}]" for i in self.stairs[:_NAMED]) + " and others" * (len(self.stairs) > _NAMED)
            return [
                f"F has flat steps, in objective {' and '.join(map(str, self.stepped))}{' along ' * bool(names)}{names}"
                ": its gradient is zero, and yet it changes. Remove any rounding if you can, and round res.X instead."
            ]
        if self.waves:
            return ["F has many local fronts, so a better one may exist: allow more evaluations, or try other seeds."]
        return []


def find_steps(context: Context, units: Units, points: Sequence[Point]) -> Evaluating[tuple[list[int], list[int]]]:
    """Return the objectives that have flat steps, and their variables. The points must have Jacobians.

    A zero slope is common in smooth problems, where a variable is not used or a one-sided term is off. But there, F is
    either the same far away, or has a slope when it gets there.
    """
    box, point = units.box, points[len(points) // 2]
    suspects = (context.jacobians_at(points) == 0).mean(axis=0) >= _MOSTLY
    suspects &= box.width > 0
    lo, hi = (box.nearest(point.x + side * units.base) - point.x for side in (-1, 1))
    stepped, stairs = list[int](), np.zeros(box.n_var, dtype=bool)
    for chosen in np.unique(suspects[suspects.any(axis=1)], axis=0):
        objectives = np.flatnonzero((suspects == chosen).all(axis=1))
        for share in _MOVES:
            d = np.where(hi > -lo, hi, lo) * chosen * share * context.random.uniform(0.5, 1.2, box.n_var)
            far = (yield from context.objective.sample(box.nearest(point.x + d)[None]))[0, objectives]
            if (changed := np.abs(far - point.f[objectives]) > 0).any():
                beside = yield from context.objective.sample(box.nearest(point.x + (1 + _NUDGE) * d)[None])
                found = objectives[changed & (beside[0, objectives] == far)].tolist()
                stepped, stairs = stepped + found, stairs | (chosen & bool(found))
                if found:
                    break
    return sorted(stepped), [] if stairs[box.movable].mean() > _MOSTLY else np.flatnonzero(stairs).tolist()


def measure_noise(context: Context, front: Front) -> Evaluating[tuple[float, ...]]:
    """Return how much each objective changes when some points are evaluated again, or nothing if none does."""
    points = front.points[np.linspace(0, len(front) - 1, _REPEATS).astype(int)]
    changes: Array = np.abs((yield from context.objective.sample(positions(points))) - values(points))
    # The median passes over an evaluation that has failed this time.
    noise = np.median(np.nan_to_num(changes, nan=0.0), axis=0)
    return tuple(noise.tolist()) if (noise > _LEAST_NOISE * np.abs(front.F).max(axis=0)).any() else ()
