"""The one loop that prepares a kernel: it chooses the grid, trains the emulator and tunes the step.

None of its draws is kept. It ends when a short pilot run, on prices that the emulator had not seen, shows that the
kernel is good.
"""

import dataclasses
from typing import Any

import numpy as np

from marketron_bayes.sampling.audit import audit
from marketron_bayes.sampling.checkpoint import Arrays
from marketron_bayes.sampling.density import Density, RefinableProblem
from marketron_bayes.sampling.diagnostics import MAX_DISTANCE
from marketron_bayes.sampling.emulator import Evaluations
from marketron_bayes.sampling.kernels.chains import run_chain
from marketron_bayes.sampling.kernels.delayed_acceptance import Kernel
from marketron_bayes.sampling.kernels.transport import Transport
from marketron_bayes.sampling.modes import Gaussian
from marketron_bayes.sampling.stages import Stages
from marketron_bayes.sampling.training import BiasCorrected, Pairs, TrainingSet

MIN_ROUNDS, MAX_ROUNDS = 3, 8
PILOT_DRAWS = 128  # of all chains together, in each round
GOOD_ACCEPTANCE, GOOD_DISTANCE = 0.85, 0.05  # these end the loop
MIN_ACCEPTANCE = 0.25  # below it after the last round, the emulator is given up
# For each coordinate of the forward map: the points of the first design, and those that a round adds in the tails and
# prices on the fine grid.
DESIGN_POINTS, TAIL_POINTS, FINE_POINTS = 20, 8, 3
# A short pilot run seldom visits the tails, where the density is stiffest and the tuned step would diverge. On an
# emulator a shorter step costs little, so the frozen kernel takes this share of it.
STEP_MARGIN = 0.65
INNER_MOVES = 6  # of a cut posterior's frozen kernel, at least; pilot runs make do with two
TAIL_STRETCH = 1.4  # the tails are learned from copies of draws that lie this much further from the centre


@dataclasses.dataclass(frozen=True)
class Adaptation:
    """What the loop has learned so far.

    Attributes:
        problem: On the grid that is in use.
        kernel: That of the last pilot run, with the step size at which it ended.
        training: What the emulator learns from. It is None for plain NUTS.
        visited: Recent draws (chain, draw, coordinate), whose last ones are where the chains stand.
        rounds: How many there have been, which names their checkpoint stages.
        experience: How many of them count towards MIN_ROUNDS and MAX_ROUNDS.
        acceptance: The share of the emulator's proposals that the last pilot run accepted.
        distance: The total variation between the kernel's posterior and that of the grid in use.
        audit_error: What the audit of that grid found, or None if it is still to come.
        step_share: A factor on the frozen kernel's step, which divergences lower.
    """

    problem: RefinableProblem
    kernel: Kernel
    training: TrainingSet | None
    visited: np.ndarray
    rounds: int = 0
    experience: int = 0
    acceptance: float = 0.0
    distance: float = 1.0
    audit_error: float | None = None
    step_share: float = 1.0

    @classmethod
    def at_mode(
        cls, problem: RefinableProblem, laplace: Gaussian, stages: Stages, cut_pool: np.ndarray | None = None
    ) -> "Adaptation":
        """The state before the first round, around a mode with this normal approximation."""
        chains, cheapest = stages.options.chains, problem.coarse() or problem.target
        candidates = evaluated(cheapest, laplace.draw(8 * chains, stages.rng("first"), 0.7), stages, "first")
        starts = candidates.z[np.argsort(cheapest.energy(*candidates))[:chains]]
        kernel = Kernel(BiasCorrected(problem.target), None, Transport.straight(laplace), 0.3, cut_pool)
        return cls(problem, kernel, _training_set(problem, stages), starts[:, None])

    @classmethod
    def at_draws(
        cls, problem: RefinableProblem, z: np.ndarray, stages: Stages, cut_pool: np.ndarray | None = None
    ) -> "Adaptation":
        """The state where earlier draws z (chain, draw, coordinate) already show the posterior."""
        kernel = Kernel(
            BiasCorrected(problem.target), None, Transport.straight(Gaussian.of(z)), 0.3, cut_pool
        )
        return cls(problem, kernel, _training_set(problem, stages), z, experience=1)

    def but(self, **changes: Any) -> "Adaptation":
        return dataclasses.replace(self, **changes)


