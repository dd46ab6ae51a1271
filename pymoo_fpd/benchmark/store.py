"""A folder of benchmark runs.

``settings.json`` holds ``{"format": 1, "settings": {...}}``. Each run is ``runs/NAME.npz``, which loads
without pickle: its entry ``meta`` is JSON text with ``format``, ``job``, ``error`` (null unless the run
failed) and ``values``, and its other entries are arrays.
"""

import io
import json
import os
import re
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pymoo_fpd.common import Array

FORMAT = 1


class UsageError(Exception):
    """A mistake in the command, or in its folder, that the user can mend."""


@dataclass
class Run:
    """What one job gave: numbers and arrays, or an error."""

    values: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, Array] = field(default_factory=dict)
    error: str | None = None


class Store:
    """Opens or starts a folder whose runs all have the given settings."""

    def __init__(self, folder: Path, settings: dict[str, Any]) -> None:
        self.folder, path = folder, folder / "settings.json"
        try:
            (folder / "runs").mkdir(parents=True, exist_ok=True)
            if not path.exists() and not any((folder / "runs").glob("*.npz")):
                _write_atomically(path, json.dumps({"format": FORMAT, "settings": settings}, indent=1).encode())
            stored = json.loads(path.read_bytes())
            _require_format(stored, path)
            differing = [name for name in settings if stored["settings"].get(name) != settings[name]]
        except (OSError, ValueError, KeyError, AttributeError) as error:
            raise UsageError(f"Cannot use {path} ({error}). Restore it, or choose another --out.") from None
        if differing:
            was = ", ".join(f"{name} = {stored['settings'].get(name)}, not {settings[name]}" for name in differing)
            raise UsageError(f"{folder} holds runs with other settings: {was}. Use those, or another --out.")

    def _path(self, job: dict[str, Any]) -> Path:
        name = "_".join(str(value) for key, value in job.items() if key != "factory")
        return self.folder / "runs" / (re.sub(r"[^\w.=,+-]", "-", name) + ".npz")

    def save(self, job: dict[str, Any], run: Run) -> None:
        """Write a finished run. A kill leaves either the whole file or none."""
        meta = {"format": FORMAT, "job": job, "error": run.error, "values": run.values}
        buffer = io.BytesIO()
        entries: dict[str, Any] = {"meta": json.dumps(meta), **run.arrays}
        np.savez(buffer, **entries)
        _write_atomically(self._path(job), buffer.getvalue())

    def load(self, job: dict[str, Any]) -> Run | None:
        """Return the job's run, or None if it has not been made."""
        path = self._path(job)
        if not path.exists():
            return None
        try:
            with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as file:
                arrays = dict(file)
            meta = json.loads(str(arrays.pop("meta")))
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            raise UsageError(f"{path} is damaged. Delete it, and the run will be made again.") from None
        _require_format(meta, path)
        if meta["job"] != job:
            raise UsageError(f"{path} holds {meta['job']}, not {job}. Rename the solver, or use another --out.")
        return Run(meta["values"], arrays, meta["error"])


def _require_format(stored: dict[str, Any], path: Path) -> None:
    if stored.get("format") != FORMAT:
        raise UsageError(
            f"{path} has format {stored.get('format')!r}, and this release reads {FORMAT}. Upgrade pymoo_fpd."
        )


def _write_atomically(path: Path, content: bytes) -> None:
    partial = path.with_name(f"{path.name}.{os.getpid()}.partial")
    with open(partial, "wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    os.replace(partial, path)
