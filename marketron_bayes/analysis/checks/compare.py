"""Runs of different specs on the same quotes, side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from marketron_bayes.analysis.checks.checks import leave_expiry_out, leave_one_out
from marketron_bayes.analysis.checks.result import CompareResult
from marketron_bayes.analysis.origins import freedoms
from marketron_bayes.analysis.words import listing
from marketron_bayes.dynamics.parameter_table import STAND_INS
from marketron_bayes.errors import InputError
from marketron_bayes.model.spec import Errors, Spec
from marketron_bayes.runs.draws import draws_of
from marketron_bayes.runs.stored import Calibration
from marketron_bayes.storage import plain

ERROR_MODEL = "the error model"


def compare(runs: Mapping[str, Calibration] | Sequence[Calibration]) -> CompareResult:
    """Rank named runs by their evidence, or by PSIS-LOO if a cut posterior leaves one without evidence.

    Under correlated errors a quote's neighbours predict it whatever the model is, so LOO mostly compares error
    models. The evidence and the RMSE compare fits.

    Args:
        runs: Calibrations of the same quotes, by name. Those of a list are named `run 1`, `run 2` and so on.

    Returns:
        `runs`, a row for each, best first; and `freedoms`, what each gains over a run with fewer free parameters.

    Example:
        >>> import marketron_bayes as mb
        >>> surface = mb.load_surface("chain.csv")  # simulated with mu = 8
        >>> def calibrated(mu):
        ...     spec = {"parameters": {"alpha": 6, "beta": 20, "mu": mu, "c": 0.03, "k": 2}}
        ...     return mb.calibrate(surface, spec, chains=2, draws=50, analyses=False)
        >>> ranking = mb.compare({"slow": calibrated(2), "fast": calibrated(8)})
        >>> ranking["ranked_by"], ranking["runs"][0]["run"]
        ('log_evidence', 'fast')
    """
    if isinstance(runs, list | tuple):
        runs = {f"run {number}": run for number, run in enumerate(runs, 1)}
    if not isinstance(runs, Mapping) or not all(isinstance(run, Calibration) for run in runs.values()):
        raise InputError(
            'compare needs calibrations by name, as in {"paper": load_run(a), "index": load_run(b)}.'
        )
    if len(runs) < 2:
        raise InputError("compare needs at least two different runs.")
    first, reference = next(iter(runs.items()))
    for name, run in runs.items():
        quotes, reference_quotes = _fitted_quotes(run), _fitted_quotes(reference)
        if quotes.shape != reference_quotes.shape or not np.allclose(quotes, reference_quotes, rtol=1e-9):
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
            "A cut posterior, one given closes too, or your own sampler's has no evidence to compare. "
            "LOO says little about the fit here: read the RMSE too."
        )
    specs = {name: run.spec for name, run in runs.items()}
    leader = rows[0]["run"]
    if other_error_model := [
        name for name in runs if _error_model(specs[name]) != _error_model(specs[leader])
    ]:
        warnings.append(
            f"The error model of {listing(other_error_model)} differs from that of {leader}. That alone can move the "
            "evidence and LOO by hundreds, so they do not say which dynamics fit better. Read the RMSE, or give every "
            "spec the same [errors]."
        )
    conclusion = f"{rows[0]['run']} leads {rows[1]['run']} by {lead:.1f} in {key.replace('_', ' ')}"
    if rows[1]["run"] in other_error_model:
        conclusion += ", but under another error model"
    conclusion += ", which is too little to choose." if lead < 2 else "."
    nested = _nested_comparisons({row["run"]: row for row in rows}, free, specs)
    words = [conclusion, *map(_nested_in_words, nested)]
    result = {"conclusion": words, "warnings": warnings, "ranked_by": key, "runs": rows, "freedoms": nested}
    return CompareResult(plain(result))


def _fitted_quotes(run: Calibration) -> np.ndarray:
    """The maturity, strike and implied vol of every quote that the run fitted, the VIX's included."""
    return np.vstack([market.quotes[["T", "strike", "iv"]] for market in (run.surface, run.vix) if market])


def _error_model(spec: Spec) -> list[dict[str, Any]]:
    """The settings that reach the likelihood of the quotes' errors."""

    def in_use(errors: Errors) -> dict[str, Any]:
        return errors.model_dump(exclude=errors.unused() | {"ceiling"})

    return [in_use(errors) for errors in (spec.errors, spec.vix) if errors]


def _other_changes(old: Spec, new: Spec, freed: list[str]) -> list[str]:
    """In words, how two specs differ beside the parameters that the second frees."""

    def settings(spec: Spec) -> dict[str, Any]:
        named = {STAND_INS.get(name, name): (name, setting) for name, setting in spec.settings().items()}
        return {
            name: setting for name, setting in named.items() if "error" not in name and "futures" not in name
        }

    before, after = settings(old), settings(new)
    changed = [name for name in after if name in before and name not in freed and before[name] != after[name]]
    differences = {
        ERROR_MODEL: _error_model(old) != _error_model(new),
        "the position size": old.size != new.size,
        f"the prior or value of {listing(changed or [''])}": bool(changed),
    }
    return [words for words, differs in differences.items() if differs]


def _nested_comparisons(
    rows: dict[str, dict[str, Any]], free: dict[str, list[str]], specs: dict[str, Spec]
) -> list[dict[str, Any]]:
    """What each run gains over the largest of the runs whose free parameters it includes.

    A run with the same error model is preferred. Against any other, the change in evidence is withheld.
    """
    # A spec that frees c_x does so in place of c, so the two count as one parameter.
    same_freedom = {"c": "c_x"}
    sets = {run: {same_freedom.get(name, name) for name in names} for run, names in free.items()}
    errors, steps = {run: _error_model(spec) for run, spec in specs.items()}, []
    for run in sorted(rows, key=lambda run: len(sets[run])):
        nested = [other for other in rows if sets[other] < sets[run]]
        if not nested:
            continue
        simpler = max(nested, key=lambda other: (errors[other] == errors[run], len(sets[other])))
        new, old = rows[run], rows[simpler]
        frees = [name for name in free[run] if same_freedom.get(name, name) not in sets[simpler]]
        evidences_comparable = (
            None not in (new["log_evidence"], old["log_evidence"]) and errors[simpler] == errors[run]
        )
        steps.append(
            {
                "run": run,
                "over": simpler,
                "frees": frees,
                "also_changes": "; ".join(_other_changes(specs[simpler], specs[run], frees)),
                "rmse_gain": old["rmse_vol_points"] - new["rmse_vol_points"],
                "left_out_gain": old["left_out_rmse"] - new["left_out_rmse"],
                "log_evidence_gain": new["log_evidence"] - old["log_evidence"]
                if evidences_comparable
                else None,
            }
        )
    return steps


def _nested_in_words(step: dict[str, Any]) -> str:
    others, gain = step["also_changes"], step["log_evidence_gain"]
    cause = f"freeing {listing(step['frees'])}"
    if others:
        cause += f", together with a change in {others.replace('; ', ' and in ')},"
    words = (
        f"From {step['over']} to {step['run']}, {cause} changes the RMSE by {-step['rmse_gain']:+.2f} vol points, "
        f"and by {-step['left_out_gain']:+.2f} on left-out expiries."
    )
    if ERROR_MODEL in others:
        return f"{words} With two error models, the evidence does not say what those parameters are worth."
    if gain is None:
        return words
    return f"{words} The log evidence, which also weighs their priors, changes by {gain:+.1f}."
