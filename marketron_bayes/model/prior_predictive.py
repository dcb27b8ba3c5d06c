"""Quotes that a prior predicts."""

import numpy as np

from marketron_bayes.model.problem import Problem

MAX_REDRAWS = 50


def prior_quotes(problem: Problem, z: np.ndarray, vols: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Quoted vols (draw, quote) for prior draws `z`, whose model vols are `vols`.

    The likelihood adds errors to the vols, and the priors of their scales allow errors larger than any vol. Such errors
    describe no market, since quoted vols are positive. So the scales and the errors are drawn given that they are:
    again, until every quote is. A draw whose vols are too near zero for that gets no errors.
    """
    z, quotes, pending = z.copy(), vols.copy(), np.arange(len(z))
    scales = slice(problem.space.n_forward, None)
    for _ in range(MAX_REDRAWS):
        drawn = problem.errors.simulate(vols[pending], problem.space.values(z[pending]), rng)
        positive = (drawn > 0).all(axis=1)
        quotes[pending[positive]] = drawn[positive]
        if not len(pending := pending[~positive]):
            break
        z[pending, scales] = rng.standard_normal(z[pending, scales].shape)
    return quotes
