"""A user's draws, from wherever they come, as coordinates of a spec."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

import numpy as np
import xarray as xr
from numpyro.infer import MCMC

from marketron_bayes.dynamics.parameter_table import ERROR_SCALES, SIGNAL, SPEC_NAMES
from marketron_bayes.dynamics.params import Value
from marketron_bayes.errors import InputError
from marketron_bayes.market.surface import Surface
from marketron_bayes.model.problem import Problem
from marketron_bayes.model.spec import Spec, load_spec
from marketron_bayes.model.stand_ins import by_name, stand_ins, to_params
from marketron_bayes.pricing.grid_rule import REFINEMENTS
from marketron_bayes.sampling.audit import audit
from marketron_bayes.sampling.stages import Stages

Arrays = dict[str, np.ndarray]
# NumPyro's names for the sampler's statistics, and ArviZ's.
STATISTICS = {"num_steps": "n_steps", "accept_prob": "acceptance_rate", "adapt_state.step_size": "step_size"}


def require_surface(surface: object) -> Surface:
    if not isinstance(surface, Surface):
        raise InputError(f"This needs a Surface, not {type(surface).__name__}. Pass it through load_surface.")
    return surface


def problem_of(surface: Surface, spec: Spec | str | Path | dict | None, refinement: int | None) -> Problem:
    """The problem of the index's quotes alone, on the coarsest grid unless `refinement` is given."""
    if refinement not in (None, *range(REFINEMENTS)):
        raise InputError(f"refinement must be a whole number from 0 to {REFINEMENTS - 1}, not {refinement}.")
    return Problem(require_surface(surface), load_spec(spec).with_vix(False), refinement or 0)


def audited(problem: Problem, z: np.ndarray, stages: Stages) -> tuple[Problem, float]:
    """The problem on the first grid that is accurate at the draws z, or on the finest worth trying; and its error."""
    return cast(tuple[Problem, float], audit(problem, z, stages))


def sites_and_statistics(source: Any) -> tuple[Arrays, Arrays]:
    """The draws (chain, draw, ...) by site, and the sampler's statistics by ArviZ's names."""
    if isinstance(source, MCMC):
        if source.last_state is None:
            raise InputError("This MCMC has no draws yet. Call its run method first.")
        sites = source.get_samples(group_by_chain=True)
        fields = source.get_extra_fields(group_by_chain=True)
        statistics = {STATISTICS.get(name, name): values for name, values in fields.items()}
    elif (posterior := _group(source, "posterior")) is not None:
        sites, statistics = posterior, _group(source, "sample_stats") or {}
    elif isinstance(source, Mapping) and not isinstance(source, xr.DataTree):
        sites = source
        statistics = {"diverging": source["diverging"]} if "diverging" in source else {}
    else:
        raise InputError(
            f"There are no posterior draws in this {type(source).__name__}. Pass a NumPyro MCMC, an ArviZ object with "
            "a posterior group, or a dict of arrays (chain, draw)."
        )
    return _as_arrays(sites), _as_arrays(statistics)


def _as_arrays(named: Mapping[str, Any]) -> Arrays:
    return {name: np.asarray(values) for name, values in named.items()}


def _group(source: Any, name: str) -> Arrays | None:
    """A group of an `InferenceData` or a `DataTree`."""
    group = getattr(source, name, None)
    if not isinstance(group, xr.Dataset | xr.DataTree):
        return None
    if not {"chain", "draw"} <= set(group.dims):
        raise InputError(
            f"The group {name} lacks the dimensions chain and draw. Pass it before stacking them."
        )
    drawn = {key: array for key, array in group.data_vars.items() if {"chain", "draw"} <= set(array.dims)}
    return {str(key): array.transpose("chain", "draw", ...).to_numpy() for key, array in drawn.items()}


def coordinates(problem: Problem, draws: Mapping[str, Value], *, scales_needed: bool) -> np.ndarray:
    """The coordinates z (..., name) of draws that name either the spec's stand-ins or the parameters behind them.

    Unless they are `scales_needed`, error scales that the draws lack take their priors' medians.
    """
    space = problem.space
    given = {name: np.asarray(draws[name], float) for name in (*SPEC_NAMES, *ERROR_SCALES) if name in draws}
    if len(shapes := {value.shape for value in given.values()} - {()}) > 1:
        described = ", ".join(f"{name} has {value.shape}" for name, value in given.items() if value.shape)
        raise InputError(f"The draws need one shape, but {described}. Pass those of one surface.")
    if broken := [name for name, value in given.items() if not np.isfinite(value).all()]:
        raise InputError(
            f"Some draws of {', '.join(broken)} are not finite. Check that the sampler ran properly."
        )
    if scales_needed and (lacking := [name for name in space.names[space.n_forward :] if name not in given]):
        raise InputError(
            f"The draws lack {' and '.join(lacking)}, which the spec samples. Name your sites so, or give a spec whose "
            "errors table fixes what your model lacks."
        )
    params = to_params(given, problem.spec)
    if params.has_signal != problem.spec.keeps_signal:
        raise InputError(
            "The draws keep the signal, and the spec does not. Pass a spec that has b2 or drive."
        )
    medians = space.values(np.zeros(len(space.names)))
    values = {name: medians[name] for name in ERROR_SCALES if name in medians} | by_name(params)
    values |= stand_ins(params) | given
    shape = shapes.pop() if shapes else (1,)
    values = {name: np.broadcast_to(value, shape) for name, value in values.items()}

    z = space.unconstrained(values)
    implied, unread = space.values(z), {"c"} if params.has_signal else {"c", *SIGNAL}
    for name in (*space.names, *(name for name in implied if name in values and name not in unread)):
        if (differs := ~np.isclose(implied[name], values[name], rtol=1e-5, atol=1e-9)).any():
            seen = values[name][differs].flat[0]
            raise InputError(
                f"{differs.sum()} of the draws of {name}, such as {seen:.4g}, are outside the range of the spec's "
                "prior. Give a spec whose prior covers them."
                if name in space.names
                else f"The draws have {name} = {seen:.4g}, which the spec does not allow. Pass the spec that they were "
                f"drawn with, or one that gives {name} a prior."
            )
    return z
