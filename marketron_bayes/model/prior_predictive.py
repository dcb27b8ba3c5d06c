"""Quotes that a prior predicts, given that they are positive, as all quoted vols are."""

from typing import NamedTuple

import numpy as np

from marketron_bayes.model.problem import Problem

MAX_REDRAWS = 50
LOWEST_VOL = 1e-4


class PriorSurfaces(NamedTuple):
    """Prior draws `z`, the model's `vols` (draw, quote) at them, and `quotes`, which add the errors."""

    z: np.ndarray
    vols: np.ndarray
    quotes: np.ndarray


def prior_surfaces(
    problem: Problem, z: np.ndarray, vols: np.ndarray, rng: np.random.Generator
) -> PriorSurfaces:
    """The surfaces of prior draws `z`, which the fast pricer gave these `vols`.

    At a rare, extreme draw its grid breaks down, and some vols are not positive. Such a draw is replaced by a new one.
    """
    z, vols, free = z.copy(), vols.copy(), slice(problem.space.cut, None)
    for _ in range(MAX_REDRAWS):
        for row in np.flatnonzero(~(vols > 0).all(axis=1)):
            z[row, free] = rng.standard_normal(z[row, free].shape)
            vols[row] = problem.quote_vols(z[row])
    return PriorSurfaces(z, vols, _with_errors(problem, z, vols, rng))


def _with_errors(problem: Problem, z: np.ndarray, vols: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The vols with errors under which every quote is positive.

    The likelihood adds errors to the vols, and the priors of their scales allow errors larger than any vol. So the
    scales and errors are drawn again until all quotes are positive. Vols that are too low for that get no errors.
    """
    z, quotes, pending = z.copy(), np.maximum(vols, LOWEST_VOL), np.arange(len(z))
    scales = slice(problem.space.n_forward, None)
    for _ in range(MAX_REDRAWS):
        drawn = problem.errors.simulate(vols[pending], problem.space.values(z[pending]), rng)
        positive = (drawn > 0).all(axis=1)
        quotes[pending[positive]] = drawn[positive]
        if not len(pending := pending[~positive]):
            break
        z[pending, scales] = rng.standard_normal(z[pending, scales].shape)
    return quotes
