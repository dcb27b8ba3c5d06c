"""Does the variance premium's interval cover the truth, and does the test of options against closes work?

    python benchmarks/physical_premium.py --markets 40
    python benchmarks/physical_premium.py --markets 2 --exact

Each market has index-like parameters of its own, five years of closes, and four chains of 30 quotes on its last day:

    zero       priced with the very dynamics of the closes, and no price of risk
    premium    with a Sharpe ratio near 1 and a memory half as fast, but the same volatility and rho
    level      with the same sigma(y) and rho, but a memory that rests 0.2 higher
    different  with 1.6 times the vol of vol, and rho higher by 0.2

Both posteriors are Laplace's approximations, at the mode that a search from the truth finds. --exact repeats each case
with calibrate, wedge and agreement themselves, and prints the two side by side.
"""

import argparse
import sys

import numpy as np
import pandas as pd

import marketron_bayes as mb
from marketron_bayes.analysis.closes.agreement import compared
from marketron_bayes.analysis.closes.invariants import invariants
from marketron_bayes.analysis.wedge import premium
from marketron_bayes.analysis.wedge.data_support import SAMPLE
from marketron_bayes.analysis.wedge.measures import Pairs
from marketron_bayes.dynamics.params import among
from marketron_bayes.market.smiles.vix import HORIZON
from marketron_bayes.model.history.returns import HistoryProblem
from marketron_bayes.model.history.today import last_memory
from marketron_bayes.model.history.window import as_history
from marketron_bayes.model.joint import resting_at
from marketron_bayes.model.problem import Problem
from marketron_bayes.model.space import Space
from marketron_bayes.model.synthetic import QUOTED_AT
from marketron_bayes.pricing.log_contract import mean_variance
from marketron_bayes.runtime import cache_compiled_code
from marketron_bayes.sampling.modes import find_modes

DATES = pd.bdate_range(end=QUOTED_AT.normalize(), periods=1300)
SUBSTEPS, DRAWS, PREMIUM_DRAWS = 8, 400, 100
FREE = {
    "tilt": {"prior": "uniform", "lower": 0.0, "upper": 0.97},
    "rho": {"prior": "uniform", "lower": -0.95, "upper": 0.0},
    "displacement": {"prior": "normal", "mean": 0.0, "sd": 1.0},
    "fbar": {"prior": "normal", "mean": 0.05, "sd": 0.1},
}
SPEC = mb.load_spec({"parameters": FREE | {"c": 0.0, "k": 2.0}})


def market(rng: np.random.Generator) -> tuple[mb.Params, pd.Series]:
    """The physical parameters, with the memory of the last day, and the closes."""
    sigma0, vol_of_vol, mu = np.exp(rng.normal(np.log([0.12, 0.35, 12.0]), 0.2))
    root, rho = vol_of_vol / sigma0, rng.uniform(-0.85, -0.6)
    alpha = 2 * rng.uniform(0.6, 0.9) * root
    p = mb.Params(sigma0=sigma0, alpha=alpha, beta=root**2, mu=mu, c=0.0, k=2.0, rho=rho, fbar=0.0)
    years, steps = (DATES[-1] - DATES[0]).days / 365, SUBSTEPS * (len(DATES) - 1)
    walk = mb.simulate_paths(p, horizon=years, steps=steps, paths=1, seed=int(rng.integers(2**31)))
    x = np.asarray(walk.x)[::SUBSTEPS, 0]
    return p.replace(y_0=float(walk.y[-1, 0])), pd.Series(100 * np.exp(x - x[-1]), DATES)


def cases(p: mb.Params) -> dict[str, mb.Params]:
    rest = p.alpha / (2 * p.beta) + 0.2  # from the memory of least volatility
    tilt = rest / np.sqrt(rest**2 + 1 / p.beta - (p.alpha / (2 * p.beta)) ** 2)
    return {
        "zero": p,
        "premium": p.replace(fbar=0.12, mu=p.mu / 2),
        "level": p.replace(**{name: float(value) for name, value in resting_at(vars(p), tilt).items()}),
        "different": p.replace(alpha=1.6 * p.alpha, beta=1.6**2 * p.beta, rho=p.rho + 0.2),
    }


