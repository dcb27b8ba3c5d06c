"""How right is the test of k = mu on a long history of closes?

    python benchmarks/long_history.py verdicts   # size and power on simulated histories
    python benchmarks/long_history.py effort     # the quick evidence against the full one, and two seeds of that
    python benchmarks/long_history.py bias       # the error of the mode, against histories of 16 steps a day
    python benchmarks/long_history.py particles CLOSES   # the filter against a particle filter, on 25 years

Histories are simulated by `simulate_paths` at 16 steps a day, which knows nothing of the filter's daily law.
"""

import argparse
from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd
from tables import print_table

import marketron_bayes as mb
from marketron_bayes.analysis.time_scales import evidence
from marketron_bayes.model.history.filter import History
from marketron_bayes.model.history.window import as_history, last_years
from marketron_bayes.model.long_history import filter as long_filter
from marketron_bayes.model.long_history.day import coefficients, one_day
from marketron_bayes.model.long_history.models import LongProblem, Model
from marketron_bayes.model.space import as_params
from marketron_bayes.runtime import cache_compiled_code
from marketron_bayes.sampling import importance

DAYS_A_YEAR, STEPS_A_DAY = 252, 16
# Near the fits to the S&P 500 since 1990, with two rates and with one.
FITTED = {"sigma0": 0.13, "tilt": 0.69, "swing": 0.8, "power": 3.3, "sharpe": 0.5}
FITTED |= {"mu": 23.0, "k": 1.6, "rho": -0.89, "drive": 1.2, "lean": -0.8}
FITTED_EQUAL = FITTED | {"mu": 9.0, "k": 9.0, "rho": -0.92, "drive": 0.57, "lean": 0.76}
# By name: the parameters, the years, the number of histories, and whether the price also jumps.
CASES = {
    "k = mu = 9, as fitted with one rate": (FITTED_EQUAL, 25, 10, False),
    "k = mu = 5, else as fitted with two": (FITTED | {"mu": 5.0, "k": 5.0}, 25, 5, False),
    "k = mu = 20, else as fitted with two": (FITTED | {"mu": 20.0, "k": 20.0}, 25, 5, False),
    "k = mu = 9, with jumps": (FITTED_EQUAL, 25, 5, True),
    "mu = 23, k = 1.6": (FITTED, 25, 10, False),
}
JUMPS_A_YEAR, JUMP_SIZE = 3.0, 3.0  # a jump's standard deviation, in those of its day


def values_at(truth: dict[str, float]) -> dict:
    return Model().space.values(Model().space.unconstrained(truth))


def histories(
    truth: dict[str, float], years: int, count: int, seed: int, jumps: bool = False
) -> list[History]:
    p, rng = as_params(values_at(truth)), np.random.default_rng([seed, 1])
    paths = mb.simulate_paths(
        p, horizon=years, steps=years * DAYS_A_YEAR * STEPS_A_DAY, paths=count, seed=seed
    )
    x, z = np.asarray(paths.x)[::STEPS_A_DAY], np.asarray(paths.y)[::STEPS_A_DAY] - p.ybar
    if jumps:
        daily_sd = p.sigma0 * (1 + p.alpha * z + p.beta * z**2) ** (p.power / 2) / np.sqrt(DAYS_A_YEAR)
        happens = rng.random(x.shape) < JUMPS_A_YEAR / DAYS_A_YEAR
        x = x + np.cumsum(happens * JUMP_SIZE * daily_sd * rng.standard_normal(x.shape), axis=0)
    return [History(column, 1 / DAYS_A_YEAR) for column in x.T]


def factors(history: History, effort: evidence.Effort, seed: int = 0) -> list[evidence.Factors]:
    found = evidence.rivals(LongProblem(Model(), history), np.random.default_rng(seed), effort)
    return [evidence.factors(*each) for each in found.items()]


def verdicts(share: float) -> Iterator[dict]:
    for seed, (name, (truth, years, count, jumps)) in enumerate(CASES.items()):
        simulated = histories(truth, years, max(round(share * count), 1), seed, jumps)
        results = [factors(history, evidence.QUICK) for history in simulated]
        said = [evidence.joint_verdict(result) for result in results]
        logs = np.array([[row["log_bayes_factor_equal"] for row in result] for result in results])
        ranges = {
            f"log factor, {returns}": f"{column.min():.1f} to {column.max():.1f}"
            for returns, column in zip(evidence.RETURNS, logs.T, strict=True)
        }
        counts = {each: said.count(each) for each in ("driven", "undetermined", "equilibrium")}
        yield {"truth": name, "years": years} | counts | ranges


