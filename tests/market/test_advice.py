"""A refusal has a way out: following its printed advice reaches the right surface within two steps.

Each seed writes the known market in some layout, with several obstacles at once. The user is mechanical. They add
every flag that the message prints, word for word. Where it asks for a fact or offers a choice, they give the truth.
"""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

from marketron_bayes import InputError, load_surface

DATE = "2024-03-13"
FACTS = {
    "date": DATE,
    "underlying": "SPX",
    "spot": 5000,
    "rate": 0.05,
    "dividend_yield": 0.015,
    "date_order": "dmy",
    "decimal_mark": "comma",
    "use_last": True,
}
STRANGE = ["Feld", "col A", "x(1)", "zz", "Wert 2", "foo", "Größe", "n/a", "qq", "u-v", "ww", "item"]


def prices(market, rng):
    chain = market.chain(market.expiries[:3], strikes=np.arange(4200.0, 5700.0, 100.0))
    kind = rng.choice(["long", "long", "side by side", "calls only", "last", "two dates", "two underlyings"])
    if kind == "side by side":
        calls, puts = (chain[chain.type == side].reset_index(drop=True) for side in "CP")
        chain = calls.drop(columns="type").rename(columns={"bid": "call_bid", "ask": "call_ask"})
        chain = chain.assign(put_bid=puts.bid, put_ask=puts.ask)
    elif kind == "calls only":
        chain = chain[chain.type == "C"].drop(columns="type")
    elif kind == "last":
        chain = chain.assign(last=(chain.bid + chain.ask) / 2).drop(columns=["bid", "ask"])
    elif kind == "two dates":
        chain = pd.concat([chain.assign(date="2024-03-12", bid=chain.bid * 1.1, ask=chain.ask * 1.1), chain])
    elif kind == "two underlyings":
        small = chain.assign(
            underlying="XSP", **{name: chain[name] / 10 for name in ("strike", "bid", "ask")}
        )
        chain = pd.concat([chain.assign(underlying="SPX"), small])
    if kind != "two dates" and rng.random() < 0.4:
        chain = chain.drop(columns="date")
    return chain


def vols(market, rng):
    table = market.vols()
    if rng.random() < 0.5:
        table["T"] *= 365
    if rng.random() < 0.5:
        table = table.assign(iv_bid=table.iv - 0.002, iv_ask=table.iv + 0.002).drop(columns="iv")
    return table.assign(rate=0.05, dividend_yield=0.015)


def matrix(market, rng):
    """Its text, and the part that has the strikes. Some have edges that could each be the other."""
    years = rng.choice([[0.25, 0.35, 0.45], [0.1, 0.2, 0.4]])
    strike = np.arange(3800.0, 6100.0, 100.0)
    T = years[:, None]
    values = market.vol(np.log(strike / market.forward(T)), T)
    labels = strike / rng.choice([1, 50, 5000])
    table = pd.DataFrame(values, years * rng.choice([1, 365]), labels)
    strikes_along = rng.choice(["rows", "columns"])
    return (table.T if strikes_along == "rows" else table).to_csv(), strikes_along


def written(seed, market):
    """The text of a file, the options that no file could show, and the part of a matrix that has the strikes."""
    rng = np.random.default_rng(seed)
    layout = rng.choice([prices, prices, vols, matrix])
    if layout is matrix:
        text, strikes_along = matrix(market, rng)
        return text, {name: FACTS[name] for name in ("spot", "rate", "dividend_yield")}, strikes_along
    table = layout(market, rng)
    if rng.random() < 0.5:
        table["volume"] = rng.integers(0, 5000, len(table))
    table = table[list(rng.permutation(list(table)))]
    keeps = {"underlying", "rate", "dividend_yield", "last"}
    share = rng.choice([0.3, 0.6, 1.0])
    strange = iter(rng.permutation(STRANGE))
    header = [name if name in keeps or rng.random() > share else next(strange) for name in table]
    has_header = bool(keeps & set(table)) or rng.random() < 0.7
    title = "Exported by the desk\n" if has_header and rng.random() < 0.3 else ""
    separator, mark = [(",", "."), (";", ","), ("\t", ".")][rng.integers(3)]
    return (
        title + table.to_csv(index=False, header=has_header and header, sep=separator, decimal=mark),
        {},
        "",
    )


def follow(message, options, strikes_along):
    """The options with the advice of this message added."""
    advice = message.partition("\n\n")[0]
    for flag in re.findall(r"--([a-z-]+)", advice):
        if (name := flag.replace("-", "_")) in FACTS and "overrides" not in advice:
            options = options | {name: FACTS[name]}
    offered = [shlex.split(pairs.rstrip("."))[0] for pairs in re.findall(r"--columns (\S+)", advice)]
    wrong_way = {"rows": "columns", "columns": "rows"}.get(strikes_along)
    chosen = [pairs for pairs in offered if not re.search(f"(strike|moneyness)={wrong_way}", pairs)]
    return options | {"columns": ",".join([options.get("columns", ""), *chosen])}


def steps_needed(seed, market, write):
    text, options, strikes_along = written(seed, market)
    path, messages = write(text), []
    for step in range(3):
        try:
            surface = load_surface(path, **options)
        except InputError as error:
            messages.append(str(error))
            options = follow(str(error), options, strikes_along)
        else:
            market.check(surface, expiries=3)
            return step
    pytest.fail(f"seed {seed}:\n{text[:300]}\n" + "\n\n".join(messages))


def test_following_the_advice_reaches_the_surface(market, write):
    steps = np.array([steps_needed(seed, market, write) for seed in range(24)])
    assert (steps > 0).sum() >= 15


@pytest.mark.slow
def test_following_the_advice_many_times(market, write):
    steps = np.array([steps_needed(seed, market, write) for seed in range(24, 300)])
    assert (steps == 1).sum() > 4 * (steps == 2).sum()


def test_a_refusal_lists_every_need_and_shows_the_columns(small):
    calls = small[small.type == "C"].drop(columns="date").rename(columns={"strike": "the level"})
    with pytest.raises(InputError) as caught:
        load_surface(calls.assign(note="x"))
    needs, _, columns = str(caught.value).partition("\n\n")
    first, second, third = needs.splitlines()
    assert "--columns strike=#2." in first and "--date" in second
    assert "--spot, --rate, --dividend-yield" in third
    assert re.search(r"#1 +expiry +2024-04-19 +expiry\n +#2 +the level +4200.0 +not used\n", columns)


def test_advice_adds_to_the_columns_already_named(market, small, write, command):
    path = write(small.set_axis(list("uvwxyz"), axis=1))
    flags = "--columns", "date=1,expiry=#2,strike=w", "--columns", "bid=y,ask=z"
    status, text, _ = command("surface", path, *flags)
    assert status == 0
    market.check(load_surface(write(text)), expiries=2)


def test_a_misleading_column_can_be_ignored(market, small):
    chain = small.assign(date="2023-01-03")
    market.check(load_surface(chain, date=DATE, columns="date=none"), expiries=2)
