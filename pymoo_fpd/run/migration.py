"""Checkpoints of format 1, in which each point carried what every part had learnt about it."""

from typing import Any

import numpy as np

#: For each field of a point: the state that holds it now, its name there, and the value that meant "no note".
_NOTES: dict[str, tuple[str, str, float | None]] = {
    "jac": ("ledger", "jacobians", None),
    "direction": ("bearings", "direction", None),
    "slopes": ("bearings", "slopes", None),
    "theta": ("bearings", "theta", None),
    "failures": ("bearings", "failures", 0),
    "curvature": ("scaling", "curvature", None),
    "value": ("scaling", "value", None),
    "weights": ("scaling", "weights", None),
    "radius": ("curvature", "radius", None),
    "origin": ("curvature", "origin", None),
    "origin_jac": ("curvature", "origin_jacobian", None),
    "reach": ("adaptive_exploration", "reach", None),
    "life": ("escape", "life", 0),
    "age": ("thinning", "age", 0),
}


def from_format_1(stored: dict[str, Any]) -> dict[str, Any]:
    """Return the checkpoint in format 2."""
    state, status = stored["state"], {"start": None, **stored["run"]}
    readings: dict[str, Any] = {"Theta": np.nan, "reference_set": None, "tally": {}}
    status["readings"] = {name: status.pop(name, missing) for name, missing in readings.items()}
    return {
        **{name: stored[name] for name in ("options", "backend_warned", "progress", "archive", "pymoo")},
        "format": 2,
        "snapshot": _snapshot(state, stored["options"]),
        "journal": state.get("journal"),
        "status": status,
    }


def _snapshot(state: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    old, parts = state["sets"], {"ledger": dict(state["ledger"])}
    if old is None:
        return {"sets": None, "parts": parts, "points": [], "random": state["random"]}
    parts["units"] = {"base": old["units"], "stretch": old["stretch"]}
    parts["escape"] = {"scouts": tuple({"@point": int(i)} for i in old["scouts"]), "hunt": old["hunt"]}
    for field, (part, name, nothing) in _NOTES.items():
        found = ((i, point[field]) for i, point in enumerate(old["points"]) if point[field] is not None)
        notes = {i: note for i, note in found if nothing is None or note != nothing}
        parts.setdefault(part, {})[name] = {"@notes": notes}
    if not (options["scaling"] or options["curvature"]):
        del parts["scaling"]  # The paper's step model filled these fields too, and never read them.
    sets = {name: old[name] for name in ("k", "front", "reference", "window", "corner", "tally", "measured")}
    return {
        "sets": {**sets, "answer": old["best"]},
        "parts": parts,
        "points": [(point["x"], point["f"], point["extras"]) for point in old["points"]],
        "random": state["random"],
    }
