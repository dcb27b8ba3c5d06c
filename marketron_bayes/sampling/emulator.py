"""A stand-in for a density's outputs around one mode: the mean of a Gaussian process on their logs.

The kernel is 1 / (1 + d^2), where d is the distance between features, each on a length scale of its own. The
scales come from the marginal likelihood, so a feature that hardly matters costs no accuracy in the others.
"""

import dataclasses
from typing import Any, NamedTuple, cast

import jax
import numpy as np
import scipy.linalg
import scipy.optimize

from marketron_bayes.arrays import backend
from marketron_bayes.parallel import in_threads, one_blas_thread
from marketron_bayes.sampling.density import Composite, Density

# An emulator holds this many points for each feature, or half as many while there are no more evaluations than that.
# A smaller one is quicker, and there are only two sizes so that rounds of training share compiled code.
POINTS_PER_FEATURE = 112
CANDIDATES = 3  # those points are chosen from this many times as many of the latest evaluations
COMPONENTS = 32  # principal components of the log outputs that are kept
TUNING_POINTS, TUNING_COMPONENTS = 300, 6  # the subset on which the length scales are chosen
OUTLIER_RATIO = (
    8.0  # a point is an outlier if its standardized leave-one-out error is this many times the median
)
MAX_NOISE_INFLATION = 1e4


class Evaluations(NamedTuple):
    """Points (point, coordinate), and a forward map's outputs there."""

    z: np.ndarray
    outputs: np.ndarray

    @classmethod
    def at(cls, density: Density, z: np.ndarray) -> "Evaluations":
        return cls(z, np.array(in_threads(density.outputs, z)))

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
        outputs = [emulator(inputs) for emulator, inputs in zip(self.emulators, features, strict=True)]
        return backend(*outputs)[0].concatenate(outputs, axis=-1)


def _inverse(x: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The kernel's matrix, the inverse of that plus the noise, and the log determinant of the sum."""
    near = _kernel(x, x)
    root = scipy.linalg.cholesky(near + np.diag(noise), lower=True, check_finite=False)
    half = np.tril(scipy.linalg.lapack.dpotri(root, lower=True)[0])
    return near, half + np.tril(half, -1).T, 2 * np.log(np.diag(root)).sum()


def _tuned(x: np.ndarray, y: np.ndarray, noise_inflation: np.ndarray) -> tuple[np.ndarray, float]:
    """The length scales and the noise of greatest marginal likelihood. Each column of `y` has its own amplitude."""

    def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
        scaled, noise = x / np.exp(logs[:-1]), np.exp(2 * logs[-1]) * noise_inflation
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


def valid_evaluations(target: Density, data: Evaluations, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the latest distinct evaluations that did not fail, and the factor on the noise variance of each."""
    with np.errstate(all="ignore"):
        energy = np.where(np.all(data.outputs > 0, axis=1), target.energy(*data), np.inf)
    distinct = np.sort(np.unique(data.z[:, : target.n_forward], axis=0, return_index=True)[1])
    rows = distinct[np.isfinite(energy[distinct])][-most:]
    # Points far above the posterior's bulk only have to be known as bad, not fitted well.
    excess = np.maximum(energy[rows] - np.quantile(energy[rows], 0.1), 0.0) / (5 + target.n_forward)
    return rows, np.minimum(1 + excess**2, MAX_NOISE_INFLATION)


@one_blas_thread
def train(target: Density, data: Evaluations, rng: np.random.Generator) -> Emulator | Several:
    """Fit to `data`, or to as many of them as an emulator holds: those that the others predict least."""
    most = CANDIDATES * POINTS_PER_FEATURE * max(target.n_forward, 2)
    rows, noise_inflation = valid_evaluations(target, data, most)
    logs = np.log(data.outputs[rows])
    each = []
    for features, part in by_kind(target, data.z[rows]):
        capacity = _capacity(features.shape[1])
        capacity = capacity if len(rows) > capacity else capacity // 2
        each.append(_padded(fitted(features, logs[:, part], noise_inflation, rng, capacity), capacity))
    return Several(each) if isinstance(target, Composite) else each[0]


def _capacity(n_features: int) -> int:
    return POINTS_PER_FEATURE * max(n_features, 2)


def _padded(emulator: Emulator, capacity: int) -> Emulator:
    """With points of zero weight up to `capacity`."""
    spare = 0, capacity - len(emulator.points)
    points, weights = np.pad(emulator.points, (spare, (0, 0))), np.pad(emulator.weights, ((0, 0), spare))
    return dataclasses.replace(emulator, points=points, weights=weights)


def by_kind(target: Density, z: np.ndarray) -> list[tuple[np.ndarray, slice]]:
    """The features and the outputs of each kind of data."""
    features = target.features(z)
    if isinstance(features, list):
        return list(zip(features, cast(Composite, target).parts(), strict=True))
    return [(features, slice(None))]


def fitted(
    features: np.ndarray,
    logs: np.ndarray,
    noise_inflation: np.ndarray,
    rng: np.random.Generator,
    capacity: int | None = None,
) -> Emulator:
    """The Gaussian process of `logs` (point, output), whose noise variance at each point has the given factor."""
    capacity = capacity or _capacity(features.shape[1])
    centre, mean = (np.average(rows, axis=0, weights=1 / noise_inflation) for rows in (features, logs))
    spread = np.sqrt(np.average((features - centre) ** 2, axis=0, weights=1 / noise_inflation)) + 1e-12
    components = np.linalg.svd((logs - mean) / np.sqrt(noise_inflation)[:, None], full_matrices=False)[2][
        :COMPONENTS
    ]
    x, y = (features - centre) / spread, (logs - mean) @ components.T
    some = rng.permutation(len(x))[:TUNING_POINTS]
    lengths, noise = _tuned(x[some], y[some, :TUNING_COMPONENTS], noise_inflation[some])
    x = x / lengths
    if len(x) > capacity:
        trusted = _kernel(x, x) / np.sqrt(np.outer(noise_inflation, noise_inflation)) + 1e-12 * np.eye(len(x))
        chosen = scipy.linalg.lapack.dpstrf(trusted, lower=True, tol=0.0)[1][:capacity] - 1
        x, y, noise_inflation = x[chosen], y[chosen], noise_inflation[chosen]
    near, inverse, _ = _inverse(x, noise * noise_inflation)
    surprise = np.linalg.norm(inverse @ y, axis=1) / np.sqrt(np.diag(inverse))
    surprise /= np.median(surprise) + 1e-300
    # A point where a grid fails is both surprising and improbable, and must not spoil the rest.
    doubt = np.where((surprise > OUTLIER_RATIO) & (noise_inflation > 10), surprise**2, 0.0)
    near[np.diag_indices(len(x))] += noise * noise_inflation + doubt / np.diag(inverse)
    weights = scipy.linalg.cho_solve(scipy.linalg.cho_factor(near), y)
    return Emulator(centre, spread * lengths, x, np.ascontiguousarray(weights.T), components, mean)
