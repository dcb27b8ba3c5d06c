"""NumPyro's NUTS transition as a pure function, so that a chain can be stopped, corrected and resumed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpyro.infer import hmc_util

from marketron_bayes.dynamics.params import Value
from marketron_bayes.posterior.modes import Gaussian
from marketron_bayes.posterior.target import Target
from marketron_bayes.runtime import compiled

MAX_DEPTH = 8
UNKNOWN = 1e300  # stands for the energy of a point whose energy and gradient are yet to be computed


class Point(NamedTuple):
    """A chain's position, whitened by a `Gaussian`. The gradient is in the coordinates that are not cut."""

    white: Value
    energy: Value
    gradient: Value

    @classmethod
    def fresh(cls, white: np.ndarray, cut: int) -> "Point":
        return cls(white, np.array(UNKNOWN), np.zeros(len(white) - cut))


class Report(NamedTuple):
    """Of a run of transitions, in ArviZ's names."""

    n_steps: Value
    diverging: Value
    acceptance_rate: Value  # the mean over them
    energy: Value  # the Hamiltonian of the last


@compiled
def transitions(
    target: Target, shape: Gaussian, point: Point, step_size: Value, count: Value, seed: Value
) -> tuple[Point, Report]:
    """`count` NUTS transitions with the covariance of `shape` as the inverse mass matrix."""
    held = point.white[: target.space.cut]

    def potential(free: Value) -> Value:
        return target.energy(shape.colour(jnp.concatenate([held, free])))

    _, leapfrog = hmc_util.velocity_verlet(potential, hmc_util.euclidean_kinetic_energy)

    def transition(index: Value, carry: tuple[Point, Report]) -> tuple[Point, Report]:
        point, report = carry
        momentum, tree = jax.random.split(jax.random.fold_in(jax.random.key(seed), index + 1))
        free = point.white[len(held) :]
        state = hmc_util.IntegratorState(free, jax.random.normal(momentum, free.shape), *point[1:])
        # Index -1 takes one step of length zero. That finds a fresh point's energy and gradient without a
        # second copy of the gradient, which would double the time to compile.
        real = index >= 0
        depths = jnp.where(real, MAX_DEPTH, 1), MAX_DEPTH
        end = hmc_util.build_tree(
            leapfrog,
            hmc_util.euclidean_kinetic_energy,
            state,
            jnp.ones_like(free),
            real * step_size,
            tree,
            max_tree_depth=depths,
        )
        return Point(jnp.concatenate([held, end.z_proposal]), end.z_proposal_pe, end.z_proposal_grad), Report(
            report.n_steps + end.num_proposals,
            report.diverging | (end.diverging & real),
            report.acceptance_rate + real * end.sum_accept_probs / end.num_proposals / count,
            end.z_proposal_energy,
        )

    first = jnp.where(point.energy == UNKNOWN, -1, 0)
    return lax.fori_loop(first, count, transition, (point, Report(0, False, 0.0, 0.0)))
