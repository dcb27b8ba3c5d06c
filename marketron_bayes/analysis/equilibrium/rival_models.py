"""The evidence of a run that keeps the signal, beside that of two rivals: k = mu, and no signal.

Each is found under several degrees of the error model. That is the degree of the polynomial surface which the
correlated errors follow. It sets how many observations a smooth misfit counts as, so it scales every log Bayes
factor, and nothing in the quotes can settle it.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from marketron_bayes.analysis.equal_rates import unanimous, verdict_on_equal_rates
from marketron_bayes.analysis.equilibrium.bayes_factor import Rates
from marketron_bayes.dynamics.parameter_table import SIGNAL, STAND_INS
from marketron_bayes.dynamics.params import Value
from marketron_bayes.model.problem import Problem
from marketron_bayes.model.space import build_space
from marketron_bayes.model.spec import Spec
from marketron_bayes.model.target import QuoteTarget
from marketron_bayes.runs.draws import Draws, modes_of
from marketron_bayes.runs.stored import Calibration
from marketron_bayes.sampling.emulated_evidence import EvidenceAndDraws, emulated_evidence
from marketron_bayes.sampling.emulator import Evaluations
from marketron_bayes.sampling.evidence import DECISIVE_FACTOR, verdict
from marketron_bayes.sampling.modes import Gaussian, find_modes

DEGREES = (4, 6, 8)
# The search for a rival's modes starts from the run's own modes, and from this many draws of the prior.
FRESH_STARTS = 2
# A mode is dropped if its log evidence on the coarse grid is further than this below the best mode's.
MAX_LOG_EVIDENCE_GAP = 10.0
# This many draws of each mode, whose vols the run stores, help to train the emulator.
TRAINING_DRAWS = 300


class Rivals(NamedTuple):
    """The three models under one degree: with k and mu free, with k = mu, and without the signal."""

    free: EvidenceAndDraws
    tied: EvidenceAndDraws
    no_signal: EvidenceAndDraws


def tied_spec(spec: Spec) -> Spec:
    """The spec with k = mu imposed."""
    space = build_space(spec)
    if Rates(space).moved == "k":
        return spec.model_copy(update={"equilibrium": True})
    return spec.with_parameters(mu=float(space.fixed["k"]))


def spec_without_signal(spec: Spec) -> Spec:
    kept = {
        name: setting for name, setting in spec.parameters.items() if STAND_INS.get(name, name) not in SIGNAL
    }
    return spec.model_copy(update={"parameters": kept})


def degrees_of(spec: Spec) -> list[int]:
    """The degrees of the error model to try, the spec's own first. Independent errors have no other."""
    return list(dict.fromkeys([spec.errors.degree, *(DEGREES if spec.errors.is_correlated else ())]))


def specs_by_degree(spec: Spec) -> list[Spec]:
    errors = [spec.errors.model_copy(update={"degree": degree}) for degree in degrees_of(spec)]
    return [spec.model_copy(update={"errors": each}) for each in errors]


def by_degree(problem: Problem) -> list[QuoteTarget]:
    """The problem's density under each degree. Its outputs are the quotes' vols, which a run stores."""

    def vols(values: dict[str, Value]) -> Value:
        return problem.vols_of(np.asarray(problem.target.forward(values)))

    return [
        dataclasses.replace(problem.target, forward=vols, likelihood=problem.under(each).errors.of_quotes)
        for each in specs_by_degree(problem.spec)
    ]


def evidences(
    problem: Problem, modes: list[Gaussian], rng: np.random.Generator, known: Evaluations | None = None
) -> list[EvidenceAndDraws]:
    """The problem's evidence under each degree, by importance sampling on an emulator."""
    coarse = by_degree(problem.under(problem.spec))[0] if problem.refinement else None
    return emulated_evidence(by_degree(problem), modes, rng, known, coarse)


def leading_modes(coarse: Problem, starts: np.ndarray) -> list[Gaussian]:
    """Laplace's approximation at each mode that has a share of the evidence worth counting."""
    found = find_modes(coarse.target, starts)
    return [mode.shape for mode in found if mode.log_evidence > found[0].log_evidence - MAX_LOG_EVIDENCE_GAP]


def rival_modes(coarse: Problem, near: list[dict[str, Value]], rng: np.random.Generator) -> list[Gaussian]:
    """A rival's modes. The search starts from the prior, and from each point in `near`.

    At such a point the common rate is tried at its mu, at its k, and between them.
    """
    starts = list(coarse.starts(rng, FRESH_STARTS))
    for values in near:
        rates = np.geomspace(values["mu"], values["k"], 3) + 1e-9
        starts += [coarse.space.unconstrained(values | {"mu": rate}).clip(-3, 3) for rate in rates]
    return leading_modes(coarse, np.array(starts))


