"""From the draws of a user's own sampler to a run."""

import functools
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpyro.infer import MCMC
from numpyro.infer.util import compute_log_probs

from marketron_bayes.dynamics.parameter_table import ERROR_SCALES, SPEC_NAMES
from marketron_bayes.errors import InputError
from marketron_bayes.jobs.own_models.emulation import DISTANCE_SITE, EDGE_SITE, VOLS_SITE
from marketron_bayes.jobs.own_models.given_draws import (
    Arrays,
    audited,
    coordinates,
    problem_of,
    sites_and_statistics,
)
from marketron_bayes.jobs.own_models.whitening import STEP_SITE
from marketron_bayes.jobs.run import Run
from marketron_bayes.market.surface import Surface
from marketron_bayes.model.problem import Problem
from marketron_bayes.model.spec import Spec
from marketron_bayes.model.stand_ins import superseded_by
from marketron_bayes.parallel import in_threads
from marketron_bayes.runs import own_model
from marketron_bayes.runs.groups import STATISTICS
from marketron_bayes.runs.record import record
from marketron_bayes.runtime import cache_compiled_code
from marketron_bayes.sampling import diagnostics
from marketron_bayes.sampling.evidence import Evidence
from marketron_bayes.sampling.posterior import Posterior, Sampled
from marketron_bayes.sampling.stages import LEAST_DRAWS, Options, Stages
from marketron_bayes.storage import plain

CHECKED_DRAWS = 100  # these are priced by the PDE
COMPARED_DRAWS = 20  # at these, the model's density is compared with the spec's
SAME_LOG_DENSITY = 0.02  # this allows for a prior that the spec truncates far out, and the model does not
MAX_SHARE_OUTSIDE = 0.005  # of draws beyond the emulator's region
# Vols that are wrong alike at every draw need not change their weights, so a typical one must also be near the PDE.
MAX_TYPICAL_ERROR_BP = 20.0
# The diagnostics advise flags of `calibrate`. These are NumPyro's counterparts.
REMEDIES = {diagnostics.MORE_DRAWS: "Raise num_samples.", "--target-accept": "target_accept_prob"}


