"""One set of dynamics for several days, with a state for each day.

    python inference/hierarchical.py                                   # on simulated days
    python inference/hierarchical.py CHAINS.csv 2019-04-25 2019-05-02  # on these dates of a file

Every parameter is shared but `displacement`, which says how far the memory is from its rest on each day. The days'
displacements are draws from one normal distribution, whose centre and spread are estimated too.

Only the middle day is calibrated. Its posterior shows where to train an emulator for each day. Short pilot runs of the
joint model then move the emulators to the joint posterior, and the final draws are checked against the PDE.
"""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import MCMC, NUTS
from scipy.optimize import minimize_scalar
from scipy.special import softmax

import marketron_bayes as mb

Draws = dict[str, np.ndarray]
STATE, SCALES = "displacement", ("error_scale", "error_roughness")
# The quotes all but fix these once the others are known. `whitened` does best if they are sampled last.
SAMPLED_LAST = ("sigma0", "power", "rho", "feedback", "swing")
MOST_PILOTS, MOST_FINAL_RUNS = 2, 2
CHAINS = 2
PILOT_DRAWS = 400  # for each chain
MAX_R_HAT, MIN_ESS, MAX_DISTANCE = 1.01, 400, 0.1  # the thresholds of `calibrate`
TRUTH = {"sigma0": 0.1, "tilt": 0.8, "swing": 1.1, "mu": 12.0, "k": 15.0, "rho": -0.65, "power": 1.3}
TRUTH |= {"feedback": -0.8, "c_x": 0.0}
TRUE_STATES = (-0.2, 0.3, 0.8)


def simulated_days() -> dict[str, mb.Surface]:
    return {
        f"day {day + 1}": mb.simulate_surface(
            mb.to_params(TRUTH | {STATE: state}, "index"), maturities=(0.06, 0.2, 0.45), noise=0.002, seed=day
        )
        for day, state in enumerate(TRUE_STATES)
    }


def settings_of(spec: mb.Spec) -> dict[str, float | mb.Prior]:
    settings = dict(zip(SCALES, (spec.errors.scale, spec.errors.roughness), strict=True)) | spec.parameters
    if not all(isinstance(settings.get(name), mb.Prior) for name in (*SCALES, STATE)):
        raise SystemExit(f"The spec needs priors for {STATE} and for both error scales, as index has.")
    return settings


def shared_names(pricer: mb.EmulatedPricer) -> list[str]:
    """The error scales and the dynamics, in the order in which they are sampled."""
    names = [*SCALES, *(name for name in pricer.names if name != STATE)]
    return sorted(names, key=lambda name: SAMPLED_LAST.index(name) if name in SAMPLED_LAST else -1)


def joint_model(pricers: dict[str, mb.EmulatedPricer], spec: mb.Spec) -> Callable[[], None]:
    priors = {
        name: settings_of(spec)[name].to_numpyro() for name in shared_names(next(iter(pricers.values())))
    }

    def model() -> None:
        shared = {name: numpyro.sample(name, prior) for name, prior in priors.items()}
        centre = numpyro.sample("state_centre", spec.parameters[STATE].to_numpyro())
        spread = numpyro.sample("state_spread", dist.LogNormal(np.log(0.5), 0.7))
        for day, pricer in pricers.items():
            with numpyro.handlers.scope(prefix=day):
                state = numpyro.sample(STATE, dist.Normal(centre, spread))
                vols = pricer.in_model(mb.to_params(shared | {STATE: state}, spec))
                quotes = mb.QuoteLikelihood(
                    pricer.surface, vols, *(shared[name] for name in SCALES), spec=spec
                )
                numpyro.sample("iv", quotes, obs=pricer.surface.column("iv"))

    return model


def of_day(draws: Draws, day: str) -> Draws:
    """The shared draws and one day's own, under the names that a model of that day alone would give them."""
    own = {
        name.removeprefix(f"{day}/"): values for name, values in draws.items() if name.startswith(f"{day}/")
    }
    return {name: values for name, values in draws.items() if "/" not in name} | own


