"""What the VIX's quotes added to a joint posterior, and what they cost the fit of the index's."""

from typing import Any

import numpy as np

from marketron_bayes.analysis.prediction.predict import points_of
from marketron_bayes.analysis.vix.result import VixEffectResult
from marketron_bayes.analysis.vix.vix_fit import beside_market
from marketron_bayes.analysis.words import listing, with_interval
from marketron_bayes.dynamics.parameter_table import ROWS
from marketron_bayes.errors import InputError
from marketron_bayes.model.problem import Problem
from marketron_bayes.model.spec import Vix
from marketron_bayes.model.terms.vix_options import misses
from marketron_bayes.runs.draws import Draws, band, modes_of
from marketron_bayes.runs.stored import Calibration, is_joint, keep
from marketron_bayes.runtime import cache_compiled_code
from marketron_bayes.sampling import diagnostics, modes
from marketron_bayes.sampling.adaptation import Adaptation
from marketron_bayes.sampling.checkpoint import Arrays
from marketron_bayes.sampling.density import Unaudited
from marketron_bayes.sampling.sampler import sample_mode
from marketron_bayes.sampling.stages import Options, Stages

DRAWS = 150  # of each chain, for the posterior of the index's options alone
PRICED_DRAWS = 50  # of each posterior, at which the VIX is priced
# Monte Carlo error alone does not narrow an interval by this ratio, or shift it by so many standard deviations.
CLEAR_WIDTH_RATIO = 0.75
CLEAR_SHIFT_SDS = 2.0
MAX_R_HAT = 1.05
SDS_IN_INTERVAL = 3.29  # A normal's central 90% interval is this many standard deviations wide.


