"""Sampling into a folder: afresh, from its checkpoints, or onward from the run that it holds."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from marketron_bayes.errors import InputError
from marketron_bayes.parallel import Progress
from marketron_bayes.runs.folder import claim_folder, digest
from marketron_bayes.runs.groups import restored
from marketron_bayes.runs.netcdf import POSTERIOR_FILE
from marketron_bayes.runs.stored import Stored, tree_of
from marketron_bayes.sampling.checkpoint import Checkpoint
from marketron_bayes.sampling.density import RefinableProblem
from marketron_bayes.sampling.posterior import Posterior, extend, sample_posterior
from marketron_bayes.sampling.stages import Options, Stages


@dataclasses.dataclass(frozen=True)
class Work:
    """Where and how to sample. With no `folder`, nothing is stored."""

    options: Options
    folder: Path | None
    resume: bool
    overwrite: bool
    progress: Progress
    checkpoints: str = "checkpoint"  # their folder, within that one

    def finished(self, load: Callable[[Path], Any], agreement: Callable[[Any], dict[str, bool]]) -> Any:
        """The complete run to resume, if any. `agreement` says by name whether it has the inputs asked for."""
        if not self.resume:
            return None
        if self.folder is None:
            raise InputError("resume needs the folder of the interrupted run. Pass it as out.")
        if (self.folder / self.checkpoints / "manifest.json").exists() or not (
            self.folder / POSTERIOR_FILE
        ).exists():
            return None
        run = load(self.folder)
        same = agreement(run) | {"seed": run.summary["seed"] == self.options.seed}
        for name in ("chains",) if self.extends(run) else ("chains", "sampler", "target_accept"):
            asked = getattr(self.options, name)
            same[name] = asked in (getattr(Options(), name), run.summary.get(name, asked))
        if differing := [name for name, agrees in same.items() if not agrees]:
            raise InputError(
                f"Cannot resume: {self.folder} holds a finished run that differs in its {' and '.join(differing)}. "
                "Choose another folder, or pass --overwrite without --resume."
            )
        return run

    def extends(self, run: Stored) -> bool:
        return (self.options.draws or 0) > tree_of(run)["posterior"].sizes["draw"]

    def sample(
        self,
        problem: RefinableProblem,
        identity: dict[str, Any],
        earlier: Stored | None,
        pool: np.ndarray | None = None,
    ) -> tuple[Posterior, Stages]:
        """The posterior of the inputs that `identity` describes. Clear the stages' checkpoint once it is saved."""
        if earlier is not None and self.folder:
            return self._extended(problem, earlier, self.folder, pool)
        checkpoint = Checkpoint(self.folder and self.folder / self.checkpoints)
        if self.folder:
            claim_folder(self.folder, overwrite=self.overwrite or self.resume)
            identity = identity | dataclasses.asdict(self.options)
            checkpoint.open(identity, resume=self.resume, overwrite=self.overwrite)
        stages = Stages(self.options, checkpoint, self.progress)
        return sample_posterior(problem, stages, pool), stages

    def _extended(
        self, problem: RefinableProblem, earlier: Stored, folder: Path, pool: np.ndarray | None
    ) -> tuple[Posterior, Stages]:
        stored, checkpoint = tree_of(earlier)["posterior"].to_dataset(), Checkpoint(folder / "extension")
        options = dataclasses.replace(self.options, chains=stored.sizes["chain"])
        identity = {"extends": digest(stored.to_array().to_numpy())} | dataclasses.asdict(options)
        try:
            checkpoint.open(identity, resume=True, overwrite=True)
        except InputError:  # left by another extension, and of no use to this one
            checkpoint.open(identity, resume=False, overwrite=True)
        ladder = [problem]
        levels = [mode["refinement"] for mode in earlier.summary.get("modes", [{"refinement": 0}])]
        while len(ladder) <= max(levels):
            ladder.append(ladder[-1].finer() or ladder[-1])
        stages = Stages(options, checkpoint, self.progress).within(f"from{stored.sizes['draw']}")
        before = restored(tree_of(earlier), earlier.summary, [ladder[level] for level in levels], pool)
        return extend(before, stages, pool), stages
