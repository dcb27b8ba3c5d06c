"""Runs of different specs on the same quotes, side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from marketron_bayes.analysis.checks import leave_expiry_out, leave_one_out
from marketron_bayes.analysis.origins import freedoms
from marketron_bayes.analysis.words import listing
from marketron_bayes.errors import InputError
from marketron_bayes.runs.draws import draws_of
from marketron_bayes.runs.results import Result
from marketron_bayes.runs.stored import Calibration
from marketron_bayes.storage import plain


def compare(runs: Mapping[str, Calibration]) -> dict[str, Any]:
    """Rank named runs by their evidence, or by PSIS-LOO if a cut posterior leaves one without evidence.

    Under correlated errors a quote's neighbours predict it whatever the model is, so LOO mostly compares error
    models. The evidence and the RMSE compare fits.
    """
    if len(runs) < 2:
        raise InputError("compare needs at least two different runs.")
    first, reference = next(iter(runs.items()))
    for name, run in runs.items():
        own, theirs = _fitted(run), _fitted(reference)
        if own.shape != theirs.shape or not np.allclose(own, theirs, rtol=1e-9):
            raise InputError(
                f"{name} and {first} fit different quotes. Calibrate both with the same files and selection."
            )
    loos = {name: leave_one_out(run) for name, run in runs.items()}
    best = max(loos.values(), key=lambda loo: loo["elpd"])
    free = {name: freedoms(draws_of(run).space) for name, run in runs.items()}
    rows = [
        {
            "run": name,
            "parameters": len(free[name]),
            "log_evidence": run.summary["log_evidence"],
            "elpd_loo": loos[name]["elpd"],
            "elpd_difference": loos[name]["elpd"] - best["elpd"],
            "difference_se": np.std(loos[name]["pointwise"] - best["pointwise"]) * np.sqrt(len(run.surface)),
            "rmse_vol_points": run.summary["rmse_vol_points"],
            "left_out_rmse": leave_expiry_out(run)["rmse_vol_points"],
        }
        for name, run in runs.items()
    ]
    key = "log_evidence" if all(row["log_evidence"] is not None for row in rows) else "elpd_loo"
    rows.sort(key=lambda row: -row[key])
    lead = rows[0][key] - rows[1][key]
    warnings = [
        f"{name} failed its diagnostics." for name, run in runs.items() if not run.summary["converged"]
    ]
    warnings += [
        f"PSIS-LOO is unreliable for some quotes of {name}."
        for name, loo in loos.items()
        if loo["unreliable_quotes"]
    ]
    if key == "elpd_loo":
        warnings.append(
            "A cut posterior, or one given closes too, has no evidence to compare. "
            "LOO says little about the fit here: read the RMSE too."
        )
    conclusion = f"{rows[0]['run']} leads {rows[1]['run']} by {lead:.1f} in {key.replace('_', ' ')}"
    conclusion += ", which is too little to choose." if lead < 2 else "."
    steps = _steps({row["run"]: row for row in rows}, free)
    words = [conclusion, *map(_step_in_words, steps)]
    result = {"conclusion": words, "warnings": warnings, "ranked_by": key, "runs": rows, "freedoms": steps}
    return Result(plain(result))


def _fitted(run: Calibration) -> np.ndarray:
    return np.vstack([market.quotes[["T", "strike", "iv"]] for market in (run.surface, run.vix) if market])


def _steps(rows: dict[str, dict[str, Any]], free: dict[str, list[str]]) -> list[dict[str, Any]]:
    """What each run gains over the largest of the runs whose free parameters it includes."""
    # Where c_x is free, c is no further freedom, and no lost one.
    alike = {"c": "c_x"}
    sets = {run: {alike.get(name, name) for name in names} for run, names in free.items()}
    steps = []
    for run in sorted(rows, key=lambda run: len(sets[run])):
        if simpler := max(
            (other for other in rows if sets[other] < sets[run]), key=lambda o: len(sets[o]), default=None
        ):
            new, old = rows[run], rows[simpler]
            weighed = None not in (new["log_evidence"], old["log_evidence"])
            steps.append(
                {
                    "run": run,
                    "over": simpler,
                    "frees": [name for name in free[run] if alike.get(name, name) not in sets[simpler]],
                    "rmse_gain": old["rmse_vol_points"] - new["rmse_vol_points"],
                    "left_out_gain": old["left_out_rmse"] - new["left_out_rmse"],
                    "log_evidence_gain": new["log_evidence"] - old["log_evidence"] if weighed else None,
                }
            )
    return steps


def _step_in_words(step: dict[str, Any]) -> str:
    gain = step["log_evidence_gain"]
    return (
        f"From {step['over']} to {step['run']}, freeing {listing(step['frees'])} changes the RMSE by "
        f"{-step['rmse_gain']:+.2f} vol points, and by {-step['left_out_gain']:+.2f} on left-out expiries."
        + (
            ""
            if gain is None
            else f" The log evidence, which also weighs their priors, changes by {gain:+.1f}."
        )
    )
