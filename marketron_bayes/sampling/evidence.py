"""Evidences, Bayes factors, and the one rule that turns a Bayes factor into a verdict."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import expit, logsumexp, softmax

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

    def times(self, other: "Evidence") -> "Evidence":
        """The product of two independent estimates."""
        method = " and ".join(dict.fromkeys([*self.method.split(" and "), *other.method.split(" and ")]))
        return Evidence(self.log + other.log, math.hypot(self.error, other.error), method)

    def over(self, other: "Evidence") -> "Evidence":
        """The Bayes factor of this model against `other`, from independent estimates."""
        return self.times(other._replace(log=-other.log))


def verdict(log_factor: float, error: float) -> Literal["for", "against", "undetermined"]:
    """Whether a Bayes factor exceeds DECISIVE_FACTOR either way, by more than twice its standard error."""
    if not abs(log_factor) - 2 * error > math.log(DECISIVE_FACTOR):
        return "undetermined"
    return "for" if log_factor > 0 else "against"


def mean_weight(log_weights: np.ndarray) -> Evidence:
    """The ratio of two densities' evidences, from the log ratios of the densities at draws of the second.

    The spread of a few ratios understates the error when it is large, so that of their logs counts too.
    """
    logs = np.nan_to_num(log_weights, nan=-np.inf).clip(-1e3, 1e3)
    spread = max(np.std(softmax(logs) * len(logs)), np.std(logs.clip(np.median(logs) - 3)))
    log_mean = float(logsumexp(logs) - np.log(len(logs)))
    return Evidence(log_mean, float(spread / (len(logs) - 1) ** 0.5), "importance sampling")


def bridge_sampling(
    energy: Callable[[np.ndarray], np.ndarray],
    z: np.ndarray,
    log_density: np.ndarray,
    rng: np.random.Generator,
    count: int,
) -> Evidence:
    """The evidence by Meng and Wong's optimal bridge between the draws and `count` points from a normal fit to them.

    `energy` takes a batch of points. z holds the draws (chain, draw, coordinate), and `log_density` is minus their
    energy. The first half of each chain fits the normal and the second enters the estimate, so the two are independent.
    """
    half = z.shape[1] // 2
    normal = Gaussian.of(z[:, :half])
    proposals = normal.draw(count, rng)
    at_draws = log_density[:, half:] + normal.energy(z[:, half:])
    at_proposals = normal.energy(proposals) - energy(proposals)
    effective = min(np.nan_to_num(ess_bulk(at_draws), nan=1.0), at_draws.size)
    odds = np.log(effective / count)
    estimate = float(np.median(at_draws))
    for _ in range(200):
        toward, back = expit(at_proposals + odds - estimate), expit(estimate - odds - at_draws)
        log_toward = logsumexp(-np.logaddexp(0, estimate - odds - at_proposals)) - np.log(count)
        estimate += log_toward - np.log(back.mean()) - odds
    error = np.sqrt(toward.var() / toward.mean() ** 2 / count + back.var() / back.mean() ** 2 / effective)
    return Evidence(float(estimate), float(error), "bridge sampling")
