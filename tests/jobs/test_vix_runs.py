"""Both markets of a simulated day: the likelihood, the prediction out of sample, and a whole joint run."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import marketron_bayes as mb
from marketron_bayes.market.export import surface_csv
from marketron_bayes.model.problem import Audit, Problem
from marketron_bayes.model.terms.vix_options import ROOT, VixOptions

STRIKES = np.array([13.0, 15.0, 18.0, 22.0, 28.0])


@pytest.fixture(scope="module")
def vix_table(truth):
    rng, frames = np.random.default_rng(0), []
    for T in (0.1, 0.3):
        prices = mb.vix_prices(truth, T, STRIKES, 0.02, 0.01)
        future = float(prices.futures)
        columns = {"strike": STRIKES, "iv": np.asarray(prices.vols) + 0.005 * rng.standard_normal(5)}
        frames.append(pd.DataFrame(columns).assign(T=T, forward=future))
    return pd.concat(frames, ignore_index=True)


@pytest.fixture(scope="module")
def vix():
    smiles = [
        pd.DataFrame({"T": T, "forward": 16.0, "strike": STRIKES, "iv": 0.7 + STRIKES / 80})
        for T in (0.1, 0.3)
    ]
    return mb.load_vix_surface(pd.concat(smiles))


def test_the_likelihood_is_the_product_of_the_three(small_surface, vix):
    spec = mb.load_spec({"errors": {"model": "gaussian"}, "vix": {"model": "gaussian", "futures": 0.4}})
    problem, rng = Problem(small_surface, spec, 0, [VixOptions(vix, small_surface)]), np.random.default_rng(1)
    assert problem.space.names[problem.space.n_forward :] == ("error_scale", "vix_error_scale")
    lattice = rng.uniform(0.1, 0.2, problem.pricer.to_quotes.shape[1])
    futures, vols = vix.expiries["forward"].to_numpy() + np.array([0.5, -0.2]), vix.column("iv") + 0.03
    values = problem.space.values(rng.standard_normal(len(problem.space.names)))
    found = problem.target.likelihood(np.concatenate([lattice, futures, vols ** (1 / ROOT)]), values)
    of_vix = scipy.stats.norm.logpdf([0.5, -0.2], scale=np.hypot(0.4, 0.02)).sum()
    of_vix += len(vix) * scipy.stats.norm.logpdf(0.03, scale=np.hypot(values["vix_error_scale"], 2e-4))
    assert found - Problem(small_surface, spec).target.likelihood(lattice, values) == pytest.approx(of_vix)


@pytest.mark.parametrize("errors", [(5.1, 0.0, 0.0), (0.0, 0.051, 0.0), (0.0, 0.0, 1.01)])
def test_any_pricer_can_fail_the_audit(small_surface, vix, errors):
    problem = Problem(small_surface, mb.Spec(), 0, [VixOptions(vix, small_surface)])
    beyond, within = (
        Audit.of(dict(zip(problem.tolerances, share * np.array(errors), strict=True)), problem.tolerances)
        for share in (1.0, 0.9)
    )
    assert beyond > problem.tolerance > within


@pytest.mark.slow
def test_predict_sets_a_posterior_beside_quotes_that_it_has_not_seen(run, vix_table):
    """The stored run fitted the index's options of the same truth. The futures here are 2 points too high."""
    dear = vix_table.assign(forward=vix_table["forward"] + 2)
    dear["strike"] *= dear["forward"] / vix_table["forward"]
    result = mb.predict(run, strikes=[100], expiries=[0.2], draws=4, vix=dear)
    market = result["vix_market"]
    assert market["vix_futures_rmse"] == pytest.approx(2, abs=0.3) and market["vix_rmse_vol_points"] < 4
    assert market["futures_pricing_error"] < 0.05 and market["ceiling"]["change_vol_points"] < 0.01
    assert "has not seen" in " ".join(result["conclusion"])
    assert len(result.to_frame("vix_market.smiles")) == 10
    assert len(mb.plot(run, "predicted_vix").axes) == 3


def test_the_wrong_quotes_are_refused_before_any_work(run, small_surface, vix, tmp_path):
    refusals = {
        "no volatility index": lambda: mb.calibrate(small_surface, vix=small_surface, out=tmp_path / "new"),
        "a volatility index": lambda: mb.calibrate(vix, out=tmp_path / "new"),
        "vix.ceiling": lambda: mb.calibrate(small_surface, {"vix": {"ceiling": 3}}, vix=vix),
        "fitted no VIX quotes": lambda: mb.vix_effect(run),
    }
    for message, attempt in refusals.items():
        with pytest.raises(mb.InputError, match=message):
            attempt()
    assert not (tmp_path / "new").exists()


@pytest.mark.slow
def test_a_joint_run_covers_the_truth_and_narrows_mu(truth, small_surface, vix_table, tmp_path, command):
    vix = mb.load_vix_surface(vix_table, beside=small_surface)
    index, volatility, out = tmp_path / "index.csv", tmp_path / "vix.csv", tmp_path / "run"
    index.write_text(surface_csv(small_surface))
    volatility.write_text(surface_csv(vix))
    status, text, _ = command("calibrate", index, "--vix", volatility, "--out", out, "--json")
    summary, run = json.loads(text), mb.load_run(out)
    assert status == 0 and summary["vix_futures_rmse"] < 0.1 and summary["vix_rmse_vol_points"] < 1
    assert not [warning for warning in summary["warnings"] if "could not be completed" in warning]
    pd.testing.assert_frame_equal(run.vix.quotes, vix.quotes, atol=1e-6, check_dtype=False)
    for name in ("sigma0", "beta", "mu"):
        draws = getattr(run.params(), name)
        assert abs(draws.mean() - getattr(truth, name)) < 3 * draws.std()
    effect = run.analyses["vix_effect"]
    assert effect["parameters"]["mu"]["width_ratio"] < 0.75
    assert effect["parameters"]["k"]["width_ratio"] == pytest.approx(1, abs=0.25)
    assert not [warning for warning in effect["warnings"] if "disagree" in warning]
    assert "Fit to the VIX" in (out / "report.html").read_text(encoding="utf-8")

    status, _, complaint = command("calibrate", index, "--out", out, "--resume")
    assert status and "VIX quotes" in complaint
    more = summary["modes"][0]["draws"] + 20
    command(
        "calibrate", index, "--vix", volatility, "--out", out, "--resume", "--draws", more, "--no-analyses"
    )
    assert mb.load_run(out).idata["model_vix"]["vix_iv"].shape == (4, more, len(vix))
