"""The main job: sample, analyse, and write the run folder."""

import contextvars
import time
from collections.abc import Callable, Container
from pathlib import Path
from typing import Literal

import pandas as pd

from marketron_bayes.analysis.checks.checks import check
from marketron_bayes.analysis.closes.agreement import agreement
from marketron_bayes.analysis.equilibrium.equilibrium import equilibrium, untestable
from marketron_bayes.analysis.identifiability.identify import identify
from marketron_bayes.analysis.vix.vix_effect import vix_effect
from marketron_bayes.analysis.wedge.wedge import wedge
from marketron_bayes.errors import InputError
from marketron_bayes.fingerprint import digest
from marketron_bayes.jobs.history_input import HistoryInput, closes_of
from marketron_bayes.jobs.inputs import Inputs
from marketron_bayes.jobs.physical_side import PhysicalInputs, PhysicalSide
from marketron_bayes.jobs.run import PhysicalRun, Run, load_physical_run, load_run, save_results
from marketron_bayes.jobs.staged.history import check_arguments, skipped_analyses
from marketron_bayes.jobs.staged.sampler import sample_staged
from marketron_bayes.market.load import Source, load_vix_surface
from marketron_bayes.market.smiles.plausibility import refuse_volatility_index
from marketron_bayes.market.surface import Surface
from marketron_bayes.model.problem import Problem
from marketron_bayes.model.space import build_space
from marketron_bayes.model.spec import Spec, load_spec
from marketron_bayes.model.terms.index_options import fits_poorly
from marketron_bayes.model.terms.vix_options import VixOptions
from marketron_bayes.parallel import Progress, in_threads, one_blas_thread
from marketron_bayes.runs.draws import mode_centres
from marketron_bayes.runs.record import record
from marketron_bayes.runs.resuming import Work
from marketron_bayes.runs.stored import is_joint, save_draws
from marketron_bayes.runtime import cache_compiled_code, require_float64
from marketron_bayes.sampling.checkpoint import Checkpoint
from marketron_bayes.sampling.stages import Options, Stages

# How to fit the same quotes with the spec `index`. The command line puts its own command here.
WITH_INDEX = contextvars.ContextVar("WITH_INDEX", default='marketron_bayes.calibrate(surface, "index")')


