"""The posterior's modes, from several starts, each with its Laplace approximation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

from marketron_bayes.parallel import in_threads
from marketron_bayes.runtime import compiled
from marketron_bayes.sampling.density import Composite, Density, LeastSquares, evaluate

SAME_BASIN = 3.0  # standard deviations within which two optima are one
MAX_STEPS = 60
MAX_DAMPINGS, MAX_CORRECTIONS = 12, 3  # within one step
SETTLED = 0.03  # a climb ends with a step that gains less energy


class Gaussian(NamedTuple):
    """A normal approximation in the coordinates z. `root` is the lower Cholesky factor of the covariance."""

    centre: np.ndarray
    root: np.ndarray

    @classmethod
    def of(cls, z: np.ndarray) -> "Gaussian":
        """The fit to draws (..., name)."""
        flat = z.reshape(-1, z.shape[-1])
        covariance = np.atleast_2d(np.cov(flat.T))
        return cls(
            flat.mean(axis=0), np.linalg.cholesky(covariance + np.diag(1e-8 * np.diag(covariance) + 1e-14))
        )

    def whiten(self, z: np.ndarray) -> np.ndarray:
        return (z - self.centre) @ np.linalg.inv(self.root).T

    def unwhiten(self, white: Any) -> Any:
        return self.centre + white @ self.root.T

    def draw(self, count: int, rng: np.random.Generator, inflation: float = 1.0) -> np.ndarray:
        return self.unwhiten(inflation * rng.standard_normal((count, len(self.centre))))

    def energy(self, z: np.ndarray) -> np.ndarray:
        """Minus the log density, with the same constant left out as in `Density.energy`."""
        return (self.whiten(z) ** 2).sum(axis=-1) / 2 + np.log(np.diag(self.root)).sum()

    def holds(self, z: np.ndarray) -> bool:
        return bool(np.linalg.norm(self.whiten(z)) < SAME_BASIN)


class Mode(NamedTuple):
    shape: Gaussian
    log_evidence: float  # by Laplace's approximation


def best_scales(target: Density, z: np.ndarray) -> tuple[np.ndarray, float]:
    """`z` with the error scales that suit them best, and the energy there."""
    outputs, (forward, scales) = target.outputs(z), np.split(z, [target.n_forward])
    if len(scales):
        scales = scipy.optimize.minimize(lambda to: target.energy(np.append(forward, to), outputs), scales).x
    return np.append(forward, scales), float(target.energy(np.append(forward, scales), outputs))


class _Climber:
    """A Gauss-Newton search over the coordinates `moving`, and the error scales.

    Each step is followed by corrections with the same Jacobian, which bend it along a curved ridge. `coarse` is
    `target` on a cheaper grid, which then gives the Jacobians.
    """

    def __init__(self, target: LeastSquares, start: np.ndarray, moving: slice, coarse: Any = None) -> None:
        self.target, self.moving, self.coarse = target, moving, coarse or target
        (self.z, self.energy), self.radius, self.steps = best_scales(target, start), 1.0, 0
        self.jacobian: np.ndarray | None = None
        self.settled = False

    def step(self) -> None:
        z, moving, before = self.z, self.moving, self.energy
        self.jacobian = _differences(_whitener(self.coarse, z, moving), z[moving])
        z[moving], self.radius = _bent_step(
            _whitener(self.target, z, moving), self.jacobian, z[moving], self.radius
        )
        (self.z, self.energy), self.steps = best_scales(self.target, z), self.steps + 1
        self.settled = not before - self.energy > SETTLED or self.steps == MAX_STEPS

    def leads(self, other: "_Climber") -> bool:
        """Whether `other` is higher up in the same basin, so that it would only repeat this search."""
        if self.jacobian is None or not self.energy < other.energy:
            return False
        return bool(np.linalg.norm(self.jacobian @ (other.z - self.z)[self.moving]) < SAME_BASIN)


def climb(target: LeastSquares, start: np.ndarray, moving: slice, coarse: Any = None) -> np.ndarray:
    """The mode nearest `start` over the coordinates `moving`, and the error scales."""
    climber = _Climber(target, start, moving, coarse)
    while not climber.settled:
        climber.step()
    return climber.z


def _climb_together(target: LeastSquares, starts: np.ndarray, coarse: Any) -> list[np.ndarray]:
    """The modes that the starts lead to. Searches go in step, and one that meets a better one ends there."""
    climbers = in_threads(lambda z: _Climber(target, z, slice(target.cut, target.n_forward), coarse), starts)
    while active := [climber for climber in climbers if not climber.settled]:
        in_threads(_Climber.step, active)
        climbers = [climber for climber in climbers if not any(other.leads(climber) for other in climbers)]
    return [climber.z for climber in climbers]


def _differences(function: Callable[[np.ndarray], np.ndarray], at: np.ndarray) -> np.ndarray:
    return np.atleast_2d(scipy.optimize.approx_fprime(at, function, 1e-6))


def _bent_step(
    residuals: Callable[[np.ndarray], np.ndarray], jacobian: np.ndarray, at: np.ndarray, radius: float
) -> tuple[np.ndarray, float]:
    """A point with a lower sum of squares, about `radius` away at most, or else `at`; and the next radius."""
    here = residuals(at)
    if not np.isfinite(jacobian).all():
        return at, radius
    left, stiffness, right = np.linalg.svd(jacobian, full_matrices=False)
    inverses = [
        right.T * stiffness / (stiffness**2 + damping) @ left.T
        for damping in (0.0, *2.0 ** np.arange(-2, 50))
    ]
    for _ in range(MAX_DAMPINGS):
        inverse = next(
            (damped for damped in inverses if np.linalg.norm(damped @ here) <= radius), inverses[-1]
        )
        step = -inverse @ here
        point, aim, best, least = at + step, here + jacobian @ step, at, np.inf
        for _ in range(MAX_CORRECTIONS):
            found = residuals(point)
            if not found @ found < least:
                break
            point, best, least = point - inverse @ (found - aim), point, found @ found
        achieved = (here @ here - least) / max(here @ here - aim @ aim, 1e-300)
        if achieved > 0.1:
            return best, min(radius * (2.0 if achieved > 0.6 else 1.0), 2.0)
        radius = float(np.linalg.norm(step)) / 3
        if here @ here - aim @ aim < SETTLED:
            break
    return at, radius


def _whitener(
    target: LeastSquares, at: np.ndarray, moving: slice = slice(None)
) -> Callable[[np.ndarray], np.ndarray]:
    """Residuals whose half sum of squares is the energy, with the error scales and all but `moving` held `at`."""
    sd = np.sqrt(target.variances(at))

    def residuals(to: np.ndarray) -> np.ndarray:
        z = at.copy()
        z[moving] = to
        return np.concatenate([target.residuals(z) / sd, z])

    return residuals


def laplace(target: Density, z: np.ndarray, coarse: Density | None = None) -> Mode:
    """The normal approximation at a mode. Cut coordinates keep their prior; the rest are conditional."""
    bent = coarse or target
    if isinstance(bent, Composite):
        precision = _scoring(bent, z)[1]
    else:
        precision = _fisher(bent, z) if isinstance(bent, LeastSquares) else _curvature(bent, z)
    free, root = slice(target.cut, None), np.eye(len(z))
    root[free, free] = np.linalg.cholesky(np.linalg.inv(precision[free, free]))
    root[free, : target.cut] = -np.linalg.solve(precision[free, free], precision[free, : target.cut])
    return Mode(Gaussian(z, root), float(np.log(np.diag(root)).sum() - evaluate(target, z)[1]))


def _jacobians(target: LeastSquares, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the whitened residuals, and of the log variances."""
    by_scale = _differences(lambda point: np.log(target.variances(point)), z)
    return _differences(_whitener(target, z), z), by_scale


