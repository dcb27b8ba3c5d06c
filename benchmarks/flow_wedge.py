"""Whether the staged calibration's wedge in the feedback covers the truth, and how often it claims a sign.

Each simulated market takes its dynamics and its physical feedback from one draw of a long history, adds a known wedge
to the feedback, and quotes the PDE's vols with the errors of the spec's error model. The history itself is not
simulated again. All markets share one emulator of the coarsest grid, on which they are also priced.

Usage: python benchmarks/flow_wedge.py PHYSICAL_RUN [--markets 100] [--refits 10]
"""

import argparse
import dataclasses

import numpy as np

import marketron_bayes as mb
from marketron_bayes.analysis.wedge import flow, sturdiness
from marketron_bayes.jobs.staged import emulation
from marketron_bayes.model import staged
from marketron_bayes.model.error_model import ErrorModel
from marketron_bayes.model.problem import Problem
from marketron_bayes.model.synthetic import build_surface
from marketron_bayes.runs.draws import band
from marketron_bayes.runtime import cache_compiled_code
from marketron_bayes.sampling.kernels.conditional import conditional_draws

WEDGES = (0.0, -0.8)
MATURITIES = np.array([[0.05], [0.08], [0.12], [0.18], [0.27], [0.42], [0.65], [1.0]])
ERRORS = {"error_scale": 0.007, "error_roughness": 0.001}  # about those of real chains
TRAINING_POINTS, DRAWS = 300, 200


class Study:
    def __init__(self, history: mb.PhysicalRun, seed: int) -> None:
        self.rng, self.physical = np.random.default_rng(seed), history.couplings["feedback"].ravel()
        self.spec, self.pool = staged.with_dynamics(mb.load_spec("staged"), history.draws)
        k = 0.15 * np.sqrt(MATURITIES) * np.linspace(-2.5, 1.0, 10)
        self.surface = build_surface(MATURITIES, k, np.array(0.15), r=0.02, q=0.01, spread=0.001)
        self.problem = Problem(self.surface, self.spec)

    def points(self, feedback: np.ndarray, state_sd: float) -> np.ndarray:
        """The history's dynamics, the priors' drift, these feedbacks, and a state near rest."""
        space, rng, count = self.problem.space, self.rng, len(feedback)
        z = rng.standard_normal((count, len(space.names)))
        z[:, : space.cut] = rng.choice(self.pool, count)
        state = {name: rng.normal(0.2, state_sd, count) for name in ("displacement", "excitation")}
        return space.unconstrained(space.values(z) | state | ERRORS | {"feedback": feedback})

    def run(self, wedge: float, markets: int, refits: int) -> dict[str, float]:
        """A sign needs the run's own interval to exclude zero. The first `refits` such markets get a verdict."""
        problem, rng = self.problem, self.rng
        design = self.points(rng.normal(wedge, 0.25, TRAINING_POINTS), 0.6)
        emulated = emulation.emulated(problem, emulation.priced(problem, design), None, rng)
        intervals, verdicts = [], []
        for truth in self.points(rng.choice(self.physical, markets) + wedge, 0.4):
            quoted = problem.errors.simulate(problem.quote_vols(truth), problem.space.values(truth), rng)
            market = self.surface.with_vols(quoted)
            target = dataclasses.replace(emulated, likelihood=ErrorModel(market, self.spec.errors).of_quotes)
            z = conditional_draws(target, self.points(np.full(DRAWS, -0.4), 0.0), rng).z
            physical = rng.choice(self.physical, DRAWS)
            intervals.append(own := band(problem.space.values(z)["feedback"] - physical))
            if own["lower"] * own["upper"] > 0 and len(verdicts) < refits:
                start, cut = np.median(z, axis=0), z[:, : problem.space.cut]
                others = sturdiness.refits_from(Problem(market, self.spec), start, cut, rng)
                bands = [own, *(band(fit.values["c_y"] / fit.values["mu"] - physical) for fit in others)]
                fits = [{"fit": "", "rests_on": "identified", "feedback": each} for each in bands]
                verdicts.append(flow.verdict(fits, drifts_freed=True)[0])
        lower, median, upper = (
            np.array([each[end] for each in intervals]) for end in ("lower", "median", "upper")
        )
        return {
            "wedge": wedge,
            "markets": markets,
            "covered": int(np.sum((lower <= wedge) & (wedge <= upper))),
            "mean median": round(float(median.mean()), 3),
            "mean width": round(float(np.mean(upper - lower)), 3),
            "exclude zero": int(np.sum(lower * upper > 0)),
            "of those, refitted": len(verdicts),
            "of those, a sign claimed": sum(verdict in ("negative", "positive") for verdict in verdicts),
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("physical_run", help="The folder of physical --signal.")
    parser.add_argument("--markets", type=int, default=100)
    parser.add_argument("--refits", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    cache_compiled_code()
    study = Study(mb.load_physical_run(arguments.physical_run), arguments.seed)
    for each in WEDGES:
        print(study.run(each, arguments.markets, arguments.refits), flush=True)
