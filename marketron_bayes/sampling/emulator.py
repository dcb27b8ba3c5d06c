"""A stand-in for a density's outputs around one mode: the mean of a Gaussian process on their logs.

The kernel is 1 / (1 + d^2), where d is the distance between features, each on a length scale of its own. The
scales come from the marginal likelihood, so a feature that hardly matters costs no accuracy in the others.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg
import scipy.optimize
from threadpoolctl import threadpool_limits

from marketron_bayes.arrays import backend
from marketron_bayes.sampling.density import Composite, Density

POINTS_PER_SCORE = (
    112  # an emulator always holds this many, so that all rounds of training share compiled code
)
CANDIDATES = 3  # times as many of the latest evaluations are chosen from
COMPONENTS = 32  # principal components of the log outputs that are kept
TUNING_POINTS, TUNING_COMPONENTS = 300, 6  # on which the length scales are chosen
OUTLYING = 8.0  # times the median leave-one-out error, in its own standard deviations
MOST_DISTRUST = 1e4


class Evaluations(NamedTuple):
    scores: np.ndarray
    outputs: np.ndarray

    @classmethod
    def of(cls, drawn: dict[str, np.ndarray]) -> "Evaluations":
        """What some chains evaluated: their draws, and the proposals that were refused."""
        names = ["scores", "outputs"] + (["tried", "tried_outputs"] if "tried" in drawn else [])
        flat = [np.concatenate(drawn[name]) for name in names]
        return cls(np.concatenate(flat[::2]), np.concatenate(flat[1::2]))

    def join(self, other: "Evaluations") -> "Evaluations":
        return Evaluations(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))


def _kernel(x: Any, points: Any) -> Any:
    return 1 / (1 + (x**2).sum(axis=-1, keepdims=True) + (points**2).sum(axis=-1) - 2 * x @ points.T)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Emulator:
    centre: Any
    lengths: Any
    points: Any  # (point, feature), in units of `lengths` from `centre`
    weights: Any  # (component, point)
    components: Any  # (component, output)
    mean: Any

    def __call__(self, features: Any) -> Any:
        near = _kernel((features - self.centre) / self.lengths, self.points)
        return backend(features, self.centre)[0].exp(self.mean + near @ self.weights.T @ self.components)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Several:
    """The emulators of a `Composite`'s parts."""

    emulators: list[Emulator]

    def __call__(self, features: Any) -> Any:
        outputs = [emulator(own) for emulator, own in zip(self.emulators, features, strict=True)]
        return backend(*outputs)[0].concatenate(outputs, axis=-1)


