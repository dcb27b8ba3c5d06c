import os
import shutil
import sys
from pathlib import Path

import pytest

import marketron_bayes as mb
from marketron_bayes.cli.app import main
from marketron_bayes.runtime import cache_compiled_code

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"

os.environ.setdefault("MARKETRON_BAYES_CACHE", str(ROOT / ".pytest_cache" / "compiled"))


@pytest.fixture(scope="session", autouse=True)
def _share_compiled_code():
    cache_compiled_code()


@pytest.fixture(scope="session", autouse=True)
def _half_the_starts():
    """Simulated surfaces need no more. Real chains run in processes of their own, with all of them."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("marketron_bayes.model.problem.STARTS", 4)
        yield


@pytest.fixture(scope="session")
def shared():
    """The folder of real market files beside the checkout. Vendors hold rights in them, so it is optional."""
    if not (SHARED / "data").is_dir():
        pytest.skip("needs the real market files in ../shared")
    return SHARED


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def truth():
    return mb.Params(sigma0=0.11, alpha=6.0, beta=20.0, mu=8.0, c=0.03, k=2.0)


@pytest.fixture(scope="session")
def small_surface(truth):
    """Thirty simulated quotes. Most tests use this shape, so that they share compiled code."""
    return mb.simulate_surface(truth, maturities=(0.06, 0.2, 0.45), noise=0.002, seed=1)


@pytest.fixture
def run_folder(tmp_path):
    """A copy of a finished calibration of `small_surface`, as format version 1 stored it."""
    return Path(shutil.copytree(ROOT / "tests" / "stored" / "v1" / "run", tmp_path / "run"))


@pytest.fixture
def run(run_folder):
    return mb.load_run(run_folder)


@pytest.fixture
def command(monkeypatch, capsys):
    """Runs the command line in this process, and returns its status, stdout and stderr."""

    def invoke(*arguments):
        monkeypatch.setattr(sys, "argv", ["marketron-bayes", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            main()
        return (ending.value.code, *capsys.readouterr())

    return invoke
