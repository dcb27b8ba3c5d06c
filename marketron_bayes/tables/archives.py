"""From a path to the bytes inside it, through gzip and zip, within a size limit."""

import gzip
import io
import zipfile
import zlib
from pathlib import Path, PurePosixPath

from marketron_bayes.errors import InputError
from marketron_bayes.tables.limits import Budget, check_tables

DEEPEST_NESTING = 3
ZIP, GZIP = b"PK\x03\x04", b"\x1f\x8b"


def unpack(path: Path) -> list[tuple[str, bytes]]:
    """The name and content of each file at `path`. A workbook stays whole."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name the files in it, as in {path / '*.csv'}.")
    try:
        Budget(str(path)).spend(path.stat().st_size)
        with path.open("rb") as handle:
            data = _read_within(handle, Budget(str(path)))  # A pipe has no size beforehand.
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None

    parts, waiting, budget = [], [(str(path), data, 0)], Budget(str(path))
    try:
        while waiting:
            name, data, depth = waiting.pop(0)
            if not data.startswith((GZIP, ZIP)):
                parts.append((name, data))
            elif depth == DEEPEST_NESTING:
                raise InputError(f"{path} has archives nested too deeply. Unpack it first.")
            elif data.startswith(GZIP):
                data = _read_within(gzip.GzipFile(fileobj=io.BytesIO(data)), budget)
                waiting.append((name, data, depth + 1))
            else:
                with zipfile.ZipFile(io.BytesIO(data)) as archive:
                    members = [member for member in archive.infolist() if _is_content(member)]
                    budget.spend(sum(member.file_size for member in members))
                    if "xl/workbook.xml" in archive.namelist():
                        parts.append((name, data))
                        continue
                    check_tables(str(path), len(parts) + len(waiting) + len(members))
                    for member in members:
                        with archive.open(member) as inner:
                            waiting.append(
                                (f"{name}:{member.filename}", inner.read(member.file_size), depth + 1)
                            )
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile):
        raise InputError(f"{path} is a damaged or encrypted archive. Download or unpack it again.") from None
    return parts


def _read_within(stream: io.BufferedIOBase, budget: Budget) -> bytes:
    """All of a stream, stopping as soon as it passes the limit."""
    chunks = []
    while chunk := stream.read(2**20):
        budget.spend(len(chunk))
        chunks.append(chunk)
    return b"".join(chunks)


def _is_content(member: zipfile.ZipInfo) -> bool:
    """False for folders, and for the shadow files that macOS adds."""
    return not member.is_dir() and not PurePosixPath(member.filename).name.startswith(("._", ".DS_Store"))
