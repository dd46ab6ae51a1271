"""Everything that the iteration carries from one generation to the next."""

from dataclasses import dataclass

from pymoo_fpd.common import Array
from pymoo_fpd.descent.front import Front, Point


@dataclass
class SearchTally:
    """Line searches of both phases, their evaluations, and the sum of their accepted steps."""

    searches: int = 0
    evaluations: int = 0
    step_sum: float = 0.0


@dataclass(frozen=True)
class State:
    """The sets after k iterations. A generation replaces the whole state at once, so a fault cannot tear it."""

    k: int
    #: X^k and C^k.
    front: Front
    reference: Front
    #: The remembered sets before X^k, oldest first, and the paper's hypervolume reference point.
    window: tuple[Front, ...]
    corner: Array
    #: The best front so far, and the points that descend outside the set.
    best: Front
    scouts: tuple[Point, ...]
    #: The length that each variable is measured in.
    units: Array
    tally: SearchTally

    def all_points(self) -> list[Point]:
        """Return every point that the state holds, once."""
        sets = (self.front, self.reference, *self.window, self.best, self.scouts)
        return list(dict.fromkeys(point for points in sets for point in points))
