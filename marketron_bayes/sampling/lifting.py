"""What an emulator learns from: exact outputs, and those of a far cheaper grid, lifted to agree with them.

The lift is a regression of the exact log outputs on the rough ones, and a Gaussian process for what that leaves. The
gap between two grids is small and smooth, so a hundred exact evaluations give it, while the thousands that the
outputs themselves need are rough ones. Lifted outputs only shape proposals, and never decide on one.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import numpy as np
from threadpoolctl import threadpool_limits

from marketron_bayes.parallel import in_threads
from marketron_bayes.sampling import emulator
from marketron_bayes.sampling.density import Density
from marketron_bayes.sampling.emulator import Emulator, Evaluations, Several

PAIRS_PER_SCORE = 50  # of the latest evaluations on both grids, from which the lift is fitted
SHRINKAGE = 1e-3  # a pattern of the rough log outputs that varies by less is not regressed on


class _Lift(NamedTuple):
    centre: np.ndarray
    slopes: np.ndarray
    rest: Emulator

    @classmethod
    def of(
        cls, features: np.ndarray, rough: np.ndarray, exact: np.ndarray, distrust: np.ndarray, rng: Any
    ) -> "_Lift":
        weights = 1 / distrust / np.sum(1 / distrust)
        x, y = (logs - weights @ logs for logs in (rough, exact))
        slopes = np.linalg.solve(x.T * weights @ x + SHRINKAGE**2 * np.eye(x.shape[1]), x.T * weights @ y)
        return cls(weights @ rough, slopes, emulator.fitted(features, exact - x @ slopes, distrust, rng))

    def __call__(self, features: np.ndarray, rough: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.exp((np.log(rough) - self.centre) @ self.slopes) * self.rest(features)


@dataclasses.dataclass(frozen=True)
class Lifted:
    """A `Density` near `exact`, whose outputs are those of `rough`."""

    exact: Density
    rough: Density
    lifts: list[_Lift]

    cut = property(lambda self: self.exact.cut)
    n_forward = property(lambda self: self.exact.n_forward)

    def lift(self, scores: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        parts = zip(self.lifts, emulator.by_kind(self.exact, scores), strict=True)
        return np.concatenate([lift(own, outputs[..., part]) for lift, (own, part) in parts], axis=-1)

    def energy(self, scores: Any, outputs: Any = None) -> Any:
        outputs = self.outputs(scores) if outputs is None else outputs
        return self.exact.energy(scores, self.lift(scores, outputs))

    def outputs(self, scores: np.ndarray) -> np.ndarray:
        return self.rough.outputs(scores)

    def features(self, scores: np.ndarray) -> np.ndarray:
        return self.exact.features(scores)

    def emulated(self, emulator: Any) -> Any:
        return self.exact.emulated(emulator)


@dataclasses.dataclass(frozen=True)
class Known:
    """Evaluations of `target`, and `cheap` ones of the same density on a `rough` grid."""

    target: Density
    exact: Evaluations
    rough: Density | None = None
    cheap: Evaluations | None = None
    _paired: dict[bytes, np.ndarray] = dataclasses.field(
        default_factory=dict
    )  # rough outputs at exact points

    def with_exact(self, more: Evaluations) -> Self:
        return dataclasses.replace(self, exact=self.exact.join(more))

    def with_cheap(self, more: Evaluations) -> Self:
        return dataclasses.replace(self, cheap=self.cheap.join(more) if self.cheap else more)

    @threadpool_limits.wrap(limits=1, user_api="blas")
    def lifted(self, rng: np.random.Generator) -> Lifted:
        assert self.rough
        (scores, exact), distrust = emulator.sound(
            self.target, self.exact, PAIRS_PER_SCORE * self.target.n_forward
        )
        new = [point for point in scores if point.tobytes() not in self._paired]
        self._paired.update(
            zip(map(np.ndarray.tobytes, new), in_threads(self.rough.outputs, new), strict=True)
        )
        rough = np.array([self._paired[point.tobytes()] for point in scores])
        rows = np.all(rough > 0, axis=1)
        lifts = [
            _Lift.of(own, np.log(rough[rows, part]), np.log(exact[rows, part]), distrust[rows], rng)
            for own, part in emulator.by_kind(self.target, scores[rows])
        ]
        return Lifted(self.target, self.rough, lifts)

    def emulator(self, rng: np.random.Generator, lifted: Lifted | None = None) -> Emulator | Several:
        data = self.exact
        if self.cheap:
            data = Evaluations(self.cheap.scores, (lifted or self.lifted(rng)).lift(*self.cheap)).join(data)
        return emulator.train(self.target, data, rng)
