"""Checks of a run: its prior, its sensitivity, how it predicts left-out quotes, and two benchmark fits."""

from typing import Any

import numpy as np
from arviz_stats.base import array_stats

from marketron_bayes.analysis.checks import heston, score_wording
from marketron_bayes.analysis.checks.conflict import physical_conflict
from marketron_bayes.analysis.checks.result import CheckResult
from marketron_bayes.analysis.checks.score import score_longer_expiries
from marketron_bayes.analysis.words import listing
from marketron_bayes.runs.draws import INTERVAL, Draws, band, draws_of, modes_of
from marketron_bayes.runs.own_model import departs_from_spec
from marketron_bayes.runs.stored import Calibration, keep
from marketron_bayes.runtime import cache_compiled_code
from marketron_bayes.sampling.diagnostics import pareto_smooth

MAX_PARETO_K = 0.7  # Above this, Pareto-smoothed importance sampling (PSIS) is unreliable.
SENSITIVITY_THRESHOLD = 0.05  # This is ArviZ's threshold for power-scaling.


def leave_one_out(run: Calibration) -> dict[str, Any]:
    """PSIS-LOO over quotes: how well each is predicted from all the others."""
    pointwise = draws_of(run).group("log_likelihood")["iv"]
    elpd, k_hat = [], []
    for column in pointwise.reshape(-1, pointwise.shape[-1]).T:
        weights, k = pareto_smooth(-column)
        elpd.append(column.max() + np.log(weights @ np.exp(column - column.max())))
        k_hat.append(k)
    return {
        "elpd": np.sum(elpd),
        "se": np.std(elpd) * np.sqrt(len(elpd)),
        "unreliable_quotes": int(np.sum(np.array(k_hat) > MAX_PARETO_K)),
        "pointwise": np.array(elpd),
    }


def leave_expiry_out(run: Calibration) -> dict[str, Any]:
    """Each expiry's quotes against the intervals of a posterior that has not seen them, found by PSIS."""
    draws, rng = draws_of(run), np.random.default_rng(0)
    errors, T = draws.problem.errors, run.surface.column("T")
    values, vols = draws.flat(1000), draws.vols.reshape(-1, len(T))[draws.rows(1000)]
    predicted = vols + errors.new_errors(vols.shape, values, rng)
    expiries, residuals, covered = [], np.zeros(len(T)), np.zeros(len(T), dtype=bool)
    for maturity in np.unique(T):
        rows = np.flatnonzero(maturity == T)
        weights, k_hat = pareto_smooth(-errors.held_out(rows, vols, values))
        below = weights @ (predicted[:, rows] < errors.iv[rows])
        residuals[rows] = 100 * (weights @ vols[:, rows] - errors.iv[rows])
        covered[rows] = (below >= INTERVAL[0]) & (below <= INTERVAL[1])
        rmse = np.sqrt(np.mean(residuals[rows] ** 2))
        expiries.append(
            {"T": maturity, "rmse_vol_points": rmse, "coverage": covered[rows].mean(), "pareto_k": k_hat}
        )
    return {
        "rmse_vol_points": np.sqrt(np.mean(residuals**2)),
        "coverage": covered.mean(),
        "expiries": expiries,
    }


def power_scaling(draws: Draws) -> dict[str, dict[str, Any]]:
    """How far each marginal moves when the prior, or the likelihood, is raised to a power near 1.

    That depends on the coordinates. The finding is made in those where every prior is standard normal, because in a
    parameter's own units no power changes a uniform prior. The figures in its own units are given too, since those are
    what ArviZ's `psense` gives.
    """
    z, powers = draws.unconstrained, (0.99, 1.01)

    def weights(log_density: np.ndarray) -> list[np.ndarray]:
        return [pareto_smooth((power - 1) * log_density)[0].reshape(log_density.shape) for power in powers]

    def sensitivity(marginal: np.ndarray, pair: list[np.ndarray]) -> float:
        return float(array_stats.power_scale_sense(marginal, pair[0], pair[1], *powers))

    prior = weights(-(z**2).sum(axis=-1) / 2)
    prior_own_units = weights(np.sum(list(draws.space.log_priors(draws.values).values()), axis=0))
    likelihood = weights(draws.group("sample_stats")["joint_log_likelihood"])
    table = {}
    for index, name in enumerate(draws.space.names[: draws.space.n_forward]):
        row: dict[str, Any] = {
            "prior": sensitivity(z[..., index], prior),
            "likelihood": sensitivity(z[..., index], likelihood),
        }
        finding = (
            "prior and data both matter"
            if row["likelihood"] >= SENSITIVITY_THRESHOLD
            else "the prior decides"
        )
        table[name] = row | {
            "finding": finding if row["prior"] >= SENSITIVITY_THRESHOLD else "insensitive to the prior",
            "prior_own_units": sensitivity(draws.values[name], prior_own_units),
            "likelihood_own_units": sensitivity(draws.values[name], likelihood),
        }
    return table


