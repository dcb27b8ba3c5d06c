import dataclasses
import io
import shutil
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest

import marketron_bayes as mb
from marketron_bayes.jobs import batch, cluster, sbc
from marketron_bayes.market.export import surface_csv
from marketron_bayes.market.surface import COLUMNS
from marketron_bayes.runs.output_folder import RECORD_FILE, OutputFolder
from marketron_bayes.runs.stored import save_draws, tree_of

CLUSTER = """
import os, sys
from pathlib import Path
from marketron_bayes.jobs.cluster import run_tasks
from marketron_bayes.runs.netcdf import write_tree
from distributed import get_worker
import xarray

def task(kind, marker):
    if kind == "dies" and not marker.exists():
        marker.touch()
        os._exit(1)
    if kind == "fine":
        assert get_worker().memory_manager.memory_pause_fraction is False
        write_tree(marker.parent, xarray.DataTree(xarray.Dataset({"a": ("i", [1.0])})), kind="test", version=1)
    return 1 / 0 if kind == "raises" else kind

if __name__ == "__main__":
    tasks = [(kind, (kind, Path(sys.argv[1]))) for kind in ("dies", "raises", "fine")]
    print(sorted((name, repr(result)[:17]) for name, result in run_tasks(task, tasks, workers=2)))
"""


@pytest.mark.slow
def test_a_lost_workers_task_is_retried_and_a_failure_stops_nothing(tmp_path):
    (tmp_path / "job.py").write_text(CLUSTER)
    done = subprocess.run(
        [sys.executable, tmp_path / "job.py", tmp_path / "died"], capture_output=True, text=True, check=True
    )
    assert (tmp_path / "died").exists() and (tmp_path / "posterior.nc").exists()
    assert done.stdout.strip() == str(
        [("dies", "'dies'"), ("fine", "'fine'"), ("raises", "ZeroDivisionError")]
    )


@pytest.mark.parametrize(
    ("gib", "asked", "count"), [(16, None, 8), (64, None, 16), (1, None, 1), (16, 1, 1), (16, 12, 8)]
)
def test_a_local_cluster_of_16_cores_shares_all_memory_among_the_workers_that_fit(
    monkeypatch, caplog, gib, asked, count
):
    monkeypatch.setattr(cluster, "cores", lambda: 16)
    monkeypatch.setattr("distributed.system.MEMORY_LIMIT", gib * 2**30)
    assert cluster._local_size(asked) == {"n_workers": count, "memory_limit": gib * 2**30 // count}
    assert ("only 8 of the 12" in caplog.text) == (asked == 12)


def test_a_scheduler_without_a_running_worker_is_reported_and_awaited(monkeypatch):
    from distributed import LocalCluster

    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None, "processes": False}
    said = []
    with LocalCluster(n_workers=0, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **local) as empty:
        late = threading.Timer(20, empty.scale, [1])  # so that silence fails the test, and does not hang it
        late.start()
        monkeypatch.setattr(cluster, "SECONDS_BEFORE_ASKING", 0.0)
        monkeypatch.setattr(cluster.log, "warning", lambda text: (said.append(text), empty.scale(1)))
        assert list(cluster.run_tasks(abs, [("one", (-1,))], empty.scheduler_address)) == [("one", 1)]
        late.cancel()
    assert len(said) == 1 and "no worker" in said[0]


@pytest.fixture
def in_process(monkeypatch):
    """Runs tasks here instead of on a cluster, and lists their names."""
    names = []

    def run_tasks(function, tasks, *_):
        for name, arguments in tasks:
            names.append(name)
            yield name, function(*arguments)

    for module in (batch, sbc):
        monkeypatch.setattr(module, "run_tasks", run_tasks)
    return names


