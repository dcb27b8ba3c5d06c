"""A surface's vols as a cheap and differentiable function of the parameters, within a region around some draws."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro

from marketron_bayes.dynamics.parameter_table import SIGNAL
from marketron_bayes.dynamics.params import NAMES, Params, Value
from marketron_bayes.errors import InputError
from marketron_bayes.jobs.own_models.given_draws import audited, coordinates, problem_of
from marketron_bayes.market.surface import Surface, describe
from marketron_bayes.model.space import Space, as_params, build_space, completed, features
from marketron_bayes.model.spec import Spec
from marketron_bayes.model.stand_ins import by_name, stand_ins
from marketron_bayes.runs.draws import modes_of
from marketron_bayes.runs.own_model import OWN_MODEL
from marketron_bayes.runs.stored import Calibration
from marketron_bayes.runtime import cache_compiled_code, require_float64
from marketron_bayes.sampling.emulator import Evaluations
from marketron_bayes.sampling.modes import Gaussian
from marketron_bayes.sampling.stages import Options, Stages
from marketron_bayes.sampling.training import Pairs, TrainingSet

REGION_MARGIN = 1.5  # the known region reaches this many times as far as the furthest draw
EDGE_STIFFNESS = (
    50.0  # a model's log density falls by this times the square of the distance beyond that region
)
LEAST_DRAWS_PER_NAME = 5
TRAINING_POINTS, FINE_POINTS = 40, 5  # for each coordinate: on the coarsest grid, and on the fine one
MOST_STRETCH = 1.8  # of a training point's distance from the centre of the draws
VOLS_SITE, DISTANCE_SITE, EDGE_SITE = "model_iv", "emulator_distance", "emulator_edge"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class EmulatedPricer:
    """`pricer(params)` gives one implied vol a quote, in microseconds. `emulated_pricer` and `train_pricer` make it.

    It works under `jit`, `grad` and `vmap`, and on `Params` of vectors. It knows the parameters that have priors in its
    spec, and only in a region around its draws. Beyond that region it gives the vols at the edge, and warns.

    Attributes:
        surface: The quotes that it prices.
        spec: The spec whose fixed values it assumes.
        draws: The draws around which it is accurate, by name of parameter, stand-in or error scale. They suit
            `whitened`.

    Example:
        >>> import marketron_bayes as mb
        >>> run = mb.load_run("my-run")
        >>> pricer = mb.emulated_pricer(run)
        >>> pricer.names
        ('sigma0', 'tilt', 'beta', 'mu', 'c', 'k')
        >>> bool(pricer.distance(run.params()).max() < 1)
        True
    """

    surface: Surface
    spec: Spec
    draws: dict[str, np.ndarray]
    _emulator: Any
    _to_quotes: np.ndarray | None = None

    def __repr__(self) -> str:
        return f"<EmulatedPricer in {', '.join(self.names)}, of {describe(self.surface)}>"

    @functools.cached_property
    def _space(self) -> Space:
        return build_space(self.spec)

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters and stand-ins whose effect it knows."""
        return self._space.names[: self._space.n_forward]

    @functools.cached_property
    def _region(self) -> tuple[np.ndarray, np.ndarray]:
        """The centre of an ellipsoid in the emulator's features, and the matrix that maps it to the unit ball."""
        known = features(
            self.names, completed(self._space.fixed | {name: self.draws[name] for name in self.names})
        )
        normal = Gaussian.of(known)
        radius = REGION_MARGIN * np.linalg.norm(normal.whiten(known), axis=1).max()
        return normal.centre, np.linalg.inv(normal.root).T / radius

    def _values(self, params: Params) -> tuple[dict[str, Value], dict[str, Value]]:
        """The parameters as the spec implies them from `names`, and for each whether `params` has that value."""
        given = by_name(params) | stand_ins(params)
        implied = completed(self._space.fixed | {name: given[name] for name in self.names})
        unread = {"c"} if params.has_signal else {"c", *SIGNAL}
        return implied, {
            name: abs(given[name] - implied[name]) <= 1e-8 * (1 + abs(given[name]))
            for name in NAMES
            if name not in unread
        }

    def _require_known(self, params: Params) -> None:
        """Refuse concrete parameters that differ from the spec's in anything that the emulator holds fixed."""
        if not isinstance(params, Params):
            raise InputError(
                f"The pricer takes Params, not {type(params).__name__}. Make them with to_params."
            )
        if params.has_signal != self.spec.keeps_signal:
            raise InputError(
                f"The emulator {'keeps the signal' if self.spec.keeps_signal else 'averages the signal out'}, and "
                "these parameters do not. Emulate a run whose spec treats the signal alike."
            )
        agreement = self._values(params)[1]
        if moved := [
            name
            for name, agrees in agreement.items()
            if not isinstance(agrees, jax.core.Tracer) and not agrees.all()
        ]:
            raise InputError(
                f"The emulator knows the effect of {', '.join(self.names)} alone, so it cannot change "
                f"{', '.join(moved)}. Keep to its spec, or emulate a run whose spec frees that too."
            )

    @functools.cached_property
    def _priced(self) -> Any:
        centre, to_ball = self._region

        @jax.jit
        def vols_and_distance(params: Params) -> tuple[Value, Value]:
            values, agreement = self._values(params)
            offset = features(self.names, values) - centre
            distance = jnp.sqrt(((offset @ to_ball) ** 2).sum(axis=-1) + 1e-30)
            vols = self._emulator(centre + offset / jnp.maximum(distance, 1.0)[..., None])
            vols = vols if self._to_quotes is None else vols @ self._to_quotes.T
            known = functools.reduce(jnp.logical_and, agreement.values())
            return jnp.where(known[..., None], vols, jnp.nan), distance

        def priced(params: Params) -> tuple[Value, Value]:
            require_float64()
            self._require_known(params)
            return vols_and_distance(params)

        return priced

    def __call__(self, params: Params) -> Value:
        vols, distance = self._priced(params)
        if not isinstance(distance, jax.core.Tracer) and (distance > 1).any():
            warnings.warn(
                "These parameters are outside the region that the emulator knows, so its vols are those at the edge "
                "of that region. Use surface_pricer for them.",
                stacklevel=2,
            )
        return vols

    def distance(self, params: Params) -> Value:
        """How far `params` are from the centre of the known region, whose edge is at 1."""
        return self._priced(params)[1]

    def in_model(self, params: Params) -> Value:
        """The vols, for use inside a NumPyro model.

        It records the sites `model_iv` and `emulator_distance`, which `from_numpyro` checks. It also adds a factor that
        is zero within the known region, and leads a chain back from outside it. In `Predictive`, vols there are NaN.
        """
        vols, distance = self._priced(params)
        numpyro.deterministic(DISTANCE_SITE, distance)
        if numpyro.get_mask() is False:  # in Predictive, where no density could keep the draws inside
            return numpyro.deterministic(VOLS_SITE, jnp.where(distance[..., None] > 1, jnp.nan, vols))
        numpyro.factor(EDGE_SITE, -EDGE_STIFFNESS * jnp.maximum(distance - 1, 0.0) ** 2)
        return numpyro.deterministic(VOLS_SITE, vols)


