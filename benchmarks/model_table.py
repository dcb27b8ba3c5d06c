"""RMSE in vol points, in sample / on left-out expiries, of a calibration, of simpler specs, and of Heston's model.

Give the folders of runs. Each run is taken at its posterior mean, the specs of --beside at their posterior modes,
and Heston's model at its least-squares optimum. Left-out errors come from three refits, each without every third
expiry. For a run those are short chains, which start from its draws and are priced at refinement 1.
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
from marketron_bayes.runs.draws import modes_of
from marketron_bayes.runtime import cache_compiled_code
from marketron_bayes.sampling import modes
from marketron_bayes.sampling.adaptation import Adaptation
from marketron_bayes.sampling.density import Unaudited
from marketron_bayes.sampling.sampler import sample_mode
from marketron_bayes.sampling.stages import Options, Stages

Fit = Callable[[np.ndarray], np.ndarray]  # from the mask of quotes to fit to the vols of all quotes
DRAWS = 60


def without(problem: Problem, kept: np.ndarray) -> QuoteTarget:
    """The density given only the quotes `kept`, on the lattice of all."""
    errors = ErrorModel(problem.surface.with_quotes(problem.surface.quotes[kept]), problem.spec.errors)
    return dataclasses.replace(problem.target, likelihood=errors.on_lattice(problem.pricer.to_quotes[kept]))


def posterior_mean(run: mb.Run) -> Fit:
    draws = modes_of(run)[0]
    problem, stages = draws.coarse, Stages(Options(draws=DRAWS))

    def fitted(kept: np.ndarray) -> np.ndarray:
        if kept.all():
            return draws.vols.mean(axis=(0, 1))
        coarse = without(problem.under(problem.spec), kept) if problem.refinement else None
        state = Adaptation.at_draws(Unaudited(without(problem, kept), coarse), draws.unconstrained, stages)
        return problem.vols_of(sample_mode(state, stages).draws["outputs"].mean(axis=(0, 1)))

    return fitted


def posterior_mode(surface: mb.Surface, spec: mb.Spec) -> Fit:
    coarse, fine = Problem(surface, spec), Problem(surface, spec, refinement=1)
    start = modes.find_modes(coarse.target, coarse.starts(np.random.default_rng(0), 4))[0].shape.centre

    def fitted(kept: np.ndarray) -> np.ndarray:
        mode = modes.climb(without(fine, kept), start, slice(0, fine.space.n_forward))
        return accurate_vols(surface, [fine.params(mode)], spec.size)[0]

    return fitted


def errors(surface: mb.Surface, fitted: Fit) -> str:
    iv = surface.column("iv")
    inside = fitted(np.ones(len(iv), dtype=bool)) - iv
    outside = np.concatenate([(fitted(~fold) - iv)[fold] for fold in folds(surface)])
    return " / ".join(f"{100 * np.sqrt(np.mean(missed**2)):.3f}" for missed in (inside, outside))


def row(folder: str, beside: list[str]) -> dict[str, object]:
    run = mb.load_run(folder)
    surface = run.surface
    fits = {name: posterior_mode(surface, mb.load_spec(name)) for name in beside}
    fits |= {"the run": posterior_mean(run), "Heston": lambda kept: heston.fit(surface, kept)["vols"]}
    facts = {"chain": surface.quoted_at[:10], "quotes": len(surface)}
    return facts | {name: errors(surface, fit) for name, fit in fits.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+")
    parser.add_argument("--beside", nargs="*", default=["default", "freed"], metavar="SPEC")
    arguments = parser.parse_args()
    cache_compiled_code()
    print_table(row(folder, arguments.beside) for folder in arguments.runs)
