"""Speed in units of one gradient of the paper's explicit scheme, and beside Heston's model, all in this one run.

Functions are timed on one core, at the fastest of several repeats. Commands use every core, from a cold cache to
the report. A row whose file is not given is left out.
"""

import argparse
import json
import os
import platform
import tempfile
from pathlib import Path

import jax
import numpy as np
import peers
from baseline import explicit_pricer
from timing import afresh, command, fastest, line

import marketron_bayes as mb
from marketron_bayes.market.load import DatedChains
from marketron_bayes.model.problem import Problem
from marketron_bayes.parallel import cores
from marketron_bayes.pricing import audit
from marketron_bayes.runtime import compiled
from marketron_bayes.sampling.modes import climb

TARGETS = {
    "default": 4.5,
    "index": 6,
    "physical": 7,
    "history": 12,
    "staged": 8,
    "cut": 12,
    "vix": 20,
    "crash": 15,
    "signal": 30,
    "next": 5,
}


def gradient_seconds(problem: Problem, z: np.ndarray) -> float:
    gradient, target = (
        compiled(jax.value_and_grad(lambda at, own: own.energy(at))),
        jax.device_put(problem.target),
    )
    return fastest(lambda: gradient(z, target), 100)


def on_one_core(chain: str) -> float:
    """Time the pricers at the posterior's mode, and return the unit in seconds. JAX must not have started."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    surface = mb.load_surface(chain)
    problem = Problem(surface, mb.Spec())
    z = climb(problem.target, np.array([0, 1, 0, 0, -2.0, 0, 0, 0]), slice(0, problem.space.n_forward))
    params, explicit = problem.params(z), explicit_pricer(surface)
    baseline = jax.jit(jax.value_and_grad(lambda p: ((explicit(p) - surface.column("iv")) ** 2).mean() / 2))
    unit, ours = fastest(lambda: baseline(params), 2), gradient_seconds(problem, z)
    line(f"The unit, on {len(surface)} quotes", f"{unit:.2f} s", "1")
    error = audit.error_bp(problem.pricer, [params], audit.accurate_vols(surface, [params], 0.0))
    line("Likelihood gradient", f"{1e3 * ours:.1f} ms, within {error:.1f} bp", f"1/{unit / ours:.0f}")
    dense = Problem(mb.load_surface(chain, strikes=125), mb.Spec())
    many = gradient_seconds(dense, z)
    line(f"The same on {len(dense.surface)} quotes", f"{1e3 * many:.1f} ms", f"1/{unit / many:.0f}")
    price = fastest(lambda: problem.quote_vols(z), 200)
    line("Our surface", f"{1e3 * price:.1f} ms")
    for name, seconds in peers.surfaces(surface):
        line(f"Heston's by {name}", f"{1e3 * seconds:.2f} ms", f"{seconds / price:.2f} of ours")
    return unit


def timed(name: str, what: str, arguments: list[object], unit: float, folder: Path, cache: Path) -> float:
    """Print one command's row, and return its effective draws a second."""
    wall, cpu, memory = command(*arguments, "--out", folder / name, "--overwrite", cache=cache)
    summary = json.loads((folder / name / "summary.json").read_text())
    figure = f"{wall:.0f} s, {cpu:.0f} s of CPU, {memory:.1f} GB, ESS {summary['min_ess_bulk']:.0f}"
    line(what, figure + ("" if summary["converged"] else ", FAILED"), f"{wall / unit:.1f}", TARGETS[name])
    return summary["min_ess_bulk"] / wall


def long_history(closes: str, unit: float, folder: Path, cache: Path) -> None:
    """Print the row of `physical --signal` on all the closes, together with its test of k = mu."""
    until, out = f"{mb.load_closes(closes).index[-1]:%Y-%m-%d}", folder / "history"
    run = command("physical", closes, "--signal", "--until", until, "--out", out, "--overwrite", cache=cache)
    test = command("equilibrium", out, cache=cache)
    wall, cpu, memory = run[0] + test[0], run[1] + test[1], max(run[2], test[2])
    returns = json.loads((out / "summary.json").read_text())["returns"]
    what, figure = (
        f"`physical --signal` and `equilibrium`, {returns} returns",
        f"{wall:.0f} s, {cpu:.0f} s of CPU",
    )
    line(what, f"{figure}, {memory:.1f} GB", f"{wall / unit:.1f}", TARGETS["history"])


