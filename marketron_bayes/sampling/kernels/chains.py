"""Running one chain of a kernel."""

from typing import Any

import numpy as np

from marketron_bayes.sampling.checkpoint import Arrays
from marketron_bayes.sampling.kernels.cut import CutChain
from marketron_bayes.sampling.kernels.delayed_acceptance import Chain, Kernel


def run_chain(
    start: np.ndarray, rng: np.random.Generator, kernel: Kernel, count: int, tune: float | None = None
) -> Arrays:
    """`count` draws with their outputs and statistics. With `tune`, the step adapts towards that acceptance rate."""
    chain = (CutChain if kernel.density.target.cut else Chain)(kernel, start, rng)
    rows: list[dict[str, Any]] = []
    for index in range(count):
        rows.append(chain.draw())
        if tune is not None:
            # A Robbins-Monro step, in units of the wanted rejection rate, so that a short step also recovers quickly.
            surplus = np.clip((rows[-1]["acceptance_rate"] - tune) / (1 - tune), -8.0, 1.0)
            chain.step_size *= np.exp(0.35 * surplus / (2 + index) ** 0.5)
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}
