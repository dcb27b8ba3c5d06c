"""The spot, and a forward and discount factor for each series, from the best that is known."""

import numpy as np
import pandas as pd

from marketron_bayes.errors import InputError
from marketron_bayes.market.load_log import LoadLog
from marketron_bayes.market.options import ReadOptions, check_rate
from marketron_bayes.market.refusals import Refusal
from marketron_bayes.market.smiles import parity
from marketron_bayes.market.smiles.arrays import arrays, median, or_else, rows_by_maturity
from marketron_bayes.market.smiles.spot import find_spot, stated_spot

NOMINAL_SPOT = 100.0
OFF_PARITY = 0.001  # A stated forward is in doubt if it is further than this share from that of parity.
# The log forwards of one underlying differ by at most this jump, plus this carry for each year between them.
WIDEST_JUMP, WIDEST_CARRY = 0.04, 0.3
LOWEST_INDEX = 100  # An underlying below this level may be a volatility, whose forwards follow no carry.


def with_strikes(chain: pd.DataFrame, reading: ReadOptions, log: LoadLog) -> pd.DataFrame:
    """Turn moneyness (strike over spot) and log-moneyness (of strike over forward) into strikes."""
    if chain["strike"].notna().all():
        return chain
    spot = stated_spot(chain, reading)
    if np.isnan(spot) and chain["forward"].isna().all():
        if chain["has_prices"].any():
            trial = float(chain["ask"].max() / max((chain["moneyness"] - 1).abs().max(), 0.05))
            raise Refusal("The source has prices by moneyness, but no spot. Give it with --spot.", spot=trial)
        log.warn(
            f"The source has no spot, so strikes are on a scale where it is {NOMINAL_SPOT:g}; see --spot."
        )
        spot = NOMINAL_SPOT
        chain = chain.assign(spot=spot)
    forward = chain["forward"]
    if forward.isna().any() and chain["log_moneyness"].notna().any():
        rate, dividend = (_stated(chain, reading, name).fillna(0) for name in ("rate", "dividend_yield"))
        forward = forward.fillna(spot * np.exp((rate - dividend) * chain["T"]))
    strike, k, moneyness = arrays(chain, "strike", "log_moneyness", "moneyness")
    strike = or_else(strike, forward.to_numpy() * np.exp(k.clip(-20, 20)))
    return chain.assign(strike=or_else(strike, moneyness * (forward.to_numpy() if np.isnan(spot) else spot)))


def _stated(table: pd.DataFrame, reading: ReadOptions, name: str) -> pd.Series:
    """The rate or dividend yield that the user gave, else the source's, else NaN."""
    if (given := getattr(reading, name)) is not None:
        return pd.Series(given, index=table.index, dtype=float)
    if table[name].notna().any():
        check_rate(
            f"The {name} column (which --{name.replace('_', '-')} overrides)", table[name].abs().median()
        )
    return table[name]


