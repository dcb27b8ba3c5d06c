"""The prior predictive check, and the log likelihood by expiry."""

import json
import warnings

import numpy as np
import pytest
from scipy.stats import lognorm, multivariate_normal

import marketron_bayes as mb
from marketron_bayes.analysis.checks.prior_check import features
from marketron_bayes.market.export import surface_csv
from marketron_bayes.model.prior_predictive import prior_surfaces
from marketron_bayes.model.problem import Problem
from marketron_bayes.runs.draws import draws_of
from marketron_bayes.runs.stored import tree_of

# With no slope or curvature the smile is flat at sigma0, so the prior of every quote is known.
FLAT = {
    "parameters": {
        "sigma0": {"prior": "lognormal", "median": 0.14, "sigma": 0.2},
        "alpha": 0,
        "beta": 0,
        "c": 0,
    },
    "errors": {"scale": 0.001, "roughness": 0.0},
}


def test_a_flat_model_predicts_its_own_prior_and_cannot_make_a_skew(small_surface, assert_as_declared):
    result = mb.prior_check(small_surface, FLAT, draws=300)
    assert_as_declared(result)
    level, true = result["features"]["level"], lognorm(0.2, scale=14.0)
    assert [level[end] for end in ("lower", "median", "upper")] == pytest.approx(
        true.ppf([0.05, 0.5, 0.95]), rel=0.06
    )
    assert level["market"] == pytest.approx(100 * small_surface.expiries["atm_iv"].iloc[0])
    assert level["share_below_market"] == pytest.approx(true.cdf(level["market"]), abs=0.07)
    assert result["features"]["short_skew"]["share_below_market"] == 1
    assert "in the tail" in result["conclusion"][0] and "the level" not in result["conclusion"][0]
    assert any("the short skew lies above" in warning for warning in result["warnings"])


def test_a_prior_around_the_truth_passes_and_gives_its_figure(command, small_surface, tmp_path):
    (tmp_path / "chain.csv").write_text(surface_csv(small_surface))
    (tmp_path / "near.toml").write_text(
        "[parameters]\nalpha = 6\nbeta = 20\nmu = 8\nc = 0.03\nk = 2\n"
        'sigma0 = { prior = "lognormal", median = 0.11, sigma = 0.2 }\n'
    )
    flags = ["--model", tmp_path / "near.toml", "--draws", 60, "--figures", tmp_path / "prior", "--json"]
    status, out, _ = command("prior-check", tmp_path / "chain.csv", *flags)
    result = json.loads(out)
    assert (status, result["coverage"], result["warnings"]) == (0, 1.0, [])
    assert (tmp_path / "prior" / "prior_predictive.pdf").read_bytes().startswith(b"%PDF")
    status, _, message = command("prior-check", tmp_path / "chain.csv", "--model", "staged")
    assert status == 2 and "--physical-run" in message


def test_features_that_the_quotes_cannot_show_are_left_out(small_surface):
    calls = small_surface.with_quotes(small_surface.quotes.query("T == 0.2 and log_moneyness > 0"))
    assert list(features(calls, calls.column("iv"))) == ["level"]


def test_the_prior_predicts_positive_quotes_and_keeps_its_ordinary_errors(small_surface):
    problem, rng = Problem(small_surface, mb.Spec()), np.random.default_rng(0)
    z, vols = rng.standard_normal((4000, len(problem.space.names))), np.full((4000, len(small_surface)), 0.2)
    unconditioned = problem.errors.simulate(vols, problem.space.values(z), rng)
    quotes = prior_surfaces(problem, z, vols, rng).quotes
    assert unconditioned.min() < -1 and quotes.min() > 0 and quotes.max() < unconditioned.max() / 2
    admissible = unconditioned[(unconditioned > 0).all(axis=1)]
    assert np.median(np.abs(quotes - 0.2)) == pytest.approx(np.median(np.abs(admissible - 0.2)), rel=0.1)


def test_a_prior_draw_at_which_the_grid_breaks_down_is_replaced(small_surface):
    problem = Problem(small_surface, mb.Spec())
    z, vols = np.zeros((2, len(problem.space.names))), np.full((2, len(small_surface)), 0.2)
    vols[1, -1] = -0.05
    drawn = prior_surfaces(problem, z, vols, np.random.default_rng(0))
    assert not drawn.z[0].any() and drawn.z[1].all() and drawn.quotes.min() > 0
    np.testing.assert_array_equal(drawn.vols, [vols[0], problem.quote_vols(drawn.z[1])])


def test_the_likelihood_by_expiry_is_each_ones_density_given_the_shorter_ones(run):
    by_expiry, draws = run.to_idata(likelihood="expiry")["log_likelihood"]["iv"], draws_of(run)
    assert by_expiry.dims == ("chain", "draw", "maturity") and list(by_expiry["maturity"]) == [
        0.06,
        0.2,
        0.45,
    ]
    joint = draws.group("sample_stats")["joint_log_likelihood"]
    np.testing.assert_allclose(by_expiry.sum("maturity"), joint, atol=1e-6)
    errors = draws.problem.errors
    covariance = errors.basis * errors.of_quotes.variance(draws.values)[0, 0] @ errors.basis.T
    residuals = errors.basis @ errors.of_quotes.residuals(draws.vols[0, 0])
    first_two = multivariate_normal.logpdf(residuals[:20], cov=covariance[:20, :20])
    assert float(by_expiry[0, 0, :2].sum()) == pytest.approx(first_two)


@pytest.mark.parametrize("model", ["student_t", "correlated_t"])
def test_the_likelihood_in_sequence_follows_heavy_tails(model, small_surface):
    errors = Problem(small_surface, mb.load_spec({"errors": {"model": model}})).errors
    scales = {"error_scale": np.full(500, 0.002), "error_roughness": np.full(500, 0.001)}
    vols = np.tile(small_surface.column("iv"), (500, 1))
    vols[:, 12] += 0.1  # under normal errors this outlier would cost about a thousand in log likelihood
    total, exact = errors.in_sequence(vols, scales).sum(axis=1), errors.of_quotes(vols, scales)
    np.testing.assert_allclose(total, exact)


def test_arviz_ranks_a_good_fit_above_a_smooth_misfit(run, run_folder):
    poor = mb.load_run(run_folder)
    tree, k = tree_of(poor), poor.surface.column("log_moneyness")
    tree["model_vols"]["iv"].values += 0.04 * k / np.sqrt(poor.surface.column("T")) / 0.15
    tree["unconstrained_posterior"]["error_scale"].values[:] = 1.0  # about the size of that misfit
    with warnings.catch_warnings(action="ignore"):  # of ArviZ's successor, and of Pareto k on three terms
        import arviz

        ranking = arviz.compare(
            {"poor": poor.to_idata(likelihood="expiry"), "good": run.to_idata(likelihood="expiry")}
        )
    assert list(ranking.index) == ["good", "poor"]
    assert abs(ranking["elpd_diff"].iloc[1]) > max(10, 2 * ranking["dse"].iloc[1])
