"""How well can each spec fit both markets, and what do the settings of [vix] change?

Each row is a posterior mode, which costs far less than a run. It is found on the coarsest grid, and
finished on the next.
"""

import argparse
import tomllib

import numpy as np
from tables import print_table

import marketron_bayes as mb
from marketron_bayes.model.problem import Problem
from marketron_bayes.model.terms.vix_options import VixOptions, misses
from marketron_bayes.runtime import cache_compiled_code
from marketron_bayes.sampling.modes import find_modes


def row(surface: mb.Surface, vix: mb.Surface, case: str, starts: int) -> dict[str, object]:
    name, _, setting = case.partition(":")
    spec = mb.load_spec(mb.load_spec(name).as_dict() | tomllib.loads(f"vix = {{{setting}}}"))
    coarse, fine = (Problem(surface, spec, level, [VixOptions(vix, surface)]) for level in (0, 1))
    near = find_modes(coarse.target, coarse.starts(np.random.default_rng(0), 4)[:starts])[0]
    z = find_modes(fine.target, near.shape.centre[None])[0].shape.centre
    outputs, values = fine.target.outputs(z), fine.space.values(z)
    fits = {"rmse_vol_points": fine.rmse(fine.vols_of(outputs))} | misses(
        vix, VixOptions(vix, surface).model_quotes(outputs)
    )
    return {"spec": case} | fits | {name: float(values[name]) for name in ("mu", "k", "rho", "power")}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("chain")
    parser.add_argument("vix")
    parser.add_argument(
        "specs", nargs="+", help="a spec, perhaps with settings of [vix], as in index:futures=0.3,scale=0.04"
    )
    parser.add_argument("--starts", type=int, default=4, choices=range(1, 5))
    given = parser.parse_args()
    cache_compiled_code()
    index = mb.load_surface(given.chain)
    quotes = mb.load_vix_surface(given.vix, beside=index)
    print_table(row(index, quotes, case, given.starts) for case in given.specs)
