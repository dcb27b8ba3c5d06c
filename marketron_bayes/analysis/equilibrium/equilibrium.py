"""The test of the fluctuation-dissipation condition k = mu, and the Langevin view behind it."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from marketron_bayes.analysis.equal_rates import verdict_on_equal_rates
from marketron_bayes.analysis.equilibrium import amplitude, bayes_factor, pooling, rate_views, rival_models
from marketron_bayes.analysis.equilibrium.bayes_factor import RATES, Estimate, Rates
from marketron_bayes.analysis.equilibrium.result import EquilibriumResult
from marketron_bayes.analysis.identifiability.contraction import parameter_table
from marketron_bayes.analysis.origins import attributed
from marketron_bayes.analysis.time_scales.verdict import from_closes
from marketron_bayes.errors import InputError
from marketron_bayes.model.space import build_space
from marketron_bayes.model.target import Target
from marketron_bayes.runs.draws import Draws, draws_of, modes_of
from marketron_bayes.runs.own_model import departs_from_spec
from marketron_bayes.runs.stored import Calibration, PhysicalEstimate, is_joint, keep
from marketron_bayes.runtime import cache_compiled_code
from marketron_bayes.sampling.posterior import sample_posterior
from marketron_bayes.sampling.stages import Options, Stages

MAX_CONDITIONAL_ERROR = (
    0.15  # The conditional estimator, which is the cheap one, is trusted up to this relative error.
)


def untestable(run: Calibration) -> str | None:
    """Why this run's options cannot test k = mu, if they cannot."""
    space = draws_of(run).space
    if run.spec.is_staged:
        return "A staged calibration takes both rates from the closes, so its options cannot test k = mu."
    if departs_from_spec(run.summary):
        return (
            "A Bayes factor needs the prior and the likelihood, and those of this run's own model are not known to be "
            "the spec's. State them in a spec, and calibrate that."
        )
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
    run: Calibration | PhysicalEstimate,
    *,
    tolerance: float = 1.25,
    estimator: Literal["auto", "conditional", "bridge"] = "auto",
    extra_modes: Sequence[tuple[float, float]] = (),
    theta_hat: float = 0.0,
    seed: int = 0,
) -> EquilibriumResult:
    """Whether the signal and the memory relax at one rate. It joins `run.analyses`; see docs/equilibrium.md.

    Args:
        run: A physical run that keeps the signal, or a calibration. A calibration that holds a long history of
            closes answers from that, and gives what its options say under `options`.
        tolerance: Rates within this factor of each other count as practically equal.
        estimator: Of the options' Bayes factor. `auto` turns to `bridge` when `conditional` is imprecise. Where
            the run keeps the signal, `auto` finds the evidence of each rival model by importance sampling.
        extra_modes: Further `(mu, c_y)` modes to add to the memory kernel that is shown.
        theta_hat: The signal's mean, on which the forcing's autocovariance depends.
        seed: Seeds the estimators.

    Returns:
        The `verdict`, its `source` (`closes` or `options`), the Bayes factor, and a `conclusion` in words.

    Example:
        >>> import marketron_bayes as mb
        >>> test = mb.equilibrium(mb.load_run("my-run"))
        >>> test["verdict"], test["source"], test["prior_dominated"]  # these quotes say nothing of k
        ('undetermined', 'options', ['k'])
    """
    if not tolerance > 1 or estimator not in ("auto", "conditional", "bridge"):
        raise InputError("--tolerance must be a factor above 1, and --estimator auto, conditional or bridge.")
    if any(rate <= 0 for rate, _ in extra_modes):
        raise InputError("Each extra mode needs a positive mu.")
    cache_compiled_code()
    settings = tolerance, extra_modes, theta_hat, seed
    if isinstance(run, PhysicalEstimate):
        if not run.has_signal:
            raise InputError(
                "This physical run averages the signal out, so it has no rate k to test. Run physical again with "
                "--signal (signal=True), on ten years of closes or more."
            )
        return keep(run, EquilibriumResult, from_closes(run, *settings))
    reason = untestable(run)
    if run.long_history is None:
        if reason:
            raise InputError(reason)
        return keep(run, EquilibriumResult, _from_options(run, estimator, *settings))
    options = _no_answer(reason) if reason else _from_options(run, estimator, *settings)
    closes = from_closes(run.long_history, *settings, run.analyses.get("equilibrium"))
    if (until := run.long_history.until) > (date := run.surface.quoted_at[:10] or until):
        closes["warnings"].append(f"The quotes of {date} are judged with later closes, up to {until}.")
    return keep(run, EquilibriumResult, _side_by_side(closes, options))


def _no_answer(reason: str) -> dict[str, Any]:
    return {
        "conclusion": [reason],
        "warnings": [],
        "verdict": "undetermined",
        "source": "options",
        "untestable": True,
    }


