"""What one kind of data brings to a calibration: its likelihood, its audit, its stored groups and its summary.

A `model.problem.Problem` is a list of terms. It starts from the prior, and each term in turn extends the density of
those before it. Most data are prices with normal errors, for which `PricedTerm` does that step.
"""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import jax
import numpy as np
import xarray as xr

from marketron_bayes.arrays import backend
from marketron_bayes.dynamics.params import Params, Value
from marketron_bayes.model.space import static
from marketron_bayes.model.spec import Spec

Values = dict[str, Value]
Groups = dict[str, dict[str, np.ndarray]]  # arrays (chain, draw, ...) by ArviZ group and by variable


class TermDraws(NamedTuple):
    """One mode's draws as a term sees them, without the coordinates and outputs that later terms added."""

    term: Any  # on the grid of this mode
    target: Any  # the density given this term and those before it
    z: np.ndarray
    outputs: np.ndarray

    @property
    def values(self) -> Values:
        """The parameters and error scales by name."""
        return self.target.space.values(self.z)


@dataclasses.dataclass(frozen=True)
class TermSummary:
    """A term's part of `summary.json`.

    Attributes:
        facts: Entries at the top level.
        facts_by_mode: Entries of each mode, or none.
        failures: Reasons not to trust the draws. Any one of them marks the run as not converged.
        warnings: What a reader must know of the fit, such as that it is poor.
        data_warnings: What the reader of the data noticed. These are listed last.
    """

    facts: dict[str, Any] = dataclasses.field(default_factory=dict)
    facts_by_mode: Sequence[dict[str, Any]] = ()
    failures: Sequence[str] = ()
    warnings: Sequence[str] = ()
    data_warnings: Sequence[str] = ()


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Term(abc.ABC):
    """One kind of data, as a factor of the likelihood. A subclass adds its data as fields.

    A term is cheap to make: it builds its pricer on first use, from the `spec` and `refinement` that its problem sets.
    """

    spec: Spec = dataclasses.field(default_factory=Spec)
    refinement: int = 0

    name: ClassVar[str]  # in fingerprints, and in the message that refuses to resume with other data
    # By key of the summary, the largest error that the audit accepts. The grids are refined until all are met.
    tolerances: ClassVar[Mapping[str, float]] = {}
    axes: ClassVar[
        Mapping[str, str]
    ] = {}  # by variable of `groups`, the name of its axis after (chain, draw)
    n_starts: ClassVar[int | None] = (
        None  # of the search for modes, if this term makes the usual number too slow
    )

    def under(self, spec: Spec, refinement: int) -> Self:
        """The same data with another spec or grid."""
        return dataclasses.replace(self, spec=spec, refinement=refinement)

    def complete_spec(self, spec: Spec) -> Spec:
        """`spec` with any settings that this term needs, such as the scales of its errors."""
        return spec

    @abc.abstractmethod
    def extend(self, earlier: Any) -> Any:
        """The density given the earlier terms' data and this term's, from the density given the earlier terms'."""

    def earlier_z(self, z: np.ndarray) -> np.ndarray:
        """The coordinates (..., coordinate) without any that `extend` added."""
        return z

    def earlier_outputs(self, outputs: np.ndarray) -> np.ndarray:
        """The outputs (..., output) of the forward map without those that `extend` added."""
        return outputs

    def extend_starts(self, starts: np.ndarray, target: Any) -> np.ndarray:
        """Starting points for the `target` that `extend` gave, from those for the earlier terms."""
        return starts

    @property
    def reference_size(self) -> int:
        """How many values `reference` gives for one set of parameters."""
        return 0

    def reference(self, points: list[Params]) -> np.ndarray:
        """Accurate values (point, value), from a solver that does not depend on the refinement."""
        return np.zeros((len(points), 0))

    def audit(self, points: list[Params], reference: np.ndarray) -> dict[str, float]:
        """For each key of `tolerances`, the error of this term's pricer against `reference`."""
        return {}

    def audit_failure(self, errors: Mapping[str, float], typical: Params) -> str:
        """What to tell the user if the finest grid still fails the audit, near the parameters `typical`."""
        return (
            f"Even on a finer grid the pricer of the {self.name} is off by "
            f"{share_of_tolerance(errors, self.tolerances):.1f} times its tolerance. Narrow the priors."
        )

    def groups(self, draws: TermDraws, rng: np.random.Generator) -> Groups:
        """What to store with each draw. A group whose name begins with `model_` is also stored mode by mode."""
        return {}

    def summarize(self, modes: list[TermDraws], weights: np.ndarray, mixed: Groups) -> TermSummary:
        """This term's part of the summary. `mixed` holds the stored groups of the modes' mixture."""
        return TermSummary()

    def store(self, tree: xr.DataTree) -> None:  # noqa: B027
        """Put the data into the posterior file, in groups whose names end with `_data`."""


