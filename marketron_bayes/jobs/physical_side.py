"""What a calibration knows of the physical measure: closes or a physical run, and how they meet the options."""

import dataclasses
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from marketron_bayes.analysis.closes.physical_summary import outdated
from marketron_bayes.analysis.wedge.measures import shares_resting_level
from marketron_bayes.errors import InputError
from marketron_bayes.fingerprint import Fingerprint, digest
from marketron_bayes.jobs.estimate_physical import YEARS, Request
from marketron_bayes.jobs.staged.history import long_request, look_ahead
from marketron_bayes.market.surface import Surface
from marketron_bayes.model import physical_link, staged
from marketron_bayes.model.history.until_quotes import (
    history_until_quotes,
    precedes_the_close,
    previous_session,
)
from marketron_bayes.model.history.variant import Variant
from marketron_bayes.model.history.window import last_years
from marketron_bayes.model.joint import joint_spec
from marketron_bayes.model.spec import Spec
from marketron_bayes.model.terms.closes import Closes
from marketron_bayes.model.terms.term import Term
from marketron_bayes.runs.folder import CLOSES_CHECKPOINT
from marketron_bayes.runs.resuming import Work
from marketron_bayes.runs.stored import (
    Calibration,
    PhysicalEstimate,
    grid_of,
    history_of,
    hold,
    hold_long_history,
    values_of,
)
from marketron_bayes.sampling.checkpoint import Checkpoint

STALE_DAYS = 7  # a physical run that ends further than this from the quotes measures x from another level
OTHER_LEVEL = 0.15  # in the log: a last close further than this from the spot may be of another underlying
LARGE_CARRY = 0.02  # a chain with a rate less dividend yield beyond this makes the default of 0 doubtful
OUTDATED_JOINT_MODEL = "joint model, in which the closes had no resting level of their own"


@dataclasses.dataclass(frozen=True, eq=False)
class PhysicalInputs:
    """The spec with any closes or physical run, checked but not yet sampled. `estimate` gives the `PhysicalSide`.

    Attributes:
        mode: `fixed`, `cut`, `joint` or `staged`; None if there are neither closes nor a physical run.
        closes: All the closes up to the quotes, if closes were given.
        request: What to estimate from those closes.
        given_run: The physical run, if one was given in their place.
        notes: Warnings about the spec and the carry.
    """

    spec: Spec
    mode: str | None = None
    closes: pd.Series | None = None
    request: Request | None = None
    given_run: PhysicalEstimate | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def checked(
        cls,
        surface: Surface,
        spec: Spec,
        mode: str | None = None,
        closes: str | Path | pd.Series | pd.DataFrame | None = None,
        physical_run: PhysicalEstimate | None = None,
        years: float | None = None,
        carry: float | None = None,
    ) -> Self:
        """From the arguments of `calibrate`, with `closes` or `physical_run` but not both. Bad ones are refused."""
        if closes is None and (years is not None or carry is not None):
            raise InputError("--years and --carry describe the closes. Give --closes too, or leave them out.")
        history = None if closes is None else history_until_quotes(closes, surface)
        if spec.is_staged:
            long = None if history is None else long_request(history, years, carry)
            doubts = _doubtful_carry(surface) if long and carry is None else []
            return cls(spec, "staged", history, long, physical_run, (*staged.replaced(spec), *doubts))
        request = None if history is None else _request(spec, history, years, carry)
        spec = spec if mode is None else spec.with_physical(mode=mode)
        mode = (mode or "cut") if physical_run else spec.physical.mode if request else None
        notes = physical_link.replaced(spec) if mode == "cut" else physical_link.unused(spec)
        if request and carry is None:
            notes += _doubtful_carry(surface)
        spec = joint_spec(spec) if mode == "joint" else spec
        return cls(spec, mode, history, request, physical_run, tuple(notes))

    @property
    def can_join_finished_run(self) -> bool:
        """Whether a run without closes can gain these and keep its draws, provided that its spec is the same."""
        return self.mode == "fixed" or (self.mode == "cut" and self.given_run is not None)

    def final_spec(self, held: PhysicalEstimate | None) -> Spec:
        """The spec that is sampled. A cut takes its P-block from the given run, or else from the `held` one."""
        source = self.given_run or held
        if self.mode == "staged" and source:
            return staged.with_dynamics(self.spec, source.draws)[0]
        return physical_link.link(self.spec, source.draws)[0] if self.mode == "cut" and source else self.spec

    def fingerprint(self, held: PhysicalEstimate | None) -> Fingerprint:
        """The `stored_closes` of a run made from these inputs, given the physical run that a finished one holds."""
        if self.request:
            closes = _digest(held) if held and not self.request.differences(held) else "not yet estimated"
        else:
            closes = _digest(self.given_run)
        return Fingerprint({"closes": closes, OUTDATED_JOINT_MODEL: False})

    def estimate(self, work: Work, finished: Calibration | None) -> "PhysicalSide":
        """Sample the closes' posterior, unless it is given or the `finished` run that is resumed holds it."""
        if not self.request:
            return PhysicalSide.of(self, self.given_run)
        if finished and (held := finished.physical):
            # More draws are the remedy for failed diagnostics, but a cut's draws are tied to the held ones.
            needs_more = work.extends(finished) and not held.summary["converged"] and self.mode != "cut"
            if not needs_more:
                return PhysicalSide.of(self, held)
        work.progress.say("Fitting the closes, to measure the physical side.")
        run, checkpoint = self.request.estimate(dataclasses.replace(work, checkpoints=CLOSES_CHECKPOINT))
        if finished is None or work.extends(finished):
            work.progress.say(
                "Fitting the options and the closes together."
                if self.mode == "joint"
                else "Fitting the options."
            )
        return PhysicalSide.of(self, run, checkpoint)


