"""Sampling around one mode, with the remedies for chains that go wrong."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from marketron_bayes.sampling.checkpoint import Arrays
from marketron_bayes.sampling.diagnostics import (
    MAX_DIVERGENT_SHARE,
    MAX_R_HAT,
    MAX_UNMOVED,
    MIN_ESS,
    ess_bulk,
    r_hat,
    unsettled,
)
from marketron_bayes.sampling.emulator import Evaluations
from marketron_bayes.sampling.kernel import FREE_MOVES, PROPOSAL_TRANSITIONS
from marketron_bayes.sampling.nuts import MAX_DEPTH
from marketron_bayes.sampling.stages import Stages
from marketron_bayes.sampling.warmup import LEAST_ACCEPTANCE, Warm, least_acceptance, tune_nuts

BLOCK = 50  # draws per chain between checkpoints
HELD, STUCK = 8, 25  # refusals in a row that show a gap in the emulator, and that spoil a block
ACCEPTANCE = 0.85  # a block with less teaches the emulator too
LESSONS = 12  # at most, so that the kernel stops changing
HALVINGS = {"emulator": 2, "nuts": 1}  # of the step, after divergences; on an emulator they cost little
LONGEST = 4  # sampling goes on to this many times the default draws while the chains have not converged
DEFAULT_DRAWS = 500
UNMOVED = 0.005  # the chance, at the mean acceptance, that half an inner chain is all refusals
LENGTHENINGS = 2  # of an inner chain that still drifts
Inspector = Callable[[np.ndarray], None] | None


class Drawn(NamedTuple):
    draws: Arrays
    sampler: str
    discarded: list[str]  # why earlier attempts were thrown away
    unsettled: float = 0.0  # a cut posterior's inner chains; above 1 they fail


def joined(blocks: list[Arrays]) -> Arrays:
    """Blocks of draws end to end. Those of format version 1 know only whether each draw diverged."""
    blocks = [{"divergent_share": 1.0 * block["diverging"]} | block for block in blocks]
    shared = [name for name in blocks[0] if all(name in block for block in blocks)]
    return {name: np.concatenate([block[name] for block in blocks], axis=1) for name in shared}


def sample(warm: Warm, stages: Stages, text: str = "Sampling") -> Arrays:
    return _attempt(warm, stages, text, [])[0]


def _attempt(
    warm: Warm,
    stages: Stages,
    text: str,
    discarded: list[str],
    *,
    patient: bool = True,
    inspect: Inspector = None,
) -> tuple[Arrays, Warm]:
    """Draws (chain, draw, ...), and the kernel as they left it. With no number set, they go on until they converge.

    The emulator learns from a block that went poorly. Every kernel has the exact density, so the draws so far
    are kept; but a block in which a chain was stuck is drawn again, and `discarded` says so. Unless it is
    `patient`, the attempt ends as soon as it has more divergences than its whole length allows.
    """
    asked, kernel, known, lessons = stages.options.draws, warm.kernel, warm.known, 0
    name = f"{warm.sampler}-inner{kernel.inner}-" if kernel.exact.cut else warm.sampler
    blocks: list[Arrays] = []
    # Proposals that go further give nearly independent draws, of which fewer may do.
    first, more = (DEFAULT_DRAWS // 2, BLOCK) if kernel.is_dear else (DEFAULT_DRAWS, DEFAULT_DRAWS // 2)
    done, goal, starts, again = 0, asked or first, warm.scores[:, -1], ""
    with stages.progress.bar(text, goal) as bar:
        while done < goal:
            block = stages.each_chain(f"{name}{done}{again}", starts, kernel.sample, min(BLOCK, goal - done))
            starts, held = block["scores"][:, -1], _longest_stay(block["scores"])
            if known is not None and lessons < LESSONS:
                known = known.with_exact(Evaluations.of(block))
                unmoved = np.all(block.get("halfway", np.nan) == block["scores"], axis=-1).mean()
                if held >= HELD or block["exact_acceptance"].mean() < ACCEPTANCE or unmoved > MAX_UNMOVED / 2:
                    lessons += 1
                    taught = known.emulator(stages.rng(f"lesson{lessons}"))
                    kernel = dataclasses.replace(kernel, emulator=taught)
                if held >= STUCK:
                    discarded.append(f"A chain was stuck after draw {done}, so that block was drawn again.")
                    again += "-again"
                    continue
            blocks.append({key: array for key, array in block.items() if not key.startswith("tried")})
            if inspect and not done:
                inspect(block["scores"])
            count = min(block["lp"].shape[1], goal - done)  # a stored block may be for another goal
            done, again = done + count, ""
            bar.update(count)
            if not patient and joined(blocks)["divergent_share"].mean() * done >= MAX_DIVERGENT_SHARE * goal:
                break
            if done == goal < LONGEST * DEFAULT_DRAWS and not asked and not _mixed(blocks):
                bar.total = goal = goal + more
    draws = {key: array[:, :done] for key, array in joined(blocks).items()}
    return draws, dataclasses.replace(warm, kernel=kernel, scores=draws["scores"], known=known)


def _longest_stay(scores: np.ndarray) -> int:
    """The most draws that a chain spent at one point. There the emulator far underrates the density."""
    return max(np.unique(chain, axis=0, return_counts=True)[1].max() for chain in scores)


def _mixed(blocks: list[Arrays]) -> bool:
    """Whether the chains meet the thresholds with a margin, which covers the parameters derived from scores."""
    columns = np.moveaxis(np.concatenate([block["scores"] for block in blocks], axis=1), -1, 0)
    return all(r_hat(column) <= MAX_R_HAT - 0.002 and ess_bulk(column) >= 1.2 * MIN_ESS for column in columns)


def _unsettled(draws: Arrays, warm: Warm) -> float:
    """Inner chains also fail if most trajectories ended at NUTS's limit: they then diffuse too slowly to test."""
    longest = (warm.kernel.inner + FREE_MOVES) * PROPOSAL_TRANSITIONS * 2**MAX_DEPTH
    return max(unsettled(draws["halfway"], draws["scores"]), draws["n_steps"].mean() / (0.8 * longest))


