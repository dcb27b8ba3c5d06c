"""The sampler's options, and named stages of work that are seeded and checkpointed by name."""

import dataclasses
import numbers
import zlib
from collections.abc import Callable
from typing import Literal

import numpy as np

from marketron_bayes.errors import InputError
from marketron_bayes.parallel import SILENT, Progress, in_threads
from marketron_bayes.sampling.checkpoint import Arrays, Checkpoint

LEAST_DRAWS = 20


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    sampler: Literal["emulator", "nuts"] = "emulator"
    chains: int = 4
    draws: int | None = None
    target_accept: float = 0.95
    seed: int = 0

    def __post_init__(self) -> None:
        if self.sampler not in ("emulator", "nuts"):
            raise InputError(f"--sampler must be emulator or nuts, not {self.sampler!r}.")
        if not 0 < self.target_accept < 1:
            raise InputError(f"--target-accept must lie between 0 and 1, not {self.target_accept}.")
        for name, least in (
            {"chains": 1, "seed": 0} | ({} if self.draws is None else {"draws": LEAST_DRAWS})
        ).items():
            if not isinstance(value := getattr(self, name), numbers.Integral) or value < least:
                raise InputError(f"--{name} must be a whole number of at least {least}, not {value!r}.")


@dataclasses.dataclass(frozen=True)
class Stages:
    """Names the stages of one piece of work. A stage's random numbers depend on the seed and its name alone."""

    options: Options
    checkpoint: Checkpoint = dataclasses.field(default_factory=Checkpoint)
    progress: Progress = SILENT
    prefix: str = ""
    evidence: bool = True  # whether it is wanted for its own sake, and not only to weigh modes

    def within(self, name: str) -> "Stages":
        return dataclasses.replace(self, prefix=f"{self.prefix}{name}-")

    def rng(self, name: str) -> np.random.Generator:
        return np.random.default_rng([self.options.seed, zlib.crc32((self.prefix + name).encode())])

    def run(self, name: str, compute: Callable[[np.random.Generator], Arrays]) -> Arrays:
        try:
            return self.checkpoint.stage(self.prefix + name, lambda: compute(self.rng(name)))
        except KeyboardInterrupt:
            if self.checkpoint.folder:
                self.progress.say("Interrupted. Repeat the command with --resume to carry on.")
            raise

    def each_chain(self, name: str, starts: np.ndarray, work: Callable[..., Arrays], *args: object) -> Arrays:
        """`work(start, rng, *args)` from each start, over the cores. Results are stacked chain first."""

        def compute(rng: np.random.Generator) -> Arrays:
            chains = in_threads(
                lambda job: work(*job, *args), zip(starts, rng.spawn(len(starts)), strict=True)
            )
            return {key: np.stack([chain[key] for chain in chains]) for key in chains[0]}

        return self.run(name, compute)
