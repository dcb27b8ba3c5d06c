"""What a calibration knows of the physical measure: closes or a physical run, and how they meet the options."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from marketron_bayes.analysis.closes.physical_summary import outdated
from marketron_bayes.analysis.wedge.measures import shares_resting_level
from marketron_bayes.errors import InputError
from marketron_bayes.fingerprint import digest
from marketron_bayes.jobs.estimate_physical import YEARS, Request
from marketron_bayes.jobs.run import load_physical_run
from marketron_bayes.market.surface import Surface
from marketron_bayes.model import physical_link
from marketron_bayes.model.history.until_quotes import (
    history_until_quotes,
    precedes_the_close,
    previous_session,
)
from marketron_bayes.model.history.variant import Variant
from marketron_bayes.model.history.window import last_years
from marketron_bayes.model.joint import JointProblem, joint_spec
from marketron_bayes.model.problem import Problem
from marketron_bayes.model.spec import Spec
from marketron_bayes.runs.folder import CLOSES_CHECKPOINT
from marketron_bayes.runs.resuming import Work
from marketron_bayes.runs.stored import (
    Calibration,
    PhysicalEstimate,
    grid_of,
    history_of,
    hold,
    values_of,
)
from marketron_bayes.sampling.checkpoint import Checkpoint
from marketron_bayes.sampling.density import RefinableProblem

STALE_DAYS = 7  # a physical run that ends further than this from the quotes measures x from another level
OTHER_LEVEL = 0.15  # in the log: a last close further than this from the spot may be of another underlying
LARGE_CARRY = 0.02  # a chain with a rate less dividend yield beyond this makes the default of 0 doubtful


class PhysicalSide:
    """Checks its inputs at once, and samples nothing before `measure`. Only then is a cut's `spec` final."""

    def __init__(
        self,
        surface: Surface,
        spec: Spec,
        mode: str | None,
        closes: str | Path | pd.Series | pd.DataFrame | None,
        physical_run: PhysicalEstimate | str | Path | None,
        years: float | None = None,
        carry: float | None = None,
    ) -> None:
        if closes is None and (years is not None or carry is not None):
            raise InputError("--years and --carry describe the closes. Give --closes too, or leave them out.")
        if closes is not None and physical_run is not None:
            raise InputError(
                "Give --closes or --physical-run, not both: a physical run holds its own closes."
            )
        self.surface, self.checkpoint = surface, Checkpoint()
        self.measured = (
            load_physical_run(physical_run) if isinstance(physical_run, str | Path) else physical_run
        )
        self.closes = None if closes is None else history_until_quotes(closes, surface)
        self.request = None if self.closes is None else _request(spec, self.closes, years, carry)
        self.spec = spec if mode is None else spec.with_physical(mode=mode)
        self.mode = (mode or "cut") if self.measured else self.spec.physical.mode if self.request else None
        self.notes = (physical_link.replaced if self.mode == "cut" else physical_link.unused)(self.spec)
        if self.request and carry is None:
            self.notes += _doubtful_carry(surface)
        self.spec = joint_spec(self.spec) if self.mode == "joint" else self.spec
        self.pool: np.ndarray | None = None
        self.flow: dict[str, np.ndarray] | None = None

    def is_held_by(self, run: Calibration) -> bool:
        """Whether `run` holds these very closes, or none where none are given."""
        if run.physical is None or self.mode is None:
            return run.physical is None and self.mode is None
        if shares_resting_level(run):
            return False
        if self.request:
            return not self.request.differences(run.physical)
        return self.measured is not None and _digest(self.measured) == _digest(run.physical)

    def agreement(self, run: Calibration) -> dict[str, bool]:
        """By name, whether a finished `run` can be resumed with these. It may gain closes that move no draw."""
        source = self.measured or run.physical
        spec = physical_link.link(self.spec, source.draws)[0] if self.mode == "cut" and source else self.spec
        gains = run.physical is None and (self.mode == "fixed" or (self.mode == "cut" and source is not None))
        if shares_resting_level(run):
            return {"joint model, in which the closes had no resting level of their own": False}
        return {"closes": gains or self.is_held_by(run), "spec": run.spec == spec}

    def measure(self, work: Work, earlier: Calibration | None) -> None:
        """Sample the closes' posterior, unless it is given or the `earlier` run holds it."""
        if self.request and earlier and earlier.physical:
            # More draws are the remedy for failed diagnostics, but a cut's draws are tied to these.
            again = work.extends(earlier) and not earlier.physical.summary["converged"] and self.mode != "cut"
            self.measured = None if again else earlier.physical
        if self.request and self.measured is None:
            work.progress.say("First the closes.")
            own = dataclasses.replace(work, checkpoints=CLOSES_CHECKPOINT)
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
        if joint:
            return {"physical run": _digest(joint), "joint model": "a resting level for each measure"}
        return {"physical run": digest(self.pool)}

    def beside(self, options: Problem) -> RefinableProblem:
        """The problem to sample."""
        if self.mode != "joint" or not (alone := self.measured):
            return options
        near = {name: np.median(value) for name, value in values_of(alone).items()}
        near["swing"] = near["power"] * np.sqrt(near["beta"] / (2 * near["mu"]))
        near["displacement"] = np.median(alone.memory - alone.draws["ybar"]) * np.sqrt(2 * near["mu"])
        variant = Variant.restored(alone.summary.get("model"))
        return JointProblem(options, history_of(alone), grid_of(alone, wider=1), variant, near)

    def is_new_to(self, run: Calibration) -> bool:
        return self.measured is not None and run.physical is None

    def join(self, run: Calibration) -> None:
        """Keep the physical run within `run`, with what a user should know of it."""
        summary = run.summary
        summary["warnings"] += self.notes
        if not (measured := self.measured):
            return
        hold(run, measured)
        facts = ("start", "until", "returns", "carry", "converged", "max_r_hat", "min_ess_bulk")
        summary["closes"] = {"mode": self.mode} | {name: measured.summary[name] for name in facts}
        own = [f"Closes: {warning}" for warning in measured.summary["warnings"]] if self.request else []
        if measured.summary["converged"]:
            summary["warnings"] += own
        elif self.request:
            summary |= {"converged": False, "warnings": own + summary["warnings"]}
        else:
            summary["warnings"].append("The physical run failed its diagnostics, and this run inherits that.")
        summary["warnings"] += outdated(measured.summary) + _mismatches(
            measured, self.surface, bool(self.request)
        )
        summary["warnings"] = list(dict.fromkeys(summary["warnings"]))