def with_forwards(quotes: pd.DataFrame, reading: ReadOptions, log: LoadLog) -> tuple[pd.DataFrame, float]:
    """`quotes` with `forward` and `discount` in every row, and the spot."""
    terms = _stated_terms(quotes)
    years = terms.index.to_numpy(float)
    pairs = _pairs(quotes, log)
    terms = _without_contradictions(terms, pairs, log)
    explicit = terms["forward"].notna() & terms["discount"].notna()

    discount = terms["discount"] if reading.rate is None else terms["discount"] * np.nan
    if discount.isna().any():
        pooled = parity.pooled_rates(pairs, years) if reading.rate is None else None
        rate = _stated(terms, reading, "rate") if pooled is None else pd.Series(pooled, terms.index)
        discount = discount.fillna(np.exp(-rate * years))
    rate_known = discount.notna()
    discount = discount.fillna(1.0)

    implied = pd.Series({T: pair.forward(discount[T]) for T, pair in pairs.items()}, years, dtype=float)
    forward = terms["forward"].where(explicit, implied.where(implied > 0).fillna(terms["forward"]))
    if reading.of_vix:
        return _with_futures(quotes, forward, discount, bool(rate_known.all()), log)
    inconsistent = _inconsistent_maturities(forward.dropna(), quotes, log)
    if len(inconsistent):
        return with_forwards(
            log.drop(quotes, quotes["T"].isin(inconsistent), "other underlying"), reading, log
        )
    rates = (-np.log(discount) / years).where(rate_known)
    spot = find_spot(quotes, forward.dropna(), rates, reading, log, trusted=not pairs or explicit.all())

    assumed = [] if rate_known.all() else ["--rate"]
    if forward.isna().any():
        dividend = _stated(terms, reading, "dividend_yield")
        carried = spot * np.exp(-dividend.fillna(0) * years) / discount
        # For prices, a guessed forward would put a false step between the vols of puts and those of calls.
        if quotes["has_prices"].any():
            carried = carried.where(rate_known & dividend.notna())
        elif dividend.isna().any():
            assumed.append("--dividend-yield")
        forward = forward.fillna(carried)
        if forward.isna().all():
            lacking = {
                "--spot": np.isnan(spot),
                "--rate": not rate_known.any(),
                "--dividend-yield": dividend.isna().all(),
            }
            raise _no_forward(quotes, [flag for flag, lacks in lacking.items() if lacks], log)
    elif reading.dividend_yield is not None:
        log.warn("--dividend-yield is not used, since the source gives the forwards.")
    if assumed:
        what = " and ".join(flag[2:].replace("-", " ") for flag in assumed)
        log.warn(f"The source does not determine the {what}, so 0 is assumed; give {' and '.join(assumed)}.")

    return _with_terms(quotes, forward, discount, log), spot


def _stated_terms(quotes: pd.DataFrame) -> pd.DataFrame:
    """The source's own forward, discount factor, rate and yield by maturity, or NaN."""
    names = ["forward", "discount", "rate", "dividend_yield"]
    years, *columns = arrays(quotes, "T", *names)
    groups = rows_by_maturity(years)
    values = np.array([[median(column[rows]) for column in columns] for rows in groups])
    values[:, :2] = np.where(values[:, :2] > 0, values[:, :2], np.nan)
    return pd.DataFrame(values, pd.Index([years[rows[0]] for rows in groups], name="T"), names)


def _with_terms(quotes: pd.DataFrame, forward: pd.Series, discount: pd.Series, log: LoadLog) -> pd.DataFrame:
    """Give each quote the forward and the discount factor of its maturity, and drop those without a forward."""
    maturity = np.searchsorted(forward.index.to_numpy(), quotes["T"].to_numpy())
    forwards = forward.to_numpy()[maturity]
    quotes = quotes.assign(forward=forwards, discount=discount.to_numpy()[maturity])
    return log.drop(quotes, np.isnan(forwards), "too few call-put pairs for a forward")


def _with_futures(
    quotes: pd.DataFrame, future: pd.Series, discount: pd.Series, rate_known: bool, log: LoadLog
) -> tuple[pd.DataFrame, float]:
    """For VIX options: no carry ties the futures to the VIX or to each other, so each expiry must show its own."""
    if future.isna().all():
        raise log.refusal(
            "No expiry shows its VIX future, which does not follow from the VIX itself",
            "Download calls and puts at the same strikes, or add the futures in a column named forward.",
        )
    if not rate_known and quotes["has_prices"].any():
        log.warn("The source does not determine the rate, so 0 is assumed; give --rate.")
    stated = quotes["spot"].dropna()
    quotes = _with_terms(quotes, future, discount, log)
    return quotes, float(stated.median() if len(stated) else future.dropna().iloc[0])


