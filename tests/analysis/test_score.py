"""Scores on other quotes, against the truth from which the stored run's quotes were simulated."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import marketron_bayes as mb
from marketron_bayes.analysis.checks import heston, repricing
from marketron_bayes.analysis.checks.score import score_longer_expiries
from marketron_bayes.dynamics.coefficients import volatility
from marketron_bayes.market.export import surface_csv
from marketron_bayes.model.terms import stored_quotes
from marketron_bayes.report import registry
from marketron_bayes.report.pages import report_html
from marketron_bayes.runs.draws import draws_of
from marketron_bayes.runs.stored import keep, tree_of

NOISE = 0.002  # as in the run's own quotes


@pytest.fixture(scope="module")
def stored(root):
    return mb.load_run(root / "tests/stored/v1/run")


@pytest.fixture(scope="module")
def unseen(truth):
    """The true vols at other expiries and strikes of the run's day."""
    return mb.simulate_surface(truth, maturities=(0.1, 0.15, 0.3), strikes=16, noise=0.0)


def with_noise(surface, seed):
    noise = NOISE * np.random.default_rng(seed).standard_normal(len(surface))
    return surface.with_vols(surface.column("iv") + noise)


def on_another_day(surface):
    return dataclasses.replace(surface, quoted_at="2024-01-09 16:00")


def share_of_true_quotes_covered(result, true_vols):
    """The chance that a quote with the true errors lies in its interval, on average."""
    lower, upper = (np.array(result["predictions"][end]) for end in ("lower", "upper"))
    return np.mean(norm.cdf(upper, true_vols, NOISE) - norm.cdf(lower, true_vols, NOISE))


def test_unseen_quotes_are_predicted_as_well_as_the_truth_would(stored, unseen, assert_as_declared):
    quotes = with_noise(unseen, 5)
    result = mb.score(stored, quotes, draws=16)
    assert_as_declared(result)
    overall, table, true_vols = result["overall"], result.to_frame("predictions"), unseen.column("iv")
    assert np.abs(table["model"] - true_vols).max() < 1.5 * NOISE
    assert overall["rmse_vol_points"] == pytest.approx(100 * NOISE, rel=0.25)
    assert overall["coverage"] == np.mean((table["lower"] <= table["iv"]) & (table["iv"] <= table["upper"]))
    assert 0.85 < share_of_true_quotes_covered(result, true_vols) < 0.99
    best = norm.logpdf(100 * quotes.column("iv"), 100 * true_vols, 100 * NOISE).mean()
    assert best - 0.35 < overall["log_density"] < best + 0.05
    assert [row["maturity"] for row in result["expiries"]] == ["within"] * 3
    assert result["state"] == {} and result["warnings"] == []


def test_a_market_that_the_run_does_not_explain_scores_badly(stored, unseen):
    result = mb.score(stored, unseen.with_vols(unseen.column("iv") + 0.02), draws=4)
    assert result["overall"]["mean_error_vol_points"] == pytest.approx(-2.0, abs=0.15)
    assert result["overall"]["coverage"] == 0 and result["overall"]["log_density"] < -5
    assert "hold only 0%" in result["warnings"][0]


def test_another_day_refits_the_state_alone(stored, truth):
    moved = truth.replace(y_0=truth.ybar + 0.15)
    exact = on_another_day(mb.simulate_surface(moved, maturities=(0.06, 0.2, 0.45), noise=0.0))
    quotes = with_noise(exact, 6)
    result, stale = (mb.score(stored, quotes, draws=8, refit_state=refit) for refit in (None, False))
    today = result["state"]["volatility"]
    assert today["fitted"] == pytest.approx(truth.sigma0, abs=2 * NOISE)
    assert today["refitted"] == pytest.approx(float(volatility(moved, moved.y_0)), abs=3 * NOISE)
    assert result["overall"]["rmse_vol_points"] < 0.35 and stale["overall"]["rmse_vol_points"] > 2
    assert 0.8 < share_of_true_quotes_covered(result, exact.column("iv")) < 0.99
    assert stale["overall"]["coverage"] < 0.2 and stale["state"] == {}
    if heston.available():
        changed = [name for name in heston.NAMES if result["heston"][name] != stale["heston"][name]]
        assert changed == ["v0"]
        assert result["overall"]["heston_rmse_vol_points"] < stale["overall"]["heston_rmse_vol_points"] / 2


def test_hestons_variance_is_recovered(small_surface):
    pytest.importorskip("QuantLib")
    true = {"v0": 0.09, "kappa": 3.0, "theta": 0.04, "sigma": 0.6, "rho": -0.7}
    quotes = small_surface.with_vols(heston.pricer(small_surface)(np.array(list(true.values()))))
    assert heston.refit_variance(true | {"v0": 0.02}, quotes) == pytest.approx(true, rel=2e-3)


