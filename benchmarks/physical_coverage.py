"""Do the intervals of `physical` cover the truth on simulated histories?

    python benchmarks/physical_coverage.py --histories 20 --days 500 --substeps 8

Each history has its own parameters, from the prior, so a 90% interval should hold them nine times in ten.
Many substeps approach continuous time, and so also measure the error of the filter's daily law.
Two short chains a history keep the study affordable.
"""

import argparse
import sys

import numpy as np
import pandas as pd

import marketron_bayes as mb
from marketron_bayes.dynamics.coefficients import memory_drift, quadratic
from marketron_bayes.model.history.filter import History
from marketron_bayes.model.history.returns import HistoryProblem
from marketron_bayes.model.history.variant import PAPER
from marketron_bayes.sampling.posterior import sample_posterior
from marketron_bayes.sampling.stages import Options, Stages

DT = 1 / 252


def moved_origin(p: mb.Params, x: float) -> mb.Params:
    """The same dynamics with the log price measured from `x`, as `physical` measures it from the last close.

    Away from the barrier V is exp(-x) - 1, so the coupling rescales and the memory rests at a new level.
    """
    rest = p.ybar + float(memory_drift(p, x, p.ybar)) / p.mu
    ratio, alpha = float(quadratic(p, rest)), p.alpha + 2 * p.beta * (rest - p.ybar)
    shape = {"sigma0": p.sigma0 * ratio ** (p.power / 2), "alpha": alpha / ratio, "beta": p.beta / ratio}
    couplings = {name: p.value(name) * np.exp(-x) for name in ("c", "c_x", "c_y")}
    return p.replace(**shape, **couplings, ybar=rest)


def simulate(rng: np.random.Generator, days: int, substeps: int) -> tuple[mb.Params, History]:
    """Parameters from the prior, and a history of theirs that stays well above the barrier."""
    while True:
        values = PAPER.space.values(rng.standard_normal(len(PAPER.space.names)))
        p = mb.Params(k=1.0, **{name: values[name] for name in PAPER.estimated})
        stationary = p.replace(sigma_z=0.0, y_0=rng.normal(p.ybar, (2 * p.mu) ** -0.5))
        seed = int(rng.integers(2**31))
        paths = mb.simulate_paths(stationary, horizon=days * DT, steps=days * substeps, paths=1, seed=seed)
        x = np.asarray(paths.x)[::substeps, 0]
        if np.ptp(x) < 1.5:
            return moved_origin(p, x[-1]), History(x - x[-1], DT)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    for name, default in {"histories": 20, "days": 500, "substeps": 8, "draws": 150, "seed": 0}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    args = parser.parse_args()

    ranks, divergences = [], 0
    for index in range(args.histories):
        rng = np.random.default_rng([args.seed, index])
        truth, history = simulate(rng, args.days, args.substeps)
        options = Options(chains=2, draws=args.draws, target_accept=0.8, seed=index)
        statistics = sample_posterior(HistoryProblem(history), Stages(options)).modes[0].draws
        values = PAPER.space.values(statistics["z"])
        ranks.append({name: float(np.mean(values[name] < getattr(truth, name))) for name in PAPER.estimated})
        divergences += statistics["diverging"].sum()
        print(
            f"history {index + 1}, ranks:", *(f"{rank:.2f}" for rank in ranks[-1].values()), file=sys.stderr
        )

    rank = pd.DataFrame(ranks)
    table = pd.DataFrame(
        {f"in {level:.0%}": ((rank - 0.5).abs() <= level / 2).mean() for level in (0.5, 0.9)}
    )
    table["mean rank"] = rank.mean()
    table.loc["all"] = table.mean()
    print(table.round(2).to_string())
    print(f"Standard error of one parameter's 90% coverage: {(0.09 / len(rank)) ** 0.5:.2f}")
    print(f"Divergences: {divergences} in {2 * args.histories * args.draws} draws")


if __name__ == "__main__":
    main()
