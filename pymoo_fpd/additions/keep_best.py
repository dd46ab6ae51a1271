"""``keep_best``: the run returns the best front so far, and not the last X^k."""

from pymoo_fpd.geometry import comparable_volumes
from pymoo_fpd.method.choices import Archive, Selection
from pymoo_fpd.method.front import Front, covered
from pymoo_fpd.method.part import Context


class BestFront(Archive):
    """Offers every X-hat to the best front."""

    def __init__(self, context: Context, selection: Selection) -> None:
        super().__init__(context)
        self.selection = selection

    def answer(self, previous: Front, hat: Front, following: Front) -> Front:
        union = hat.merged(previous)
        result = self.selection.kept(union)
        if result is not union:
            # Greedy thinning can lose hypervolume. When it would, only the points that dominate old ones get in.
            old, new = comparable_volumes([previous.F, result.F])
            if new < old:
                return self.selection.kept(union.take(covered(-union.F, -previous.F)))
        return result