def month_vol(p: mb.Params) -> float:
    """Under the physical measure, in closed form: with no coupling the memory is Ornstein and Uhlenbeck's."""
    once, twice = (-np.expm1(-rate * HORIZON) / (rate * HORIZON) for rate in (p.mu, 2 * p.mu))
    z = p.y_0 - p.ybar
    return (
        100 * p.sigma0 * np.sqrt(1 + p.alpha * z * once + p.beta * (z**2 * twice + (1 - twice) / (2 * p.mu)))
    )


def approximate(
    problem: Problem | HistoryProblem, p: mb.Params, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Draws of every parameter from Laplace's approximation."""
    known = vars(p) | {"tilt": p.alpha / (2 * p.beta**0.5), "vol_of_vol": p.sigma0 * p.beta**0.5}
    known |= {"displacement": (p.y_0 - p.ybar) * (2 * p.mu) ** 0.5, "sharpe": 0.0, "c": 0.05}
    start = problem.space.unconstrained(known | {"error_scale": 0.002, "error_roughness": 0.002})
    values = problem.space.values(find_modes(problem.target, start[None])[0].shape.draw(DRAWS, rng))
    return {name: np.broadcast_to(value, DRAWS) for name, value in among(values).items()}


def priors(*spaces: Space) -> tuple:
    return tuple(invariants(space.prior_sample(SAMPLE)) for space in spaces)


def study(index: int, seed: int, exact: bool) -> list[dict]:
    rng = np.random.default_rng([seed, index])
    p, closes = market(rng)
    history = HistoryProblem(as_history(closes, 0.0), 1)
    physical = approximate(history, p, rng)
    physical |= {"y_0": last_memory(physical, history.history, history.grid, rng), "sigma_z": np.zeros(DRAWS)}
    measured = mb.estimate_physical(closes, until=DATES[-1], draws=300) if exact else None
    rows, t = [], np.array([0.0, HORIZON])
    for name, q in cases(p).items():
        surface = mb.simulate_surface(q, maturities=(0.06, 0.2, 0.45), noise=0.002, seed=index)
        priced = 100 * float(mean_variance(q, HORIZON, 0.02, 0.01)[0]) ** 0.5
        row = {"market": index, "case": name, "truth": 0.0 if q is p else priced - month_vol(p)}
        problem = Problem(surface, SPEC, 1)
        implied = approximate(problem, q, rng)
        some = [{key: column[:PREMIUM_DRAWS] for key, column in side.items()} for side in (implied, physical)]
        found = premium.summarized(t, premium.variances(Pairs(*some, {}), surface, t, 512, rng), surface)
        results = {
            "Laplace": (
                found,
                compared(*map(invariants, (implied, physical)), priors(problem.space, history.space)),
            )
        }
        if exact:
            options = {"physical": "fixed", "chains": 2, "draws": 200, "analyses": False}
            run = mb.calibrate(surface, SPEC, physical_run=measured, **options)
            results["exact"] = mb.wedge(run, horizon=HORIZON)["variance_premium"], mb.agreement(run)
        rows += [
            row | {"method": method, "verdict": test["verdict"]} | found["at_30_days"]["difference"]
            for method, (found, test) in results.items()
        ]
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--markets", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--exact", action="store_true")
    args = parser.parse_args()
    cache_compiled_code()
    rows = []
    for index in range(args.markets):
        rows += (own := study(index, args.seed, args.exact))
        print(pd.DataFrame(own).round(3).to_string(header=not index, index=False), file=sys.stderr)
    table = pd.DataFrame(rows).eval(
        "covered = lower <= truth <= upper\nwidth = upper - lower\nerror = median - truth"
    )
    table["conflict"], table["borderline"] = (table["verdict"] == name for name in ("conflict", "borderline"))
    means = table.groupby(["case", "method"], sort=False)[
        ["truth", "covered", "width", "error", "conflict", "borderline"]
    ].mean()
    print(means.round(2).to_string())
    print(f"Standard error of a 90% coverage: {(0.09 / args.markets) ** 0.5:.2f}")


if __name__ == "__main__":
    main()
