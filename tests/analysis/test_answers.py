"""identify, wedge, equilibrium, check and compare on a stored run whose truth is known."""

import warnings
from types import SimpleNamespace

import arviz_stats
import numpy as np
import pytest
import scipy.stats

import marketron_bayes as mb
from marketron_bayes.analysis.checks import heston
from marketron_bayes.analysis.checks.checks import power_scaling
from marketron_bayes.analysis.equilibrium import equilibrium, rival_models
from marketron_bayes.analysis.equilibrium.bayes_factor import Estimate
from marketron_bayes.dynamics.potential import potential_slope
from marketron_bayes.runs.draws import draws_of
from marketron_bayes.runs.stored import tree_of


def test_identify_tells_what_the_data_determine(run):
    result = mb.identify(run)
    table, k = result["parameters"], run.params().k
    assert table["sigma0"]["label"] == "identified" and table["k"]["label"] == "prior-dominated"
    assert table["k"]["contraction"] == pytest.approx(1 - np.log(k).var() / 1.2**2, abs=0.02)
    sigma0 = np.log(run.params().sigma0 / 0.15) / 0.8  # nearly normal, so its gain has a closed form
    gain = (np.mean(sigma0**2) - 1 - np.log(sigma0.var())) / (2 * np.log(2))
    assert table["sigma0"]["information_gain_bits"] == pytest.approx(gain, abs=0.25)
    assert "k" in result["combinations"][-1]["combination"]
    assert "sigma0" in result["gauss_newton"]["q_block"]["leading"][0]
    assert "log g" in result["gauss_newton"]["nine"]["leading"][-1]


@pytest.mark.slow
def test_profiles_at_a_point_have_the_local_width_where_the_model_is_linear(truth, small_surface):
    result = mb.identify_at(truth, small_surface, parameters=["sigma0"], profiles=True)
    curve = result.to_frame("profiles").set_index("name").loc["sigma0"]
    pricer = mb.surface_pricer(small_surface)
    slope = (pricer(truth.replace(sigma0=0.111)) - pricer(truth.replace(sigma0=0.109))) / 0.002
    assert curve["upper"] - curve["lower"] == pytest.approx(
        2 * 1.645 * 0.001 / np.linalg.norm(slope), rel=0.01
    )


@pytest.mark.slow
def test_profiles_of_a_run_hold_the_truth_and_are_kept(run):
    curves = mb.identify(run, profiles=True)["profiles"]
    assert curves["sigma0"]["lower"] < 0.11 < curves["sigma0"]["upper"] and curves["k"]["upper"] is None
    assert "profiles" in mb.identify(run), "a quick rerun must not lose what took long"


def test_the_wedge_has_its_closed_form_today_and_warns_of_the_papers_coupling(run):
    result, values = mb.wedge(run), draws_of(run).flat(200)
    slope = float(potential_slope(mb.Params(sigma0=1, alpha=0, beta=0, mu=1, c=0, k=1), 0.0))
    today = -(values["c"] - 0.9) * 1.5 * slope / values["sigma0"]
    found = [result[end][0] for end in ("lower", "median", "upper")]
    np.testing.assert_allclose(found, np.quantile(today, [0.05, 0.5, 0.95]), rtol=1e-10)
    np.testing.assert_allclose(
        result["y_component_by_mode"][0]["difference"]["median"], -0.5 * np.array(result["median"])
    )
    assert result["physical_variance_share"][-1] < 1e-9 and "145% a year" in result["warnings"][0]


def test_the_wedge_is_zero_when_the_blocks_agree(run):
    tree = tree_of(run)
    tree["unconstrained_posterior"]["c"].values[...] = -1.5
    result = mb.wedge(run, physical_c=float(run.params().c[0]), draws=20)
    assert not np.any([result[name] for name in ("lower", "upper", "monte_carlo_error")])


def with_fbar_sampled(run, spec):
    """The run as if `spec` had made it, and the options had left fbar at its prior's median."""
    tree = tree_of(run)
    tree.attrs["spec"] = mb.load_spec(spec).to_toml()
    z = tree["unconstrained_posterior"]
    z["c"].values[...] = -1.5
    z["fbar"] = 0 * z["c"]
    return run


