"""Draws from a cut posterior, in which the leading coordinates keep their own distribution.

Before each draw the cut coordinates are drawn anew. The chain travels there in stages, with a NUTS transition after
each, so that the free coordinates follow their ridge: these are Plummer's tempered transitions. A short inner chain
then brings them to their conditional posterior. Each draw comes with the point that the inner chain had reached
halfway, so that `diagnostics.unsettled` can tell whether it was long enough.
"""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from marketron_bayes.sampling.density import evaluate
from marketron_bayes.sampling.diagnostics import MAX_UNMOVED
from marketron_bayes.sampling.kernels.delayed_acceptance import Chain, Kernel, Move

MAX_ENERGY_RISE = (
    15.0  # in one stage of the journey; from much higher up a ridge's wall, no NUTS step succeeds
)
SHORTEST_STAGE = 1 / 32  # as a share of the journey
MAX_LENGTHENING = (
    12  # the second half of an inner chain has at most this many moves for each further one of the first
)
# On arrival the chain makes passes of this many uncorrected transitions, until the emulator's log density is within
# MAX_EMULATOR_ERROR of the true one where a pass ends.
FREE_TRANSITIONS, MAX_PASSES, MAX_EMULATOR_ERROR = 2, 6, 2.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Scaled:
    emulator: Any
    factors: Any

    def __call__(self, features: Any) -> Any:
        return self.factors * self.emulator(features)


def _second_half(first_half: list[Move]) -> int:
    """How many more moves an inner chain makes: enough that, at its acceptance so far, they are seldom all refused.

    The emulator is much worse for some values of the cut coordinates than for others, so one length would not suit all.
    """
    refused = np.clip(1 - np.mean([move.probability for move in first_half]), 0.01, 0.99)
    needed = math.ceil(math.log(MAX_UNMOVED / 4) / math.log(refused))
    return max(len(first_half), min(needed, MAX_LENGTHENING * (len(first_half) - 1)))


class CutChain(Chain):
    def __init__(self, kernel: Kernel, start: np.ndarray, rng: np.random.Generator) -> None:
        super().__init__(kernel, start, rng)
        self.emulator_on_device = jax.device_put(kernel.emulator)
        if kernel.emulator is not None:
            self._scale_emulator(np.ones_like(self._emulated_outputs(start)))

    def draw(self) -> dict[str, Any]:
        self.tried, pool, half = [], self.kernel.cut_pool, self.kernel.inner_moves // 2
        pick = 0 if pool is None else int(self.rng.integers(len(pool)))
        self._travel(self.rng.standard_normal(self.target.cut) if pool is None else pool[pick])
        self._burn_in()
        moves = [self.move() for _ in range(half)]
        halfway = self.kernel.transport.unwhiten(self.point.white)
        moves += [self.move() for _ in range(_second_half(moves))]
        row = self.describe(moves) | {"pick": pick, "halfway": halfway}
        if self.kernel.emulator is not None:
            self._scale_emulator(np.ones_like(row["outputs"]))
            self.jump(self.point.white)
        return row

    def _burn_in(self) -> None:
        """Move without correction, and scale the emulator to agree with the true outputs where that ends.

        Much of an emulator's error depends on the cut coordinates alone, and scaling removes that part. Without it, a
        chain with unusual cut coordinates ends where only the emulator fits the data, and then refuses every move.
        """
        for _ in range(MAX_PASSES):
            self.run_nuts(FREE_TRANSITIONS)
            if self.kernel.emulator is None:
                return
            here = self.evaluate()
            self._scale_emulator(np.nan_to_num(here.outputs / self._emulated_outputs(here.z), nan=1.0))
            self.jump(self.point.white)
            self.evaluated = here._replace(log_weight=self.explored_energy() - here.energy)
            if abs(here.log_weight) < MAX_EMULATOR_ERROR:
                return

    def _emulated_outputs(self, z: np.ndarray) -> np.ndarray:
        return self.kernel.emulator(self.target.features(z))

    def _scale_emulator(self, factors: np.ndarray) -> None:
        on_host, on_device = (
            _Scaled(emulator, factors) for emulator in (self.kernel.emulator, self.emulator_on_device)
        )
        self.explore(self.target.emulated(on_host), self.target.emulated(on_device))

    def _travel(self, destination: np.ndarray) -> None:
        """Take the cut coordinates to `destination`, in stages that each raise the energy only a little."""
        transport, cut = self.kernel.transport, self.target.cut
        start = self.point.white[:cut]
        end = transport.whiten(np.concatenate([destination, transport.centre[cut:]]))[:cut]
        done, stage = 0.0, 1.0
        while done < 1:
            reached = min(done + stage, 1.0)
            white = np.concatenate([start + reached * (end - start), self.point.white[cut:]])
            rise = evaluate(self.explored, transport.unwhiten(white))[1] - self.explored_energy()
            if rise > MAX_ENERGY_RISE and stage > SHORTEST_STAGE:
                stage /= 2
            else:
                self.jump(white)
                self.run_nuts(1)
                done, stage = reached, min(2 * stage, 1.0)
