"""Versioned JSON, and writes that leave either the old file or the whole new one, whatever interrupts them."""

import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from marketron_bayes.errors import InputError


def foreign_file(path: Path) -> InputError:
    """The refusal to replace a file of the user's."""
    return InputError(
        f"{path} is in the way, and marketron-bayes did not write it, so it is left alone. Move it, or choose "
        "another place to write to."
    )


def scratch_path(path: Path) -> Path:
    """Where the content of `path` is written before it is moved into place."""
    return path.with_name(f".{path.name}.partial")


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path beside `path`, and move it into place once the block has written it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = scratch_path(path)
    try:
        yield scratch
        with scratch.open("rb+") as handle:
            os.fsync(handle.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def plain(value: Any) -> Any:
    """`value` as the types that strict JSON has: arrays become lists, NaN and infinity become None."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def to_json(value: Any) -> str:
    return json.dumps(plain(value), indent=2) + "\n"


def versioned_json(content: dict[str, Any], version: int) -> str:
    return to_json({"format_version": version, **content})


def write_versioned(path: Path, content: dict[str, Any], version: int) -> None:
    write_text(path, versioned_json(content, version))


def read_versioned(path: Path, version: int, remedy: str, content: bytes | None = None) -> dict[str, Any]:
    """A JSON object whose `format_version` is at most `version`. `remedy` says what to do if it is damaged.

    `content` is the file's, if the caller has read it already.
    """
    try:
        stored = json.loads(path.read_bytes() if content is None else content)
        newer = int(stored["format_version"]) > version
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged. {remedy}") from error
    if newer:
        raise InputError(f"{path} was written by a later release. Upgrade marketron-bayes.")
    return stored
