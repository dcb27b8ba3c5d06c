"""Estimating the physical measure from closes."""

import datetime
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from marketron_bayes.analysis.closes.physical_summary import outdated, summarize, today
from marketron_bayes.analysis.closes.residuals import replay
from marketron_bayes.analysis.time_scales.posterior import long_posterior
from marketron_bayes.fingerprint import Fingerprint, digest
from marketron_bayes.jobs.run import PhysicalRun, load_physical_run, save_results
from marketron_bayes.model.history.returns import HistoryProblem
from marketron_bayes.model.history.today import last_memory
from marketron_bayes.model.history.variant import Variant
from marketron_bayes.model.history.window import LONGEST_GAP, as_history, closes_until, last_years
from marketron_bayes.model.long_history.models import Model
from marketron_bayes.model.long_history.window import long_window
from marketron_bayes.model.spec import Spec, load_spec
from marketron_bayes.parallel import Progress
from marketron_bayes.runs.groups import as_dataset, mixture, mode_facts, mode_groups, overall
from marketron_bayes.runs.netcdf import versions
from marketron_bayes.runs.resuming import Work
from marketron_bayes.runs.stored import PhysicalEstimate, save_draws
from marketron_bayes.runtime import cache_compiled_code, require_float64
from marketron_bayes.sampling.checkpoint import Checkpoint
from marketron_bayes.sampling.stages import Options, Stages
from marketron_bayes.storage import plain

YEARS = 5.0


def estimate_physical(
    closes: str | Path | pd.Series | pd.DataFrame,
    *,
    until: str | datetime.date,
    spec: Spec | str | Path | dict | None = None,
    signal: bool = False,
    years: float | None = None,
    carry: float = 0.0,
    exchange: str | None = None,
    draws: int = 800,
    target_accept: float = 0.8,
    seed: int = 0,
    progress: Callable[[str], None] | None = None,
    out: str | Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
) -> PhysicalRun:
    """The posterior under the physical measure, given daily closes; see docs/physical.md.

    Args:
        closes: A file, a table, or a series indexed by date.
        until: The last day to use, which is usually the date of the option chain.
        spec: The model takes its `power` from this, and has the two couplings apart if this does.
        signal: Fit the three-factor model in place of the reduced one. That run has priors of its own, and is the one
            for `equilibrium`; docs/equilibrium.md describes it.
        years: The length of the window that ends on `until`. By default five, or with `signal` all closes up to 40.
        carry: The window's mean interest rate less its dividend yield.
        exchange: As in `load_closes`.
        draws: How many each of the four chains gives.
        target_accept: NUTS's target acceptance rate. Raise it towards 1 if transitions diverge.
        seed: The same seed gives the same draws.
        progress: Receives lines of text as the work goes on.
        out: As in `calibrate`, as are `resume` and `overwrite`.

    Returns:
        The `PhysicalRun`. Check its `summary["converged"]`.

    Example:
        >>> import marketron_bayes as mb
        >>> history = mb.estimate_physical("closes.csv", until="2024-01-02", draws=20)  # so few are only a trial
        >>> history.until, history.draws["rho"].shape
        ('2024-01-02', (4, 20))
    """
    require_float64()
    options = Options(draws=draws, target_accept=target_accept, seed=seed)
    known, variant = closes_until(closes, until, exchange), Variant.of(load_spec(spec))
    if signal:
        request: Request = LongRequest(long_window(known, years), years, carry)
        if spec is not None:
            request.notes.append("The model with the signal has priors of its own, so the spec was not used.")
    else:
        years = YEARS if years is None else years
        request = Request(last_years(known, years), years, carry, variant)
    work = Work(options, None if out is None else Path(out), resume, overwrite, Progress(progress or False))
    with work.claimed():
        run, checkpoint = work.finished(load_physical_run, request.differences), Checkpoint()
        if run is None or work.extends(run):
            run, checkpoint = request.estimate(work, run)
            if work.folder:
                save_draws(run, work.folder)
        elif work.has_results():
            return run
        if work.folder:
            save_results(run, work.folder)
            work.clear(checkpoint)
    return run


