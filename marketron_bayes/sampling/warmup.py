"""Warm-up around one mode: the transport, the step size, and the emulator's training."""

import dataclasses
from typing import Any

import numpy as np

from marketron_bayes.parallel import in_threads
from marketron_bayes.sampling import emulator
from marketron_bayes.sampling.checkpoint import Arrays
from marketron_bayes.sampling.density import Density, evaluate
from marketron_bayes.sampling.diagnostics import MAX_DIVERGENT_SHARE
from marketron_bayes.sampling.emulator import Evaluations
from marketron_bayes.sampling.kernel import Kernel, is_dear
from marketron_bayes.sampling.modes import Gaussian
from marketron_bayes.sampling.stages import Stages
from marketron_bayes.sampling.transport import Transport

WARM_UP_WINDOWS = (
    30,
    60,
    40,
)  # of plain NUTS; all but the last end with a new transport, pooled over the chains
PILOT_DRAWS = 160  # of all chains, in each training round
TRAINING_ROUNDS = 8
# Shares of an emulator's draws that are accepted: training stops at the first, and below the second plain NUTS
# takes over.
GOOD_ACCEPTANCE, LEAST_ACCEPTANCE = 0.8, 0.5
# In place of PILOT_DRAWS and GOOD_ACCEPTANCE where outputs are dear. The emulator goes on learning from kept draws.
THRIFTY = 112, 0.7
STRETCH = (
    0.5  # copies of draws this much further from the centre teach the tails, where an error holds a chain
)


@dataclasses.dataclass(frozen=True)
class Warm:
    """A tuned kernel, and warm-up draws (chain, draw, name) whose last ones start the sampling."""

    kernel: Kernel
    scores: np.ndarray
    acceptance: float = 1.0  # of the emulator's proposals in the last warm-up window
    known: Evaluations | None = None  # from which the emulator has learned

    @property
    def sampler(self) -> str:
        return "nuts" if self.kernel.emulator is None else "emulator"


def warm_up(target: Density, shape: Gaussian, stages: Stages, cut_pool: np.ndarray | None = None) -> Warm:
    """Tune a kernel for the mode that `shape` approximates; plain NUTS if no emulator is good enough."""
    rng = stages.rng("starts")
    cloud = shape.draw(8 * stages.options.chains, rng, 0.7)
    energies = stages.run(
        "starts", lambda _: {"energy": np.array([evaluate(target, point)[1] for point in cloud])}
    )
    starts = cloud[np.argsort(energies["energy"])[: stages.options.chains]]
    cold = Warm(Kernel(target, None, Transport.straight(shape), 0.3, cut_pool), starts[:, None])
    return rewarm(cold, target, stages)


def rewarm(warm: Warm, target: Density, stages: Stages) -> Warm:
    """A kernel for `target`, where the draws of `warm` lie."""
    warm = Warm(dataclasses.replace(warm.kernel, exact=target, inner=2), warm.scores)
    if stages.options.sampler == "emulator":
        trained = _train(warm, stages)
        if (acceptance := trained.acceptance) >= LEAST_ACCEPTANCE:
            return trained
        stages.progress.say(f"Only {acceptance:.0%} of the emulator's draws are accepted: using plain NUTS.")
    return tune_nuts(warm, stages)


def tune_nuts(warm: Warm, stages: Stages) -> Warm:
    warm = _moving(warm, None)
    with stages.progress.bar("Warming up NUTS", sum(WARM_UP_WINDOWS)) as bar:
        for window, count in enumerate(WARM_UP_WINDOWS):
            warm, _ = _pilot(
                warm, count, stages, f"window{window}", reshape=window < len(WARM_UP_WINDOWS) - 1
            )
            bar.update(count)
    return warm


