"""What the sampler starts from: the posterior's mode and curvature, and a grid that holds the memory."""

import math
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from numpyro.infer.util import log_density
from scipy.optimize import minimize

from marketron_bayes.dynamics.params import Params, Value
from marketron_bayes.posterior.physical.filter import Grid, History, filter_memory
from marketron_bayes.posterior.physical.model import PRIORS, as_params, physical_model, values_at

REACHES = (24, 32, 40, 48, 64, 96, 128)  # few, because each is compiled
NEGLIGIBLE = 1e-4  # a node whose weight never exceeds this is not needed


class Start(NamedTuple):
    """The Laplace approximation in normal scores, and the grid for it."""

    mode: np.ndarray
    covariance: np.ndarray
    grid: Grid


def energy(scores: Value, history: History, grid: Grid) -> jax.Array:
    """Minus the log posterior density."""
    return -log_density(physical_model, (history, grid), {}, {"scores": scores})[0]


@partial(jax.jit, static_argnames="grid")
def energy_and_gradient(scores: Value, history: History, grid: Grid) -> tuple[jax.Array, jax.Array]:
    return jax.value_and_grad(energy)(scores, history, grid)


def params_at(scores: Value) -> Params:
    return as_params(values_at(scores))


def laplace(history: History, grid: Grid) -> Start:
    """The better of the modes reached from either sign of rho, with the curvature there."""

    def objective(scores: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = energy_and_gradient(scores, history, grid)
        return float(value), np.array(gradient)

    guesses = np.zeros((2, len(PRIORS)))
    guesses[:, list(PRIORS).index("rho")] = -0.5, 0.5
    realized = np.std(np.diff(history.x)) / math.sqrt(history.dt)
    guesses[:, list(PRIORS).index("sigma0")] = PRIORS["sigma0"].shape.score(realized)
    bounds = [(-6.0, 6.0)] * len(PRIORS)
    optima = [
        minimize(objective, guess, jac=True, bounds=bounds, options={"maxfun": 100}) for guess in guesses
    ]
    mode = min(optima, key=lambda optimum: optimum.fun).x
    hessian = (
        np.array([objective(mode + h)[1] - objective(mode - h)[1] for h in 0.02 * np.eye(mode.size)]) / 0.04
    )
    curvature, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    return Start(mode, (axes / np.maximum(curvature, 1.0)) @ axes.T, grid)  # no wider than the prior


def _reach_needed(start: Start, history: History, rng: np.random.Generator) -> int:
    """The least of `REACHES` that holds the memory under nine draws in ten, or else the largest."""
    widest, reaches = Grid(REACHES[-1]), []
    for scores in rng.multivariate_normal(start.mode, start.covariance, 20, method="cholesky"):
        weights = np.asarray(filter_memory(params_at(scores), history, widest).weights)
        used = widest.offsets[weights.max(axis=0) > NEGLIGIBLE]
        reaches.append(widest.reach * max(used[[0, -1]] / widest.offsets[[0, -1]]))
    return REACHES[np.searchsorted(REACHES, np.quantile(reaches, 0.9))]


def find_start(history: History, rng: np.random.Generator) -> Start:
    """Widen the grid until it holds the memory around the mode found on it."""
    start = laplace(history, Grid(REACHES[0]))
    while (reach := _reach_needed(start, history, rng)) > start.grid.reach:
        start = laplace(history, Grid(reach))
    return start
