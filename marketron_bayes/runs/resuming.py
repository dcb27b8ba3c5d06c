"""Sampling into a folder: afresh, from its checkpoints, or onward from the run that it holds."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from marketron_bayes.errors import InputError
from marketron_bayes.fingerprint import Fingerprint, digest
from marketron_bayes.parallel import Progress
from marketron_bayes.runs.folder import (
    CHECKPOINT,
    CLOSES_CHECKPOINT,
    EXTENSION_CHECKPOINT,
    claim_afresh,
    claim_folder,
    locked,
)
from marketron_bayes.runs.groups import restored
from marketron_bayes.runs.recognition import POSTERIOR_FILE, REPORT_FILE, SUMMARY_FILE
from marketron_bayes.runs.stored import Stored, tree_of
from marketron_bayes.sampling.checkpoint import Checkpoint
from marketron_bayes.sampling.density import RefinableProblem
from marketron_bayes.sampling.posterior import Posterior, extend, sample_posterior
from marketron_bayes.sampling.stages import Options, Stages


def adds_draws(options: Options, run: Stored) -> bool:
    return (options.draws or 0) > tree_of(run)["posterior"].sizes["draw"]


def changed_options(options: Options, summary: Mapping[str, Any], names: tuple[str, ...]) -> list[str]:
    """Those of `names` that `options` sets to another value than a run's `summary` has. Defaults do not count."""
    asked = {name: getattr(options, name) for name in names}
    return [
        name
        for name, value in asked.items()
        if value not in (getattr(Options(), name), summary.get(name, value))
    ]


@dataclasses.dataclass(frozen=True)
class Work:
    """Where and how to sample. With no `folder`, nothing is stored."""

    options: Options
    folder: Path | None
    resume: bool
    overwrite: bool
    progress: Progress
    checkpoints: str = CHECKPOINT  # the subfolder of `folder` that holds the checkpoints

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Hold the folder's lock for the whole job, and refuse at once a folder that the job may not write to."""
        if self.folder is None:
            if self.resume:
                raise InputError("resume needs the folder of the interrupted run. Pass it as out.")
            yield
            return
        with locked(self.folder):
            if not self.resume:
                claim_afresh(self.folder, overwrite=self.overwrite)
            yield

    def finished(self, load: Callable[[Path], Any], differences: Callable[[Any], list[str]]) -> Any:
        """The complete run to resume, if any. `differences` names the inputs in which it is not the one asked for."""
        if not (self.resume and self.folder and (self.folder / POSTERIOR_FILE).exists()):
            return None
        # A finished run can gain closes, so their checkpoint says whether it is being replaced instead.
        if (
            Checkpoint(self.folder / CHECKPOINT).exists()
            or Checkpoint(self.folder / CLOSES_CHECKPOINT).replaces_run()
        ):
            return None
        run = load(self.folder)
        fixed = ("chains",) if self.extends(run) else ("chains", "sampler", "target_accept")
        differing = differences(run) + ["seed"] * (run.summary["seed"] != self.options.seed)
        if differing := differing + changed_options(self.options, run.summary, fixed):
            raise InputError(
                f"Cannot resume: {self.folder} holds a finished run that differs in its {' and '.join(differing)}. "
                "Choose another folder, or pass --overwrite without --resume."
            )
        return run

    def extends(self, run: Stored) -> bool:
        """Whether this job asks for more draws than the finished `run` has."""
        return adds_draws(self.options, run)

    def has_results(self) -> bool:
        """Whether the finished run in the folder has its summary and its report."""
        folder = self.folder
        return folder is not None and all((folder / name).exists() for name in (SUMMARY_FILE, REPORT_FILE))

    def clear(self, *checkpoints: Checkpoint) -> None:
        """Once the run is saved, remove the checkpoints that led to it, and any of an abandoned extension."""
        for checkpoint in (*checkpoints, Checkpoint(self.folder and self.folder / EXTENSION_CHECKPOINT)):
            checkpoint.clear()

    def sample(
        self,
        problem: RefinableProblem,
        inputs: Mapping[str, Any],
        earlier: Stored | None,
        pool: np.ndarray | None = None,
    ) -> tuple[Posterior, Stages]:
        """The posterior of the `inputs` with that fingerprint. Clear the stages' checkpoint once it is saved."""
        if self.folder:
            claim_folder(self.folder, overwrite=self.overwrite or self.resume)
        if earlier is not None and self.folder:
            return self._extended(problem, earlier, self.folder, pool)
        checkpoint = Checkpoint(self.folder and self.folder / self.checkpoints)
        checkpoint.open(
            Fingerprint(inputs) | dataclasses.asdict(self.options),
            resume=self.resume,
            overwrite=self.overwrite,
            replaces_run=self.overwrite and not self.resume,
        )
        stages = Stages(self.options, checkpoint, self.progress)
        return sample_posterior(problem, stages, pool), stages

    def _extended(
        self, problem: RefinableProblem, earlier: Stored, folder: Path, pool: np.ndarray | None
    ) -> tuple[Posterior, Stages]:
        """Carry the chains of the `earlier` run on, each mode on the grid that it had."""
        stored, checkpoint = (
            tree_of(earlier)["posterior"].to_dataset(),
            Checkpoint(folder / EXTENSION_CHECKPOINT),
        )
        options = dataclasses.replace(self.options, chains=stored.sizes["chain"])
        inputs = Fingerprint({"extends": digest(stored.to_array().to_numpy())}) | dataclasses.asdict(options)
        try:
            checkpoint.open(inputs, resume=True, overwrite=True)
        except InputError:  # left by another extension, and of no use to this one
            checkpoint.open(inputs, resume=False, overwrite=True)
        by_refinement = [problem]
        levels = [mode["refinement"] for mode in earlier.summary.get("modes", [{"refinement": 0}])]
        while len(by_refinement) <= max(levels):
            by_refinement.append(by_refinement[-1].finer() or by_refinement[-1])
        stages = Stages(options, checkpoint, self.progress).within(f"from{stored.sizes['draw']}")
        before = restored(tree_of(earlier), earlier.summary, [by_refinement[level] for level in levels], pool)
        return extend(before, stages, pool), stages
