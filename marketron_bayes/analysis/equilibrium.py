"""The test of the fluctuation-dissipation condition k = mu, and the Langevin view behind it."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from marketron_bayes.analysis import amplitude, bayes_factor, pooling, rival_models
from marketron_bayes.analysis.bayes_factor import RATES, Estimate, Rates
from marketron_bayes.analysis.identifiability.contraction import parameter_table
from marketron_bayes.analysis.origins import attributed
from marketron_bayes.analysis.words import with_interval
from marketron_bayes.dynamics import langevin
from marketron_bayes.dynamics.params import Params, Value, among, unchecked
from marketron_bayes.errors import InputError
from marketron_bayes.model.space import build_space
from marketron_bayes.runs.draws import Draws, band, draws_of, modes_of
from marketron_bayes.runs.stored import Calibration, is_joint, keep
from marketron_bayes.runtime import cache_compiled_code, compiled
from marketron_bayes.sampling.evidence import verdict
from marketron_bayes.sampling.posterior import sample_posterior
from marketron_bayes.sampling.stages import Options, Stages

PRECISE = 0.15  # the relative error up to which the cheap estimator is trusted
WIDTHS = (0.5, 1.0, 1.5)


def untestable(run: Calibration) -> str | None:
    """Why this run cannot test k = mu, if it cannot."""
    space = draws_of(run).space
    if run.spec.equilibrium:
        return "The spec imposes k = mu, so this run cannot test it. Use compare with a run that leaves them apart."
    if not set(RATES) & set(space.names):
        return "The spec fixes both k and mu. Give one a prior to test whether they are equal."
    if is_joint(run) and "k" not in space.names:
        return "A joint posterior can test k = mu only if k has a prior. Give it one, or leave out --physical joint."
    if space.fixed.get("mu") == 0 or not Rates(space).can_be_equal():
        return "The priors rule out k = mu. Let their ranges overlap to test it."
    return None


def equilibrium(
    run: Calibration,
    *,
    tolerance: float = 1.25,
    estimator: Literal["auto", "conditional", "bridge"] = "auto",
    extra_modes: Sequence[tuple[float, float]] = (),
    theta_hat: float = 0.0,
    seed: int = 0,
) -> dict[str, Any]:
    """Whether the signal and the memory relax at one rate. It joins `run.analyses`; see docs/analyses.md.

    Args:
        run: A calibration.
        tolerance: Rates within this factor of each other count as practically equal.
        estimator: Of the Bayes factor. `auto` turns to `bridge` when `conditional` is imprecise. Where
            the run keeps the signal, `auto` surveys the rival models.
        extra_modes: Further `(mu, c_y)` modes to add to the memory kernel that is shown.
        theta_hat: The signal's mean, on which the forcing's autocovariance depends.
        seed: Seeds the estimators.
    """
    if reason := untestable(run):
        raise InputError(reason)
    if not tolerance > 1 or estimator not in ("auto", "conditional", "bridge"):
        raise InputError("--tolerance must be a factor above 1, and --estimator auto, conditional or bridge.")
    if any(rate <= 0 for rate, _ in extra_modes):
        raise InputError("Each extra mode needs a positive mu.")
    cache_compiled_code()
    draws = draws_of(run)
    rivals = rival_models.rivals(run, seed) if _has_rivals(run) else {}
    estimate, used = _estimate(run, estimator, seed, rivals.get(run.spec.errors.degree))
    logs = {
        width: bayes_factor.log_bayes_factor(draws.space, estimate, draws.values, width) for width in WIDTHS
    }
    prior = draws.space.prior_sample(50_000)
    posterior, before = (np.log(values["k"] / values["mu"]).ravel() for values in (draws.values, prior))
    low, high = np.quantile(np.concatenate([posterior, before]), [0.001, 0.999])
    edges = np.linspace(low, high, 61)
    table = parameter_table(modes_of(run)[0])
    unseen = [name for name in RATES if table.get(name, {}).get("label") == "prior-dominated"]
    found = "undetermined" if run.spec.sets("b2") else verdict(logs[1.0], estimate.relative_error)
    result = {
        "verdict": rival_models.VERDICTS[found],
        "bayes_factor_equal": math.exp(min(logs[1.0], 700.0)),
        "log_bayes_factor_equal": logs[1.0],
        "log_bayes_factor_error": estimate.relative_error,
        "estimator": used,
        "prior_dominated": unseen,
        "log_ratio": band(posterior),
        "tolerance": tolerance,
        "probability_practically_equal": np.mean(np.abs(posterior) < math.log(tolerance)),
        "prior_probability_practically_equal": np.mean(np.abs(before) < math.log(tolerance)),
        "prior_sensitivity": [
            {"width": width, "bayes_factor_equal": np.exp(log)} for width, log in logs.items()
        ],
        "histogram": {"edges": edges}
        | {
            name: np.histogram(x, edges)[0] / len(x) / np.diff(edges)
            for name, x in (("posterior", posterior), ("prior", before))
        },
        "langevin": _langevin(draws, extra_modes, theta_hat),
    }
    if rivals:
        result |= rival_models.judged([rival_models.factors(*row) for row in rivals.items()])
        result["misfit"] = pooling.smooth_misfit(run.surface, draws.vols.mean(axis=(0, 1)))
    if unseen:
        result["verdict"] = "undetermined"
    if run.spec.sets("b2"):
        result["amplitude"] = amplitude.amplitude_condition(draws)
    return keep(run, "equilibrium", attributed(_in_words(result, draws) | result, draws.space))


def _has_rivals(run: Calibration) -> bool:
    """Whether the run keeps the signal, and is the posterior of the index's quotes alone."""
    return run.spec.sets("b2") and run.summary["log_evidence"] is not None and run.spec.vix is None


