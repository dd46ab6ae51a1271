"""The stored form of a run: built-in types and arrays, so that it outlives the classes that use it.

Format 1 is the dictionary that ``store`` builds. Only its entry ``pymoo`` and the options hold objects:
pymoo's, the user's, and this package's termination, output and recorder. In the state, ``points`` holds one
dictionary of ``POINT_FIELDS`` for each point, and every set is an array of indices into it. A change to any
name or meaning needs a new format number, and a migration at the top of ``restore``.
"""

import copy
from dataclasses import asdict
from typing import Any

import numpy as np
from pymoo.util.display.display import Display
from pymoo.util.display.progress import ProgressBar

from pymoo_fpd.descent.escape import Party
from pymoo_fpd.descent.front import Front, Point
from pymoo_fpd.descent.state import SearchTally, State
from pymoo_fpd.evaluation.oracle import Ledger
from pymoo_fpd.options import Options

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
    "age",
)

#: Attributes that belong to the generation under way, or that are stored in a form of their own.
_NOT_PYMOOS = {
    "generator",
    "state",
    "_channel",
    "_rewind",
    "_reporting",
    "_options",
    "_sets",
    "_ledger",
    "_backend",
    "_run",
}


def store(algorithm: Any) -> dict[str, Any]:
    """Return the algorithm in the current format."""
    pymoo = {name: value for name, value in vars(algorithm).items() if name not in _NOT_PYMOOS}
    if algorithm._reporting:
        pymoo["n_iter"] += 1  # Taken in a callback: this generation is done.
    progress = isinstance(algorithm.display, Display) and algorithm.display.progress is not None
    if progress:
        pymoo["display"] = copy.copy(algorithm.display)
        pymoo["display"].progress = None  # It holds a generator.
    rewind = algorithm._rewind
    return {
        "format": FORMAT,
        "options": dict(vars(algorithm._options)),
        "state": {**rewind, "journal": list(rewind["journal"])} if rewind else plain_state(algorithm),
        "run": dict(algorithm._run),
        "backend_warned": algorithm._backend.warned,
        "progress": progress,
        # Pickling a subclass of ndarray loses its attributes.
        "archive": dict(getattr(algorithm.archive, "__dict__", {})),
        "pymoo": pymoo,
    }


def restore(algorithm: Any, stored: dict[str, Any]) -> None:
    """Fill a blank algorithm object from what ``store`` returned, in this release or an earlier one."""
    if stored.get("format") != FORMAT:
        raise ValueError(
            f"This checkpoint has format {stored.get('format')!r}, and this release of pymoo_fpd reads formats "
            f"up to {FORMAT}. Upgrade pymoo_fpd to load it."
        )
    vars(algorithm).update(stored["pymoo"], _options=Options(**stored["options"]))
    algorithm._forget_run()
    state = stored["state"]
    algorithm._sets, algorithm._ledger = _unpack(state["sets"]), Ledger(**state["ledger"])
    algorithm._run, algorithm._backend.warned = stored["run"], stored["backend_warned"]
    algorithm._rewind = state if "journal" in state else None
    if state["random"] is not None:
        algorithm.random_state.bit_generator.state = state["random"]
    if stored["archive"]:
        vars(algorithm.archive).update(stored["archive"])
    if stored["progress"]:
        algorithm.display.progress = _LazyProgressBar()


def plain_state(algorithm: Any) -> dict[str, Any]:
    """Return all that a generation reads and changes."""
    random = algorithm.random_state
    return {
        "sets": _pack(algorithm._sets),
        "ledger": asdict(algorithm._ledger),
        "random": None if random is None else random.bit_generator.state,
    }


class _LazyProgressBar(ProgressBar):
    """A bar that appears with the next generation, so that loading a checkpoint prints nothing."""

    def __init__(self) -> None:
        super().__init__(start=False)

    def set(self, value: float, *args: Any, **kwargs: Any) -> None:
        self.start()
        super().set(value, *args, **kwargs)


def _pack(state: State | None) -> dict[str, Any] | None:
    """Return the state as plain data. Its arrays are shared, since the iteration never writes into them."""
    if state is None:
        return None
    number = {point: i for i, point in enumerate(state.all_points())}

    def indices(points: Any) -> Any:
        return np.array([number[point] for point in points], dtype=np.int64)

    return {
        "k": state.k,
        "points": [{name: getattr(point, name) for name in POINT_FIELDS} for point in number],
        **{name: indices(getattr(state, name)) for name in ("front", "reference", "best")},
        "scouts": indices(state.party.scouts),
        "hunt": state.party.hunt,
        "window": [indices(front) for front in state.window],
        **{name: getattr(state, name) for name in ("corner", "units", "stretch", "measured")},
        "tally": asdict(state.tally),
    }


def _unpack(stored: dict[str, Any] | None) -> State | None:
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
        party=Party(tuple(points[i] for i in stored["scouts"]), stored["hunt"]),
        units=stored["units"],
        stretch=stored["stretch"],
        measured=stored["measured"],
        tally=SearchTally(**stored["tally"]),
    )
