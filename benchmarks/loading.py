"""How the time and memory to load a chain grow with its rows.

Run `python benchmarks/loading.py [FILE...]`. It writes a chain the size of a full SPX download and one with
ten times the strikes, loads each in this process, and prints the ratios. Any FILE is timed as well, and so is
the whole `surface` command on the smaller chain, which includes starting Python. Last comes a dealer's file of
700 stacked vol matrices, from which it takes one date and then all.
"""

import os
import subprocess
import sys
import tempfile
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from marketron_bayes import load_surface
from marketron_bayes.market.load import DatedChains
from marketron_bayes.pricing import black

EXPIRIES, STRIKES, REPEATS, DATES = 50, 200, 3, 700


def write_chain(path: Path, strikes: int) -> int:
    """A skewed market with a row an option and a different symbol in each; returns the number of rows."""
    today, strike, frames = pd.Timestamp("2024-03-13"), np.linspace(3000, 6500, strikes).round(2), []
    for week in range(EXPIRIES):
        expiry = today + pd.Timedelta(days=2 + 7 * week)
        years = (expiry - today).days / 365
        forward = 5000 * np.exp(0.035 * years)
        k = np.log(strike / forward)
        time_value = forward * black.otm_price(k, (0.17 - 0.06 * np.tanh(4 * k)) * np.sqrt(years))
        for kind, sign in (("C", 1), ("P", -1)):
            price = (time_value + np.maximum(sign * (forward - strike), 0)) * np.exp(-0.05 * years)
            columns = {
                "date": f"{today:%Y-%m-%d}",
                "symbol": [f"SPXW{expiry:%y%m%d}{kind}{1000 * each:08.0f}" for each in strike],
                "expiry": f"{expiry:%Y-%m-%d}",
                "strike": strike,
                "type": kind,
                "bid": np.maximum(price - 0.2, 0).round(2),
                "ask": (price + 0.2).round(2),
            }
            frames.append(pd.DataFrame(columns))
    chain = pd.concat(frames)
    chain.to_csv(path, index=False)
    return len(chain)


def write_stack(path: Path) -> None:
    """A matrix of 9 tenors by 29 strikes for each date, under a title with the date and the spot."""
    rng, moneyness = np.random.default_rng(0), np.arange(30, 175, 5) / 100
    months = np.array([1, 2, 3, 6, 9, 12, 18, 24, 36])
    k = np.log(moneyness) - 0.025 * months[:, None] / 12
    with path.open("w") as file:
        for day in pd.bdate_range(end="2024-03-13", periods=DATES):
            spot, vols = 5000 * rng.lognormal(0, 0.1), rng.normal(0.2, 0.02) - 0.25 * k + 0.3 * k**2
            matrix = pd.DataFrame(vols.round(4), [f"{each}M" for each in months], moneyness)
            matrix["Forward"] = (spot * np.exp(0.025 * months / 12)).round(2)
            file.write(f"Date:,{day:%d %b %Y}\nSpot:,{spot:.2f}\n{matrix.to_csv(index_label='Tenor')}\n")


def every_date(path: Path) -> None:
    chains = DatedChains(path, {})
    assert len([chains.surface(date) for date in chains.dates]) == DATES


def best_seconds(work: Callable[[], object], repeats: int = REPEATS) -> float:
    """CPU time, that of child processes included."""

    def once() -> float:
        start = sum(os.times()[:4])
        work()
        return sum(os.times()[:4]) - start

    return min(once() for _ in range(repeats))


def measure(path: Path) -> tuple[float, float]:
    """Seconds, and peak megabytes allocated by Python and NumPy, in separate loads."""
    seconds = best_seconds(lambda: load_surface(path))
    tracemalloc.start()
    load_surface(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 2**20


def main() -> None:
    results = []
    with tempfile.TemporaryDirectory() as folder:
        for scale in (1, 10):
            path = Path(folder, f"chain{scale}.csv")
            rows = write_chain(path, scale * STRIKES)
            results.append(measure(path))
            print(f"{rows:>7} rows: {results[-1][0]:.2f} s, {results[-1][1]:.0f} MB")
        time_ratio, memory_ratio = np.divide(results[1], results[0])
        print(f"ten times the rows: {time_ratio:.1f} times the time, {memory_ratio:.1f} times the memory")

        command = [Path(sys.executable).with_name("marketron-bayes"), "surface", Path(folder, "chain1.csv")]
        seconds = best_seconds(lambda: subprocess.run(command, check=True, capture_output=True))
        print(f"the surface command on the smaller chain: {seconds:.2f} s")

        write_stack(stack := Path(folder, "stack.csv"))
        one = best_seconds(lambda: load_surface(stack, date="2024-03-13"))
        every = best_seconds(lambda: every_date(stack), repeats=1)
        print(
            f"{DATES} stacked matrices: {one:.2f} s for one date, {every:.1f} s for all ({every / one:.0f} times)"
        )
    for name in sys.argv[1:]:
        print("{}: {:.2f} s, {:.0f} MB".format(name, *measure(Path(name))))


if __name__ == "__main__":
    main()
