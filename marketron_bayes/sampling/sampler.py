"""Sampling around one mode: adapt, freeze the kernel, draw, and check the draws."""

import dataclasses
from typing import NamedTuple

import numpy as np

from marketron_bayes.sampling import diagnostics
from marketron_bayes.sampling.adaptation import Adaptation, adapt, evaluated, priced_on_both_grids
from marketron_bayes.sampling.checkpoint import Arrays
from marketron_bayes.sampling.kernels.chains import run_chain
from marketron_bayes.sampling.kernels.delayed_acceptance import Kernel
from marketron_bayes.sampling.kernels.nuts import MAX_DEPTH
from marketron_bayes.sampling.stages import Stages
from marketron_bayes.sampling.training import Pairs, distance

BLOCK = 50  # draws of each chain between checkpoints
MIN_DRAWS, MAX_DRAWS = 250, 2000  # of each chain, unless a number is asked for
CHECKED_DRAWS = 60  # these are priced on the fine grid
MAX_ATTEMPTS = 3


class Check(NamedTuple):
    """What the check of one attempt's draws found."""

    divergent_share: float
    unsettled: float  # of a cut posterior's inner chains; above 1 they fail
    pairs: Pairs | None  # the draws that were priced on the fine grid, if the kernel used a coarse one
    log_weights: np.ndarray  # of the fine grid's density over the kernel's, at those draws
    distance: float  # the total variation that they show


class Attempt(NamedTuple):
    state: Adaptation  # whose kernel made the draws
    draws: Arrays
    check: Check
    discarded: list[str]  # why each earlier attempt was thrown away


def sample_mode(
    state: Adaptation, stages: Stages, text: str = "Sampling", earlier: Arrays | None = None
) -> Attempt:
    """Draws (chain, draw, ...) around one mode, all from one frozen kernel.

    An attempt stands or falls as a whole, and only for a fault of its kernel. The last one is returned in any case, and
    its check then fails the run. `earlier` draws are kept, and their chains are carried on.
    """
    discarded: list[str] = []
    while True:
        state = adapt(state, stages)
        of_attempt = stages.within(f"attempt{len(discarded)}")
        draws = draw(state.kernel, state.visited[:, -1], of_attempt, text, earlier)
        found = check(state.kernel, draws, of_attempt)
        remedied, faults = _remedied(state, found)
        if not faults or len(discarded) + 1 == MAX_ATTEMPTS:
            return Attempt(state, draws, found, discarded)
        discarded.append(" ".join(faults))
        stages.progress.say(discarded[-1])
        state = remedied


def draw(
    kernel: Kernel, starts: np.ndarray, stages: Stages, text: str, earlier: Arrays | None = None
) -> Arrays:
    """As many draws as were asked for. With no number set, the chains go on until they converge or diverge."""
    asked, blocks, done = stages.options.draws, [], 0
    if earlier:
        blocks.append(_repriced(kernel, earlier, stages))
        starts, done = earlier["z"][:, -1], earlier["z"].shape[1]
    goal = max(asked or MIN_DRAWS, done)
    with stages.progress.bar(text, goal) as bar:
        bar.update(done)
        while done < goal:
            count = min(BLOCK, goal - done)
            block = stages.each_chain(f"draws{done}-{count}", starts, run_chain, kernel, count)
            blocks.append({name: array for name, array in block.items() if not name.startswith("tried")})
            starts, done = block["z"][:, -1], done + count
            bar.update(count)
            if done == goal < MAX_DRAWS and not asked and _needs_more(kernel, joined(blocks)):
                bar.total = goal = goal + BLOCK
    return joined(blocks)


def check(kernel: Kernel, draws: Arrays, stages: Stages) -> Check:
    density, pairs, log_weights, unsettled = kernel.density, None, np.zeros(0), 0.0
    if density.coarse:
        pairs = priced_on_both_grids(
            density.target, draws, CHECKED_DRAWS, stages, f"check{draws['lp'].shape[1]}"
        )
        log_weights = density.log_weights(pairs)
    if density.target.cut:
        new = np.all(np.isfinite(draws["halfway"]), axis=(0, 2))
        # Trajectories that mostly end at NUTS's limit diffuse too slowly for the test of drift to see anything.
        longest = kernel.inner_moves * kernel.transitions * 2**MAX_DEPTH
        if new.any():
            drift = diagnostics.unsettled(draws["halfway"][:, new], draws["z"][:, new])
            unsettled = max(drift, draws["n_steps"][:, new].mean() / (0.8 * longest))
    found = distance(density.target, log_weights) if pairs else 0.0
    return Check(float(draws["divergent_share"].mean()), unsettled, pairs, log_weights, found)


def joined(blocks: list[Arrays]) -> Arrays:
    """Blocks of draws end to end, with the arrays that all of them have."""
    shared = [name for name in blocks[0] if all(name in block for block in blocks)]
    return {name: np.concatenate([block[name] for block in blocks], axis=1) for name in shared}


def _needs_more(kernel: Kernel, draws: Arrays) -> bool:
    """Whether the chains have yet to converge. Divergences are no reason, since more draws do not cure them."""
    if draws["divergent_share"].mean() >= 2 * diagnostics.MAX_DIVERGENT_SHARE:
        return False
    return bool(diagnostics.mixing(kernel.density.target.parameters(draws["z"]))["failures"])


def _repriced(kernel: Kernel, earlier: Arrays, stages: Stages) -> Arrays:
    """Draws from a stored run, with the outputs that it does not hold."""
    z, density = earlier["z"], kernel.density
    raw = evaluated(density.priced, np.concatenate(z), stages, "repriced").outputs.reshape(*z.shape[:2], -1)
    priced = {"raw": raw, "outputs": density.corrected(z, raw), "lp": -density.energy(z, raw)}
    return earlier | priced | {"halfway": np.full(z.shape, np.nan)}


def _remedied(state: Adaptation, found: Check) -> tuple[Adaptation, list[str]]:
    """The state from which adaptation goes on, and a sentence for each fault that the check found."""
    faults = []
    if found.divergent_share >= diagnostics.MAX_DIVERGENT_SHARE:
        faults.append(f"{found.divergent_share:.1%} of the draws diverged, so the step was halved.")
        state = state.but(step_share=state.step_share / 2)
    if found.distance > diagnostics.MAX_DISTANCE:
        assert state.training and found.pairs
        faults.append(
            f"The draws were {found.distance:.2f} from the fine grid's posterior, so it was priced more."
        )
        state = state.but(training=state.training.with_pairs(found.pairs), distance=found.distance)
    if found.unsettled > 1:
        moves = state.kernel.inner_moves
        faults.append(f"The cut's inner chains had not settled in {moves} moves, so they were doubled.")
        state = state.but(kernel=dataclasses.replace(state.kernel, inner_moves=2 * moves))
    return state, faults
