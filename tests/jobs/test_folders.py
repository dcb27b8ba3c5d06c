"""No job loses a file of the user's or another job's run, and a folder's files stay tied to its draws."""

import errno
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import marketron_bayes as mb
from marketron_bayes.market.export import surface_csv
from marketron_bayes.report import page, pages, registry
from marketron_bayes.runs import folder as folders
from marketron_bayes.runs.output_folder import RECORD_FILE
from marketron_bayes.runs.stored import history_of, keep, tree_of

pytestmark = pytest.mark.usefixtures("unrendered_figures")

MINE = '{"thesis": "mine"}'
HOLDS_THE_LOCK = """
import sys, filelock
with filelock.FileLock(sys.argv[1]):
    print("locked", flush=True)
    sys.stdin.read()
"""


class Interrupted(Exception):
    pass


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def put(path, text=MINE):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


@pytest.fixture(autouse=True)
def _empty_reports(monkeypatch):
    monkeypatch.setattr(
        "marketron_bayes.jobs.run.report_html", lambda _: page.render("Lean Marketron calibration", "", [])
    )


@pytest.fixture
def other(run_folder):
    """A run with other draws than `run`."""
    other = mb.load_run(run_folder)
    for group in ("posterior", "unconstrained_posterior"):
        tree_of(other)[group]["mu"].values[...] *= 1.01
    other.summary["modes"][0]["parameters"]["mu"]["median"] *= 1.01
    other.analyses = {}
    return other


@pytest.fixture
def calibrate(other, monkeypatch):
    """`mb.calibrate`, in which the draws of `other` stand in for sampling. `during` is called in its place."""

    def job(out, during=lambda stages: None, **options):
        def sample(problem, stages, pool):
            stages.run("modes", lambda _: {"centre": np.zeros(1)})
            during(stages)

        monkeypatch.setattr("marketron_bayes.runs.resuming.sample_posterior", sample)
        monkeypatch.setattr(
            "marketron_bayes.jobs.calibrate.record", lambda *_: (tree_of(other), other.summary)
        )
        return mb.calibrate(other.surface, other.spec, out=out, analyses=False, **options)

    return job


@pytest.fixture
def closes(root):
    physical = mb.load_physical_run(root / "tests/stored/v2/joint")
    x = history_of(physical).x
    return pd.Series(100 * np.exp(x), pd.bdate_range(physical.summary["start"], periods=len(x)))


def interrupt(stages):
    raise Interrupted(stages.checkpoint.folder.name)


def test_the_users_files_outlive_a_run_and_its_overwriting(calibrate, tmp_path):
    out = tmp_path / "project"
    own = [put(out / name) for name in ("analyses/thesis.json", "checkpoint/weights.npz", "extension/a.npz")]
    calibrate(out)
    calibrate(out, overwrite=True)
    assert [path.read_text() for path in own] == [MINE] * 3
    assert mb.load_run(out).analyses == {}


@pytest.mark.parametrize(
    "name", ["report.html", "summary.json", "posterior.nc", "analyses/wedge.json", "analyses"]
)
def test_a_file_in_the_way_is_named_before_any_work(calibrate, run, closes, tmp_path, name):
    out = put(tmp_path / "project" / name).parents[name.count("/")]
    before = contents(out)
    for job in (
        lambda: calibrate(out, interrupt),
        lambda: calibrate(out, interrupt, overwrite=True),
        lambda: calibrate(out, interrupt, resume=True),
        lambda: mb.estimate_physical(closes, until=closes.index[-1].date(), out=out, overwrite=True),
        lambda: run.save(out, overwrite=True),
    ):
        with pytest.raises(
            mb.InputError, match=f"{Path(name).name} is (in the way|damaged or is not NetCDF)"
        ):
            job()
        assert contents(out) == before


@pytest.mark.parametrize(
    ("job", "name"),
    [("batch", name) for name in ("table.csv", "equilibrium.json", "dates.json", "report.html", "study.json")]
    + [("sbc", name) for name in ("sbc.json", "report.html", "study.json", "replicates/0.json")],
)
def test_a_study_refuses_to_replace_the_users_file(command, run, tmp_path, monkeypatch, job, name):
    monkeypatch.setattr(f"marketron_bayes.jobs.{job}.run_tasks", lambda *_: pytest.fail("work began"))
    chain, out = put(tmp_path / "chain.csv", surface_csv(run.surface)), tmp_path / "project"
    put(out / name)
    status, _, stderr = command(job, *[chain] * (job == "batch"), "--out", out)
    assert status == 2 and f"{out / name} is in the way" in stderr
    assert contents(out) == {Path(name): MINE.encode()}


def test_an_edited_report_is_the_users(command, run, tmp_path):
    run.save(tmp_path / "new")
    report = tmp_path / "new" / "report.html"
    report.write_text(edited := report.read_text(encoding="utf-8") + "<p>My notes</p>", encoding="utf-8")
    status, _, stderr = command("report", tmp_path / "new")
    assert status == 2 and f"{report} has changed" in stderr
    with pytest.raises(mb.InputError, match="has changed"):
        run.save(tmp_path / "new", overwrite=True)
    assert report.read_text(encoding="utf-8") == edited


