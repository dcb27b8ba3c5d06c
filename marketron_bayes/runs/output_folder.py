"""A folder that the package shares with its user, and the record of which files in it are the package's.

The record holds a checksum of each file that we wrote. So a file of the user's, or one that they have edited, is
never replaced; damage is noticed; and a run's summary and analyses are tied to the draws that they came from.
"""

import contextlib
import hashlib
import os
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePosixPath

from marketron_bayes.errors import InputError
from marketron_bayes.runs.recognition import (
    POSTERIOR_FILE,
    STUDY_FILE,
    is_posterior_file,
    released_files,
    renamed_analyses,
)
from marketron_bayes.storage import atomic, foreign_file, read_versioned, write_versioned

RECORD_FILE, RECORD_VERSION = "marketron-files.json", 1


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


class OutputFolder:
    """The record of `path` as it stood when this was made. To write, make it under the folder's lock.

    Attributes:
        checksums: For each of our files, by its path within the folder, the checksums that it may have. There are
            two while it is being replaced, so that an interruption leaves the record true.
        read_only: Analyses in an older release's folder that may be the user's copies. They belong to the run
            until its draws are replaced, but are never replaced or removed.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.checksums: dict[str, list[str]] = {}
        self.read_only: list[str] = []
        if (path / RECORD_FILE).exists():
            self._read_record()
        if not {POSTERIOR_FILE, STUDY_FILE} & set(self.checksums):
            for name in released_files(path):
                self.checksums.setdefault(name, [_checksum((path / name).read_bytes())])
            self.read_only = renamed_analyses(path) if POSTERIOR_FILE in self.checksums else []

    def _read_record(self) -> None:
        path, remedy = (
            self.path / RECORD_FILE,
            "Delete it: the folder's files are then known by their content.",
        )
        record = read_versioned(path, RECORD_VERSION, remedy)
        try:
            self.checksums = {name: list(checksums) for name, checksums in record["sha256"].items()}
            self.read_only = list(record["read_only"])
            names = [PurePosixPath(name) for name in [*self.checksums, *self.read_only]]
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{path} is damaged. {remedy}") from error
        if any(name.is_absolute() or ".." in name.parts for name in names):
            raise InputError(f"{path} names a file outside its folder. {remedy}")

    def holds(self, name: str) -> bool:
        """Whether the file exists and is ours."""
        path = self.path / name
        if name == POSTERIOR_FILE and is_posterior_file(path):
            return True  # even if it is damaged, so that --overwrite can replace it
        return (
            name in self.checksums and path.is_file() and _checksum(path.read_bytes()) in self.checksums[name]
        )

    def read(self, name: str, remedy: str) -> bytes:
        """A file's content, which must be what we wrote. `remedy` says what to do if it is not."""
        content = (self.path / name).read_bytes()
        if name not in self.read_only and _checksum(content) not in self.checksums.get(name, []):
            raise InputError(
                f"{self.path / name} is damaged, or is not the file that was written there. {remedy}"
            )
        return content

    def check_writable(self, names: Iterable[str]) -> None:
        """Refuse, by name, if writing any of these files would replace one that is not ours."""
        for name in names:
            path = self.path / name
            if os.path.lexists(path.parent) and not path.parent.is_dir():
                raise foreign_file(path.parent)
            if not os.path.lexists(path) or self.holds(name):
                continue
            if name not in self.checksums:
                raise foreign_file(path)
            raise InputError(
                f"{path} has changed since marketron-bayes wrote it, so it is left alone. Move or delete it, and "
                "repeat the command."
            )

    def write(self, files: Mapping[str, bytes | str], *, remove: Iterable[str] = ()) -> None:
        """Remove those files of `remove` that are ours, and then put `files` in place, in their order.

        Every file is first written under a scratch name, so a refusal or a full disk changes nothing.
        """
        contents = {name: text.encode() if isinstance(text, str) else text for name, text in files.items()}
        remove = list(remove)
        outdated = [name for name in remove if name in self.checksums]
        self.check_writable([*contents, *outdated])
        written = {name: [_checksum(content)] for name, content in contents.items()}
        self.read_only = [name for name in self.read_only if name not in remove and name not in contents]
        with contextlib.ExitStack() as stack:  # it moves the files into place in reverse order as it closes
            for name in reversed(contents):
                stack.enter_context(atomic(self.path / name)).write_bytes(contents[name])
            self._record(
                self.checksums | {name: self.checksums.get(name, []) + written[name] for name in written}
            )
            for name in outdated:
                (self.path / name).unlink(missing_ok=True)
        self._record({name: sums for name, sums in self.checksums.items() if name not in outdated} | written)

    def _record(self, checksums: dict[str, list[str]]) -> None:
        self.checksums = checksums
        write_versioned(
            self.path / RECORD_FILE, {"sha256": checksums, "read_only": self.read_only}, RECORD_VERSION
        )
