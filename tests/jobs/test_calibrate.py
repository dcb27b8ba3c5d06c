"""The main job, end to end on a small simulated surface."""

import dataclasses
import errno
import itertools
import json
import shlex
import warnings
from pathlib import Path

import numpy as np
import pytest
from arviz_stats.base import array_stats

import marketron_bayes as mb
from marketron_bayes.market.export import surface_csv
from marketron_bayes.model import problem
from marketron_bayes.model.space import build_space
from marketron_bayes.runs.draws import mode_centres
from marketron_bayes.sampling import checkpoint, modes

BRIEF = "--draws", 20, "--chains", 2, "--no-analyses"
QUICK = {"chains": 2, "draws": 100, "analyses": False}


@pytest.fixture(scope="module")
def quick_run(small_surface):
    return mb.calibrate(small_surface, **QUICK)


def test_from_a_file_to_a_report(command, small_surface, truth, tmp_path):
    chain, out = tmp_path / "chain.csv", tmp_path / "run"
    chain.write_text(surface_csv(dataclasses.replace(small_surface, underlying="<b>x</b>")))
    status, stdout, stderr = command("calibrate", chain, "--out", out)
    summary, page = json.loads((out / "summary.json").read_text()), (out / "report.html").read_text()
    assert status == 0 and stdout.startswith("The run converged") and "left" in stderr
    assert (
        summary["max_r_hat"] <= 1.01 and summary["min_ess_bulk"] >= 400 and summary["pricing_error_bp"] <= 5
    )
    assert summary["rmse_vol_points"] == pytest.approx(0.2, abs=0.07) and summary["warnings"] == []
    assert page.count("<img") == 11 == page.count('src="data:') and "http:" not in page
    assert "<b>" not in page.lower() and not (out / "checkpoint").exists()

    with warnings.catch_warnings(action="ignore"):
        import arviz

        idata = arviz.from_netcdf(out / "posterior.nc")
        assert float(arviz.rhat(idata)["sigma0"]) <= 1.01
    for group in ("prior", "sample_stats", "log_likelihood", "posterior_predictive", "constant_data"):
        assert idata[group].data_vars
    for name in ("sigma0", "alpha", "beta", "mu", "c", "k"):
        lower, upper = np.quantile(idata["posterior"][name], [0.025, 0.975])
        assert lower < getattr(truth, name) < upper, name

    status, _, stderr = command("calibrate", chain, "--out", out)
    assert status == 2 and "--overwrite" in stderr
    assert command("calibrate", chain, "--out", out, "--resume")[0] == 0
    assert "differs in its seed" in command("calibrate", chain, "--out", out, "--resume", "--seed", 3)[2]


@pytest.mark.slow
def test_too_few_draws_are_written_but_fail_and_the_advised_extension_converges(
    command, small_surface, tmp_path
):
    (tmp_path / "chain.csv").write_text(surface_csv(small_surface))
    arguments = "calibrate", tmp_path / "chain.csv", "--out", tmp_path, "--no-analyses", "--draws"
    status, stdout, stderr = command(*arguments, 20)
    assert status == 3 and "FAILED" in stdout and "Raise --draws: with --resume" in stderr
    first = mb.load_run(tmp_path)
    assert not first.summary["converged"]
    assert "differs in its target_accept" in command(*arguments, 20, "--resume", "--target-accept", 0.99)[2]
    status, stdout, _ = command(*arguments, 500, "--resume")
    assert status == 0 and stdout.startswith("The run converged")
    assert not (tmp_path / "extension").exists()
    extended = mb.load_run(tmp_path)
    summary, longer = extended.summary, extended.idata["posterior"]["mu"]
    assert summary["converged"] and summary["max_r_hat"] <= 1.01 and summary["min_ess_bulk"] >= 400
    assert longer.shape == (4, 500)
    np.testing.assert_array_equal(longer[:, :20], first.idata["posterior"]["mu"])


