"""Whole runs on real chains, in processes of their own. Each takes a minute or more."""

import json
import random
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import marketron_bayes as mb
from marketron_bayes.runs.draws import draws_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:os.fork")]
JUNE_2019 = "data/cboe_datashop/spxw_2019-06-26_volkit.csv"


def start(*arguments, module="marketron_bayes"):
    return subprocess.Popen(
        [sys.executable, "-m", module, *map(str, arguments)],
        stdout=subprocess.DEVNULL,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job would ignore it
    )


@pytest.mark.parametrize(
    "chain",
    [
        "gatheral/spx_2017-05-19.csv",
        "cboe_quotedata_v2/spx_2020-03-22.dat",
        "gatheral/spx_2023-02-15.csv",
        "cboe_quotedata_v3/spx_2024-01-07.csv",
    ],
)
def test_real_chains_converge(shared, chain, tmp_path):
    assert start("calibrate", shared / "data" / chain, "--out", tmp_path).wait() == 0
    assert set(mb.load_run(tmp_path).analyses) == {"checks", "identify", "wedge", "equilibrium"}


@pytest.mark.parametrize("chain", [JUNE_2019, "cboe_quotedata_v2/spx_2020-03-22.dat"])
def test_the_index_spec_converges_and_rivals_heston(shared, chain, tmp_path):
    path = shared / "data" / chain.removeprefix("data/")
    assert start("calibrate", path, "--model", "index", "--out", tmp_path).wait() == 0
    run = mb.load_run(tmp_path)
    assert run.summary["rmse_vol_points"] < 1.25 * run.analyses["checks"]["heston"]["rmse_vol_points"]


def test_a_run_killed_at_random_resumes_to_the_same_draws(shared, tmp_path, monkeypatch):
    monkeypatch.setattr("marketron_bayes.model.problem.STARTS", 8)  # as in the processes below
    whole = mb.calibrate(mb.load_surface(shared / JUNE_2019), analyses=False)
    assert whole.summary["converged"] and whole.summary["rmse_vol_points"] <= 2.4
    arguments, rng = (
        ("calibrate", shared / JUNE_2019, "--out", tmp_path, "--no-analyses", "--resume"),
        random.Random(0),
    )
    for stages, how in ((3, signal.SIGKILL), (10, signal.SIGINT), (16, signal.SIGKILL)):
        process = start(*arguments)
        while len(list(tmp_path.glob("checkpoint/*.npz"))) < stages and process.poll() is None:
            time.sleep(0.05)
        time.sleep(rng.uniform(0, 0.5))
        process.send_signal(how)
        assert process.wait() != 0
    assert start(*arguments).wait() == 0
    np.testing.assert_array_equal(
        draws_of(mb.load_run(tmp_path)).unconstrained, draws_of(whole).unconstrained
    )

    cheap, sound = (mb.equilibrium(whole, estimator=name) for name in ("conditional", "bridge"))
    error = np.hypot(cheap["log_bayes_factor_error"], sound["log_bayes_factor_error"])
    assert cheap["log_bayes_factor_equal"] == pytest.approx(sound["log_bayes_factor_equal"], abs=3 * error)


def test_batch_survives_the_loss_of_a_worker(shared, tmp_path):
    from distributed import Client, LocalCluster

    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        address = cluster.scheduler_address
        flags = "--nthreads", 1, "--no-nanny", "--no-dashboard", "--host", "127.0.0.1"
        workers = [start(address, *flags, module="distributed.cli.dask_worker") for _ in range(2)]
        try:
            client.wait_for_workers(2, timeout=60)
            chains = sorted((shared / "data/cboe_quotedata_v1").glob("spx_2018-10-*.csv"))
            job = start("batch", *chains, "--out", tmp_path, "--scheduler", address)
            while not list(tmp_path.glob("*/posterior.nc")) and job.poll() is None:
                time.sleep(0.2)
            time.sleep(20)
            assert all(client.processing().values()), "both workers should be busy"
            workers[0].kill()
            assert job.wait() == 0
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    dates = json.loads((tmp_path / "dates.json").read_text())
    assert [(row["date"], row["status"]) for row in dates] == [
        (f"2018-10-{day}", "converged") for day in range(15, 20)
    ]
