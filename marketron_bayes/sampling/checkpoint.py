"""Finished stages of a run, kept on disk.

Every stage is a pure function of the seed and of the stages before it. So a resumed run replays the stored ones
and continues with the very draws that an uninterrupted run would have made.
"""

import json
import os
import re
import threading
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from marketron_bayes.errors import InputError
from marketron_bayes.fingerprint import Fingerprint
from marketron_bayes.storage import atomic, foreign_file, read_versioned, scratch_path, write_versioned

CHECKPOINT_VERSION = 3  # `migration` takes over what versions 1 and 2 stored
MANIFEST = "manifest.json"
# Manifests up to release 0.2 do not list their stages, which then go by these names.
STAGE_NAME = re.compile(r"(from\d+-)?(modes\d*|audit\d+|prior|mode\d+-[\w-]+)")
# The arrays of a stage that had other names in format versions 1 and 2.
RENAMED = {
    "scores": "z",
    "vols": "outputs",
    "tried_vols": "tried_outputs",
    "pde_acceptance": "exact_acceptance",
}
Arrays = dict[str, np.ndarray]


def _in_c_order(arrays: Arrays) -> dict[str, Any]:
    """Stored or not, arrays have one memory layout, so later sums over them round alike."""
    return {name: np.array(value, order="C") for name, value in arrays.items()}


def _named_like_stages(folder: Path) -> list[str]:
    return sorted(path.stem for path in folder.glob("*.npz") if STAGE_NAME.fullmatch(path.stem))


class Checkpoint:
    """Stores stages under `folder`; with no folder it stores nothing.

    The manifest holds the fingerprint of the inputs, and lists the stages. Any other file in the folder is the
    user's, and is never read, replaced or removed.
    """

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder
        self._manifest: dict[str, Any] | None = None  # from `open` until `clear`
        self._manifest_lock = threading.Lock()

    def open(
        self, inputs: Mapping[str, Any], *, resume: bool, overwrite: bool, replaces_run: bool = False
    ) -> None:
        """Begin afresh, or check that what is stored came from these `inputs`: the data, options and so on.

        `replaces_run` records that any finished run beside the checkpoint is to be overwritten.
        """
        if self.folder is None:
            return
        fingerprint, stages = Fingerprint(inputs), []
        if resume and self.exists():
            self._check(self.folder, fingerprint)
            stages, replaces_run = self._stages(), replaces_run or self.replaces_run()
        else:
            if not overwrite:
                self.refuse_if_unfinished()
            self.clear()
            if os.path.lexists(self.folder / MANIFEST):
                raise foreign_file(self.folder / MANIFEST)
        self._manifest = {**fingerprint, "replaces_run": replaces_run, "stages": stages}
        write_versioned(self.folder / MANIFEST, self._manifest, CHECKPOINT_VERSION)

    def exists(self) -> bool:
        """Whether a run has begun to store its stages here."""
        return self._stored_manifest() is not None

    def replaces_run(self) -> bool:
        """Whether this work was begun in order to overwrite the finished run beside it."""
        return bool((self._stored_manifest() or {}).get("replaces_run"))

    def refuse_if_unfinished(self) -> None:
        if self.folder and any((self.folder / f"{name}.npz").exists() for name in self._stages()):
            raise InputError(
                f"{self.folder.parent} holds an unfinished run. Pass --resume to carry on, or --overwrite to "
                "start again."
            )

    def _stored_manifest(self) -> dict[str, Any] | None:
        """The manifest on disk. It is empty if it is damaged, and None if it is absent or another program's."""
        if self.folder is None or not (self.folder / MANIFEST).is_file():
            return None
        try:
            stored = json.loads((self.folder / MANIFEST).read_bytes())
        except ValueError:
            return {} if _named_like_stages(self.folder) else None
        is_ours = isinstance(stored, dict) and {"format_version", "sampler", "chains", "seed"} <= set(stored)
        return stored if is_ours else None

    def _stages(self) -> list[str]:
        """The names of the stages on disk."""
        if self.folder is None or (stored := self._stored_manifest()) is None:
            return []
        names = stored["stages"] if "stages" in stored else _named_like_stages(self.folder)
        return [
            name for name in names if Path(name).name == name
        ]  # a manifest cannot point out of its folder

    def _check(self, folder: Path, fingerprint: Fingerprint) -> None:
        stored = read_versioned(
            folder / MANIFEST, CHECKPOINT_VERSION, "Pass --overwrite, without --resume, to start again."
        )
        differing = [
            f"{name} ({stored.get(name)}, not {fingerprint[name]})"
            if len(str(fingerprint[name])) < 12
            else name
            for name in fingerprint.without("draws").differences(
                stored
            )  # more draws continue the stored ones
        ]
        if differing:
            raise InputError(
                f"Cannot resume: the checkpoint differs in its {' and '.join(differing)}. Repeat the first "
                "command, or pass --overwrite without --resume to start again."
            )

    def stored(self, prefix: str) -> dict[str, Arrays]:
        """The intact stages whose names begin with `prefix`."""
        found = {name: self._read(name) for name in self._stages() if name.startswith(prefix)}
        return {name: arrays for name, arrays in found.items() if arrays is not None}

    def _read(self, name: str) -> Arrays | None:
        """A stage, or None if it was never computed or is damaged."""
        assert self.folder
        try:
            with (
                (self.folder / f"{name}.npz").open("rb") as handle,
                np.load(handle, allow_pickle=False) as stored,
            ):
                return {RENAMED.get(key, key): array for key, array in stored.items()}
        except (FileNotFoundError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def stage(self, name: str, compute: Callable[[], Arrays]) -> Arrays:
        """What `compute` returns, from disk if it has run before."""
        if self.folder is None:
            return _in_c_order(compute())
        path = self.folder / f"{name}.npz"
        self._register(name, path)
        if (stored := self._read(name)) is not None:
            return stored
        arrays = _in_c_order(compute())
        with atomic(path) as scratch, scratch.open("wb") as written:
            np.savez(written, **arrays)
        return arrays

    def _register(self, name: str, path: Path) -> None:
        """List a stage before its file is written, so that no interruption can leave the file unlisted."""
        with self._manifest_lock:
            if self._manifest is None or name in self._manifest["stages"]:
                return
            if os.path.lexists(path):
                raise foreign_file(path)
            self._manifest["stages"].append(name)
            write_versioned(path.parent / MANIFEST, self._manifest, CHECKPOINT_VERSION)

    def clear(self) -> None:
        """Remove the stages and the manifest, and the folder too if nothing else is in it."""
        if self.folder is None or not self.exists():
            return
        for name in [*(f"{stage}.npz" for stage in self._stages()), MANIFEST]:
            scratch_path(self.folder / name).unlink(missing_ok=True)
            (self.folder / name).unlink(missing_ok=True)
        self._manifest = None
        if not self.folder.is_symlink() and not any(self.folder.iterdir()):
            self.folder.rmdir()
