"""The sampler's options, and named stages of work that are seeded and checkpointed by name."""

import dataclasses
import zlib
from collections.abc import Callable
from typing import Literal

import numpy as np

from marketron_bayes.errors import InputError
from marketron_bayes.parallel import SILENT, Progress, in_threads
from marketron_bayes.posterior.checkpoint import Arrays, Checkpoint


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    sampler: Literal["emulator", "nuts"] = "emulator"
    chains: int = 4
    draws: int | None = None
    target_accept: float = 0.95
    seed: int = 0

    def __post_init__(self) -> None:
        for holds, rule in (
            (self.sampler in ("emulator", "nuts"), f"sampler must be emulator or nuts, not {self.sampler!r}"),
            (self.chains >= 1, f"chains must be at least 1, not {self.chains}"),
            (self.draws is None or self.draws >= 20, f"draws must be at least 20 a chain, not {self.draws}"),
            (0 < self.target_accept < 1, f"target-accept must lie between 0 and 1, not {self.target_accept}"),
            (self.seed >= 0, f"seed must not be negative, but is {self.seed}"),
        ):
            if not holds:
                raise InputError(f"--{rule}.")


@dataclasses.dataclass(frozen=True)
class Stages:
    """Names the stages of one piece of work. A stage's random numbers depend on the seed and its name alone."""

    options: Options
    checkpoint: Checkpoint = dataclasses.field(default_factory=Checkpoint)
    progress: Progress = SILENT
    prefix: str = ""

    def within(self, name: str) -> "Stages":
        return dataclasses.replace(self, prefix=f"{self.prefix}{name}-")

    def rng(self, name: str) -> np.random.Generator:
        return np.random.default_rng([self.options.seed, zlib.crc32((self.prefix + name).encode())])

    def run(self, name: str, compute: Callable[[np.random.Generator], Arrays]) -> Arrays:
        return self.checkpoint.stage(self.prefix + name, lambda: compute(self.rng(name)))

    def each_chain(self, name: str, starts: np.ndarray, work: Callable[..., Arrays], *args: object) -> Arrays:
        """`work(start, rng, *args)` from each start, over the cores. Results are stacked chain first."""

        def compute(rng: np.random.Generator) -> Arrays:
            chains = in_threads(
                lambda job: work(*job, *args), zip(starts, rng.spawn(len(starts)), strict=True)
            )
            return {key: np.stack([chain[key] for chain in chains]) for key in chains[0]}

        return self.run(name, compute)
