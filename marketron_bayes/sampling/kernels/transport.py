"""A map from standard normal to posterior draws that straightens curved ridges, so that NUTS can take long steps.

Along the draws' principal axes, from the widest to the narrowest, each coordinate is a quadratic in the white
coordinates before it, plus a multiple of its own. The Jacobian is constant, so densities need no correction.
"""

from typing import Any, NamedTuple

import numpy as np

from marketron_bayes.sampling.modes import Gaussian

REACH = 3.0  # standard deviations beyond which the quadratic terms level off
PENALTIES = 10.0 ** np.arange(
    0, 4
)  # of the ridge regressions; cross-validation picks one, or no terms at all
WORTHWHILE = 0.8  # the terms must leave less than this share of a coordinate's variance, out of sample
FOLDS = 5
LINEAR_WEIGHT = 10.0  # the linear terms are scaled up by this, so that the penalty hardly shrinks them


def _products(white: Any) -> Any:
    """(..., i * j), with mean near zero for standard normals."""
    soft = white / (1 + (white / REACH) ** 4) ** 0.25
    products = soft[..., :, None] * soft[..., None, :] - np.eye(white.shape[-1])
    return products.reshape(*white.shape[:-1], -1)


class Transport(NamedTuple):
    """The coordinates z are `centre + root @ (slopes @ white + shifts + bends @ products of white)`."""

    centre: Any
    root: Any
    slopes: Any  # lower triangular
    shifts: Any
    bends: Any  # (coordinate, i * j); zero unless i and j precede the coordinate

    @classmethod
    def straight(cls, normal: Gaussian) -> "Transport":
        size = len(normal.centre)
        return cls(*normal, np.eye(size), np.zeros(size), np.zeros((size, size**2)))

    @classmethod
    def of(cls, z: np.ndarray, cut: int, padding: np.ndarray) -> "Transport":
        """The fit to draws (draw, coordinate) in the order of their chains. `padding` joins them for the covariance.

        The first `cut` white coordinates depend on the first `cut` of z alone.
        """
        centre, root = Gaussian.of(np.concatenate([z, padding]))
        axes, widths, _ = np.linalg.svd(root[cut:, cut:])
        root[cut:, cut:] = axes * widths
        fitted = cls.straight(Gaussian(centre, root))
        white, size = Gaussian(centre, root).whiten(z), len(centre)
        for index in range(max(cut, 1), size):
            earlier = np.tril(np.ones((size, size), dtype=bool))
            earlier[index:] = False
            # A ridge that bends moves several axes at once, so what its bend leaves of them is correlated.
            terms = np.hstack([LINEAR_WEIGHT * white[:, :index], _products(white)[:, earlier.ravel()]])
            if found := _regression(terms, white[:, index]):
                fitted.shifts[index], coefficients, scale = found
                fitted.slopes[index, : index + 1] = *(LINEAR_WEIGHT * coefficients[:index]), scale
                fitted.bends[index, earlier.ravel()] = coefficients[index:]
                white[:, index] = (white[:, index] - found[0] - terms @ coefficients) / scale
        return fitted

    @property
    def log_jacobian(self) -> float:
        return float(np.linalg.slogdet(self.root)[1] + np.log(np.diag(self.slopes)).sum())

    def unwhiten(self, white: Any) -> Any:
        return (
            self.centre
            + (white @ self.slopes.T + self.shifts + _products(white) @ self.bends.T) @ self.root.T
        )

    def whiten(self, z: np.ndarray) -> np.ndarray:
        white = Gaussian(self.centre, self.root).whiten(z)
        for index in np.flatnonzero(self.bends.any(axis=1)):
            bent = self.shifts[index] + _products(white) @ self.bends[index]
            bent += white[..., :index] @ self.slopes[index, :index]
            white[..., index] = (white[..., index] - bent) / self.slopes[index, index]
        return white

    def draw(self, count: int, rng: np.random.Generator, inflation: float = 1.0) -> np.ndarray:
        return self.unwhiten(inflation * rng.standard_normal((count, len(self.centre))))


def _regression(terms: np.ndarray, values: np.ndarray) -> tuple[float, np.ndarray, float] | None:
    """The intercept, the coefficients and the error out of sample; None if the terms explain too little."""

    def fit(rows: np.ndarray, penalty: float) -> tuple[float, np.ndarray]:
        x, y = terms[rows] - terms[rows].mean(axis=0), values[rows] - values[rows].mean()
        coefficients = np.linalg.solve(x.T @ x + penalty * np.eye(x.shape[1]), x.T @ y)
        return values[rows].mean() - terms[rows].mean(axis=0) @ coefficients, coefficients

    def error(penalty: float) -> float:
        fits = [fit(fold != index, penalty) for index in range(FOLDS)]
        missed = [
            (values - shift - terms @ bends)[fold == index] for index, (shift, bends) in enumerate(fits)
        ]
        return float(np.sqrt(np.mean(np.concatenate(missed) ** 2)))

    if len(values) < 10 * FOLDS:
        return None
    fold = np.arange(len(values)) * FOLDS // len(values)  # stretches, since neighbouring draws are alike
    least, penalty = min((error(penalty), penalty) for penalty in PENALTIES)
    return (*fit(fold >= 0, penalty), least) if least**2 < WORTHWHILE * values.var() else None
