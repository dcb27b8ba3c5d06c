"""The long history that a calibration or a batch keeps beside its options, for the test of k = mu."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from marketron_bayes.analysis.equilibrium.equilibrium import equilibrium
from marketron_bayes.analysis.time_scales import wording
from marketron_bayes.errors import InputError
from marketron_bayes.jobs.estimate_physical import LongRequest
from marketron_bayes.jobs.run import PhysicalRun, load_physical_run
from marketron_bayes.model.long_history.window import long_enough, long_window
from marketron_bayes.parallel import Progress
from marketron_bayes.runs.recognition import POSTERIOR_FILE
from marketron_bayes.runs.resuming import Work
from marketron_bayes.runs.stored import Calibration, PhysicalEstimate, history_of, hold_long_history
from marketron_bayes.sampling.stages import Options

BATCH_FOLDER = "long-history"


def closes_of(run: PhysicalEstimate) -> pd.Series:
    """The closes of a physical run that keeps the signal."""
    return pd.Series(run.summary["last_close"] * np.exp(history_of(run).x), run.after_close.indexes["date"])


class HistoryInput:
    """The long history that a calibration is to hold, if any.

    That is a finished run with the signal, or else the request for one if the `closes` are long enough.

    A fault in closes that only the long history would use does not stop a calibration. It leaves a note.
    """

    def __init__(
        self, closes: pd.Series | None, carry: float | None, measured: PhysicalEstimate | None = None
    ) -> None:
        if measured is not None and not (isinstance(measured, PhysicalEstimate) and measured.has_signal):
            raise InputError(
                "long_history must be True, False, or a run from estimate_physical with signal=True."
            )
        self.given, self.notes = measured, []
        self.request: LongRequest | None = None
        if measured is None and closes is not None and long_enough(closes.index):
            try:
                window = long_window(closes)
            except InputError as error:
                self.notes.append(f"The closes were not used to test k = mu. {error}")
                return
            if long_enough(window.index):
                self.request = LongRequest(window, None, carry or 0.0)
            else:
                self.notes.append(
                    f"The closes have a gap before {window.index[0]:%Y-%m-%d}, and too few follow it to test k = mu."
                )

    def estimate(self, seed: int, progress: Progress, earlier: Calibration | None = None) -> "LongHistory":
        """Sample the posterior, unless it is given or the `earlier` run holds that of the same closes."""
        if self.request is None:
            return LongHistory(self.given, tuple(self.notes))
        held = earlier.long_history if earlier else None
        if held and not self.request.differences(held):
            return LongHistory(held)
        progress.say("Fitting the long history of closes, to test whether k = mu.")
        return LongHistory(self.request.estimate(Work(Options(seed=seed), None, False, False, progress))[0])


@dataclasses.dataclass(frozen=True)
class LongHistory:
    """The posterior of a long history, if there is one, or else any `notes` on why there is none."""

    posterior: PhysicalEstimate | None
    notes: tuple[str, ...] = ()

    def is_new_to(self, run: Calibration) -> bool:
        held = run.long_history
        return self.posterior is not None and (held is None or held.summary != self.posterior.summary)

    def add_to(self, run: Calibration) -> None:
        """Keep the long history within `run`. A test of k = mu that did not use it is out of date."""
        run.summary["warnings"] += [note for note in self.notes if note not in run.summary["warnings"]]
        if self.posterior is not None and self.is_new_to(run):
            hold_long_history(run, self.posterior)
            run.analyses.pop("equilibrium", None)


def tested_for_batch(
    out: Path, closes: pd.Series, last_date: str, carry: float | None, seed: int, progress: Progress
) -> PhysicalRun | None:
    """The one tested history that all the dates of a batch share. It ends on `last_date`, and is kept in `out`."""
    known = closes[closes.index <= last_date]
    history_input = HistoryInput(known if len(known) else None, carry)
    for note in history_input.notes:
        progress.say(note)
    if history_input.request is None:
        return None
    return shared_history(out, history_input.request, seed, progress, with_test=True)


def stored_for_batch(out: Path) -> PhysicalRun | None:
    """The long history that a batch's folder holds, if any."""
    return load_physical_run(out / BATCH_FOLDER) if (out / BATCH_FOLDER / POSTERIOR_FILE).exists() else None


def shared_history(
    out: Path, request: LongRequest, seed: int, progress: Progress, *, with_test: bool
) -> PhysicalRun:
    """The history of `request`, with its test of k = mu if wanted. It is kept in `out`, and is computed only once."""
    history = stored_for_batch(out)
    if history is None or request.differences(history):
        progress.say("Fitting the long history of closes, once for all dates.")
        history, _ = request.estimate(Work(Options(seed=seed), None, False, False, progress))
        history.save(out / BATCH_FOLDER, overwrite=True)
    if with_test and "equilibrium" not in history.analyses:
        equilibrium(history)  # with the default seed, as each date will ask for it
        history.save(out / BATCH_FOLDER, overwrite=True)
    return history


def batch_result(history: PhysicalRun, dates: Sequence[str]) -> dict[str, Any]:
    """The shared test, with those of the batch's `dates` that come before the end of its closes."""
    test, earlier = history.analyses["equilibrium"], [date for date in dates if date < history.until]
    words = [f"{wording.finding(test)} That is from {wording.source(test)}, in the folder {BATCH_FOLDER}."]
    if earlier:
        words.append(
            f"The dates share that one test, so those before {history.until} ({len(earlier)} of {len(dates)}) are "
            "judged with later closes. It is not what could have been known on them."
        )
    kept = ("verdict", "source", "history", "tails", "halves", "time_scales_in_days", "warnings")
    return {key: test.get(key) for key in kept} | {"conclusion": words, "judged_with_later_closes": earlier}
