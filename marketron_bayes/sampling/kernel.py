"""Markov chains around one mode: NUTS on the exact density, or on an emulator with delayed acceptance.

With an emulator, a few NUTS transitions make a proposal, which is accepted with probability min(1, w' / w),
where w is the exact density over the emulator's. NUTS is reversible for the emulator, so the chain has the
exact density, however poor the emulator is. A poor one only costs acceptances.

A cut parameter is drawn anew from its own distribution before each draw, and a short inner chain then brings
the others to their conditional posterior. Each draw comes with the point that this chain had reached halfway,
so that `diagnostics.unsettled` can tell whether it was long enough. Much of an emulator's error depends on the cut
scores alone, so for each inner chain it is scaled to agree with the exact outputs where that chain sets out.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from marketron_bayes.sampling.checkpoint import Arrays
from marketron_bayes.sampling.density import Density, evaluate
from marketron_bayes.sampling.lifting import Lifted
from marketron_bayes.sampling.nuts import UNKNOWN, Point, Report, transitions
from marketron_bayes.sampling.transport import Transport

PROPOSAL_TRANSITIONS = 2
FAR_TRANSITIONS = 8  # where outputs are dear
CHEAP_SCORES = 10  # models with more costly scores have dear outputs on any grid
FREE_MOVES = 3  # uncorrected, with which an inner chain leaves the last draw
STRAYED, SCALINGS = 4.0, 3  # they are repeated while they end where the emulator is this wrong in log density
STALLED, DESCENTS, CAUTION = (
    0.3,
    8,
    8.0,
)  # below that acceptance rate, so many moves with a step that much shorter


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Scaled:
    emulator: Any
    factors: Any

    def __call__(self, features: Any) -> Any:
        return self.factors * self.emulator(features)


@dataclasses.dataclass(frozen=True)
class Kernel:
    """NUTS explores `exact`, or that density with `emulator` for its outputs.

    `cut_pool` holds joint draws of the cut scores. Without it they are standard normal. `inner` is the
    number of corrected moves in an inner chain. `rough` is `exact` on a far cheaper grid, if there is one.
    """

    exact: Density
    emulator: Any
    shape: Transport
    step_size: float
    cut_pool: np.ndarray | None = None
    inner: int = 2
    rough: Density | None = None

    @property
    def is_dear(self) -> bool:
        """Whether an emulator's proposal costs far less than its correction."""
        dear = self.rough is not None or self.exact.n_forward > CHEAP_SCORES
        return dear and self.emulator is not None and not self.exact.cut

    @property
    def transitions(self) -> int:
        """How many make a proposal. Where outputs are dear, each proposal goes further."""
        far = FAR_TRANSITIONS // 2 if isinstance(self.exact, Lifted) else FAR_TRANSITIONS
        return far if self.is_dear else PROPOSAL_TRANSITIONS

    def sample(
        self, start: np.ndarray, rng: np.random.Generator, count: int, tune: float | None = None
    ) -> Arrays:
        """Draws from `exact`, with their outputs and statistics.

        Each comes with the point that the exact density liked least among those tried, from which an emulator
        learns most. With `tune`, they are warm-up: the step size moves towards that acceptance rate.
        """
        mover = _Mover(self, start, rng)
        rows: list[dict[str, Any]] = []
        for index in range(count):
            row = mover.draw()
            if tune is not None:
                # In units of the wanted rejection rate, so that a step that is too short also recovers quickly.
                surplus = max((row["acceptance_rate"] - tune) / (1 - tune), -8.0)
                mover.step_size *= np.exp(0.35 * min(surplus, 1.0) / (2 + index) ** 0.5)
            rows.append(row)
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}


class _Evaluated(NamedTuple):
    scores: np.ndarray
    outputs: np.ndarray
    energy: float
    log_weight: float  # of the exact density over the one that NUTS explores


class _Move(NamedTuple):
    report: Report
    kept: bool = True
    chance: float = 1.0  # with which it was kept


