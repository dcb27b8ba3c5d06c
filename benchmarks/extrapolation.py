"""How fast does a fit's error grow beyond its expiries, and do the intervals of `predict` follow it?

For each run and the chain that it was fitted to, this prices the chain's quotes of shorter and of longer expiries than
the fit saw. `growth` is the root mean square of log(market's vol / predicted vol), divided by the distance in log
maturity. `covered` is the share of quotes inside the 90% interval that includes the model's error.
"""

import argparse

import numpy as np
import pandas as pd
from tables import print_table

import marketron_bayes as mb
from marketron_bayes.analysis.prediction.predict import priced, with_model_error
from marketron_bayes.runs.draws import band, draws_of

LEAST_DISTANCE = 0.2  # in log maturity; nearer in, the error at the edge of the fit dominates
EXPIRIES = 4  # on each side


def rows(folder: str, chain: str, draws: int) -> list[dict[str, object]]:
    run = mb.load_run(folder)
    quotes = mb.load_surface(
        chain, min_sd=-3.5, min_maturity=0.008, max_maturity=3, max_expiries=100, min_expiry_gap=0
    ).quotes
    fitted, posterior, table = run.surface.column("T"), draws_of(run), []
    quotes["beyond"] = np.log(quotes["T"] / quotes["T"].clip(fitted.min(), fitted.max()))
    quotes["type"] = np.where(quotes["log_moneyness"] < 0, "put", "call")
    for side, sign in (("shorter", -1), ("longer", 1)):
        if (own := quotes[sign * quotes["beyond"] > LEAST_DISTANCE]).empty:
            continue
        listed = own["T"].unique()
        own = own[own["T"].isin(listed[np.linspace(0, len(listed) - 1, EXPIRIES).astype(int)])]
        vols = with_model_error(posterior, own, priced(posterior, draws, own)[0], np.random.default_rng(0))[
            "iv"
        ]
        found = pd.DataFrame(band(vols), index=own.index).dropna()
        market = own["iv"][found.index]
        slopes = np.log(market / found["median"]) / own["beyond"][found.index]
        table.append(
            {"chain": run.surface.quoted_at[:10], "expiries": side, "quotes": len(found)}
            | {
                "years": f"{listed.min():.3f} to {listed.max():.3f}",
                "growth": f"{np.sqrt(np.mean(slopes**2)):.3f}",
            }
            | {"covered": f"{market.between(found['lower'], found['upper']).mean():.0%}"}
        )
    return table


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--run", nargs=2, action="append", required=True, metavar=("RUN", "CHAIN"))
    parser.add_argument("--draws", type=int, default=15, help="Posterior draws to price.")
    given = parser.parse_args()
    print_table(row for pair in given.run for row in rows(*pair, given.draws))
