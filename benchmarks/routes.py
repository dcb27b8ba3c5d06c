"""Do two runs of one spec on one chain agree within Monte Carlo error?

Give pairs of run folders, made with `--sampler emulator` and `--sampler nuts`. For each statistic this prints the
largest difference over the parameters, in standard errors; of some 40 such, the largest is usually under 3.
"""

import argparse

import numpy as np
from arviz_stats.base import array_stats
from tables import print_table

import marketron_bayes as mb
from marketron_bayes.runs.draws import modes_of

STATISTICS = {
    "mean": (np.mean, {"method": "mean"}),
    "sd": (np.std, {"method": "sd"}),
    "5%": (lambda draws: np.quantile(draws, 0.05), {"method": "quantile", "prob": 0.05}),
    "95%": (lambda draws: np.quantile(draws, 0.95), {"method": "quantile", "prob": 0.95}),
}


def row(one: str, other: str) -> dict[str, object]:
    pair = [modes_of(mb.load_run(folder))[0] for folder in (one, other)]
    facts: dict[str, object] = {
        "chain": pair[0].run.surface.quoted_at[:10],
        "parameters": len(pair[0].space.names),
    }
    facts["routes"] = " and ".join(draws.facts["sampler"] for draws in pair)
    for label, (statistic, error) in STATISTICS.items():
        distances = [
            abs(statistic(a) - statistic(b))
            / np.hypot(array_stats.mcse(a, **error), array_stats.mcse(b, **error))
            for a, b in zip(*(np.moveaxis(draws.unconstrained, -1, 0) for draws in pair), strict=True)
        ]
        facts[label] = f"{max(distances):.1f}"
    return facts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", metavar="EMULATOR_RUN NUTS_RUN")
    runs = parser.parse_args().runs
    print_table(row(*pair) for pair in zip(runs[::2], runs[1::2], strict=True))
