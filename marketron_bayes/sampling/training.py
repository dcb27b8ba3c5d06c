"""What an emulator learns from: many outputs of a coarse grid, corrected by a few of the fine one.

The gap between two grids is small and smooth. So about a hundred points that are priced on both determine it, while
the thousands that the emulator and the chains need are priced on the coarse grid alone. The correction is a regression
of the fine log outputs on the coarse ones, and a Gaussian process for what that leaves.
"""

import dataclasses
from typing import NamedTuple, Self

import numpy as np

from marketron_bayes.parallel import one_blas_thread
from marketron_bayes.sampling import emulator
from marketron_bayes.sampling.density import Density
from marketron_bayes.sampling.diagnostics import total_variation
from marketron_bayes.sampling.emulator import Emulator, Evaluations, Several

MAX_PAIRS_PER_COORDINATE = 50
SHRINKAGE = 1e-3  # a pattern of the coarse log outputs that varies by less is not regressed on
FOLDS = 5


class Pairs(NamedTuple):
    """Points that were priced on both grids. `is_draw` tells those of a chain from those of a design."""

    z: np.ndarray
    coarse: np.ndarray
    fine: np.ndarray
    is_draw: np.ndarray

    def rows(self, rows: np.ndarray) -> "Pairs":
        return Pairs(*(column[rows] for column in self))


class _Correction(NamedTuple):
    """The fine outputs of one kind of data, from its coarse ones."""

    centre: np.ndarray
    slopes: np.ndarray
    remainder: Emulator

    @classmethod
    def fit(
        cls,
        features: np.ndarray,
        log_coarse: np.ndarray,
        log_fine: np.ndarray,
        noise_inflation: np.ndarray,
        rng: np.random.Generator,
    ) -> "_Correction":
        weights = 1 / noise_inflation / np.sum(1 / noise_inflation)
        x, y = (logs - weights @ logs for logs in (log_coarse, log_fine))
        slopes = np.linalg.solve(x.T * weights @ x + SHRINKAGE**2 * np.eye(x.shape[1]), x.T * weights @ y)
        remainder = emulator.fitted(features, log_fine - x @ slopes, noise_inflation, rng)
        return cls(weights @ log_coarse, slopes, remainder)

    def __call__(self, features: np.ndarray, coarse: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.exp((np.log(coarse) - self.centre) @ self.slopes) * self.remainder(features)


@dataclasses.dataclass(frozen=True)
class BiasCorrected:
    """The density `target`, with its outputs estimated from those of `coarse`. Without that, it is `target` itself."""

    target: Density
    coarse: Density | None = None
    corrections: tuple[_Correction, ...] = ()

    @classmethod
    @one_blas_thread
    def fit(cls, target: Density, coarse: Density, pairs: Pairs, rng: np.random.Generator) -> "BiasCorrected":
        pairs = pairs.rows(np.all(pairs.coarse > 0, axis=1))
        most = MAX_PAIRS_PER_COORDINATE * target.n_forward
        rows, noise_inflation = emulator.valid_evaluations(target, Evaluations(pairs.z, pairs.fine), most)
        z, low, high, _ = pairs.rows(rows)
        corrections = [
            _Correction.fit(features, np.log(low[:, part]), np.log(high[:, part]), noise_inflation, rng)
            for features, part in emulator.by_kind(target, z)
        ]
        return cls(target, coarse, tuple(corrections))

    @property
    def priced(self) -> Density:
        """The density whose forward map is actually run."""
        return self.coarse or self.target

    def corrected(self, z: np.ndarray, raw: np.ndarray) -> np.ndarray:
        """The outputs of `target`, from the `raw` ones of `priced`."""
        if self.coarse is None:
            return raw
        kinds = zip(self.corrections, emulator.by_kind(self.target, z), strict=True)
        return np.concatenate(
            [correct(features, raw[..., part]) for correct, (features, part) in kinds], axis=-1
        )

    def energy(self, z: np.ndarray, raw: np.ndarray) -> np.ndarray:
        return energy_or_infinity(self.target, z, self.corrected(z, raw))

    def log_weights(self, pairs: Pairs) -> np.ndarray:
        """The log of the fine grid's density over this one."""
        with np.errstate(invalid="ignore"):
            return self.energy(pairs.z, pairs.coarse) - energy_or_infinity(self.target, pairs.z, pairs.fine)


def distance(target: Density, log_weights: np.ndarray) -> float:
    """The total variation between two versions of a posterior, from their log ratios at draws of one.

    In a cut posterior every value of the cut coordinates keeps its probability, whatever the density is there. So no
    one draw can take the weight of the others, and the ratios are limited to a factor e from their median.
    """
    if target.cut:
        log_weights = np.clip(log_weights - np.nanmedian(log_weights), -1.0, 1.0)
    return total_variation(log_weights)


def energy_or_infinity(target: Density, z: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        energy = target.energy(z, outputs)
    return np.where(np.isfinite(energy), energy, np.inf)


@dataclasses.dataclass(frozen=True)
class TrainingSet:
    """`raw` holds evaluations of `coarse`, or of `target` where there is no coarse grid and so no `pairs`."""

    target: Density
    coarse: Density | None
    raw: Evaluations | None = None
    pairs: Pairs | None = None

    @property
    def priced(self) -> Density:
        return self.coarse or self.target

    def with_raw(self, more: Evaluations) -> Self:
        return dataclasses.replace(self, raw=self.raw.join(more) if self.raw else more)

    def with_pairs(self, more: Pairs) -> Self:
        pairs = Pairs(*map(np.concatenate, zip(self.pairs, more, strict=True))) if self.pairs else more
        return dataclasses.replace(self, pairs=pairs)

    def density(self, rng: np.random.Generator) -> BiasCorrected:
        if self.coarse is None:
            return BiasCorrected(self.target)
        assert self.pairs
        return BiasCorrected.fit(self.target, self.coarse, self.pairs, rng)

    def emulator(self, density: BiasCorrected, rng: np.random.Generator) -> Emulator | Several:
        """The emulator of the outputs of `density`."""
        assert self.raw
        return emulator.train(self.target, Evaluations(self.raw.z, density.corrected(*self.raw)), rng)

    def cross_validated_distance(self, rng: np.random.Generator) -> float:
        """The total variation between the corrected posterior and the fine grid's, at the pairs that are draws.

        Each is judged by a correction that was fitted without it. So a feature of the fine grid that cannot be
        learned counts for as long as its point is in the set, and is not forgotten by a luckier sample.
        """
        assert self.coarse and self.pairs
        folds = np.where(self.pairs.is_draw, np.cumsum(self.pairs.is_draw) % FOLDS, -1)
        log_weights = [
            BiasCorrected.fit(self.target, self.coarse, self.pairs.rows(folds != fold), rng).log_weights(
                self.pairs.rows(folds == fold)
            )
            for fold in np.unique(folds[folds >= 0])
        ]
        return distance(self.target, np.concatenate(log_weights)) if log_weights else 1.0
