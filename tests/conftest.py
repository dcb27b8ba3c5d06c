import os
import shutil
import sys
import types
import typing
from pathlib import Path

import pytest

import marketron_bayes as mb
from marketron_bayes.cli.app import main
from marketron_bayes.runs.results import Result
from marketron_bayes.runtime import cache_compiled_code

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"

os.environ.setdefault("MARKETRON_BAYES_CACHE", str(ROOT / ".pytest_cache" / "compiled"))
# The workers inherit this. Their BLAS threads would spin on each other's cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# With a core to itself, a worker's JAX starts no threads that compete with the other worker's.
if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(
        0, cores[int(worker[2:]) % len(cores) :: int(os.environ["PYTEST_XDIST_WORKER_COUNT"])]
    )


@pytest.fixture(scope="session", autouse=True)
def _share_compiled_code():
    cache_compiled_code()


@pytest.fixture(scope="session", autouse=True)
def _half_the_starts():
    """Simulated surfaces need no more. Real chains run in processes of their own, with all of them."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("marketron_bayes.model.problem.STARTS", 4)
        yield


@pytest.fixture
def unrendered_figures(monkeypatch):
    """Reports build their figures but do not turn them into pixels, for tests that are about files and not pages."""
    monkeypatch.setattr("marketron_bayes.report.page._png", lambda _: "")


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


def departures(value, kind, place):
    """The places at which a plain `value` is not of the type `kind`. A float that was not finite is None."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        return min((departures(value, each, place) for each in arguments), key=len)
    if origin is typing.Literal:
        return [] if value in arguments else [place]
    if origin is list and isinstance(value, list):
        return [fault for item in value for fault in departures(item, arguments[0], place)]
    if not isinstance(value, dict):
        allowed = {float: (float, int, types.NoneType), typing.Any: object}.get(kind, origin or kind)
        return [] if not typing.is_typeddict(kind) and isinstance(value, allowed) else [place]
    if origin is dict:
        fields = dict.fromkeys(value, arguments[1])
    elif typing.is_typeddict(kind):
        fields = typing.get_type_hints(kind)
    elif isinstance(value, Result) and type(value) is kind:
        fields = value.key_types()
    else:
        return [] if kind is typing.Any else [place]
    unknown_or_missing = (set(value) - set(fields)) | (getattr(kind, "__required_keys__", set()) - set(value))
    return [f"{place}.{key}" for key in unknown_or_missing] + [
        fault
        for key in fields
        if key in value
        for fault in departures(value[key], fields[key], f"{place}.{key}")
    ]


@pytest.fixture(scope="session")
def assert_as_declared():
    """Checks that a result has the keys and types that its class declares, and no table that it does not."""

    def check(result):
        assert departures(result, type(result), type(result).__name__) == []
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("marketron_bayes.runs.result_tables._undeclared", lambda _: [])
            declared = list(result.frames())  # this raises if a list of numbers or rows is left over
        assert declared == list(result.frames())

    return check
