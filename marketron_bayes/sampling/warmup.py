"""Warm-up around one mode: the transport, the step size, and the emulator's training."""

import dataclasses
from typing import Any

import numpy as np

from marketron_bayes.parallel import in_threads
from marketron_bayes.sampling.checkpoint import Arrays
from marketron_bayes.sampling.density import Density, evaluate
from marketron_bayes.sampling.diagnostics import MAX_DIVERGENT_SHARE
from marketron_bayes.sampling.emulator import Evaluations
from marketron_bayes.sampling.kernel import Kernel
from marketron_bayes.sampling.lifting import Known
from marketron_bayes.sampling.modes import Gaussian
from marketron_bayes.sampling.stages import Stages
from marketron_bayes.sampling.transport import Transport

WARM_UP_WINDOWS = (
    30,
    60,
    40,
)  # of plain NUTS; all but the last end with a new transport, pooled over the chains
PILOT_DRAWS = 160  # of all chains, in each training round
TRAINING_ROUNDS, FURTHER_ROUNDS = 8, 2  # the second after a grid is refined
# Shares of an emulator's draws that are accepted: training stops at the first, and below the second plain NUTS
# takes over.
GOOD_ACCEPTANCE, LEAST_ACCEPTANCE = 0.8, 0.5
ROUGH_DRAWS, ROUGH_ACCEPTANCE = 112, 0.85  # in their place, where the pilots run on a rough grid
ANCHORS = 2  # for each score in a round, the exact evaluations that tie a rough grid to the true one
STRETCH = (
    0.5  # copies of draws this much further from the centre teach the tails, where an error holds a chain
)


@dataclasses.dataclass(frozen=True)
class Warm:
    """A tuned kernel, and warm-up draws (chain, draw, name) whose last ones start the sampling."""

    kernel: Kernel
    scores: np.ndarray
    acceptance: float = 1.0  # of the emulator's proposals in the last warm-up window
    known: Known | None = None  # from which the emulator has learned

    @property
    def sampler(self) -> str:
        return "nuts" if self.kernel.emulator is None else "emulator"


def warm_up(
    target: Density,
    shape: Gaussian,
    stages: Stages,
    cut_pool: np.ndarray | None = None,
    rough: Density | None = None,
) -> Warm:
    """Tune a kernel for the mode that `shape` approximates; plain NUTS if no emulator is good enough.

    `rough` is `target` on a far cheaper grid, on which the emulator then does most of its learning.
    """
    rng = stages.rng("starts")
    cloud = shape.draw(8 * stages.options.chains, rng, 0.7)
    energies = stages.run(
        "starts", lambda _: {"energy": np.array([evaluate(rough or target, point)[1] for point in cloud])}
    )
    starts = cloud[np.argsort(energies["energy"])[: stages.options.chains]]
    cold = Warm(Kernel(target, None, Transport.straight(shape), 0.3, cut_pool), starts[:, None])
    return rewarm(cold, target, stages, rough)


def rewarm(warm: Warm, target: Density, stages: Stages, rough: Density | None = None) -> Warm:
    """A kernel for `target`, where the draws of `warm` lie."""
    rough = None if target.cut else rough
    inherited = (
        (warm.known.cheap or warm.known.exact) if warm.known else None
    )  # either is of the coarsest grid
    warm = Warm(dataclasses.replace(warm.kernel, exact=target, inner=2, rough=rough), warm.scores)
    if stages.options.sampler == "emulator":
        trained = _train_roughly(warm, stages, inherited) if rough else _train(warm, stages)
        if (acceptance := trained.acceptance) >= least_acceptance(trained.kernel):
            return trained
        stages.progress.say(f"Only {acceptance:.0%} of the emulator's draws are accepted: using plain NUTS.")
    return tune_nuts(warm, stages)


def least_acceptance(kernel: Kernel) -> float:
    """Of an emulator's proposals, below which plain NUTS is the better sampler."""
    return LEAST_ACCEPTANCE / (4 if kernel.is_dear else 1)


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


def _evaluated(density: Density, stages: Stages, name: str, scores: np.ndarray) -> Evaluations:
    found = stages.run(
        name, lambda _: {"scores": scores, "outputs": np.array(in_threads(density.outputs, scores))}
    )
    rows = np.arange(len(found["scores"]))
    own = found.get("parent", rows) == rows  # format 1 also held finite differences
    return Evaluations(found["scores"][own], found["outputs"][own])


def _some(
    warm: Warm, scores: np.ndarray, count: int, rng: np.random.Generator, stretch: float = 0.0
) -> np.ndarray:
    chosen = rng.permutation(np.unique(scores.reshape(-1, scores.shape[-1]), axis=0))[:count]
    return chosen + stretch * (chosen - warm.kernel.shape.centre)


