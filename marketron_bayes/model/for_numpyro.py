"""The posterior as a NumPyro model, for other samplers and other priors."""

from collections.abc import Callable, Mapping
from pathlib import Path

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from marketron_bayes.dynamics.parameter_table import ERROR_SCALES, SPEC_NAMES, STAND_INS
from marketron_bayes.dynamics.params import NAMES
from marketron_bayes.errors import InputError
from marketron_bayes.market.surface import Surface
from marketron_bayes.model.priors import Shape
from marketron_bayes.model.problem import Problem
from marketron_bayes.model.space import as_params, completed
from marketron_bayes.model.spec import Spec, load_spec
from marketron_bayes.pricing.fast import suited_refinement


def _distribution(shape: Shape) -> dist.Distribution:
    base = (
        dist.TruncatedNormal(shape.loc, shape.scale, low=shape.lower, high=shape.upper)
        if shape.normal
        else dist.Uniform(shape.lower, shape.upper)
    )
    if not shape.log:
        return base
    return dist.TransformedDistribution(base, dist.transforms.ExpTransform(domain=base.support))


def numpyro_model(
    surface: Surface,
    spec: Spec | str | Path | dict | None = None,
    *,
    priors: Mapping[str, dist.Distribution] | None = None,
    refinement: int | None = None,
) -> Callable[[], None]:
    """The model that `calibrate` samples, as a function of no arguments for `numpyro.infer`.

    Sample sites are named as in the spec, plus `error_scale` and `error_roughness`. `model_iv`, and a parameter
    with a stand-in such as `tilt`, are deterministic sites. The observed site `iv` holds the quotes; under the
    correlated error model, it holds their coordinates in the basis that makes the errors independent.

    Args:
        surface: The quotes.
        spec: A spec, or its file; the default one if None. A cut posterior is no joint model, and is refused.
        priors: NumPyro distributions that replace the spec's values or priors. They must be admissible.
        refinement: As in `surface_pricer`. By default it is one higher if `rho` is free, or beyond 0.7 in size.

    Returns:
        The model, to pass to a kernel such as `numpyro.infer.NUTS`.

    Example:
        >>> import numpyro
        >>> import marketron_bayes as mb
        >>> model = mb.numpyro_model(mb.flat_surface(), priors={"mu": numpyro.distributions.Uniform(1.0, 10.0)})
        >>> kernel = numpyro.infer.NUTS(model)
    """
    spec, overrides = load_spec(spec), dict(priors or {})
    if refinement is None:
        rho = overrides.get("rho", spec.settings()["rho"])
        refinement = suited_refinement(surface, rho if isinstance(rho, int | float) else 1.0)
    problem = Problem(surface, spec, refinement)
    space, likelihood = problem.space, problem.errors.of_quotes
    if space.cut:
        raise InputError('A cut posterior is not one NumPyro model. Set physical.mode to "fixed" or "joint".')
    if unknown := set(overrides) - {*SPEC_NAMES, *ERROR_SCALES}:
        raise InputError(f"priors names {', '.join(sorted(unknown))}, which the model lacks. It has {NAMES}.")
    pairs = [{name, replaced} for name, replaced in STAND_INS.items()]
    superseded = {name for pair in pairs if pair & set(overrides) for name in pair - set(overrides)}
    sampled = [name for name in dict.fromkeys([*space.names, *overrides]) if name not in superseded]

    def model() -> None:
        values = {name: jnp.asarray(value) for name, value in space.fixed.items() if name not in superseded}
        for name in sorted(sampled, key=lambda name: name == "alpha"):  # its bounds depend on beta
            prior = overrides[name] if name in overrides else _distribution(space.marginal(name, values))
            values[name] = numpyro.sample(name, prior)
        values = completed(values)
        for name in STAND_INS.keys() & values:
            numpyro.deterministic(STAND_INS[name], values[STAND_INS[name]])
        vols = numpyro.deterministic("model_iv", problem.pricer(as_params(values)))
        centre, sd = vols @ likelihood.design.T, jnp.sqrt(likelihood.variance(values))
        errors = (
            dist.Normal(centre, sd) if likelihood.df is None else dist.StudentT(likelihood.df, centre, sd)
        )
        with numpyro.plate("quote", len(surface)):
            numpyro.sample("iv", errors, obs=likelihood.observed)

    return model