@pytest.fixture
def advised(command, truth, tmp_path, monkeypatch):
    """The last line of a poor fit, which is in the folder `run`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(problem, "STARTS", 2)
    skewed = truth.replace(rho=-0.8, c_y=-6.0, c_x=0.0, fbar=0.06, power=1.4, alpha=5.0)
    Path("a chain.csv").write_text(
        surface_csv(mb.simulate_surface(skewed, maturities=(0.06, 0.2, 0.45, 0.9)))
    )
    stdout = command("calibrate", "a chain.csv", "--max-maturity", 0.46, "--out", "run", *BRIEF)[1]
    return stdout.splitlines()[-1]


@pytest.mark.slow
def test_a_poor_fit_ends_with_the_command_to_run_next(advised):
    assert (
        advised == "marketron-bayes calibrate 'a chain.csv' --max-maturity=0.46 --model index --out run-index"
    )
    assert "--model index" in Path("run/report.html").read_text()


@pytest.mark.slow
def test_the_advised_command_fits_and_says_which_parameters_are_ours(command, advised):
    assert "Run next" not in command(*shlex.split(advised)[1:], *BRIEF)[1]
    paper, index = mb.load_run("run"), mb.load_run("run-index")
    assert index.summary["rmse_vol_points"] < 0.15 and index.summary["pricing_error_bp"] <= 5
    assert mb.compare({"paper": paper, "index": index})["freedoms"][0]["frees"] == [
        "rho",
        "c_y",
        "y_0",
        "power",
    ]
    result = mb.wedge(index, draws=20)
    assert result["excess_return"]["physical"] == pytest.approx(0.06, abs=0.02) and "assumption" in str(
        result["warnings"]
    )
    assert [result["origins"][name] for name in ("mu", "c_y", "power")] == ["paper", "freed", "ours"]


@pytest.mark.usefixtures("unrendered_figures")
def test_a_full_disk_loses_nothing_and_resuming_gives_the_same_draws(
    quick_run, small_surface, tmp_path, monkeypatch
):
    atomic, writes = checkpoint.atomic, itertools.count(1)

    def filling(path):
        if next(writes) % 5 == 0:
            raise OSError(errno.ENOSPC, "No space left on device")
        return atomic(path)

    monkeypatch.setattr(checkpoint, "atomic", filling)
    with pytest.raises(OSError, match="No space"):
        mb.calibrate(small_surface, out=tmp_path, **QUICK)
    other_quotes = small_surface.with_quotes(small_surface.quotes.iloc[1:])
    for arguments, options, message in [
        ((small_surface,), {}, "unfinished run. Pass --resume"),
        ((other_quotes,), {"resume": True}, "differs in its quotes"),
        ((small_surface, {"parameters": {"rho": -0.6}}), {"resume": True}, "differs in its spec"),
    ]:
        with pytest.raises(mb.InputError, match=message):
            mb.calibrate(*arguments, out=tmp_path, **QUICK, **options)
    (tmp_path / "checkpoint" / "modes.npz").write_bytes(b"PK\x03\x04 cut short")

    for attempt in itertools.count(1):
        try:
            resumed = mb.calibrate(small_surface, out=tmp_path, resume=True, **QUICK)
            break
        except OSError:
            assert attempt < 20
    assert attempt > 1
    for name, draws in vars(quick_run.params()).items():
        np.testing.assert_array_equal(getattr(resumed.params(), name), draws)


@pytest.mark.slow
def test_another_seed_gives_other_draws_and_compare_prefers_the_true_spec(quick_run, small_surface):
    assert not np.any(mb.calibrate(small_surface, seed=1, **QUICK).params().mu == quick_run.params().mu)
    wrong = mb.calibrate(small_surface, {"parameters": {"rho": -0.1, "c": 0.03}}, **QUICK)
    result = mb.compare({"wrong": wrong, "true": quick_run})
    assert list(result.to_frame()["run"]) == ["true", "wrong"]
    assert result["runs"][0]["log_evidence"] > result["runs"][1]["log_evidence"] + 5
    (step,) = result["freedoms"]
    assert (step["run"], step["over"], step["frees"]) == ("true", "wrong", ["c"]) and step["rmse_gain"] > 0.1
    assert any("Holding rho" in warning for warning in mb.check(wrong)["warnings"])


@pytest.mark.slow
def test_a_run_starts_from_another_days_modes_and_keeps_its_own_posterior(
    quick_run, run_folder, small_surface, monkeypatch
):
    find, searched = modes.find_modes, []
    monkeypatch.setattr(
        modes, "find_modes", lambda target, first: searched.append(first) or find(target, first)
    )
    warm = mb.calibrate(small_surface, start_from=run_folder, **QUICK)
    stored = mb.load_run(run_folder).idata["unconstrained_posterior"]
    assert len(searched[0]) == 3 and searched[0][-1, 0] == pytest.approx(float(stored["sigma0"].median()))
    cold = quick_run.params().mu
    assert np.median(warm.params().mu) == pytest.approx(np.median(cold), abs=0.6 * cold.std())
    with pytest.raises(mb.InputError, match="start_from must be a Run"):
        mb.calibrate(small_surface, start_from=small_surface)


def test_the_modes_of_another_spec_give_starts_within_this_ones_prior(run):
    space = build_space(mb.load_spec("signal"))
    (start,) = mode_centres(run, space)
    assert np.all(np.abs(start) <= 3) and start[space.names.index("drive")] == pytest.approx(0, abs=1e-6)
    assert space.values(start)["mu"] == pytest.approx(np.median(run.params().mu), rel=1e-3)


@pytest.mark.slow
def test_mirror_modes_are_both_found_and_weighed_by_their_priors(small_surface):
    # Without flow the mirror symmetry is exact, so the evidence differs only by rho's prior: here 3 to 1.
    rho = {"prior": "normal", "mean": -np.log(3) / 4, "sd": 0.5}
    spec = {"parameters": {"rho": rho, "c": 0.0, "fbar": 0.0, "k": 1.0}}
    run = mb.calibrate(small_surface, spec, **QUICK)
    heavy, light = run.summary["modes"]
    size = -heavy["parameters"]["rho"]["median"]
    assert size > 0.3 and light["parameters"]["rho"]["median"] == pytest.approx(size, abs=0.03)
    assert heavy["parameters"]["alpha"]["lower"] > 0 > light["parameters"]["alpha"]["upper"]
    assert np.log(heavy["weight"] / light["weight"]) == pytest.approx(2 * size * np.log(3), abs=0.35)
    assert np.mean(run.params().rho < 0) == pytest.approx(heavy["weight"], abs=0.1)
    assert any("2 modes" in warning for warning in run.summary["warnings"])
    for number, mode in enumerate((heavy, light), 1):
        own = run.to_idata(mode=number)["posterior"]["rho"].to_numpy()
        assert float(array_stats.rhat(own)) == pytest.approx(mode["parameters"]["rho"]["r_hat"])
        np.testing.assert_allclose(
            mb.plot(run, "pairs", mode=number).axes[-1].lines[0].get_ydata(), own.ravel()
        )
    assert len(mb.wedge(run, draws=20)["y_component_by_mode"]) == 2


@pytest.mark.parametrize(("k", "verdict"), [(2.0, "equilibrium"), (10.0, "driven")])
@pytest.mark.slow
def test_where_k_matters_the_test_tells_equal_rates_from_unequal(k, verdict):
    known = {"sigma0": 0.15, "alpha": 2.0, "beta": 3.0, "c": 0.0, "fbar": 0.15, "sigma_z": 3.0}
    surface = mb.simulate_surface(mb.Params(mu=2.0, k=k, **known), maturities=(0.06, 0.2, 0.45), noise=0.0005)
    result = mb.equilibrium(mb.calibrate(surface, {"parameters": known}, **QUICK))
    assert result["verdict"] == verdict and not result["warnings"]


def test_fit_recovers_exact_quotes_and_names_an_active_bound(truth):
    surface = mb.simulate_surface(truth, maturities=(0.06, 0.2, 0.45), noise=0.0)
    best = mb.fit(surface, {"parameters": {"k": truth.k, "c": truth.c}}, starts=4)[0]
    assert best.rmse_vol_points < 0.01 and not best.active_bounds
    for name in ("sigma0", "alpha", "beta", "mu"):
        assert getattr(best.params, name) == pytest.approx(getattr(truth, name), rel=0.02)
    capped = {"k": truth.k, "c": truth.c, "mu": {"prior": "uniform", "lower": 1, "upper": 4}}
    assert mb.fit(surface, {"parameters": capped}, starts=2)[0].active_bounds == {"mu": "upper"}
