"""Markov chains around one mode: NUTS on the PDE, or NUTS on an emulator with delayed acceptance.

With an emulator, a few NUTS transitions make a proposal, and the PDE accepts it with probability
min(1, w' / w), where w is its density over the emulator's. NUTS is reversible for the emulator, so the chain
has exactly the PDE's posterior, however poor the emulator is. A poor one only costs acceptances.

A cut parameter is drawn anew from its own distribution before each draw, and a short inner chain then brings
the others to their conditional posterior.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from marketron_bayes.posterior.checkpoint import Arrays
from marketron_bayes.posterior.modes import Gaussian
from marketron_bayes.posterior.nuts import UNKNOWN, Point, Report, transitions
from marketron_bayes.posterior.target import Target

PROPOSAL_TRANSITIONS = 2
CUT_TRANSITIONS = 6  # before the corrections; the chain starts from the last draw, moved along the regression
CUT_CORRECTIONS = 2


@dataclasses.dataclass(frozen=True)
class Kernel:
    """`moves` is the density that NUTS explores: `exact` itself, or one with an emulator for the PDE.

    `cut_pool` holds joint draws of the cut scores. Without it they are standard normal.
    """

    exact: Target
    moves: Target
    shape: Gaussian
    step_size: float
    cut_pool: np.ndarray | None = None

    def explore(self, start: np.ndarray, rng: np.random.Generator, count: int, accept: float) -> Arrays:
        """Warm-up draws from `moves`, uncorrected, while the step size tunes itself towards `accept`."""
        mover = _Mover(self, start, rng)
        scores, log_steps = [], [np.log(self.step_size)]
        for index in range(count):
            mover.renew_cut()
            report = mover.move(3 if self.exact.space.cut else 1, np.exp(log_steps[-1]))
            log_steps.append(log_steps[-1] + 2.0 * (report.acceptance_rate - accept) / (1 + index) ** 0.5)
            scores.append(mover.scores)
        return {"scores": np.array(scores), "log_step": np.array(np.mean(log_steps[count // 3 :]))}

    def sample(self, start: np.ndarray, rng: np.random.Generator, count: int) -> Arrays:
        """Draws from `exact`, with their lattice vols and statistics."""
        mover = _Mover(self, start, rng)
        cut, emulated = self.exact.space.cut, self.moves is not self.exact
        rows: list[dict[str, Any]] = []
        for _ in range(count):
            pick = mover.renew_cut()
            reports = [mover.move(CUT_TRANSITIONS, self.step_size)] if cut else []
            accepted = 1.0
            if emulated:
                steps = [mover.corrected_move() for _ in range(CUT_CORRECTIONS if cut else 1)]
                reports += [report for report, _ in steps]
                accepted = steps[-1][1]
            elif not cut:
                reports.append(mover.move(1, self.step_size))
            vols, energy, _ = mover.priced()
            rows.append(
                reports[-1]._asdict()
                | {"n_steps": sum(report.n_steps for report in reports), "step_size": self.step_size}
                | {
                    "scores": mover.scores,
                    "vols": vols,
                    "lp": -energy,
                    "pde_acceptance": accepted,
                    "pick": pick,
                }
            )
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}


class _Mover:
    """One chain's position under a kernel. It prices each position with the PDE once at most."""

    def __init__(self, kernel: Kernel, start: np.ndarray, rng: np.random.Generator) -> None:
        self.kernel, self.rng, self.cut = kernel, rng, kernel.exact.space.cut
        self.on_device = jax.device_put((kernel.moves, kernel.shape))
        self.point = Point.fresh(kernel.shape.whiten(start), self.cut)
        self._priced: tuple[np.ndarray, float, float] | None = None

    @property
    def scores(self) -> np.ndarray:
        return self.kernel.shape.colour(self.point.white)

    def priced(self) -> tuple[np.ndarray, float, float]:
        """The PDE's lattice vols and energy here, and the log of its density over that of `moves`."""
        if self._priced is None:
            exact, moves = self.kernel.exact, self.kernel.moves
            vols, energy = exact.price(self.scores)
            known = moves is exact or self.point.energy != UNKNOWN
            self._priced = (
                vols,
                energy,
                (self.point.energy if known else moves.price(self.scores)[1]) - energy,
            )
        return self._priced

    def renew_cut(self) -> int:
        """Draw the cut scores anew, and return their row in the pool."""
        if not self.cut:
            return 0
        pool, shape = self.kernel.cut_pool, self.kernel.shape
        pick = 0 if pool is None else int(self.rng.integers(len(pool)))
        scores = self.scores
        scores[: self.cut] = self.rng.standard_normal(self.cut) if pool is None else pool[pick]
        white = np.concatenate([shape.whiten(scores)[: self.cut], self.point.white[self.cut :]])
        self.point, self._priced = Point.fresh(white, self.cut), None
        return pick

    def move(self, count: int, step_size: float) -> Report:
        seed = np.uint32(self.rng.integers(2**32))
        point, report = transitions(*self.on_device, self.point, np.float64(step_size), np.int64(count), seed)
        self.point, self._priced = Point(*map(np.asarray, point)), None
        return Report(*map(np.asarray, report))

    def corrected_move(self) -> tuple[Report, float]:
        """A proposal from `moves`, and the probability with which the PDE accepted it."""
        before, priced = self.point, self.priced()
        report = self.move(PROPOSAL_TRANSITIONS, self.kernel.step_size)
        with np.errstate(invalid="ignore"):
            chance = float(np.exp(min(0.0, np.nan_to_num(self.priced()[2] - priced[2], nan=-np.inf))))
        if not self.rng.random() < chance:
            self.point, self._priced = before, priced
        return report, chance
