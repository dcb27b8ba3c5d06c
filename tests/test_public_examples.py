"""The examples in the docstrings of the public names run as written."""

import doctest
import shutil

import numpy as np
import pandas as pd
import pytest

import marketron_bayes as mb
from marketron_bayes.market.export import surface_csv
from marketron_bayes.runs.results import Result

DYNAMICS = "Params FullParams simulate_paths simulate_full_paths reduce_params reduction_ledger"
LANGEVIN = "memory_kernel effective_potential forcing_autocovariance"
MODEL = "Spec Prior load_spec flat_surface simulate_surface numpyro_model prior_check InputError"
OWN_MODELS = "to_params stand_ins QuoteLikelihood whitened"
PRICING = "implied_vols surface_pricer vix_prices"
MARKET = "load_surface load_vix_surface load_closes Surface"
QUICK = f"{MARKET} {DYNAMICS} {LANGEVIN} {MODEL} {OWN_MODELS} {PRICING}".split()


@pytest.mark.parametrize("name", [*QUICK, pytest.param("calibrate", marks=pytest.mark.slow)])
def test_example(name):
    results_of_example(name)


ON_STORED_RUNS = "load_run Run load_physical_run PhysicalRun plot identify_at price predict score"
# These sample, or repeat a whole analysis that another test covers.
ON_FILES = "identify check equilibrium agreement fit compare vix_effect estimate_physical batch sbc"
ON_FILES += " emulated_pricer EmulatedPricer train_pricer from_numpyro"


@pytest.fixture
def users_folder(root, tmp_path, monkeypatch):
    """A working directory with the runs that the examples name."""
    for name, stored in {"my-run": "v1/run", "joint-run": "v2/joint", "physical-run": "v1/physical"}.items():
        shutil.copytree(root / "tests/stored" / stored, tmp_path / name)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def market_files(users_folder, truth, small_surface):
    """Adds the simulated market files that the examples name."""
    (users_folder / "chain.csv").write_text(surface_csv(small_surface))
    strikes = np.array([13.0, 15.0, 18.0, 22.0, 28.0])
    prices = mb.vix_prices(truth, 0.1, strikes, 0.02, 0.01)
    vix = pd.DataFrame(
        {"T": 0.1, "forward": float(prices.futures), "strike": strikes, "iv": np.asarray(prices.vols)}
    )
    vix.to_csv(users_folder / "vix.csv", index=False)
    x = np.asarray(mb.simulate_paths(truth, horizon=0.5, steps=130, paths=1, seed=0).x)[:, 0]
    closes = pd.Series(
        100 * np.exp(x), pd.bdate_range(end="2024-01-02", periods=len(x), name="date"), name="close"
    )
    closes.to_csv(users_folder / "closes.csv")


def results_of_example(name):
    """Runs an example, and gives the results that it left in its variables."""
    example = doctest.DocTestParser().get_doctest(getattr(mb, name).__doc__, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example, clear_globs=False)
    assert attempted and not failed
    return [value for value in example.globs.values() if isinstance(value, Result)]


@pytest.mark.parametrize("name", [*ON_STORED_RUNS.split(), pytest.param("wedge", marks=pytest.mark.slow)])
def test_example_on_stored_runs(name, users_folder, assert_as_declared):
    for result in results_of_example(name):
        assert_as_declared(result)


@pytest.mark.slow
@pytest.mark.parametrize("name", ON_FILES.split())
def test_example_on_files(name, market_files, assert_as_declared):
    for result in results_of_example(name):
        assert_as_declared(result)
