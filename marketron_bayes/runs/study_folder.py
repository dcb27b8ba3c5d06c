"""The output folder of a many-task job, which a rerun continues."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from marketron_bayes.errors import InputError
from marketron_bayes.fingerprint import Fingerprint
from marketron_bayes.runs.folder import is_unfinished, locked, require_write_access
from marketron_bayes.runs.output_folder import OutputFolder
from marketron_bayes.runs.recognition import POSTERIOR_FILE, STUDY_FILE
from marketron_bayes.storage import foreign_file, read_versioned, versioned_json

STUDY_VERSION = 1


@contextlib.contextmanager
def open_study(folder: Path, kind: str, settings: dict[str, Any], files: Iterable[str]) -> Iterator[None]:
    """Lock `folder` for a study that will write `files`, of which none may be the user's.

    The settings are recorded, or checked against those of the results that are there already.
    """
    with locked(folder):
        output, wanted = OutputFolder(folder), Fingerprint({"kind": kind, **settings})
        if (folder / POSTERIOR_FILE).exists() or is_unfinished(folder):
            raise InputError(f"{folder} holds a single run. Give {kind} a folder of its own.")
        require_write_access(folder)
        if is_continued := (folder / STUDY_FILE).exists():
            _check_settings(output, wanted)
        output.check_writable(files)
        if not is_continued:
            output.write({STUDY_FILE: versioned_json(dict(wanted), STUDY_VERSION)})
        yield


def _check_settings(output: OutputFolder, wanted: Fingerprint) -> None:
    if STUDY_FILE not in output.checksums:
        raise foreign_file(output.path / STUDY_FILE)
    remedy = "Delete it if the settings are unchanged."
    stored = read_versioned(output.path / STUDY_FILE, STUDY_VERSION, remedy, output.read(STUDY_FILE, remedy))
    # Settings that a later release adds are absent from an older manifest, and count as agreeing.
    if differing := [name for name in wanted.differences(stored) if name in stored]:
        raise InputError(
            f"{output.path} holds results for another {', '.join(differing)}. Repeat that, or choose another folder."
        )


def set_aside(result: Path) -> Path:
    """Move a result that is out of date into the folder `replaced` beside it, and return its new path."""
    shelf = result.parent / "replaced"
    shelf.mkdir(exist_ok=True)
    places = (shelf / f"{result.name}.{number}" for number in itertools.count(1))
    return result.rename(next(place for place in places if not place.exists()))
