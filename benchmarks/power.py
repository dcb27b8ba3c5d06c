"""How often the test of k = mu says `driven`, on surfaces simulated like those of finished `signal` runs.

    python benchmarks/power.py RUN...

Each truth is a run's posterior median, with the rates moved to mu = 15 k or mu = k at their geometric mean. Its
quotes have that run's strikes, spreads and error scales. A week is five days with one truth and correlated errors.

To be quick, the coarsest grid is both truth and model, and one emulator and one set of chains serve all weeks. They
give the evidence of each week's mean quotes, and their draws are reweighted to its days. The first table sets that
approximation beside each run's own `equilibrium`.

A verdict must clear twice the Monte Carlo error. `equilibrium` adds rounds of sampling to bring each log evidence's
error down to 0.15. This study adds none, and caps the error at that figure instead, so its verdicts rest on evidences
that may be noisier than they claim. The second table gives the share of the errors that were capped, and the largest.
"""

import argparse
import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax
from tables import print_table

import marketron_bayes as mb
from marketron_bayes.analysis.equilibrium import pooling, rival_models
from marketron_bayes.model.problem import Problem
from marketron_bayes.runs.draws import modes_of
from marketron_bayes.runtime import cache_compiled_code
from marketron_bayes.sampling import emulated_evidence as emulation
from marketron_bayes.sampling.emulated_evidence import EvidenceAndDraws
from marketron_bayes.sampling.emulator import Evaluations
from marketron_bayes.sampling.evidence import Evidence, mean_weight

DAYS = 5
SCHOOLING = 2  # rounds in which the emulator and the chains settle, before any result counts
CHECKS = 10  # prices that correct each evidence