def _estimate(
    run: Calibration, estimator: str, seed: int, rivals: rival_models.Rivals | None
) -> tuple[Estimate, str]:
    modes, tied_spec = modes_of(run), rival_models.tied_spec(run.spec)
    if rivals and estimator == "auto":
        rate = build_space(tied_spec).values(rivals.tied.scores)["mu"] + np.zeros(len(rivals.tied.scores))
        row = rival_models.factors(run.spec.errors.degree, rivals)
        logs = row["log_bayes_factor_equal"], row["log_bayes_factor_error"]
        return bayes_factor.bridge(rate, *logs), "survey"
    unweighed = run.summary["log_evidence"] is None
    if estimator == "bridge" and unweighed:
        raise InputError(
            "A cut posterior, or one given closes too, has no evidence to bridge to. Use --estimator conditional."
        )
    if estimator != "bridge":
        each = [
            bayes_factor.conditional(
                m.problem.target, m.scores, m.coarsest.target if m.facts["refinement"] else None
            )
            for m in modes
        ]
        estimate = bayes_factor.pooled(each, np.array([mode.facts["weight"] for mode in modes]))
        if estimator == "conditional" or unweighed or estimate.relative_error <= PRECISE:
            return estimate, "conditional"
    tied = sample_posterior(modes[0].problem.under(tied_spec), Stages(Options(draws=250, seed=seed)))
    each = [
        bayes_factor.bridge(
            mode.problem.space.values(mode.draws["scores"])["mu"] + np.zeros_like(mode.draws["lp"]),
            mode.log_evidence - run.summary["log_evidence"],
            np.hypot(mode.log_evidence_error, modes[0].facts["log_evidence_error"]),
        )
        for mode in tied.modes
    ]
    return bayes_factor.pooled(each, np.ones(len(each))), "bridge"


@compiled
def _curves(
    p: Params, lag: Value, x: Value, extra: Value, theta_hat: Value, carry: Value
) -> dict[str, Value]:
    modes = [(p.mu, p.c_y), *extra]
    kernel = langevin.memory_kernel(p, lag, modes=modes)
    forcing = langevin.forcing_autocovariance(p, lag, theta_hat=theta_hat)
    return {
        "kernel": kernel,
        "kernel_decay": kernel / kernel[:, :1],
        "forcing_autocovariance": forcing,
        "forcing_decay": forcing / forcing[:, :1],
        "effective_potential": langevin.effective_potential(p, x, carry=carry),
    }


def _langevin(draws: Draws, extra: Sequence[tuple[float, float]], theta_hat: float) -> dict[str, Any]:
    values, expiries = draws.flat(400), draws.run.surface.expiries
    p = unchecked({name: column[:, None] for name, column in among(values).items()})
    lag, x = np.linspace(0, 1, 81), np.linspace(-3.5, 0.5, 81)
    curves = _curves(p, lag, x, list(extra), theta_hat, float((expiries["r"] - expiries["q"]).iloc[-1]))
    facts = {"lag": lag, "x": x, "theta_hat": theta_hat, "extra_modes": list(extra)}
    return facts | {name: band(np.asarray(curve)) for name, curve in curves.items()}


def _in_words(result: dict[str, Any], draws: Draws) -> dict[str, list[str]]:
    opening = {
        "equilibrium": "Equilibrium: the evidence favours k = mu.",
        "driven": "Driven: the evidence is against k = mu.",
        "undetermined": "Undetermined: these quotes cannot tell whether k = mu.",
    }[result["verdict"]]
    ratio = {name: math.exp(value) for name, value in result["log_ratio"].items()}
    factors = [row["bayes_factor_equal"] for row in result["prior_sensitivity"]]
    conclusion = [
        f"{opening} The Bayes factor for equality is {result['bayes_factor_equal']:.3g}, with a Monte Carlo "
        f"error of {result['log_bayes_factor_error']:.0%}. It is {factors[0]:.3g} under priors half as wide, "
        f"and {factors[-1]:.3g} under priors 1.5 times as wide.",
        f"k / mu is {with_interval(ratio, '.2g')}. The rates lie within a factor {result['tolerance']:g} of each "
        f"other with probability {result['probability_practically_equal']:.2f}, against "
        f"{result['prior_probability_practically_equal']:.2f} under the prior.",
    ]
    if "degrees" in result:
        signal, degrees = rival_models.in_words(result)
        conclusion = [signal, conclusion[0], degrees, conclusion[1]]
    if "amplitude" in result:
        conclusion.append(amplitude.in_words(result["amplitude"]))
    warnings = [
        f"The data leave {name} at its prior, so the Bayes factor and k / mu rest on that prior, not on the "
        "quotes. A verdict needs evidence about each rate."
        for name in result["prior_dominated"]
    ]
    warnings += [
        f"The spec fixes {name}, so the verdict rests on that value."
        for name in RATES
        if name in draws.space.fixed
    ]
    if "amplitude" in result and "degrees" not in result:
        warnings.append(
            "With the signal kept, a verdict needs the evidence under several error models, which is found only for "
            "the index's quotes alone. Calibrate to those without a cut."
        )
    if result["log_bayes_factor_error"] > 2 * PRECISE:
        warnings.append("The Bayes factor is imprecise. Rely on the interval of k / mu instead.")
    return {"conclusion": conclusion, "warnings": warnings}