def adapt(state: Adaptation, stages: Stages) -> Adaptation:
    """Run rounds until the check passes, or until more rounds would not help. The result's kernel is to be frozen."""
    while True:
        this_round = stages.within(f"round{state.rounds}")
        state = _refitted(_with_first_points(state, this_round), this_round)
        state, pilot = _pilot_run(state, this_round)
        out_of_rounds = state.experience >= MAX_ROUNDS
        in_the_bulk = (state.experience >= MIN_ROUNDS - 1 and state.acceptance > 0.5) or out_of_rounds
        if state.audit_error is None and in_the_bulk:
            problem, error = audit(state.problem, pilot["z"], this_round)
            if problem is not state.problem:
                # A grid that passes was chosen at these draws, so it is audited again at new ones.
                state = _on_finer_grid(state, problem).but(
                    audit_error=error if error > problem.tolerance else None
                )
                continue
            state = state.but(audit_error=error)
        state = _with_fine_prices(state, pilot, this_round)
        good = state.acceptance >= GOOD_ACCEPTANCE and state.distance <= GOOD_DISTANCE
        if out_of_rounds and (state.acceptance < MIN_ACCEPTANCE or state.distance > MAX_DISTANCE):
            state = _with_slower_kernel(state, this_round)
        elif out_of_rounds or (good and state.experience >= MIN_ROUNDS):
            return _final(state, this_round)


def evaluated(density: Density, z: np.ndarray, stages: Stages, name: str) -> Evaluations:
    """The outputs at the points z, as a checkpoint stage."""
    stored = stages.run(name, lambda _: {"z": z, "outputs": Evaluations.at(density, z).outputs})
    return Evaluations(stored["z"], stored["outputs"])


def priced_on_both_grids(target: Density, draws: Arrays, count: int, stages: Stages, name: str) -> Pairs:
    """`count` of the draws, spread evenly over them, with the outputs of `target` beside their coarse ones."""
    z, raw = (np.concatenate(draws[key]) for key in ("z", "raw"))
    rows = np.linspace(0, len(z) - 1, min(count, len(z))).astype(int)
    stored = stages.run(
        name,
        lambda _: {"z": z[rows], "raw": raw[rows], "outputs": Evaluations.at(target, z[rows]).outputs},
    )
    return Pairs(stored["z"], stored["raw"], stored["outputs"], np.ones(len(stored["raw"]), dtype=bool))


def _training_set(problem: RefinableProblem, stages: Stages) -> TrainingSet | None:
    return TrainingSet(problem.target, problem.coarse()) if stages.options.sampler == "emulator" else None


def _distinct(z: np.ndarray) -> np.ndarray:
    flat = z.reshape(-1, z.shape[-1])
    return flat[np.sort(np.unique(flat, axis=0, return_index=True)[1])]


