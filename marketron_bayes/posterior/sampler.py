"""Warm-up and sampling around one mode, in checkpointed stages."""

import dataclasses
import zlib
from collections.abc import Callable
from typing import Literal

import numpy as np

from marketron_bayes.errors import InputError
from marketron_bayes.parallel import SILENT, Progress, in_threads
from marketron_bayes.posterior import emulator
from marketron_bayes.posterior.chains import Kernel
from marketron_bayes.posterior.checkpoint import Arrays, Checkpoint
from marketron_bayes.posterior.diagnostics import MAX_DIVERGENT_SHARE, MAX_R_HAT, MIN_ESS, ess_bulk, r_hat
from marketron_bayes.posterior.emulator import Evaluations
from marketron_bayes.posterior.modes import Gaussian
from marketron_bayes.posterior.target import Target

BLOCK = 50  # draws per chain between checkpoints
WARM_UP_WINDOWS = (
    30,
    60,
    40,
)  # of plain NUTS; all but the last end with a new mass matrix, pooled over the chains
PILOT_DRAWS = 160  # of all chains, in each training round
TRAINING_ROUNDS = 8
# Shares of an emulator's draws that the PDE accepts: training stops at the first, the emulator serves a finer
# grid at the second, and below the third plain NUTS takes over.
GOOD_ACCEPTANCE, FAIR_ACCEPTANCE, LEAST_ACCEPTANCE = 0.85, 0.75, 0.5
LONGEST = 4  # sampling goes on to this many times the default draws while the chains have not converged
DEFAULT_DRAWS = 500


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    sampler: Literal["emulator", "nuts"] = "emulator"
    chains: int = 4
    draws: int | None = None
    target_accept: float = 0.95
    seed: int = 0

    def __post_init__(self) -> None:
        for holds, rule in (
            (self.sampler in ("emulator", "nuts"), f"sampler must be emulator or nuts, not {self.sampler!r}"),
            (self.chains >= 1, f"chains must be at least 1, not {self.chains}"),
            (self.draws is None or self.draws >= 20, f"draws must be at least 20 a chain, not {self.draws}"),
            (0 < self.target_accept < 1, f"target-accept must lie between 0 and 1, not {self.target_accept}"),
            (self.seed >= 0, f"seed must not be negative, but is {self.seed}"),
        ):
            if not holds:
                raise InputError(f"--{rule}.")


@dataclasses.dataclass(frozen=True)
class Stages:
    """Names the stages of one piece of work. A stage's random numbers depend on the seed and its name alone."""

    options: Options
    checkpoint: Checkpoint = dataclasses.field(default_factory=Checkpoint)
    progress: Progress = SILENT
    prefix: str = ""

    def within(self, name: str) -> "Stages":
        return dataclasses.replace(self, prefix=f"{self.prefix}{name}-")

    def rng(self, name: str) -> np.random.Generator:
        return np.random.default_rng([self.options.seed, zlib.crc32((self.prefix + name).encode())])

    def run(self, name: str, compute: Callable[[np.random.Generator], Arrays]) -> Arrays:
        return self.checkpoint.stage(self.prefix + name, lambda: compute(self.rng(name)))

    def each_chain(self, name: str, starts: np.ndarray, work: Callable[..., Arrays], *args: object) -> Arrays:
        """`work(start, rng, *args)` from each start, over the cores. Results are stacked chain first."""

        def compute(rng: np.random.Generator) -> Arrays:
            chains = in_threads(
                lambda job: work(*job, *args), zip(starts, rng.spawn(len(starts)), strict=True)
            )
            return {key: np.stack([chain[key] for chain in chains]) for key in chains[0]}

        return self.run(name, compute)


@dataclasses.dataclass(frozen=True)
class Warm:
    """A tuned kernel, and warm-up draws (chain, draw, name) whose last ones start the sampling."""

    kernel: Kernel
    scores: np.ndarray

    @property
    def sampler(self) -> str:
        return "nuts" if self.kernel.moves is self.kernel.exact else "emulator"