class StoredTerm(Term):
    """A term whose data the posterior file holds, so that a finished run can be resumed and analysed."""

    @abc.abstractmethod
    def digest(self) -> str:
        """A hash of the data, from `fingerprint.digest`."""

    @classmethod
    @abc.abstractmethod
    def load(cls, tree: xr.DataTree) -> Self | None:
        """The term that `store` put into `tree`, or None if the run had no such data."""


def share_of_tolerance(errors: Mapping[str, float], tolerances: Mapping[str, float]) -> float:
    """The largest of the errors that `tolerances` names, as a multiple of its tolerance."""
    return max((errors[name] / tolerance for name, tolerance in tolerances.items()), default=0.0)


class Factor(Protocol):
    """The likelihood of some observations with independent errors, given `size` outputs. It is a JAX pytree."""

    @property
    def size(self) -> int: ...

    def residuals(self, outputs: Value, /) -> Value:
        """The observations less the model's values."""

    def variance(self, values: Values) -> Value:
        """The variance of each residual."""

    def __call__(self, outputs: Value, values: Values, /) -> Value:
        """The log density of all the observations."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Concatenated:
    """A forward map whose outputs are those of two others, end to end."""

    earlier: Any
    later: Any

    def __call__(self, values: Values) -> Value:
        return backend(*values.values())[0].concatenate([self.earlier(values), self.later(values)])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Product:
    """The product of two likelihoods. The later one reads the last `n_later` outputs, and the earlier the rest."""

    earlier: Any
    later: Factor
    n_later: int = static()

    def _split(self, outputs: Value) -> tuple[Value, Value]:
        return outputs[..., : -self.n_later], outputs[..., -self.n_later :]

    def residuals(self, outputs: np.ndarray) -> np.ndarray:
        earlier, later = self._split(outputs)
        return np.concatenate([self.earlier.residuals(earlier), self.later.residuals(later)])

    def variance(self, values: Values) -> np.ndarray:
        return np.concatenate([self.earlier.variance(values), self.later.variance(values)])

    def __call__(self, outputs: Value, values: Values) -> Value:
        earlier, later = self._split(outputs)
        return self.earlier(earlier, values) + self.later(later, values)


class PricedTerm(StoredTerm):
    """Observed prices, whose model values depend on the spec's parameters alone.

    Its outputs follow the index's, and share their emulator and their least-squares search for modes. In a problem's
    list, it must come before a term that adds coordinates.
    """

    @property
    @abc.abstractmethod
    def forward(self) -> Any:
        """A JAX pytree that maps the parameters by name to a vector of positive outputs."""

    @property
    @abc.abstractmethod
    def factors(self) -> Sequence[Factor]:
        """The likelihoods that read those outputs, in their order."""

    @property
    def n_outputs(self) -> int:
        return sum(factor.size for factor in self.factors)

    def extend(self, earlier: Any) -> Any:
        likelihood = earlier.likelihood
        for factor in self.factors:
            likelihood = Product(likelihood, factor, factor.size)
        return dataclasses.replace(
            earlier, forward=Concatenated(earlier.forward, self.forward), likelihood=likelihood
        )

    def earlier_outputs(self, outputs: np.ndarray) -> np.ndarray:
        return outputs[..., : -self.n_outputs]

    def added_outputs(self, outputs: np.ndarray) -> np.ndarray:
        """This term's outputs, among those of the density that `extend` gave."""
        return outputs[..., -self.n_outputs :]