def test_a_joint_wedge_takes_the_physical_fbar_from_the_spec(run):
    held = {"g": 0.3, "ybar": 1.5, "sigma_z": 0.5, "rho": -0.5}
    run = with_fbar_sampled(run, {"parameters": {"fbar": 0.03}, "physical": {"mode": "joint"} | held})
    result = mb.wedge(run, physical_c=float(run.params().c[0]))
    fbar = result["physical_flow"]["fbar"]
    assert [fbar["lower"], fbar["upper"]] == pytest.approx([0.03 - 0.049, 0.03 + 0.049], abs=0.012)
    assert abs(result["median"][0]) < 0.08 and 0.35 < result["probability_negative"][0] < 0.65
    assert not any("stands in" in warning for warning in result["warnings"])


def test_the_wedge_says_when_the_papers_fbar_stands_in(run):
    run = with_fbar_sampled(run, {"parameters": {"fbar": {"prior": "normal", "mean": 0.0, "sd": 0.1}}})
    assert "the paper's 0.1 stands in" in mb.wedge(run, draws=20)["warnings"][-1]
    assert "stands in" not in mb.wedge(run, physical_fbar=0.0, draws=20)["warnings"][-1]


@pytest.mark.slow
def test_the_wedges_monte_carlo_error_is_its_scatter_over_seeds(run, monkeypatch):
    monkeypatch.setattr("marketron_bayes.analysis.wedge.premium.mean_variance", lambda *_: [0.02, 0.0])
    monkeypatch.setattr(
        "marketron_bayes.analysis.wedge.premium.physical_variance", lambda _, t, *rest: (t, t)
    )
    results = [mb.wedge(run, physical_c=0.2, draws=20, paths=512, seed=seed) for seed in range(25)]
    scatter = np.std([result["median"][-1] for result in results], ddof=1)
    assert 0.6 < scatter / results[0]["monte_carlo_error"][-1] < 1.5


@pytest.mark.slow
def test_an_uncertain_physical_side_is_charged_with_its_variance(run):
    sure, unsure = (
        mb.wedge(run, physical_c=c, draws=200) for c in (0.1, mb.Prior(prior="normal", mean=0.1, sd=0.05))
    )
    added = 1 - (sure["posterior_sd"][0] / unsure["posterior_sd"][0]) ** 2
    assert added > 0.3 and unsure["physical_variance_share"][0] == pytest.approx(added, abs=0.1)


def test_equilibrium_is_undetermined_where_k_does_not_matter(run):
    result = mb.equilibrium(run, extra_modes=[(0.5, 0.1)])
    assert result["verdict"] == "undetermined" and "rest on that prior" in result["warnings"][0]
    k, mu = np.log(run.params().k), np.log(run.params().mu)
    # By a kernel estimate: k's posterior density at mu, over its prior density there.
    ratio = scipy.stats.norm.pdf(k, mu, 0.25) / scipy.stats.norm.pdf(k, np.log(3), 1.2)
    assert result["bayes_factor_equal"] == pytest.approx(ratio.mean(), rel=0.2)
    p, kernel = draws_of(run).flat(400), result["langevin"]["kernel"]["median"][0]
    assert kernel == pytest.approx(np.median(p["c"] ** 2 / p["mu"] + p["c"] * 0.1 / 0.5), rel=1e-3)


@pytest.mark.parametrize("log_factor", [-5.0, 5.0])
def test_no_factor_gives_a_verdict_while_the_quotes_say_nothing_of_k(run, monkeypatch, log_factor):
    decisive = Estimate(np.array([log_factor]), np.array([8.0]), 0.01)
    monkeypatch.setattr(equilibrium, "_estimate", lambda *_: (decisive, "conditional"))
    result = mb.equilibrium(run)
    assert result["log_bayes_factor_equal"] == pytest.approx(log_factor)
    assert result["verdict"] == "undetermined" and result["prior_dominated"] == ["k"]


def test_no_degree_gives_a_verdict_while_the_quotes_say_nothing_of_k(run, monkeypatch, assert_as_declared):
    def decisive(degree, _):
        signal = {"log_bayes_factor_signal": 9.0, "log_bayes_factor_signal_error": 0.1}
        return {"degree": degree, **signal, "log_bayes_factor_equal": -9.0, "log_bayes_factor_error": 0.1}

    assert rival_models.judged([decisive(6, None)])["degrees"][0]["verdict"] == "driven"
    monkeypatch.setattr(equilibrium, "_has_rivals", lambda _: True)
    monkeypatch.setattr(rival_models, "rivals", lambda *_: dict.fromkeys(rival_models.DEGREES))
    monkeypatch.setattr(rival_models, "factors", decisive)
    estimate = Estimate(np.array([-9.0]), np.array([8.0]), 0.1)
    monkeypatch.setattr(equilibrium, "_estimate", lambda *_: (estimate, "survey"))
    result = mb.equilibrium(run)
    assert result["prior_dominated"] == ["k"] and result["verdict"] == "undetermined"
    assert [row["verdict"] for row in result["degrees"]] == ["undetermined"] * 3
    assert_as_declared(result)


