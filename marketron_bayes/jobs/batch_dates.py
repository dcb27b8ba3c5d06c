"""One date of a batch: what its folder still needs, and the work of a worker on it."""

import contextlib
import dataclasses
import enum
import re
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from marketron_bayes.errors import InputError
from marketron_bayes.jobs.calibrate import analyse, calibrate
from marketron_bayes.jobs.inputs import Inputs
from marketron_bayes.jobs.physical_side import PhysicalInputs
from marketron_bayes.jobs.run import PhysicalRun, Run, load_run, naming_damaged_analyses, update_folder
from marketron_bayes.jobs.staged.history import skipped_analyses
from marketron_bayes.market.surface import Surface
from marketron_bayes.model.spec import Spec
from marketron_bayes.runs.folder import claim_folder, derived_files, locked
from marketron_bayes.runs.output_folder import OutputFolder
from marketron_bayes.runs.recognition import POSTERIOR_FILE, REPORT_FILE, SUMMARY_FILE
from marketron_bayes.runs.resuming import adds_draws, changed_options
from marketron_bayes.runs.study_folder import set_aside
from marketron_bayes.sampling.stages import Options


class Need(enum.Enum):
    """What a date's folder still needs."""

    NOTHING = enum.auto()
    MORE_DRAWS = enum.auto()
    CALIBRATION = enum.auto()


@dataclasses.dataclass(frozen=True)
class DateJob:
    """What every date of a batch shares. `window` holds the `years` and the `carry` of the closes.

    `long_history` is the one test of k = mu on the closes, which no date repeats. A staged spec takes its
    dynamics from it.
    """

    spec: Spec
    options: Options
    closes: pd.Series | None = None
    window: dict[str, Any] = dataclasses.field(default_factory=dict)
    long_history: PhysicalRun | None = None

    def inputs(self, surface: Surface) -> Inputs:
        spec = self.spec.with_vix(False)
        if spec.is_staged:
            return Inputs(surface, PhysicalInputs.checked(surface, spec, physical_run=self.long_history))
        return Inputs(surface, PhysicalInputs.checked(surface, spec, closes=self.closes, **self.window))

    def need(self, folder: Path, surface: Surface) -> Need:
        """What remains to be done in a date's folder. Raises `InputError` if no worker could do it."""
        if not OutputFolder(folder).holds(POSTERIOR_FILE):
            _check_writable(folder)
            return Need.CALIBRATION
        try:
            run = load_run(folder)
        except InputError:  # it is damaged or of another kind, and will be set aside
            return Need.CALIBRATION
        if self.inputs(surface).differences(run) or run.summary["seed"] != self.options.seed:
            return Need.CALIBRATION
        used = dataclasses.asdict(Options()) | run.summary  # format 1 did not store every option
        if not run.summary["converged"] and changed_options(self.options, used, ("sampler", "target_accept")):
            return Need.CALIBRATION
        if not run.summary["converged"] and adds_draws(self.options, run):
            _check_writable(folder)
            return Need.MORE_DRAWS
        if not all((folder / name).exists() for name in (SUMMARY_FILE, REPORT_FILE)):
            with naming_damaged_analyses(run, folder):
                update_folder(run, folder)
        return Need.NOTHING

    def could_have_made(self, run: Run) -> bool:
        """Whether a run, of whatever quotes, has this batch's spec and seed, and closes if the batch has."""
        if (run.physical is None) != (self.closes is None) or run.summary["seed"] != self.options.seed:
            return False
        if self.spec.is_staged:
            return not self.inputs(run.surface).differences(run)
        mode = self.spec.physical.mode if run.physical else None
        physical = PhysicalInputs.checked(run.surface, self.spec.with_vix(False), mode, None, run.physical)
        return "spec" not in Inputs(run.surface, physical).differences(run)


def calibrate_date(surface: Surface, job: DateJob, earlier: bytes | None) -> dict[str, bytes]:
    """On a worker: the run folder's files. They travel back, so the cluster needs no shared disk.

    `earlier` is the posterior file of a run that is to be extended.
    """
    arguments = dataclasses.asdict(job.options)
    arguments |= {} if job.spec.is_staged else {"closes": job.closes, **job.window}
    arguments["long_history"] = job.long_history or False
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        if earlier is None and job.spec.is_staged:
            run = calibrate(surface, job.spec, **arguments, analyses=False)
            # No table through time reads the checks, which would add a tenth to each date.
            analyse(run, skipped=["checks", *skipped_analyses(job.long_history, test_wanted=True)])
            run.save(folder)
        elif earlier is None:
            calibrate(surface, job.spec, **arguments).save(folder)
        else:
            OutputFolder(folder).write({POSTERIOR_FILE: earlier})
            calibrate(surface, job.spec, **arguments, out=folder, resume=True)
        return {name: (folder / name).read_bytes() for name in OutputFolder(folder).checksums}


def store_date(folder: Path, files: dict[str, bytes], extended: list[str] | None) -> Path | None:
    """Put a worker's files into a date's folder. Returns where any other run that was there has gone.

    `extended` holds the checksums of the posterior file that these draws extend. Only that one is replaced.
    """
    with locked(folder):
        output = OutputFolder(folder)
        holds_another = output.holds(POSTERIOR_FILE) and output.checksums.get(POSTERIOR_FILE, []) != extended
    moved = set_aside(folder) if holds_another else None
    with locked(folder):
        output = OutputFolder(folder)
        # The posterior file marks the date as finished, so it comes last, unless it replaces older draws.
        draws, rest = (
            {POSTERIOR_FILE: files[POSTERIOR_FILE]},
            {n: files[n] for n in files if n != POSTERIOR_FILE},
        )
        ordered = draws | rest if output.holds(POSTERIOR_FILE) else rest | draws
        output.write(ordered, remove=derived_files(output))
    return moved


def date_folders(out: Path) -> list[Path]:
    """The folders in `out` that are named by a date and hold a run. Any others are the user's."""
    folders = (path.parent for path in out.glob(f"*/{POSTERIOR_FILE}"))
    return sorted(folder for folder in folders if re.fullmatch(r"\d{4}-\d\d-\d\d", folder.name))


def underlying_of(out: Path) -> str:
    """The underlying of the first run in `out` that can be read, or nothing."""
    for folder in date_folders(out):
        with contextlib.suppress(InputError):
            return load_run(folder).surface.underlying
    return ""


def _check_writable(folder: Path) -> None:
    if folder.exists():
        with locked(folder):
            claim_folder(folder, overwrite=True)
