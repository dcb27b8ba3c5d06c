"""NumPyro's NUTS transition as a pure function, so that a chain can be stopped, corrected and resumed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpyro.infer import hmc_util

from marketron_bayes.runtime import compiled
from marketron_bayes.sampling.density import Density
from marketron_bayes.sampling.kernels.transport import Transport

MAX_DEPTH = 8
UNKNOWN = 1e300  # stands for the energy of a point whose energy and gradient are yet to be computed


class Point(NamedTuple):
    """A chain's position, whitened by a `Transport`. The gradient is in the coordinates that are not cut."""

    white: Any
    energy: Any
    gradient: Any

    @classmethod
    def fresh(cls, white: np.ndarray, cut: int) -> "Point":
        return cls(white, np.array(UNKNOWN), np.zeros(len(white) - cut))


class Report(NamedTuple):
    """Of a run of transitions."""

    n_steps: Any
    divergences: Any
    acceptance_rate: Any  # the mean over them
    first_kinetic: Any  # the kinetic energy with which they set out
    last_kinetic: Any  # and that at the point where they end


@compiled
def transitions(
    target: Density, shape: Transport, point: Point, step_size: Any, count: Any, seed: Any
) -> tuple[Point, Report]:
    """`count` NUTS transitions in the coordinates that `shape` whitens."""
    held = point.white[: target.cut]

    def potential(free: Any) -> Any:
        return target.energy(shape.unwhiten(jnp.concatenate([held, free])))

    _, leapfrog = hmc_util.velocity_verlet(potential, hmc_util.euclidean_kinetic_energy)

    def transition(index: Any, carry: tuple[Point, Report]) -> tuple[Point, Report]:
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
            report.divergences + (end.diverging & real),
            report.acceptance_rate + real * end.sum_accept_probs / end.num_proposals / count,
            jnp.where(index == 0, state.r @ state.r / 2, report.first_kinetic),
            jnp.maximum(end.z_proposal_energy - end.z_proposal_pe, 0.0),
        )

    first = jnp.where(point.energy == UNKNOWN, -1, 0)
    return lax.fori_loop(first, count, transition, (point, Report(0, 0, 0.0, 0.0, 0.0)))
