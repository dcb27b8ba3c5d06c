"""Can the intervals be trusted on real chains?

First, for the first chain: the 90% intervals and the fit at 5 and at 20 strikes an expiry. Then, for each chain:
the share of left-out quotes inside their 90% predictive intervals, from three calibrations that each lack every
third expiry.
"""

import argparse

import numpy as np
from tables import folds, print_table

import marketron_bayes as mb
from marketron_bayes.runs.draws import band, draws_of


def density_row(path: str, strikes: int) -> dict[str, object]:
    surface = mb.load_surface(path, strikes=strikes)
    run = mb.calibrate(surface, draws=750, analyses=False)
    parameters = run.summary["modes"][0]["parameters"]
    widths = {
        f"width of {name}": parameters[name]["upper"] - parameters[name]["lower"] for name in ("sigma0", "mu")
    }
    fits = {
        "RMSE": run.summary["rmse_vol_points"],
        "least squares": mb.fit(surface, starts=4)[0].rmse_vol_points,
    }
    return {"quotes": len(surface)} | widths | fits


def covered(surface: mb.Surface) -> np.ndarray:
    """Whether each quote lies in its interval when its expiry is left out."""
    inside, rng, iv = np.zeros(len(surface), dtype=bool), np.random.default_rng(0), surface.column("iv")
    for fold in folds(surface):
        draws = draws_of(mb.calibrate(surface.with_quotes(surface.quotes[~fold]), draws=150, analyses=False))
        pricer = mb.surface_pricer(surface, refinement=draws.facts["refinement"])
        vols = np.array([pricer(draws.problem.params(z)) for z in draws.flat_unconstrained(300)])
        interval = band(vols + draws.problem.errors.new_errors(vols.shape, draws.flat(300), rng))
        inside[fold] = ((interval["lower"] <= iv) & (iv <= interval["upper"]))[fold]
    return inside


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("chains", nargs="+")
    paths = parser.parse_args().chains
    print_table(density_row(paths[0], strikes) for strikes in (5, 20))
    results = {surface.quoted_at[:10]: covered(surface) for surface in map(mb.load_surface, paths)}
    results["pooled"] = np.concatenate(list(results.values()))
    print_table(
        {"chain": name, "quotes": len(inside), "covered": f"{inside.mean():.1%}"}
        for name, inside in results.items()
    )
