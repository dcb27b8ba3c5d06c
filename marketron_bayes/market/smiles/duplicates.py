"""Options listed more than once: repeated rows, and AM- and PM-settled series that share a date."""

import numpy as np
import pandas as pd

from marketron_bayes.market import clock
from marketron_bayes.market.load_log import LoadLog
from marketron_bayes.market.smiles.arrays import count_by_maturity
from marketron_bayes.market.smiles.cleaning import bid_and_ask

OPTION = ["T", "type", "strike"]
QUOTE = ["bid", "ask", "last", "iv", "iv_bid", "iv_ask"]
OTHER_SERIES = "other series of the same date"
WIDER_QUOTE = "wider quote of the same option"
SAME_PRICE = 0.002  # Two prices of one option that have no spread may differ by this share.
QUOTES_IN_FULL_SMILE = 20


def one_quote_each(chain: pd.DataFrame, log: LoadLog) -> pd.DataFrame:
    """Leave one row for each option. Rows that disagree and cannot be told apart all go."""
    if not chain.duplicated(OPTION).any():
        return chain
    empty = chain[QUOTE].isna().all(axis=1)  # A file may list its contracts apart from their quotes.
    chain = log.drop(chain, empty & chain.duplicated(OPTION, keep=False), "no quote")
    conflicting = chain.drop_duplicates(OPTION + QUOTE).duplicated(OPTION, keep=False)
    shares = conflicting.groupby(chain["T"]).mean()
    for years in shares.index[shares > 0.2]:
        chain = _one_series(chain, chain[chain["T"] == years], log)
    chain = log.drop(chain, chain.duplicated(OPTION + QUOTE), "repeated row")
    return log.drop(chain, chain.duplicated(OPTION, keep=False), "conflicting duplicates")


def _one_series(chain: pd.DataFrame, series: pd.DataFrame, log: LoadLog) -> pd.DataFrame:
    """Deal with a maturity in which many options have several quotes."""

    def keep(rows: pd.Index, reason: str) -> pd.DataFrame:
        return log.drop(chain, chain.index.isin(series.index.difference(rows)), reason)

    expiry, roots = series["expiry"], series["root"]
    name = (
        f"Expiry {expiry.iloc[0]:%Y-%m-%d}" if expiry.notna().all() else f"Maturity {series['T'].iloc[0]:.3f}"
    )
    # Unlabelled monthlies may be an AM- and a PM-settled series, whose prices are close but not the same.
    two_series = bool(clock.is_monthly(expiry).all() and (roots == "").all())
    bid, ask = bid_and_ask(series)
    options = series.assign(mid=(bid + ask) / 2, spread=ask - bid)
    if two_series and (rows := _pm_settled_rows(options)) is not None:
        log.warn(
            f"{name} has two unlabelled series; the higher-priced one is taken to be PM-settled, and is kept."
        )
        return keep(rows, OTHER_SERIES)

    groups = options.groupby(OPTION)
    gap = groups["mid"].transform("max") - groups["mid"].transform("min")
    allowed = np.maximum(groups["spread"].transform("max"), SAME_PRICE * options["mid"])
    agree = (gap <= allowed * (0.3 if two_series else 1.0)) | gap.isna()
    # If nearly all agree, they are one series, as two venues or two moments quote it.
    if agree[groups["T"].transform("size") > 1].mean() >= 0.8:
        usable = options[gap <= allowed].assign(dead=~(bid > 0) | (ask < bid))
        return keep(
            usable.sort_values(["dead", "spread"], kind="stable").drop_duplicates(OPTION).index, WIDER_QUOTE
        )
    if roots.nunique() > 1 and not series.drop_duplicates(OPTION + QUOTE).duplicated([*OPTION, "root"]).any():
        usual = chain["root"][chain["root"].isin(roots)].mode().iloc[0]
        log.warn(f"{name} has options of several roots; those of {usual or 'none'} are kept.")
        return keep(series.index[roots == usual], OTHER_SERIES)
    remedy = (
        "Include the root, the option symbol or the settlement in the download."
        if (roots == "").all() and expiry.notna().all()
        else "If they are of several times, add a column named date."
    )
    log.warn(f"{name} has more than one series under the same labels, and is left out. {remedy}")
    if len(series) > len(chain) / 2:
        log.likely_cause = (
            "Each option has several different quotes. Give each row its date, its underlying and its expiry, "
            "in columns of those names, or keep one quote of each."
        )
    return keep(series.index[:0], "conflicting duplicates")


def _pm_settled_rows(series: pd.DataFrame) -> pd.Index | None:
    """The rows of the PM-settled series, which is worth more, if two series are listed in a consistent order."""
    groups = series.groupby(OPTION)
    pairs = series.assign(copy=groups.cumcount())[groups["T"].transform("size") == 2]
    values = pairs.pivot(index=OPTION, columns="copy", values="mid").reindex(columns=[0, 1]).dropna()
    cheap = values[values[0] <= values[0].median()]  # These are out of the money, with narrow spreads.
    signs = np.sign(cheap[1] - cheap[0]).loc[lambda sign: sign != 0]
    # The two may differ by a few ticks, and by what 6.5 hours add to a price far from the money.
    most = 0.05 + 2.2 / (365 * series["T"].iloc[0])
    if len(signs) < 4 or abs(signs.mean()) < 0.6 or (cheap[1] / cheap[0] - 1).abs().median() > most:
        return None
    return pairs.index[pairs["copy"] == int(signs.mean() > 0)]


def one_series_a_date(smiles: pd.DataFrame, log: LoadLog) -> pd.DataFrame:
    """Where a date has both series keep the PM-settled one, unless it is thin and the other is fuller."""
    am_settled = smiles["am_settled"].to_numpy()
    if not am_settled.any():
        return smiles
    day = smiles["expiry"].to_numpy().view("int64")
    am_quotes, pm_quotes = count_by_maturity(day, am_settled), count_by_maturity(day, ~am_settled)
    keeps_pm = pm_quotes >= np.minimum(am_quotes, QUOTES_IN_FULL_SMILE)
    return log.drop(smiles, am_settled == keeps_pm, OTHER_SERIES)
