"""The audit of a problem's grid against its reference solver, and the choice of a finer one."""

from collections.abc import Callable

import numpy as np

from marketron_bayes.sampling.density import RefinableProblem
from marketron_bayes.sampling.stages import Stages

AUDITED_DRAWS = 12


def auditor(
    problem: RefinableProblem, z: np.ndarray, stages: Stages, name: str
) -> Callable[[RefinableProblem], float]:
    """The function that gives the error of any refinement of `problem`, at some of the points z (..., coordinate)."""
    flat = z.reshape(-1, z.shape[-1])
    points = flat[:: max(1, len(flat) // AUDITED_DRAWS)][:AUDITED_DRAWS]
    reference = stages.run(name, lambda _: {"outputs": problem.reference(points), "z": points})
    return lambda candidate: candidate.error(reference.get("z", points), reference["outputs"])


def next_grid(
    problem: RefinableProblem, error: float, last_error: float, limit: float, stages: Stages
) -> RefinableProblem | None:
    """The next finer grid, unless this one will do. A large error that the last refinement left is not the grid's."""
    unchanged = error > 3 * limit and 0.8 < error / last_error < 1.25
    if error <= limit or unchanged or not (finer := problem.finer()):
        return None
    stages.progress.say(f"{problem.discrepancy.format(error)}: refining its grid.")
    return finer


def audit(problem: RefinableProblem, z: np.ndarray, stages: Stages) -> tuple[RefinableProblem, float]:
    """The first grid from `problem` on that passes at the draws z, or the last one worth trying; and its error."""
    error_of, last_error = auditor(problem, z, stages, "audit"), np.inf
    while finer := next_grid(problem, error := error_of(problem), last_error, problem.tolerance, stages):
        problem, last_error = finer, error
    return problem, error
