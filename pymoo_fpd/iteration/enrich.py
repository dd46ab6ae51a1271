"""The points that this project offers to X-hat after the paper's loop: gap fillers, jumps and scouts."""

from collections.abc import Sequence

import numpy as np

from pymoo_fpd.descent.escape import Party, enlisted, has_escaped, jump
from pymoo_fpd.descent.front import Front, Point, stack
from pymoo_fpd.descent.gaps import fill_gaps
from pymoo_fpd.descent.objective import Evaluating
from pymoo_fpd.descent.state import State
from pymoo_fpd.iteration.context import AT_REST, Context

#: Scouts and jumps in a generation, while no point and while every point is at rest.
SCOUTS, JUMPS = (8, 40), (2, 20)
#: The same where Jacobians are rationed.
RATIONED_SCOUTS, RATIONED_JUMPS = (0, 4), (4, 40)
#: After an escape the front is probably a local one again. For this many generations it is not worth
#: filling, and escape gets the most effort.
HUNT = 18
#: A front is filled up to this many points over the square root of its typical -theta.
WORTH_FILLING = 12
#: A gap is wide from this share of the front's extent, with two objectives. So many fillers become scouts.
WIDE, WIDE_SCOUTS = 0.07, 3
#: Gap fillers in a generation as a share of ``pop_size``: half as many at rest, and few during a hunt.
FILL, HUNT_FILL = 0.5, 0.04


def first_party(points: list[Point], front: Front) -> Party:
    """Return some dominated start points as scouts. The last are taken, which are the random ones."""
    return Party(enlisted([], points[::-1], front, SCOUTS[0]))


def enrich(context: Context, state: State, hat: Front, scouts: Sequence[Point]) -> Evaluating[tuple[Front, Party]]:
    """Return X-hat with the points that were good enough, and the scouts of the next iteration."""
    options, objective, random = context.options, context.objective, context.random
    hunt, candidates = state.party.hunt, []
    effort = 1.0 if hunt else float(np.mean(stack(state.front, "theta") >= AT_REST))
    if options.gap_filling:
        size = options.pop_size or 100
        share = HUNT_FILL if hunt else FILL * (1 - effort / 2) if len(hat) >= size else FILL
        count = min(4 * len(hat), max(2, round(share * size)))
        if not context.rationed:
            # Points far from stationarity are soon overtaken, and each would cost a Jacobian until then.
            useful = WORTH_FILLING / np.sqrt(np.median(-stack(state.front, "theta")) + 1e-300)
            count = int(min(count, max(4, useful - len(hat))))
        fillers, widths = yield from fill_gaps(objective, context.box, hat, count, random)
        hat = hat.offered(fillers)
        # Across a wide gap the Pareto set may bend far away from the line, and descent can lead back to it.
        wide = np.flatnonzero(widths > WIDE * (hat.F.shape[1] - 1) ** 2)
        candidates = [fillers[row] for row in random.permutation(wide)[:WIDE_SCOUTS]]
    if not options.escape:
        return hat, Party()
    room, count = (
        round(least + effort * (most - least))
        for least, most in ((RATIONED_SCOUTS, RATIONED_JUMPS) if context.rationed else (SCOUTS, JUMPS))
    )
    # A learnt unit can be far shorter than the box, so every other generation jumps across the box itself.
    spans = np.where(context.box.closed, context.box.width, state.units) if state.k % 2 else state.units
    jumps = yield from jump(objective, context.box, hat, spans, count, random)
    hat = hat.offered(jumps)
    hunt = HUNT if has_escaped([*scouts, *jumps], state.front) else max(0, hunt - 1)
    scouts = [point for point in scouts if point.theta < AT_REST and point.failures < 3]
    return hat, Party(enlisted(scouts, jumps[:1] + candidates + jumps[1:], hat, room), hunt)
