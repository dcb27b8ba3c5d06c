"""Independent draws from a cut posterior whose free coordinates are few and whose density is cheap.

Each draw takes its cut coordinates from a pool, and ends a Metropolis chain of its own on the free ones. The chain
proposes in turn from a Student-t around its conditional mode, and a random step, which frees it where that Student-t is
too thin. All chains advance together, as the rows of one array.
"""

from typing import NamedTuple

import numpy as np

from marketron_bayes.model.target import QuoteTarget

SCORING_STEPS, DIFFERENCE_STEP = 12, 1e-4
NEGLIGIBLE_GAIN = 0.02  # in the log density
PROPOSAL_DEGREES, PROPOSAL_WIDENING = 6.0, 1.1
WALK_STEP = 2.0  # the length of a typical step, in standard deviations
MOVES = 60  # of each chain


class Conditional(NamedTuple):
    """Where each chain ended and where it stood halfway, as (draw, coordinate), and how often it moved."""

    z: np.ndarray
    halfway: np.ndarray
    acceptance: np.ndarray


def _energy(target: QuoteTarget, z: np.ndarray) -> np.ndarray:
    return np.nan_to_num(target.energy(z), nan=np.inf)


def _expansion(target: QuoteTarget, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By row: the energy, its slope in the free coordinates, and Fisher's information about them."""
    free = z.shape[1] - target.cut
    shifted = z[:, None] + DIFFERENCE_STEP * np.pad(np.eye(free), ((1, 0), (target.cut, 0)))
    values = target.space.values(shifted)
    vols = target.forward(values)
    energy, residuals = target.energy(shifted, vols), target.likelihood.residuals(vols)
    variance = np.broadcast_to(target.likelihood.variance(values), residuals.shape)
    slope, by_mean, by_scale = (
        (each[:, 1:] - each[:, :1]) / DIFFERENCE_STEP
        for each in (energy, residuals / np.sqrt(variance[:, :1]), np.log(variance))
    )
    information = by_mean @ by_mean.transpose(0, 2, 1) + by_scale @ by_scale.transpose(0, 2, 1) / 2
    return energy[:, 0], slope, information + np.eye(free)


def _conditional_modes(target: QuoteTarget, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's mode given its cut coordinates, by Fisher's scoring, and the information there."""
    z, lengths = starts.copy(), np.ones(len(starts))
    energy, slope, information = _expansion(target, z)
    for _ in range(SCORING_STEPS):
        steps = -np.linalg.solve(information, slope[..., None])[..., 0]
        steps *= (lengths / np.maximum(np.abs(steps).max(axis=1), 1.0))[:, None]
        if not (rows := np.flatnonzero(-(steps * slope).sum(axis=1) / 2 > NEGLIGIBLE_GAIN)).size:
            break
        trial = z[rows] + np.pad(steps[rows], ((0, 0), (target.cut, 0)))
        found = _expansion(target, trial)
        better = found[0] < energy[rows]
        for current, new in zip((z, energy, slope, information), (trial, *found), strict=True):
            current[rows[better]] = new[better]
        lengths[rows] = np.where(better, np.minimum(2 * lengths[rows], 1.0), lengths[rows] / 3)
    return z, information


def conditional_draws(
    target: QuoteTarget, starts: np.ndarray, rng: np.random.Generator, carry_on: bool = False
) -> Conditional:
    """One draw for each row of `starts`, which keeps its cut coordinates. The forward map must take many points.

    A chain sets out from its proposal, or with `carry_on` from its row of `starts`.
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

    white, accepted = from_student(), np.zeros(count)
    if carry_on:
        white = np.linalg.solve(root, (starts - modes)[:, target.cut :, None])[..., 0]
    energy = _energy(target, points(white))
    for move in range(MOVES):
        if move == MOVES // 2:
            halfway = white
        if move % 2:
            proposed = white + WALK_STEP / np.sqrt(free) * rng.standard_normal((count, free))
            correction = np.zeros(count)
        else:
            proposed = from_student()
            correction = log_student(white) - log_student(proposed)
        proposed_energy = _energy(target, points(proposed))
        accept = energy - proposed_energy + correction + rng.exponential(size=count) > 0
        white, energy = np.where(accept[:, None], proposed, white), np.where(accept, proposed_energy, energy)
        accepted += accept
    return Conditional(points(white), points(halfway), accepted / MOVES)
