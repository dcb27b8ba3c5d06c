"""Many Metropolis chains at once, for a density that is cheap to evaluate in batches, and its evidence.

The chains move in the coordinates that a `Transport` whitens, which is refitted to them while they warm up. Their
moves alternate between a random walk and one that keeps the standard normal (Crank and Nicolson's).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from marketron_bayes.sampling.evidence import Evidence, bridge_sampling
from marketron_bayes.sampling.kernels.transport import Transport

CHAINS = 160
WARM_UP_MOVES, SAMPLING_MOVES = 32, 96  # in each phase of the warm-up, and after it
THINNING = 8
TARGET_ACCEPTANCE = 0.25
MAX_ENERGY_LAG = 15.0  # in the warm-up, a chain this far above the median energy starts again from another
PROPOSALS = 3000
Energy = Callable[[np.ndarray], np.ndarray]


class Explored(NamedTuple):
    z: np.ndarray  # (chain, draw, name)
    evidence: Evidence


def _walk(
    energy: Energy, white: np.ndarray, sizes: np.ndarray, sweeps: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """States (chain, draw, name) and their energies. The `sizes` of the two moves are tuned in place."""
    level, kept = energy(white), []
    for sweep in range(sweeps):
        size, shrinking = sizes[sweep % 2], sweep % 2
        tried = white * (1 - size**2 * shrinking) ** 0.5 + size * rng.standard_normal(white.shape)
        new = energy(tried)
        with np.errstate(invalid="ignore"):
            gain = level - new + shrinking * (tried**2 - white**2).sum(axis=1) / 2
        moved = gain > -rng.exponential(size=len(white))
        white, level = np.where(moved[:, None], tried, white), np.where(moved, new, level)
        sizes[sweep % 2] = min(size * np.exp(moved.mean() - TARGET_ACCEPTANCE), 1.0)
        if sweep % THINNING == THINNING - 1:
            kept.append((white, level))
    states, levels = zip(*kept, strict=True)
    return np.stack(states, axis=1), np.stack(levels, axis=1)


def explore(energy: Energy, z: np.ndarray, phases: int, rng: np.random.Generator) -> Explored:
    """Carry on the chains `z` (chain, draw, name), after that many `phases` of warm-up."""

    def whitened(white: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            found = np.asarray(energy(shape.unwhiten(white))) - shape.log_jacobian
        return np.where(np.isfinite(found), found, np.inf)

    sizes = np.array([0.25, 0.25])
    for phase in range(phases + 1):
        flat = z.reshape(-1, z.shape[-1])
        shape = Transport.of(flat, 0, flat[:0])
        states, levels = _walk(
            whitened, shape.whiten(z[:, -1]), sizes, SAMPLING_MOVES if phase == phases else WARM_UP_MOVES, rng
        )
        z = shape.unwhiten(states)
        if phase < phases:
            keeps_up = levels[:, -1] <= np.median(levels[:, -1]) + MAX_ENERGY_LAG
            z[~keeps_up] = rng.choice(z[keeps_up], np.sum(~keeps_up))
    return Explored(z, bridge_sampling(whitened, states, -levels, rng, PROPOSALS))