def test_a_few_representative_draws_give_the_posterior_mean_better_than_random_ones(stored):
    draws, rng = draws_of(stored), np.random.default_rng(0)
    vols = draws.vols.reshape(-1, len(stored.surface))

    def error(rows):
        return np.sqrt(np.mean((vols[rows].mean(axis=0) - vols.mean(axis=0)) ** 2))

    rows = repricing.representative_rows(draws, 12)
    assert len(set(rows)) == 12
    assert error(rows) < np.mean([error(rng.choice(len(vols), 12, replace=False)) for _ in range(200)])


def chain_with_maturities(*maturities):
    rows = [
        (T, 100 * np.exp(0.2 * T**0.5 * sd), 0.2 - 0.01 * sd) for T in maturities for sd in (-2, -1, 0, 1)
    ]
    return pd.DataFrame(rows, columns=["T", "strike", "iv"])


@pytest.mark.parametrize(
    ("maturities", "kept"),
    [
        ((0.1, 0.4, 0.55, 0.7, 0.9, 1.05, 1.4, 1.9, 2.9, 5.0), [0.7, 1.05, 1.9]),
        ((0.1, 0.4, 4.0, 5.0), [4.0]),
        ((0.1, 0.4), None),
    ],
)
def test_a_surface_keeps_a_few_longer_expiries_that_it_does_not_fit(maturities, kept, tmp_path):
    chain_with_maturities(*maturities).to_csv(tmp_path / "vols.csv", index=False)
    surface = mb.load_surface(tmp_path / "vols.csv", spot=100, rate=0.0, dividend_yield=0.0)
    assert list(surface.expiries["T"]) == [0.1, 0.4] and surface.source == "vols.csv"
    assert len(surface) + sum(surface.dropped.values()) == 4 * len(maturities)
    assert (kept and list(surface.longer_quotes["T"].unique())) == kept
    assert (surface.longer_quotes is None) == (kept is None)
    assert surface.with_vols(surface.column("iv") + 0.1).longer_quotes is None


def test_a_run_stores_its_longer_expiries_and_reports_their_score(run, truth, tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "figures_of", lambda *_: {})
    assert score_longer_expiries(run, None) is None and "longer expiries" not in report_html(run)
    with pytest.raises(mb.InputError, match="kept no longer expiries"):
        mb.score(run)
    longer = mb.simulate_surface(truth, maturities=(0.7, 1.0), noise=0.0).quotes
    longer.loc[longer["T"] == 1.0, ["iv", "iv_bid", "iv_ask"]] += 0.03
    stored_quotes.put(
        tree_of(run), stored_quotes.INDEX, dataclasses.replace(run.surface, longer_quotes=longer)
    )
    run.save(tmp_path / "kept")

    run = mb.load_run(tmp_path / "kept")
    pd.testing.assert_frame_equal(run.surface.longer_quotes, longer, check_dtype=False)
    keep(run, "checks", run.analyses["checks"] | {"longer_expiries": score_longer_expiries(run, None)})
    near, far = run.analyses["checks"]["longer_expiries"]["expiries"]
    assert near["rmse_vol_points"] < 0.3 and near["coverage"] == 1
    assert far["mean_error_vol_points"] == pytest.approx(-3.0, abs=0.3) and far["coverage"] < 0.5
    page = report_html(run)
    assert "And at longer expiries?" in page and "at 1.00 years it is off by" in page
    assert len(mb.plot(run, "longer_expiries").axes) == 2


def test_the_command_leaves_out_the_fitted_quotes(command, run, run_folder, unseen, tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "figures_of", lambda *_: {})
    both = run.surface.with_quotes(
        pd.concat([run.surface.quotes, unseen.quotes]).sort_values(["T", "strike"])
    )
    (tmp_path / "both.csv").write_text(surface_csv(both))
    status, out, _ = command("score", run_folder, tmp_path / "both.csv", "--draws", 2, "--json")
    result = json.loads(out)
    assert (status, result["overall"]["quotes"], result["source"]) == (0, len(unseen), "both.csv")
    assert mb.load_run(run_folder).analyses["score"] == result
    assert "<h2>Other quotes</h2>" in (run_folder / "report.html").read_text()
    assert len(mb.plot(result, "score").axes) == 3

    (tmp_path / "same.csv").write_text(surface_csv(run.surface))
    status, _, message = command("score", run_folder, tmp_path / "same.csv")
    assert status == 2 and "has fitted all of these quotes" in message
    assert "need a FILE" in command("score", run_folder, "--strikes", 5)[2]