def end_to_end(draws: Draws) -> Draws:
    return {name: np.concatenate(values) for name, values in draws.items()}


def first_guess(run: mb.Run, days: dict[str, mb.Surface], rng: np.random.Generator) -> Draws:
    """The draws of one day's run, with its state moved to fit each of the days."""
    calibrated = mb.emulated_pricer(run)
    known = calibrated.draws
    draws = {name: known[name] for name in shared_names(calibrated)}
    typical = {name: np.median(values) for name, values in draws.items()}

    def misfit(state: float, pricer: Callable[[mb.Params], np.ndarray], quotes: np.ndarray) -> float:
        return float(
            np.mean((np.asarray(pricer(mb.to_params(typical | {STATE: state}, run.spec))) - quotes) ** 2)
        )

    deviations = known[STATE] - np.median(known[STATE])
    for day, surface in days.items():
        fitted = mb.surface_pricer(surface, refinement=0), surface.column("iv")
        # The variance has a minimum, beyond which lies a mirror image of each state. A grid finds the better side.
        start = min(
            np.median(known[STATE]) + np.linspace(-1.0, 3.0, 17), key=lambda state: misfit(state, *fitted)
        )
        state = minimize_scalar(misfit, bounds=(start - 0.25, start + 0.25), args=fitted).x
        draws[f"{day}/{STATE}"] = state + deviations + rng.normal(0, deviations.std() / 3, len(deviations))
    return draws


def sample(
    days: dict[str, mb.Surface], spec: mb.Spec, near: Draws, refinement: int, count: int, key: jax.Array
) -> Draws:
    """Two chains of `count` draws, on emulators that are trained around the draws `near`."""
    pricers = {
        day: mb.train_pricer(surface, spec, of_day(near, day), refinement=refinement)
        for day, surface in days.items()
    }
    kernel = NUTS(mb.whitened(joint_model(pricers, spec), near), max_tree_depth=8)
    mcmc = MCMC(
        kernel,
        num_warmup=min(count, 300),
        num_samples=count,
        num_chains=CHAINS,
        chain_method="parallel" if jax.local_device_count() >= CHAINS else "sequential",
        progress_bar=False,
    )
    mcmc.run(key)
    return jax.device_get(mcmc.get_samples(group_by_chain=True) | mcmc.get_extra_fields(group_by_chain=True))


def distance_from_pde(runs: dict[str, mb.Run]) -> float:
    """The most by which a probability differs from that of the PDE's joint posterior. The days share their draws."""
    weights = softmax(np.sum([run.summary["own_model"]["log_weights"] for run in runs.values()], axis=0))
    return float(np.abs(weights - weights.mean()).sum() / 2)


def prices_pass(runs: dict[str, mb.Run]) -> bool:
    each_day = all(run.summary["own_model"]["prices_passed"] for run in runs.values())
    return each_day and distance_from_pde(runs) <= MAX_DISTANCE


