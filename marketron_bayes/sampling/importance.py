"""Importance sampling of a density that is cheap to evaluate, from a mixture of Student's t that adapts to it.

The mixture follows curved ridges and several modes alike. It is refitted to its own weighted draws (population
Monte Carlo), whose weights are flattened for as long as too few of them count.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from marketron_bayes.sampling.density import Density
from marketron_bayes.sampling.modes import Gaussian

FREEDOM = 12.0
PIECES = (-1.0, 0.0, 1.0)  # where a mode's components start, in deviations along its widest axis
DRAWS, REFITS = 3000, 14
COUNTING = 0.12  # the share of effective draws that a refit needs, and at which refitting ends
LEAST_WEIGHT = 0.01


class Mixture(NamedTuple):
    weights: np.ndarray
    shapes: list[Gaussian]

    @classmethod
    def around(cls, modes: list[Gaussian]) -> "Mixture":
        shapes = []
        for centre, root in modes:
            axes, widths, _ = np.linalg.svd(root)
            shapes += [Gaussian(centre + piece * widths[0] * axes[:, 0], root) for piece in PIECES]
        return cls(np.full(len(shapes), 1 / len(shapes)), shapes)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        white = rng.standard_normal((count, len(self.shapes[0].centre)))
        white *= np.sqrt(FREEDOM / rng.chisquare(FREEDOM, (count, 1)))
        parts = np.split(white, np.cumsum(rng.multinomial(count, self.weights))[:-1])
        return np.concatenate([shape.colour(part) for shape, part in zip(self.shapes, parts, strict=True)])

    def terms(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each component's weighted log density, with the constant of `Density.energy`; and the squared distances."""
        half = (FREEDOM + scores.shape[-1]) / 2
        constant = math.lgamma(half) - math.lgamma(FREEDOM / 2) - scores.shape[-1] / 2 * math.log(FREEDOM / 2)
        distances = np.array([(shape.whiten(scores) ** 2).sum(axis=-1) for shape in self.shapes])
        heights = np.log(self.weights) - [np.log(np.diag(shape.root)).sum() for shape in self.shapes]
        return constant + heights[:, None] - half * np.log1p(distances / FREEDOM), distances

    def refitted(self, scores: np.ndarray, weights: np.ndarray) -> "Mixture":
        """One step of expectation and maximization. A component with few draws of its own changes little."""
        (logs, distances), size = self.terms(scores), scores.shape[-1]
        shares, shapes = softmax(logs, axis=0) * weights + 1e-300, []
        for (centre, root), share, distance in zip(self.shapes, shares, distances, strict=True):
            own = share / share.sum()
            trust = 1 / (1 + 2 * size * np.sum(own**2))
            own = own * (FREEDOM + size) / (FREEDOM + distance)
            mean = own @ scores / own.sum()
            covariance = trust * ((scores - mean).T * own) @ (scores - mean) + (1 - trust) * root @ root.T
            shapes.append(Gaussian(centre + trust * (mean - centre), np.linalg.cholesky(covariance)))
        held = shares.sum(axis=1) + LEAST_WEIGHT
        return Mixture(held / held.sum(), shapes)


class Weighed(NamedTuple):
    """Draws of `mixture`, and the log of the density over the mixture's at each."""

    mixture: Mixture
    scores: np.ndarray
    log_weights: np.ndarray

    def resampled(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.scores[rng.choice(len(self.scores), count, p=softmax(self.log_weights))]


def log_mean(log_weights: np.ndarray) -> tuple[float, float]:
    """The log of the mean weight, and its standard error."""
    if not np.isfinite(log_weights).any():
        return -np.inf, np.inf
    error = np.sqrt(max(1 / _counting(log_weights) - 1, 0.0) / (len(log_weights) - 1))
    return float(logsumexp(log_weights) - np.log(len(log_weights))), float(error)


def _counting(log_weights: np.ndarray) -> float:
    return float(1 / np.sum(softmax(log_weights) ** 2) / len(log_weights))


def _weighed(target: Density, mixture: Mixture, count: int, rng: np.random.Generator) -> Weighed:
    scores = mixture.draw(count, rng)
    with np.errstate(all="ignore"):
        logs = -np.asarray(target.energy(scores)) - logsumexp(mixture.terms(scores)[0], axis=0)
    return Weighed(mixture, scores, np.where(np.isfinite(logs), logs, -np.inf))


def adapted(target: Density, mixture: Mixture, rng: np.random.Generator) -> Weighed:
    """Fresh draws from `mixture` once it has adapted to `target`. Their mean weight is the evidence."""
    for _ in range(REFITS):
        drawn = _weighed(target, mixture, DRAWS, rng)
        flattened = (power * drawn.log_weights for power in 0.8 ** np.arange(60))
        logs = next((logs for logs in flattened if _counting(logs) >= COUNTING), np.zeros(DRAWS))
        mixture = mixture.refitted(drawn.scores, softmax(logs))
        if _counting(drawn.log_weights) >= COUNTING:
            break
    return _weighed(target, mixture, 2 * DRAWS, rng)