@pytest.mark.slow
def test_batch_reports_bad_dates_and_skips_finished_ones(command, in_process, small_surface, tmp_path):
    thin = dataclasses.replace(
        small_surface.with_quotes(small_surface.quotes[:2]), quoted_at="2024-01-03 16:00"
    )
    (tmp_path / "days.csv").write_text(surface_csv(small_surface) + surface_csv(thin).split("\n", 1)[1])
    (tmp_path / "junk.csv").write_text("<script>\n")
    arguments = (
        "batch",
        tmp_path / "days.csv",
        tmp_path / "junk.csv",
        "--out",
        tmp_path / "out",
        "--draws",
        50,
    )
    for _ in range(2):
        status, _, stderr = command(*arguments)
        assert status == 3 and in_process == ["2024-01-02"]
        assert "2024-01-03 failed" in stderr and "junk.csv" in stderr
    table = pd.read_csv(tmp_path / "out" / "table.csv").set_index("quantity")
    run = mb.load_run(tmp_path / "out" / "2024-01-02")
    assert table.loc["mu", "median"] == pytest.approx(np.median(run.params().mu))
    assert table.loc["wedge_today", "lower"] == pytest.approx(run.analyses["wedge"]["lower"][0])
    assert "<script>" not in (tmp_path / "out" / "report.html").read_text()
    assert "another seed" in command(*arguments, "--seed", 1)[2]

    assert "with --resume, that extends the run" in stderr
    command(*arguments[:-1], 70, "--resume")
    longer = mb.load_run(tmp_path / "out" / "2024-01-02")
    assert longer.idata["posterior"].sizes["draw"] == 70 and "wedge" in longer.analyses
    np.testing.assert_array_equal(longer.idata["posterior"]["mu"][:, :50], run.idata["posterior"]["mu"])
    assert not (tmp_path / "out" / "replaced").exists()


@pytest.fixture
def sent():
    """The options, and any earlier posterior file, that each task of `days` was given."""
    return []


@pytest.fixture
def days(in_process, sent, monkeypatch, run, tmp_path):
    """Runs `batch` on one surface. The stored run, given that surface's quotes, stands in for its calibration."""

    def calibrated(surface, job, earlier):
        sent.append((job.options, earlier))
        for name in COLUMNS[1:]:
            tree_of(run)["constant_data"][name].values[...] = surface.column(name)
        save_draws(run, scratch := tmp_path / "scratch")
        return {name: (scratch / name).read_bytes() for name in OutputFolder(scratch).checksums}

    def job(surface, **options):
        table = pd.read_csv(io.StringIO(surface_csv(surface)))
        return mb.batch(
            table.drop(columns=["discount", "log_moneyness"]), tmp_path / "out", run.spec, **options
        )

    monkeypatch.setattr(batch, "calibrate_date", calibrated)
    monkeypatch.setattr(batch, "batch_html", lambda *_: "")
    monkeypatch.setattr("marketron_bayes.jobs.run.report_html", lambda _: "")
    return job


@pytest.mark.slow
def test_batch_calibrates_again_exactly_when_the_quotes_have_changed(days, in_process, run, tmp_path):
    def stored(name, column):
        return mb.load_run(tmp_path / "out" / name).surface.column(column)

    surface = run.surface
    corrected = surface.with_quotes(surface.quotes.assign(iv_ask=surface.column("iv_ask") + 0.002))
    for source, options, calibrations in [
        (surface, {}, 1),
        (surface, {"date_order": "dmy", "underlying": "simulated"}, 1),
        (corrected, {}, 2),
        (corrected, {"rate": 0.05}, 3),
        (corrected, {"rate": 0.05}, 3),
    ]:
        assert [row["date"] for row in days(source, **options)["dates"]] == ["2024-01-02"]
        assert len(in_process) == calibrations
    np.testing.assert_allclose(stored("2024-01-02", "discount"), np.exp(-0.05 * surface.column("T")))
    np.testing.assert_allclose(stored("replaced/2024-01-02.1", "iv_ask"), surface.column("iv_ask"))

    result = days(surface.with_quotes(surface.quotes[:2]))
    assert [row["status"] for row in result["dates"]] == ["failed"] and result["table"].empty
    with pytest.raises(mb.InputError, match="holds results for SIMULATED, not RUT"):
        days(dataclasses.replace(surface, underlying="RUT", quoted_at="2024-01-03 16:00"), underlying="RUT")


@pytest.mark.parametrize("converged", [False, True])
def test_batch_does_more_only_for_a_date_that_did_not_converge(days, sent, run, tmp_path, converged):
    run.summary |= {"converged": converged, "warnings": ["Too few draws."]}
    days(run.surface, draws=20)
    first = (tmp_path / "out" / "2024-01-02" / "posterior.nc").read_bytes()
    days(run.surface, draws=20)
    days(run.surface, draws=5000)
    assert not (tmp_path / "out" / "replaced").exists()
    days(run.surface, target_accept=0.99)
    asked = [(options.draws, options.target_accept, earlier) for options, earlier in sent[1:]]
    assert asked == ([] if converged else [(5000, 0.95, first), (None, 0.99, None)])