def _design(warm: Warm, rng: np.random.Generator) -> np.ndarray:
    """Where an emulator first learns: around the mode, or where earlier chains went."""
    shape, costly = warm.kernel.shape, warm.kernel.exact.n_forward
    if warm.scores.shape[1] == 1:
        return shape.draw(20 * costly + 40, rng)
    drawn = _some(warm, warm.scores, 30 * costly, rng), _some(warm, warm.scores, 10 * costly, rng, STRETCH)
    return np.concatenate([shape.draw(10 * costly, rng), *drawn])


def _announce(stages: Stages, round_: int, acceptance: float) -> None:
    stages.progress.say(f"Emulator, round {round_ + 1}: {acceptance:.0%} of its proposals are accepted.")


def _train(warm: Warm, stages: Stages) -> Warm:
    """Alternate between short corrected chains, and fitting the emulator where they went.

    Uncorrected chains would be cheaper, but get trapped where the emulator happens to fit the data and the exact
    outputs do not.
    """
    target, rng = warm.kernel.exact, stages.rng("design")
    count, informed = max(PILOT_DRAWS // stages.options.chains, 20), warm.scores.shape[1] > 1
    known = Known(target, _evaluated(target, stages, "design", _design(warm, rng)))
    for round_ in range(TRAINING_ROUNDS):
        warm, drawn = _pilot(_moving(warm, known.emulator(rng)), count, stages, f"pilot{round_}")
        _announce(stages, round_, warm.acceptance)
        tails = _some(warm, drawn["scores"], 6 * target.n_forward, rng, STRETCH)
        known = known.with_exact(
            Evaluations.of(drawn).join(_evaluated(target, stages, f"tails{round_}", tails))
        )
        if warm.acceptance >= GOOD_ACCEPTANCE and (informed or round_ > 0):
            break
    return dataclasses.replace(_settled(_moving(warm, known.emulator(rng)), count, stages), known=known)


def _train_roughly(warm: Warm, stages: Stages, inherited: Evaluations | None) -> Warm:
    """As `_train`, but the chains are corrected by the rough grid, lifted to agree with a few exact evaluations."""
    target, rough, stages = warm.kernel.exact, warm.kernel.rough, stages.within("rough")
    assert rough
    rng, costly, count = stages.rng("design"), target.n_forward, max(ROUGH_DRAWS // stages.options.chains, 20)
    design, informed = _design(warm, rng), warm.scores.shape[1] > 1
    anchors = _evaluated(target, stages, "anchors", rng.permutation(design)[: 2 * ANCHORS * costly + 10])
    known = Known(target, anchors, rough, inherited or _evaluated(rough, stages, "design", design))

    def taught(warm: Warm) -> Warm:
        lifted = known.lifted(rng)
        return _moving(warm, known.emulator(rng, lifted), exact=lifted)

    for round_ in range(FURTHER_ROUNDS if inherited else TRAINING_ROUNDS):
        warm, drawn = _pilot(taught(warm), count, stages, f"pilot{round_}")
        _announce(stages, round_, warm.acceptance)
        tails = [_some(warm, drawn["scores"], 6 * costly, rng, STRETCH * share) for share in (0.5, 1.0)]
        spread = np.concatenate([*tails, warm.kernel.shape.draw(4 * costly, rng)])
        known = known.with_cheap(
            Evaluations.of(drawn).join(_evaluated(rough, stages, f"tails{round_}", spread))
        )
        anchors = _evaluated(target, stages, f"anchors{round_}", tails[0][: ANCHORS * costly])
        known = known.with_exact(anchors)
        if warm.acceptance >= ROUGH_ACCEPTANCE and (informed or round_ > 0):
            break
    warm = _settled(taught(warm), count, stages)
    return dataclasses.replace(warm, kernel=dataclasses.replace(warm.kernel, exact=target), known=known)


def _settled(warm: Warm, count: int, stages: Stages) -> Warm:
    """With its final step size. Halving that after divergences is cheaper now than after sampling."""
    warm, drawn = _pilot(warm, count, stages, "settle", reshape=False)
    share = 0.5 if np.mean(drawn.get("divergent_share", 0.0)) >= MAX_DIVERGENT_SHARE else 1.0
    kernel = dataclasses.replace(warm.kernel, step_size=share * warm.kernel.step_size)
    return dataclasses.replace(warm, kernel=kernel)


def _moving(warm: Warm, stand_in: Any, **changes: Any) -> Warm:
    return Warm(dataclasses.replace(warm.kernel, emulator=stand_in, **changes), warm.scores)
