"""Finished stages of a run, kept on disk.

Every stage is a pure function of the seed and of the stages before it. So a resumed run replays the stored ones
and continues with the very draws that an uninterrupted run would have made.
"""

import json
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from marketron_bayes.errors import InputError
from marketron_bayes.storage import atomic, read_versioned, to_json, write_versioned

CHECKPOINT_VERSION = 2
RENAMED = {
    "vols": "outputs",
    "tried_vols": "tried_outputs",
    "pde_acceptance": "exact_acceptance",
}  # since version 1
Arrays = dict[str, np.ndarray]


def _in_c_order(arrays: Arrays) -> dict[str, Any]:
    """Stored or not, arrays have one memory layout, so later sums over them round alike."""
    return {name: np.array(value, order="C") for name, value in arrays.items()}


class Checkpoint:
    """Stores stages under `folder`; with no folder it stores nothing."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder

    def open(self, identity: dict[str, Any], *, resume: bool, overwrite: bool) -> None:
        """Begin afresh, or check that what is stored came from this `identity`: its data, options and so on."""
        if self.folder is None:
            return
        manifest = self.folder / "manifest.json"
        identity = json.loads(to_json(identity))
        if resume and manifest.exists():
            self._check(manifest, identity)
        elif any(self.folder.glob("*.npz")) and not overwrite:
            raise InputError(
                f"{self.folder.parent} holds an unfinished run. Pass --resume to carry on, or --overwrite to "
                "start again."
            )
        else:
            self.clear()
        write_versioned(manifest, identity, CHECKPOINT_VERSION)

    def _check(self, manifest: Path, identity: dict[str, Any]) -> None:
        stored = read_versioned(
            manifest, CHECKPOINT_VERSION, "Pass --overwrite, without --resume, to start again."
        )
        differing = [
            f"{name} ({stored.get(name)}, not {value})" if len(str(value)) < 12 else name
            for name, value in identity.items()
            if stored.get(name) != value and name != "draws"  # more draws continue the stored ones
        ]
        if differing:
            raise InputError(
                f"Cannot resume: the checkpoint differs in its {' and '.join(differing)}. Repeat the first "
                "command, or pass --overwrite without --resume to start again."
            )

    def stage(
        self, name: str, compute: Callable[[], Arrays], usable: Callable[[Arrays], bool] | None = None
    ) -> Arrays:
        """What `compute` returns, from disk if it has run before and that is still `usable`."""
        if self.folder is None:
            return _in_c_order(compute())
        path = self.folder / f"{name}.npz"
        try:
            with path.open("rb") as handle, np.load(handle, allow_pickle=False) as stored:
                arrays = {RENAMED.get(key, key): array for key, array in stored.items()}
        except (FileNotFoundError, ValueError, EOFError, zipfile.BadZipFile):
            pass  # never computed, or damaged: either way, compute it
        else:
            if usable is None or usable(arrays):
                return arrays
        arrays = _in_c_order(compute())
        with atomic(path) as scratch, scratch.open("wb") as written:
            np.savez(written, **arrays)
        return arrays

    def clear(self) -> None:
        if self.folder is not None and self.folder.exists():
            for path in [
                *self.folder.glob("*.npz"),
                *self.folder.glob(".*.partial"),
                self.folder / "manifest.json",
            ]:
                path.unlink(missing_ok=True)
            if not any(self.folder.iterdir()):
                self.folder.rmdir()
