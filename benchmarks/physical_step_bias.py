"""How far does the filter's daily law move the estimates, at parameters like the S&P 500's?

    python benchmarks/physical_step_bias.py

Five-year histories are simulated with 16 steps a day, which is near continuous time, and with one. The table
gives the mean error of the posterior mode, with its standard error.
"""

import numpy as np
import pandas as pd
from physical_coverage import DT, moved_origin

import marketron_bayes as mb
from marketron_bayes.model.history.filter import History
from marketron_bayes.model.history.returns import HistoryProblem
from marketron_bayes.model.history.variant import PAPER
from marketron_bayes.sampling.modes import find_modes

TRUTH = mb.Params(
    sigma0=0.105, alpha=7.5, beta=16.5, mu=15.0, rho=-0.77, c=0.07, fbar=-0.03, k=1.0, sigma_z=0.0
)
NAMES = ("sigma0", "alpha", "beta", "mu", "rho")
HISTORIES, DAYS = 24, 1260


def errors(substeps: int) -> pd.DataFrame:
    paths = mb.simulate_paths(TRUTH, horizon=DAYS * DT, steps=DAYS * substeps, paths=HISTORIES)
    rows = []
    for x in np.asarray(paths.x)[::substeps].T:
        problem, truth = HistoryProblem(History(x - x[-1], DT)), moved_origin(TRUTH, x[-1])
        mode = PAPER.space.values(
            find_modes(problem.target, problem.starts(np.random.default_rng(0)))[0].shape.centre
        )
        rows.append({name: float(mode[name] - truth.value(name)) for name in NAMES})
    return pd.DataFrame(rows).agg(["mean", "sem"]).T


if __name__ == "__main__":
    print(pd.concat({f"{substeps} a day": errors(substeps) for substeps in (16, 1)}, axis=1).round(3))
