"""The verdict on k = mu, which the tests from options and from closes share."""

from collections.abc import Iterable
from typing import Literal

from marketron_bayes.sampling.evidence import verdict

Verdict = Literal["equilibrium", "driven", "undetermined"]
_NAMES: dict[str, Verdict] = {"for": "equilibrium", "against": "driven", "undetermined": "undetermined"}


def verdict_on_equal_rates(log_factor: float, error: float) -> Verdict:
    """From the log Bayes factor in favour of k = mu, and its standard error."""
    return _NAMES[verdict(log_factor, error)]


def unanimous(verdicts: Iterable[Verdict]) -> Verdict:
    """The verdict on which all the variants of a test agree."""
    distinct = set(verdicts)
    return distinct.pop() if len(distinct) == 1 else "undetermined"