@pytest.mark.slow
def test_figures_and_pages_replace_only_our_own(command, run_folder, tmp_path, monkeypatch):
    drawing = registry.Drawing("smiles", None, "A caption.", Figure)
    monkeypatch.setattr("marketron_bayes.jobs.figures.drawings", lambda _: [drawing])
    paper = tmp_path / "paper"
    for _ in range(2):
        assert command("report", run_folder, "--figures", paper)[0] == 0
    (paper / RECORD_FILE).unlink()  # as a release left it
    assert command("report", run_folder, "--figures", paper)[0] == 0
    for name in ("parameters.tex", "smiles.pdf"):
        own = put(tmp_path / f"thesis-{name}" / name)
        status, _, stderr = command("report", run_folder, "--figures", own.parent)
        assert status == 2 and str(own) in stderr and contents(own.parent) == {Path(name): MINE.encode()}
    status, _, stderr = command("identify", "--at", "mu=1", "--report", own)
    assert status == 2 and "in the way" in stderr and own.read_text() == MINE


def test_a_released_folder_is_overwritten_around_the_users_files(calibrate, command, run_folder):
    thesis = put(run_folder / "analyses" / "thesis.json")
    copy = Path(
        shutil.copy(run_folder / "analyses" / "wedge.json", run_folder / "analyses" / "wedge_low_c.json")
    )
    copied = copy.read_bytes()
    assert command("report", run_folder)[0] == 0
    assert set(mb.load_run(run_folder).analyses) == {
        "checks",
        "identify",
        "wedge",
        "equilibrium",
        "wedge_low_c",
    }
    (run_folder / RECORD_FILE).unlink()  # now it is a released folder with a report
    calibrate(run_folder, overwrite=True)
    assert set((run_folder / "analyses").iterdir()) == {thesis, copy} and copy.read_bytes() == copied
    assert mb.load_run(run_folder).analyses == {}


def test_a_second_job_is_refused_while_the_first_samples(calibrate, run, closes, tmp_path):
    out, refused = tmp_path / "out", []

    def others(_):
        for job in (
            lambda: mb.calibrate(run.surface, out=out),
            lambda: mb.calibrate(run.surface, out=out, overwrite=True),
            lambda: mb.calibrate(run.surface, out=out, resume=True),
            lambda: mb.estimate_physical(closes, until=closes.index[-1].date(), out=out, overwrite=True),
            lambda: mb.sbc(out),
            lambda: run.save(out, overwrite=True),
        ):
            with pytest.raises(mb.InputError, match="Another marketron-bayes job is writing") as refusal:
                job()
            refused.append(refusal)

    calibrate(out, others)
    assert len(refused) == 6
    assert {path.name for path in out.iterdir()} == {
        "posterior.nc",
        "summary.json",
        "report.html",
        RECORD_FILE,
    }


