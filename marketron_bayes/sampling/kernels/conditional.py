"""Independent draws from a cut posterior that has few free coordinates, and a density that is cheap in batches.

Each draw keeps the cut coordinates that it is given, and is the end of a Metropolis chain of its own on the free ones.
The chain alternates between two proposals: a Student-t around its conditional mode, and a random step, which frees it
where that Student-t is too thin. All chains advance together, as the rows of one array.

`cut.py` does the same job with NUTS, one draw at a time, for a density whose every move must be priced.
"""

from typing import NamedTuple

import numpy as np

from marketron_bayes.parallel import in_threads
from marketron_bayes.sampling import diagnostics
from marketron_bayes.sampling.density import LeastSquares
from marketron_bayes.sampling.emulator import Evaluations
from marketron_bayes.sampling.training import energy_or_infinity

SCORING_STEPS, DIFFERENCE_STEP = 12, 1e-4
NEGLIGIBLE_GAIN = 0.02  # in the log density
PROPOSAL_DEGREES, PROPOSAL_WIDENING = 6.0, 1.1
WALK_STEP = 2.0  # the length of a typical random step, in standard deviations
MOVES = 60  # in one pass of a chain
MAX_PASSES = 3
BLOCK = 256  # at most this many chains advance together, in one thread


class ChainEnds(NamedTuple):
    """Where each chain ended and where it stood halfway, as (chain, coordinate), and its acceptance rate."""

    z: np.ndarray
    halfway: np.ndarray
    acceptance: np.ndarray


def _quadratic_expansion(target: LeastSquares, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each row of z: the energy, its slope in the free coordinates, and Fisher's information about them."""
    free = z.shape[1] - target.cut
    shifted = z[:, None] + DIFFERENCE_STEP * np.pad(np.eye(free), ((1, 0), (target.cut, 0)))
    outputs = target.outputs(shifted)
    energy, residuals = target.energy(shifted, outputs), target.residuals(shifted, outputs)
    variance = np.broadcast_to(target.variances(shifted), residuals.shape)
    slope, by_mean, by_scale = (
        (each[:, 1:] - each[:, :1]) / DIFFERENCE_STEP
        for each in (energy, residuals / np.sqrt(variance[:, :1]), np.log(variance))
    )
    information = by_mean @ by_mean.transpose(0, 2, 1) + by_scale @ by_scale.transpose(0, 2, 1) / 2
    return energy[:, 0], slope, information + np.eye(free)


def _conditional_modes(target: LeastSquares, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's mode given its cut coordinates, found by Fisher's scoring, and the information there."""
    z, lengths = starts.copy(), np.ones(len(starts))
    energy, slope, information = _quadratic_expansion(target, z)
    for _ in range(SCORING_STEPS):
        steps = -np.linalg.solve(information, slope[..., None])[..., 0]
        steps *= (lengths / np.maximum(np.abs(steps).max(axis=1), 1.0))[:, None]
        rows = np.flatnonzero(-(steps * slope).sum(axis=1) / 2 > NEGLIGIBLE_GAIN)
        if not rows.size:
            break
        trial = z[rows] + np.pad(steps[rows], ((0, 0), (target.cut, 0)))
        found = _quadratic_expansion(target, trial)
        better = found[0] < energy[rows]
        for current, new in zip((z, energy, slope, information), (trial, *found), strict=True):
            current[rows[better]] = new[better]
        lengths[rows] = np.where(better, np.minimum(2 * lengths[rows], 1.0), lengths[rows] / 3)
    return z, information


def conditional_draws(
    target: LeastSquares, starts: np.ndarray, rng: np.random.Generator, carry_on: bool = False
) -> ChainEnds:
    """One pass of a chain for each row of `starts`, whose cut coordinates it keeps.

    A chain sets out from a draw of its Student-t, or with `carry_on` from its row of `starts`. All the methods of
    `target` must take many points at once, as they do when its outputs come from an emulator.
    """
    modes, information = _conditional_modes(target, starts)
    count, free, _ = information.shape
    root = np.linalg.cholesky(np.linalg.inv(information))

    def points(white: np.ndarray) -> np.ndarray:
        return modes + np.pad((root @ white[..., None])[..., 0], ((0, 0), (target.cut, 0)))

    def from_student() -> np.ndarray:
        radius = PROPOSAL_WIDENING * np.sqrt(PROPOSAL_DEGREES / rng.chisquare(PROPOSAL_DEGREES, (count, 1)))
        return radius * rng.standard_normal((count, free))

    def log_student(white: np.ndarray) -> np.ndarray:
        square = ((white / PROPOSAL_WIDENING) ** 2).sum(axis=1)
        return -(PROPOSAL_DEGREES + free) / 2 * np.log1p(square / PROPOSAL_DEGREES)

    def energy_at(white: np.ndarray) -> np.ndarray:
        z = points(white)
        return energy_or_infinity(target, z, target.outputs(z))

    white, accepted = from_student(), np.zeros(count)
    if carry_on:
        white = np.linalg.solve(root, (starts - modes)[:, target.cut :, None])[..., 0]
    energy = energy_at(white)
    for move in range(MOVES):
        if move == MOVES // 2:
            halfway = white
        if move % 2:
            proposed = white + WALK_STEP / np.sqrt(free) * rng.standard_normal((count, free))
            correction = np.zeros(count)
        else:
            proposed = from_student()
            correction = log_student(white) - log_student(proposed)
        proposed_energy = energy_at(proposed)
        accept = energy - proposed_energy + correction + rng.exponential(size=count) > 0
        white, energy = np.where(accept[:, None], proposed, white), np.where(accept, proposed_energy, energy)
        accepted += accept
    return ChainEnds(points(white), points(halfway), accepted / MOVES)


def settled_draws(
    target: LeastSquares, starts: np.ndarray, rng: np.random.Generator
) -> tuple[ChainEnds, float]:
    """`conditional_draws`, repeated while the chains still drift, and `diagnostics.unsettled` of their last pass."""
    z = starts
    for done in range(MAX_PASSES):
        blocks = np.array_split(z, -(-len(z) // BLOCK))
        jobs = [
            (target, block, own, done > 0) for block, own in zip(blocks, rng.spawn(len(blocks)), strict=True)
        ]
        drawn = in_threads(lambda job: conditional_draws(*job), jobs)
        ends = ChainEnds(*map(np.concatenate, zip(*drawn, strict=True)))
        z, unsettled = ends.z, diagnostics.unsettled(ends.halfway[None], ends.z[None])
        if unsettled <= 1:
            break
    return ends, unsettled


def paired_distance(target: LeastSquares, pairs: Evaluations) -> float:
    """The total variation between the cut posterior `target` and the one whose outputs `pairs` holds.

    `pairs` are draws from `target`, in which rows 0 and 1 share their cut coordinates, as do 2 and 3, and so on.
    Only the difference of their log weights counts, since a cut posterior does not weigh one value of those
    coordinates against another.
    """
    log_weights = (target.energy(pairs.z) - target.energy(*pairs)).reshape(-1, 2)
    centred = (log_weights[:, 0] - log_weights[:, 1]) / np.sqrt(2)
    return diagnostics.total_variation(np.concatenate([centred, -centred]))
