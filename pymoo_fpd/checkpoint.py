"""The stored form of a run: built-in types and arrays only, so that it outlives the classes that use it.

Format 1 is a dictionary. ``points`` holds one dictionary of ``POINT_FIELDS`` for each point, and every set is
an array of indices into it. A change to these names or their meaning needs a new format number, and a
migration in ``upgraded``.
"""

from dataclasses import asdict
from typing import Any

import numpy as np

from pymoo_fpd.descent.front import Front, Point
from pymoo_fpd.descent.state import SearchTally, State

FORMAT = 1

POINT_FIELDS = (
    "x",
    "f",
    "extras",
    "jac",
    "direction",
    "slopes",
    "value",
    "weights",
    "theta",
    "curvature",
    "radius",
    "origin",
    "origin_jac",
    "reach",
    "failures",
    "life",
)


def upgraded(stored: dict[str, Any]) -> dict[str, Any]:
    """Return a stored algorithm in the current format."""
    if stored.get("format") != FORMAT:
        raise ValueError(
            f"This checkpoint has format {stored.get('format')!r}, and this release of pymoo_fpd reads formats "
            f"up to {FORMAT}. Upgrade pymoo_fpd to load it; the file is unchanged."
        )
    return stored


def pack(state: State | None) -> dict[str, Any] | None:
    """Return the state as plain data. Its arrays are shared, since the iteration never writes into them."""
    if state is None:
        return None
    number = {point: i for i, point in enumerate(state.all_points())}

    def indices(points: Any) -> Any:
        return np.array([number[point] for point in points], dtype=np.int64)

    return {
        "k": state.k,
        "points": [{name: getattr(point, name) for name in POINT_FIELDS} for point in number],
        **{name: indices(getattr(state, name)) for name in ("front", "reference", "best", "scouts")},
        "window": [indices(front) for front in state.window],
        "corner": state.corner,
        "units": state.units,
        "tally": asdict(state.tally),
    }


def unpack(stored: dict[str, Any] | None) -> State | None:
    """Undo ``pack``."""
    if stored is None:
        return None
    points = [Point(**fields) for fields in stored["points"]]

    def front(indices: Any) -> Front:
        return Front.holding([points[i] for i in indices])

    return State(
        k=stored["k"],
        front=front(stored["front"]),
        reference=front(stored["reference"]),
        window=tuple(map(front, stored["window"])),
        corner=stored["corner"],
        best=front(stored["best"]),
        scouts=tuple(points[i] for i in stored["scouts"]),
        units=stored["units"],
        tally=SearchTally(**stored["tally"]),
    )