@pytest.mark.parametrize("released", [False, True])
def test_a_batch_rerun_mends_its_dates_and_passes_over_other_runs(
    days, in_process, root, run, tmp_path, released
):
    out, first = tmp_path / "out", days(run.surface)
    if released:
        (out / "report.html").unlink()  # the fixture's is no real page
        for record in out.rglob(RECORD_FILE):
            record.unlink()
    (out / "2024-01-02" / "summary.json").unlink()
    (out / "2024-01-02" / "notes.json").write_text("not JSON")
    for stored, name in [("v1/run", "mine"), ("v1/physical", "2020-01-02"), ("v2/joint", "2021-01-04")]:
        shutil.copytree(root / "tests/stored" / stored, out / name)
    again = days(run.surface, underlying="simulated")
    assert in_process == ["2024-01-02"] and (out / "2024-01-02" / "summary.json").exists()
    assert again["dates"] == first["dates"] and again["table"].equals(first["table"])


def test_dates_that_the_files_lack_stay_in_the_table(days, run, tmp_path):
    days(run.surface)
    later = dataclasses.replace(run.surface, quoted_at="2024-01-03 16:00")
    for _ in range(2):
        assert [row["date"] for row in days(later)["dates"]] == ["2024-01-02", "2024-01-03"]
        (tmp_path / "out" / "dates.json").unlink()


def test_a_date_with_a_file_of_the_users_in_its_way_fails_before_any_work(days, in_process, run, tmp_path):
    (own := tmp_path / "out" / "2024-01-02" / "summary.json").parent.mkdir(parents=True)
    own.write_text("mine")
    (date,) = days(run.surface)["dates"]
    assert date["status"] == "failed" and str(own) in date["message"]
    assert not in_process and own.read_text() == "mine"


@pytest.mark.parametrize("damaged", ["", '{"ranks": {"mu": 4', "{}"])
def test_sbc_computes_a_damaged_replicate_again(in_process, tmp_path, monkeypatch, damaged):
    monkeypatch.setattr(sbc, "_replicate", lambda *given: {"ranks": {"mu": 10 * given[-1]}, "max_r_hat": 1})
    monkeypatch.setattr(sbc, "sbc_html", lambda _: "")
    first = mb.sbc(tmp_path, replicates=2)
    (tmp_path / "replicates" / "1.json").write_text(damaged)
    assert mb.sbc(tmp_path, replicates=2) == first and in_process == ["0", "1", "1"]
    assert (tmp_path / "replicates" / "replaced" / "1.json.1").read_text() == damaged


def test_a_cluster_of_another_version_or_without_the_package_is_refused(monkeypatch):
    from distributed import LocalCluster

    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None, "processes": False}
    with LocalCluster(n_workers=1, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **local) as remote:

        def results():
            return dict(cluster.run_tasks(abs, [("one", (-1,))], remote.scheduler_address))

        monkeypatch.setattr(cluster, "__version__", "99.0")
        with pytest.raises(
            mb.InputError, match=f"has marketron-bayes {mb.__version__}, and this is version 99.0"
        ):
            results()
        with (
            monkeypatch.context() as patch,
            pytest.raises(mb.InputError, match="scheduler lacks marketron-bayes"),
        ):
            patch.setitem(sys.modules, "marketron_bayes", None)
            results()
        monkeypatch.setattr(cluster, "_check_versions", lambda _: None)  # as for a worker that joins later
        assert "A worker has marketron-bayes" in str(results()["one"])


@pytest.mark.parametrize("sampled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_sbc_keeps_its_replicates_when_it_is_extended(in_process, tmp_path, monkeypatch, sampled):
    if not sampled:
        monkeypatch.setattr(
            sbc, "_replicate", lambda *_: {"ranks": {"mu": 10 * len(in_process)}, "max_r_hat": 1}
        )
    first, second = (mb.sbc(tmp_path, replicates=count) for count in (2, 3))
    assert in_process == ["0", "1", "2"] and (tmp_path / "report.html").exists()
    assert second["parameters"]["mu"]["ranks"][:2] == first["parameters"]["mu"]["ranks"]


def test_the_rank_test_accepts_a_right_posterior_and_rejects_a_narrow_one():
    def ranks(width):
        rng = np.random.default_rng(0)
        return {
            name: list((width * rng.standard_normal((99, 100)) < rng.standard_normal(100)).sum(axis=0))
            for name in "abc"
        }

    assert sbc.rank_test(ranks(1.0))["passed"] and not sbc.rank_test(ranks(0.5))["passed"]
