"""Simulation-based calibration: if the pipeline is right, a truth drawn from the prior ranks uniformly among
the posterior draws that its own simulated quotes give."""

import json
import logging
from pathlib import Path
from typing import Any

import numpy as np
import scipy.stats

from marketron_bayes.analysis.study_results import SbcResult
from marketron_bayes.errors import InputError
from marketron_bayes.jobs.cluster import failure_in_words, run_tasks
from marketron_bayes.market.surface import Surface
from marketron_bayes.model.problem import Problem
from marketron_bayes.model.space import build_space
from marketron_bayes.model.spec import Spec, load_spec
from marketron_bayes.model.synthetic import build_surface
from marketron_bayes.parallel import Progress
from marketron_bayes.pricing.audit import accurate_vols
from marketron_bayes.report.study_pages import sbc_html
from marketron_bayes.runs.groups import mixture, mode_groups
from marketron_bayes.runs.output_folder import OutputFolder
from marketron_bayes.runs.recognition import REPORT_FILE, STUDY_FILE
from marketron_bayes.runs.study_folder import open_study, set_aside
from marketron_bayes.runtime import cache_compiled_code
from marketron_bayes.sampling.diagnostics import r_hat
from marketron_bayes.sampling.posterior import sample_posterior
from marketron_bayes.sampling.stages import Options, Stages
from marketron_bayes.storage import foreign_file, plain, to_json, write_text

RANKED_DRAWS, BINS = 99, 10
SIGNIFICANCE = 0.01
CHAINS, DRAWS = 2, 150
# The strikes are spaced for this at-the-money vol. A truth is drawn again unless its at-the-money vols lie within
# MAX_VOL_RATIO of that, and all its vols lie above MIN_VOL.
TYPICAL_VOL = 0.17
MAX_VOL_RATIO = 1.6
MIN_VOL = 0.04
MAX_ATTEMPTS = 100
# The default priors allow vols from 3% to 300%, which no one set of strikes suits. These stay near an index's.
INDEX_LIKE = {
    "parameters": {
        "sigma0": {"prior": "lognormal", "median": 0.14, "sigma": 0.15},
        "tilt": {"prior": "uniform", "lower": 0.0, "upper": 0.9},
        "beta": {"prior": "lognormal", "median": 10.0, "sigma": 0.5},
        "mu": {"prior": "lognormal", "median": 6.0, "sigma": 0.5},
        "c": {"prior": "halfnormal", "sd": 0.05},
        "k": {"prior": "lognormal", "median": 3.0, "sigma": 0.7},
    },
    "errors": {
        "scale": {"prior": "lognormal", "median": 0.005, "sigma": 0.4},
        "roughness": {"prior": "lognormal", "median": 0.001, "sigma": 0.4},
    },
}

log = logging.getLogger(__name__)


def _template_surface() -> Surface:
    """The strikes and maturities of the 30 quotes that every replicate simulates."""
    T = np.array([[0.06], [0.2], [0.45]])
    return build_surface(
        T,
        TYPICAL_VOL * np.sqrt(T) * np.linspace(-2, 1, 10),
        np.array(TYPICAL_VOL),
        r=0.02,
        q=0.01,
        spread=0.001,
    )


def _simulated(problem: Problem, rng: np.random.Generator) -> tuple[dict[str, Any], np.ndarray]:
    """A truth from the prior and its quotes, drawn until they suit the strikes.

    Choosing by the quotes alone leaves every posterior, and so the ranks' distribution, as it is.
    """
    at_the_money = np.abs(problem.surface.column("log_moneyness")) < 1e-9
    for _ in range(MAX_ATTEMPTS):
        z = rng.standard_normal(len(problem.space.names))
        values = problem.space.values(z)
        vols = accurate_vols(problem.surface, [problem.params(z)], problem.spec.size)[0]
        iv = problem.errors.simulate(vols, values, rng)
        if np.all(iv > MIN_VOL) and np.all(
            np.abs(np.log(iv[at_the_money] / TYPICAL_VOL)) < np.log(MAX_VOL_RATIO)
        ):
            return values, iv
    raise InputError(
        "The simulated strikes suit a vol of about 17%, and the prior gives vols far from that. Move it nearer."
    )


def _replicate(truth: Spec, fitted: Spec, seed: int, index: int) -> dict[str, Any]:
    """On a worker: simulate with the accurate pricer under `truth`, calibrate under `fitted`, and rank."""
    cache_compiled_code()
    rng, problem = np.random.default_rng([seed, index]), Problem(_template_surface(), truth)
    values, iv = _simulated(problem, rng)
    surface = problem.surface.with_vols(iv)
    options = Options(seed=int(rng.integers(2**31)), chains=CHAINS, draws=DRAWS)
    stages = Stages(options, evidence=False)
    posterior = sample_posterior(Problem(surface, fitted), stages)
    each = [mode_groups(mode) for mode in posterior.modes]
    drawn = mixture(each, posterior.weights, stages.rng("mixture"))["posterior"]
    rows = np.linspace(0, CHAINS * DRAWS - 1, RANKED_DRAWS).astype(int)
    shared = [name for name in posterior.modes[0].problem.space.names if name in problem.space.names]
    return {
        "ranks": {name: int(np.sum(drawn[name].ravel()[rows] < values[name])) for name in shared},
        "max_r_hat": max(r_hat(draws) for groups in each for draws in groups["posterior"].values()),
    }