def _with_stand_ins(values: Mapping[str, Value]) -> dict[str, np.ndarray]:
    """Those of the parameters, of all their stand-ins and of the error scales that vary."""
    named = stand_ins(as_params(dict(values))) | dict(values)
    return {name: value for name, value in named.items() if np.ptp(value) > 0}


def emulated_pricer(run: Calibration | str | Path, *, mode: int = 1) -> EmulatedPricer:
    """A pricer of a run's quotes that is fast enough for plain NumPyro, and accurate around that run's posterior.

    It is fitted to the vols that the run stores with each draw, which takes about a second.

    Args:
        run: A calibration, or its folder.
        mode: The mode around which it is accurate, counted from 1 by weight.

    Returns:
        The `EmulatedPricer`.

    Example:
        >>> import marketron_bayes as mb
        >>> run = mb.load_run("my-run")
        >>> vols = mb.emulated_pricer(run)(run.params())  # of each draw and quote
        >>> bool(abs(vols.mean(axis=0) - run.surface.column("iv")).max() < 0.01)
        True
    """
    cache_compiled_code()
    run = Calibration._load(run) if isinstance(run, str | Path) else run
    if not isinstance(run, Calibration):
        raise InputError(f"An emulator needs a Run or its folder, not {type(run).__name__}. Calibrate first.")
    modes = modes_of(run)
    if mode not in range(1, len(modes) + 1):
        raise InputError(f"mode must be from 1 to {len(modes)} for this run, not {mode}.")
    if not run.summary.get(OWN_MODEL, {}).get("prices_passed", True):
        raise InputError(
            "This run's vols failed their check against the PDE, so an emulator of them would be wrong too. "
            "Use train_pricer(run.surface, run.spec, run.params()), which prices its draws afresh."
        )
    draws = modes[mode - 1]
    _require_spread(draws.space, draws.flat_unconstrained())
    return EmulatedPricer(
        run.surface, run.spec, _with_stand_ins(draws.flat()), draws.emulated.forward.emulator
    )