class Request:
    """A physical run that is yet to be sampled: the closes of `window`, and the model `variant` to fit to them.

    `years` is the length that was asked for. A shorter window gets a note.
    """

    def __init__(
        self, window: pd.Series, years: float | None, carry: float, variant: Variant | Model
    ) -> None:
        self.window = window
        self.history = as_history(window, carry)
        self.notes: list[str] = list(window.attrs["warnings"])
        if years and (span := (window.index[-1] - window.index[0]).days) < years * 365.25 - LONGEST_GAP:
            self.notes.append(f"The closes cover {span / 365.25:.1f} of the {years:g} years asked for.")
        first, last = (f"{date:%Y-%m-%d}" for date in window.index[[0, -1]])
        self.facts: dict[str, Any] = {"start": first, "until": last, "returns": len(window) - 1}
        self.facts |= {"carry": carry, "model": variant.stored()}

    def fingerprint(self) -> Fingerprint:
        return Fingerprint({"closes": digest(self.history.x)} | self.facts)

    def differences(self, run: PhysicalEstimate) -> list[str]:
        """The names of the inputs in which a finished `run` differs."""
        # A run stores the returns, whose sums would not give back the very same closes.
        asked = self.fingerprint() | {"closes": digest(np.diff(self.history.x))}
        stored = run.summary | {"closes": digest(run.filtered["log_return"].to_numpy())}
        return asked.differences(stored) + ["method"] * bool(outdated(run.summary))

    def estimate(self, work: Work, earlier: PhysicalRun | None = None) -> tuple[PhysicalRun, Checkpoint]:
        """The run, and the checkpoint to clear once it is saved."""
        began, facts = time.perf_counter(), self.facts
        cache_compiled_code()
        work.progress.say(f"Using {facts['returns']} returns, from {facts['start']} to {facts['until']}.")
        tree, summary, checkpoint = self._sample(work, earlier)
        summary = facts | summary | {"last_close": self.window.iloc[-1]}
        summary["warnings"] += self.notes
        summary |= {"seconds": time.perf_counter() - began, "versions": versions()}
        return PhysicalRun(tree, plain(summary)), checkpoint

    def _sample(
        self, work: Work, earlier: PhysicalRun | None
    ) -> tuple[xr.DataTree, dict[str, Any], Checkpoint]:
        window, variant = self.window, Variant.restored(self.facts["model"])
        posterior, stages = work.sample(
            HistoryProblem(self.history, variant=variant), self.fingerprint(), earlier
        )
        each = [mode_groups(mode) for mode in posterior.modes]
        groups = mixture(each, posterior.weights, stages.rng("mixture"))
        z = np.stack(list(groups["unconstrained_posterior"].values()), axis=-1)
        problem, values = posterior.modes[0].problem, variant.space.values(z)
        filtered = replay(problem, z, window.index)
        groups["last_close"] = {"y": last_memory(values, self.history, problem.grid, stages.rng("today"))}
        error = max(mode.error for mode in posterior.modes)
        modes = [mode_facts(*row) for row in zip(posterior.modes, each, posterior.weights, strict=True)]
        summary = summarize(variant, z, overall(modes, posterior, work.options), filtered, error)
        summary["today"] = today(values, groups["last_close"]["y"])
        datasets = {name: as_dataset(arrays) for name, arrays in groups.items()} | {"filtered": filtered}
        return xr.DataTree.from_dict(datasets), summary, stages.checkpoint


class LongRequest(Request):
    """The closes of `window`, for the model with the signal kept.

    Its sampling takes about half a minute and keeps no checkpoints, so a run that is resumed or extended starts again.
    """

    def __init__(self, window: pd.Series, years: float | None, carry: float) -> None:
        super().__init__(window, years, carry, Model())

    def _sample(
        self, work: Work, earlier: PhysicalRun | None
    ) -> tuple[xr.DataTree, dict[str, Any], Checkpoint]:
        stages = Stages(work.options, progress=work.progress)
        return *long_posterior(self.history, self.window.index, stages), stages.checkpoint
