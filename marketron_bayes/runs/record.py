"""From a calibration's sampled modes to what is stored: ArviZ's groups, and the summary.

Whatever depends on the kind of data comes from the problem's terms.
"""

import json
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from marketron_bayes.model.prior_predictive import prior_surfaces
from marketron_bayes.model.problem import Problem
from marketron_bayes.model.terms.term import TermDraws, share_of_tolerance
from marketron_bayes.parallel import in_threads
from marketron_bayes.runs import netcdf
from marketron_bayes.runs.draws import band
from marketron_bayes.runs.groups import Groups, as_dataset, mixture, mode_facts, mode_groups, overall
from marketron_bayes.runs.stored import RUN_VERSION
from marketron_bayes.sampling import diagnostics
from marketron_bayes.sampling.checkpoint import Arrays
from marketron_bayes.sampling.posterior import Posterior, Sampled
from marketron_bayes.sampling.stages import Stages
from marketron_bayes.storage import plain

PRIOR_DRAWS = 200
STAGED_PRIOR_DRAWS = 60  # a staged run's whole posterior takes only some 300 prices


def record(
    posterior: Posterior, stages: Stages, physical_flow: Arrays | None = None
) -> tuple[xr.DataTree, dict[str, Any]]:
    """The posterior file's tree, and the summary.

    `physical_flow` holds the flow parameters under the physical measure, one value for each row of the cut pool.
    """
    problem = posterior.modes[0].problem
    by_mode = [
        _groups(mode, stages.rng(f"predictive{index}"), physical_flow)
        for index, mode in enumerate(posterior.modes)
    ]
    mixed = mixture(by_mode, posterior.weights, stages.rng("mixture")) | _prior_groups(problem, stages)
    axes = {name: axis for term in problem.terms for name, axis in term.axes.items()}
    tree = xr.DataTree.from_dict({name: as_dataset(arrays, axes) for name, arrays in mixed.items()})
    tree.attrs = {
        "spec": problem.spec.to_toml(),
        "seed": stages.options.seed,
        "versions": json.dumps(netcdf.versions()),
    }
    for term in problem.terms:
        term.store(tree)
    return tree, plain(_summary(posterior, by_mode, mixed, stages))


def _draws_by_term(mode: Sampled) -> list[TermDraws]:
    return mode.problem.draws_by_term(mode.draws["z"], mode.draws["outputs"])


def _groups(mode: Sampled, rng: np.random.Generator, physical_flow: Arrays | None) -> Groups:
    groups = mode_groups(mode)
    for draws in _draws_by_term(mode):
        for name, arrays in draws.term.groups(draws, rng).items():
            groups[name] = groups.get(name, {}) | arrays
    if physical_flow:
        rows = mode.draws["pick"]
        if not mode.problem.target.cut:  # the options set the whole P-block, so the sampler picked no rows
            rows = rng.integers(len(physical_flow["c"]), size=rows.shape)
        groups["physical_flow"] = {name: pool[rows] for name, pool in physical_flow.items()}
    return groups


def _prior_groups(problem: Problem, stages: Stages) -> Groups:
    """Draws from the spec's prior, and the index's quotes that they predict on the coarsest grid."""
    rng, problem = stages.rng("prior draws"), Problem(problem.surface, problem.spec)
    count = min(PRIOR_DRAWS, STAGED_PRIOR_DRAWS) if problem.spec.is_staged else PRIOR_DRAWS
    z = rng.standard_normal((1, count, len(problem.space.names)))
    priced = stages.run("prior", lambda _: {"outputs": np.array([in_threads(problem.quote_vols, z[0])])})
    drawn = prior_surfaces(problem, z[0], priced["outputs"][0], rng)
    values = problem.space.values(drawn.z[None])
    reported = {name: values[name] for name in problem.space.reported()}
    return {"prior": reported, "prior_predictive": {"iv": drawn.quotes[None]}}


def _summary(posterior: Posterior, by_mode: list[Groups], mixed: Groups, stages: Stages) -> dict[str, Any]:
    problem, weights = posterior.modes[0].problem, posterior.weights
    # For each term, the draws of each mode.
    term_draws = zip(*map(_draws_by_term, posterior.modes), strict=True)
    parts = [draws[0].term.summarize(list(draws), weights, mixed) for draws in term_draws]

    modes = []
    for index, (mode, groups) in enumerate(zip(posterior.modes, by_mode, strict=True)):
        facts = mode_facts(mode, groups, weights[index]) | mode.problem.named_errors(mode.error)
        facts["failures"] += _audit_failures(mode)
        for part in parts:
            facts |= part.facts_by_mode[index] if part.facts_by_mode else {}
        modes.append(facts | {"parameters": _parameter_table(groups["posterior"])})

    # A cut posterior is no product of a prior and a likelihood, so it has no evidence.
    evidence = None if problem.target.cut else logsumexp([mode["log_evidence"] for mode in modes])
    summary: dict[str, Any] = {"format_version": RUN_VERSION}
    for part in parts:
        summary |= part.facts
    summary |= {name: max(mode[name] for mode in modes) for name in problem.tolerances}
    summary["seconds"] = 0.0
    summary.setdefault("log_evidence", evidence)  # a term may have withheld it
    summary |= overall(modes, posterior, stages.options)

    failures = [failure for part in parts for failure in part.failures]
    summary["converged"] = summary["converged"] and not failures
    summary["warnings"] = [
        *failures,
        *summary["warnings"],
        *(warning for part in parts for warning in part.warnings),
        *_sampling_warnings(posterior, stages),
        *(warning for part in parts for warning in part.data_warnings),
    ]
    return summary


def _audit_failures(mode: Sampled) -> list[str]:
    errors = mode.problem.named_errors(mode.error)
    typical = mode.problem.params(np.median(mode.draws["z"], axis=(0, 1)))
    return [
        term.audit_failure(errors, typical)
        for term in mode.problem.terms
        if share_of_tolerance(errors, term.tolerances) > 1
    ]


def _parameter_table(posterior: Arrays) -> dict[str, dict[str, Any]]:
    return {
        name: band(draws, None)
        | {"mean": draws.mean(), "sd": draws.std()}
        | {"r_hat": diagnostics.r_hat(draws), "ess_bulk": diagnostics.ess_bulk(draws)}
        | {"ess_tail": diagnostics.ess_tail(draws)}
        for name, draws in posterior.items()
    }


def _sampling_warnings(posterior: Posterior, stages: Stages) -> list[str]:
    warnings = []
    if len(posterior.modes) > 1:
        weights = ", ".join(f"{weight:.1%}" for weight in posterior.weights)
        is_cut = posterior.modes[0].problem.target.cut
        how = "by Laplace's approximation at the central P-block" if is_cut else "by their evidence"
        warnings.append(
            f"The posterior has {len(posterior.modes)} modes, weighed {weights} {how}. Read the parameters mode "
            "by mode: a mean over modes may describe none of them, and R-hat over them flatters."
        )
    if posterior.unsampled_weight > 0.001:
        warnings.append(
            f"Further modes, with about {posterior.unsampled_weight:.1%} of the mass, were not sampled."
        )
    if any(mode.sampler == "nuts" != stages.options.sampler for mode in posterior.modes):
        warnings.append("No emulator was accurate enough, so plain NUTS made the draws. That cost only time.")
    return warnings
