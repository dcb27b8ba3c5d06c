"""The paper's experiments, rerun. CHAIN stands in for its SPX quotes, which are not public."""

import argparse
import dataclasses
from collections.abc import Callable, Iterator

import numpy as np
from tables import MODELS, print_table

import marketron_bayes as mb
from marketron_bayes.analysis.identifiability import geodesic, profiles, spectrum
from marketron_bayes.analysis.identifiability.chart import Chart, residuals
from marketron_bayes.arrays import backend
from marketron_bayes.dynamics.parameter_table import Q_BLOCK
from marketron_bayes.dynamics.params import NAMES, Value, among
from marketron_bayes.dynamics.reduction import NINE
from marketron_bayes.model.synthetic import build_surface
from marketron_bayes.pricing import black
from marketron_bayes.pricing.accurate import ACCURATE, smile
from marketron_bayes.pricing.schemes.expiry import SCHEMES, Expiry
from marketron_bayes.pricing.schemes.grid import SchemeGrid
from marketron_bayes.runtime import cache_compiled_code

Rows = Iterator[dict[str, object]]
OPERATING = mb.Params(
    sigma0=0.18, alpha=-0.4, beta=0.15, mu=2, c=0.08, k=1, g=1, ybar=0, sigma_z=0, rho=-0.3, fbar=0
)
FITS = {
    "first": mb.Params(sigma0=0.05823, alpha=2, beta=1.92349, mu=0.01, c=0.62824, k=1.00276),
    "second": mb.Params(
        sigma0=0.05004, alpha=0.34809, beta=0.50984, mu=0.00606, c=1.64334, k=0.86631, sigma_z=0.8
    ),
}
SMILE = ("sigma0", "alpha", "beta", "mu", "rho")


def log_prices(names: tuple[str, ...], refinement: int = 1) -> tuple[Chart, Callable[[Value], Value]]:
    """The paper's 54 out-of-the-money prices, as residuals in units of its noise: 0.5% of each price."""
    T, k = np.linspace(0.12, 1, 6)[:, None], np.linspace(-0.12, 0.12, 9)
    surface = build_surface(T, k, np.array(0.18), r=0, q=0, spread=0)
    pricer = mb.surface_pricer(surface, refinement=refinement)
    chart = Chart.at(among({name: OPERATING.value(name) for name in NAMES}), names, {"k"})
    vols = residuals(chart, pricer.lattice, pricer.to_quotes, 0.0)

    def prices(coordinates: Value) -> Value:
        return black.otm_price(
            surface.column("log_moneyness"), vols(coordinates) * np.sqrt(surface.column("T"))
        )

    return chart, lambda coordinates: backend(coordinates)[0].log(prices(coordinates)) / 0.005


def spectrum_and_widths(_: str) -> Rows:
    (chart, own), (_, other) = log_prices(NINE), log_prices(NINE, 2)
    # The paper takes logs of alpha and rho too. ybar and fbar are zero here, and stay linear.
    scale = [chart.base[name] if name in ("alpha", "rho") else 1.0 for name in NINE]
    jacobians = (spectrum.jacobian(f, chart.origin, step) * scale for f, step in ((own, 1e-4), (other, 2e-4)))
    result = spectrum.spectrum(*jacobians, list(NINE))
    for index, name in enumerate(NINE):
        eigen = {"eigenvalue": f"{result['eigenvalues'][index]:.2g}", "along": result["leading"][index]}
        yield eigen | {
            "resolved": result["resolved"][index],
            "parameter": name,
            "width": f"{result['widths'][index]:.2g}",
        }


def recovery(_: str) -> Rows:
    chart, function = log_prices(SMILE)
    rng, exact = np.random.default_rng(0), function(chart.origin)
    lower, upper = np.array([chart.limits(name) for name in SMILE]).T
    for noise in (0.005, 0.0005):
        fits = []
        for _ in range(8):
            observed = exact + noise / 0.005 * rng.standard_normal(len(exact))
            start = [chart.coordinate(name, chart.base[name] * rng.uniform(0.85, 1.15)) for name in SMILE]
            best, _ = profiles.minimize(
                lambda at, observed=observed: function(at) - observed, np.array(start), lower, upper
            )
            fits.append([chart.natural(name, at) for name, at in zip(SMILE, best, strict=True)])
        yield {"noise": f"{noise:.2%}"} | {
            name: f"{np.mean(x):.3g} ± {np.std(x, ddof=1):.2g}"
            for name, x in zip(SMILE, np.transpose(fits), strict=True)
        }


def mbam(_: str) -> Rows:
    chart, function = log_prices(NINE, 0)
    result = geodesic.mbam(function, chart.origin, chart.margins)
    end = {name: chart.natural(name, at) for name, at in zip(NINE, result["path"][-1], strict=True)}
    yield {
        "ending": result["ending"],
        "distance": result["distance"][-1],
        "step check": result["step_check"],
    } | end


def _fit_row(label: str, surface: mb.Surface, spec: str) -> dict[str, object]:
    best = mb.fit(surface, MODELS / f"{spec}.toml", starts=4)[0]
    facts = {"set-up": label, "RMSE": best.rmse_vol_points} | {
        name: getattr(best.params, name) for name in Q_BLOCK
    }
    return facts | {
        "at a bound": ", ".join(best.active_bounds),
        "pricing bp": round(best.pricing_error_bp, 1),
    }


def flat_fit(_: str) -> Rows:
    yield _fit_row("flat", mb.flat_surface(), "paper_first")


def spx_fits(chain: str) -> Rows:
    for name in FITS:
        yield _fit_row(name, mb.load_surface(chain), f"paper_{name}")


def narrow_domain(_: str) -> Rows:
    T = np.array([0.04, 0.25, 0.5])
    # The paper's 70 nodes in x do not resolve a vol of 7% at 0.04 years.
    box, explicit = SchemeGrid(((-0.8, 0.8), (-1.5, 1.5)), (400, 50), 8000), SCHEMES["explicit"]
    finer = dataclasses.replace(ACCURATE, memory_nodes=141, steps=300, premium=ACCURATE.prices)
    for name, params in FITS.items():
        rows = {"y within 1.5": [Expiry(explicit, params, t).vols(box, np.zeros(1), 1.0)[0] for t in T]}
        for label, grid in (("follows the process", ACCURATE), ("the same, on a finer grid", finer)):
            rows[label] = [smile(params, t, np.zeros(1), 0.0, 0.0, 1.0, grid)[0] for t in T]
        for domain, vols in rows.items():
            yield {"fit": name, "domain": domain} | {
                f"{t} y": f"{vol:.1%}" for t, vol in zip(T, np.asarray(vols), strict=True)
            }


if __name__ == "__main__":
    experiments = {
        f.__name__: f for f in (spectrum_and_widths, recovery, mbam, narrow_domain, flat_fit, spx_fits)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("chain")
    parser.add_argument("--only", nargs="+", choices=experiments, default=list(experiments))
    arguments = parser.parse_args()
    cache_compiled_code()
    for experiment in arguments.only:
        print(f"\n## {experiment}")
        print_table(experiments[experiment](arguments.chain))
