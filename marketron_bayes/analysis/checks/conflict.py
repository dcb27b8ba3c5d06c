"""Whether the quotes disagree with the P-block, the paper's physical parameters, and what that costs in fit."""

from typing import Any

import numpy as np

from marketron_bayes.analysis.least_squares import descend
from marketron_bayes.model.priors import Prior
from marketron_bayes.model.problem import Problem
from marketron_bayes.model.spec import Spec
from marketron_bayes.runs.draws import Draws
from marketron_bayes.sampling.modes import climb

CONFLICT_SDS = 2.0  # A pull of more prior standard deviations than this is reported as a conflict.
# A staged fit would crawl on along its flat valley in the drift, for hundreds of prices that hardly change the RMSE.
STAGED_LEAST_GAIN = 3e-3


def physical_conflict(draws: Draws) -> dict[str, Any]:
    """Least-squares errors with the P-block at its centre and with `rho` free, and how far the options pull it.

    The pull is the mode's shift, in prior standard deviations, when the options may update the physical priors.
    """
    spec, values = draws.run.spec, draws.space.values(draws.best())

    def under(other: Spec) -> tuple[Problem, np.ndarray]:
        problem = Problem(draws.coarse.surface, other, draws.coarse.refinement)
        return problem, np.clip(problem.space.unconstrained(values), -4, 4)

    def least_squares(other: Spec) -> tuple[float, dict[str, Any]]:
        problem, start = under(other)
        optimum = descend(problem, start, guide=problem.under(other) if problem.refinement else None)
        return problem.rmse(problem.quote_vols(optimum)), problem.space.values(optimum)

    if spec.is_staged:  # the options cannot pull its dynamics, and the wedge's refits free the drifts
        medians = draws.space.values(np.zeros(len(draws.space.names)))
        held = spec.with_parameters(**{name: float(medians[name]) for name in spec.cut_names()})
        problem, start = under(held)
        optimum = descend(problem, start, least_gain=STAGED_LEAST_GAIN)
        return {"least_squares_rmse": problem.rmse(problem.quote_vols(optimum)), "pull": {}, "warnings": []}
    joint, start = under(spec.with_physical(mode="joint"))
    physical = [name for name in joint.spec.physical_names() if name in joint.space.names]
    centres = joint.space.values(np.zeros(len(start)))
    centred = spec.with_physical(mode="fixed").with_parameters(
        **{name: float(centres[name]) for name in physical}
    )
    if spec.physical.mode == "fixed":
        centred = spec
    mode = climb(joint.target, start, slice(0, joint.space.n_forward), joint.coarse())
    pulled = joint.space.values(mode)
    shifts = dict(zip(joint.space.names, mode, strict=True))
    pull = {
        name: {"centre": centres[name], "pulled_to": pulled[name], "sds": shifts[name]} for name in physical
    }
    result: dict[str, Any] = {"least_squares_rmse": least_squares(centred)[0], "pull": pull}
    if "rho" in physical:
        rmse, freed = least_squares(
            centred.with_parameters(rho=Prior(prior="uniform", lower=-1.0, upper=1.0))
        )
        result["rho_free"] = {"least_squares_rmse": rmse, "rho": freed["rho"]}
    return result | {"warnings": _warnings(result)}


def _warnings(result: dict[str, Any]) -> list[str]:
    warnings = [
        f"The quotes conflict with the physical parameters: they would move {name} from {pull['centre']:.3g} to "
        f"{pull['pulled_to']:.3g}, {abs(pull['sds']):.1f} standard deviations of its physical prior."
        for name, pull in result["pull"].items()
        if abs(pull["sds"]) > CONFLICT_SDS
    ]
    held, freed = result["least_squares_rmse"], result.get("rho_free")
    if freed and held > 1.25 * freed["least_squares_rmse"] + 0.05:
        warnings.append(
            f"Holding rho at its physical value costs fit: the least-squares error is {held:.2f} vol points, and "
            f"{freed['least_squares_rmse']:.2f} with rho free (it goes to {freed['rho']:.2f})."
        )
    return warnings
