"""Sampled modes as ArviZ's groups and back, with their diagnostics, for any kind of data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from marketron_bayes.sampling import diagnostics
from marketron_bayes.sampling.checkpoint import Arrays
from marketron_bayes.sampling.evidence import Evidence
from marketron_bayes.sampling.kernels.nuts import MAX_DEPTH
from marketron_bayes.sampling.posterior import Posterior, Sampled
from marketron_bayes.sampling.stages import Options

STATISTICS = ("lp", "energy", "diverging", "divergent_share", "n_steps", "step_size", "acceptance_rate")
# These groups are stored for each mode as well as for the mixture, as are those of the model's prices.
PER_MODE = ("posterior", "unconstrained_posterior", "sample_stats", "physical_flow")
Groups = dict[str, Arrays]


def is_stored_per_mode(group: str) -> bool:
    return group in PER_MODE or (group.startswith("model_") and "_mode_" not in group)


def mode_groups(mode: Sampled) -> Groups:
    """The groups that every posterior has, whatever its data."""
    space, z = mode.problem.target.space, mode.draws["z"]
    values, joint = space.values(z), mode.draws["lp"] + (z**2).sum(axis=-1) / 2
    return {
        "posterior": mode.problem.target.parameters(z),
        "unconstrained_posterior": {name: z[..., index] for index, name in enumerate(space.names)},
        "sample_stats": {name: mode.draws[name] for name in STATISTICS}
        | {"pde_acceptance": mode.draws["exact_acceptance"], "joint_log_likelihood": joint},
        "log_prior": space.log_priors(values),
    }


def mixture(by_mode: list[Groups], weights: np.ndarray, rng: np.random.Generator) -> Groups:
    """The whole posterior, in which each draw comes from a mode chosen by weight, and then each mode's groups."""
    chains, length = min(mode["sample_stats"]["lp"].shape for mode in by_mode)
    choice = rng.choice(len(by_mode), size=(chains, length), p=weights)
    pick = choice, np.arange(chains)[:, None], np.arange(length)
    mixed = {
        group: {name: np.stack([mode[group][name][:, :length] for mode in by_mode])[pick] for name in arrays}
        for group, arrays in by_mode[0].items()
    }
    mixed["sample_stats"]["mode"] = choice
    per_mode = {
        f"{name}_mode_{index}": arrays
        for index, mode in enumerate(by_mode)
        for name, arrays in mode.items()
        if is_stored_per_mode(name)
    }
    return mixed | (per_mode if len(by_mode) > 1 else {})


def stored_group(tree: xr.DataTree, name: str, mode: int | None) -> xr.Dataset:
    """The group `name` of one mode, counted from 0, or of the modes' mixture."""
    of_mode = f"{name}_mode_{mode}"
    return tree[of_mode if of_mode in tree else name].to_dataset()


def read_group(tree: xr.DataTree, name: str, mode: int | None) -> Arrays:
    """The arrays of `stored_group`."""
    return {str(key): array.to_numpy() for key, array in stored_group(tree, name, mode).data_vars.items()}


def restored(
    tree: xr.DataTree, summary: dict[str, Any], problems: list[Any], pool: np.ndarray | None
) -> Posterior:
    """A stored run as the sampler left it, without the forward map's outputs. `problems` has one for each mode."""
    modes = []
    for index, (problem, facts) in enumerate(zip(problems, summary.get("modes", [{}]), strict=True)):
        draws = {"pde_acceptance": np.ones(tree["posterior"]["mu"].shape)} | read_group(
            tree, "sample_stats", index
        )
        draws.setdefault("step_size", np.nan * draws["lp"])
        if "unconstrained_posterior" in tree:
            stored = read_group(tree, "unconstrained_posterior", index)
            z = np.stack([stored[name] for name in problem.target.space.names], axis=-1)
        else:
            z = problem.target.space.unconstrained(read_group(tree, "posterior", index))
        pick = np.zeros(z.shape[:2], int) if pool is None else KDTree(pool).query(z[..., : pool.shape[1]])[1]
        # Format version 1 knows only whether each draw diverged.
        draws.setdefault("divergent_share", 1.0 * draws["diverging"])
        modes.append(
            Sampled(
                problem=problem,
                draws=draws | {"z": z, "pick": pick, "exact_acceptance": draws["pde_acceptance"]},
                sampler=facts.get("sampler", "nuts"),
                discarded=facts.get("discarded_attempts", []),
                evidence=Evidence(facts.get("log_evidence", 0.0), np.nan, "Laplace"),
                unsettled=facts.get("unsettled", 0.0),
            )
        )
    return Posterior(modes, np.ones(len(modes)), summary.get("unsampled_weight", 0.0))