def warm_up(target: Target, shape: Gaussian, stages: Stages, cut_pool: np.ndarray | None = None) -> Warm:
    """Tune a kernel for the mode that `shape` approximates; plain NUTS if no emulator is good enough."""
    rng = stages.rng("starts")
    cloud = shape.draw(8 * stages.options.chains, rng, 0.7)
    energies = stages.run(
        "starts", lambda _: {"energy": np.array([target.price(point)[1] for point in cloud])}
    )
    starts = cloud[np.argsort(energies["energy"])[: stages.options.chains]]
    cold = Warm(Kernel(target, target, shape, 0.3, cut_pool), starts[:, None])
    if stages.options.sampler == "emulator":
        warm, acceptance = _train(cold, stages)
        if acceptance >= LEAST_ACCEPTANCE:
            return warm
        stages.progress.say(
            f"The PDE accepts only {acceptance:.0%} of the emulator's draws: using plain NUTS."
        )
    return tune_nuts(cold, stages)


def carry_over(warm: Warm, target: Target, stages: Stages) -> Warm:
    """A kernel for `target`, which differs from that of `warm` by a finer grid. It keeps whatever still serves."""
    moves = warm.kernel.moves if warm.sampler == "emulator" else target
    carried = Warm(dataclasses.replace(warm.kernel, exact=target, moves=moves), warm.scores)
    if moves is target:
        return carried
    carried, drawn = _pilot(carried, 20, stages, "carried", reshape=False)
    if drawn["pde_acceptance"].mean() >= FAIR_ACCEPTANCE:
        return carried
    return warm_up(target, warm.kernel.shape, stages, warm.kernel.cut_pool)


def tune_nuts(warm: Warm, stages: Stages) -> Warm:
    warm = _moving(warm, warm.kernel.exact)
    with stages.progress.bar("Warming up NUTS", sum(WARM_UP_WINDOWS)) as bar:
        for window, count in enumerate(WARM_UP_WINDOWS):
            warm, _ = _pilot(
                warm, count, stages, f"window{window}", reshape=window < len(WARM_UP_WINDOWS) - 1
            )
            bar.update(count)
    return warm