def stored_closes(run: Calibration) -> Fingerprint:
    """Which closes a finished run holds, and whether it joined them to the options as this release does."""
    return Fingerprint({"closes": _digest(run.physical), OUTDATED_JOINT_MODEL: shares_resting_level(run)})


@dataclasses.dataclass(frozen=True, eq=False)
class PhysicalSide:
    """The closes' posterior, and what it brings to the calibration.

    Attributes:
        run: That posterior, if there are closes or a physical run.
        checkpoint: The one to clear once the calibration is saved.
        spec: The spec to sample.
        cut_pool: For a cut, the P-block's draws in the sampler's coordinates.
        flow: For a cut, the physical `c` and `fbar` that go with each row of the pool.
    """

    inputs: PhysicalInputs
    run: PhysicalEstimate | None
    checkpoint: Checkpoint
    spec: Spec
    cut_pool: np.ndarray | None = None
    flow: dict[str, np.ndarray] | None = None

    @classmethod
    def of(
        cls, inputs: PhysicalInputs, run: PhysicalEstimate | None, checkpoint: Checkpoint | None = None
    ) -> Self:
        checkpoint = checkpoint or Checkpoint()
        if run and inputs.mode == "staged":
            return cls(inputs, run, checkpoint, *staged.with_dynamics(inputs.spec, run.draws))
        if run and inputs.mode == "cut":
            return cls(inputs, run, checkpoint, *physical_link.link(inputs.spec, run.draws))
        return cls(inputs, run, checkpoint, inputs.spec)

    def fingerprint(self) -> Fingerprint:
        """What the calibration's draws depend on, beyond the spec."""
        if self.inputs.mode == "joint":
            joint_model = "a resting level for each measure"
            return Fingerprint({"physical run": _digest(self.run), "joint model": joint_model})
        return Fingerprint({"physical run": digest(self.cut_pool)})

    def terms(self) -> list[Term]:
        """The closes as a likelihood term, if the posterior is joint."""
        if self.inputs.mode != "joint" or not (run := self.run):
            return []
        typical = {name: np.median(value) for name, value in values_of(run).items()}
        typical["swing"] = typical["power"] * np.sqrt(typical["beta"] / (2 * typical["mu"]))
        typical["displacement"] = np.median(run.memory - run.draws["ybar"]) * np.sqrt(2 * typical["mu"])
        variant = Variant.restored(run.summary.get("model"))
        return [Closes(history_of(run), grid_of(run, wider=1), variant, typical)]

    def is_new_to(self, calibration: Calibration) -> bool:
        return self.run is not None and calibration.physical is None

    def add_to(self, calibration: Calibration) -> None:
        """Keep the physical run within `calibration`, with what a user should know of it."""
        summary, from_closes = calibration.summary, self.inputs.request is not None
        summary["warnings"] += self.inputs.notes
        if not (run := self.run):
            return
        hold(calibration, run)
        facts = ("start", "until", "returns", "carry", "converged", "max_r_hat", "min_ess_bulk")
        summary["closes"] = {"mode": self.inputs.mode} | {name: run.summary[name] for name in facts}
        warnings = [f"Closes: {warning}" for warning in run.summary["warnings"]] if from_closes else []
        if run.summary["converged"]:
            summary["warnings"] += warnings
        elif from_closes:
            summary |= {"converged": False, "warnings": warnings + summary["warnings"]}
        else:
            summary["warnings"].append("The physical run failed its diagnostics, and this run inherits that.")
        if self.inputs.mode == "staged":  # it takes no state from the closes, so they may end on any day
            hold_long_history(calibration, run)
            summary["warnings"] += look_ahead(run, calibration.surface)
        else:
            summary["warnings"] += outdated(run.summary) + _mismatches(run, calibration.surface, from_closes)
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


def _digest(run: PhysicalEstimate | None) -> str | None:
    return None if run is None else digest(np.array(list(run.draws.values())))


def _mismatches(run: PhysicalEstimate, surface: Surface, ended_here: bool) -> list[str]:
    """Warnings of closes that end at another time than the quotes', or at another level.

    A history that was `ended_here`, by `history_until_quotes`, has its own warning if it stops at the previous close.
    """
    date, notes = surface.quoted_at[:10] or run.until, []
    days = (pd.Timestamp(run.until) - pd.Timestamp(date)).days
    last = run.summary.get("last_close", surface.spot)
    intraday = bool(surface.quoted_at) and precedes_the_close(surface)
    remedy = "Give --closes with a history that reaches the quotes' date."
    if abs(days) > STALE_DAYS:
        notes.append(
            f"The physical run ends on {run.until}, {abs(days)} days from the quotes, so it measures x from "
            f"another level. {remedy}"
        )
    elif days and not (intraday and pd.Timestamp(run.until) == previous_session(surface) and ended_here):
        notes.append(
            f"The closes end on {run.until} and the quotes are of {date}, so the two sides describe the "
            f"volatility of different days. {remedy}"
        )
    elif not days and intraday and run.summary.get("last_close") != surface.spot:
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
