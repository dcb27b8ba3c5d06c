"""The fast pricer's largest error in bp at each refinement, on surfaces from the accurate one."""

import numpy as np

import marketron_bayes as mb
from marketron_bayes.runtime import cache_compiled_code

CASES = {
    "Vol 7%": {"sigma0": 0.07, "alpha": 10.2, "beta": 31.6, "mu": 7.3},
    "`rho` -0.95": {"sigma0": 0.12, "alpha": 6.2, "beta": 15.0, "mu": 6.0, "rho": -0.95},
    "`rho` -0.95, `beta` 100, `mu` 20": {
        "sigma0": 0.07,
        "alpha": 12.0,
        "beta": 100.0,
        "mu": 20.0,
        "rho": -0.95,
    },
    "Vol 70%": {"sigma0": 0.7, "alpha": 2.5, "beta": 2.0, "mu": 5.0, "rho": -0.7},
}
WINDOWS = {"0.04 to 0.5 years": np.geomspace(0.04, 0.5, 9), "A week to 2 years": np.geomspace(0.02, 2, 11)}


def errors(params: mb.Params, maturities: np.ndarray) -> str:
    surface = mb.simulate_surface(params, maturities=maturities, noise=0.0)
    vols = (mb.surface_pricer(surface, refinement=level)(params) for level in range(3))
    return " / ".join(f"{1e4 * np.abs(each - surface.column('iv')).max():.1f}" for each in vols)


if __name__ == "__main__":
    cache_compiled_code()
    print(f"| refinement 0 / 1 / 2 | {' | '.join(WINDOWS)} |\n|---|---|---|")
    for label, values in CASES.items():
        params = mb.Params(c=0.02, k=1.5, **values)
        print(
            f"| {label} | {' | '.join(errors(params, window) for window in WINDOWS.values())} |", flush=True
        )