def rank_test(ranks: dict[str, list[int]]) -> dict[str, Any]:
    """A chi-square test of each parameter's ranks in BINS bins, with Bonferroni's correction over them."""
    parameters = {}
    for name, of_parameter in ranks.items():
        counts, _ = np.histogram(of_parameter, BINS, (-0.5, RANKED_DRAWS + 0.5))
        statistic, p_value = scipy.stats.chisquare(counts)
        covered = np.mean(np.abs(np.array(of_parameter) - RANKED_DRAWS / 2) < 0.45 * (RANKED_DRAWS + 1))
        parameters[name] = {
            "chi_square": statistic,
            "p_value": p_value,
            "coverage_90": covered,
            "ranks": of_parameter,
        }
    p_value = min(1.0, len(parameters) * min(row["p_value"] for row in parameters.values()))
    return {"passed": p_value >= SIGNIFICANCE, "p_value": p_value, "parameters": parameters}


def sbc(
    out: str | Path,
    spec: Spec | str | Path | dict | None = None,
    *,
    simulate_with: Spec | str | Path | dict | None = None,
    replicates: int = 100,
    seed: int = 0,
    scheduler: str | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> SbcResult:
    """Test the whole pipeline on 30 simulated quotes, and write `sbc.json` and `report.html` into `out`.

    Replicates that `out` already holds are kept, so a rerun continues or extends a study.

    Args:
        out: The folder.
        spec: The spec under test; by default the default model with priors near an equity index.
        simulate_with: Another spec to simulate from. The test should then fail.
        replicates: How many truths to draw.
        seed: Seeds them.
        scheduler: As in `batch`, as are `workers` and `progress`.

    Returns:
        Whether the test `passed`, its `p_value`, each parameter's ranks under `parameters`, and a `conclusion` and
        `warnings` in words.

    Example:
        >>> import marketron_bayes as mb
        >>> sigma0 = {"prior": "lognormal", "median": 0.14, "sigma": 0.15}
        >>> spec = {"parameters": {"sigma0": sigma0, "alpha": 6, "beta": 20, "mu": 8, "c": 0.03, "k": 2}}
        >>> study = mb.sbc("my-study", spec, replicates=2, workers=1)  # a real study takes 100
        >>> len(study["parameters"]["sigma0"]["ranks"])
        2
    """
    if replicates < 2 or seed < 0:
        raise InputError("--replicates must be at least 2, and --seed at least 0.")
    out, fitted = Path(out), load_spec(INDEX_LIKE if spec is None else spec)
    truth = fitted if simulate_with is None else load_spec(simulate_with)
    if fitted.is_staged or truth.is_staged:
        raise InputError(
            "A staged spec takes its dynamics from closes, which sbc does not simulate. Use another spec."
        )
    if not set(build_space(fitted).names) & set(build_space(truth).names):
        raise InputError("The two specs share no parameter with a prior, so there is nothing to rank.")
    paths = {str(index): out / "replicates" / f"{index}.json" for index in range(replicates)}
    unreadable = [path for path in paths.values() if path.exists() and not _read_replicate(path)]
    if unreadable and not (out / STUDY_FILE).exists():
        raise foreign_file(unreadable[0])
    settings = {"spec": fitted.as_dict(), "simulating spec": truth.as_dict(), "seed": seed}
    with open_study(out, "sbc", settings, ("sbc.json", REPORT_FILE)):
        for path in unreadable:
            log.warning(
                f"{path} is damaged. It is now {set_aside(path)}, and that replicate is computed again."
            )
        tasks = [
            (name, (truth, fitted, seed, int(name))) for name, path in paths.items() if not path.exists()
        ]
        failures = []
        with Progress(progress).bar("Replicates", len(tasks)) as bar:
            for name, outcome in run_tasks(_replicate, tasks, scheduler, workers):
                if isinstance(outcome, BaseException):
                    failures.append(failure_in_words(outcome))
                else:
                    write_text(paths[name], to_json(outcome))
                bar.update()
        done = [replicate for path in paths.values() if (replicate := _read_replicate(path))]
        if not done:
            raise InputError(f"Every replicate failed. The first: {failures[0]}")
        test = rank_test({name: [row["ranks"][name] for row in done] for name in done[0]["ranks"]})
        test |= {"replicates": len(done), "draws": RANKED_DRAWS, "bins": BINS}
        result = SbcResult(plain(_in_words(test, done, failures) | test))
        OutputFolder(out).write({"sbc.json": to_json(result), REPORT_FILE: sbc_html(result)})
    return result


def _read_replicate(path: Path) -> dict[str, Any] | None:
    """What `_replicate` returned, or None if the file is absent or holds anything else."""
    try:
        stored = json.loads(path.read_bytes())
        ranks, largest_r_hat = list(stored["ranks"].values()), stored["max_r_hat"]
    except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError):
        return None
    is_whole = ranks and all(rank in range(RANKED_DRAWS + 1) for rank in ranks)
    return stored if is_whole and isinstance(largest_r_hat, int | float | None) else None


def _in_words(
    result: dict[str, Any], done: list[dict[str, Any]], failures: list[str]
) -> dict[str, list[str]]:
    worst = min(result["parameters"], key=lambda name: result["parameters"][name]["p_value"])
    finding = "Passed: the ranks are consistent with" if result["passed"] else "Failed: the ranks are not"
    warnings = []
    if failures:
        warnings.append(
            f"{len(failures)} replicates failed, which can bias the ranks. The first: {failures[0]}"
        )
    if len(done) < 5 * BINS:
        warnings.append(f"With fewer than {5 * BINS} replicates the test is rough and detects little.")
    if unmixed := sum((row["max_r_hat"] or np.inf) > 1.1 for row in done):
        warnings.append(
            f"In {unmixed} of the replicates R-hat exceeded 1.1. They are kept, as part of the pipeline."
        )
    conclusion = (
        f"{finding} uniform over {len(done)} replicates (p = {result['p_value']:.2g} over all parameters; "
        f"{worst} is the least uniform)."
    )
    return {"conclusion": [conclusion], "warnings": warnings}
