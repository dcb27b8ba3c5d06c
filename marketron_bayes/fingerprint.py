"""What tells the inputs of one job from those of another."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from marketron_bayes.storage import plain


def digest(numbers: np.ndarray | None) -> str:
    """A hash of `numbers` in single precision, so that rounding in the last digits does not change it."""
    return hashlib.sha256(b"" if numbers is None else np.asarray(numbers, np.float32).tobytes()).hexdigest()


class Fingerprint(Mapping[str, Any]):
    """A job's inputs by name, as plain JSON values, with a `digest` in place of bulky data. It is immutable.

    Checkpoints store these names and values, and messages show the names. Renaming an entry, or changing how
    its value is computed, therefore changes the checkpoint format.
    """

    __slots__ = ("_encoded",)

    def __init__(self, inputs: Mapping[str, Any]) -> None:
        self._encoded = {name: json.dumps(plain(value)) for name, value in inputs.items()}

    def __getitem__(self, name: str) -> Any:
        return json.loads(self._encoded[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._encoded)

    def __len__(self) -> int:
        return len(self._encoded)

    def __or__(self, more: Mapping[str, Any]) -> "Fingerprint":
        return Fingerprint({**self, **more})

    def __repr__(self) -> str:
        return f"Fingerprint({dict(self)})"

    def without(self, *names: str) -> "Fingerprint":
        return Fingerprint({name: value for name, value in self.items() if name not in names})

    def differences(self, stored: Mapping[str, Any]) -> list[str]:
        """The names of the inputs for which `stored` has another value. One that it lacks counts as None."""
        return [name for name, value in self.items() if stored.get(name) != value]
