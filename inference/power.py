"""How often the test of k = mu says `driven`, on surfaces simulated like those of finished `signal` runs.

    python inference/power.py RUN...

Each truth is a run's posterior median, with the rates moved to mu = 15 k or mu = k at their geometric mean. Its
quotes have that run's strikes, spreads and error scales. A week is five days with one truth and correlated errors.

To be quick, the coarsest grid is both truth and model, and evidences are Laplace's, on an emulator. The first table
sets that approximation beside each run's own `equilibrium`.
"""

import argparse
import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import logsumexp
from tables import print_table

import marketron_bayes as mb
from marketron_bayes.analysis import pooling, rival_models
from marketron_bayes.model.quotes import Problem
from marketron_bayes.runs.draws import modes_of
from marketron_bayes.runtime import cache_compiled_code
from marketron_bayes.sampling.emulator import Evaluations, train
from marketron_bayes.sampling.modes import find_modes
from marketron_bayes.sampling.survey import Surveyed

DAYS, DESIGN = 5, 350


class QuickEvidence:
    """Of one spec under each degree, for any vols near those of `surface`."""

    def __init__(
        self, surface: mb.Surface, spec: mb.Spec, starts: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.surface, self.rng = surface, rng
        self.densities = rival_models.by_degree(Problem(surface, spec))
        self.bases = [Problem(surface, each).errors.basis for each in rival_models.specs_by_degree(spec)]
        found = find_modes(self.densities[0], starts)
        modes = [mode.shape for mode in found[:2] if mode.log_evidence > found[0].log_evidence - 4]
        self.starts = np.array([mode.centre for mode in modes])
        scores = np.concatenate([mode.draw(DESIGN // len(modes), rng) for mode in modes])
        self.known = Evaluations(scores, np.array([self.densities[0].outputs(point) for point in scores]))

    def __call__(self, iv: np.ndarray) -> list[Surveyed]:
        emulator, evidences = train(self.densities[0], self.known, self.rng), []
        for density, basis in zip(self.densities, self.bases, strict=True):
            exact = replace(density, likelihood=replace(density.likelihood, observed=iv @ basis))
            emulated, logs = exact.emulated(emulator), []
            for (centre, _), log_evidence in find_modes(emulated, self.starts):
                outputs = exact.outputs(centre)
                logs.append(log_evidence + emulated.energy(centre) - exact.energy(centre, outputs))
                point = np.append(centre[: exact.costly], self.starts[0, exact.costly :])
                self.known = self.known.join(Evaluations(point[None], outputs[None]))
            evidences.append(Surveyed(float(logsumexp(logs)), 0.1, self.starts))
        return evidences


class QuickTest:
    """What `equilibrium` says of vols near those of `surface`, which the point `values` fits."""

    def __init__(self, surface: mb.Surface, spec: mb.Spec, values: dict, rng: np.random.Generator) -> None:
        self.surface, self.spec = surface, spec
        rates = np.unique(np.geomspace(values["mu"], values["k"], 3).round(6))
        self.models = []
        for each in (spec, rival_models.tied_spec(spec), rival_models.unsignalled_spec(spec)):
            space = Problem(surface, each).space
            starts = [
                space.scores(values | {"mu": rate}) for rate in ([values["mu"]] if each is spec else rates)
            ]
            self.models.append(QuickEvidence(surface, each, np.clip(starts, -3, 3), rng))

    def __call__(self, iv: np.ndarray) -> dict[str, Any]:
        rivals = map(rival_models.Rivals, *(model(iv) for model in self.models))
        rows = map(rival_models.factors, rival_models.degrees_of(self.spec), rivals)
        fitted = self.models[0].known.outputs[-len(self.models[0].densities)]
        misfit = pooling.smooth_misfit(self.surface.with_vols(iv), fitted)
        return rival_models.judged(list(rows)) | {"misfit": misfit}


def checked(run: mb.Run, rng: np.random.Generator) -> dict[str, Any]:
    draws = modes_of(run)[0]
    surface = draws.rough.surface
    quick = QuickTest(surface, run.spec, draws.space.values(draws.best()), rng)(surface.column("iv"))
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
        draws.space.values(np.median(draws.flat_scores(), axis=0)),
    )
    rate = math.sqrt(values["k"] * values["mu"])
    scores = problem.space.scores(values | {"mu": rate * ratio**0.5, "k": rate / ratio**0.5})
    values, vols = problem.space.values(scores), problem.quote_vols(scores)

    def errors(count: int) -> np.ndarray:
        return problem.errors.simulate(np.zeros((count, len(vols))), values, rng)

    test = QuickTest(run.surface.with_vols(vols + errors(1)[0]), run.spec, values, rng)
    days, pooled, multiplied = [], [], []
    for _ in range(weeks):
        week = [test(iv) for iv in vols + shared**0.5 * errors(1) + (1 - shared) ** 0.5 * errors(DAYS)]
        days += week
        pooled.append(pooling.pooled(dict(zip("MTWRF", week, strict=True))))
        apart = [day | {"misfit": np.eye(DAYS).repeat(16, axis=1)[index]} for index, day in enumerate(week)]
        multiplied.append(pooling.pooled(dict(zip("MTWRF", apart, strict=True))))

    def said(results: list[dict[str, Any]]) -> str:
        verdicts = [result["verdict"] for result in results]
        return f"{verdicts.count('driven')}, {verdicts.count('equilibrium')} of {len(results)}"

    return {
        "like": run.surface.quoted_at[:10],
        "mu / k": ratio,
        "median log factor": np.median([day["degrees"][1]["log_bayes_factor_equal"] for day in days]),
        "days: driven, equilibrium": said(days),
        "pooled weeks": said(pooled),
        "weeks as if independent": said(multiplied),
        "effective dates": np.mean([week["effective_dates"] for week in pooled]),
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("runs", nargs="+", type=mb.load_run)
    parser.add_argument("--weeks", type=int, default=6, help="for each truth")
    parser.add_argument("--shared", type=float, default=0.8, help="the correlation of two days' errors")
    options, rng = parser.parse_args(), np.random.default_rng(0)
    cache_compiled_code()
    print_table(checked(run, rng) for run in options.runs)
    print_table(
        simulated(run, ratio, options.weeks, options.shared, rng) for run in options.runs for ratio in (15, 1)
    )


if __name__ == "__main__":
    main()
