"""A polynomial stand-in for the pricer around one mode, fitted to the PDE's values and Jacobians."""

import dataclasses
import itertools
import math
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg

from marketron_bayes.arrays import backend
from marketron_bayes.dynamics.params import Value
from marketron_bayes.parallel import in_threads
from marketron_bayes.posterior.modes import Gaussian
from marketron_bayes.posterior.space import static
from marketron_bayes.posterior.target import Target

MOST_TERMS = 600
STEP = 1e-4  # of the Jacobian's differences, in posterior standard deviations
RIDGE = 1e-7
OUTLYING = 10.0  # times the median misfit


def features(names: tuple[str, ...], values: dict[str, Value]) -> Value:
    """Coordinates (..., name) in which log vols are nearly polynomial, whatever the priors are.

    Where a parameter stops mattering at one end of its range, its coordinate stays bounded there.
    """
    xp, _ = backend(*values.values())

    def feature(name: str, value: Value) -> Value:
        if name == "sigma0":
            return xp.log(value)
        if name in ("beta", "mu"):
            return xp.log(value + 0.5)
        if name in ("c", "c_x"):
            return xp.arcsinh(value / 0.1)
        if name in ("k", "g"):
            return xp.log1p(1 / value)
        if name in ("tilt", "alpha"):
            return xp.arcsin(values["alpha"] / (2 * xp.sqrt(values["beta"])))
        return value

    return xp.stack([feature(name, values[name]) for name in names], axis=-1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Emulator:
    centre: Value
    whitener: Value
    coefficients: Value  # (term, lattice point)
    names: tuple[str, ...] = static()
    degree: int = static()

    def terms(self, values: dict[str, Value]) -> Value:
        """All monomials up to `degree`. Far outside the training set they level off instead of exploding."""
        xp, _ = backend(*values.values(), self.centre)
        x = (features(self.names, values) - self.centre) @ self.whitener
        x = x / (1 + (x / 8) ** 4) ** 0.25
        x = xp.concatenate([xp.ones_like(x[..., :1]), x], axis=-1)
        factors = np.array(list(_monomials(len(self.names), self.degree)))
        return math.prod(x @ np.eye(x.shape[-1])[:, column] for column in factors.T)

    def __call__(self, values: dict[str, Value]) -> Value:
        xp, _ = backend(*values.values(), self.centre)
        return xp.exp(self.terms(values) @ self.coefficients)


def _monomials(variables: int, degree: int) -> itertools.combinations_with_replacement:
    return itertools.combinations_with_replacement(range(variables + 1), degree)


def degree_for(variables: int) -> int:
    return next((degree for degree in (4, 3) if math.comb(variables + degree, degree) <= MOST_TERMS), 2)


class Evaluations(NamedTuple):
    """The PDE at `scores`. A row with a `parent` other than itself is a small step from that one."""

    scores: np.ndarray
    vols: np.ndarray
    parent: np.ndarray

    def join(self, other: "Evaluations") -> "Evaluations":
        shifted = other._replace(parent=other.parent + len(self.parent))
        return Evaluations(*(np.concatenate(pair) for pair in zip(self, shifted, strict=True)))


def evaluate(target: Target, scores: np.ndarray, shape: Gaussian, jacobians: int) -> Evaluations:
    """Price `scores`, and difference the first `jacobians` of them along the axes of `shape`.

    For so few parameters, differences are as quick as forward-mode derivatives and compile nothing more.
    """
    axes = shape.root.T[: target.space.priced]
    points = np.concatenate([scores, (scores[:jacobians, None] + STEP * axes).reshape(-1, scores.shape[1])])
    parent = np.concatenate([np.arange(len(scores)), np.repeat(np.arange(jacobians), len(axes))])
    return Evaluations(points, np.array(in_threads(target.vols, points)), parent)


def train(target: Target, data: Evaluations, typical: np.ndarray) -> Emulator:
    """Fit to `data` by least squares. `typical` are scores that show where the posterior lies."""
    names = target.space.names[: target.space.priced]
    spread = Gaussian.of(features(names, target.space.values(typical)))
    blank = Emulator(spread.centre, np.linalg.inv(spread.root).T, None, names, degree_for(len(names)))
    terms, logs = blank.terms(target.space.values(data.scores)), np.log(data.vols)
    stepped = (data.parent != np.arange(len(logs)))[:, None]
    terms, logs = (np.where(stepped, (rows - rows[data.parent]) / (2 * STEP), rows) for rows in (terms, logs))
    # Points far above the posterior's bulk only have to be known as bad, not priced well.
    energy = target.energy(data.scores, data.vols)[data.parent]
    excess = np.maximum(energy - np.quantile(energy, 0.1), 0.0)
    weight = 1 / (1 + (excess / (5 + len(names))) ** 2)[:, None]
    order = np.count_nonzero(list(_monomials(len(names), blank.degree)), axis=1)
    trust = weight
    for _ in range(3):  # one point where the grid fails, with its wild Jacobian, must not spoil the rest
        gram = terms.T @ (trust**2 * terms) + np.diag(RIDGE * 30.0**order)
        coefficients = scipy.linalg.cho_solve(scipy.linalg.cho_factor(gram), terms.T @ (trust**2 * logs))
        missed = np.linalg.norm(weight * (terms @ coefficients - logs), axis=1, keepdims=True)
        trust = weight / np.hypot(1, missed / (OUTLYING * np.median(missed) + 1e-12))
    return dataclasses.replace(blank, coefficients=coefficients)
