"""The folder of a run of any kind: locking it, claiming it and naming it."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import filelock

from marketron_bayes.errors import InputError
from marketron_bayes.runs.output_folder import OutputFolder
from marketron_bayes.runs.recognition import (
    ANALYSES,
    ANALYSIS_FILES,
    POSTERIOR_FILE,
    REPORT_FILE,
    STUDY_FILE,
    SUMMARY_FILE,
)
from marketron_bayes.sampling.checkpoint import Checkpoint

LOCK_FILE = ".marketron-bayes.lock"
RUN_FILES = (POSTERIOR_FILE, SUMMARY_FILE, REPORT_FILE, *ANALYSIS_FILES)
# The folders, within a run's, of the checkpoints of its own draws, of its closes' draws, and of added draws.
CHECKPOINT, CLOSES_CHECKPOINT, EXTENSION_CHECKPOINT = "checkpoint", "checkpoint-closes", "extension"
SHORT_WRITE_SECONDS = 60.0  # how long an analysis waits for another to finish writing the report


class FolderInUse(InputError):
    """Another job holds the folder's lock."""


@contextlib.contextmanager
def locked(folder: Path, *, wait: float = 0.0) -> Iterator[None]:
    """Create `folder`, and keep every other job from writing there. Give up after `wait` seconds.

    The lock is the operating system's, so it ends with the process however that ends.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot create the folder {folder}: {error.strerror}. Choose another.") from error
    if not os.access(folder, os.W_OK):
        yield  # what is finished in a read-only folder can still be read
        return
    lock = filelock.FileLock(folder / LOCK_FILE)
    try:
        lock.acquire(timeout=wait)
    except filelock.Timeout:
        raise FolderInUse(
            f"Another marketron-bayes job is writing to {folder}. Wait until it ends, or choose another folder."
        ) from None
    try:
        yield
    finally:
        # Removing the file while it is still locked is safe: filelock discards a lock on a removed file.
        with contextlib.suppress(OSError):
            (folder / LOCK_FILE).unlink()
        lock.release()


def require_write_access(folder: Path) -> None:
    if not os.access(folder, os.W_OK):
        raise InputError(f"The folder {folder} is not writable. Choose another.")


def derived_files(output: OutputFolder) -> list[str]:
    """The files that were computed from a run's draws, and are out of date once those are replaced."""
    analyses = [name for name in (*output.checksums, *output.read_only) if name.startswith(f"{ANALYSES}/")]
    return [SUMMARY_FILE, REPORT_FILE, *analyses]


def claim_folder(folder: Path, *, overwrite: bool) -> None:
    """Make sure, before any work, that a run can be written to the locked `folder` and destroys nothing unasked."""
    output = OutputFolder(folder)
    if output.holds(STUDY_FILE):
        raise InputError(f"{folder} holds a study. Give the run a folder of its own.")
    if output.holds(POSTERIOR_FILE) and not overwrite:
        raise InputError(f"{folder} already holds a run. Choose another folder, or pass --overwrite.")
    output.check_writable([*RUN_FILES, *(name for name in derived_files(output) if name in output.checksums)])
    require_write_access(folder)


def claim_afresh(folder: Path, *, overwrite: bool) -> None:
    """As `claim_folder`, for a new run. An unfinished one is refused, or with `overwrite` removed."""
    claim_folder(folder, overwrite=overwrite)
    for name in (CHECKPOINT, CLOSES_CHECKPOINT):
        if overwrite:
            Checkpoint(folder / name).clear()
        else:
            Checkpoint(folder / name).refuse_if_unfinished()


def is_unfinished(folder: Path) -> bool:
    return any(Checkpoint(folder / name).exists() for name in (CHECKPOINT, CLOSES_CHECKPOINT))


def run_folder(path: Path) -> Path:
    """People name a run by its folder, or by its posterior file."""
    return path.parent if path.name == POSTERIOR_FILE else path