def _pilot(warm: Warm, count: int, stages: Stages, name: str, *, reshape: bool = True) -> tuple[Warm, Arrays]:
    """`count` warm-up draws a chain, and the kernel with the step size and, if asked, the shape that they show."""
    kernel = warm.kernel
    drawn = stages.each_chain(name, warm.scores[:, -1], kernel.sample, count, stages.options.target_accept)
    earlier = warm.scores[:, warm.scores.shape[1] // 4 :]  # ever more of the start is forgotten
    warm = dataclasses.replace(
        warm,
        kernel=dataclasses.replace(kernel, step_size=float(np.median(drawn["step_size"][:, count // 3 :]))),
        scores=np.concatenate([earlier, drawn["scores"][:, count // 8 :]], axis=1),
        acceptance=float(drawn["exact_acceptance"].mean()),
    )
    return reshaped(warm, stages.rng(name + "shape")) if reshape else warm, drawn


def reshaped(warm: Warm, rng: np.random.Generator) -> Warm:
    """With the shape that its draws show."""
    shape, flat = warm.kernel.shape, warm.scores.reshape(-1, warm.scores.shape[-1])
    distinct = flat[np.sort(np.unique(flat, axis=0, return_index=True)[1])]
    # A few draws from the shape so far keep the covariance of stuck chains from collapsing.
    padding = shape.draw(3 * len(shape.centre), rng) - shape.centre + distinct.mean(axis=0)
    step_size = max(
        warm.kernel.step_size, 0.05
    )  # one that a bad stretch shrank says nothing about the new shape
    fitted = Transport.of(distinct, warm.kernel.exact.cut, padding)
    return dataclasses.replace(
        warm, kernel=dataclasses.replace(warm.kernel, shape=fitted, step_size=step_size)
    )


def _train(warm: Warm, stages: Stages) -> Warm:
    """Alternate between short corrected chains, and fitting the emulator where they went.

    Uncorrected chains would be cheaper, but get trapped where the emulator happens to fit the data and the exact
    outputs do not.
    """
    target, costly, rng = warm.kernel.exact, warm.kernel.exact.costly, stages.rng("design")
    pilot_draws, good = THRIFTY if is_dear(target) else (PILOT_DRAWS, GOOD_ACCEPTANCE)
    count, informed = max(pilot_draws // stages.options.chains, 20), warm.scores.shape[1] > 1

    def evaluated(name: str, scores: np.ndarray) -> Evaluations:
        found = stages.run(
            name, lambda _: {"scores": scores, "outputs": np.array(in_threads(target.outputs, scores))}
        )
        own = found.get("parent", np.arange(len(found["scores"]))) == np.arange(len(found["scores"]))
        return Evaluations(
            found["scores"][own], found["outputs"][own]
        )  # format 1 also held finite differences

    def some(scores: np.ndarray, number: int, stretch: float = 0.0) -> np.ndarray:
        chosen = rng.permutation(np.unique(scores.reshape(-1, scores.shape[-1]), axis=0))[:number]
        return chosen + stretch * (chosen - warm.kernel.shape.centre)

    design = [warm.kernel.shape.draw(10 * costly if informed else 20 * costly + 40, rng)]
    if informed:
        design += [some(warm.scores, 30 * costly), some(warm.scores, 10 * costly, STRETCH)]
    data = evaluated("design", np.concatenate(design))
    for round_ in range(TRAINING_ROUNDS):
        moves = emulator.train(target, data, rng)
        warm, drawn = _pilot(_moving(warm, moves), count, stages, f"pilot{round_}")
        acceptance = float(drawn["exact_acceptance"].mean())
        stages.progress.say(f"Emulator, round {round_ + 1}: {acceptance:.0%} of its proposals are accepted.")
        data = data.join(Evaluations.of(drawn))
        data = data.join(evaluated(f"tails{round_}", some(drawn["scores"], 6 * costly, STRETCH)))
        if acceptance >= good and (informed or round_ > 0):
            break
    moving = _moving(warm, emulator.train(target, data, rng))
    warm, drawn = _pilot(moving, count, stages, "settle", reshape=False)
    if np.mean(drawn.get("divergent_share", 0.0)) >= MAX_DIVERGENT_SHARE:  # cheaper now than after sampling
        warm = dataclasses.replace(
            warm, kernel=dataclasses.replace(warm.kernel, step_size=warm.kernel.step_size / 2)
        )
    return dataclasses.replace(warm, known=data)


def _moving(warm: Warm, stand_in: Any) -> Warm:
    return Warm(dataclasses.replace(warm.kernel, emulator=stand_in), warm.scores)
