"""What earlier releases stored, in tests/stored, must open whole. Add a folder for a new format; edit none."""

import json
import shutil
import warnings

import arviz_stats
import h5py
import jax
import numpy as np
import pytest

import marketron_bayes as mb
from marketron_bayes.runs.draws import draws_of
from marketron_bayes.sampling import modes, posterior

pytestmark = pytest.mark.usefixtures("unrendered_figures")


def test_a_version_1_run_opens_whole_and_saves_again(run, small_surface, tmp_path):
    np.testing.assert_allclose(run.surface.column("iv"), small_surface.column("iv"), atol=2e-4)
    assert set(run.analyses) == {"checks", "identify", "wedge", "equilibrium"}
    draws = draws_of(run)
    np.testing.assert_allclose(run.params().alpha, np.ravel(run.idata["posterior"]["alpha"]))
    np.testing.assert_allclose(
        draws.problem.quote_vols(draws.unconstrained[0, 0]), draws.vols[0, 0], atol=5e-4
    )
    run.save(tmp_path / "copy")
    copy = mb.load_run(tmp_path / "copy")
    assert (copy.summary, copy.analyses, copy.spec) == (run.summary, run.analyses, run.spec)
    assert copy.surface.quotes.equals(run.surface.quotes) and (tmp_path / "copy" / "report.html").exists()
    with pytest.raises(mb.InputError, match="already holds a run"):
        run.save(tmp_path / "copy")


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_an_older_checkpoint_resumes_from_its_modes_and_its_draws(root, run, tmp_path, monkeypatch, version):
    shutil.copytree(root / "tests" / "stored" / version / "checkpoint", tmp_path / "checkpoint")
    with np.load(tmp_path / "checkpoint" / "mode0-level0-emulator0.npz") as block:
        stored = block["scores"]
    sample_mode, states = posterior.sample_mode, []
    monkeypatch.setattr(
        posterior, "sample_mode", lambda *given: states.append(given[0]) or sample_mode(*given)
    )
    monkeypatch.setattr(modes, "find_modes", lambda *_: pytest.fail("the search is stored"))
    resumed = mb.calibrate(
        run.surface, run.spec, chains=2, draws=60, analyses=False, out=tmp_path, resume=True
    )
    np.testing.assert_array_equal(states[0].visited[:, -50:], stored)
    if version == "v2":  # the grids have changed since version 1, whose prices are therefore left aside
        assert len(states[0].training.raw.z) > 250
    before, after = draws_of(run).flat_unconstrained(), draws_of(resumed).flat_unconstrained()
    assert np.all(np.abs(after.mean(axis=0) - before.mean(axis=0)) < 0.6 * before.std(axis=0))
    assert not (tmp_path / "checkpoint").exists()


def test_a_version_3_checkpoint_resumes_and_keeps_its_draws(root, run, tmp_path):
    shutil.copytree(root / "tests" / "stored" / "v3" / "checkpoint", tmp_path / "checkpoint")
    with np.load(tmp_path / "checkpoint" / "mode0-attempt0-draws0-50.npz") as block:
        stored = block["z"]
    resumed = mb.calibrate(
        run.surface, run.spec, chains=2, draws=60, analyses=False, out=tmp_path, resume=True
    )
    np.testing.assert_array_equal(draws_of(resumed).unconstrained[:, :50], stored)


def test_a_version_1_physical_run_opens_whole_and_saves_again(root, tmp_path):
    folder = root / "tests" / "stored" / "v1" / "physical"
    mb.load_physical_run(folder).save(tmp_path)
    copy = mb.load_physical_run(tmp_path)
    assert copy.summary == json.loads((folder / "summary.json").read_text())
    assert copy.draws["rho"].shape == (4, 20) and copy.filtered.sizes["date"] == 150
    assert "Run physical again" in (tmp_path / "report.html").read_text()


