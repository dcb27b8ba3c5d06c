"""The posterior as a NumPyro model, for other samplers and other priors."""

import warnings
from collections.abc import Callable, Mapping
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from marketron_bayes.dynamics.parameter_table import ERROR_SCALES, SPEC_NAMES, STAND_INS
from marketron_bayes.dynamics.params import NAMES, Value
from marketron_bayes.errors import InputError
from marketron_bayes.jobs.own_models.emulation import VOLS_SITE, EmulatedPricer, emulated_pricer
from marketron_bayes.jobs.own_models.given_draws import problem_of, require_surface
from marketron_bayes.jobs.own_models.whitening import whitened
from marketron_bayes.market.surface import Surface, describe
from marketron_bayes.model.distributions import QuotesByComponent, SpecPrior
from marketron_bayes.model.problem import Problem
from marketron_bayes.model.space import as_params, completed
from marketron_bayes.model.spec import Spec, load_spec
from marketron_bayes.model.stand_ins import superseded_by
from marketron_bayes.pricing.fast import suited_refinement
from marketron_bayes.runs.stored import Calibration

CONTRACT = (
    "T",
    "forward",
    "discount",
    "log_moneyness",
)  # the columns of a surface on which the model's vols depend
# With an emulator, these are sampled last and in this order. The quotes all but fix them once the others are known, and
# they move the vols almost linearly, which is what `whitened` can straighten best.
SAMPLED_LAST = (
    *("sigma0", "power", "rho", "lean", "rho_x_theta", "feedback", "c_y", "swing", "beta", "alpha"),
    *("excitation", "theta_0", "displacement", "y_0"),
)


def numpyro_model(
    surface: Surface,
    spec: Spec | str | Path | dict | None = None,
    *,
    priors: Mapping[str, dist.Distribution] | None = None,
    refinement: int | None = None,
    emulate: Calibration | EmulatedPricer | str | Path | None = None,
) -> Callable[[], None]:
    """The model that `calibrate` samples, as a function of no arguments for `numpyro.infer`; see docs/own-models.md.

    Sample sites are named as in the spec, plus `error_scale` and `error_roughness`. `model_iv`, and a parameter
    with a stand-in such as `tilt`, are deterministic sites. The observed site `iv` holds the quotes, and `Predictive`
    simulates them. Under correlated errors, its log probabilities are those of the errors' independent components.

    Args:
        surface: The quotes.
        spec: A spec, or its file. If None, it is that of `emulate`, or else the default one. A cut posterior is no
            joint model, and is refused.
        priors: NumPyro distributions that replace the spec's values or priors. They must be admissible.
        refinement: As in `surface_pricer`. By default it is one higher if `rho` is free, or beyond 0.7 in size.
        emulate: A run of the same quotes, its folder, or an `EmulatedPricer`. The model then prices by that emulator
            in place of the PDE, and is `whitened` by its draws. NUTS then needs no options, and seconds, not hours.

    Returns:
        The model, to pass to a kernel such as `numpyro.infer.NUTS`.

    Example:
        >>> import numpyro
        >>> import marketron_bayes as mb
        >>> model = mb.numpyro_model(mb.flat_surface(), priors={"mu": numpyro.distributions.Uniform(1.0, 10.0)})
        >>> kernel = numpyro.infer.NUTS(model)
    """
    if emulate is not None and refinement is not None:
        raise InputError(
            "Give emulate or refinement, not both: an emulator keeps the grid that it learned from."
        )
    emulator = None if emulate is None else _emulator(emulate)
    spec, overrides = load_spec(emulator.spec if emulator and spec is None else spec), dict(priors or {})
    if refinement is None and not emulator:
        rho = overrides.get("rho", spec.settings()["rho"])
        refinement = suited_refinement(require_surface(surface), rho if isinstance(rho, int | float) else 1.0)
    problem = problem_of(surface, spec, refinement)
    space = problem.space
    if space.cut:
        raise InputError('A cut posterior is not one NumPyro model. Set physical.mode to "fixed" or "joint".')
    if unknown := set(overrides) - {*SPEC_NAMES, *ERROR_SCALES}:
        raise InputError(f"priors names {', '.join(sorted(unknown))}, which the model lacks. It has {NAMES}.")
    superseded = superseded_by(overrides)
    fixed = {name: value for name, value in space.fixed.items() if name not in superseded}
    sampled = [name for name in dict.fromkeys([*space.names, *overrides]) if name not in superseded]
    if emulator:
        _require_same_problem(emulator, problem, fixed, sampled)
        sampled.sort(
            key=lambda name: SAMPLED_LAST.index(name) if name in SAMPLED_LAST else -1 - (name in ERROR_SCALES)
        )
    else:
        sampled.sort(key=lambda name: name == "alpha")  # its bounds depend on beta

    def model() -> None:
        values = {name: jnp.asarray(value) for name, value in fixed.items()}
        for name in sampled:
            prior = overrides[name] if name in overrides else SpecPrior(space.marginal(name, values))
            values[name] = numpyro.sample(name, prior)
        values = completed(values)
        for name in (name for name in STAND_INS if name in values):
            numpyro.deterministic(STAND_INS[name], values[STAND_INS[name]])
        params = as_params(values)
        vols = (
            emulator.in_model(params)
            if emulator
            else numpyro.deterministic(VOLS_SITE, problem.pricer(params))
        )
        quotes = QuotesByComponent(problem.errors, vols, values["error_scale"], values["error_roughness"])
        is_predicting = numpyro.get_mask() is False  # which is how Predictive makes itself known
        with numpyro.plate("quote", len(surface)):
            numpyro.sample("iv", quotes, obs=None if is_predicting else problem.errors.iv)

    return whitened(model, emulator.draws) if emulator else model


def _emulator(emulate: Calibration | EmulatedPricer | str | Path) -> EmulatedPricer:
    if isinstance(emulate, EmulatedPricer):
        return emulate
    run = Calibration._load(emulate) if isinstance(emulate, str | Path) else emulate
    emulator = emulated_pricer(run)
    if len(modes := run.summary["modes"]) > 1:
        warnings.warn(
            f"The run has {len(modes)} modes, and the model covers only the first, of weight {modes[0]['weight']:.0%}. "
            "Choose one with emulate=emulated_pricer(run, mode=...).",
            stacklevel=3,
        )
    return emulator


def _require_same_problem(
    emulator: EmulatedPricer, problem: Problem, fixed: Mapping[str, Value], sampled: list[str]
) -> None:
    """Refuse options or parameters whose effect the emulator has not learned. The quoted vols may differ."""
    theirs, ours = (
        each.quotes[list(CONTRACT)].to_numpy(float) for each in (emulator.surface, problem.surface)
    )
    if theirs.shape != ours.shape or not np.allclose(theirs, ours, rtol=1e-9, atol=1e-12):
        raise InputError(
            f"The emulator prices other options ({describe(emulator.surface)}) than this surface has "
            f"({describe(problem.surface)}). Pass the run's own run.surface, or make an emulator for this one with "
            "calibrate or train_pricer."
        )
    if problem.spec.size != emulator.spec.size:
        raise InputError(
            f"The emulator prices a position of size {emulator.spec.size:g}, but the spec has {problem.spec.size:g}. "
            "Emulate a run of that size."
        )
    # Each sampled parameter takes a value that no fixed one has, so that freeing a fixed one shows.
    trial = {name: np.float64(0.3141 + 0.001 * index) for index, name in enumerate(sampled)}
    with np.errstate(all="ignore"):
        emulator._require_known(as_params(completed({**fixed, **trial})))
