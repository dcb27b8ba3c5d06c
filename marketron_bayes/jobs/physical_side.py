"""What a calibration knows of the physical measure: closes or a physical run, and how they meet the options."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from marketron_bayes.analysis.physical_summary import outdated
from marketron_bayes.errors import InputError
from marketron_bayes.jobs.estimate_physical import YEARS, Request
from marketron_bayes.jobs.run import load_physical_run
from marketron_bayes.market.surface import Surface
from marketron_bayes.model import physical_link
from marketron_bayes.model.history.variant import Variant
from marketron_bayes.model.history.window import closes_until, last_years
from marketron_bayes.model.joint import JointProblem, joint_spec
from marketron_bayes.model.quotes import Problem
from marketron_bayes.model.spec import Spec
from marketron_bayes.runs.folder import digest
from marketron_bayes.runs.resuming import Work
from marketron_bayes.runs.stored import (
    Calibration,
    PhysicalEstimate,
    grid_of,
    history_of,
    hold,
    values_of,
    variant_of,
)
from marketron_bayes.sampling.checkpoint import Checkpoint
from marketron_bayes.sampling.density import Ladder

STALE_DAYS = 7  # a physical run that ends further than this from the quotes measures x from another level
OTHER_LEVEL = 0.15  # in the log: a last close further than this from the spot may be of another underlying


class PhysicalSide:
    """Checks its inputs at once, and samples nothing before `measure`. Only then is a cut's `spec` final."""

    def __init__(
        self,
        surface: Surface,
        spec: Spec,
        mode: str | None,
        closes: str | Path | pd.Series | pd.DataFrame | None,
        physical_run: PhysicalEstimate | str | Path | None,
    ) -> None:
        if closes is not None and physical_run is not None:
            raise InputError(
                "Give --closes or --physical-run, not both: a physical run holds its own closes."
            )
        self.surface, self.checkpoint = surface, Checkpoint()
        self.measured = (
            load_physical_run(physical_run) if isinstance(physical_run, str | Path) else physical_run
        )
        self.request = None if closes is None else _request(surface, spec, closes)
        self.spec = spec if mode is None else spec.with_physical(mode=mode)
        self.mode = (mode or "cut") if self.measured else self.spec.physical.mode if self.request else None
        self.notes = (physical_link.replaced if self.mode == "cut" else physical_link.unused)(self.spec)
        self.spec = joint_spec(self.spec) if self.mode == "joint" else self.spec
        self.pool: np.ndarray | None = None
        self.flow: dict[str, np.ndarray] | None = None

    def is_held_by(self, run: Calibration) -> bool:
        """Whether `run` holds these very closes, or none where none are given."""
        if run.physical is None or self.mode is None:
            return run.physical is None and self.mode is None
        if self.request:
            return all(self.request.agreement(run.physical).values())
        return self.measured is not None and _digest(self.measured) == _digest(run.physical)

    def agreement(self, run: Calibration) -> dict[str, bool]:
        """By name, whether a finished `run` can be resumed with these. It may gain closes that move no draw."""
        source = self.measured or run.physical
        spec = physical_link.link(self.spec, source.draws)[0] if self.mode == "cut" and source else self.spec
        gains = run.physical is None and (self.mode == "fixed" or (self.mode == "cut" and source is not None))
        return {"closes": gains or self.is_held_by(run), "spec": run.spec == spec}

    def measure(self, work: Work, earlier: Calibration | None) -> None:
        """Sample the closes' posterior, unless it is given or the `earlier` run holds it."""
        if self.request and earlier and earlier.physical:
            # More draws are the remedy for failed diagnostics, but a cut's draws are tied to these.
            again = work.extends(earlier) and not earlier.physical.summary["converged"] and self.mode != "cut"
            self.measured = None if again else earlier.physical
        if self.request and self.measured is None:
            work.progress.say("First the closes.")
            own = dataclasses.replace(work, checkpoints="checkpoint-closes")
            self.measured, self.checkpoint = self.request.estimate(own)
            if earlier is None or work.extends(earlier):
                work.progress.say(
                    "Now the options and the closes together." if self.mode == "joint" else "Now the options."
                )
        if self.measured and self.mode == "cut":
            self.spec, self.pool, self.flow = physical_link.link(self.spec, self.measured.draws)

    def identity(self) -> dict[str, Any]:
        """What of this the calibration's draws depend on, for its checkpoint."""
        joint = self.mode == "joint" and self.measured
        return {"physical run": _digest(joint) if joint else digest(self.pool)}

    def beside(self, options: Problem) -> Ladder:
        """The problem to sample."""
        if self.mode != "joint" or not (alone := self.measured):
            return options
        near = {name: np.median(value) for name, value in values_of(alone).items()}
        near["swing"] = near["power"] * np.sqrt(near["beta"] / (2 * near["mu"]))
        near["displacement"] = np.median(alone.memory - alone.draws["ybar"]) * np.sqrt(2 * near["mu"])
        return JointProblem(options, history_of(alone), grid_of(alone, wider=1), variant_of(alone), near)

    def is_new_to(self, run: Calibration) -> bool:
        return self.measured is not None and run.physical is None

    def join(self, run: Calibration) -> None:
        """Keep the physical run within `run`, with what a user should know of it."""
        summary = run.summary
        summary["warnings"] += self.notes
        if not (measured := self.measured):
            return
        hold(run, measured)
        facts = ("start", "until", "returns", "converged", "max_r_hat", "min_ess_bulk")
        summary["closes"] = {"mode": self.mode} | {name: measured.summary[name] for name in facts}
        own = [f"Closes: {warning}" for warning in measured.summary["warnings"]] if self.request else []
        if measured.summary["converged"]:
            summary["warnings"] += own
        elif self.request:
            summary |= {"converged": False, "warnings": own + summary["warnings"]}
        else:
            summary["warnings"].append("The physical run failed its diagnostics, and this run inherits that.")
        summary["warnings"] += outdated(measured.summary) + _mismatches(measured, self.surface)
        summary["warnings"] = list(dict.fromkeys(summary["warnings"]))


def _request(surface: Surface, spec: Spec, closes: str | Path | pd.Series | pd.DataFrame) -> Request:
    if not surface.quoted_at:
        raise InputError("The quotes carry no date, so the closes have no end. Give it with --date.")
    window = last_years(closes_until(closes, surface.quoted_at[:10], surface.exchange), YEARS)
    return Request(window, YEARS, 0.0, Variant.of(spec))


def _digest(measured: PhysicalEstimate) -> str:
    return digest(np.array(list(measured.draws.values())))


def _mismatches(measured: PhysicalEstimate, surface: Surface) -> list[str]:
    """Warnings of closes that end on another day than the quotes', or at another level."""
    date, notes = surface.quoted_at[:10] or measured.until, []
    days = (pd.Timestamp(measured.until) - pd.Timestamp(date)).days
    if abs(days) > STALE_DAYS:
        notes.append(
            f"The physical run ends on {measured.until}, {abs(days)} days from the quotes, so it measures x from "
            f"another level. Run physical again with --until {date}."
        )
    elif days:
        notes.append(
            f"The closes end on {measured.until} and the quotes are of {date}, so the two sides describe the "
            "volatility of different days. Give closes that end on the quotes' date."
        )
    last = measured.summary.get("last_close", surface.spot)
    if abs(np.log(last / surface.spot)) > OTHER_LEVEL:
        notes.append(
            f"The last close is {last:.6g} and the chain's spot {surface.spot:.6g}. Only returns are used, so a "
            "fund that tracks the underlying will do; check that the closes are not of something else."
        )
    return notes