def _stretched(z: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Copies of some draws further out. An emulator that underrates the density there would hold a chain."""
    points = _distinct(z)
    return points.mean(axis=0) + TAIL_STRETCH * (rng.permutation(points)[:count] - points.mean(axis=0))


def _with_first_points(state: Adaptation, stages: Stages) -> Adaptation:
    """With the evaluations that an empty training set needs: at the draws so far, or else around the mode."""
    if (training := state.training) is None:
        return state
    rng, size = stages.rng("design"), training.target.n_forward
    count = DESIGN_POINTS * (size + 2)
    design = state.kernel.transport.draw(count, rng)
    if state.visited.shape[1] > 1:
        design = np.concatenate([rng.permutation(_distinct(state.visited)), design])[:count]
    if training.raw is None:
        training = training.with_raw(evaluated(training.priced, design, stages, "design"))
    if training.coarse and training.pairs is None:
        z = design[: 2 * size + 6]
        coarse = evaluated(training.coarse, z, stages, "design-coarse")
        fine = evaluated(training.target, z, stages, "design-fine")
        training = training.with_pairs(Pairs(*coarse, fine.outputs, np.zeros(len(z), dtype=bool)))
    return state.but(training=training)


def _retrained(state: Adaptation, rng: np.random.Generator) -> Kernel:
    if state.training is None:
        return dataclasses.replace(state.kernel, density=BiasCorrected(state.problem.target), emulator=None)
    density = state.training.density(rng)
    return dataclasses.replace(state.kernel, density=density, emulator=state.training.emulator(density, rng))


def _refitted(state: Adaptation, stages: Stages) -> Adaptation:
    """With the emulator and the transport that the evaluations and the draws so far give."""
    rng = stages.rng("fit")
    kernel = _retrained(state, rng)
    if state.visited.shape[1] > 1:
        draws, last = _distinct(state.visited), kernel.transport
        # A few draws from the last transport keep the covariance of chains that hardly moved from collapsing.
        padding = last.draw(3 * draws.shape[1], rng) - last.centre + draws.mean(axis=0)
        transport = Transport.of(draws, kernel.density.target.cut, padding)
        kernel = dataclasses.replace(kernel, transport=transport, step_size=max(kernel.step_size, 0.05))
    return state.but(kernel=kernel)


def _pilot_run(state: Adaptation, stages: Stages) -> tuple[Adaptation, Arrays]:
    """Short chains that tune the step, measure the emulator's acceptance, and add to its training set."""
    kernel, training, options = state.kernel, state.training, stages.options
    count = max(PILOT_DRAWS // len(state.visited), 20) if training else 40
    pilot = stages.each_chain("pilot", state.visited[:, -1], run_chain, kernel, count, options.target_accept)
    acceptance = float(pilot["exact_acceptance"].mean())
    if training:
        stages.progress.say(
            f"Adapting, round {state.rounds + 1}: {acceptance:.0%} of proposals are accepted."
        )
        for points, outputs in (("z", "raw"), ("tried", "tried_raw")):
            training = training.with_raw(
                Evaluations(*(np.concatenate(pilot[key]) for key in (points, outputs)))
            )
        tails = _stretched(pilot["z"], TAIL_POINTS * training.target.n_forward, stages.rng("tails"))
        training = training.with_raw(evaluated(training.priced, tails, stages, "tails"))
    else:
        stages.progress.say(f"Adapting NUTS, round {state.rounds + 1}.")
    # Each round forgets the oldest quarter of the draws, and so in time the way from the start.
    recent = state.visited[:, state.visited.shape[1] // 4 :]
    state = state.but(
        kernel=dataclasses.replace(kernel, step_size=float(np.median(pilot["step_size"][:, count // 3 :]))),
        training=training,
        visited=np.concatenate([recent, pilot["z"][:, count // 8 :]], axis=1),
        rounds=state.rounds + 1,
        experience=state.experience + 1,
        acceptance=acceptance,
    )
    return state, pilot


def _with_fine_prices(state: Adaptation, pilot: Arrays, stages: Stages) -> Adaptation:
    """Price some of the pilot's draws on the fine grid, unless the coarse one is already known to stand in well."""
    training = state.training
    if training is None or training.coarse is None:
        return state.but(distance=0.0)
    if state.distance <= GOOD_DISTANCE:
        return state
    count = FINE_POINTS * (training.target.n_forward + 2)
    pairs = priced_on_both_grids(training.target, pilot, count, stages, "fine")
    # The first round's chains have not yet spread over the posterior, so its draws only teach.
    training = training.with_pairs(pairs._replace(is_draw=pairs.is_draw & (state.experience > 1)))
    return state.but(training=training, distance=training.cross_validated_distance(stages.rng("folds")))


def _on_finer_grid(state: Adaptation, problem: RefinableProblem) -> Adaptation:
    """The coarsest grid's evaluations still serve."""
    training = state.training
    if training:
        of_coarsest = training.coarse is not None or state.problem.coarse() is None
        raw = training.raw if of_coarsest and problem.coarse() else None
        training = TrainingSet(problem.target, problem.coarse(), raw)
    return state.but(problem=problem, training=training, distance=1.0, experience=MIN_ROUNDS - 2)


def _with_slower_kernel(state: Adaptation, stages: Stages) -> Adaptation:
    """Give up the shortcut that failed: the coarse grid for the fine one, or else the emulator for plain NUTS."""
    assert state.training
    if state.training.coarse:
        stages.progress.say(
            "The coarse grid cannot stand in for the fine one, so each draw is priced on that."
        )
        return state.but(training=TrainingSet(state.problem.target, None), experience=1)
    stages.progress.say(
        f"Only {state.acceptance:.0%} of the emulator's proposals are accepted: using plain NUTS."
    )
    return state.but(training=None, experience=0)


def _final(state: Adaptation, stages: Stages) -> Adaptation:
    """The emulator learns from the last round too. The transport stays, since the step was tuned for it."""
    kernel = _retrained(state, stages.rng("final"))
    share = state.step_share * (1.0 if kernel.emulator is None else STEP_MARGIN)
    kernel = dataclasses.replace(
        kernel, step_size=share * kernel.step_size, inner_moves=max(kernel.inner_moves, INNER_MOVES)
    )
    return state.but(kernel=kernel)
