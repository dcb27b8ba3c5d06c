"""Which spec is best: on the quotes that it was fitted to, and on longer expiries that it has not seen.

    python inference/compare_specs.py                                       # on a simulated chain
    python inference/compare_specs.py demo/spxw_2019-06-26.csv --out specs

Each spec is fitted to the expiries up to half a year, and scored on the later ones. The evidence and the error out of
sample need not prefer the same spec. By default the specs are `index`, and `index` without its feedback.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

import marketron_bayes as mb

FITTED_YEARS, SCORED_YEARS = 0.5, 2.0
TRUTH = {"sigma0": 0.1, "tilt": 0.8, "swing": 1.1, "mu": 12.0, "k": 15.0, "rho": -0.65, "power": 1.3}
TRUTH |= {"feedback": -0.5, "c_x": 0.0, "displacement": 0.3}


def fitted_and_later(chain: str | None) -> tuple[mb.Surface, mb.Surface]:
    if chain:
        fitted = mb.load_surface(chain, max_maturity=FITTED_YEARS)
        return fitted, mb.load_surface(chain, min_maturity=FITTED_YEARS, max_maturity=SCORED_YEARS)
    whole = mb.simulate_surface(
        mb.to_params(TRUTH, "index"), maturities=(0.06, 0.2, 0.45, 0.75, 1.0), noise=0.002
    )
    is_fitted = whole.column("T") <= FITTED_YEARS
    return whole.with_quotes(whole.quotes[is_fitted]), whole.with_quotes(whole.quotes[~is_fitted])


def main(arguments: Sequence[str] | None = None) -> pd.DataFrame:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("chain", nargs="?", help="a chain with expiries beyond half a year")
    parser.add_argument("--models", nargs="+", default=[], help="two or more specs, by name or file")
    parser.add_argument("--draws", type=int, help="for each chain; by default, enough to converge")
    parser.add_argument("--out", type=Path, help="a folder for the runs, from which a second call resumes")
    options = parser.parse_args(arguments)
    index = mb.load_spec("index")
    specs = {Path(model).stem: mb.load_spec(model) for model in options.models}
    if options.models and len(specs) < 2:
        parser.error("name at least two specs, with different names")
    specs = specs or {"index": index, "no_feedback": index.with_parameters(feedback=0.0)}

    fitted, later = fitted_and_later(options.chain)
    runs = {}
    for name, spec in specs.items():
        folder = {"out": options.out / name, "resume": True} if options.out else {}
        runs[name] = mb.calibrate(fitted, spec, draws=options.draws, analyses=False, progress=True, **folder)
    comparison, scores = mb.compare(runs), {name: mb.score(run, later) for name, run in runs.items()}

    table = comparison.to_frame().set_index("run")[["log_evidence", "rmse_vol_points"]]
    unseen = pd.DataFrame({name: score["overall"] for name, score in scores.items()}).T.astype(float)
    table = table.join(unseen[["rmse_vol_points", "coverage", "log_density"]].add_prefix("later_"))
    by_expiry = pd.DataFrame(
        {name: score.to_frame().set_index("T")["rmse_vol_points"] for name, score in scores.items()}
    )
    by_expiry["Heston"] = next(iter(scores.values())).to_frame().set_index("T")["heston_rmse_vol_points"]
    print(table.round(2).to_string(), "\nRMSE in vol points, by years to expiry:", sep="\n")
    print(by_expiry.rename(index="{:.2f}".format).round(2).to_string(), end="\n\n")
    print(f"In sample: {comparison['conclusion'][0]}")
    print(f"Out of sample: {table['later_rmse_vol_points'].idxmin()} has the least error.")
    for warning in comparison["warnings"]:
        print(f"Warning: {warning}")
    return table


if __name__ == "__main__":
    main()
