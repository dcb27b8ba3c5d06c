"""When a run that keeps the signal, or several dates of them, may speak on k = mu."""

import json

import numpy as np
import pytest

import marketron_bayes as mb
from marketron_bayes.analysis.equilibrium import pooling, rival_models
from marketron_bayes.analysis.equilibrium.amplitude import amplitude_condition
from marketron_bayes.model.error_model import ErrorModel
from marketron_bayes.model.problem import Problem
from marketron_bayes.model.space import build_space
from marketron_bayes.model.synthetic import build_surface
from marketron_bayes.storage import to_json

T = np.geomspace(0.02, 1.5, 12)[:, None]
SURFACE = build_surface(
    T, 0.2 * T**0.5 * np.linspace(-2.4, 1.4, 10), np.array(0.2), r=0.0, q=0.0, spread=0.001
)


def rows(signal, equal, error=0.1):
    return [
        {"degree": degree, "log_bayes_factor_signal": s, "log_bayes_factor_equal": e}
        | {"log_bayes_factor_signal_error": error, "log_bayes_factor_error": error}
        for degree, s, e in zip(rival_models.DEGREES, signal, equal, strict=True)
    ]


@pytest.mark.parametrize(
    ("given", "verdict"),
    [
        (rows([5, 9, 14], [-2, -4, -7]), "driven"),
        (rows([5, 9, 14], [1.4, 1.6, 1.9]), "equilibrium"),
        (rows([5, 9, 14], [-0.5, -4, -7]), "undetermined"),  # the degrees disagree
        (rows([0.5, 2, 4], [-2, -4, -7]), "undetermined"),  # at one the signal is not wanted
        (rows([-5, -9, -14], [-2, -4, -7]), "undetermined"),
        (rows([5, 9, 14], [-2, -4, -7], error=0.6), "undetermined"),
    ],
)
def test_a_verdict_needs_the_signal_and_every_degree(given, verdict):
    assert rival_models.judged(given)["verdict"] == verdict


def week(shared, seed=0):
    """Five dates with slight evidence each, whose errors have this correlation."""
    scales = {"error_scale": np.array(0.003), "error_roughness": np.array(0.002)}
    errors = ErrorModel(SURFACE, mb.Spec().errors).simulate(
        np.zeros((6, len(SURFACE))), scales, np.random.default_rng(seed)
    )
    misfits = [shared**0.5 * errors[0] + (1 - shared) ** 0.5 * own for own in errors[1:]]
    tests = [
        rival_models.judged(rows([5, 9, 14], [-0.7, -0.8, -0.9], 0.02))
        | {"misfit": pooling.smooth_misfit(SURFACE, 0.2 - misfit)}
        for misfit in misfits
    ]
    return json.loads(to_json({f"2024-01-0{day + 1}": test for day, test in enumerate(tests)}))


def test_dates_add_evidence_only_as_far_as_their_errors_differ():
    alike, apart = pooling.pooled(week(1.0)), pooling.pooled(week(0.0))
    assert alike["effective_dates"] == pytest.approx(1.0) and alike["verdict"] == "undetermined"
    assert alike["degrees"][1]["log_bayes_factor_equal"] == pytest.approx(-0.8)
    assert apart["effective_dates"] > 3 and apart["verdict"] == "driven"


def test_dates_whose_rate_is_at_its_prior_add_no_evidence():
    tests = week(0.0)
    for measured in (2, 1, 0):
        for test in list(tests.values())[measured:]:
            test["prior_dominated"] = ["k"]
        result = pooling.pooled(tests)
        assert (
            result["prior_dominated_dates"] == list(tests)[measured:] and "leave k" in result["warnings"][0]
        )
        assert result["verdict"] == "undetermined" and result["dates"] == list(tests)[: measured or None]
    assert result["degrees"][1]["log_bayes_factor_equal"] < -2, "that would have been a verdict"
    assert {row["verdict"] for row in result["degrees"]} == {"undetermined"}


def test_the_correlation_of_the_errors_is_recovered():
    counts = [pooling.pooled(week(0.6, seed))["effective_dates"] for seed in range(20)]
    assert np.mean(counts) == pytest.approx(5 / (1 + 4 * 0.6), rel=0.12)


def test_the_rivals_differ_from_the_spec_in_one_thing_each():
    spec = mb.load_spec("signal")
    own, tied, no_signal = (
        set(build_space(each).names)
        for each in (spec, rival_models.tied_spec(spec), rival_models.spec_without_signal(spec))
    )
    assert own - tied == {"k"} and own - no_signal == {"drive", "lean", "excitation"}
    assert spec.parameters["k"] == spec.parameters["mu"]


def test_the_search_starts_on_both_sides_of_equal_rates():
    problem = Problem(SURFACE, mb.load_spec("signal"))
    values = problem.space.values(problem.starts(np.random.default_rng(0)))
    assert np.mean(values["k"] > 2 * values["mu"]) == np.mean(values["mu"] > 2 * values["k"]) == 0.5


@pytest.mark.parametrize(
    ("feedback", "verdict"), [(None, "undetermined"), (-0.2, "violated"), (-5.5, "holds")]
)
def test_the_amplitude_condition_is_judged_only_if_the_data_moved_it(feedback, verdict):
    """With small couplings the ratio is near 2 rho / (feedback sigma), where sigma is here 0.2."""
    parameters = mb.load_spec("signal").parameters | {"feedback": {"prior": "normal", "mean": -1, "sd": 3}}
    space = build_space(mb.load_spec({"parameters": parameters}))
    z = np.random.default_rng(1).standard_normal((2000, len(space.names)))
    if feedback:
        point = {
            "sigma0": 0.2,
            "swing": 0.01,
            "rho": -0.55,
            "feedback": feedback,
            "c_x": 0.02,
            "mu": 30.0,
            "k": 30.0,
        }
        z = space.unconstrained(space.values(np.zeros(len(space.names))) | point) + 0.01 * z
    assert amplitude_condition(space.values(z), space.prior_sample(), 1000)["verdict"] == verdict


def test_a_spec_selects_quotes_unless_a_flag_does(command, tmp_path, monkeypatch):
    from marketron_bayes.market.export import surface_csv

    def stop(surface, *_, **__):
        raise mb.InputError(f"up to {surface.column('T').max():.1f} years")

    monkeypatch.setattr(mb, "fit", stop)
    (chain := tmp_path / "chain.csv").write_text(surface_csv(SURFACE))
    assert "up to 1.5 years" in command("fit", chain, "--model", "signal")[2]
    assert "up to 0.5 years" in command("fit", chain, "--model", "signal", "--max-maturity", "0.5")[2]
    assert "up to 0.5 years" in command("fit", chain, "--model", "index", "--strikes", "9")[2]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"selection": {"maturity": 2}}, "does not select quotes"),
        ({"selection": {"max_expiries": 2.5}}, "whole number"),
        ({"selection": {"min_maturity": 3}}, "min-maturity"),
        ({"parameters": {"theta_0": 0.1}}, "give b2 too"),
        ({"parameters": {"b2": 1, "rho_x_theta": {"prior": "normal", "mean": 0, "sd": 1}}}, "give lean"),
    ],
)
def test_bad_specs_are_named(table, message):
    with pytest.raises(mb.InputError, match=message):
        build_space(mb.load_spec(table))
