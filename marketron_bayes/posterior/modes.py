"""The posterior's modes, by multistart Gauss-Newton, each with its Laplace approximation."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special

from marketron_bayes.dynamics.params import Value
from marketron_bayes.parallel import in_threads
from marketron_bayes.posterior.space import Space
from marketron_bayes.posterior.target import Target

SAME_BASIN = 3.0  # standard deviations within which two optima are one


class Gaussian(NamedTuple):
    """A normal approximation in scores. `root` is the lower Cholesky factor of the covariance."""

    centre: np.ndarray
    root: np.ndarray

    @classmethod
    def of(cls, scores: np.ndarray) -> "Gaussian":
        """The fit to draws (..., name)."""
        flat = scores.reshape(-1, scores.shape[-1])
        covariance = np.atleast_2d(np.cov(flat.T))
        return cls(
            flat.mean(axis=0), np.linalg.cholesky(covariance + np.diag(1e-8 * np.diag(covariance) + 1e-14))
        )

    def whiten(self, scores: np.ndarray) -> np.ndarray:
        return (scores - self.centre) @ np.linalg.inv(self.root).T

    def colour(self, white: Value) -> Value:
        return self.centre + white @ self.root.T

    def draw(self, count: int, rng: np.random.Generator, inflation: float = 1.0) -> np.ndarray:
        return self.colour(inflation * rng.standard_normal((count, len(self.centre))))

    def energy(self, scores: np.ndarray) -> np.ndarray:
        """Minus the log density, with the same constant left out as in `Target.energy`."""
        return (self.whiten(scores) ** 2).sum(axis=-1) / 2 + np.log(np.diag(self.root)).sum()

    def holds(self, scores: np.ndarray) -> bool:
        return bool(np.linalg.norm(self.whiten(scores)) < SAME_BASIN)


class Mode(NamedTuple):
    shape: Gaussian
    log_evidence: float  # by Laplace's approximation


def starts(space: Space, count: int, level: float, rng: np.random.Generator) -> np.ndarray:
    """Scores to start from: spread over the prior, but at the market's vol `level` and a modest coupling.

    Successive starts take each sign of alpha and rho in turn, since mirror modes differ in those.
    """
    strata = np.argsort(rng.random((count, len(space.names))), axis=0)
    scores = 0.8 * scipy.special.ndtri((strata + 0.5) / count)
    values = space.values(scores)
    wanted = {
        "sigma0": np.full(count, 0.85 * level),
        "c": values["c"] * 0.2 ** (np.arange(count) < 0.75 * count),
    }
    for index, name in enumerate(space.names):
        if name in wanted:
            scores[:, index] = np.clip(space.marginal(name, values).score(wanted[name]), -2.5, 2.5)
        elif name in ("tilt", "alpha", "rho"):
            turns = np.arange(count) + 1 + (np.arange(count) // 4 if name == "rho" else 1)
            scores[:, index] = (0.5 + np.abs(scores[:, index]) / 2) * (-1.0) ** turns
    return scores


def climb(target: Target, start: np.ndarray, moving: slice) -> np.ndarray:
    """The mode nearest `start` over the scores `moving`, alternating with the error scales."""
    scores, scales = start.copy(), slice(target.space.priced, None)

    def moved(part: slice, to: np.ndarray) -> np.ndarray:
        point = scores.copy()
        point[part] = to
        return point

    def rescale() -> float:
        vols = target.vols(scores)
        if len(scores[scales]):
            best = scipy.optimize.minimize(lambda to: target.energy(moved(scales, to), vols), scores[scales])
            scores[scales] = best.x
        return float(target.energy(scores, vols))

    energy = rescale()
    for _ in range(6):
        whitened = _whitener(target, scores)
        scores[moving] = scipy.optimize.least_squares(
            lambda to, whitened=whitened: whitened(moved(moving, to)), scores[moving], ftol=3e-4, max_nfev=15
        ).x
        energy, before = rescale(), energy
        if before - energy < 0.1:
            break
    return scores


def _whitener(target: Target, at: np.ndarray) -> functools.partial:
    """Residuals whose half sum of squares is the energy, with the error scales held as they are `at`."""
    sd = np.sqrt(target.likelihood.variance(target.space.values(at)))
    return functools.partial(_residuals, target, sd)


def _residuals(target: Target, sd: np.ndarray, scores: np.ndarray) -> np.ndarray:
    return np.concatenate([target.likelihood.residuals(target.vols(scores)) / sd, scores])


def laplace(target: Target, scores: np.ndarray) -> Mode:
    """The Fisher-matrix approximation at a mode. Cut scores keep their prior; the rest are conditional."""
    space, likelihood = target.space, target.likelihood
    jacobian = scipy.optimize.approx_fprime(scores, _whitener(target, scores), 1e-6)
    by_scale = scipy.optimize.approx_fprime(
        scores, lambda point: np.log(likelihood.variance(space.values(point))) * likelihood.present, 1e-6
    )
    precision = jacobian.T @ jacobian + by_scale.T @ by_scale / 2
    free = slice(space.cut, None)
    root = np.eye(len(scores))
    root[free, free] = np.linalg.cholesky(np.linalg.inv(precision[free, free]))
    root[free, : space.cut] = -np.linalg.solve(precision[free, free], precision[free, : space.cut])
    return Mode(Gaussian(scores, root), float(np.log(np.diag(root)).sum() - target.price(scores)[1]))


def find_modes(target: Target, first: np.ndarray) -> list[Mode]:
    """The distinct modes reached from the starts `first`, heaviest first. Cut scores stay at their medians."""
    cut = target.space.cut
    first = np.where(np.arange(first.shape[1]) < cut, 0.0, first)
    found = in_threads(
        lambda start: laplace(target, climb(target, start, slice(cut, target.space.priced))), first
    )
    distinct: list[Mode] = []
    for mode in sorted(found, key=lambda mode: -mode.log_evidence):
        if not any(_joined(target, kept.shape, mode.shape) for kept in distinct):
            distinct.append(mode)
    return distinct


def _joined(target: Target, one: Gaussian, other: Gaussian) -> bool:
    """Whether two optima share a basin: they are close, or no ridge lies between them."""
    if one.holds(other.centre):
        return True
    energies = [target.price(point)[1] for point in np.linspace(one.centre, other.centre, 7)]
    return max(energies[1:-1]) < max(energies[0], energies[-1]) + 0.5