def vix_effect(run: Calibration, *, seed: int = 0) -> VixEffectResult:
    """Sample the posterior of the index's options alone, and set it beside that of a run with VIX quotes.

    Both are taken at their heaviest mode. The result joins `run.analyses`; docs/vix.md describes it.

    Args:
        run: A calibration that fitted VIX quotes too.
        seed: Seeds the chains for the index's options alone.

    Returns:
        Under `parameters`, each one's interval without the VIX's quotes and with them; under `fits`, the RMSE of each
        market either way; and a `conclusion` and `warnings` in words.

    Example:
        >>> import marketron_bayes as mb
        >>> spec = {"parameters": {"alpha": 6, "beta": 20, "c": 0.03, "k": 2}}  # sigma0 and mu are free
        >>> surface = mb.load_surface("chain.csv")
        >>> run = mb.calibrate(surface, spec, vix="vix.csv", chains=2, draws=50, analyses=False)
        >>> effect = mb.vix_effect(run)
        >>> effect["parameters"]["mu"]["width_ratio"] < 1  # the VIX narrows mu
        True
    """
    if run.vix is None:
        raise InputError("This run fitted no VIX quotes. Calibrate with --vix FILE, or run predict with it.")
    if is_joint(run):
        raise InputError(
            "The closes inform this posterior too. Calibrate without --physical joint to see the VIX's part."
        )
    cache_compiled_code()
    both = modes_of(run)[0]
    problem = Problem(both.coarse.surface, run.spec.with_vix(False), both.coarse.refinement)
    alone = _sample_index_alone(problem, both, Stages(Options(draws=DRAWS, seed=seed)))
    z, ceiling = np.concatenate(alone["z"]), (run.spec.vix or Vix()).ceiling
    points = [problem.params(point) for point in z[:: len(z) // PRICED_DRAWS]]
    fits: dict[str, dict[str, Any]] = {
        "index_alone": beside_market(points, run.vix, run.surface, ceiling)
        | {"rmse_vol_points": problem.rmse(problem.vols_of(alone["outputs"]).mean(axis=(0, 1)))},
        "both": beside_market(points_of(both, PRICED_DRAWS), run.vix, run.surface, ceiling)
        | misses(run.vix, both.vix)
        | both.facts,
    }
    space, values = problem.space, problem.space.values(z)
    result = {
        "parameters": {
            name: _change(name, band(values[name], None), band(both.values[name], None))
            for name in space.names[space.cut : space.n_forward]
        },
        "fits": {
            name: {key: fit[key] for key in ("rmse_vol_points", "vix_futures_rmse", "vix_rmse_vol_points")}
            for name, fit in fits.items()
        },
        "ceiling": fits["both"]["ceiling"],
        "index_alone": {key: fits["index_alone"][key] for key in ("futures", "smiles")},
        "max_r_hat": max(map(diagnostics.r_hat, np.moveaxis(alone["z"], -1, 0))),
    }
    warnings = fits["both"]["warnings"] + _warnings(result)
    return keep(run, VixEffectResult, {"conclusion": _conclusion(result), "warnings": warnings} | result)


def _sample_index_alone(problem: Problem, both: Draws, stages: Stages) -> Arrays:
    """Short chains on a grid that is not audited. Its errors are smooth, and barely affect widths and shifts."""
    near = problem.space.unconstrained(both.space.values(both.best()))
    starts = np.vstack([near, problem.starts(stages.rng("starts"), 2)])
    best = modes.find_modes(problem.coarse() or problem.target, starts)[0]
    pool = both.flat_unconstrained()[:, : problem.space.cut] if problem.space.cut else None
    unaudited = Unaudited(problem.target, problem.coarse())
    return sample_mode(Adaptation.at_mode(unaudited, best.shape, stages, pool), stages).draws


def _change(name: str, alone: dict[str, Any], both: dict[str, Any]) -> dict[str, Any]:
    """How a parameter's interval narrowed and moved; in the log for a positive scale or rate."""
    ends = np.array([[interval[end] for end in ("lower", "median", "upper")] for interval in (alone, both)])
    lower, median, upper = (np.log(ends) if ROWS[name].logged and ends.min() > 0 else ends).T
    before, after = upper - lower
    shift = (median[1] - median[0]) / before * SDS_IN_INTERVAL
    return {"index_alone": alone, "both": both, "width_ratio": after / before, "shift_sds": shift}


def _moved(result: dict[str, Any]) -> list[str]:
    return [name for name, row in result["parameters"].items() if abs(row["shift_sds"]) > CLEAR_SHIFT_SDS]


def _conclusion(result: dict[str, Any]) -> list[str]:
    rows, alone, both = result["parameters"], result["fits"]["index_alone"], result["fits"]["both"]
    found = {
        "narrow": [name for name, row in rows.items() if row["width_ratio"] < CLEAR_WIDTH_RATIO],
        "widen": [name for name, row in rows.items() if row["width_ratio"] > 1 / CLEAR_WIDTH_RATIO],
        "move": _moved(result),
    }
    effects = [f"{verb} {listing(names)}" for verb, names in found.items() if names]
    added = f"The VIX quotes {'; they '.join(effects) or 'change no parameter clearly'}."
    if mu := rows.get("mu"):
        joint, single = (with_interval(mu[name], ".3g") for name in ("both", "index_alone"))
        added += f" With them mu is {joint}; without, {single}."
    return [
        added,
        f"They change the RMSE of the index's options from {alone['rmse_vol_points']:.2f} to "
        f"{both['rmse_vol_points']:.2f} vol points. Fitted to the index alone, the model misses the VIX futures by "
        f"{alone['vix_futures_rmse']:.2f} index points and the VIX smiles by {alone['vix_rmse_vol_points']:.1f} vol "
        f"points; fitted to both, by {both['vix_futures_rmse']:.2f} and {both['vix_rmse_vol_points']:.1f}.",
    ]


def _warnings(result: dict[str, Any]) -> list[str]:
    warnings = []
    if moved := _moved(result):
        warnings.append(
            f"The two markets disagree about {listing(moved)}, by over {CLEAR_SHIFT_SDS:g} standard deviations. The "
            "joint intervals then describe a compromise, and a narrower one need not be nearer the truth."
        )
    if not result["max_r_hat"] <= MAX_R_HAT:
        warnings.append(
            f"The chains for the index alone have an R-hat of {result['max_r_hat']:.2f}, so its widths are rough. "
            "Calibrate without --vix for better ones."
        )
    return warnings
