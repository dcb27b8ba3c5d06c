"""The test of k = mu on each day of a file, and pooled, without sampling each day's posterior.

    python benchmarks/panel.py CHAINS --days 5

The evidences are those of `equilibrium`, but on the coarsest grid, with the quotes moved by that grid's error at the
best mode. That takes about a tenth of the time of `batch --model signal`.
"""

import argparse
from typing import Any

import numpy as np
from tables import print_table

import marketron_bayes as mb
from marketron_bayes.analysis.equilibrium import pooling, rival_models
from marketron_bayes.market.load import DatedChains
from marketron_bayes.model.problem import Problem
from marketron_bayes.runtime import cache_compiled_code


def tested(surface: mb.Surface, spec: mb.Spec, rng: np.random.Generator) -> dict[str, Any]:
    coarse = Problem(surface, spec)
    found = rival_models.leading_modes(coarse, coarse.starts(rng, 4))
    fitted = Problem(surface, spec, 1).quote_vols(found[0].centre)
    moved = Problem(
        surface.with_vols(surface.column("iv") + coarse.quote_vols(found[0].centre) - fitted), spec
    )
    free = rival_models.evidences(moved, found, rng)
    near = [coarse.space.values(mode.centre) for mode in found]
    rivals = rival_models.with_rivals(free, moved, near, rng)
    values = coarse.space.values(free[0].z)
    return rival_models.judged([rival_models.factors(*row) for row in rivals.items()]) | {
        "misfit": pooling.smooth_misfit(surface, fitted),
        "facts": {"RMSE": f"{coarse.rmse(fitted):.2f}"}
        | {name: f"{np.median(values[name]):.1f}" for name in ("k", "mu")},
    }


def row(name: str, result: dict[str, Any]) -> dict[str, Any]:
    factors = {
        key: ", ".join(f"{own[f'log_bayes_factor_{key}']:.1f}" for own in result["degrees"])
        for key in ("signal", "equal")
    }
    facts = result.get("facts", {"RMSE": "", "k": "", "mu": ""})
    return {"date": name} | facts | factors | {"verdict": result["verdict"]}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("chains")
    parser.add_argument("--days", type=int, default=5, help="the first so many")
    given, spec, rng = parser.parse_args(), mb.load_spec("signal"), np.random.default_rng(0)
    cache_compiled_code()
    chains = DatedChains(given.chains, spec.selection)
    days = {date: tested(chains.surface(date), spec, rng) for date in sorted(chains.dates)[: given.days]}
    pooled = pooling.pooled(days)
    print_table(row(*each) for each in (days | {"pooled": pooled}).items())
    print(*pooled["conclusion"], *pooled["warnings"], sep="\n")


if __name__ == "__main__":
    main()