class QuickEvidence:
    """Of one spec under each degree, for any vols near those of `surface`."""

    def __init__(
        self, surface: mb.Surface, spec: mb.Spec, starts: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.rng, problem = rng, Problem(surface, spec)
        self.errors: list[float] = []  # the Monte Carlo errors of the log evidences, before the cap
        self.densities, self.modes = (
            rival_models.by_degree(problem),
            rival_models.leading_modes(problem, starts)[:2],
        )
        self.bases = [Problem(surface, each).errors.basis for each in rival_models.specs_by_degree(spec)]
        self.known = emulation.first_training_set(self.densities[0], None, self.modes, rng)
        self.chains = [emulation.starting_points(density, self.modes, rng) for density in self.densities]
        for _ in range(SCHOOLING):
            self(surface.column("iv")[None], emulation.CHECKED_DRAWS)
        self.errors.clear()

    def __call__(self, ivs: np.ndarray, checks: int = CHECKS) -> list[list[EvidenceAndDraws]]:
        """By day and degree. In place of its draws, each has the posterior mean of the vols."""
        emulator, found = self.known.emulator(self.known.density(self.rng), self.rng), []
        for density, basis, chains in zip(self.densities, self.bases, self.chains, strict=True):
            mean, *days = (
                replace(density, likelihood=replace(density.likelihood, observed=iv @ basis))
                for iv in (ivs.mean(axis=0), *ivs)
            )
            phases = emulation.LATER_PHASES if chains[0].shape[1] > 1 else emulation.FIRST_PHASES
            emulated = mean.emulated(emulator)
            evidence, drawn = emulation.on_emulator(emulated, self.modes, chains, phases, self.rng)
            exact = Evaluations.at(mean, drawn[:checks])
            self.known = self.known.with_raw(
                exact._replace(z=emulation.with_scales_of(self.modes[0], exact.z, mean))
            )
            evidence = evidence.times(mean_weight(emulated.energy(exact.z) - mean.energy(*exact)))
            vols = emulator(mean.features(drawn))
            gains = np.array([mean.energy(drawn, vols) - day.energy(drawn, vols) for day in days])
            logs = evidence.log + logsumexp(gains, axis=1) - np.log(len(drawn))
            self.errors.append(evidence.error)
            error = min(evidence.error, emulation.PRECISION)  # the cap that the module's docstring explains
            found.append(
                [
                    EvidenceAndDraws(Evidence(own, error, evidence.method), weights @ vols)
                    for own, weights in zip(logs, softmax(gains, axis=1), strict=True)
                ]
            )
        return list(map(list, zip(*found, strict=True)))


class QuickTest:
    """What `equilibrium` says of vols near those of `surface`, which the point `values` fits."""

    def __init__(self, surface: mb.Surface, spec: mb.Spec, values: dict, rng: np.random.Generator) -> None:
        self.surface, self.spec = surface, spec
        rates = np.unique(np.geomspace(values["mu"], values["k"], 3).round(6))
        self.models = []
        for each in (spec, rival_models.tied_spec(spec), rival_models.spec_without_signal(spec)):
            space = Problem(surface, each).space
            starts = [
                space.unconstrained(values | {"mu": rate})
                for rate in ([values["mu"]] if each is spec else rates)
            ]
            self.models.append(QuickEvidence(surface, each, np.clip(starts, -3, 3), rng))

    def __call__(self, ivs: np.ndarray) -> list[dict[str, Any]]:
        days = []
        for iv, *models in zip(ivs, *(model(ivs) for model in self.models), strict=True):
            rows = map(
                rival_models.factors, rival_models.degrees_of(self.spec), map(rival_models.Rivals, *models)
            )
            misfit = pooling.smooth_misfit(self.surface.with_vols(iv), models[0][0].z)
            days.append(rival_models.judged(list(rows)) | {"misfit": misfit})
        return days


def checked(run: mb.Run, rng: np.random.Generator) -> dict[str, Any]:
    draws = modes_of(run)[0]
    surface = draws.coarse.surface
    (quick,) = QuickTest(surface, run.spec, draws.space.values(draws.best()), rng)(surface.column("iv")[None])
    row = {"date": run.surface.quoted_at[:10]}
    for name, result in (("full", run.analyses["equilibrium"]), ("quick", quick)):
        for key in ("signal", "equal"):
            row[f"{key}, {name}"] = ", ".join(
                f"{own[f'log_bayes_factor_{key}']:.1f}" for own in result["degrees"]
            )
    return row


def simulated(
    run: mb.Run, ratio: float, weeks: int, shared: float, rng: np.random.Generator
) -> dict[str, Any]:
    draws = modes_of(run)[0]
    problem, values = (
        Problem(run.surface, run.spec),
        draws.space.values(np.median(draws.flat_unconstrained(), axis=0)),
    )
    rate = math.sqrt(values["k"] * values["mu"])
    z = problem.space.unconstrained(values | {"mu": rate * ratio**0.5, "k": rate / ratio**0.5})
    values, vols = problem.space.values(z), problem.quote_vols(z)

    def errors(count: int) -> np.ndarray:
        return problem.errors.simulate(np.zeros((count, len(vols))), values, rng)

    test = QuickTest(run.surface.with_vols(vols + errors(1)[0]), run.spec, values, rng)
    days, pooled, multiplied = [], [], []
    for _ in range(weeks):
        week = test(vols + shared**0.5 * errors(1) + (1 - shared) ** 0.5 * errors(DAYS))
        days += week
        pooled.append(pooling.pooled(dict(zip("MTWRF", week, strict=True))))
        apart = [day | {"misfit": np.eye(DAYS).repeat(16, axis=1)[index]} for index, day in enumerate(week)]
        multiplied.append(pooling.pooled(dict(zip("MTWRF", apart, strict=True))))

    # Five dates with unrelated errors, in as many ways as use each day once.
    distant = [
        days[start + day : start + DAYS**2 : DAYS]
        for start in range(0, len(days) - DAYS**2 + 1, DAYS**2)
        for day in range(DAYS)
    ]

    def said(results: list[dict[str, Any]]) -> str:
        verdicts = [result["verdict"] for result in results]
        return f"{verdicts.count('driven')}, {verdicts.count('equilibrium')} of {len(results)}"

    uncapped = np.concatenate([model.errors for model in test.models])
    return {
        "like": run.surface.quoted_at[:10],
        "mu / k": ratio,
        "median log factor": np.median([day["degrees"][1]["log_bayes_factor_equal"] for day in days]),
        "days: driven, equilibrium": said(days),
        "pooled weeks": said(pooled),
        "weeks as if independent": said(multiplied),
        "a day from each week": said(
            [pooling.pooled(dict(zip("MTWRF", own, strict=True))) for own in distant]
        ),
        "effective dates": np.mean([week["effective_dates"] for week in pooled]),
        f"share of Monte Carlo errors capped at {emulation.PRECISION}": np.mean(
            uncapped > emulation.PRECISION
        ),
        "largest before the cap": uncapped.max(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("runs", nargs="+", type=mb.load_run)
    parser.add_argument("--weeks", type=int, default=5, help="for each truth")
    parser.add_argument("--shared", type=float, default=0.8, help="the correlation of two days' errors")
    options, rng = parser.parse_args(), np.random.default_rng(0)
    cache_compiled_code()
    print_table(checked(run, rng) for run in options.runs)
    print_table(
        simulated(run, ratio, options.weeks, options.shared, rng) for run in options.runs for ratio in (15, 1)
    )


if __name__ == "__main__":
    main()
