"""The main job: sample, analyse, and write the run folder."""

import contextlib
import dataclasses
import hashlib
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from marketron_bayes.analysis.checks import check
from marketron_bayes.analysis.equilibrium import equilibrium, untestable
from marketron_bayes.analysis.identify import identify
from marketron_bayes.analysis.wedge import wedge
from marketron_bayes.errors import InputError
from marketron_bayes.market.surface import COLUMNS, Surface
from marketron_bayes.parallel import Progress
from marketron_bayes.posterior import netcdf, physical_link
from marketron_bayes.posterior.calibration import sample_posterior
from marketron_bayes.posterior.checkpoint import Checkpoint
from marketron_bayes.posterior.record import record
from marketron_bayes.posterior.run import Run, load_run, save_draws, save_results
from marketron_bayes.posterior.space import build_space
from marketron_bayes.posterior.spec import Spec, load_spec
from marketron_bayes.posterior.stages import Options, Stages
from marketron_bayes.runtime import cache_compiled_code, require_float64

if TYPE_CHECKING:
    from marketron_bayes.posterior.physical.run import PhysicalRun

STALE_DAYS = 7  # a physical run that ends further than this from the quotes measures x from another level


def calibrate(
    surface: Surface,
    spec: Spec | str | Path | dict | None = None,
    *,
    seed: int = 0,
    sampler: Literal["emulator", "nuts"] = "emulator",
    chains: int = 4,
    draws: int | None = None,
    target_accept: float = 0.95,
    physical: Literal["fixed", "cut", "joint"] | None = None,
    physical_run: "PhysicalRun | str | Path | None" = None,
    analyses: bool = True,
    out: str | Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> Run:
    """The posterior of the model given `surface`. docs/sampling.md describes the method.

    Args:
        surface: The quotes, from `load_surface` or `simulate_surface`.
        spec: A spec, its TOML file or a dict; the default one if None.
        seed: The same seed gives the same draws.
        sampler: `emulator` proposes with an emulator and corrects with the PDE. `nuts` uses the PDE's own
            gradient. Both have the same posterior.
        chains: How many for each mode.
        draws: For each chain. By default 500, and up to 2,000 while the chains have not converged.
        target_accept: NUTS's acceptance rate. Higher is slower and diverges less.
        physical: Overrides the spec's `physical.mode`.
        physical_run: A physical run, or its folder. Its draws become the cut distribution of the P-block.
        analyses: Whether to run `identify`, `wedge`, `equilibrium` and `check` too.
        out: A folder for checkpoints as the work proceeds, and for the finished run.
        resume: Carry on from the checkpoints in `out`.
        overwrite: Replace what `out` holds.
        progress: Report progress on stderr.
    """
    began = time.perf_counter()
    require_float64()
    if not isinstance(surface, Surface):
        raise InputError(
            f"calibrate needs a Surface, not {type(surface).__name__}. Pass it through load_surface."
        )
    if resume and out is None:
        raise InputError("resume needs the folder of the interrupted run. Pass it as out.")
    options = Options(sampler=sampler, chains=chains, draws=draws, target_accept=target_accept, seed=seed)
    spec = load_spec(spec) if physical is None else load_spec(spec).with_physical(mode=physical)
    pool, flow, notes = None, None, []
    if physical_run is not None:
        if physical not in (None, "cut"):
            raise InputError(
                f"--physical-run gives a cut posterior, so it does not go with --physical {physical}."
            )
        measured = _physical_run(physical_run)
        spec, pool, flow = physical_link.link(spec, measured.draws)
        notes = _physical_notes(measured, surface)
    build_space(spec)  # a bad spec must fail before the folder is touched

    folder = None if out is None else Path(out)
    checkpoint = Checkpoint(folder / "checkpoint" if folder else None)
    if folder:
        interrupted = (folder / "checkpoint" / "manifest.json").exists()
        if resume and not interrupted and (folder / netcdf.POSTERIOR_FILE).exists():
            return _finished(load_run(folder), surface, spec, seed, folder)
        netcdf.claim_folder(folder, overwrite=overwrite or resume)
        identity = {"quotes": fingerprint(surface), "spec": spec.as_dict(), "physical run": _digest(pool)}
        checkpoint.open(identity | dataclasses.asdict(options), resume=resume, overwrite=overwrite)

    cache_compiled_code()
    stages = Stages(options, checkpoint, Progress(progress))
    try:
        run = record(sample_posterior(surface, spec, stages, pool), stages, flow)
    except KeyboardInterrupt:
        if folder:
            stages.progress.say("Interrupted. Repeat the command with --resume to carry on.")
        raise
    run.summary["warnings"] += notes
    run.summary["seconds"] = time.perf_counter() - began
    if folder:
        save_draws(run, folder)  # first, so that nothing below can lose them
    if analyses:
        stages.progress.say("Analysing the posterior.")
        _analyse(run)
    run.summary["seconds"] = time.perf_counter() - began
    if folder:
        stages.progress.say("Drawing the report.")
        save_results(run, folder)
        checkpoint.clear()
    return run


def _analyse(run: Run) -> None:
    for analysis in (check, identify, wedge, *(() if untestable(run) else (equilibrium,))):
        try:
            analysis(run)
        except (
            ValueError,
            ArithmeticError,
        ) as error:  # draws that failed their diagnostics can be degenerate
            run.summary["warnings"].append(
                f"The analysis {analysis.__name__} could not be completed: {error}"
            )
    with contextlib.suppress(KeyError):
        run.summary["warnings"] += run.analyses["checks"]["physical_conflict"]["warnings"]


def fingerprint(surface: Surface) -> str:
    return _digest(np.append(surface.quotes[list(COLUMNS[1:])].to_numpy(dtype=float), surface.spot))


def _digest(numbers: np.ndarray | None) -> str:
    return hashlib.sha256(
        b"" if numbers is None else np.asarray(numbers, dtype=np.float32).tobytes()
    ).hexdigest()


def _finished(run: Run, surface: Surface, spec: Spec, seed: int, folder: Path) -> Run:
    """A run that `resume` found complete, if it is the one asked for."""
    same = {
        "quotes": fingerprint(run.surface) == fingerprint(surface),
        "spec": run.spec == spec,
        "seed": run.summary["seed"] == seed,
    }
    if differing := [name for name, agrees in same.items() if not agrees]:
        raise InputError(
            f"Cannot resume: {folder} holds a finished run that differs in its {' and '.join(differing)}. Choose "
            "another folder, or pass --overwrite without --resume."
        )
    return run


def _physical_run(source: Any) -> "PhysicalRun":
    from marketron_bayes.posterior.physical.run import load_physical_run

    return load_physical_run(source) if isinstance(source, str | Path) else source


def _physical_notes(measured: "PhysicalRun", surface: Surface) -> list[str]:
    from marketron_bayes.posterior.physical.summary import outdated

    notes = outdated(measured.summary)
    if not measured.summary["converged"]:
        notes.append("The physical run failed its diagnostics, and this run inherits that.")
    days = (np.datetime64(surface.quoted_at[:10] or measured.until) - np.datetime64(measured.until)).astype(
        int
    )
    if abs(days) > STALE_DAYS:
        notes.append(
            f"The physical run ends on {measured.until}, {abs(days)} days from the quotes, so it measures x from "
            f"another level. Run physical again with --until {surface.quoted_at[:10]}."
        )
    return notes
