"""Phrases that the analyses' conclusions share."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np


def listing(names: Sequence[str]) -> str:
    """The names as a list in prose, as in `a, b and c`."""
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def with_interval(band: Mapping[str, Any], style: str, index: Any = ()) -> str:
    """A band in prose, as in `0.45 (90% interval 0.06 to 4)`. `index` picks one point of a band of curves."""
    median, lower, upper = (
        format(np.asarray(band[end])[index], style) for end in ("median", "lower", "upper")
    )
    return f"{median} (90% interval {lower} to {upper})"


def combination(names: Sequence[str], vector: np.ndarray, smallest_shown: float = 0.25) -> str:
    """A unit vector's large components, as in `+0.81 beta +0.55 mu`."""
    order = np.argsort(-np.abs(vector))
    vector = vector * np.sign(vector[order[0]])
    return " ".join(f"{vector[i]:+.2f} {names[i]}" for i in order if abs(vector[i]) >= smallest_shown)