def exact_draws(warm: Warm, stages: Stages, text: str = "Sampling", inspect: Inspector = None) -> Drawn:
    """`sample`, repeated with a remedy for whatever went wrong.

    That is plain NUTS if too many proposals were refused, a shorter step if too many transitions diverged, and a
    longer inner chain if it had not settled. `inspect` sees the scores of each attempt's first block, and may raise.
    """
    discarded: list[str] = []
    cut = warm.kernel.exact.cut

    def discard(reason: str) -> None:
        stages.progress.say(reason)
        discarded.append(reason)

    def attempt(warm: Warm, *, patient: bool) -> tuple[Arrays, Warm]:
        return _attempt(warm, stages, text, discarded, patient=patient, inspect=inspect)

    def changed(warm: Warm, **changes: Any) -> Warm:
        return dataclasses.replace(warm, kernel=dataclasses.replace(warm.kernel, **changes))

    def settling(warm: Warm) -> Warm:
        refused = np.clip(1 - warm.acceptance, 0.05, 1 - LEAST_ACCEPTANCE)
        return changed(warm, inner=2 * math.ceil(math.log(UNMOVED) / math.log(refused)))

    draws, warm = attempt(settling(warm), patient=False)
    if (acceptance := draws["exact_acceptance"].mean()) < least_acceptance(warm.kernel):
        discard(f"Only {acceptance:.0%} of the emulator's draws were accepted, so plain NUTS took over.")
        warm = settling(tune_nuts(changed(warm, inner=2), stages))
        draws, warm = attempt(warm, patient=False)
    for left in reversed(range(HALVINGS[warm.sampler])):
        if (share := draws["divergent_share"].mean()) < MAX_DIVERGENT_SHARE:
            break
        discard(f"{share:.1%} of the transitions diverged, so the step was halved.")
        warm, stages = changed(warm, step_size=warm.kernel.step_size / 2), stages.within("careful")
        draws, warm = attempt(warm, patient=not left)
    for _ in range(LENGTHENINGS if cut else 0):
        if _unsettled(draws, warm) <= 1:
            break
        discard(f"The cut's inner chains had not settled in {warm.kernel.inner} moves, so they were doubled.")
        draws, warm = attempt(changed(warm, inner=2 * warm.kernel.inner), patient=True)
    return Drawn(draws, warm.sampler, discarded, _unsettled(draws, warm) if cut else 0.0)