def _stored_evaluations(mode: Draws) -> Evaluations:
    rows = mode.rows(TRAINING_DRAWS)
    return Evaluations(mode.flat_unconstrained()[rows], mode.vols.reshape(-1, mode.vols.shape[-1])[rows])


def rivals(run: Calibration, seed: int) -> dict[int, Rivals]:
    """The evidences of the run's model and of its two rivals, by degree."""
    rng, modes = np.random.default_rng(seed), modes_of(run)
    problem = modes[0].problem.under(run.spec, max(mode.facts["refinement"] for mode in modes))
    known = Evaluations(*map(np.concatenate, zip(*map(_stored_evaluations, modes), strict=True)))
    free = evidences(problem, [Gaussian.of(mode.unconstrained) for mode in modes], rng, known)
    return with_rivals(free, problem, [mode.space.values(mode.best()) for mode in modes], rng)


def with_rivals(
    free: list[EvidenceAndDraws], problem: Problem, near: list[dict[str, Value]], rng: np.random.Generator
) -> dict[int, Rivals]:
    """The evidences `free` of a problem whose modes are `near`, with those of its two rivals."""
    found = [free]
    for spec in (tied_spec(problem.spec), spec_without_signal(problem.spec)):
        shapes = rival_modes(problem.under(spec), near, rng)
        found.append(evidences(problem.under(spec, problem.refinement), shapes, rng))
    return dict(zip(degrees_of(problem.spec), map(Rivals, *found), strict=True))


def factors(degree: int, rivals: Rivals) -> dict[str, Any]:
    """The log Bayes factors for the signal and for k = mu, with their Monte Carlo errors."""
    signal = rivals.free.evidence.over(rivals.no_signal.evidence)
    equal = rivals.tied.evidence.over(rivals.free.evidence)
    return {
        "degree": degree,
        "log_bayes_factor_signal": signal.log,
        "log_bayes_factor_signal_error": signal.error,
        "log_bayes_factor_equal": equal.log,
        "log_bayes_factor_error": equal.error,
    }


def judged(rows: list[dict[str, Any]]) -> dict[str, Any]:
    """From the `factors` of each degree: whether they favour the signal, and the verdict on which all degrees agree."""
    degrees: list[dict[str, Any]] = []
    for row in sorted(rows, key=lambda row: row["degree"]):
        signal, equal = row["log_bayes_factor_signal"], row["log_bayes_factor_equal"]
        favoured = verdict(signal, row["log_bayes_factor_signal_error"]) == "for"
        found = verdict_on_equal_rates(equal, row["log_bayes_factor_error"]) if favoured else "undetermined"
        factor = math.exp(min(equal, 700.0))
        degrees.append(row | {"bayes_factor_equal": factor, "signal_wanted": favoured, "verdict": found})
    return {
        "verdict": unanimous(row["verdict"] for row in degrees),
        "signal_wanted": all(row["signal_wanted"] for row in degrees),
        "degrees": degrees,
    }


def without_verdicts(result: dict[str, Any]) -> dict[str, Any]:
    """A result with its verdict withheld, overall and under each degree. The Bayes factors stay."""
    withheld: dict[str, Any] = {"verdict": "undetermined"}
    if "degrees" in result:
        withheld["degrees"] = [row | {"verdict": "undetermined"} for row in result["degrees"]]
    return result | withheld


def in_words(result: dict[str, Any]) -> tuple[str, str]:
    """What `judged` says of the signal, and of the degrees."""
    rows = result["degrees"]

    def listed(key: str) -> str:
        return ", ".join(f"{row[key]:.1f} at degree {row['degree']}" for row in rows)

    if result["signal_wanted"]:
        finding = "The evidence favours the model with the signal, so the quotes can inform its rate k."
    else:
        finding = (
            "The evidence does not clearly favour the model with the signal, without which k barely matters."
        )
    agreed = len({row["verdict"] for row in rows}) == 1
    return (
        f"{finding} The log Bayes factor for the signal is {listed('log_bayes_factor_signal')} of the error model.",
        f"The log Bayes factor for equality is {listed('log_bayes_factor_equal')}. A verdict needs "
        f"{math.log(DECISIVE_FACTOR):.1f} either way, beyond twice the Monte Carlo error, at every degree."
        + ("" if agreed else " Here the degrees disagree."),
    )