def _inverse(x: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The kernel's matrix, the inverse of that plus the noise, and the log determinant of the sum."""
    near = _kernel(x, x)
    root = scipy.linalg.cholesky(near + np.diag(noise), lower=True, check_finite=False)
    half = np.tril(scipy.linalg.lapack.dpotri(root, lower=True)[0])
    return near, half + np.tril(half, -1).T, 2 * np.log(np.diag(root)).sum()


def _tuned(x: np.ndarray, y: np.ndarray, distrust: np.ndarray) -> tuple[np.ndarray, float]:
    """The length scales and the noise of greatest marginal likelihood. Each column of `y` has its own amplitude."""

    def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
        scaled, noise = x / np.exp(logs[:-1]), np.exp(2 * logs[-1]) * distrust
        near, inverse, log_determinant = _inverse(scaled, noise)
        weights = inverse @ y
        sizes = np.maximum((weights * y).mean(axis=0), 1e-30)
        slope = inverse - (weights / sizes) @ weights.T / len(sizes)
        pairs = slope * near**2
        by_length = 4 * (pairs.sum(axis=1) @ scaled**2 - ((pairs @ scaled) * scaled).sum(axis=0))
        value = np.log(sizes).mean() + log_determinant / len(x)
        return value, np.append(by_length, 2 * np.diag(slope) @ noise) / len(x)

    start = np.log([15.0] * x.shape[1] + [1e-4])
    bounds = np.log([(1.5, 1e4)] * x.shape[1] + [(3e-6, 0.1)])
    best = scipy.optimize.minimize(cost, start, jac=True, bounds=bounds, options={"maxfun": 25}).x
    return np.exp(best[:-1]), float(np.exp(2 * best[-1]))


def sound(target: Density, data: Evaluations, most: int) -> tuple[Evaluations, np.ndarray]:
    """The latest distinct evaluations that did not fail, and the factor on the noise of each."""
    with np.errstate(all="ignore"):
        energy = np.where(np.all(data.outputs > 0, axis=1), target.energy(data.scores, data.outputs), np.inf)
    distinct = np.sort(np.unique(data.scores[:, : target.n_forward], axis=0, return_index=True)[1])
    kept = distinct[np.isfinite(energy[distinct])][-most:]
    # Points far above the posterior's bulk only have to be known as bad, not fitted well.
    excess = np.maximum(energy[kept] - np.quantile(energy[kept], 0.1), 0.0) / (5 + target.n_forward)
    return Evaluations(data.scores[kept], data.outputs[kept]), np.minimum(1 + excess**2, MOST_DISTRUST)


@threadpool_limits.wrap(limits=1, user_api="blas")  # on a busy machine BLAS's threads spin, ten times slower
def train(target: Density, data: Evaluations, rng: np.random.Generator) -> Emulator | Several:
    """Fit to `data`, or to as many of them as an emulator holds: those that the others predict least."""
    data, distrust = sound(target, data, CANDIDATES * POINTS_PER_SCORE * max(target.n_forward, 2))
    logs = np.log(data.outputs)
    each = [fitted(own, logs[:, part], distrust, rng) for own, part in by_kind(target, data.scores)]
    return Several(each) if isinstance(target, Composite) else each[0]


def by_kind(target: Density, scores: np.ndarray) -> list[tuple[np.ndarray, slice]]:
    """The features and the outputs of each kind of data."""
    if isinstance(target, Composite):
        return list(zip(target.features(scores), target.parts(), strict=True))
    return [(target.features(scores), slice(None))]


def fitted(
    features: np.ndarray, logs: np.ndarray, distrust: np.ndarray, rng: np.random.Generator
) -> Emulator:
    room = POINTS_PER_SCORE * max(features.shape[1], 2)
    centre, mean = (np.average(rows, axis=0, weights=1 / distrust) for rows in (features, logs))
    spread = np.sqrt(np.average((features - centre) ** 2, axis=0, weights=1 / distrust)) + 1e-12
    components = np.linalg.svd((logs - mean) / np.sqrt(distrust)[:, None], full_matrices=False)[2][
        :COMPONENTS
    ]
    x, y = (features - centre) / spread, (logs - mean) @ components.T
    some = rng.permutation(len(x))[:TUNING_POINTS]
    lengths, noise = _tuned(x[some], y[some, :TUNING_COMPONENTS], distrust[some])
    x = x / lengths
    if len(x) > room:
        trusted = _kernel(x, x) / np.sqrt(np.outer(distrust, distrust)) + 1e-12 * np.eye(len(x))
        chosen = scipy.linalg.lapack.dpstrf(trusted, lower=True, tol=0.0)[1][:room] - 1
        x, y, distrust = x[chosen], y[chosen], distrust[chosen]
    near, inverse, _ = _inverse(x, noise * distrust)
    surprise = np.linalg.norm(inverse @ y, axis=1) / np.sqrt(np.diag(inverse))
    surprise /= np.median(surprise) + 1e-300
    # A point where a grid fails is both surprising and improbable, and must not spoil the rest.
    doubt = np.where((surprise > OUTLYING) & (distrust > 10), surprise**2, 0.0)
    near[np.diag_indices(len(x))] += noise * distrust + doubt / np.diag(inverse)
    weights = scipy.linalg.cho_solve(scipy.linalg.cho_factor(near), y)
    points, weights = (np.pad(rows, ((0, room - len(x)), (0, 0))) for rows in (x, weights))
    return Emulator(centre, spread * lengths, points, np.ascontiguousarray(weights.T), components, mean)
