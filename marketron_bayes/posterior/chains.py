"""Markov chains around one mode: NUTS on the PDE, or NUTS on an emulator with delayed acceptance.

With an emulator, a few NUTS transitions make a proposal, and the PDE accepts it with probability
min(1, w' / w), where w is its density over the emulator's. NUTS is reversible for the emulator, so the chain
has exactly the PDE's posterior, however poor the emulator is. A poor one only costs acceptances.

A cut parameter is drawn anew from its own distribution before each draw, and a short inner chain then brings
the others to their conditional posterior.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from marketron_bayes.posterior.checkpoint import Arrays
from marketron_bayes.posterior.modes import Gaussian
from marketron_bayes.posterior.nuts import UNKNOWN, Point, Report, transitions
from marketron_bayes.posterior.target import Target

PROPOSAL_TRANSITIONS = 2
CUT_TRANSITIONS = 6  # before the corrections; the chain starts from the last draw, moved along the regression
CUT_CORRECTIONS = 2
STRAYED = 4.0  # those transitions are undone if they end where the emulator overrates the log density by this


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

    def sample(
        self, start: np.ndarray, rng: np.random.Generator, count: int, tune: float | None = None
    ) -> Arrays:
        """Draws from `exact`, with their lattice vols and statistics.

        With `tune`, they are warm-up: the step size moves towards that acceptance rate, and each draw comes with
        the point that the PDE liked least among those tried, from which an emulator learns most.
        """
        mover = _Mover(self, start, rng)
        rows: list[dict[str, Any]] = []
        for index in range(count):
            row = mover.draw()
            if tune is None:
                del row["tried"], row["tried_vols"]
            else:
                # In units of the wanted rejection rate, so that a step that is too short also recovers quickly.
                surplus = max((row["acceptance_rate"] - tune) / (1 - tune), -8.0)
                mover.step_size *= np.exp(0.35 * min(surplus, 1.0) / (2 + index) ** 0.5)
            rows.append(row)
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}


class _Priced(NamedTuple):
    scores: np.ndarray
    vols: np.ndarray
    energy: float
    log_weight: float  # of the PDE's density over that of `Kernel.moves`


class _Mover:
    """One chain's position under a kernel. It prices each position with the PDE once at most."""

    def __init__(self, kernel: Kernel, start: np.ndarray, rng: np.random.Generator) -> None:
        self.kernel, self.rng, self.cut = kernel, rng, kernel.exact.space.cut
        self.on_device = jax.device_put((kernel.moves, kernel.shape))
        self.point = Point.fresh(kernel.shape.whiten(start), self.cut)
        self.step_size = kernel.step_size
        self._priced: _Priced | None = None
        self._tried: list[_Priced] = []

    def draw(self) -> dict[str, Any]:
        emulated = self.kernel.moves is not self.kernel.exact
        reports, accepted, pick = [], 1.0, 0
        self._tried = []
        if self.cut:
            pick = self._renew_cut()
            shifted = self.point
            reports.append(self._move(CUT_TRANSITIONS))
            if emulated and self._price().log_weight < -STRAYED:
                self.point, self._priced = shifted, None
        if emulated:
            for _ in range(CUT_CORRECTIONS if self.cut else 1):
                report, accepted = self._corrected_move()
                reports.append(report)
        elif not self.cut:
            reports.append(self._move(1))
        here = self._price()
        worst = min(self._tried or [here], key=lambda tried: tried.log_weight)
        return (
            reports[-1]._asdict()
            | {"n_steps": sum(report.n_steps for report in reports), "step_size": self.step_size}
            | {"scores": here.scores, "vols": here.vols, "lp": -here.energy, "pick": pick}
            | {"pde_acceptance": accepted, "tried": worst.scores, "tried_vols": worst.vols}
        )

    def _price(self) -> _Priced:
        if self._priced is None:
            exact, moves = self.kernel.exact, self.kernel.moves
            scores = self.kernel.shape.colour(self.point.white)
            vols, energy = exact.price(scores)
            known = moves is exact or self.point.energy != UNKNOWN
            emulated = self.point.energy if known else moves.price(scores)[1]
            self._priced = _Priced(scores, vols, energy, emulated - energy)
            self._tried.append(self._priced)
        return self._priced

    def _renew_cut(self) -> int:
        """Draw the cut scores anew, and return their row in the pool."""
        pool, shape = self.kernel.cut_pool, self.kernel.shape
        pick = 0 if pool is None else int(self.rng.integers(len(pool)))
        scores = shape.colour(self.point.white)
        scores[: self.cut] = self.rng.standard_normal(self.cut) if pool is None else pool[pick]
        white = np.concatenate([shape.whiten(scores)[: self.cut], self.point.white[self.cut :]])
        self.point, self._priced = Point.fresh(white, self.cut), None
        return pick

    def _move(self, count: int) -> Report:
        settings = np.float64(self.step_size), np.int64(count), np.uint32(self.rng.integers(2**32))
        point, report = transitions(*self.on_device, self.point, *settings)
        self.point, self._priced = Point(*map(np.asarray, point)), None
        return Report(*map(np.asarray, report))

    def _corrected_move(self) -> tuple[Report, float]:
        """A proposal from `moves`, and the probability with which the PDE accepted it."""
        before, priced = self.point, self._price()
        report = self._move(PROPOSAL_TRANSITIONS)
        with np.errstate(invalid="ignore"):
            gain = np.nan_to_num(self._price().log_weight - priced.log_weight, nan=-np.inf)
        chance = float(np.exp(min(0.0, gain)))
        if not self.rng.random() < chance:
            self.point, self._priced = before, priced
        return report, chance