def effort(share: float) -> Iterator[dict]:
    for seed, (name, (truth, years, _, jumps)) in list(enumerate(CASES.items()))[:: round(2 / share)]:
        (history,) = histories(truth, years, 1, seed, jumps)
        runs = factors(history, evidence.QUICK), *(factors(history, evidence.FULL, seed) for seed in (1, 2))
        for quick, full, again in zip(*runs, strict=True):
            named = {"quick": quick, "full": full, "full, another seed": again}
            logs = {
                label: f"{row['log_bayes_factor_equal']:.2f} ± {row['log_bayes_factor_error']:.2f}"
                for label, row in named.items()
            }
            yield {"truth": name, "returns": full["returns"]} | logs


def mode(history: History) -> dict:
    problem = LongProblem(Model(), history)
    modes = importance.laplace(problem, problem.starts())
    return Model().space.values(problem.points_at(modes.means[[modes.weights.argmax()]])[0])


def bias(share: float) -> list[dict]:
    def measures(values: dict) -> pd.Series:
        logs = {f"log {name}": np.log(values[name]) for name in ("mu", "k")}
        return pd.Series(logs | {name: values[name] for name in ("rho", "rho_x_theta")}, dtype=float)

    simulated = histories(FITTED, 25, max(round(40 * share), 2), seed=100)
    errors = pd.DataFrame([measures(mode(history)) - measures(values_at(FITTED)) for history in simulated])
    table = errors.agg(["mean", "sem", "std"]).T.round(3).reset_index()
    return table.set_axis(["quantity", "mean error", "its standard error", "scatter"], axis=1).to_dict(
        "records"
    )


def particle_log_likelihood(values: dict, history: History, count: int, rng: np.random.Generator) -> float:
    """A particle filter on the filter's own daily law. It assumes no shape for the law of the state."""
    c, start = coefficients(values, history.dt, history.carry), long_filter.stationary_law(values, 0.0)
    covariance = [[start.memory_variance, start.covariance], [start.covariance, start.pull_variance]]
    state = rng.multivariate_normal([0.0, 0.0], covariance, count).T
    hidden = np.array([[c.hidden_memory, c.hidden_cross], [c.hidden_cross, c.hidden_pull]])[..., 0]
    day = jax.jit(lambda state, change: one_day(c, state[0], state[1], 0.0, change, False))
    root, total = np.linalg.cholesky(hidden), 0.0
    for change in np.diff(history.x):
        law = jax.device_get(day(state, change))
        weights = np.cumsum(np.exp(law.log_density))
        total += np.log(weights[-1] / count)
        chosen = np.searchsorted(weights, (rng.random() + np.arange(count)) / count * weights[-1])
        state = np.array([law.memory, law.pull])[:, chosen] + root @ rng.standard_normal((2, count))
    return total


def particles(closes: str, share: float) -> list[dict]:
    history = as_history(last_years(mb.load_closes(closes), 25), 0.0)
    values, count = mode(history), round(10_000 * share)
    own = float(long_filter.log_likelihood(values, history)[0])
    logs = [particle_log_likelihood(values, history, count, np.random.default_rng(seed)) for seed in range(3)]
    row = {"returns": len(history.x) - 1, "particles": count, "filter": f"{own:.2f}"}
    return [row | {"particle filters": ", ".join(f"{log:.2f}" for log in logs)}]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", choices=["verdicts", "effort", "bias", "particles"])
    parser.add_argument("closes", nargs="?", help="for particles: a file of daily closes")
    parser.add_argument("--share", type=float, default=1.0, help="of the study's full size")
    arguments = parser.parse_args()
    if arguments.study == "particles" and not arguments.closes:
        parser.error("particles needs a file of closes")
    cache_compiled_code()
    studies = {"verdicts": verdicts, "effort": effort, "bias": bias}
    studies["particles"] = lambda share: particles(arguments.closes, share)
    print_table(studies[arguments.study](arguments.share))