def _require_spread(space: Space, z: np.ndarray) -> None:
    """Refuse draws (draw, coordinate) that cannot show the effect of each parameter."""
    z = z[:, : space.n_forward]
    if still := [name for name, column in zip(space.names, z.T, strict=False) if np.ptp(column) == 0]:
        raise InputError(
            f"The draws of {', '.join(still)} do not vary. Spread them, or fix that in the spec."
        )
    least = LEAST_DRAWS_PER_NAME * space.n_forward
    if (count := len(np.unique(z, axis=0))) < least:
        raise InputError(
            f"An emulator of this spec needs {least} different draws, but there are {count}. Draw more."
        )


def train_pricer(
    surface: Surface,
    spec: Spec | str | Path | dict | None,
    draws: Params | Mapping[str, Value],
    *,
    refinement: int | None = None,
    seed: int = 0,
) -> EmulatedPricer:
    """An emulated pricer around any draws, such as those of another day or of a model of your own.

    It solves the PDE at some 50 points for each free parameter, and at a few of those on the fine grid too.

    Args:
        surface: The quotes to price.
        spec: Its priors say which parameters the pricer takes and bound them, and the rest keep its values.
        draws: `Params` of vectors, or arrays by name of parameter or stand-in. Other names are ignored.
        refinement: As in `surface_pricer`. By default, the first that is within 5 bp of `implied_vols` at the draws.
        seed: Chooses the points.

    Returns:
        The `EmulatedPricer`.

    Example:
        >>> import marketron_bayes as mb
        >>> run = mb.load_run("my-run")
        >>> longer = run.surface.with_quotes(run.surface.quotes.query("T > 0.1"))
        >>> mb.train_pricer(longer, run.spec, run.params(), refinement=0)(run.params()).shape[-1]
        20
    """
    cache_compiled_code()
    problem, rng = problem_of(surface, spec, refinement), np.random.default_rng(seed)
    given = by_name(draws) if isinstance(draws, Params) else draws
    z = coordinates(problem, given, scales_needed=False)
    z = z.reshape(-1, z.shape[-1])
    _require_spread(problem.space, z)
    if refinement is None:
        problem, error = audited(problem, z, Stages(Options(seed=seed)))
        if error > problem.tolerance:
            warnings.warn(
                f"{problem.discrepancy.format(error)} at these draws, even on a finer grid.", stacklevel=2
            )

    # Half of the points lie further out than the draws, so that the tails of a posterior like theirs are known too.
    size, centre = problem.space.n_forward + 2, z.mean(axis=0)
    points = np.resize(rng.permutation(np.unique(z, axis=0)), (TRAINING_POINTS * size, len(centre)))
    stretch = np.where(np.arange(len(points)) % 2, rng.uniform(1.0, MOST_STRETCH, len(points)), 1.0)
    points = centre + stretch[:, None] * (points - centre)
    training = TrainingSet(problem.target, problem.coarse())
    training = training.with_raw(raw := Evaluations.at(training.priced, points))
    if training.coarse:
        fine = Evaluations.at(problem.target, points[: FINE_POINTS * size])
        count = len(fine.z)
        training = training.with_pairs(
            Pairs(fine.z, raw.outputs[:count], fine.outputs, np.zeros(count, bool))
        )
    emulator = training.emulator(training.density(rng), rng)
    known = _with_stand_ins(problem.space.values(z))
    return EmulatedPricer(surface, problem.spec, known, emulator, problem.pricer.to_quotes)
