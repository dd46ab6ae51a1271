"""Everything that the iteration carries from one generation to the next."""

from collections.abc import Iterable
from dataclasses import dataclass

from pymoo_fpd.common import Array
from pymoo_fpd.descent.escape import Party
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
    party: Party
    #: Each variable is measured in a length, times a factor. ``descent.units`` adjusts both.
    units: Array
    stretch: Array
    tally: SearchTally
    #: Whether the directions of X^k have been worked out.
    measured: bool = False

    def followed_by(
        self,
        front: Front,
        reference: Front,
        window: tuple[Front, ...],
        corner: Array,
        best: Front,
        party: Party,
        tally: SearchTally,
    ) -> "State":
        """Return the next state, and free the derivatives of the points that have been overtaken for good."""
        for point in front:
            point.age += 1
        staying = {*front, *best}
        left = [point for point in self.front if point not in staying]
        for point in set(left).difference(front.undominated(left)):
            point.forget_derivatives()
        return State(self.k + 1, front, reference, window, corner, best, party, self.units, self.stretch, tally)

    def all_points(self) -> list[Point]:
        """Return every point that the state holds, once."""
        sets: tuple[Iterable[Point], ...] = (self.front, self.reference, *self.window, self.best, self.party.scouts)
        return list(dict.fromkeys(point for points in sets for point in points))
