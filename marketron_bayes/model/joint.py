"""One posterior given an option chain and the closes that lead up to it.

A change of measure keeps the noise and the function sigma(y), and may move any drift. So both likelihoods share that
function, `rho` and today's memory. The closes get drifts of their own: `mu`, the couplings, `fbar` and the resting
level `ybar`. Since `sigma0`, `alpha` and `beta` describe sigma(y) around the resting level, they move with it. The
closes' level is sampled as their own `tilt`, which says how far it lies from the memory of least volatility.
With `y_0` today's memory,

    p(parameters | quotes, returns)  ~  p(quotes | .) p(returns | .) p(y_0 | returns, .) prior(all but y_0).

The filter's law of `y_0` thus takes the place of its prior.
"""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from marketron_bayes.arrays import backend
from marketron_bayes.dynamics.parameter_table import MAX_TILT
from marketron_bayes.dynamics.params import Value
from marketron_bayes.errors import InputError
from marketron_bayes.model.history.filter import History, MemoryGrid, ending
from marketron_bayes.model.history.returns import REFERENCE, history_features
from marketron_bayes.model.history.variant import UNSEEN, Variant
from marketron_bayes.model.priors import Prior
from marketron_bayes.model.problem import Problem
from marketron_bayes.model.space import Space, as_params, static
from marketron_bayes.model.spec import Spec, load_spec
from marketron_bayes.runtime import compiled

PHYSICAL = "physical_"  # begins the names of the closes' own flow block
FLOW = ("mu", "sharpe", "c", "c_x", "feedback")
AT_REST = ("sigma0", "alpha", "beta", "ybar")  # these move with the resting level
COMMON = (*AT_REST, "power", "rho", "g", "D")  # all that the filter reads beside the flow block
# Of either sign, since the spec may allow both mirror images.
PHYSICAL_TILT = Prior(prior="uniform", lower=-MAX_TILT, upper=MAX_TILT)
STARTS = 4
Values = dict[str, Value]


def joint_spec(spec: Spec) -> Spec:
    """`spec` with today's memory free. That standard normal prior only sets the coordinate, and is divided out."""
    if spec.keeps_signal:
        raise InputError(
            "The closes' model averages the signal out, so it cannot share parameters with a spec that keeps it. "
            "Leave out --physical joint, or use a spec without the signal, such as index."
        )
    table = spec.as_dict()
    table["parameters"].pop("y_0", None)
    table["parameters"]["displacement"] = Prior(prior="normal", mean=0.0, sd=1.0)
    return load_spec(table)


def resting_at(values: Values, tilt: Value) -> Values:
    """The `sigma0`, `alpha`, `beta` and `ybar` that give the same sigma(y) around the resting level of this `tilt`.

    The quadratic is `beta (y - vertex)^2 + 1 - tilt^2`, whose vertex lies `tilt / sqrt(beta)` below `ybar`.
    """
    root = values["beta"] ** 0.5
    given_tilt = values["alpha"] / (2 * root)
    ratio = (1 - given_tilt**2) / (1 - tilt**2)  # the given quadratic, at the new level
    new_root = root / ratio**0.5
    return {
        "sigma0": values["sigma0"] * ratio ** (values["power"] / 2),
        "alpha": 2 * tilt * new_root,
        "beta": new_root**2,
        "ybar": values["ybar"] - given_tilt / root + tilt / new_root,
    }


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class JointSpace:
    """Scores run over the closes' flow block, and then over the spec's own space."""

    flow: Space
    options: Space

    @classmethod
    def of(cls, options: Space, variant: Variant) -> Self:
        priors = {name: prior for name, prior in variant.priors.items() if name in FLOW}
        if options.fixed.get("beta") != 0:  # a constant volatility is the same at every level
            priors["tilt"] = PHYSICAL_TILT
        return cls(Space.of(priors, {name: UNSEEN[name] for name in UNSEEN if name not in priors}), options)

    @property
    def names(self) -> tuple[str, ...]:
        return (*(PHYSICAL + name for name in self.flow.names), *self.options.names)

    def split(self, scores: Value) -> tuple[Value, Value]:
        return scores[..., : len(self.flow.names)], scores[..., len(self.flow.names) :]

    def sides(self, scores: Value) -> tuple[Values, Values]:
        """The parameters that the closes see, and those that the options see."""
        own, rest = self.split(scores)
        implied = self.options.values(rest)
        fixed = self.flow.fixed | {name: implied[name] for name in (*COMMON, "y_0")}
        if "tilt" in self.flow.names:
            fixed |= resting_at(implied, self.flow.shape.value(own)[..., self.flow.names.index("tilt")])
        return dataclasses.replace(self.flow, fixed=fixed).values(own), implied

    def values(self, scores: Value) -> Values:
        physical, implied = self.sides(scores)
        return implied | {PHYSICAL + name: value for name, value in physical.items()}

    def reported(self) -> tuple[str, ...]:
        derived = ["fbar", "c_y"] if "feedback" in self.flow.names else ["fbar"]
        derived += AT_REST if "tilt" in self.flow.names else ()
        return (*self.options.reported(), *(PHYSICAL + name for name in (*self.flow.names, *derived)))

    def log_priors(self, values: Values) -> dict[str, np.ndarray]:
        own = self.flow.log_priors({name: values[PHYSICAL + name] for name in self.flow.names})
        return self.options.log_priors(values) | {PHYSICAL + name: log for name, log in own.items()}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Returns:
    history: History
    grid: MemoryGrid = static()

    @compiled
    def __call__(self, physical: Values) -> Value:
        """The log density of each return given those before it, and last that of today's memory."""
        law = ending(as_params(physical), self.history, self.grid)
        return jnp.append(law.log_densities, law.log_density(physical["y_0"]))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class JointTarget:
    """A `sampling.density.Composite`. Its first output is the closes', and the others are the options'."""

    space: JointSpace
    options: Any  # their Target
    returns: Returns
    stand_in: Any = None  # for the first output

    cut = property(lambda _: 0)
    n_forward = property(lambda self: len(self.space.flow.names) + self.options.n_forward)
    days = property(lambda self: len(self.returns.history.x) - 1)

    def _closes_log_densities(self, scores: Value) -> Value:
        physical, xp = self.space.sides(scores)[0], backend(scores)[0]
        return xp.asarray(self.returns({name: xp.float64(value) for name, value in physical.items()}))

    def _log_prior_of_memory(self, scores: Value) -> Value:
        """The density that the spec's space gives `y_0`, which the filter's law replaces."""
        implied, xp = self.space.options.values(self.space.split(scores)[1]), backend(scores)[0]
        return (xp.log(implied["mu"] / np.pi) - implied["displacement"] ** 2) / 2

    def log_densities(self, scores: Value) -> Value:
        return backend(scores)[0].append(
            self._closes_log_densities(scores), -self._log_prior_of_memory(scores)
        )

    def _first_output(self, scores: Value) -> Value:
        if self.stand_in is not None:
            return self.stand_in(self._features(scores))
        return backend(scores)[0].exp(self._closes_log_densities(scores).sum() / self.days)[None]

    def _features(self, scores: Value) -> Value:
        physical, xp = self.space.sides(scores)[0], backend(scores)[0]
        today = (physical["y_0"] - physical["ybar"]) * xp.sqrt(2 * physical["mu"])
        return xp.concatenate([history_features(physical), xp.asarray(today)[..., None]], axis=-1)

    def energy(self, scores: Value, outputs: Value = None) -> Value:
        own, rest = self.space.split(scores)
        first, others = (self._first_output(scores), None) if outputs is None else (outputs, outputs[..., 1:])
        closes = self.days * backend(first)[0].log(first[..., 0]) - self._log_prior_of_memory(scores)
        return (own**2).sum(axis=-1) / 2 + self.options.energy(rest, others) - closes

    def outputs(self, scores: np.ndarray) -> np.ndarray:
        return np.append(self._first_output(scores), self.options.outputs(self.space.split(scores)[1]))

    def parameters(self, scores: np.ndarray) -> dict[str, np.ndarray]:
        values = self.space.values(scores)
        return {name: values[name] for name in self.space.reported()}

    def features(self, scores: np.ndarray) -> list[np.ndarray]:
        return [self._features(scores), self.options.features(self.space.split(scores)[1])]

    def parts(self) -> list[slice]:
        return [slice(0, 1), slice(1, None)]

    def emulated(self, emulator: Any) -> Self:
        closes, options = emulator.emulators
        return dataclasses.replace(self, stand_in=closes, options=self.options.emulated(options))

    def least_squares(self) -> tuple[Any, slice]:
        return self.options, slice(len(self.space.flow.names), None)