def _pilot(warm: Warm, count: int, stages: Stages, name: str, *, reshape: bool = True) -> tuple[Warm, Arrays]:
    """`count` warm-up draws a chain, and the kernel with the step size and, if asked, the shape that they show."""
    kernel, shape = warm.kernel, warm.kernel.shape
    drawn = stages.each_chain(name, warm.scores[:, -1], kernel.sample, count, stages.options.target_accept)
    earlier = warm.scores[:, warm.scores.shape[1] // 2 :]  # ever more of the start is forgotten
    scores = np.concatenate([earlier, drawn["scores"][:, count // 8 :]], axis=1)
    if reshape:  # a few draws from the shape so far keep the covariance of stuck chains from collapsing
        distinct = np.unique(scores.reshape(-1, len(shape.centre)), axis=0)
        extra = shape.draw(3 * len(shape.centre), stages.rng(name + "shape")) - shape.centre
        shape = Gaussian.of(np.concatenate([distinct, distinct.mean(axis=0) + extra]))
    step_size = float(np.median(drawn["step_size"][:, count // 3 :]))
    if reshape:  # a step that one bad stretch shrank says nothing about the new shape
        step_size = max(step_size, 0.05)
    return Warm(dataclasses.replace(kernel, shape=shape, step_size=step_size), scores), drawn


def _train(warm: Warm, stages: Stages) -> tuple[Warm, float]:
    """Alternate between short corrected chains, and fitting the emulator to the PDE where they went.

    Uncorrected chains would be cheaper, but get trapped where a polynomial happens to fit the quotes and the PDE
    does not. Returns the best emulator's kernel, and the share of its proposals that the PDE accepted.
    """
    target, priced = warm.kernel.exact, warm.kernel.exact.space.priced
    count, jacobians = max(PILOT_DRAWS // stages.options.chains, 20), 4 * priced

    def evaluate(name: str, scores: np.ndarray) -> Evaluations:
        shape = warm.kernel.shape
        return Evaluations(
            **stages.run(name, lambda _: emulator.evaluate(target, scores, shape, jacobians)._asdict())
        )

    data = evaluate("design", warm.kernel.shape.draw(20 * priced + 40, stages.rng("design")))
    best = -1.0, target
    for round_ in range(TRAINING_ROUNDS):
        typical = warm.kernel.shape.draw(400, stages.rng(f"typical{round_}"))
        moves = dataclasses.replace(target, forward=emulator.train(target, data, typical))
        warm, drawn = _pilot(_moving(warm, moves), count, stages, f"pilot{round_}")
        acceptance = float(drawn["pde_acceptance"].mean())
        stages.progress.say(
            f"Emulator, round {round_ + 1}: the PDE accepts {acceptance:.0%} of its proposals."
        )
        best = max(best, (acceptance, moves), key=lambda tried: tried[0])
        if (acceptance >= GOOD_ACCEPTANCE and round_ > 0) or round_ == TRAINING_ROUNDS - 1:
            break
        tried, vols = (drawn[name].reshape(-1, drawn[name].shape[-1]) for name in ("tried", "tried_vols"))
        # Stretched copies of some draws teach the emulator the tails, where an error would hold a chain.
        some = stages.rng(f"tails{round_}").permutation(drawn["scores"].reshape(tried.shape))[:jacobians]
        tails = evaluate(f"tails{round_}", some + 0.5 * (some - warm.kernel.shape.centre))
        data = data.join(Evaluations(tried, vols, np.arange(len(tried)))).join(tails)
    return _pilot(_moving(warm, best[1]), count, stages, "settle", reshape=False)[0], best[0]


def _moving(warm: Warm, moves: Target) -> Warm:
    return Warm(dataclasses.replace(warm.kernel, moves=moves), warm.scores)


def sample(warm: Warm, stages: Stages, text: str = "Sampling") -> Arrays:
    """Draws (chain, draw, ...). With no number of draws set, sampling goes on until the chains converge."""
    asked = stages.options.draws
    blocks: list[Arrays] = []
    done, goal, starts = 0, asked or DEFAULT_DRAWS, warm.scores[:, -1]
    with stages.progress.bar(text, goal) as bar:
        while done < goal:
            count = min(BLOCK, goal - done)
            blocks.append(stages.each_chain(f"{warm.sampler}{done}", starts, warm.kernel.sample, count))
            done, starts = done + count, blocks[-1]["scores"][:, -1]
            bar.update(count)
            if done == goal < LONGEST * DEFAULT_DRAWS and not asked and not _mixed(blocks):
                bar.total = goal = goal + DEFAULT_DRAWS // 2
    return {name: np.concatenate([block[name] for block in blocks], axis=1) for name in blocks[0]}


def _mixed(blocks: list[Arrays]) -> bool:
    """Whether the chains meet the thresholds with a margin, which covers the parameters derived from scores."""
    columns = np.moveaxis(np.concatenate([block["scores"] for block in blocks], axis=1), -1, 0)
    return all(r_hat(column) <= MAX_R_HAT - 0.002 and ess_bulk(column) >= 1.2 * MIN_ESS for column in columns)


def exact_draws(warm: Warm, stages: Stages, text: str = "Sampling") -> tuple[Arrays, str]:
    """`sample`, and the sampler that made the draws.

    It samples again with plain NUTS if the PDE refused too many proposals, and with a shorter step if too many
    transitions diverged.
    """
    draws = sample(warm, stages, text)
    if (acceptance := draws["pde_acceptance"].mean()) < LEAST_ACCEPTANCE:
        stages.progress.say(
            f"The PDE accepted only {acceptance:.0%} of the emulator's draws: using plain NUTS."
        )
        warm = tune_nuts(Warm(warm.kernel, draws["scores"]), stages)
        draws = sample(warm, stages, text)
    if (share := draws["diverging"].mean()) >= MAX_DIVERGENT_SHARE:
        stages.progress.say(f"{share:.1%} of the transitions diverged: sampling again with half the step.")
        careful = dataclasses.replace(warm.kernel, step_size=warm.kernel.step_size / 2)
        draws = sample(Warm(careful, draws["scores"]), stages.within("careful"), text)
    return draws, warm.sampler