def mode_facts(mode: Sampled, groups: Groups, weight: float) -> dict[str, Any]:
    """How one mode was sampled, its diagnostics, and `failures`: a sentence for each that it missed."""
    checked = diagnostics.convergence(groups["posterior"], mode.draws)
    if checked["failures"] and np.median(mode.draws["n_steps"]) >= 2**MAX_DEPTH - 1:
        checked["failures"].append(
            "NUTS needed its longest trajectories, so the posterior is too curved for more draws to help much. "
            "Fix a weakly determined parameter, or narrow the priors."
        )
    remedy = "Use a shorter --max-maturity" if mode.sampler == "staged" else "Use --sampler nuts"
    if mode.unsettled > 1:
        checked["failures"].append(
            "The cut's inner chains have not settled, so the draws may be biased. "
            f"{remedy}, or narrower physical priors."
        )
    if mode.distance > diagnostics.MAX_DISTANCE:
        checked["failures"].append(
            f"A probability under these draws may differ by {mode.distance:.2f} from that on the audited grid, more "
            f"than {diagnostics.MAX_DISTANCE}. {remedy}, or narrow the priors."
        )
    return checked | {
        "weight": weight,
        "log_evidence": mode.evidence.log,
        "log_evidence_error": mode.evidence.error,
        "log_evidence_method": mode.evidence.method,
        "pde_distance": mode.distance,
        "pde_distance_draws": mode.checked_draws,
        "refinement": mode.problem.refinement,
        "sampler": mode.sampler,
        "pde_acceptance": mode.draws["exact_acceptance"].mean(),
        "divergent_share": mode.draws["divergent_share"].mean(),
        "unsettled": mode.unsettled,
        "discarded_attempts": mode.discarded,
        "draws": mode.draws["lp"].shape[1],
    }


def overall(modes: list[dict[str, Any]], posterior: Posterior, options: Options) -> dict[str, Any]:
    """The worst of the modes' diagnostics, with their failures as the first `warnings`."""
    failures = [
        f"Mode {index + 1}: {failure}" if len(modes) > 1 else failure
        for index, mode in enumerate(modes)
        for failure in mode.pop("failures")
    ]
    return {
        "converged": not failures,
        "max_r_hat": max(mode["max_r_hat"] for mode in modes),
        "min_ess_bulk": min(mode["min_ess_bulk"] for mode in modes),
        "min_ess_tail": min(mode["min_ess_tail"] for mode in modes),
        "pde_distance": max(mode["pde_distance"] for mode in modes),
        "divergences": sum(mode["divergences"] for mode in modes),
        "unsampled_weight": posterior.unsampled_weight,
        **{name: getattr(options, name) for name in ("seed", "chains", "sampler", "target_accept")},
        "warnings": failures,
        "modes": modes,
    }


def as_dataset(arrays: Arrays, last_axes: Mapping[str, str] | None = None) -> xr.Dataset:
    """Arrays (chain, draw, ...) as one group. A third axis is `quote`, unless `last_axes` names another."""
    axes = {name: ("chain", "draw", (last_axes or {}).get(name, "quote")) for name in arrays}
    dataset = xr.Dataset({name: (axes[name][: array.ndim], array) for name, array in arrays.items()})
    return dataset.assign_coords({axis: np.arange(size) for axis, size in dataset.sizes.items()})
