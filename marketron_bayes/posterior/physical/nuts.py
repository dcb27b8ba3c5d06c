"""NUTS chains on the physical model, over the cores."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo

from marketron_bayes.parallel import in_threads
from marketron_bayes.posterior.physical.filter import Grid, History
from marketron_bayes.posterior.physical.start import Start, energy, energy_and_gradient

WARMUP = 150
BLOCK = 50  # iterations between reports of progress, and so between chances to interrupt


@lru_cache(maxsize=8)
def _kernel(grid: Grid, target_accept: float) -> tuple[Callable, Callable]:
    """NumPyro's transition, compiled once for all chains and all histories of one length."""
    init, sample = hmc(potential_fn_gen=lambda history: partial(energy, history=history, grid=grid))

    def begin(point: ParamInfo, covariance: jax.Array, key: jax.Array, history: History) -> Any:
        return init(
            point,
            WARMUP,
            step_size=0.3,
            inverse_mass_matrix=covariance,
            adapt_mass_matrix=False,
            dense_mass=True,
            target_accept_prob=target_accept,
            trajectory_length=None,
            max_tree_depth=7,
            model_args=(history,),
            rng_key=key,
        )

    return jax.jit(begin), jax.jit(lambda state, history: sample(state, model_args=(history,)))


def sample_scores(
    history: History,
    start: Start,
    rng: np.random.Generator,
    *,
    chains: int,
    draws: int,
    target_accept: float,
    progress: Callable[[str], None],
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Normal scores of shape (chain, draw, parameter), and the sampler's statistics under ArviZ's names."""
    begin, advance = _kernel(start.grid, target_accept)
    states = []
    for scores in rng.multivariate_normal(start.mode, 2 * start.covariance, chains, method="cholesky"):
        point = ParamInfo(scores, *energy_and_gradient(scores, history, start.grid))
        state = begin(point, start.covariance, jax.random.PRNGKey(rng.integers(2**31)), history)
        states.append([advance(state, history)])

    def extend(chain: list, length: int) -> None:
        while len(chain) < length:
            chain.append(jax.block_until_ready(advance(chain[-1], history)))

    total = WARMUP + draws
    for done in range(0, total, BLOCK):
        progress(f"Sampling: {done} of {total} iterations")
        in_threads(partial(extend, length=min(done + BLOCK, total)), states)

    def collect(field: str) -> np.ndarray:
        return np.array([[np.asarray(getattr(state, field)) for state in chain[WARMUP:]] for chain in states])

    return collect("z"), {
        "diverging": collect("diverging"),
        "energy": collect("energy"),
        "lp": -collect("potential_energy"),
        "n_steps": collect("num_steps"),
        "acceptance_rate": collect("accept_prob"),
    }
