"""The two sides of a wedge: each option-implied draw, and the physical parameters that go with it."""

from typing import Literal, NamedTuple

import numpy as np

from marketron_bayes.dynamics.params import DEFAULTS, Params, among, unchecked
from marketron_bayes.model.joint import PHYSICAL
from marketron_bayes.model.long_history.models import Model
from marketron_bayes.model.priors import Prior
from marketron_bayes.model.space import Space, completed
from marketron_bayes.model.spec import Spec
from marketron_bayes.runs.draws import Draws
from marketron_bayes.runs.stored import (
    Calibration,
    PhysicalEstimate,
    is_joint,
    tree_of,
    values_of,
    variant_of,
)

Arrays = dict[str, np.ndarray]
Setting = float | Prior | None
SIDES = ("option_implied", "physical")
SHARED_LEVEL = (
    "This joint posterior is from a release that gave both measures one resting level, which a change of measure need "
    "not keep. Its variance premium is too narrow and may be biased, and a conflict may be false. Calibrate again."
)


class Pairs(NamedTuple):
    """Columns of `Params` for each side, and those of the physical flow block on their own."""

    implied: Arrays
    physical: Arrays
    flow: Arrays

    @property
    def size(self) -> int:
        return len(self.implied["mu"])


def at_row(columns: Arrays, row: int) -> Params:
    return unchecked({name: np.float64(column[row]) for name, column in columns.items()})


def with_flow(columns: Arrays, flow: Arrays) -> Arrays:
    """`c` stands for both couplings."""
    return columns | flow | {name: flow["c"] for name in ("c_x", "c_y") if "c" in flow}


def source(run: Calibration) -> Literal["assumed", "closes", "joint"]:
    """Whence the physical side comes. Format 1 kept only a physical run's flow block, and counts as assumed."""
    return "joint" if is_joint(run) else "assumed" if run.physical is None else "closes"


def shares_resting_level(run: Calibration) -> bool:
    """Whether this is a joint posterior that gave both measures one resting level, as earlier releases did."""
    names = tree_of(run)["posterior"].data_vars
    return is_joint(run) and run.spec.parameters.get("beta") != 0 and PHYSICAL + "tilt" not in names


def stated_fbar(spec: Spec) -> Setting:
    """What the spec says of the physical `fbar`. Under `joint` that is the prior that the options updated."""
    return spec.settings()["fbar"] if "fbar" in spec.physical_names() else spec.physical.fbar


def from_closes(run: PhysicalEstimate) -> Arrays:
    """All draws, end to end, each starting from its memory after the last close."""
    values = values_of(run) | {"y_0": run.memory}
    return {name: np.broadcast_to(value, run.memory.shape).ravel() for name, value in among(values).items()}


def from_joint(draws: Draws) -> Arrays:
    """All draws of a joint posterior, end to end, with the closes' flow block."""
    stored = draws.group("posterior")
    own = {name.removeprefix(PHYSICAL): stored[name].ravel() for name in stored if name.startswith(PHYSICAL)}
    return with_flow(among(draws.flat()), among(own))


def physical_space(run: Calibration) -> Space:
    """The priors under which the closes of a run measured the flow block."""
    assert run.physical
    return (Model("coupled") if run.spec.is_staged else variant_of(run.physical)).space


def from_couplings(run: PhysicalEstimate) -> Arrays:
    """All draws, end to end, of a long history's second fit, which has the flow block."""
    drawn = {name: column.ravel() for name, column in run.couplings.items()}
    return completed(Model("coupled").space.fixed | drawn)


def _staged(implied: Arrays, history: PhysicalEstimate, rng: np.random.Generator) -> Arrays:
    """The same dynamics and the same state today, with the flow block that the history measured."""
    measured = from_couplings(history)
    rows = rng.permutation(np.linspace(0, len(measured["mu"]) - 1, len(implied["mu"])).astype(int))
    flow = {name: measured[name][rows] for name in ("c_x", "fbar")}
    return implied | flow | {"c_y": measured["feedback"][rows] * implied["mu"]}


def _measured(draws: Draws, closes: PhysicalEstimate, rows: np.ndarray, rng: np.random.Generator) -> Arrays:
    if is_joint(draws.run):
        columns = from_joint(draws)
    elif "physical_flow" in tree_of(draws.run).children:  # a cut: the draw from which each took its P-block
        columns, taken = from_closes(closes), draws.group("physical_flow")["fbar"].ravel()[rows]
        rows = np.abs(taken[:, None] - columns["fbar"]).argmin(axis=1)
    else:
        columns = from_closes(closes)
        # Evenly over the order of today's memory, on which the ends of every interval depend most.
        order = np.argsort(columns["y_0"] - columns["ybar"])
        rows = rng.permutation(order[((np.arange(len(rows)) + 0.5) / len(rows) * len(order)).astype(int)])
    # In the closes' model the ramp of fbar is over.
    return {name: column[rows] for name, column in columns.items()} | {"sigma_z": np.zeros(len(rows))}


def _assumed(draws: Draws) -> dict[str, float | Prior]:
    """The spec's physical `c` and `fbar`; no `fbar` where both measures share it."""
    spec = draws.run.spec
    options_set_fbar = "fbar" in draws.space.names[draws.space.cut :]
    wanted = {"c": spec.physical_coupling()}
    if options_set_fbar or (spec.physical.mode == "fixed" and spec.physical.fbar is not None):
        wanted["fbar"] = DEFAULTS["fbar"] if (stated := stated_fbar(spec)) is None else stated
    return wanted


def paired(draws: Draws, count: int, given: dict[str, float | Prior], rng: np.random.Generator) -> Pairs:
    """`count` draws of one mode. What is `given` of the physical `c` and `fbar` overrides every other source."""
    rows, implied = draws.rows(count), among(draws.flat(count))

    def sample(setting: float | Prior) -> np.ndarray:
        if isinstance(setting, Prior):
            return setting.shape.value(rng.standard_normal(len(rows)))
        return np.full(len(rows), float(setting))

    if closes := draws.run.physical:
        measured = (
            _staged(implied, closes, rng) if draws.run.spec.is_staged else _measured(draws, closes, rows, rng)
        )
        physical = with_flow(measured, {name: sample(setting) for name, setting in given.items()})
        flow = {"c": physical["c_x"]} | {name: physical[name] for name in ("fbar", "c_y", "mu")}
        return Pairs(implied, physical, flow)
    stored = draws.group("physical_flow") if "physical_flow" in tree_of(draws.run).children else {}
    flow = {
        name: stored[name].ravel()[rows] if name in stored and name not in given else sample(setting)
        for name, setting in (_assumed(draws) | given).items()
    }
    return Pairs(implied, with_flow(implied, flow), flow)
