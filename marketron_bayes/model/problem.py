"""A calibration's posterior, as a spec's prior and a list of likelihood terms."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import xarray as xr

from marketron_bayes.dynamics.params import Params
from marketron_bayes.market.surface import Surface
from marketron_bayes.model.space import as_params, build_space
from marketron_bayes.model.spec import Spec
from marketron_bayes.model.starts import spread_starts
from marketron_bayes.model.target import QuoteTarget
from marketron_bayes.model.terms.index_options import IndexOptions
from marketron_bayes.model.terms.term import StoredTerm, Term, TermDraws, share_of_tolerance
from marketron_bayes.model.terms.vix_options import VixOptions
from marketron_bayes.pricing.grid_rule import REFINEMENTS

STARTS = 8
# The kinds of data that a posterior file can hold beside the index's options. A new one is registered here.
OPTIONAL_TERMS: list[type[StoredTerm]] = [VixOptions]


class Audit(float):
    """The largest of several pricing errors, as a multiple of its tolerance. `errors` has each in its own unit."""

    errors: dict[str, float]

    @classmethod
    def of(cls, errors: dict[str, float], tolerances: dict[str, float]) -> Self:
        audit = cls(share_of_tolerance(errors, tolerances))
        audit.errors = errors
        return audit


class Problem:
    """The posterior given the index's options and any `other_terms`: a `sampling.density.RefinableProblem`.

    One `refinement` sets the grids of all the terms.

    Attributes:
        terms: All the terms, the index's options first.
        space: The spec's parameters. A term may add coordinates, which `target.space` includes.
        target: The density given all the terms.
        start_from: The modes of another day in the coordinates of `space`, from which the search for modes starts.
    """

    def __init__(
        self,
        surface: Surface,
        spec: Spec,
        refinement: int = 0,
        other_terms: Sequence[Term] = (),
        start_from: np.ndarray | None = None,
    ) -> None:
        for term in other_terms:
            spec = term.complete_spec(spec)
        self.surface, self.spec, self.refinement, self.start_from = surface, spec, refinement, start_from
        self.space = build_space(spec)
        self.index = IndexOptions(surface, spec=spec, refinement=refinement)
        self.other_terms = [term.under(spec, refinement) for term in other_terms]
        self.terms: list[Term] = [self.index, *self.other_terms]
        self.pricer, self.errors = self.index.pricer, self.index.errors

        self.target: Any = QuoteTarget(self.space, forward=None, likelihood=None)
        self._targets = []  # for each term, the density given it and those before it
        for term in self.terms:
            self.target = term.extend(self.target)
            self._targets.append(self.target)

        # The sampler audits one number: the index's error if there is no other, and else an `Audit`.
        self.tolerances = {name: limit for term in self.terms for name, limit in term.tolerances.items()}
        if len(self.tolerances) == 1:
            (self.tolerance,) = self.tolerances.values()
            self.discrepancy = "The fast pricer is off by {:.1f} bp"
        else:
            self.tolerance, self.discrepancy = 1.0, "A fast pricer is off by {:.1f} times its tolerance"

    def params(self, z: np.ndarray) -> Params:
        """The options' parameters at one point."""
        return as_params({name: np.float64(value) for name, value in self.target.space.values(z).items()})

    def quote_vols(self, z: np.ndarray) -> np.ndarray:
        """The model's vol at each of the index's quotes, at one point."""
        return self.vols_of(self.target.outputs(z))

    def vols_of(self, outputs: np.ndarray) -> np.ndarray:
        """The model's vol at each of the index's quotes, from outputs (..., output) of the forward map."""
        for term in reversed(self.other_terms):
            outputs = term.earlier_outputs(outputs)
        return self.index.quote_vols(outputs)

    def rmse(self, vols: np.ndarray) -> float:
        """The root mean square distance of model vols from the index's mids, in vol points."""
        return self.index.rmse(vols)

    def draws_by_term(self, z: np.ndarray, outputs: np.ndarray) -> list[TermDraws]:
        """Draws of `target`, as each of the `terms` sees them."""
        by_term: list[TermDraws] = []
        for term, target in zip(reversed(self.terms), reversed(self._targets), strict=True):
            by_term.insert(0, TermDraws(term, target, z, outputs))
            z, outputs = term.earlier_z(z), term.earlier_outputs(outputs)
        return by_term

    def under(self, spec: Spec, refinement: int = 0) -> "Problem":
        """The same data with another spec or grid."""
        return Problem(self.surface, spec, refinement, self.other_terms)

    def finer(self) -> "Problem | None":
        return self.under(self.spec, self.refinement + 1) if self.refinement + 1 < REFINEMENTS else None

    def coarse(self) -> Any:
        return self.under(self.spec).target if self.refinement else None

    def reference(self, z: np.ndarray) -> np.ndarray:
        points = [self.params(point) for point in z]
        return np.hstack([term.reference(points) for term in self.terms])

    def error(self, z: np.ndarray, reference: np.ndarray) -> float:
        points = [self.params(point) for point in z]
        errors: dict[str, float] = {}
        boundaries = np.cumsum([term.reference_size for term in self.terms])[:-1]
        for term, columns in zip(self.terms, np.split(reference, boundaries, axis=1), strict=True):
            errors |= term.audit(points, columns)
        return Audit.of(errors, self.tolerances) if len(errors) > 1 else next(iter(errors.values()))

    def named_errors(self, error: float) -> dict[str, float]:
        """The result of `error` by key of `tolerances`, each in its own unit."""
        return error.errors if isinstance(error, Audit) else dict.fromkeys(self.tolerances, error)

    def starts(self, rng: np.random.Generator, count: int | None = None) -> np.ndarray:
        """The points from which to search for modes. Only two of the `count` join any modes of `start_from`."""
        has_two_rates = self.spec.keeps_signal and not self.spec.equilibrium
        starts = spread_starts(self.space, self.surface, has_two_rates, count or self._n_starts(), rng)
        if self.start_from is not None:
            starts = np.vstack([starts[[0, -1]], self.start_from])
        for term, target in zip(self.terms, self._targets, strict=True):
            starts = term.extend_starts(starts, target)
        return starts

    def _n_starts(self) -> int:
        """Unless a term limits them, there are twice as many where rho may have either sign, for the mirror modes."""
        if limits := [term.n_starts for term in self.terms if term.n_starts]:
            return min(limits)
        space = self.space
        extremes = space.values(np.outer([-3.0, 3.0], np.ones(len(space.names))))
        return STARTS * (2 if "rho" in space.names[space.cut :] and np.prod(extremes["rho"]) < 0 else 1)


def stored_terms(tree: xr.DataTree) -> list[StoredTerm]:
    """The terms beside the index's options whose data a posterior file holds."""
    return [term for kind in OPTIONAL_TERMS if (term := kind.load(tree)) is not None]


def data_digests(surface: Surface, other_terms: Sequence[StoredTerm]) -> dict[str, str | None]:
    """By the name of each kind of data, its hash, or None if there are no such data."""
    digests: dict[str, str | None] = {IndexOptions.name: IndexOptions(surface).digest()}
    digests |= {kind.name: None for kind in OPTIONAL_TERMS}
    return digests | {term.name: term.digest() for term in other_terms}
