"""The fast pricer's largest error against the accurate one, over the corners of what real chains ask for."""

import itertools

import numpy as np
import pandas as pd
from tables import print_table

import marketron_bayes as mb
from marketron_bayes.pricing.fast import suited_refinement
from marketron_bayes.runtime import cache_compiled_code

WINDOWS = {"0.04 to 0.5 years": np.geomspace(0.04, 0.5, 9), "a week to 2 years": np.geomspace(0.02, 2, 11)}
DYNAMICS = {  # sigma0, beta and mu, by the at-the-money vols that they give
    "7 to 38%": ((0.07, 30.0, 3.0), (0.07, 100.0, 20.0), (0.2, 100.0, 20.0)),
    "41 to 80%": ((0.35, 100.0, 20.0), (0.5, 10.0, 10.0), (0.7, 4.0, 5.0)),
}
TILTS, RHOS = (0.6, 0.95), (-0.5, -0.95)


def errors(params: mb.Params, maturities: np.ndarray) -> dict[str, float]:
    surface = mb.simulate_surface(params, maturities=maturities, noise=0.0)
    level = suited_refinement(surface, params.rho)
    pricers = {
        "bp at refinement 0": mb.surface_pricer(surface, refinement=0),
        "bp at the suited one": mb.surface_pricer(surface, refinement=level),
        "bp with `near=`": mb.surface_pricer(surface, near=params),
    }
    return {"suited refinement": level} | {
        name: 1e4 * np.abs(pricer(params) - surface.column("iv")).max() for name, pricer in pricers.items()
    }


def row(window: str, vols: str, rho: float) -> dict[str, str]:
    corners = (
        mb.Params(sigma0=sigma0, alpha=2 * tilt * beta**0.5, beta=beta, mu=mu, c=0.02, k=1.5, rho=rho)
        for (sigma0, beta, mu), tilt in itertools.product(DYNAMICS[vols], TILTS)
    )
    worst = pd.DataFrame(errors(params, WINDOWS[window]) for params in corners).astype(float).max()
    return {"maturities": window, "vols": vols, "`rho`": str(rho)} | {
        str(name): f"{value:.2g}" for name, value in worst.items()
    }


if __name__ == "__main__":
    cache_compiled_code()
    print_table(row(*case) for case in itertools.product(WINDOWS, DYNAMICS, RHOS))
