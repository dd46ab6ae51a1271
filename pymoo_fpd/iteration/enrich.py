"""The points that this project offers to X-hat after the paper's loop: gap fillers, jumps and scouts."""

from collections.abc import Sequence

import numpy as np

from pymoo_fpd.descent.escape import enlisted, jump
from pymoo_fpd.descent.front import Front, Point, stack
from pymoo_fpd.descent.gaps import fill_gaps
from pymoo_fpd.descent.objective import Evaluating
from pymoo_fpd.descent.state import State
from pymoo_fpd.iteration.context import Context

#: A point is at rest from this theta on. The more points are, the more effort goes to escape.
AT_REST = -1e-3
#: Gap fillers in a generation, as a share of ``pop_size``, while no point and while every point is at rest.
FILLERS = (0.5, 0.25)
#: Scouts and jumps, likewise, and both where Jacobians are rationed.
SCOUTS, JUMPS = (8, 40), (2, 16)
RATIONED_SCOUTS, RATIONED_JUMPS = (1, 4), (4, 40)
#: A gap is wide from this share of the front's extent, for each objective beyond the first.
WIDE = 0.07
WIDES = 3


def first_scouts(points: list[Point], front: Front) -> tuple[Point, ...]:
    """Return some dominated start points as scouts. The last are taken, which are the random ones."""
    return enlisted([], points[::-1], front, SCOUTS[0])


def enrich(
    context: Context, state: State, hat: Front, scouts: Sequence[Point]
) -> Evaluating[tuple[Front, tuple[Point, ...]]]:
    """Return X-hat with the points that were good enough, and the scouts of the next iteration."""
    options, objective, random = context.options, context.objective, context.random
    rest = float(np.mean(stack(state.front.points, "theta") >= AT_REST))

    def effort(span: tuple[float, float]) -> float:
        return span[0] + rest * (span[1] - span[0])

    candidates = []
    if options.gap_filling:
        size = options.pop_size or 100
        count = min(
            4 * len(hat), max(2, round(size * effort(FILLERS if len(hat) >= size else FILLERS[:1] * 2)))
        )
        fillers, widths = yield from fill_gaps(objective, context.box, hat, count, random)
        hat = hat.inserted(fillers)
        # Across a wide gap the Pareto set may bend far away from the line, and descent can lead back to it.
        wide = np.flatnonzero(widths > WIDE * (hat.F.shape[1] - 1) ** 2)
        candidates = [fillers[row] for row in random.permutation(wide)[:WIDES]]
    if not options.escape:
        return hat, ()
    count = round(effort(RATIONED_JUMPS if context.rationed else JUMPS))
    jumps = yield from jump(objective, context.box, hat, state.units, count, random)
    hat = hat.inserted(jumps)
    scouts = [point for point in scouts if point.theta < AT_REST and point.failures < 3]
    room = round(effort(RATIONED_SCOUTS if context.rationed else SCOUTS))
    return hat, enlisted(scouts, jumps[:1] + candidates + jumps[1:], hat, room)
