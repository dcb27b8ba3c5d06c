"""A checkpoint touches its own files alone."""

import json
import shutil

import numpy as np
import pytest

import marketron_bayes as mb
from marketron_bayes.fingerprint import Fingerprint
from marketron_bayes.sampling.checkpoint import Checkpoint

INPUTS = {"quotes": "abc", "sampler": "nuts", "chains": 2, "seed": 0}


def opened(folder, inputs=INPUTS, *, resume=False, overwrite=False):
    checkpoint = Checkpoint(folder)
    checkpoint.open(inputs, resume=resume, overwrite=overwrite)
    return checkpoint


def test_the_users_arrays_are_no_unfinished_run_and_outlive_an_overwrite(tmp_path):
    np.savez(tmp_path / "weights.npz", w=[1.0])
    opened(tmp_path).stage("any name", lambda: {"x": np.ones(1)})
    with pytest.raises(mb.InputError, match="unfinished run"):
        opened(tmp_path)
    assert opened(tmp_path, resume=True).stage("any name", dict)["x"] == 1
    opened(tmp_path, overwrite=True).clear()
    assert [path.name for path in tmp_path.iterdir()] == ["weights.npz"]


@pytest.mark.parametrize("name", ["manifest.json", "modes.npz"])
@pytest.mark.parametrize("flags", [{}, {"overwrite": True}, {"resume": True}])
def test_a_file_of_the_users_under_one_of_our_names_is_refused(tmp_path, name, flags):
    (tmp_path / name).write_text('{"epoch": 3}')
    with pytest.raises(mb.InputError, match=f"{name} is in the way"):
        opened(tmp_path, **flags).stage("modes", lambda: {"x": np.ones(1)})
    assert (tmp_path / name).read_text() == '{"epoch": 3}'


def test_a_released_checkpoint_resumes_and_is_cleared_around_the_users_file(root, tmp_path):
    folder = shutil.copytree(root / "tests/stored/v1/checkpoint", tmp_path / "checkpoint")
    inputs = json.loads((folder / "manifest.json").read_text())
    del inputs["format_version"]
    np.savez(folder / "weights.npz", w=[1.0])
    assert "centre" in opened(folder, inputs, resume=True).stage("modes", dict)
    opened(folder, overwrite=True).clear()
    assert [path.name for path in folder.iterdir()] == ["weights.npz"]


def test_a_fingerprint_cannot_be_changed_and_names_what_differs():
    spec = {"rho": -0.5}
    fingerprint = Fingerprint({"spec": spec, "seed": np.int64(1), "VIX quotes": None})
    spec["rho"] = fingerprint["spec"]["rho"] = 0.0
    assert fingerprint.differences({"spec": {"rho": -0.5}, "seed": 2}) == ["seed"]
    assert (fingerprint | {"seed": 2})["seed"] == 2 and fingerprint["seed"] == 1