class JointProblem:
    """A problem in options with the closes beside it: a `RefinableProblem`, whose grids are the options'.

    `near` holds typical values given the closes alone, from which searches start.
    """

    def __init__(
        self, options: Problem, history: History, grid: MemoryGrid, variant: Variant, near: Values
    ) -> None:
        self.options, self.refinement, self.near = options, options.refinement, near
        self.tolerance, self.discrepancy = options.tolerance, options.discrepancy
        self.returns, self.variant = Returns(history, grid), variant
        self.space = JointSpace.of(options.space, variant)
        self.target = JointTarget(self.space, options.target, self.returns)

    def finer(self) -> "JointProblem | None":
        if (finer := self.options.finer()) is None:
            return None
        return JointProblem(finer, self.returns.history, self.returns.grid, self.variant, self.near)

    def coarse(self) -> Any:
        options = self.options.coarse()
        return JointTarget(self.space, options, self.returns) if options else None

    def reference(self, scores: np.ndarray) -> np.ndarray:
        return self.options.reference(self.space.split(scores)[1])

    def error(self, scores: np.ndarray, reference: np.ndarray) -> float:
        return self.options.error(self.space.split(scores)[1], reference)

    def filter_error(self, scores: np.ndarray) -> float:
        """The RMS change of the closes' log likelihood at these points, on the reference grid."""
        accurate = dataclasses.replace(self.target, returns=Returns(self.returns.history, REFERENCE))
        changes = [(accurate.log_densities(at) - self.target.log_densities(at)).sum() for at in scores]
        return float(np.sqrt(np.mean(np.square(changes))))

    def starts(self, rng: np.random.Generator) -> np.ndarray:
        """The options' own starts. Where the two sources conflict each can win, so half move to the closes' side."""
        space, flow, scores = self.options.space, self.space.flow, self.options.starts(rng, STARTS)
        for index, name in enumerate(space.names):
            if name in (*COMMON, "tilt", "swing", "displacement", "mu"):
                own = space.marginal(name, self.near).score(self.near[name])
                scores[: STARTS // 2, index] = np.clip(own, -2.5, 2.5)
        mirror = np.where(space.values(scores)["alpha"] < 0, -1.0, 1.0) * np.ones(len(scores))
        physical = flow.scores(self.near | {"tilt": mirror * self.near["tilt"]})
        return np.hstack([np.broadcast_to(physical, (len(scores), len(flow.names))), scores])

    def of_options(self, draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """A sampler's draws, with the scores and outputs that the options' problem knows."""
        return draws | {"scores": self.space.split(draws["scores"])[1], "outputs": draws["outputs"][..., 1:]}