def from_numpyro(
    mcmc: Any,
    surface: Surface,
    spec: Spec | str | Path | dict | None,
    *,
    model: Callable[[], Any] | None = None,
    own_priors: Iterable[str] | None = None,
    refinement: int | None = None,
    seed: int = 0,
) -> Run:
    """A `Run` of your own draws, for the analyses and the report; see docs/own-models.md.

    It prices 100 of the draws by the PDE. The run has not `converged` if their vols were too far from those prices, if
    draws left the region that an emulator knows, or if the chains fail the diagnostics of `calibrate`.

    Args:
        mcmc: A NumPyro `MCMC` that has run, an ArviZ object, or a dict of arrays (chain, draw, ...). It must hold what
            the spec samples, and the model's vols as `model_iv`. The chains must be of one mode.
        surface: The quotes that were fitted.
        spec: Gives the values that the draws leave out, and the priors and the error model for the analyses.
        model: The NumPyro model, as a function of no arguments. An `MCMC` knows its own. The model is compared with
            the spec, and analyses withhold what rests on a prior that differs.
        own_priors: Without a model, the names of the parameters whose priors were not the spec's. If neither is
            known, no prior is taken to be the spec's.
        refinement: The PDE's grid, as in `surface_pricer`. It is refined until it passes its audit at the draws.
        seed: Seeds the run's predictive draws.

    Returns:
        The `Run`, without analyses and without an evidence. `summary["own_model"]` holds what the checks found.

    Example:
        >>> import jax
        >>> from numpyro.infer import MCMC, NUTS
        >>> import marketron_bayes as mb
        >>> run = mb.load_run("my-run")
        >>> model = mb.numpyro_model(run.surface, emulate=run)
        >>> mcmc = MCMC(NUTS(model), num_warmup=200, num_samples=200, progress_bar=False)
        >>> mcmc.run(jax.random.key(0))
        >>> mb.from_numpyro(mcmc, run.surface, run.spec).summary["own_model"]["own_priors"]
        []
    """
    began = time.perf_counter()
    cache_compiled_code()
    problem, (sites, statistics) = problem_of(surface, spec, refinement), sites_and_statistics(mcmc)
    if problem.space.cut:
        raise InputError('A cut posterior is not one NumPyro model. Set physical.mode to "fixed" or "joint".')
    z = coordinates(problem, sites, scales_needed=True)
    vols = _model_vols(sites, z, surface)
    if model is None and isinstance(mcmc, MCMC) and getattr(mcmc.sampler, "model", None):
        model = functools.partial(mcmc.sampler.model, *mcmc._args, **mcmc._kwargs)
    facts = _compared_with_spec(problem, model, sites, z, vols) if model else _declared(problem, own_priors)

    stages = Stages(Options(chains=len(z), seed=seed))
    problem, error = audited(problem, z, stages)
    log_weights, errors = _against_pde(problem, z, vols)
    distance = diagnostics.total_variation(log_weights)
    outside = float(np.mean(sites[DISTANCE_SITE] > 1)) if DISTANCE_SITE in sites else 0.0
    failures = _failures(distance, errors, outside)
    facts |= {"prices_passed": not failures, "share_outside": outside}
    facts |= {"largest_error_bp": errors.max(), "log_weights": log_weights}

    mode = Sampled(
        problem=problem,
        draws=_as_sampled(problem, z, vols, statistics),
        sampler=own_model.SAMPLER,
        discarded=[],
        evidence=Evidence(np.nan, np.nan, "none"),
        error=error,
        checked_draws=len(log_weights),
    )
    tree, summary = record(Posterior([mode], np.ones(1), 0.0), stages)
    for flag, remedy in REMEDIES.items():
        summary["warnings"] = [warning.replace(flag, remedy) for warning in summary["warnings"]]
    summary["modes"][0]["pde_distance"] = distance
    summary |= {
        "converged": summary["converged"] and not failures,
        "pde_distance": distance,
        "sampler": own_model.SAMPLER,
        "target_accept": None,
        "log_evidence": None,
        "seconds": time.perf_counter() - began,
        own_model.OWN_MODEL: facts,
        "warnings": [*failures, *summary["warnings"], *own_model.differences_from_spec(facts)],
    }
    if "diverging" not in statistics:
        summary["warnings"].append("The draws came without a record of divergences, so none are counted.")
    return Run(tree, plain(summary))


def _model_vols(sites: Arrays, z: np.ndarray, surface: Surface) -> np.ndarray:
    if z.ndim != 3 or z.shape[1] < LEAST_DRAWS:
        raise InputError(
            f"A run needs draws of shape (chain, draw), with at least {LEAST_DRAWS} a chain, but these have "
            f"{z.shape[:-1]}. Use get_samples(group_by_chain=True), and draw enough."
        )
    if VOLS_SITE not in sites:
        raise InputError(
            f"The draws lack {VOLS_SITE}, so the prices behind them cannot be checked. In the model, use "
            f'pricer.in_model(params), or record the vols with numpyro.deterministic("{VOLS_SITE}", vols).'
        )
    vols, expected = sites[VOLS_SITE].astype(float), (*z.shape[:2], len(surface))
    if vols.shape != expected or not np.isfinite(vols).all():
        raise InputError(
            f"{VOLS_SITE} must be finite and of shape {expected}, for this surface's {len(surface)} quotes, but has "
            f"the shape {vols.shape}. Pass the surface that the model priced."
        )
    return vols


def _spread_evenly(count: int, *arrays: np.ndarray) -> list[np.ndarray]:
    """`count` of the draws of each array (chain, draw, ...), along one axis."""
    total = arrays[0].shape[0] * arrays[0].shape[1]
    rows = np.linspace(0, total - 1, min(count, total)).astype(int)
    return [array.reshape(total, *array.shape[2:])[rows] for array in arrays]


def _declared(problem: Problem, own_priors: Iterable[str] | None) -> dict[str, Any]:
    names = problem.space.names
    if own_priors is None:
        return {"own_priors": list(names), "priors_known": False, "likelihood": "unknown"}
    own = {own_priors} if isinstance(own_priors, str) else set(own_priors)
    if unknown := own - {*SPEC_NAMES, *ERROR_SCALES}:
        raise InputError(
            f"own_priors names {', '.join(sorted(unknown))}, but the spec samples {', '.join(names)}."
        )
    own |= superseded_by(own)
    return {
        "own_priors": [name for name in names if name in own],
        "priors_known": True,
        "likelihood": "unknown",
    }


