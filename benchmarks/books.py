"""Do the intervals of portfolios hold the market's price?

For each run and the chain that it was fitted to: the share of random books whose 90% interval, the model's error
included, holds their price at the mids. Half the books are spreads of neighbouring strikes or expiries, and
the rest have two to six legs anywhere. The books are made of the fitted quotes, and then of quotes that the fit
never saw.
"""

import argparse

import numpy as np
import pandas as pd
from tables import print_table

import marketron_bayes as mb
from marketron_bayes.analysis.prediction.predict import priced, with_model_error
from marketron_bayes.pricing import black
from marketron_bayes.runs.draws import band, draws_of

OTHER_EXPIRIES = 6  # of those that were not fitted


def quotes_by_kind(fitted: mb.Surface, chain: str) -> pd.DataFrame:
    """The fitted quotes, and others from a selection that is wider and denser than the default."""
    wide = {"min_maturity": 0.015, "max_maturity": 1.0, "min_sd": -3.5, "max_sd": 2.0}
    others = mb.load_surface(chain, strikes=24, max_expiries=100, min_expiry_gap=0, **wide).quotes
    seen = pd.MultiIndex.from_frame(fitted.quotes[["expiry", "strike"]])
    others = others[~pd.MultiIndex.from_frame(others[["expiry", "strike"]]).isin(seen)]
    listed = fitted.expiries["T"].to_numpy()
    new = np.setdiff1d(others["T"], listed)
    kept = [*listed, *new[np.linspace(0, len(new) - 1, min(len(new), OTHER_EXPIRIES)).astype(int)]]
    others = others[others["T"].isin(kept)]
    ends = fitted.quotes.assign(m=lambda own: own["log_moneyness"] / own["T"] ** 0.5).groupby("T")["m"]
    inside = others["T"].between(listed[0], listed[-1]) & (
        others["log_moneyness"] / others["T"] ** 0.5
    ).between(*(np.interp(others["T"], listed, end) for end in (ends.min(), ends.max())))
    kinds = np.where(inside, np.where(others["T"].isin(listed), "other strikes", "other expiries"), "beyond")
    quotes = pd.concat([fitted.quotes.assign(kind="fitted"), others.assign(kind=kinds)])
    quotes["type"] = np.where(quotes["log_moneyness"] < 0, "put", "call")
    return quotes.sort_values(["T", "strike"], ignore_index=True)


def random_book(quotes: pd.DataFrame, spread: bool, rng: np.random.Generator) -> np.ndarray:
    """A quantity for each quote."""
    book = np.zeros(len(quotes))
    if not spread:
        legs = rng.choice(len(quotes), rng.integers(2, 7), replace=False)
        book[legs] = rng.choice([-1, 1], len(legs)) * rng.uniform(0.5, 2, len(legs))
        return book
    first, (T, strike) = rng.integers(len(quotes)), quotes[["T", "strike"]].to_numpy().T
    calendar = rng.random() < 0.3
    order = np.lexsort([abs(strike - strike[first]), abs(T - T[first]), calendar & (T[first] == T)])
    book[first], book[order[order != first][0]] = 1, -1
    return book


def rows(folder: str, chain: str, books: int, draws: int) -> list[dict[str, object]]:
    run, rng = mb.load_run(folder), np.random.default_rng(0)
    quotes, posterior = quotes_by_kind(run.surface, chain), draws_of(run)
    own, _ = priced(posterior, draws, quotes)  # once, for all books
    prices = with_model_error(posterior, quotes, own, rng)["price"]
    k, deviation = quotes["log_moneyness"].to_numpy(), (quotes["iv"] * quotes["T"] ** 0.5).to_numpy()
    mids = (quotes["discount"] * quotes["forward"]).to_numpy() * black.otm_price(k, deviation)
    table = []
    for kind in ("fitted", "other strikes", "other expiries", "beyond"):
        if (chosen := (quotes["kind"] == kind).to_numpy()).sum() < 6:
            continue
        held = np.array([random_book(quotes[chosen], index % 2 == 0, rng) for index in range(books)]).T
        interval, market = band(prices[:, chosen] @ held), mids[chosen] @ held
        inside = (interval["lower"] <= market) & (market <= interval["upper"])
        alone = np.median(own["price"][:, chosen] @ held, axis=0)
        table.append(
            {"chain": run.surface.quoted_at[:10], "legs": kind, "quotes": chosen.sum()}
            | {"covered": f"{inside.mean():.0%}", "spreads covered": f"{inside[::2].mean():.0%}"}
            | {"half-width": np.median(interval["upper"] - interval["lower"]) / 2}
            | {
                "miss": np.median(abs(interval["median"] - market)),
                "model's miss": np.median(abs(alone - market)),
            }
        )
    return table


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--run", nargs=2, action="append", required=True, metavar=("RUN", "CHAIN"))
    parser.add_argument("--books", type=int, default=50, help="Of each kind.")
    parser.add_argument("--draws", type=int, default=25, help="Posterior draws to price.")
    given = parser.parse_args()
    print_table(row for pair in given.run for row in rows(*pair, given.books, given.draws))