def check(run: Calibration) -> CheckResult:
    """Check a run's prior, its sensitivity to that, and how it predicts left-out quotes; see docs/checks.md.

    Args:
        run: A calibration. The result joins its `analyses`, as `checks`.

    Returns:
        `prior_predictive`, `power_scaling`, `loo`, `left_out_expiries`, `physical_conflict`, a `heston` fit to the same
        quotes if QuantLib is installed, the scores on any `longer_expiries` of its chain, and a `conclusion` and
        `warnings` in words.

    Example:
        >>> import marketron_bayes as mb
        >>> checks = mb.check(mb.load_run("my-run"))
        >>> checks["power_scaling"]["k"]["prior"] > 0.05  # k is sensitive to its prior
        True
        >>> list(checks.to_frame("left_out_expiries.expiries"))
        ['T', 'rmse_vol_points', 'coverage', 'pareto_k']
    """
    cache_compiled_code()
    heaviest, iv = modes_of(run)[0], run.surface.column("iv")
    prior = band(draws_of(run).group("prior_predictive")["iv"][0])
    result: dict[str, Any] = {
        "prior_predictive": prior | {"coverage": np.mean((iv >= prior["lower"]) & (iv <= prior["upper"]))},
        "power_scaling": {}
        if heaviest.space.cut or departs_from_spec(run.summary)
        else power_scaling(heaviest),
        "loo": leave_one_out(run),
        "left_out_expiries": leave_expiry_out(run),
        "physical_conflict": physical_conflict(heaviest),
        "heston": heston.fit(run.surface) if heston.available() else None,
    }
    if longer := score_longer_expiries(run, result["heston"] and result["heston"]["parameters"]):
        result["longer_expiries"] = longer
    return keep(
        run,
        CheckResult,
        {"conclusion": _conclusion(run, result), "warnings": _warnings(run, result)} | result,
    )


def _conclusion(run: Calibration, result: dict[str, Any]) -> list[str]:
    left_out, loo = result["left_out_expiries"], result["loo"]
    benchmark = (
        f"Heston's model misses them by {result['heston']['rmse_vol_points']:.2f}."
        if result["heston"]
        else "Install QuantLib (the extra `heston`) for a Heston fit beside it."
    )
    sensitive = [
        name for name, row in result["power_scaling"].items() if row["prior"] >= SENSITIVITY_THRESHOLD
    ]
    return [
        f"The posterior mean misses the quotes by {run.summary['rmse_vol_points']:.2f} vol points (RMSE). A "
        f"least-squares fit of the same spec misses them by {result['physical_conflict']['least_squares_rmse']:.2f}. "
        f"{benchmark}",
        *score_wording.by_range(run.surface, result.get("longer_expiries")),
        f"When each expiry is predicted from all the others, the RMSE is {left_out['rmse_vol_points']:.2f} vol points, "
        f"and the 90% intervals hold {left_out['coverage']:.0%} of the quotes. Leaving out single quotes gives an "
        f"expected log predictive density (elpd, by PSIS-LOO) of {loo['elpd']:.1f}, with a standard error of "
        f"{loo['se']:.1f}.",
        f"The 90% prior predictive intervals hold {result['prior_predictive']['coverage']:.0%} of the quotes."
        + (
            f" A tighter or looser prior would move the posterior of {listing(sensitive)}."
            if sensitive
            else ""
        ),
    ]


def _warnings(run: Calibration, result: dict[str, Any]) -> list[str]:
    warnings = list(result["physical_conflict"]["warnings"])
    if "longer_expiries" in result:
        warnings += score_wording.warnings(run.surface, result["longer_expiries"])
    if result["prior_predictive"]["coverage"] < 0.5:
        warnings.append(
            "Most quotes lie outside the prior's 90% band. Check the priors against this market's vols."
        )
    if count := result["loo"]["unreliable_quotes"]:
        warnings.append(f"PSIS-LOO is unreliable for {count} of the quotes (Pareto k above {MAX_PARETO_K}).")
    if count := sum(expiry["pareto_k"] > MAX_PARETO_K for expiry in result["left_out_expiries"]["expiries"]):
        warnings.append(
            f"For {count} of the expiries, leaving one out changes the posterior too much for importance sampling "
            f"(Pareto k above {MAX_PARETO_K}), so those left-out figures are optimistic."
        )
    if run.spec.physical.mode in ("cut", "staged"):
        warnings.append(
            "The options do not update some parameters of this run, but importance sampling assumes that they do. So "
            "the figures for left-out quotes are rough."
        )
    return warnings
