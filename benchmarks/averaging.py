"""The price error of averaging the signal out, as k T grows with the signal's stationary law held fixed.

The table has the largest error in vol, in bp.

python benchmarks/averaging.py
"""

import numpy as np
from tables import print_table

import marketron_bayes as mb
from marketron_bayes.runtime import cache_compiled_code

T, K = 0.5, np.array([-0.25, -0.1, 0.0, 0.1])
VARIANCE = 0.0625  # of the signal: the paper's sigma_z = 0.5 at k = 2
BASE = mb.Params(sigma0=0.15, alpha=2.5, beta=4.0, mu=5.0, c=0.02, k=2.0, b2=10.0)
PRODUCTS = 4.0 ** np.arange(-1, 4)  # k T


def error_bp(product: float, rho_x_theta: float) -> float:
    k = product / T
    full = BASE.replace(k=k, sigma_z=(2 * k * VARIANCE) ** 0.5, rho_x_theta=rho_x_theta)
    return 1e4 * float(
        np.abs(mb.implied_vols(full, T, K) - mb.implied_vols(full.replace(b2=None), T, K)).max()
    )


if __name__ == "__main__":
    cache_compiled_code()
    rows = []
    for correlation in (0.0, -0.7):
        errors = [error_bp(product, correlation) for product in PRODUCTS]
        order = np.log(errors[-2] / errors[-1]) / np.log(4)
        rows.append(
            {"rho_x_theta": correlation}
            | {f"k T = {product:g}": round(error) for product, error in zip(PRODUCTS, errors, strict=True)}
            | {"order at the end": round(order, 2)}
        )
    print_table(rows)
