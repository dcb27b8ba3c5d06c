"""NUTS on a density itself, or on its emulator with delayed acceptance.

With an emulator, a few NUTS transitions make a proposal, which is accepted with probability min(1, w' / w), where w is
the density over the emulator's. NUTS is reversible for the emulator, so the chain has the density as its stationary
law, however poor the emulator is. A poor one only costs acceptances.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from marketron_bayes.sampling.density import Density, evaluate
from marketron_bayes.sampling.kernels.nuts import UNKNOWN, Point, Report, transitions
from marketron_bayes.sampling.kernels.transport import Transport
from marketron_bayes.sampling.training import BiasCorrected, energy_or_infinity


@dataclasses.dataclass(frozen=True)
class Kernel:
    """All that defines a Markov chain's moves. Its draws follow `density`.

    NUTS explores that density with `emulator` for its outputs, or without an emulator through its own gradient. The
    last two fields concern a cut posterior: `cut_pool` holds joint draws of the cut coordinates, which are otherwise
    standard normal, and `inner_moves` is the least number of moves in an inner chain.
    """

    density: BiasCorrected
    emulator: Any
    transport: Transport
    step_size: float
    cut_pool: np.ndarray | None = None
    inner_moves: int = 2

    @property
    def sampler(self) -> str:
        return "nuts" if self.emulator is None else "emulator"

    @property
    def transitions(self) -> int:
        """How many NUTS transitions make a move. More parameters mix more slowly, and their outputs cost more."""
        target = self.density.target
        if self.emulator is None:
            return 2 if target.cut else 1
        return 1 if target.cut else max(2, target.n_forward // 3)


class Evaluated(NamedTuple):
    z: np.ndarray
    raw: np.ndarray  # the outputs of the grid that was priced
    outputs: np.ndarray
    energy: float
    log_weight: float  # of the density over the one that NUTS explores


class Move(NamedTuple):
    report: Report
    accepted: bool = True
    probability: float = 1.0  # with which it was accepted


class Chain:
    """One chain's position under a kernel. It runs the forward map once at most for each position."""

    def __init__(self, kernel: Kernel, start: np.ndarray, rng: np.random.Generator) -> None:
        self.kernel, self.rng, self.target = kernel, rng, kernel.density.target
        self.transport, self.step_size = jax.device_put(kernel.transport), kernel.step_size
        self.tried: list[Evaluated] = []
        self.explore(self.target if kernel.emulator is None else self.target.emulated(kernel.emulator))
        self.jump(kernel.transport.whiten(start))

    def explore(self, density: Density, on_device: Density | None = None) -> None:
        """Set the density on which NUTS moves."""
        self.explored, self.on_device = density, on_device or jax.device_put(density)

    def jump(self, white: np.ndarray) -> None:
        self.point = Point.fresh(white, self.target.cut)
        self.evaluated: Evaluated | None = None

    def draw(self) -> dict[str, Any]:
        """Make one draw, and return it with its outputs and statistics."""
        self.tried = []
        return self.describe([self.move()]) | {"pick": 0}

    def describe(self, moves: list[Move]) -> dict[str, Any]:
        """The position after `moves`. `tried` is the point where the emulator flattered the density most."""
        here, last = self.evaluate(), moves[-1]
        worst = min(self.tried or [here], key=lambda tried: tried.log_weight)
        # A refused proposal leaves the chain where it was, with the momentum that it set out with.
        kinetic = last.report.last_kinetic if last.accepted else last.report.first_kinetic
        return {
            "z": here.z,
            "raw": here.raw,
            "outputs": here.outputs,
            "lp": -here.energy,
            "energy": here.energy + kinetic,
            "diverging": last.accepted and last.report.divergences > 0,
            "divergent_share": float(last.report.divergences > 0),
            "n_steps": sum(move.report.n_steps for move in moves),
            "step_size": self.step_size,
            "acceptance_rate": np.mean([move.report.acceptance_rate for move in moves]),
            "exact_acceptance": np.mean([move.probability for move in moves]),
            "tried": worst.z,
            "tried_raw": worst.raw,
        }

    def evaluate(self) -> Evaluated:
        if self.evaluated is None:
            density, z = self.kernel.density, self.kernel.transport.unwhiten(self.point.white)
            raw = density.priced.outputs(z)
            outputs = density.corrected(z, raw)
            energy = float(energy_or_infinity(self.target, z, outputs))
            log_weight = 0.0 if self.kernel.emulator is None else self.explored_energy() - energy
            self.evaluated = Evaluated(z, raw, outputs, energy, log_weight)
            self.tried.append(self.evaluated)
        return self.evaluated

    def explored_energy(self) -> float:
        if self.point.energy != UNKNOWN:
            return float(self.point.energy)
        return evaluate(self.explored, self.kernel.transport.unwhiten(self.point.white))[1]

    def run_nuts(self, count: int) -> Report:
        settings = np.float64(self.step_size), np.int64(count), np.uint32(self.rng.integers(2**32))
        point, report = transitions(self.on_device, self.transport, self.point, *settings)
        self.point, self.evaluated = Point(*map(np.asarray, point)), None
        return Report(*map(np.asarray, report))

    def move(self) -> Move:
        """A move that leaves the kernel's density invariant."""
        if self.kernel.emulator is None:
            return Move(self.run_nuts(self.kernel.transitions))
        point, before = self.point, self.evaluate()
        report = self.run_nuts(self.kernel.transitions)
        gain = np.nan_to_num(self.evaluate().log_weight - before.log_weight, nan=-np.inf)
        probability = float(np.exp(min(0.0, gain)))
        if not (accepted := self.rng.random() < probability):
            self.point, self.evaluated = point, before
        return Move(report, accepted, probability)