def test_a_killed_process_leaves_no_lock(run, tmp_path):
    arguments = [sys.executable, "-c", HOLDS_THE_LOCK, tmp_path / folders.LOCK_FILE]
    with subprocess.Popen(arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline()
        with pytest.raises(mb.InputError, match="Another"):
            run.save(tmp_path)
        holder.kill()
    run.save(tmp_path)
    assert not (tmp_path / folders.LOCK_FILE).exists()


@pytest.fixture
def predict_while(command, run_folder, monkeypatch):
    """Runs `predict`, with another job's work in the midst of it."""

    def invoke(meanwhile):
        def predict(run, **_):
            meanwhile()
            return keep(run, "predict", {"conclusion": ["Priced."], "warnings": []})

        monkeypatch.setattr(mb, "predict", predict)
        monkeypatch.setitem(registry.PARTS, "predict", registry.Part(registry.analysis("Predictions")))
        return command("predict", run_folder)

    return invoke


def test_an_analysis_that_ends_after_an_overwrite_is_not_stored(predict_while, other, run_folder):
    status, stdout, stderr = predict_while(lambda: other.save(run_folder, overwrite=True))
    assert status == 2 and "Priced." in stdout and "were replaced" in stderr
    stored = mb.load_run(run_folder)
    assert stored.summary == other.summary and stored.analyses == {}


def test_two_analyses_at_once_keep_both_results(predict_while, run, run_folder):
    run.analyses["wedge"]["conclusion"] = ["A newer wedge."]
    assert predict_while(lambda: run.save(run_folder, overwrite=True))[0] == 0
    stored = mb.load_run(run_folder).analyses
    assert stored["wedge"]["conclusion"] == ["A newer wedge."] and "predict" in stored


@pytest.mark.parametrize("released", [False, True])
def test_the_summary_of_other_draws_is_noticed(run, other, run_folder, tmp_path, released):
    if not released:
        run.save(run_folder, overwrite=True)
    other.save(tmp_path / "other")
    shutil.copy(tmp_path / "other" / "summary.json", run_folder)
    with pytest.raises(mb.InputError, match=r"summary\.json (describes other draws|is damaged, or is not)"):
        mb.load_run(run_folder)


@pytest.mark.parametrize("kept", ["in its folder", "alone", "as released"])
def test_zeroed_draws_are_noticed_and_can_be_overwritten(run, run_folder, tmp_path, kept):
    if kept != "as released":
        run.save(run_folder, overwrite=True)
    if kept == "alone":
        (run_folder / RECORD_FILE).unlink()
    draws = run.params().mu[10:20].tobytes()
    content = (run_folder / "posterior.nc").read_bytes()
    assert draws in content
    zeros = bytes(len(draws)) if kept == "as released" else bytes(1) * 2 + draws[2:]
    (run_folder / "posterior.nc").write_bytes(content.replace(draws, zeros))
    with pytest.raises(mb.InputError, match=r"posterior\.nc is damaged"):
        mb.load_run(run_folder)
    run.save(run_folder, overwrite=True)
    np.testing.assert_array_equal(mb.load_run(run_folder).params().mu, run.params().mu)


def test_the_checksum_at_the_end_of_the_draws_is_required_but_hinders_no_other_reader(run, run_folder):
    run.save(run_folder, overwrite=True)
    (run_folder / RECORD_FILE).unlink()
    path = run_folder / "posterior.nc"
    with xr.open_datatree(path) as plain:
        assert plain.equals(tree_of(run))
    path.write_bytes(path.read_bytes()[:-100] + bytes(100))
    with pytest.raises(mb.InputError, match="is damaged"):
        mb.load_run(run_folder)


@pytest.mark.parametrize("failing", [0, 3, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2, 4, 5))])
def test_a_failed_overwrite_leaves_one_run_or_the_other(run, other, run_folder, monkeypatch, failing):
    run.save(run_folder, overwrite=True)
    replace, moves = Path.replace, iter(range(100))

    def flaky(scratch, path):
        if next(moves) == failing:
            raise OSError(errno.EIO, "Input/output error")
        return replace(scratch, path)

    monkeypatch.setattr(Path, "replace", flaky)
    with pytest.raises(OSError, match="Input/output"):
        other.save(run_folder, overwrite=True)
    left = mb.load_run(run_folder)
    whole = run if np.array_equal(left.params().mu, run.params().mu) else other
    assert left.summary == whole.summary and set(left.analyses) <= set(whole.analyses)
    other.save(run_folder, overwrite=True)


def test_saving_does_not_put_a_run_where_resuming_would_replace_it(calibrate, run, tmp_path):
    with pytest.raises(Interrupted):
        calibrate(tmp_path, interrupt)
    with pytest.raises(mb.InputError, match="unfinished run"):
        run.save(tmp_path)
    run.save(tmp_path, overwrite=True)
    np.testing.assert_array_equal(calibrate(tmp_path, resume=True).params().mu, run.params().mu)


def test_an_overwrite_that_stopped_in_its_closes_resumes_there(calibrate, closes, run_folder):
    with pytest.raises(Interrupted, match="checkpoint-closes"):
        calibrate(run_folder, interrupt, closes=closes, seed=5, overwrite=True)

    def replayed(stages):
        stages.run("modes", lambda _: pytest.fail("the stored stage was lost"))
        interrupt(stages)

    for _ in range(2):
        with pytest.raises(Interrupted, match="checkpoint-closes"):
            calibrate(run_folder, replayed, closes=closes, seed=5, resume=True)


def test_a_run_that_was_gaining_closes_is_not_taken_for_an_overwrite(calibrate, closes, run, run_folder):
    with pytest.raises(Interrupted):
        calibrate(run_folder, interrupt, closes=closes, resume=True)
    np.testing.assert_array_equal(calibrate(run_folder, resume=True).params().mu, run.params().mu)


@pytest.mark.parametrize(("name", "key"), [("analyses/wedge.json", "median"), ("summary.json", "quotes")])
def test_report_names_a_file_that_lacks_a_key(command, run_folder, monkeypatch, name, key):
    monkeypatch.setattr("marketron_bayes.jobs.run.report_html", pages.report_html)
    stored = json.loads((run_folder / name).read_text())
    del stored[key]
    put(run_folder / name, json.dumps(stored))
    status, _, stderr = command("report", run_folder)
    assert status == 2 and f"{name} is damaged: it lacks" in stderr and key in stderr


def test_a_record_cannot_name_a_file_outside_its_folder(run, run_folder):
    put(
        run_folder / RECORD_FILE,
        json.dumps({"format_version": 1, "sha256": {"analyses/../../a": []}, "read_only": []}),
    )
    with pytest.raises(mb.InputError, match="outside its folder"):
        run.save(run_folder, overwrite=True)
