"""RMSE in vol points, in sample / on left-out expiries, of some specs and of Heston's model.

Each spec is taken at its heaviest posterior mode and priced by the accurate pricer, and Heston's model at its
least-squares optimum. Left-out errors come from three refits, each without every third expiry.
"""

import argparse
import dataclasses
from collections.abc import Callable

import numpy as np
from tables import folds, print_table

import marketron_bayes as mb
from marketron_bayes.analysis.checks import heston
from marketron_bayes.model.error_model import ErrorModel
from marketron_bayes.model.problem import Problem
from marketron_bayes.model.target import QuoteTarget
from marketron_bayes.pricing.audit import accurate_vols
from marketron_bayes.runtime import cache_compiled_code
from marketron_bayes.sampling.modes import climb, find_modes

Fit = Callable[
    [np.ndarray, np.ndarray], np.ndarray
]  # from masks of the quotes to fit and to price, to the latter's vols


def posterior_mode(surface: mb.Surface, spec: mb.Spec) -> tuple[Problem, np.ndarray]:
    """The search of `calibrate` on the coarsest grid, whose two heaviest modes are then followed to the next grid."""
    coarse, fine = Problem(surface, spec), Problem(surface, spec, refinement=1)
    found = find_modes(coarse.target, coarse.starts(np.random.default_rng(0)))
    centres = np.array([mode.shape.centre for mode in found[:2]])
    return fine, find_modes(fine.target, centres, coarse.target)[0].shape.centre


def without(problem: Problem, kept: np.ndarray) -> QuoteTarget:
    """The density given only the quotes `kept`, on the lattice of all."""
    errors = ErrorModel(problem.surface.with_quotes(problem.surface.quotes[kept]), problem.spec.errors)
    return dataclasses.replace(problem.target, likelihood=errors.on_lattice(problem.pricer.to_quotes[kept]))


def at_the_mode(surface: mb.Surface, spec: mb.Spec) -> Fit:
    problem, start = posterior_mode(surface, spec)
    coarse, moving = problem.under(spec), slice(0, problem.space.n_forward)

    def fitted(kept: np.ndarray, priced: np.ndarray) -> np.ndarray:
        mode = start if kept.all() else climb(without(problem, kept), start, moving, without(coarse, kept))
        return accurate_vols(surface.with_quotes(surface.quotes[priced]), [problem.params(mode)], spec.size)[
            0
        ]

    return fitted


def errors(surface: mb.Surface, fitted: Fit) -> str:
    iv, every = surface.column("iv"), np.ones(len(surface), dtype=bool)
    inside = fitted(every, every) - iv
    outside = np.concatenate([fitted(~fold, fold) - iv[fold] for fold in folds(surface)])
    return " / ".join(f"{100 * np.sqrt(np.mean(missed**2)):.3f}" for missed in (inside, outside))


def row(chain: str, specs: list[str]) -> dict[str, object]:
    surface = mb.load_surface(chain)
    fits = {name: at_the_mode(surface, mb.load_spec(name)) for name in specs}
    fits["Heston"] = lambda kept, priced: heston.fit(surface, kept)["vols"][priced]
    facts = {"chain": surface.quoted_at[:10], "quotes": len(surface)}
    return facts | {name: errors(surface, fit) for name, fit in fits.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("chains", nargs="+")
    parser.add_argument("--specs", nargs="*", default=["index"], metavar="SPEC")
    arguments = parser.parse_args()
    cache_compiled_code()
    print_table(row(chain, arguments.specs) for chain in arguments.chains)
