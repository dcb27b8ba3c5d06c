"""Daily closes as a term of the options' posterior. `model.joint` has the density, and explains it."""

import dataclasses
from typing import Any

import numpy as np

from marketron_bayes.model.history.filter import History, MemoryGrid
from marketron_bayes.model.history.returns import MAX_FILTER_ERROR, REFERENCE
from marketron_bayes.model.history.variant import Variant
from marketron_bayes.model.joint import SHARED, JointSpace, JointTarget, Returns, closes_space
from marketron_bayes.model.space import build_space
from marketron_bayes.model.terms.term import Groups, Term, TermDraws, TermSummary, Values

AUDITED_DRAWS = 12


@dataclasses.dataclass(frozen=True, eq=False)
class Closes(Term):
    """The returns of `history`, filtered on `grid`. The spec must come from `model.joint.joint_spec`.

    This term adds the closes' drift parameters to the coordinates, so it comes last in a problem. The filter's grid
    is not refined with the pricers': it is audited once, at the final draws. The data are stored with the physical
    run that the calibration holds.

    Attributes:
        typical: The parameters' typical values given the closes alone, from which searches for modes start.
    """

    history: History
    grid: MemoryGrid
    variant: Variant
    typical: Values

    name = "closes"
    n_starts = 4

    def extend(self, earlier: Any) -> JointTarget:
        space = JointSpace.of(earlier.space, self.variant)
        return JointTarget(space, earlier, Returns(self.history, self.grid))

    def earlier_z(self, z: np.ndarray) -> np.ndarray:
        return z[..., len(closes_space(build_space(self.spec), self.variant).names) :]

    def earlier_outputs(self, outputs: np.ndarray) -> np.ndarray:
        return outputs[..., 1:]

    def extend_starts(self, starts: np.ndarray, target: JointTarget) -> np.ndarray:
        """Where options and closes conflict, either can win. So half of the starts move to what the closes prefer."""
        options, closes, starts = target.space.options, target.space.closes, starts.copy()
        for index, name in enumerate(options.names):
            if name in (*SHARED, "tilt", "swing", "displacement", "mu"):
                preferred = options.marginal(name, self.typical).unconstrained(self.typical[name])
                starts[: self.n_starts // 2, index] = np.clip(preferred, -2.5, 2.5)
        mirror = np.where(options.values(starts)["alpha"] < 0, -1.0, 1.0) * np.ones(len(starts))
        physical = closes.unconstrained(self.typical | {"tilt": mirror * self.typical["tilt"]})
        return np.hstack([np.broadcast_to(physical, (len(starts), len(closes.names))), starts])

    def groups(self, draws: TermDraws, rng: np.random.Generator) -> Groups:
        energy = draws.target.options.energy(self.earlier_z(draws.z), self.earlier_outputs(draws.outputs))
        return {"sample_stats": {"options_lp": -energy}}

    def summarize(self, modes: list[TermDraws], weights: np.ndarray, mixed: Groups) -> TermSummary:
        """The filter's audit. The evidence is withheld, since it would be compared with that of quotes alone."""
        error = max(self._filter_error(draws) for draws in modes)
        failure = (
            f"The filter's grid errs by {error:.2g} in the closes' log likelihood. Keep rho further from -1 and 1 in "
            "the spec, or give a physical run on a shorter window."
        )
        return TermSummary(
            facts={"log_evidence": None, "filter_error": error},
            failures=[] if error <= MAX_FILTER_ERROR else [failure],
        )

    def _filter_error(self, draws: TermDraws) -> float:
        """The root mean square change of the closes' log likelihood on the reference grid, at some of the draws."""
        target, z = draws.target, np.concatenate(draws.z)
        accurate = dataclasses.replace(target, returns=Returns(self.history, REFERENCE))
        changes = [
            (accurate.log_densities(point) - target.log_densities(point)).sum()
            for point in z[:: max(1, len(z) // AUDITED_DRAWS)]
        ]
        return float(np.sqrt(np.mean(np.square(changes))))