def _side_by_side(closes: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """The closes' result, followed by the options'. Keys that only the options have stay at the top level too."""
    lead, *rest = options["conclusion"]
    words = {
        "conclusion": [
            *closes["conclusion"],
            " ".join([f"What the options say, apart from that. {lead}", *rest]),
        ],
        "warnings": closes["warnings"] + [f"Options: {warning}" for warning in options["warnings"]],
    }
    kept = {key: options[key] for key in ("degrees", "misfit") if key in options}
    return closes | kept | words | {"options": options}


def _from_options(
    run: Calibration,
    estimator: str,
    tolerance: float,
    extra_modes: Sequence[tuple[float, float]],
    theta_hat: float,
    seed: int,
) -> dict[str, Any]:
    draws, last_expiry = draws_of(run), run.surface.expiries.iloc[-1]
    rivals = rival_models.rivals(run, seed) if _has_rivals(run) else {}
    estimate, used = _estimate(run, estimator, seed, rivals.get(run.spec.errors.degree))
    logs = {
        width: bayes_factor.log_bayes_factor(draws.space, estimate, draws.values, width)
        for width in rate_views.WIDTHS
    }
    table = parameter_table(modes_of(run)[0])
    prior_dominated = [name for name in RATES if table.get(name, {}).get("label") == "prior-dominated"]
    found = verdict_on_equal_rates(logs[1.0], estimate.relative_error)
    result = {
        "verdict": "undetermined" if run.spec.keeps_signal else found,
        "source": "options",
        "bayes_factor_equal": math.exp(min(logs[1.0], 700.0)),
        "log_bayes_factor_equal": logs[1.0],
        "log_bayes_factor_error": estimate.relative_error,
        "estimator": used,
        "prior_dominated": prior_dominated,
        **rate_views.rate_ratio(draws.values, draws.space.prior_sample(50_000), tolerance),
        "prior_sensitivity": [
            {"width": width, "bayes_factor_equal": np.exp(log)} for width, log in logs.items()
        ],
        "langevin": rate_views.langevin_view(
            draws.flat(400), extra_modes, theta_hat, last_expiry["r"] - last_expiry["q"]
        ),
    }
    if rivals:
        result |= rival_models.judged([rival_models.factors(*row) for row in rivals.items()])
        result["misfit"] = pooling.smooth_misfit(run.surface, draws.vols.mean(axis=(0, 1)))
    if prior_dominated:
        result = rival_models.without_verdicts(result)
    if run.spec.keeps_signal:
        result["amplitude"] = amplitude.amplitude_condition(
            draws.flat(), draws.space.prior_sample(), draws.facts["min_ess_bulk"]
        )
    return attributed(_in_words(result, draws) | result, draws.space)


def _has_rivals(run: Calibration) -> bool:
    """Whether the run keeps the signal, and is the posterior of the index's quotes alone."""
    return run.spec.keeps_signal and run.summary["log_evidence"] is not None and run.spec.vix is None


def _cheaper_density(mode: Draws) -> Target | None:
    """A cheaper density for most terms of the conditional estimator, if there is one.

    The emulator will not do with VIX quotes, which it does not cover, or with the signal, where k = mu can lie far
    from the draws that trained it.
    """
    if not (mode.run.vix or mode.run.spec.keeps_signal):
        return mode.emulated
    return mode.coarsest.target if mode.facts["refinement"] else None


def _estimate(
    run: Calibration, estimator: str, seed: int, rivals: rival_models.Rivals | None
) -> tuple[Estimate, str]:
    """The Bayes factor, and the name of the estimator that gave it. `survey` names the rival models' evidences."""
    modes, tied_spec = modes_of(run), rival_models.tied_spec(run.spec)
    if rivals and estimator == "auto":
        rate = build_space(tied_spec).values(rivals.tied.z)["mu"] + np.zeros(len(rivals.tied.z))
        row = rival_models.factors(run.spec.errors.degree, rivals)
        logs = row["log_bayes_factor_equal"], row["log_bayes_factor_error"]
        return bayes_factor.bridge(rate, *logs), "survey"
    lacks_evidence = run.summary["log_evidence"] is None
    if estimator == "bridge" and lacks_evidence:
        raise InputError(
            "A cut posterior, one given closes too, or your own sampler's has no evidence to bridge to. "
            "Use --estimator conditional."
        )
    if estimator != "bridge":
        each = [
            bayes_factor.conditional(mode.problem.target, mode.unconstrained, _cheaper_density(mode))
            for mode in modes
        ]
        estimate = bayes_factor.pooled(each, np.array([mode.facts["weight"] for mode in modes]))
        if estimator == "conditional" or lacks_evidence or estimate.relative_error <= MAX_CONDITIONAL_ERROR:
            return estimate, "conditional"
    tied = sample_posterior(modes[0].problem.under(tied_spec), Stages(Options(draws=250, seed=seed)))
    each = [
        bayes_factor.bridge(
            mode.problem.space.values(mode.draws["z"])["mu"] + np.zeros_like(mode.draws["lp"]),
            mode.evidence.log - run.summary["log_evidence"],
            np.hypot(mode.evidence.error, modes[0].facts["log_evidence_error"]),
        )
        for mode in tied.modes
    ]
    return bayes_factor.pooled(each, np.ones(len(each))), "bridge"


def _in_words(result: dict[str, Any], draws: Draws) -> dict[str, list[str]]:
    opening = {
        "equilibrium": "Equilibrium: the evidence favours k = mu.",
        "driven": "Driven: the evidence is against k = mu.",
        "undetermined": "Undetermined: these quotes cannot tell whether k = mu.",
    }[result["verdict"]]
    factors = [row["bayes_factor_equal"] for row in result["prior_sensitivity"]]
    conclusion = [
        f"{opening} The Bayes factor for equality is {result['bayes_factor_equal']:.3g}, with a Monte Carlo "
        f"error of {result['log_bayes_factor_error']:.0%}. It is {factors[0]:.3g} under priors half as wide, "
        f"and {factors[-1]:.3g} under priors 1.5 times as wide.",
        rate_views.ratio_in_words(result),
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
    if result["verdict"] == "undetermined" and draws.run.long_history is None:
        conclusion.append(
            "Decades of closes measure both rates far better than a day of options does. Give ten years or more with "
            "--closes, or run physical --signal on them."
        )
    if result["log_bayes_factor_error"] > 2 * MAX_CONDITIONAL_ERROR:
        warnings.append("The Bayes factor is imprecise. Rely on the interval of k / mu instead.")
    return {"conclusion": conclusion, "warnings": warnings}