def calibrate(
    surface: Surface,
    spec: Spec | str | Path | dict | None = None,
    *,
    vix: Surface | Source | None = None,
    seed: int = 0,
    sampler: Literal["emulator", "nuts"] = "emulator",
    chains: int = 4,
    draws: int | None = None,
    target_accept: float = 0.95,
    physical: Literal["fixed", "cut", "joint"] | None = None,
    closes: str | Path | pd.Series | pd.DataFrame | None = None,
    years: float | None = None,
    carry: float | None = None,
    physical_run: PhysicalRun | str | Path | None = None,
    long_history: bool | PhysicalRun = True,
    start_from: Run | str | Path | None = None,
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
        vix: VIX options of the same day, to fit as well: from `load_vix_surface`, or a source for it.
        seed: The same seed gives the same draws.
        sampler: `emulator` runs NUTS on an emulator and corrects it with the PDE. `nuts` is far slower, and uses
            the PDE's own gradient. The summary's `pde_distance` says how far their posteriors can be apart.
        chains: How many for each mode.
        draws: For each chain. By default 250, and up to 2,000 while the chains have not converged.
        target_accept: NUTS's acceptance rate. Higher is slower and diverges less.
        physical: Overrides the spec's `physical.mode`. With closes, `fixed` keeps the two posteriors apart, `cut`
            takes the P-block from the closes, and `joint` gives one posterior from both likelihoods.
        closes: The underlying's daily closes, as for `estimate_physical`. Those that precede the quotes
            give the physical side, which the run keeps as `run.physical`. docs/physical.md describes its uses.
        years: How many years of the closes to use; five by default.
        carry: The mean interest rate less dividend yield over those years, as a fraction; 0 by default.
        physical_run: In place of `closes`, a finished physical run or its folder. `physical` then defaults to
            `cut`, which replaces the spec's `physical` entries; a warning names those. A run that keeps the
            signal stands in for `closes` and for `long_history` instead. The spec `staged` takes its dynamics from it.
        long_history: If the closes cover ten years or more, they also give the three-factor model, which the run
            keeps as `run.long_history` and by which `equilibrium` tests k = mu. False skips that, and a finished
            run from `estimate_physical(..., signal=True)` saves repeating it.
        start_from: A run of another day, or its folder. The search for modes starts from that run's, and from
            two points of its own in place of eight. The priors stay as they are.
        analyses: Whether to run `identify`, `wedge`, `equilibrium` and `check` too, with closes `agreement`, and
            with VIX quotes `vix_effect`. The spec `staged` runs fewer; docs/wedge.md names them.
        out: A folder for checkpoints as the work proceeds, and for the finished run.
        resume: Carry on from the checkpoints in `out`; with more `draws`, extend the finished run there.
        overwrite: Replace the run that `out` holds. A file that the package did not write is never replaced.
        progress: Report progress on stderr.

    Returns:
        The `Run`. Read its `summary["converged"]` and `summary["warnings"]` before its parameters.

    Example:
        >>> import marketron_bayes as mb
        >>> p = mb.Params(sigma0=0.11, alpha=6.0, beta=20.0, mu=8.0, c=0.03, k=2.0)
        >>> surface = mb.simulate_surface(p, maturities=(0.06, 0.2, 0.45))
        >>> run = mb.calibrate(surface, chains=2, draws=20, analyses=False)
        >>> run.params().mu.shape, run.summary["converged"]  # so few draws are only a trial
        ((40,), False)
    """
    began = time.perf_counter()
    require_float64()
    if not isinstance(surface, Surface):
        raise InputError(
            f"calibrate needs a Surface, not {type(surface).__name__}. Pass it through load_surface."
        )
    options = Options(sampler=sampler, chains=chains, draws=draws, target_accept=target_accept, seed=seed)
    refuse_volatility_index(surface.underlying)
    vix = None if vix is None else load_vix_surface(vix, beside=surface)
    spec_file = Path(spec).name if isinstance(spec, str | Path) and Path(spec).is_file() else ""
    spec = load_spec(spec).with_vix(vix is not None)
    if closes is not None and physical_run is not None:
        raise InputError("Give --closes or --physical-run, not both: a physical run holds its own closes.")
    physical_run = load_physical_run(physical_run) if isinstance(physical_run, str | Path) else physical_run
    skipped: list[str] = []
    if spec.is_staged:  # the long history is its physical side
        if not isinstance(long_history, bool):
            closes, physical_run = None, long_history
        check_arguments(closes, physical_run, physical, options, vix is not None)
        skipped, long_history = skipped_analyses(physical_run, bool(long_history)), False
    elif physical_run is not None and physical_run.has_signal:
        if carry is None and physical_run.summary["carry"]:
            carry = physical_run.summary["carry"]
        closes, long_history, physical_run = closes_of(physical_run), long_history and physical_run, None
    physical_inputs = PhysicalInputs.checked(surface, spec, physical, closes, physical_run, years, carry)
    given = None if isinstance(long_history, bool) else long_history
    history_input = HistoryInput(physical_inputs.closes if long_history is True else None, carry, given)
    Problem(surface, physical_inputs.spec)  # a bad spec must fail before the folder is touched
    earlier = load_run(start_from) if isinstance(start_from, str | Path) else start_from
    if not isinstance(earlier, Run | None):
        raise InputError(f"start_from must be a Run or its folder, not {type(earlier).__name__}.")

    work = Work(options, None if out is None else Path(out), resume, overwrite, Progress(progress))
    inputs = Inputs(surface, physical_inputs, [] if vix is None else [VixOptions(vix, surface)], spec_file)
    with work.claimed():
        return calibrate_inputs(inputs, history_input, work, earlier, analyses, began, skipped)


@one_blas_thread
def calibrate_inputs(
    inputs: Inputs,
    history_input: HistoryInput,
    work: Work,
    earlier: Run | None,
    analyses: bool,
    began: float,
    skipped: Container[str] = (),
) -> Run:
    """Do what the claimed folder still lacks. `earlier` is the run from whose modes the search starts."""
    run = work.finished(load_run, inputs.obstacles_to_resuming)
    cache_compiled_code()
    history = history_input.estimate(work.options.seed, work.progress, run)
    side = inputs.physical.estimate(work, run)
    checkpoint = Checkpoint()
    if run is None or work.extends(run):
        run, checkpoint = _sample(inputs, side, work, run, earlier)
        side.add_to(run)
        history.add_to(run)
        run.summary["seconds"] = time.perf_counter() - began
        if work.folder:
            save_draws(run, work.folder)  # first, so that nothing below can lose them
    elif work.folder and (side.is_new_to(run) or history.is_new_to(run)):
        if side.is_new_to(run):
            side.add_to(run)
            for outdated in ("wedge", "agreement"):
                run.analyses.pop(outdated, None)
        history.add_to(run)
        save_draws(run, work.folder)
    elif work.has_results():
        return run
    if analyses:
        work.progress.say("Analysing the posterior.")
        analyse(run, skipped)
    run.summary["seconds"] = time.perf_counter() - began
    if work.folder:
        work.progress.say("Drawing the report.")
        save_results(run, work.folder)
        work.clear(side.checkpoint, checkpoint)
    return run


def _sample(
    inputs: Inputs, side: PhysicalSide, work: Work, finished: Run | None, start_from: Run | None
) -> tuple[Run, Checkpoint]:
    """A new run, or the `finished` one extended; and the checkpoint to clear once it is saved."""
    fingerprint, centres = inputs.fingerprint(side), None
    if start_from:
        centres = mode_centres(start_from, build_space(side.spec))
        fingerprint |= {"--start-from": digest(centres)}
    terms = [*inputs.other_terms, *side.terms()]
    problem = Problem(inputs.surface, side.spec, other_terms=terms, start_from=centres)
    if side.spec.is_staged and side.cut_pool is not None:  # it is too quick to need checkpoints
        stages = Stages(work.options, progress=work.progress)
        posterior = sample_staged(problem, stages, side.cut_pool)
    else:
        posterior, stages = work.sample(problem, fingerprint, finished, side.cut_pool)
    run = Run(*record(posterior, stages, side.flow))
    if inputs.spec_file:
        run.summary["spec_file"] = inputs.spec_file
    if fits_poorly(inputs.surface, run.summary["rmse_vol_points"]) and "power" not in problem.space.names:
        run.summary["next_command"] = WITH_INDEX.get()
    return run, stages.checkpoint


def analyse(run: Run, skipped: Container[str] = ()) -> None:
    """Run the analyses that the run lacks, in threads, since each is mostly one thread's work."""
    analyses: dict[str, Callable[[Run], object]] = {"checks": check, "identify": identify}
    analyses |= {"vix_effect": vix_effect} if run.vix and not is_joint(run) else {}
    analyses |= {"agreement": agreement} if run.physical else {}
    analyses |= {"wedge": wedge}
    analyses |= {"equilibrium": equilibrium} if run.long_history or not untestable(run) else {}
    analyses = {name: analysis for name, analysis in analyses.items() if name not in skipped}

    def attempt(name: str) -> list[str]:
        try:
            if name not in run.analyses:
                analyses[name](run)
        except (ValueError, ArithmeticError) as error:  # failed draws can be degenerate
            return [f"The analysis {analyses[name].__name__} could not be completed: {error}"]
        return []

    first = attempt("agreement") if "agreement" in analyses else []  # the wedge reads its verdict
    for failures in [first, *in_threads(attempt, [name for name in analyses if name != "agreement"])]:
        run.summary["warnings"] += failures
    run.analyses = {name: run.analyses[name] for name in (*analyses, *run.analyses) if name in run.analyses}
    conflicts = run.analyses.get("checks", {}).get("physical_conflict", {}).get("warnings", [])
    run.summary["warnings"] = list(dict.fromkeys(run.summary["warnings"] + conflicts))