def _fisher(target: LeastSquares, z: np.ndarray) -> np.ndarray:
    jacobian, by_scale = _jacobians(target, z)
    return jacobian.T @ jacobian + by_scale.T @ by_scale / 2


def _scoring(target: Composite, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The energy's slope, and Fisher's information. The other observations add the outer products of their slopes."""
    normal, columns = target.least_squares()
    forward, slope, information = slice(target.n_forward), z.copy(), np.eye(len(z))
    white, (jacobian, by_scale) = _whitener(normal, z[columns])(z[columns]), _jacobians(normal, z[columns])
    slope[columns] = white @ jacobian + (1 - white[: len(by_scale)] ** 2) @ by_scale / 2
    information[columns, columns] = jacobian.T @ jacobian + by_scale.T @ by_scale / 2
    each = scipy.optimize.approx_fprime(
        z[forward], lambda to: target.log_densities(np.append(to, z[forward.stop :])), 1e-5
    )
    slope[forward] -= each.sum(axis=0)
    information[forward, forward] += each.T @ each
    return slope, information


def _score_climb(target: Composite, z: np.ndarray) -> np.ndarray:
    """The mode nearest `z`, by Fisher's scoring with Levenberg's damping."""
    energy, damping = evaluate(target, z)[1], 30.0
    for _ in range(MAX_STEPS):
        slope, information = _scoring(target, z)
        if slope @ np.linalg.solve(information, slope) < 0.1:
            break
        for _ in range(MAX_DAMPINGS):
            tried = z - np.linalg.solve(information + damping * np.eye(len(z)), slope)
            if (lower := evaluate(target, tried)[1]) < energy:
                break
            damping = 4 * damping + 0.1
        else:
            break
        z, energy, gain, damping = tried, lower, energy - lower, damping / 4
        if gain < 0.01:
            break
    return z


_slope = compiled(jax.value_and_grad(lambda z, target: target.energy(z)))


def _curvature(target: Density, z: np.ndarray) -> np.ndarray:
    """The Hessian by differences of the gradient, and no flatter than a standard normal's."""
    steps = 0.02 * np.eye(len(z))
    hessian = np.array([_slope(z + h, target)[1] - _slope(z - h, target)[1] for h in steps]) / 0.04
    curvature, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    return (axes * np.maximum(curvature, 1.0)) @ axes.T


def _optima(target: Density, starts: np.ndarray, coarse: Density | None) -> list[Mode]:
    if isinstance(target, Composite):
        return in_threads(lambda start: laplace(target, _score_climb(target, start)), starts)
    if isinstance(target, LeastSquares):
        return in_threads(lambda z: laplace(target, z, coarse), _climb_together(target, starts, coarse))
    return in_threads(lambda start: _by_gradient(target, start), starts)


def _by_gradient(target: Density, start: np.ndarray) -> Mode:
    bounds = [(0.0, 0.0) if index < target.cut else (None, None) for index in range(len(start))]
    best = scipy.optimize.minimize(
        lambda at: jax.device_get(_slope(at, target)), start, jac=True, bounds=bounds, options={"maxfun": 100}
    )
    return laplace(target, best.x)


def find_modes(target: Density, first: np.ndarray, coarse: Density | None = None) -> list[Mode]:
    """The distinct modes reached from the starts `first`, heaviest first. Cut coordinates stay at their medians."""
    first = np.where(np.arange(first.shape[1]) < target.cut, 0.0, first)
    found = _optima(target, first, coarse)
    distinct: list[Mode] = []
    for mode in sorted(found, key=lambda mode: -mode.log_evidence):
        if not any(_joined(target, kept.shape, mode.shape) for kept in distinct):
            distinct.append(mode)
    return distinct


def _joined(target: Density, one: Gaussian, other: Gaussian) -> bool:
    """Whether two optima share a basin: they are close, or no ridge lies between them."""
    if one.holds(other.centre):
        return True
    energies = [evaluate(target, point)[1] for point in np.linspace(one.centre, other.centre, 7)]
    return max(energies[1:-1]) < max(energies[0], energies[-1]) + 0.5