def _compared_with_spec(
    problem: Problem, model: Callable[[], Any], sites: Arrays, z: np.ndarray, vols: np.ndarray
) -> dict[str, Any]:
    """Which of the model's priors differ from the spec's, and whether all the rest of it is the spec's likelihood."""
    drawn = {
        name: values
        for name, values in sites.items()
        if values.shape[:2] == z.shape[:2] and name != "diverging"
    }
    z, vols, *columns = _spread_evenly(COMPARED_DRAWS, z, vols, *drawn.values())

    def log_probs(draw: Arrays) -> Arrays:
        return compute_log_probs(model, (), {}, draw)[0]

    try:
        by_site = jax.device_get(jax.jit(jax.vmap(log_probs))(dict(zip(drawn, columns, strict=True))))
    except (AssertionError, TypeError, ValueError) as error:
        raise InputError(
            f"The model cannot be evaluated at these draws ({error}). Pass one without arguments, all of whose sites "
            "the draws hold; or leave it out, and give own_priors."
        ) from error
    space, values = problem.space, problem.space.values(z)
    own = [
        name
        for name, expected in space.log_priors(values).items()
        if name not in by_site or not np.abs(by_site[name] - expected).max() < SAME_LOG_DENSITY
    ]
    apart = {*SPEC_NAMES, *ERROR_SCALES, STEP_SITE, EDGE_SITE}
    rest = sum(log_prob for name, log_prob in by_site.items() if name not in apart)
    is_specs = np.ptp(rest - problem.errors.of_quotes(vols, values)) < SAME_LOG_DENSITY
    return {"own_priors": own, "priors_known": True, "likelihood": "spec" if is_specs else "own"}


def _against_pde(problem: Problem, z: np.ndarray, vols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At some draws: the log likelihood by the PDE less that by their own vols, and those vols' largest error in bp."""
    z, vols = _spread_evenly(CHECKED_DRAWS, z, vols)
    exact, values = np.array(in_threads(problem.quote_vols, z)), problem.space.values(z)
    likelihood = problem.errors.of_quotes
    return likelihood(exact, values) - likelihood(vols, values), 1e4 * np.abs(exact - vols).max(axis=1)


def _failures(distance: float, errors: np.ndarray, share_outside: float) -> list[str]:
    remedy = "Make an emulator around these draws with train_pricer(surface, spec, run.params()), and sample again."
    failures = []
    if share_outside > MAX_SHARE_OUTSIDE:
        failures.append(
            f"{share_outside:.1%} of the draws have left the region that the emulator knows, whose edge holds them "
            f"back. {remedy}"
        )
    if distance > diagnostics.MAX_DISTANCE or np.median(errors) > MAX_TYPICAL_ERROR_BP:
        failures.append(
            f"The draws' vols are up to {errors.max():.0f} bp from the PDE's, and a probability may be off by "
            f"{distance:.2f}. If the model priced this surface with this spec's fixed values, the draws have left the "
            f"region where its pricer is accurate. {remedy}"
        )
    return failures


def _as_sampled(problem: Problem, z: np.ndarray, vols: np.ndarray, statistics: Arrays) -> Arrays:
    """The draws as the package's own sampler leaves them. Statistics that were not recorded are NaN."""
    unknown = np.full(z.shape[:2], np.nan)
    draws = {name: statistics.get(name, unknown) for name in STATISTICS}
    diverging = statistics.get("diverging", np.zeros(z.shape[:2])).astype(bool)
    return draws | {
        "z": z,
        "outputs": vols @ np.linalg.pinv(problem.pricer.to_quotes, rcond=1e-8).T,
        "lp": problem.errors.of_quotes(vols, problem.space.values(z)) - (z**2).sum(axis=-1) / 2,
        "diverging": diverging,
        "divergent_share": 1.0 * diverging,
        "exact_acceptance": unknown,
    }
