"""The modes of a calibration as what is stored: ArviZ's groups, and the summary."""

import dataclasses
import json
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from marketron_bayes.dynamics.coefficients import market_price_of_risk
from marketron_bayes.market.surface import Surface
from marketron_bayes.model.history.returns import MAX_FILTER_ERROR
from marketron_bayes.model.joint import JointProblem
from marketron_bayes.model.problem import Problem
from marketron_bayes.model.terms.vix_options import Audit, VixProblem, misses
from marketron_bayes.parallel import in_threads
from marketron_bayes.pricing.accurate import forward_defect
from marketron_bayes.pricing.audit import TOLERANCE_BP
from marketron_bayes.pricing.vix_pricer import VixQuotes
from marketron_bayes.runs import netcdf, surfaces
from marketron_bayes.runs.draws import band
from marketron_bayes.runs.groups import Groups, as_dataset, mixture, mode_facts, mode_groups, overall
from marketron_bayes.runs.stored import RUN_VERSION
from marketron_bayes.sampling import diagnostics
from marketron_bayes.sampling.audit import AUDITED_DRAWS
from marketron_bayes.sampling.checkpoint import Arrays
from marketron_bayes.sampling.posterior import Posterior, Sampled
from marketron_bayes.sampling.stages import Stages
from marketron_bayes.storage import plain

PRIOR_DRAWS = 200
LEAKING = 1e-4  # of the forward
POOR_FIT = 0.5  # vol points


def record(
    posterior: Posterior, stages: Stages, physical: Arrays | None = None
) -> tuple[xr.DataTree, dict[str, Any]]:
    """`physical` holds flow parameters under the physical measure, one for each row of the cut pool."""
    each = [_groups(mode, stages.rng(f"predictive{i}"), physical) for i, mode in enumerate(posterior.modes)]
    whole, posterior = (
        posterior,
        dataclasses.replace(posterior, modes=list(map(_of_options, posterior.modes))),
    )
    problem = posterior.modes[0].problem
    groups = mixture(each, posterior.weights, stages.rng("mixture")) | _prior(problem, stages)
    datasets = {name: as_dataset(arrays) for name, arrays in groups.items()}
    datasets["observed_data"] = xr.Dataset(
        {"iv": ("quote", problem.errors.iv)}, coords={"quote": np.arange(len(problem.surface))}
    )
    tree = xr.DataTree.from_dict(datasets)
    tree.attrs = {
        "spec": problem.spec.to_toml(),
        "seed": stages.options.seed,
        "versions": json.dumps(netcdf.versions()),
    }
    surfaces.put(tree, surfaces.INDEX, problem.surface)
    summary = _summary(posterior, each, stages)
    if isinstance(problem, VixProblem):
        surfaces.put(tree, surfaces.VIX, problem.vix)
        summary |= _with_vix(summary, problem, groups)
    if isinstance(whole.modes[0].problem, JointProblem):
        summary |= _with_closes(summary, whole)
    return tree, plain(summary)


def _of_options(mode: Sampled) -> Sampled:
    """The mode as the options see it, without what only the closes' likelihood reads."""
    if not isinstance(mode.problem, JointProblem):
        return mode
    return dataclasses.replace(mode, problem=mode.problem.options, draws=mode.problem.of_options(mode.draws))


def _with_vix(summary: dict[str, Any], problem: VixProblem, groups: Groups) -> dict[str, Any]:
    vix, missed = problem.vix, misses(problem.vix, VixQuotes(*groups["model_vix"].values()))
    warnings = [f"VIX quotes: {warning}" for warning in vix.warnings]
    if fits_poorly(vix, missed["vix_rmse_vol_points"]):
        warnings.insert(0, _poor_fit(vix, missed["vix_rmse_vol_points"], "the VIX options"))
    audits = {name: max(mode[name] for mode in summary["modes"]) for name in Audit.PARTS}
    return missed | audits | {"vix_quotes": len(vix), "warnings": summary["warnings"] + warnings}


