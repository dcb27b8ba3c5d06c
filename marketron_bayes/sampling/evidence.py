"""Evidences, Bayes factors, and the one rule that turns a Bayes factor into a verdict."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import expit, logsumexp

from marketron_bayes.parallel import in_threads
from marketron_bayes.sampling.density import Density, evaluate
from marketron_bayes.sampling.diagnostics import ess_bulk
from marketron_bayes.sampling.modes import Gaussian

DECISIVE_FACTOR = 3.0  # the Bayes factor, either way, that a verdict needs


class Evidence(NamedTuple):
    """The log of a marginal likelihood, or of a ratio of two.

    `error` is its standard error from all the sources that `method` can measure, and NaN if it can measure none.
    """

    log: float
    error: float
    method: str

    def over(self, other: "Evidence") -> "Evidence":
        """The Bayes factor of this model against `other`, from independent estimates."""
        method = " and ".join(dict.fromkeys((self.method, other.method)))
        return Evidence(self.log - other.log, math.hypot(self.error, other.error), method)


def verdict(log_factor: float, error: float) -> Literal["for", "against", "undetermined"]:
    """Whether a Bayes factor exceeds DECISIVE_FACTOR either way, by more than twice its standard error."""
    if not abs(log_factor) - 2 * error > math.log(DECISIVE_FACTOR):
        return "undetermined"
    return "for" if log_factor > 0 else "against"


def log_evidence(
    target: Density, scores: np.ndarray, log_density: np.ndarray, rng: np.random.Generator, count: int = 400
) -> tuple[float, float]:
    """`bridged`, for a density that is evaluated one point at a time."""

    def energies(points: np.ndarray) -> np.ndarray:
        return np.array(in_threads(lambda point: evaluate(target, point)[1], points))

    return bridged(energies, scores, log_density, rng, count)


def bridged(
    energy: Callable[[np.ndarray], np.ndarray],
    scores: np.ndarray,
    log_density: np.ndarray,
    rng: np.random.Generator,
    count: int,
) -> tuple[float, float]:
    """The log marginal likelihood and its Monte Carlo error, by Meng and Wong's optimal bridge.

    `scores` are draws (chain, draw, name), and `log_density` is minus their energy. The first half of each
    chain fits the normal and the second enters the estimate, which keeps the two independent.
    """
    half = scores.shape[1] // 2
    normal = Gaussian.of(scores[:, :half])
    proposals = normal.draw(count, rng)
    at_draws = log_density[:, half:] + normal.energy(scores[:, half:])
    at_proposals = normal.energy(proposals) - energy(proposals)
    effective = min(np.nan_to_num(ess_bulk(at_draws), nan=1.0), at_draws.size)
    odds = np.log(effective / count)
    estimate = float(np.median(at_draws))
    for _ in range(200):
        toward, back = expit(at_proposals + odds - estimate), expit(estimate - odds - at_draws)
        log_toward = logsumexp(-np.logaddexp(0, estimate - odds - at_proposals)) - np.log(count)
        estimate += log_toward - np.log(back.mean()) - odds
    error = np.sqrt(toward.var() / toward.mean() ** 2 / count + back.var() / back.mean() ** 2 / effective)
    return float(estimate), float(error)
