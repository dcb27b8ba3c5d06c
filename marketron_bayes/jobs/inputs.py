"""The inputs of a calibration. Checkpoints, resuming and `batch` all ask here whether theirs are the same."""

import dataclasses

import numpy as np

from marketron_bayes.fingerprint import Fingerprint, digest
from marketron_bayes.jobs.physical_side import PhysicalSide
from marketron_bayes.market.surface import COLUMNS, Surface
from marketron_bayes.runs.stored import Calibration


@dataclasses.dataclass(frozen=True)
class Inputs:
    """The index's quotes, any VIX quotes, and the spec with any closes."""

    surface: Surface
    vix: Surface | None
    side: PhysicalSide

    def fingerprint(self) -> Fingerprint:
        """All that the draws depend on, apart from the sampler's options. Any closes must be measured first."""
        return _markets(self.surface, self.vix) | {"spec": self.side.spec.as_dict()} | self.side.identity()

    def differences(self, run: Calibration) -> list[str]:
        """The names of the inputs in which a finished `run` differs. Closes that it can still gain do not count."""
        markets = _markets(self.surface, self.vix).differences(_markets(run.surface, run.vix))
        return markets + [name for name, same in self.side.agreement(run).items() if not same]

    def are_those_of(self, run: Calibration) -> bool:
        """Whether `run` was made from these very inputs."""
        return not self.differences(run) and self.side.is_held_by(run)


def _markets(surface: Surface, vix: Surface | None) -> Fingerprint:
    return Fingerprint({"quotes": _digest(surface), "VIX quotes": None if vix is None else _digest(vix)})


def _digest(surface: Surface) -> str:
    return digest(np.append(surface.quotes[list(COLUMNS[1:])].to_numpy(dtype=float), surface.spot))
