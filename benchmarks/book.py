"""How much longer does `predict` take on a book of 800 options than on one of 8, on the same expiries?"""

import argparse
import time

import numpy as np
import pandas as pd

import marketron_bayes as mb


def cpu_seconds(run: mb.Run, legs: int, expiries: int, draws: int = 100) -> float:
    """For a random book whose strikes are all different, within those that the run fitted."""
    rng, strikes = np.random.default_rng(0), run.surface.column("strike")
    book = pd.DataFrame(
        {
            "T": np.resize(run.surface.expiries["T"].to_numpy()[-expiries:], legs),
            "strike": rng.uniform(strikes.min(), strikes.max(), legs),
            "type": rng.choice(["put", "call"], legs),
            "quantity": rng.uniform(-1, 1, legs),
        }
    )
    began = time.process_time()
    mb.predict(run, portfolio=book, draws=draws)
    return time.process_time() - began


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", help="The folder of a calibration.")
    parser.add_argument("--expiries", type=int, default=2)
    given = parser.parse_args()
    loaded = mb.load_run(given.run)
    cpu_seconds(loaded, 1, 1, draws=2)  # compiles
    small, large = (cpu_seconds(loaded, legs, given.expiries) for legs in (8, 800))
    print(
        f"8 legs: {small:.1f} CPU seconds. 800 legs: {large:.1f}, which is {large / small:.1f} times as long."
    )