def _request(spec: Spec, closes: pd.Series, years: float | None, carry: float | None) -> Request:
    years = YEARS if years is None else years
    return Request(last_years(closes, years), years, carry or 0.0, Variant.of(spec))


def _doubtful_carry(surface: Surface) -> list[str]:
    """Today's carry is a poor guess at the mean of past years, so it only prompts the user to give that mean."""
    last = surface.expiries.iloc[-1]
    if abs(carry := last["r"] - last["q"]) <= LARGE_CARRY:
        return []
    return [
        f"The closes are given a carry (interest rate less dividend yield) of 0, but the chain's is {carry:.1%}. The "
        "physical excess return is off by whatever its mean over the closes' years was. Give that mean with --carry."
    ]


def _digest(measured: PhysicalEstimate) -> str:
    return digest(np.array(list(measured.draws.values())))


def _mismatches(measured: PhysicalEstimate, surface: Surface, ended_here: bool) -> list[str]:
    """Warnings of closes that end at another time than the quotes', or at another level.

    A history that was `ended_here`, by `history_until_quotes`, has its own warning if it stops at the previous close.
    """
    date, notes = surface.quoted_at[:10] or measured.until, []
    days = (pd.Timestamp(measured.until) - pd.Timestamp(date)).days
    last = measured.summary.get("last_close", surface.spot)
    intraday = bool(surface.quoted_at) and precedes_the_close(surface)
    remedy = "Give --closes with a history that reaches the quotes' date."
    if abs(days) > STALE_DAYS:
        notes.append(
            f"The physical run ends on {measured.until}, {abs(days)} days from the quotes, so it measures x from "
            f"another level. {remedy}"
        )
    elif days and not (intraday and pd.Timestamp(measured.until) == previous_session(surface) and ended_here):
        notes.append(
            f"The closes end on {measured.until} and the quotes are of {date}, so the two sides describe the "
            f"volatility of different days. {remedy}"
        )
    elif not days and intraday and measured.summary.get("last_close") != surface.spot:
        notes.append(
            f"The physical run ends with the close of {date}, which came after the quotes of {surface.quoted_at}, so "
            "it knows a move that they did not. Give --closes instead, which ends the history at the quotes' moment."
        )
    if abs(np.log(last / surface.spot)) > OTHER_LEVEL:
        notes.append(
            f"The last close is {last:.6g} and the chain's spot {surface.spot:.6g}. Only returns are used, so a "
            "fund that tracks the underlying will do; check that the closes are not of something else."
        )
    return notes