def _with_closes(summary: dict[str, Any], posterior: Posterior) -> dict[str, Any]:
    """The audit of a joint posterior's filter. Its evidence compares with no other run's, and is left out."""
    points = [np.concatenate(mode.draws["scores"]) for mode in posterior.modes]
    error = max(
        mode.problem.filter_error(own[:: len(own) // AUDITED_DRAWS])
        for mode, own in zip(posterior.modes, points, strict=True)
    )
    failure = (
        f"The filter's grid errs by {error:.2g} in the closes' log likelihood. Keep rho further from -1 and 1 in "
        "the spec, or give a physical run on a shorter window."
    )
    failed = {"converged": False, "warnings": [failure, *summary["warnings"]]}
    return {"log_evidence": None, "filter_error": error} | ({} if error <= MAX_FILTER_ERROR else failed)


def _groups(mode: Sampled, rng: np.random.Generator, physical: Arrays | None) -> Groups:
    groups, joint, mode = mode_groups(mode), isinstance(mode.problem, JointProblem), _of_options(mode)
    problem = mode.problem
    if joint:
        groups["sample_stats"]["options_lp"] = -problem.target.energy(
            mode.draws["scores"], mode.draws["outputs"]
        )
    values, vols = problem.space.values(mode.draws["scores"]), problem.vols_of(mode.draws["outputs"])
    if isinstance(problem, VixProblem):
        own = problem.markets.split(mode.draws["outputs"])[1]
        groups["model_vix"] = {"vix_futures": own.futures, "vix_iv": own.vols}
    groups |= {
        "model_vols": {"iv": vols},
        "log_likelihood": {"iv": problem.errors.pointwise(vols, values)},
        "posterior_predictive": {"iv": problem.errors.simulate(vols, values, rng)},
    }
    if physical:
        pick = mode.draws["pick"]
        if not problem.space.cut:  # the options set the whole P-block, so the sampler picked no rows
            pick = rng.integers(len(physical["c"]), size=pick.shape)
        groups["physical_flow"] = {name: pool[pick] for name, pool in physical.items()}
    return groups


def _prior(problem: Problem, stages: Stages) -> Groups:
    rng, problem = stages.rng("prior draws"), Problem(problem.surface, problem.spec)
    scores = rng.standard_normal((1, PRIOR_DRAWS, len(problem.space.names)))
    priced = stages.run("prior", lambda _: {"outputs": np.array([in_threads(problem.quote_vols, scores[0])])})
    values, vols = problem.space.values(scores), priced["outputs"]
    reported = {name: values[name] for name in problem.space.reported()}
    return {"prior": reported, "prior_predictive": {"iv": problem.errors.simulate(vols, values, rng)}}


def _mode_summary(mode: Sampled, groups: Groups, weight: float) -> dict[str, Any]:
    checked = mode_facts(mode, groups, weight)
    middle = mode.problem.params(np.median(mode.draws["scores"], axis=(0, 1)))
    audit = mode.error.parts if isinstance(mode.error, Audit) else {"pricing_error_bp": mode.error}
    if (error := audit["pricing_error_bp"]) > TOLERANCE_BP:
        defect = float(forward_defect(middle, *mode.problem.surface.expiries[["T", "r", "q"]].iloc[-1]))
        checked["failures"].append(
            f"At these parameters the price is no martingale: its mean at the last expiry falls {defect:.2%} short of "
            "the forward. Lower the prior of power, or keep rho and c_y negative."
            if defect > LEAKING
            else f"Even on a finer grid the fast pricer is {error:.1f} bp from the accurate one, above "
            f"{TOLERANCE_BP:g}. Narrow the strikes or maturities, or keep rho, tilt, power and c less extreme."
        )
    elif mode.error > mode.problem.tolerance:
        checked["failures"].append(
            f"Even on a finer grid the VIX's fast pricer is off by {mode.error:.1f} times its tolerance. Select "
            "fewer low strikes or long expiries with surface --vix, or keep rho, tilt and power less extreme."
        )
    return (
        checked
        | audit
        | {
            "rmse_vol_points": mode.problem.rmse(groups["model_vols"]["iv"].mean(axis=(0, 1))),
            "sharpe_ratio": float(market_price_of_risk(middle, 0.0, 0.0, middle.y_0)),
            "parameters": {
                name: band(draws, None)
                | {"mean": draws.mean(), "sd": draws.std()}
                | {"r_hat": diagnostics.r_hat(draws), "ess_bulk": diagnostics.ess_bulk(draws)}
                | {"ess_tail": diagnostics.ess_tail(draws)}
                for name, draws in groups["posterior"].items()
            },
        }
    )


def _summary(posterior: Posterior, each: list[Groups], stages: Stages) -> dict[str, Any]:
    problem = posterior.modes[0].problem
    modes = [_mode_summary(*row) for row in zip(posterior.modes, each, posterior.weights, strict=True)]
    rmse = float(posterior.weights @ [mode["rmse_vol_points"] for mode in modes])
    evidence = None if problem.space.cut else logsumexp([mode["log_evidence"] for mode in modes])
    summary = {
        "format_version": RUN_VERSION,
        "quotes": len(problem.surface),
        "rmse_vol_points": rmse,
        "pricing_error_bp": max(mode["pricing_error_bp"] for mode in modes),
        "seconds": 0.0,
        "log_evidence": evidence,
    } | overall(modes, posterior, stages.options)
    summary["warnings"] += _cautions(posterior, rmse, stages) + list(problem.surface.warnings)
    return summary


def _spread(surface: Surface) -> float:
    return 100 * float(np.mean(surface.column("iv_ask") - surface.column("iv_bid")))


def fits_poorly(surface: Surface, rmse: float) -> bool:
    return rmse > max(POOR_FIT, _spread(surface))


def _poor_fit(surface: Surface, rmse: float, quotes: str) -> str:
    beside = f", against a mean bid-ask spread of {spread:.2f}" if (spread := _spread(surface)) else ""
    return (
        f"The model fits poorly: it misses {quotes} by {rmse:.2f} vol points{beside}. The intervals "
        "describe the best approximation that this spec allows, not a model that explains the quotes."
    )


def _cautions(posterior: Posterior, rmse: float, stages: Stages) -> list[str]:
    problem = posterior.modes[0].problem
    cautions = [_poor_fit(problem.surface, rmse, "the quotes")] if fits_poorly(problem.surface, rmse) else []
    if len(posterior.modes) > 1:
        weights = ", ".join(f"{weight:.1%}" for weight in posterior.weights)
        how = (
            "by Laplace's approximation at the central P-block" if problem.space.cut else "by their evidence"
        )
        cautions.append(
            f"The posterior has {len(posterior.modes)} modes, weighed {weights} {how}. Read the parameters mode "
            "by mode: a mean over modes may describe none of them, and R-hat over them flatters."
        )
    if posterior.unsampled_weight > 0.001:
        cautions.append(
            f"Further modes, with about {posterior.unsampled_weight:.1%} of the mass, were not sampled."
        )
    if any(mode.sampler != stages.options.sampler for mode in posterior.modes):
        cautions.append("No emulator was accurate enough, so plain NUTS made the draws. That cost only time.")
    return cautions