def commands(given: argparse.Namespace, unit: float, folder: Path, caches: Path) -> None:
    surface, index = mb.load_surface(given.chain), ["--model", "index"]
    measured = folder / "physical" if given.closes and "physical" in given.rows else None
    with_vix, vix = given.vix or (None, None)
    rows: dict[str, tuple[str, list[object]]] = {
        "default": ("`calibrate`", ["calibrate", given.chain]),
        "index": ("`calibrate --model index`", ["calibrate", given.chain, *index]),
        "physical": ("`physical`, five years", ["physical", given.closes, "--until", surface.quoted_at[:10]]),
        "cut": (
            "`index`, cut from that physical run",
            ["calibrate", given.chain, *index, "--physical-run", measured],
        ),
        "vix": ("`index` with the VIX", ["calibrate", with_vix, *index, "--vix", vix]),
        "crash": ("`index` on a crash day", ["calibrate", given.crash, *index]),
        "signal": ("`calibrate --model signal`", ["calibrate", given.chain, "--model", "signal"]),
    }
    rates = {
        name: timed(name, what, arguments, unit, folder, caches / name)
        for name, (what, arguments) in rows.items()
        if name in given.rows and None not in arguments
    }
    if "history" in given.rows and given.closes:
        long_history(given.closes, unit, folder, caches / "history")
    if "staged" in given.rows and (folder / "history").exists():
        arguments = ["calibrate", given.chain, "--model", "staged", "--physical-run", folder / "history"]
        timed("staged", "`staged`, given that history", arguments, unit, folder, caches / "staged")
    if "next" in given.rows and given.panel:
        first, second = (
            ["calibrate", given.panel, *index, "--date", day]
            for day in sorted(DatedChains(given.panel, {}).dates)[:2]
        )
        command(*first, "--out", folder / "last", "--overwrite", "--no-analyses", cache=caches / "index")
        what = "The next day's `index`, with the last day's run and cache"
        timed("next", what, [*second, "--start-from", folder / "last"], unit, folder, caches / "index")
    if given.no_peer:
        return
    seconds, effective = afresh(peers.posterior, surface)
    line(
        "NumPyro's NUTS on Heston's model",
        f"{seconds:.0f} s, {effective / seconds:.0f} effective draws a second",
    )
    for name in sorted({"default", "index"} & set(rates)):
        share = rates[name] * seconds / effective
        line(
            f"{rows[name][0]}, to the report",
            f"{rates[name]:.0f} effective draws a second",
            f"{share:.2f} of that",
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("chain")
    parser.add_argument("--closes", help="the index's, up to the chain's date")
    parser.add_argument("--crash", help="a chain with very high vols")
    parser.add_argument("--vix", nargs=2, metavar=("CHAIN", "VIX_CHAIN"), help="both markets on one day")
    parser.add_argument("--panel", help="a file with chains of successive days")
    parser.add_argument(
        "--rows", nargs="*", choices=TARGETS, default=list(TARGETS), help="the commands to time"
    )
    parser.add_argument("--no-peer", action="store_true", help="leave out NUTS on Heston's model")
    parser.add_argument("--keep", type=Path, help="keep the runs in this folder")
    options = parser.parse_args()
    print(
        f"{platform.machine()}, {cores()} cores, Python {platform.python_version()}, JAX {jax.__version__}\n"
    )
    print("| what | measured | ratio | target |\n|---|---|---|---|", flush=True)
    seconds = afresh(on_one_core, options.chain)
    with tempfile.TemporaryDirectory() as temporary:
        commands(options, seconds, options.keep or Path(temporary), Path(temporary) / "caches")