class _Mover:
    """One chain's position under a kernel. It evaluates each position exactly once at most."""

    def __init__(self, kernel: Kernel, start: np.ndarray, rng: np.random.Generator) -> None:
        self.kernel, self.rng, self.cut = kernel, rng, kernel.exact.cut
        self.emulator, self.shape = jax.device_put((kernel.emulator, kernel.shape))
        self.point = Point.fresh(kernel.shape.whiten(start), self.cut)
        self.step_size = kernel.step_size
        self._evaluated: _Evaluated | None = None
        self._tried: list[_Evaluated] = []
        self._scale(None)

    def _outputs(self, scores: np.ndarray) -> np.ndarray:
        return self.kernel.emulator(self.kernel.exact.features(scores))

    def _scale(self, factors: np.ndarray | None) -> None:
        """Set the density that NUTS explores, in NumPy and on the device."""
        exact, emulator = self.kernel.exact, self.kernel.emulator
        if emulator is None:
            self.moves, self.on_device = exact, jax.device_put(exact)
        elif factors is None:
            self.moves = exact.emulated(emulator)
            self.on_device = jax.device_put(self.moves)
        else:
            self.moves, self.on_device = (
                exact.emulated(_Scaled(e, factors)) for e in (emulator, self.emulator)
            )

    def draw(self) -> dict[str, Any]:
        self._tried, row = [], dict[str, Any](pick=0)
        if self.cut:
            row["pick"], half = self._renew_cut(), self.kernel.inner // 2
            free, corrected = self._free_moves(), [self._corrected_move() for _ in range(half)]
            row["halfway"] = self.kernel.shape.unwhiten(self.point.white)
            corrected += [self._corrected_move() for _ in range(half)]
        else:
            free, corrected = [], [self._corrected_move()]
        here, moves, last = self._evaluate(), free + corrected, corrected[-1]
        worst = min(self._tried or [here], key=lambda tried: tried.log_weight)
        return row | {
            "scores": here.scores,
            "outputs": here.outputs,
            "lp": -here.energy,
            # A refused proposal leaves the chain where it was, with the momentum that it set out with.
            "energy": here.energy + (last.report.last_kinetic if last.kept else last.report.first_kinetic),
            "diverging": any(move.kept and move.report.divergences > 0 for move in moves),
            "divergent_share": np.mean(
                [
                    min(move.report.divergences, self.kernel.transitions // PROPOSAL_TRANSITIONS)
                    for move in moves
                ]
            )
            * PROPOSAL_TRANSITIONS
            / self.kernel.transitions,
            "n_steps": sum(move.report.n_steps for move in moves),
            "step_size": self.step_size,
            "acceptance_rate": np.mean([move.report.acceptance_rate for move in moves]),
            "exact_acceptance": np.mean([move.chance for move in corrected]),
            "tried": worst.scores,
            "tried_outputs": worst.outputs,
        }

    def _evaluate(self) -> _Evaluated:
        if self._evaluated is None:
            exact, moves = self.kernel.exact, self.moves
            scores = self.kernel.shape.unwhiten(self.point.white)
            outputs, energy = evaluate(exact, scores)
            known = moves is exact or self.point.energy != UNKNOWN
            emulated = self.point.energy if known else evaluate(moves, scores)[1]
            self._evaluated = _Evaluated(scores, outputs, energy, emulated - energy)
            self._tried.append(self._evaluated)
        return self._evaluated

    def _renew_cut(self) -> int:
        """Draw the cut scores anew, and return their row in the pool."""
        pool, shape = self.kernel.cut_pool, self.kernel.shape
        pick = 0 if pool is None else int(self.rng.integers(len(pool)))
        scores = shape.unwhiten(self.point.white)
        scores[: self.cut] = self.rng.standard_normal(self.cut) if pool is None else pool[pick]
        white = np.concatenate([shape.whiten(scores)[: self.cut], self.point.white[self.cut :]])
        self.point, self._evaluated = Point.fresh(white, self.cut), None
        return pick

    def _move(self, count: int, caution: float = 1.0) -> Report:
        settings = np.float64(self.step_size / caution), np.int64(count), np.uint32(self.rng.integers(2**32))
        point, report = transitions(self.on_device, self.shape, self.point, *settings)
        self.point, self._evaluated = Point(*map(np.asarray, point)), None
        return Report(*map(np.asarray, report))

    def _approach(self) -> _Move:
        """An uncorrected move. A chain that starts high on a ridge's wall, where no full step succeeds, descends first.

        That descent is warm-up, so its divergences do not count.
        """
        for _ in range(DESCENTS):
            if (report := self._move(PROPOSAL_TRANSITIONS)).acceptance_rate >= STALLED:
                break
            self._move(PROPOSAL_TRANSITIONS, CAUTION)
        return _Move(report)

    def _free_moves(self) -> list[_Move]:
        """Move without correction, and scale the emulator where that ends."""
        if self.kernel.emulator is None:
            return [self._approach() for _ in range(FREE_MOVES)]
        self._scale(np.ones_like(self._outputs(self.kernel.shape.centre)))
        for _ in range(SCALINGS):
            before = self.point
            moves = [self._approach() for _ in range(FREE_MOVES)]
            if not np.isfinite(self._evaluate().energy):
                self.point, self._evaluated = before, None
            here = self._evaluate()
            self._scale(np.nan_to_num(here.outputs / self._outputs(here.scores), nan=1.0))
            self.point, self._evaluated = (
                Point.fresh(self.point.white, self.cut),
                here._replace(log_weight=0.0),
            )
            if abs(here.log_weight) < STRAYED:
                break
        return moves

    def _corrected_move(self) -> _Move:
        """A move that leaves the exact density invariant."""
        if self.kernel.emulator is None:
            return _Move(self._move(PROPOSAL_TRANSITIONS if self.cut else 1))
        before, known = self.point, self._evaluate()
        report = self._move(self.kernel.transitions)
        with np.errstate(invalid="ignore"):
            gain = np.nan_to_num(self._evaluate().log_weight - known.log_weight, nan=-np.inf)
        chance = float(np.exp(min(0.0, gain)))
        if not (kept := self.rng.random() < chance):
            self.point, self._evaluated = before, known
        return _Move(report, kept, chance)