def _without_contradictions(
    terms: pd.DataFrame, pairs: dict[float, parity.Pairs], log: LoadLog
) -> pd.DataFrame:
    """The source's own forwards and discount factors, unless its prices show them to be something else."""
    if not pairs or terms["discount"].isna().all():
        return terms  # Without a discount factor, the forward of parity is preferred anyway.
    paired = terms.loc[list(pairs)]
    slopes, errors = np.array([pair.discount() for pair in pairs.values()]).T
    forward = [pair.forward(slope) for pair, slope in zip(pairs.values(), slopes, strict=True)]
    wrong = {
        "discount": np.abs(paired["discount"] - slopes) > 0.002 + 3 * errors,
        "forward": np.abs(np.log(paired["forward"] / forward)) > OFF_PARITY,
    }
    for name, where in wrong.items():
        if where.mean() > 0.5:
            log.warn(f"The source's {name} column contradicts put-call parity, which is used instead.")
            terms = terms.assign(**{name: np.nan})
    return terms


def _inconsistent_maturities(forward: pd.Series, quotes: pd.DataFrame, log: LoadLog) -> pd.Index:
    """The maturities whose forwards no carry connects with those of most others."""
    years, level = forward.index.to_numpy(float), np.log(forward.to_numpy())
    jump = WIDEST_JUMP if forward.max() > LOWEST_INDEX else np.log(2)
    near = np.abs(level[:, None] - level) <= jump + WIDEST_CARRY * np.abs(years[:, None] - years)
    if near.all():
        return forward.index[:0]
    kept = near[np.argmax(near.sum(axis=1))]
    # A forward in between may be near both ends. The one that disagrees with the most others then goes.
    if kept.all():
        kept = np.arange(len(years)) != np.argmin(near.sum(axis=1))
    expiry = quotes.groupby("T")["expiry"].first().reindex(years)
    names = np.array([f"T = {T:.3f}" if pd.isna(day) else f"{day:%Y-%m-%d}" for T, day in expiry.items()])
    found = (
        f"The forward of {', '.join(names[~kept])} is about {forward[~kept].median():.6g} and that of "
        f"{', '.join(names[kept][:4])} about {forward[kept].median():.6g}, so they are not of one underlying."
    )
    if kept.mean() <= 0.5:
        choice = f"Choose one's expiries, as in --expiry {','.join(names[kept])}"
        raise InputError(f"{found} {choice if expiry.notna().all() else 'Keep the rows of one'}.")
    log.warn(f"{found} The former is left out.")
    return forward.index[~kept]


def _pairs(quotes: pd.DataFrame, log: LoadLog) -> dict[float, parity.Pairs]:
    """The call-put pairs of each maturity that obey parity. A chain that plainly does not is refused."""
    if not quotes["has_prices"].any():
        return {}
    priced = quotes.loc[quotes["has_prices"], ["T", "type", "strike", "bid", "ask"]]
    found = {T: pairs for T, series in priced.groupby("T") if (pairs := parity.find_pairs(series))}
    slopes = {T: pairs.discount()[0] for T, pairs in found.items()}
    if slopes and np.median(list(slopes.values())) < -0.5:
        raise InputError(
            "Calls rise in price with the strike and puts fall, so the two look swapped. Correct the types."
        )
    if slopes and not 0.3 < (typical := np.median(list(slopes.values()))) < 2:
        raise InputError(
            f"Call minus put moves by {typical:.3g} for each unit of strike, where parity needs about 1. "
            "Give prices and strikes in the same unit, and check --decimal-mark and --columns."
            + log.other_quotes("iv")
        )
    return {T: pairs for T, pairs in found.items() if abs(np.log(max(slopes[T], 1e-9))) < 0.1 + 0.25 * T}


def _no_forward(quotes: pd.DataFrame, flags: list[str], log: LoadLog) -> Refusal:
    spot = float(quotes["strike"].median())
    if not quotes["has_prices"].any():
        return Refusal(
            "The source has implied vols by strike, but no forward or spot. Give --spot.", spot=spot
        )
    trial = {"--spot": {"spot": spot}, "--rate": {"rate": 0.0}, "--dividend-yield": {"dividend_yield": 0.0}}
    return log.refusal(
        "Too few strikes have both a call and a put to find a forward by parity",
        f"Give {', '.join(flags)} (rates as decimals), or download both types at the same strikes.",
        **{name: value for flag in flags for name, value in trial[flag].items()},
    )
