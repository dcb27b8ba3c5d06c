"""The examples in the docstrings of the public names run as written."""

import doctest

import pytest

import marketron_bayes as mb

DYNAMICS = "Params FullParams simulate_paths simulate_full_paths reduce_params reduction_ledger"
LANGEVIN = "memory_kernel effective_potential forcing_autocovariance"
MODEL = "Spec Prior load_spec flat_surface simulate_surface numpyro_model InputError"
PRICING = "implied_vols surface_pricer vix_prices"
MARKET = "load_surface load_vix_surface load_closes Surface"
QUICK = f"{MARKET} {DYNAMICS} {LANGEVIN} {MODEL} {PRICING}".split()


@pytest.mark.parametrize("name", [*QUICK, pytest.param("calibrate", marks=pytest.mark.slow)])
def test_example(name):
    example = doctest.DocTestParser().get_doctest(getattr(mb, name).__doc__, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