def fit(days: dict[str, mb.Surface], run: mb.Run, count: int, seed: int) -> tuple[Draws, dict[str, mb.Run]]:
    """The joint posterior's draws (chain, draw), and for each day a run that holds them."""
    near, keys = first_guess(run, days, np.random.default_rng(seed)), jax.random.key(seed)
    pilot_count = min(count // 4, PILOT_DRAWS)
    for pilot in range(MOST_PILOTS):
        print(f"Pilot run {pilot + 1}, on the coarsest grid.", flush=True)
        near = end_to_end(sample(days, run.spec, near, 0, pilot_count, jax.random.fold_in(keys, pilot)))
        if max(near[f"{day}/emulator_distance"].max() for day in days) < 1:
            break
    runs = {"first": run}
    for attempt in range(MOST_FINAL_RUNS):
        print("Sampling, and checking the draws against the PDE.", flush=True)
        refinement = max(each.summary["modes"][0]["refinement"] for each in runs.values())
        draws = sample(
            days, run.spec, near, refinement, count, jax.random.fold_in(keys, MOST_PILOTS + attempt)
        )
        runs = {
            day: mb.from_numpyro(
                of_day(draws, day), surface, run.spec, own_priors=[STATE], refinement=refinement
            )
            for day, surface in days.items()
        }
        if prices_pass(runs):
            break
        near = end_to_end(draws)
    return draws, runs


def posterior_table(draws: Draws, names: Sequence[str]) -> pd.DataFrame:
    rows = {
        name: dict(
            zip(("lower", "median", "upper"), np.quantile(draws[name], [0.05, 0.5, 0.95]), strict=True)
        )
        | {"r_hat": float(split_gelman_rubin(draws[name])), "ess": float(effective_sample_size(draws[name]))}
        for name in names
    }
    return pd.DataFrame(rows).T


def misfit_correlation(draws: Draws, days: dict[str, mb.Surface]) -> float:
    """The mean correlation of two days' errors, at like maturities and like distances from the money."""
    misfits = []
    for day, surface in days.items():
        T, errors = surface.column("T"), surface.column("iv") - draws[f"{day}/model_iv"].mean(axis=(0, 1))
        depth = surface.column("log_moneyness") / np.sqrt(T)
        cells = [pd.qcut(depth, 5, labels=False), pd.qcut(pd.Series(T).rank(method="first"), 3, labels=False)]
        misfits.append(pd.Series(errors).groupby(cells).mean())
    return float(pd.DataFrame(misfits).T.corr().to_numpy()[np.triu_indices(len(days), 1)].mean())


def main(arguments: Sequence[str] | None = None) -> tuple[pd.DataFrame, dict[str, mb.Run]]:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("chains", nargs="?", help="a file with the chains of several dates")
    parser.add_argument("dates", nargs="*", help="two or more of them, as YYYY-MM-DD")
    parser.add_argument("--model", default="index", help="a spec, by name or file")
    parser.add_argument(
        "--run", type=mb.load_run, help="a finished run of a nearby day, whose spec is then used"
    )
    parser.add_argument("--draws", type=int, default=5000, help="for each of two chains")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="a folder in which to save each day's run")
    options = parser.parse_args(arguments)
    if options.chains and len(set(options.dates)) < 2:
        parser.error("name at least two dates of that file")

    days = {date: mb.load_surface(options.chains, date=date) for date in options.dates} or simulated_days()
    settings_of(
        options.run.spec if options.run else mb.load_spec(options.model)
    )  # refuses an unsuited spec early
    middle = list(days.values())[len(days) // 2]
    run = options.run or mb.calibrate(
        middle, options.model, draws=100, analyses=False, seed=options.seed, progress=True
    )
    draws, runs = fit(days, run, options.draws, options.seed)
    if options.out:
        for day, each in runs.items():
            each.save(options.out / day, overwrite=True)

    shared = shared_names(mb.emulated_pricer(run))
    table = posterior_table(
        draws, [*shared, "state_centre", "state_spread", *(f"{day}/{STATE}" for day in days)]
    )
    print(table.round({"r_hat": 3, "ess": 0}).to_string(float_format="{:.4g}".format))
    for day, each in runs.items():
        print(f"{day}: RMSE {each.summary['rmse_vol_points']:.2f} vol points")
        if not each.summary["converged"]:
            print(f"  {each.summary['warnings'][0]}")
    mixed = table["r_hat"].max() <= MAX_R_HAT and table["ess"].min() >= MIN_ESS
    print(f"Converged: {mixed and all(each.summary['converged'] for each in runs.values())}.")
    print(
        f"Passed the check against the PDE: {prices_pass(runs)}, at a distance of {distance_from_pde(runs):.2f}."
    )
    correlation = max(misfit_correlation(draws, days), 0.0)
    print(
        f"The model takes the days' errors as independent. Their correlation is {correlation:.2f}, so the intervals of "
        f"the shared parameters may be up to {np.sqrt(1 + (len(days) - 1) * correlation):.1f} times too narrow."
    )
    return table, runs


if __name__ == "__main__":
    numpyro.set_host_device_count(CHAINS)  # a core for each chain; this must precede JAX's first computation
    main()
