"""An emulator of the quotes' vols, from many prices on the coarsest grid and a few on a finer one."""

import numpy as np

from marketron_bayes.dynamics.params import Value
from marketron_bayes.jobs.staged.rough_vols import rough_log_vols
from marketron_bayes.model.problem import Problem
from marketron_bayes.model.space import features
from marketron_bayes.model.target import QuoteTarget
from marketron_bayes.parallel import in_threads
from marketron_bayes.sampling import emulator
from marketron_bayes.sampling.emulator import Emulator, Evaluations


def priced(problem: Problem, z: np.ndarray) -> Evaluations:
    """The vol of each quote at the points z, on the grid of `problem`."""
    return Evaluations(z, np.array(in_threads(problem.quote_vols, z)))


def emulated(
    problem: Problem, coarse: Evaluations, ratios: Evaluations | None, rng: np.random.Generator
) -> QuoteTarget:
    """The density whose outputs are the quotes' vols: an emulator of the `coarse` vols, times one of any `ratios`."""
    space, horizon = problem.space, problem.surface.column("T").max()

    def inputs(values: dict[str, Value]) -> np.ndarray:
        parameters = features(space.names[: space.n_forward], values)
        forecast = rough_log_vols(values, horizon).reshape(*parameters.shape[:-1], -1)
        return np.concatenate([parameters, forecast], axis=-1)

    def fitted(data: Evaluations) -> Emulator:
        x = inputs(space.values(data.z))
        usable = np.all(data.outputs > 0, axis=1) & np.isfinite(x).all(axis=1)
        return emulator.fitted(x[usable], np.log(data.outputs[usable]), np.ones(usable.sum()), rng)

    factors = [fitted(data) for data in (coarse, ratios) if data is not None]

    def vols(values: dict[str, Value]) -> np.ndarray:
        x = inputs(values)
        product = np.prod([factor(x.reshape(-1, x.shape[-1])) for factor in factors], axis=0)
        return product.reshape(*x.shape[:-1], -1)

    return QuoteTarget(space, vols, problem.errors.of_quotes)