def test_a_version_2_joint_run_opens_whole_and_saves_again(root, tmp_path, monkeypatch):
    monkeypatch.setattr("marketron_bayes.jobs.run.report_html", lambda _: "")
    run = mb.load_run(root / "tests" / "stored" / "v2" / "joint")
    run.save(tmp_path)
    copy, alone = mb.load_run(tmp_path), mb.load_physical_run(tmp_path)
    assert (copy.summary, copy.analyses, copy.spec) == (run.summary, run.analyses, run.spec)
    assert {"agreement", "wedge"} <= set(copy.analyses) and "physical_mu" in copy.idata["posterior"]
    assert alone.summary == copy.physical.summary == run.physical.summary
    np.testing.assert_array_equal(alone.memory, run.physical.idata["last_close"]["y"])


def test_a_folder_with_a_version_1_record_of_its_files_opens(root):
    recorded, plain = (
        mb.load_physical_run(root / "tests/stored" / name / "physical") for name in ("files-v1", "v1")
    )
    assert recorded.summary == plain.summary and recorded.filtered.identical(plain.filtered)


def test_a_version_1_study_is_continued_without_repeating_it(root, tmp_path):
    folder = shutil.copytree(root / "tests" / "stored" / "v1" / "sbc", tmp_path / "sbc")
    fitted, simulated = (root / "benchmarks" / name for name in ("wrong_errors.toml", "index_like.toml"))
    result = mb.sbc(folder, fitted, simulate_with=simulated, replicates=2)
    stored = [json.loads(path.read_text())["ranks"]["mu"] for path in sorted(folder.glob("replicates/*"))]
    assert result["parameters"]["mu"]["ranks"] == stored
    assert list(result.to_frame()["name"]) == list(result["parameters"])


def test_the_posterior_file_alone_is_a_run(run, run_folder):
    (run_folder / "summary.json").unlink()
    assert mb.load_run(run_folder / "posterior.nc").summary["modes"] == run.summary["modes"]


def test_later_and_damaged_files_are_refused_by_name(run_folder):
    (run_folder / "analyses" / "wedge.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(mb.InputError, match=r"wedge\.json was written by a later release"):
        mb.load_run(run_folder)
    with h5py.File(run_folder / "posterior.nc", "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(mb.InputError, match="format version 99"):
        mb.load_run(run_folder)
    (run_folder / "posterior.nc").write_bytes(b"not NetCDF")
    with pytest.raises(mb.InputError, match="damaged"):
        mb.load_run(run_folder)


def test_arviz_finds_the_true_sensitivity_to_the_likelihood(run):
    with warnings.catch_warnings(action="ignore"):
        idata = run.to_idata(likelihood="joint")
        found = arviz_stats.psense(idata, var_names="sigma0", group="likelihood")
    draws = draws_of(run)
    joint = draws.problem.errors.of_quotes(draws.vols, draws.values)
    np.testing.assert_allclose(idata["log_likelihood"]["iv"], joint, atol=1e-6)
    assert found["sigma0"] > 0.05, "the quotes determine sigma0, so it must respond to their weight"


def test_the_draws_can_be_mapped_over_although_the_run_lacks_the_signal(run):
    draws = run.params()
    np.testing.assert_array_equal(jax.vmap(lambda p: p.mu + p.theta_0)(draws), draws.mu)


def test_a_version_3_physical_run_with_the_signal_opens_whole_and_saves_again(root, tmp_path, monkeypatch):
    monkeypatch.setattr("marketron_bayes.jobs.run.report_html", lambda _: "")
    run = mb.load_physical_run(root / "tests" / "stored" / "v3" / "long_history")
    run.save(tmp_path)
    copy = mb.load_physical_run(tmp_path)
    assert copy.has_signal and (copy.summary, copy.analyses) == (run.summary, run.analyses)
    assert copy.draws["k"].shape == copy.signal.shape == copy.couplings["feedback"].shape == (4, 20)
    assert copy.after_close.sizes["date"] == 151
    assert copy.analyses["equilibrium"]["verdict"] == "undetermined"
