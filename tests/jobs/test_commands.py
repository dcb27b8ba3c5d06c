import json
import os
import subprocess
import sys

import pytest

import marketron_bayes as mb


@pytest.mark.parametrize(
    ("arguments", "keys", "heading"),
    [
        (["wedge", "--physical-c", "0.1"], {"t", "median", "lower", "upper", "warnings"}, "The wedge"),
        (["equilibrium"], {"bayes_factor_equal", "verdict", "warnings"}, "Equilibrium"),
        (["predict", "--draws", "4", "--expiries", "0.2"], {"options", "vix", "densities"}, "Predictions"),
    ],
)
def test_a_result_is_printed_and_joins_the_run_and_its_report(command, run_folder, arguments, keys, heading):
    status, stdout, _ = command(arguments[0], run_folder, *arguments[1:], "--json")
    result = json.loads(stdout)
    assert status == 0 and keys <= set(result)
    assert mb.load_run(run_folder).analyses[arguments[0]] == result
    assert f"<h2>{heading}</h2>" in (run_folder / "report.html").read_text()


@pytest.mark.slow
def test_a_simulated_chain_reads_back_and_the_flat_one_fits_flat(command, tmp_path):
    assert (
        command(
            "simulate",
            "--params",
            "mu=5",
            "--maturities",
            "0.1,0.3",
            "--noise",
            0,
            "--out",
            tmp_path / "a.csv",
        )[0]
        == 0
    )
    quote = mb.load_surface(tmp_path / "a.csv").quotes.iloc[3]
    truth = mb.Params(sigma0=0.11, alpha=7, beta=20, mu=5, c=0.02, k=2)
    assert quote["iv"] == pytest.approx(
        float(mb.implied_vols(truth, quote["T"], quote["log_moneyness"], 0.02, 0.01))
    )
    (tmp_path / "flat.csv").write_text(command("simulate", "--flat")[1])
    best = json.loads(command("fit", tmp_path / "flat.csv", "--starts", 2, "--json")[1])["basins"][0]
    assert best["rmse_vol_points"] < 0.02 and best["parameters"]["sigma0"] == pytest.approx(0.25, abs=0.005)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["calibrate", "absent.csv", "--out", "o"], "absent.csv"),
        (["wedge", "nowhere"], "holds no posterior.nc"),
        (["identify"], "either a RUN"),
        (["identify", "--at", "sigma0=0.1"], "lacks alpha"),
        (["identify", "run", "--mode", "2"], "--mode must be from 1 to 1"),
        (["simulate", "--params", "alpha=50"], "alpha^2 < 4 beta"),
        (["predict", "run", "--strikes", "ninety"], "--strikes takes numbers"),
        (["compare", "run"], "at least two"),
        (["sbc", "--out", "run"], "holds a single run"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(command, run_folder, monkeypatch, arguments, message):
    monkeypatch.chdir(run_folder.parent)
    status, stdout, stderr = command(*arguments)
    assert (status, stdout) == (2, "") and message in stderr and stderr.count("\n") == 1


def test_help_imports_nothing_heavy_and_the_whole_api_imports_without_starting_jax():
    code = """
import sys, marketron_bayes.cli.app, marketron_bayes as mb
assert not {"jax", "pandas", "matplotlib", "scipy"} & set(sys.modules)
[getattr(mb, name) for name in mb.__all__]
import jax
jax.config.update("jax_num_cpu_devices", 3)
assert len(jax.devices()) == 3 and jax.numpy.zeros(1).dtype == "float64"
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_double_precision_does_not_leak_into_the_users_child_processes():
    code = """
import os, marketron_bayes, jax
assert os.environ["JAX_ENABLE_X64"] == "0" and jax.config.jax_enable_x64
"""
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | {"JAX_ENABLE_X64": "0"})