def test_checks_pass_on_the_models_own_quotes_and_loo_is_arvizs(run):
    result = mb.check(run)
    assert result["prior_predictive"]["coverage"] == 1 and result["left_out_expiries"]["coverage"] >= 0.8
    assert not result["physical_conflict"]["warnings"]
    assert result["power_scaling"]["k"]["prior"] > 0.05
    with warnings.catch_warnings(action="ignore"):
        peer = arviz_stats.loo(tree_of(run), reff=1.0)
    assert result["loo"]["elpd"] == pytest.approx(peer.elpd, abs=1e-6)


def test_power_scaling_flags_a_parameter_at_its_prior_and_clears_one_that_the_data_set(run):
    """On an exact posterior with many draws: the Monte Carlo error of a short run is near the threshold itself."""
    space, rng = draws_of(run).space, np.random.default_rng(0)
    z, column = rng.standard_normal((4, 4000, len(space.names))), space.names.index("sigma0")
    white = z[..., column].copy()
    z[..., column] = -0.4 + 0.05 * white
    statistics = {"joint_log_likelihood": (z[..., column] ** 2 - white**2) / 2}
    table = power_scaling(
        SimpleNamespace(space=space, unconstrained=z, values=space.values(z), group=lambda _: statistics)
    )
    assert table["k"]["prior"] > 0.05 > table["sigma0"]["prior"]
    assert (table["k"]["finding"], table["sigma0"]["finding"]) == (
        "the prior decides",
        "insensitive to the prior",
    )


def test_power_scaling_in_own_units_is_what_the_documented_call_gives(run):
    table = power_scaling(draws_of(run))
    with warnings.catch_warnings(action="ignore"):
        for part in ("prior", "likelihood"):
            peer = arviz_stats.psense(run.to_idata(likelihood="joint"), var_names=list(table), group=part)
            for name, row in table.items():
                assert row[f"{part}_own_units"] == pytest.approx(float(peer[name]), rel=0.02), (part, name)


@pytest.mark.parametrize(("errors", "gain"), [({}, 107.0), ({"df": 9.0}, 107.0), ({"degree": 4}, None)])
def test_compare_credits_no_freedom_with_another_error_models_evidence(run, run_folder, errors, gain):
    fewer = mb.load_run(run_folder)
    spec = run.spec.with_parameters(k=2.0).as_dict()
    tree_of(fewer).attrs["spec"] = mb.load_spec(spec | {"errors": spec["errors"] | errors}).to_toml()
    fewer.summary["log_evidence"] -= 107.0
    result = mb.compare([fewer, run])
    (step,) = result["freedoms"]
    assert step["frees"] == ["k"] and step["log_evidence_gain"] == (gain and pytest.approx(gain))
    for words in (result["conclusion"][0], result["conclusion"][1], str(result["warnings"])):
        assert ("error model" in words) == (gain is None)


def test_the_heston_yardstick_recovers_a_heston_surface(small_surface):
    truth = np.array([0.015, 3.0, 0.04, 0.8, -0.7])
    surface = small_surface.with_quotes(small_surface.quotes.assign(iv=heston.pricer(small_surface)(truth)))
    result = heston.fit(surface)
    assert result["rmse_vol_points"] < 0.005
    np.testing.assert_allclose(list(result["parameters"].values()), truth, rtol=0.03)
    flat = heston.pricer(small_surface)(np.array([0.04, 1.0, 0.04, 1e-3, 0.0]))
    np.testing.assert_allclose(flat, 0.2, atol=1e-4)


def test_compare_refuses_other_quotes(run, run_folder):
    other = mb.load_run(run_folder)
    tree_of(other)["constant_data"]["iv"].values[0] += 0.01
    with pytest.raises(mb.InputError, match="different quotes"):
        mb.compare({"a": run, "b": other})
