"""The paper's three schemes against the reference table, and the paper's claims for them."""

import argparse
import dataclasses
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from paper import FITS, OPERATING, Rows
from tables import print_table

import marketron_bayes as mb
from marketron_bayes.dynamics.params import NAMES
from marketron_bayes.pricing.schemes import rbf
from marketron_bayes.pricing.schemes.expiry import SCHEMES, Expiry
from marketron_bayes.pricing.schemes.grid import PAPER
from marketron_bayes.runtime import cache_compiled_code

REFERENCE = pd.read_csv(Path(__file__).resolve().parents[1] / "tests" / "pricing" / "reference_vols.csv")
FACTORS = np.array([2**-0.5, 1.0, 2**0.5])
K = np.array([-0.1, -0.05, 0.0, 0.05])
POINTS = {"operating point": OPERATING, "first SPX fit": FITS["first"]}


def _errors_bp(scheme: str, rows: pd.DataFrame, factor: float = 1.0, box: object = None) -> Iterator[float]:
    """The largest error at each expiry of one case, on the default grid refined by `factor`."""
    for T, smile in rows.groupby("T"):
        first = smile.iloc[0]
        p = mb.Params(**{name: first[name] for name in NAMES if name in first})
        expiry = Expiry(SCHEMES[scheme], p, T, first["r"], first["q"])
        vols = expiry.vols(
            expiry.grid(box).refined(factor), smile["log_moneyness"].to_numpy(), float(first["size"])
        )
        yield 1e4 * np.abs(vols - smile["iv"].to_numpy()).max()


def convergence() -> Rows:
    apart = REFERENCE["T"].map(", {} years".format).where(REFERENCE["case"] == "paper_spx_first", "")
    for case, rows in REFERENCE.groupby(REFERENCE["case"] + apart, sort=False):
        row = {"case": case}
        for scheme in SCHEMES:
            errors = [np.max([*_errors_bp(scheme, rows, factor)]) for factor in FACTORS]
            row[f"{scheme}, bp"] = ", ".join(f"{error:.1f}" for error in errors)
            row[f"{scheme}, order"] = f"{np.log2(errors[0] / errors[-1]):.1f}"
        yield row


def papers_box() -> Rows:
    rows = REFERENCE[REFERENCE["case"] == "operating"]
    for scheme in SCHEMES:
        errors = zip(rows["T"].unique(), _errors_bp(scheme, rows, box=PAPER.box), strict=True)
        yield {"scheme": scheme} | {f"bp at {T} years": f"{error:.0f}" for T, error in errors}


def agreement_and_parity() -> Rows:
    for label, p in POINTS.items():
        row, puts = {"point": label}, {}
        for name, scheme in SCHEMES.items():
            signs = np.repeat([1.0, -1.0], len(K))
            calls, puts[name] = (
                Expiry(scheme, p, 0.25).prices(PAPER, np.tile(K, 2), signs, 1.0).reshape(2, -1)
            )
            row[f"parity, {name}"] = f"{np.abs(calls - puts[name] + np.expm1(K)).max():.1e}"
        yield row | {"split less explicit": f"{np.abs(puts['split'] - puts['explicit']).max():.1e}"}


def stability() -> Rows:
    settings = [(0.121, c_y) for c_y in (0.2, 1.0, 1.5, 3.0)] + [
        (sigma0, 0.2) for sigma0 in (0.09, 0.07, 0.05)
    ]
    runs = {
        "explicit": ("explicit", PAPER),
        "split": ("split", PAPER),
        "explicit, 16 times the steps": ("explicit", dataclasses.replace(PAPER, steps=16 * PAPER.steps)),
    }
    for sigma0, c_y in settings:
        for c_x in (c_y, FITS["first"].c):
            p, row = FITS["first"].replace(sigma0=sigma0, c_x=c_x, c_y=c_y), {}
            for label, (scheme, grid) in runs.items():
                row[label] = f"{Expiry(SCHEMES[scheme], p, 0.5).vols(grid, np.zeros(1), 1.0)[0]:.1%}"
            yield {"sigma0": str(sigma0), "c_y": str(c_y), "c_x": f"{c_x:.2g}"} | row


def _mean(
    function: Callable[[np.ndarray], np.ndarray], middle: np.ndarray, covariance: np.ndarray
) -> np.ndarray:
    """The mean of `function` over a normal law, by Gauss-Hermite quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(120)
    points = (
        middle
        + np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2) @ np.linalg.cholesky(covariance).T
    )
    return np.outer(weights, weights).ravel() @ function(points) / (2 * np.pi)


def _element_errors(rng: np.random.Generator) -> dict[str, float]:
    shape, sigma, rho, dt, eta = rng.uniform([1, 0.05, -0.95, 0.001, -0.5], [20, 0.8, 0.95, 0.05, 0.1])
    u, centre, other = rng.normal(0, 0.5 / np.sqrt(shape), (3, 2))
    covariance = dt * np.array([[sigma**2, rho * sigma], [rho * sigma, 1]])

    def gaussian(points: np.ndarray, at: np.ndarray) -> np.ndarray:
        return np.exp(-shape * ((points - at) ** 2).sum(axis=-1))

    master, linear = rbf.elements(u - centre, covariance, shape)
    product = (
        np.sqrt(gaussian(centre, other)) * rbf.elements(u - (centre + other) / 2, covariance, 2 * shape)[0]
    )
    # Under the pricing equation's x part, x moves on by eta dt.
    along_x = _mean(lambda v: gaussian(v[:, :1], centre[:1]), u + np.array([eta * dt, 0]), covariance)
    a2 = 1 + 2 * shape * sigma**2 * dt
    printed, turned = np.exp(-shape * (u[0] - centre[0] + np.array([-1, 1]) * eta * dt) ** 2 / a2) / np.sqrt(
        a2
    )
    errors = {
        "master identity": master - _mean(lambda v: gaussian(v, centre), u, covariance),
        "linear terms": linear - _mean(lambda v: (v - centre) * gaussian(v, centre)[:, None], u, covariance),
        "quadratic terms": product - _mean(lambda v: gaussian(v, centre) * gaussian(v, other), u, covariance),
        "x step, as printed": printed - along_x,
        "x step, the drift's sign turned": turned - along_x,
    }
    return {name: np.abs(error).max() for name, error in errors.items()}


def rbf_elements() -> Rows:
    rng = np.random.default_rng(0)
    for name, error in pd.DataFrame(_element_errors(rng) for _ in range(200)).max().items():
        yield {"element": name, "largest error": f"{error:.0e}"}


if __name__ == "__main__":
    checks = {f.__name__: f for f in (convergence, papers_box, agreement_and_parity, stability, rbf_elements)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=checks, default=list(checks))
    cache_compiled_code()
    for check in parser.parse_args().only:
        print(f"\n## {check}")
        print_table(checks[check]())
